"""The rows of B that a rank needs: where they live, and where they land. Nothing here sends a message."""

from typing import NamedTuple

import numpy as np

from multiply.storage.blocking import Blocking
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, ranges, run_starts, starts
from shared.space import sites


class Fetched(NamedTuple):
    """Other ranks' rows of B, in whole packets."""

    places: Array
    rows: Array  # their numbers on their owners
    packets: Array  # likewise
    lengths: Array


def remote_places(a: Pattern) -> Array:
    """The atoms of other ranks in A's halo: each once, however many its images."""
    places = sites.atoms_of(a.halo)[0]
    return places[~a.columns.is_own(places)]


def in_packets(blocking: Blocking, askers: Array, places: Array) -> tuple[Array, Array, Array]:
    """Takes the places that each rank in turn asks for. Returns the asker, row and packet of the rows that it gets."""
    packets = np.searchsorted(blocking.packet_start, blocking.row_of(places), side="right") - 1
    firsts = run_starts(askers, packets)[:-1]
    askers, packets = askers[firsts], packets[firsts]
    counts = np.diff(blocking.packet_start)[packets]
    return askers.repeat(counts), ranges(blocking.packet_start[packets], counts), packets.repeat(counts)


def keys_in(b: Pattern, rows: Array) -> tuple[Array, Array]:
    """Returns the length of each of these rows, and the keys of their sites."""
    lengths = b.start[rows + 1] - b.start[rows]
    return lengths, b.halo[b.labels[ranges(b.start[rows], lengths)]]


class HaloRows:
    """The rank's own rows of B, then the fetched ones, and which of them each site of A's halo needs."""

    def __init__(self, a: Pattern, b: Pattern, fetched: Fetched, keys: Array) -> None:
        """The fetched rows may be in any order."""
        order = np.argsort(fetched.places)
        keys = keys[ranges(starts(fetched.lengths)[order], fetched.lengths[order])]
        self.a, self.b, self.fetched = a, b, Fetched(*(column[order] for column in fetched))
        places = self.fetched.places
        self.owners = b.rows.domain.owner_at(places)
        self.packet_start = run_starts(self.owners, self.fetched.packets)  # among the fetched rows
        self.keys = np.concatenate([b.halo[b.labels], keys])
        self.start = starts(np.concatenate([np.diff(b.start), self.fetched.lengths]))
        self.heights = b.rows.size_at(np.concatenate([b.rows.primary, places]))
        self.own_rows = len(b.rows.primary)

        needed = sites.places(a.halo)
        own = b.rows.row_of(needed)
        self.of_site = np.where(own < self.own_rows, own, self.own_rows + np.searchsorted(places, needed))

        sites.check_reach(sites.farthest(a.halo) + sites.farthest(self.keys))

    def widths(self) -> Array:
        """Returns the width of every block."""
        return self.b.columns.size_at(sites.places(self.keys))

    def fetched_sizes(self) -> Array:
        """The values in each block of the fetched rows."""
        heights = np.repeat(self.heights[self.own_rows :], np.diff(self.start[self.own_rows :]))
        return heights * self.b.columns.size_at(sites.places(self.keys[len(self.b) :]))
