"""The rows of Y that a rank needs: where they live, how they are named in transit, where they land.

Nothing here sends a message, and no table here grows with the whole system.
"""

import numpy as np

from multiply.kernels.indexing import class_counts
from multiply.storage.blocking import Blocking
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, distinct, ranges, starts
from shared.space import sites


def remote_packets(x: Pattern) -> Array:
    """The packets of other ranks that hold an atom of X's halo: each once, however many its images."""
    blocking = x.columns
    packets = distinct(blocking.packet_of(sites.places(x.halo)))
    return packets[blocking.packet_owner[packets] != blocking.domain.rank]


def packet_places(blocking: Blocking, packets: Array) -> Array:
    first = blocking.packet_start[packets]
    return ranges(first, blocking.packet_start[packets + 1] - first)


def _boxes(blocking: Blocking, places: Array) -> Array:
    partitions = blocking.domain.partitions
    return partitions.boxes[partitions.of_atom[blocking.order.atoms[places]]]


def encode(y: Pattern, rows: Array) -> tuple[Array, Array]:
    """The length of each of these rows, and each neighbour as a partition offset and a sequence number."""
    partitions = y.rows.domain.partitions
    places = sites.places(y.halo)
    atoms = y.columns.order.atoms[places]
    by_site = np.empty((len(atoms), 4), np.int32)
    by_site[:, :3] = _boxes(y.columns, places) + sites.images(y.halo) * partitions.grid
    by_site[:, 3] = partitions.order.places[atoms] - partitions.start[partitions.of_atom[atoms]]
    lengths = y.start[rows + 1] - y.start[rows]
    neighbours = by_site[y.labels[ranges(y.start[rows], lengths)]]
    neighbours[:, :3] -= np.repeat(_boxes(y.rows, y.rows.primary[rows]).astype(np.int32), lengths, axis=0)
    return lengths, neighbours


def _decode(y: Pattern, places: Array, lengths: Array, neighbours: Array) -> Array:
    """The site keys that `encode` stood for, in the rows of the atoms at `places`."""
    partitions = y.rows.domain.partitions
    origins = np.repeat(_boxes(y.rows, places).astype(np.int32), lengths, axis=0)
    images, boxes = np.divmod(neighbours[:, :3] + origins, np.array(partitions.grid, np.int32))
    atoms = partitions.order.atoms[partitions.start[partitions.numbered(boxes)] + neighbours[:, 3]]
    return sites.keys(y.columns.order.places[atoms], images)


class HaloRows:
    """The rank's own rows of Y, then the fetched ones, and which of them each site of X's halo needs."""

    def __init__(self, x: Pattern, y: Pattern, packets: Array, lengths: Array, neighbours: Array) -> None:
        self.x, self.y, self.packets = x, y, packets
        places = packet_places(y.rows, packets)
        fetched = _decode(y, places, lengths, neighbours)
        self.keys = np.concatenate([y.halo[y.labels], fetched])
        self.start = starts(np.concatenate([np.diff(y.start), lengths]))
        self.heights = y.rows.size_at[np.concatenate([y.rows.primary, places])]
        self.own_rows = len(y.rows.primary)

        needed = sites.places(x.halo)
        own = y.rows.row_of(needed)
        self.of_site = np.where(own < self.own_rows, own, self.own_rows + np.searchsorted(places, needed))

        classes = y.columns.classes
        in_class = np.searchsorted(classes, y.columns.size_at[sites.places(self.keys)])
        self.counts = class_counts(self.start, in_class, len(classes))
        sites.check_reach(sites.farthest(x.halo) + sites.farthest(self.keys))
