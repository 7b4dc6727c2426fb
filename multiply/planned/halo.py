"""The rows of B that a rank needs: where they live, how they are named in transit, where they land.

Nothing here sends a message, and no table here grows with the whole system.
"""

import numpy as np

from multiply.storage.blocking import Blocking
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, distinct, ranges, starts
from shared.space import sites


def remote_packets(a: Pattern) -> Array:
    """The packets of other ranks that hold an atom of A's halo: each once, however many its images."""
    blocking = a.columns
    packets = distinct(blocking.packet_of(sites.places(a.halo)))
    return packets[blocking.packet_owner[packets] != blocking.domain.rank]


def packet_places(blocking: Blocking, packets: Array) -> Array:
    first = blocking.packet_start[packets]
    return ranges(first, blocking.packet_start[packets + 1] - first)


def _boxes(blocking: Blocking, places: Array) -> Array:
    partitions = blocking.domain.partitions
    return partitions.boxes[partitions.of_atom[blocking.order.atoms[places]]]


def encode(b: Pattern, rows: Array) -> tuple[Array, Array]:
    """The length of each of these rows, and each neighbour as a partition offset and a sequence number."""
    partitions = b.rows.domain.partitions
    places = sites.places(b.halo)
    atoms = b.columns.order.atoms[places]
    by_site = np.empty((len(atoms), 4), np.int32)
    by_site[:, :3] = _boxes(b.columns, places) + sites.images(b.halo) * partitions.grid
    by_site[:, 3] = partitions.order.places[atoms] - partitions.start[partitions.of_atom[atoms]]
    lengths = b.start[rows + 1] - b.start[rows]
    neighbours = by_site[b.labels[ranges(b.start[rows], lengths)]]
    neighbours[:, :3] -= np.repeat(_boxes(b.rows, b.rows.primary[rows]).astype(np.int32), lengths, axis=0)
    return lengths, neighbours


def _decode(b: Pattern, places: Array, lengths: Array, neighbours: Array) -> Array:
    """The site keys that `encode` stood for, in the rows of the atoms at `places`."""
    partitions = b.rows.domain.partitions
    origins = np.repeat(_boxes(b.rows, places).astype(np.int32), lengths, axis=0)
    images, boxes = np.divmod(neighbours[:, :3] + origins, np.array(partitions.grid, np.int32))
    atoms = partitions.order.atoms[partitions.start[partitions.numbered(boxes)] + neighbours[:, 3]]
    return sites.keys(b.columns.order.places[atoms], images)


class HaloRows:
    """The rank's own rows of B, then the fetched ones, and which of them each site of A's halo needs."""

    def __init__(self, a: Pattern, b: Pattern, packets: Array, lengths: Array, neighbours: Array) -> None:
        self.a, self.b, self.packets = a, b, packets
        self.places = places = packet_places(b.rows, packets)
        fetched = _decode(b, places, lengths, neighbours)
        self.keys = np.concatenate([b.halo[b.labels], fetched])
        self.start = starts(np.concatenate([np.diff(b.start), lengths]))
        self.heights = b.rows.size_at[np.concatenate([b.rows.primary, places])]
        self.own_rows = len(b.rows.primary)

        needed = sites.places(a.halo)
        own = b.rows.row_of(needed)
        self.of_site = np.where(own < self.own_rows, own, self.own_rows + np.searchsorted(places, needed))

        sites.check_reach(sites.farthest(a.halo) + sites.farthest(self.keys))

    def widths(self) -> Array:
        """Of every block."""
        return self.b.columns.size_at[sites.places(self.keys)]

    def fetched_sizes(self) -> Array:
        """The values in each block of the fetched rows."""
        heights = np.repeat(self.heights[self.own_rows :], np.diff(self.start[self.own_rows :]))
        return heights * self.b.columns.size_at[sites.places(self.keys[len(self.b) :])]
