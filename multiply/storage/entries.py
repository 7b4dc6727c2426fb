"""Values on a caller's own entries, which any rank may hold, to and from the ranks that own their rows."""

from typing import NamedTuple

import numpy as np

from multiply.storage import algebra
from multiply.storage.assembly import Assembly
from multiply.storage.distribution import Distribution
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, ranges, run_totals, starts
from shared.base.errors import InputError
from shared.blocks import block_name, images_between_wrapped
from shared.space import sites

_BYTES_PER_ENTRY, _BYTES_PER_VALUE = 120, 32  # while the route is worked out


class Entries(NamedTuple):
    """Each is `length` consecutive values of a block, from its value `first` on."""

    i: Array
    j: Array
    shift: Array
    first: Array
    length: Array


class EntryRoute:
    """It is worked out once. A transfer is then one exchange of values."""

    def __init__(self, distribution: Distribution, entries: Entries) -> None:
        team, blocking, geometry = distribution.team, distribution.default, distribution.geometry
        self.distribution, self.length = distribution, int(entries.length.sum())
        with team.together():
            memory.require(_BYTES_PER_ENTRY * len(entries.i) + _BYTES_PER_VALUE * self.length, "the map of entries")
            if geometry.gamma and entries.shift.any():
                raise InputError("a Γ-only layout has one block for each pair, so its entries take no shifts")
            images = images_between_wrapped(geometry, entries.i, entries.j, entries.shift)
            places, keys = blocking.order.places[entries.i], sites.keys(blocking.order.places[entries.j], images)
            owners = blocking.owner_at[places]
            order, counts = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=team.size)
            self._sent = ranges(starts(entries.length)[order], entries.length[order])
            names = np.column_stack([places, keys, entries.first, entries.length])[order]
        arrived, arrived_counts = team.exchange(names, counts)
        with team.together():
            places, keys, first, count = arrived.T.copy()
            self._counts = run_totals(names[:, 3], counts), run_totals(count, arrived_counts)
            assembly = Assembly(blocking, blocking, places, keys)
            self.pattern = assembly.pattern
            self._where = ranges(self.pattern.block_offsets()[assembly.block_of_each()] + first, count)
            self._repeated = np.flatnonzero(np.bincount(self._where) > 1)[:1]

    def _swapped(self, values: Array, counts: Array, arriving: Array) -> Array:
        if self.distribution.team.size == 1:
            return values
        self.distribution.team.swap(values, counts, arrived := np.empty(arriving.sum(), values.dtype), arriving)
        return arrived

    def to_matrix(self, values: Array) -> Stored:
        with self.distribution.team.together():
            if len(self._repeated):
                block = np.searchsorted(self.pattern.block_offsets(), self._repeated[0], side="right") - 1
                i, j, shift = (array[block] for array in self.pattern.named())
                raise InputError(f"an entry of {block_name(i, j, shift)} is named twice, so it cannot be given a value")
            result, sent = Stored.zeros(self.distribution, self.pattern, values.dtype), values[self._sent]
        result.values[self._where] = self._swapped(sent, *self._counts)
        return result

    def from_matrix(self, matrix: Stored) -> Array:
        with self.distribution.team.together():
            if not matrix.pattern.matches(self.pattern):
                matrix = algebra.copied(matrix, self.pattern, matrix.dtype)
            sent, result = matrix.values[self._where], np.empty(self.length, matrix.dtype)
        result[self._sent] = self._swapped(sent, *reversed(self._counts))
        return result
