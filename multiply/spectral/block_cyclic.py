"""Between the ranks that own a dense matrix's rows and groups of ranks that each hold one block-cyclically."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from multiply.ranks.team import Team
from multiply.spectral import constants
from shared.base.arrays import Array, starts


@dataclass(frozen=True)
class BlockCyclic:
    """ScaLAPACK's layout of a square matrix, as in its Users' Guide, doi:10.1137/1.9780898719642."""

    size: int
    members: int

    @property
    def shape(self) -> tuple[int, int]:
        """The grid of ranks is as nearly square as it can be."""
        rows = max(n for n in range(1, math.isqrt(self.members) + 1) if self.members % n == 0)
        return rows, self.members // rows

    @property
    def block(self) -> int:
        return max(min(constants.CYCLIC_BLOCK, self.size // max(self.shape)), 1)

    def part(self, member: int) -> tuple[Array, Array]:
        """Returns the rows and the columns that a member has. Ours are ScaLAPACK's columns and rows."""
        (rows, columns), blocks = self.shape, np.arange(self.size) // self.block
        return np.flatnonzero(blocks % columns == member % columns), np.flatnonzero(blocks % rows == member // columns)


class Groups:
    """Consecutive ranks form a group, and any that are left over are idle."""

    def __init__(self, team: Team, owners: Array, members: int) -> None:
        """`owners` has the rank of each row."""
        self.team, self.layout, self.count = team, BlockCyclic(len(owners), members), team.size // members
        self.number, self.member = divmod(team.rank, members)
        own, parts = np.flatnonzero(owners == team.rank), [self.layout.part(member) for member in range(members)]
        self._height = len(own)
        self._pieces = [np.ix_(np.flatnonzero(np.isin(own, rows)), columns) for rows, columns in parts]
        rows, columns = parts[self.member]
        self._shape, self._arrival = (len(rows), len(columns)), np.argsort(owners[rows], kind="stable")
        self._with_owners = np.bincount(owners[rows], minlength=team.size) * len(columns)

    def _counts(self, groups: range) -> tuple[Array, Array]:
        """Returns the values that this rank has for each other, as an owner and as a member."""
        as_owner, sizes = np.zeros(self.team.size, np.int64), [own.size * columns.size for own, columns in self._pieces]
        as_owner[groups.start * len(sizes) : groups.stop * len(sizes)] = sizes * len(groups)
        return as_owner, self._with_owners * (self.number in groups)

    def scattered(self, own_rows: Iterable[Array], matrices: int, dtype: np.dtype) -> Array:
        """Takes this rank's rows of a matrix for each of the first groups. Returns its part of its group's, if any."""
        if self.team.size == 1:
            return next(iter(own_rows)).astype(dtype, copy=False)
        as_owner, as_member = self._counts(range(matrices))
        sent, ends = np.empty(as_owner.sum(), dtype), iter(zip(starts(as_owner), np.cumsum(as_owner), strict=False))
        for rows in own_rows:
            for piece in self._pieces:
                sent[slice(*next(ends))] = rows[piece].ravel()
            del rows
        self.team.swap(sent, as_owner, arrived := np.empty(as_member.sum(), dtype), as_member)
        del sent
        if self.number >= matrices:
            return arrived
        part = np.empty(self._shape, dtype)
        part[self._arrival] = arrived.reshape(self._shape)
        return part

    def gathered(self, parts: list[Array], groups: range, dtype: np.dtype) -> Iterator[Array]:
        """The way back, from these groups. It takes this rank's part out of the list, to free it early."""
        if self.team.size == 1:
            yield parts.pop()
            return
        as_owner, as_member = self._counts(groups)
        sent = parts.pop()[self._arrival].ravel() if parts else np.empty(0, dtype)
        self.team.swap(sent, as_member, arrived := np.empty(as_owner.sum(), dtype), as_owner)
        del sent
        pieces = iter(np.split(arrived, np.cumsum(as_owner))[groups.start * len(self._pieces) :])
        for _ in groups:
            own_rows = np.empty((self._height, self.layout.size), dtype)
            for rows, columns in self._pieces:
                own_rows[rows, columns] = next(pieces).reshape(rows.size, columns.size)
            yield own_rows
