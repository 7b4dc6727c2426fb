"""Taking blocks from wherever they are to the ranks that own their rows."""

import numpy as np

from multiply.kernels.blockwise import Copies, copy_blocks, transpose_blocks
from multiply.ranks.team import Team
from multiply.storage.blocking import Blocking
from multiply.storage.distribution import Distribution
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base.arrays import Array, inverse, starts
from shared.base.errors import InputError
from shared.blocks import block_name
from shared.space import sites
from shared.space.neighbours import Neighbours


class Route:
    """Worked out once from the indices; `move` then carries values only.

    Block n joins atom `i[n]` to `j[n]` in `image[n]`, and its values start at `offsets[n]`.
    """

    def __init__(
        self, team: Team, rows: Blocking, columns: Blocking, i: Array, j: Array, image: Array, offsets: Array
    ) -> None:
        self._team = team
        names = np.column_stack([rows.order.places[i], sites.keys(columns.order.places[j], image)])
        owners, sizes = rows.owner_at[names[:, 0]], rows.sizes[i] * columns.sizes[j]
        staying, leaving = np.flatnonzero(owners == team.rank), np.flatnonzero(owners != team.rank)
        leaving = leaving[np.argsort(owners[leaving], kind="stable")]
        counts = np.bincount(owners[leaving], minlength=team.size)
        arrived, arrived_counts = team.exchange(names[leaving], counts)

        with team.together():
            names = np.concatenate([names[staying], arrived])
            neighbours, order = Neighbours.from_pairs(len(rows.primary), rows.row_of(names[:, 0]), names[:, 1])
            self.pattern = Pattern(rows, columns, neighbours)
            _refuse_duplicates(self.pattern)

        targets = self.pattern.block_offsets()[inverse(order)]
        arrived_sizes = rows.size_at[arrived[:, 0]] * columns.size_at[sites.places(arrived[:, 1])]
        packed, unpacked = starts(sizes[leaving]), starts(arrived_sizes)
        in_order = order[order < len(staying)]
        self._stay = Copies(offsets[staying[in_order]], targets[in_order], sizes[staying[in_order]])
        self._pack = Copies(offsets[leaving], packed[:-1], sizes[leaving])
        self._unpack = Copies(unpacked[:-1].copy(), targets[len(staying) :].copy(), arrived_sizes)
        self._counts = np.diff(packed[starts(counts)]), np.diff(unpacked[starts(arrived_counts)])

    @classmethod
    def transposing(cls, team: Team, pattern: Pattern) -> "Route":
        """Block (i, j, s) goes to row j as (j, i, −s). Its own values keep their order."""
        i, j, image = pattern.pairs()
        return cls(team, pattern.columns, pattern.rows, j, i, -image, pattern.block_offsets()[:-1])

    @property
    def index_bytes(self) -> int:
        return self.pattern.index_bytes + sum(array.nbytes for array in self._stay + self._pack + self._unpack)

    def move(self, values: Array, out: Array) -> None:
        with self._team.together():
            sent, received = (np.empty(counts.sum(), values.dtype) for counts in self._counts)
        copy_blocks(values, sent, *self._pack)
        self._team.swap(sent, self._counts[0], received, self._counts[1])
        copy_blocks(values, out, *self._stay)
        copy_blocks(received, out, *self._unpack)


def routed(distribution: Distribution, route: Route, values: Array) -> Stored:
    with distribution.team.together():
        out = Stored.zeros(distribution, route.pattern, values.dtype)
    route.move(values, out.values)
    return out


def transposed(a: Stored, route: Route, conjugate: bool) -> Stored:
    """`route` is the transposing one of A's pattern."""
    pattern, values = route.pattern, routed(a.distribution, route, a.values).values
    transpose_blocks(values, pattern.table, pattern.rows.classes[-1] * pattern.columns.classes[-1])
    if conjugate and a.dtype.kind == "c":
        np.conjugate(values, out=values)
    return Stored(a.distribution, a.pattern if a.pattern.matches(pattern) else pattern, values)


def _refuse_duplicates(pattern: Pattern) -> None:
    repeats = np.flatnonzero(pattern.labels[1:] == pattern.labels[:-1]) + 1
    repeats = repeats[~np.isin(repeats, pattern.start)]
    if len(repeats):
        i, j, shift = (array[repeats[0]] for array in pattern.named())
        raise InputError(f"duplicate {block_name(i, j, shift)}: each block must be given once, by one rank")
