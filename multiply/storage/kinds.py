"""The element and the block size of every atom, without a list of them all."""

import gzip
import io
from functools import cached_property
from typing import Any

import numpy as np

from multiply.ranks.team import Team
from multiply.storage.kernels import keyset
from multiply.storage.kernels.splitmix import scrambled
from multiply.storage.known import unknown_once
from shared import sizes
from shared.base.arrays import Array, distinct, in_parts

_SIZES = sizes.LARGEST + 1


def _sums(groups: Array, count: int, values: Array) -> Array:
    """Unlike `bincount`, it keeps to whole numbers, which wrap round."""
    sums = np.zeros(count, np.int64)
    np.add.at(sums, groups, values)
    return sums


class Kinds:
    """A *kind* is an element with a block size. Every rank has the few kinds, and knows which its known atoms are of.

    It must also be able to list all block sizes without a message. For that it has the list for one cell, if the atoms
    repeat, or else the whole list compressed: two bits or so for each atom of a random alloy, and far fewer otherwise.
    """

    def __init__(self, team: Team, count: int, numbers: Array, by_atom: Array, is_period: bool) -> None:
        """Takes the elements and sizes of this rank's slice of the atoms, or those of one period. It is collective."""
        first, end = (count * rank // team.size for rank in (team.rank, team.rank + 1))
        codes, self.count = numbers * _SIZES + by_atom, count
        own = np.arange(first, end)
        known, own_codes = distinct(codes), sizes.repeating(codes, own) if is_period else codes
        kinds = np.searchsorted(known, own_codes)
        tallies = known, np.bincount(kinds, minlength=len(known)), _sums(kinds, len(known), scrambled(own))
        all_codes, counts, checksums = team.spread(lambda *_: np.column_stack(tallies)).T

        known, kinds = np.unique(all_codes, return_inverse=True)
        self.elements, self.sizes = np.divmod(known, _SIZES)
        self.counts, self.checksums = _sums(kinds, len(known), counts), _sums(kinds, len(known), checksums)
        self.in_slice = np.searchsorted(known, own_codes)
        self.is_compressed = not is_period and team.size > 1 and len(known) > 1
        if self.is_compressed:
            self._dtype = np.min_scalar_type(len(known))
            packed = gzip.compress(self.in_slice.astype(self._dtype).tobytes(), compresslevel=6, mtime=0)
            self._compressed = team.spread(lambda *_: np.frombuffer(packed, np.uint8))
        else:
            self.period = np.searchsorted(known, codes) if len(known) > 1 else np.zeros(1, np.int64)
        self._index, self._learnt = keyset.empty(0), np.empty(0, np.int64)

    @cached_property
    def period(self) -> Array:
        """The kind of each atom, until they repeat."""
        return np.frombuffer(gzip.GzipFile(fileobj=io.BytesIO(self._compressed.tobytes())).read(), self._dtype)

    def has(self, atoms: Array) -> Array:
        if not self.is_compressed:
            return np.ones(len(atoms), bool)
        return keyset.numbers(self._index, atoms) < len(self._learnt)

    def add(self, atoms: Array, kinds: Array) -> None:
        if len(new := unknown_once(atoms, self.has(atoms))):
            self._learnt = np.append(self._learnt, kinds[new])
            self._index = keyset.of(np.append(self._index.keys[:-1], atoms[new]))

    def __getitem__(self, atoms: Array) -> Array:
        if self.is_compressed:
            slots = keyset.numbers(self._index, np.ravel(atoms))
            if slots.max(initial=-1) < len(self._learnt):
                return self._learnt[slots].reshape(np.shape(atoms))
        return sizes.repeating(self.period, atoms)


class BlockSizes:
    """A block size for every atom: by kind, or as a list that repeats. It can stand in for the array of them all."""

    def __init__(self, kinds: Kinds, by_kind: Array | None, period: Array | None = None) -> None:
        self.kinds, self._by_kind = kinds, by_kind
        if by_kind is not None:
            listed, counts, checksum = by_kind, kinds.counts, int(by_kind @ kinds.checksums)
        else:
            assert period is not None
            listed = self.period = period
            counts, checksum = np.full(len(period), kinds.count // len(period)), 0
            for part in in_parts(kinds.count):
                atoms = np.arange(*part.indices(kinds.count))
                checksum += int(self[atoms] @ scrambled(atoms))
        self.classes = distinct(listed)
        self.counts = _sums(np.searchsorted(self.classes, listed), len(self.classes), counts)
        self.fingerprint = self.classes.tobytes() + self.counts.tobytes() + (checksum % 2**64).to_bytes(8)
        self._total = int(self.classes @ self.counts)

    @classmethod
    def of(cls, kinds: Kinds, given: Any) -> "BlockSizes":
        """Takes another of these, or sizes as a user gives them."""
        if isinstance(given, BlockSizes):
            if given.kinds is kinds:
                return given
            if given._by_kind is not None and np.array_equal(given.kinds.checksums, kinds.checksums):
                return cls(kinds, given._by_kind)
            given = given.period
        if not sizes.is_by_atom(given):
            return cls(kinds, sizes.per_atom(given, kinds.elements))
        period = sizes.listed(given, kinds.count)
        if len(period) == 1 or period.min() == period.max():
            return cls(kinds, np.full(len(kinds.sizes), period[0]))
        if not kinds.is_compressed and len(period) == len(kinds.period):
            by_kind = np.empty_like(kinds.sizes)
            by_kind[kinds.period] = period
            if np.array_equal(by_kind[kinds.period], period):
                return cls(kinds, by_kind)
        return cls(kinds, None, period)

    @cached_property
    def period(self) -> Array:
        """The size of each atom, until they repeat."""
        assert self._by_kind is not None
        return self.classes if len(self.classes) == 1 else self._by_kind[self.kinds.period]

    @property
    def is_compressed(self) -> bool:
        """Whether its period may be as long as the whole system. All ranks agree on it."""
        return self.kinds.is_compressed and len(self.classes) > 1

    def in_slice(self, first: int) -> Array:
        """Returns those of this rank's slice of the atoms, which starts here."""
        if self._by_kind is None:
            return self[first + np.arange(len(self.kinds.in_slice))]
        return self._by_kind[self.kinds.in_slice]

    def __len__(self) -> int:
        return self.kinds.count

    def __getitem__(self, atoms: Any) -> Array:
        if self._by_kind is not None and self.is_compressed:
            return self._by_kind[self.kinds[atoms]]
        return sizes.repeating(self.period, atoms)

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return np.tile(self.period, len(self) // len(self.period))

    def __rmul__(self, factor: int) -> "BlockSizes":
        if self._by_kind is None:
            return BlockSizes.of(self.kinds, factor * self.period)
        return BlockSizes(self.kinds, sizes.listed(factor * self._by_kind, len(self._by_kind)))

    def __str__(self) -> str:
        return sizes.describe(self.classes)

    def sum(self) -> int:
        return self._total
