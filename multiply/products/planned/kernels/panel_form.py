"""The shape of a panel, and what its kernels share with the loop that calls them.

A *group* is a few rows of A, its *members*. Their blocks are packed side by side into a *panel*, which has a
*slot* for every site that one of them has a block at, and zeros for those that have none. A slot is a *line* of
vectors for each of the site's orbitals. A *stack* is the group's blocks of C in one column. Each of its *entries*
joins a slot to a block in that column of B, the *stream*, whose values are broadcast.

When B is the longer-ranged factor the roles are swapped, and a group is a few columns of B.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from multiply.codegen.emit import CACHE_LINE, even_split, whole_register
from multiply.codegen.target import Target

# A thread's frame holds these addresses, and then `BASES` more for each member. LINE_ROWS is a table of the row of
# B that goes with each line of the panel; for groups of columns it is A's values, and only the first bases are used.
# If members have their own rows, the next bases run through those, by STRIDE bytes for each entry.
PANEL, ZEROS, SINK, B_ROWS, LINE_ROWS, STRIDE, FIRST_BASE = range(7)
PANEL_BASE, NEXT_PANEL_BASE, C_BASE, BASES = range(4)
WRITE, ADD, STREAM = range(3)  # ways to store to C. The last writes past the cache
_IN_FLIGHT = 10  # independent multiply-adds. Eight just fill two four-cycle pipes, and never make up for a late load


@dataclass(frozen=True)
class Form:
    """The shape of a panel."""

    size: int  # orbitals of a member
    members: int
    of_columns: bool
    real_bytes: int
    parts: int  # 2 if complex
    target: Target
    has_large_blocks: bool = False  # of which a member is only some orbitals, and whose offsets may not fit 16 bits

    @property
    def offsets(self) -> np.dtype:
        """Offsets in B count from their row. For groups of rows so do A's and C's, which keeps the index small.

        The largest value stands for a block that a member lacks.
        """
        return np.dtype(np.uint32 if self.of_columns or self.has_large_blocks else np.uint16)

    @property
    def has_own_rows(self) -> bool:
        """Whether each member's blocks lie together, and apart from the other members'."""
        return not self.of_columns and self.size > 1

    @property
    def vectors(self) -> list[int]:
        """The lanes of each vector across the panel."""
        lanes = self.target.vector_bytes // self.real_bytes
        full, rest = divmod(self.members * self.size * self.parts, lanes)
        return [lanes] * full + [whole_register(rest)] * (rest > 0)

    @property
    def width(self) -> int:
        """The width in reals, with padding so that every line starts on a whole vector."""
        return self.vectors[0] * len(self.vectors)

    def can_stream(self, outer: int) -> bool:
        """Whether a member's part of a stack is made of whole cache lines."""
        return self.size * outer * self.parts * self.real_bytes % CACHE_LINE == 0

    def passes(self, outer: int) -> list[tuple[range, range]]:
        """The vectors and the lines of each part of a stack that fits the registers."""
        count = len(self.vectors)

        def cut(total: int, most: int) -> list[range]:
            edges = itertools.accumulate(even_split(total, most), initial=0)
            return list(itertools.starmap(range, itertools.pairwise(edges)))

        options = [
            list(itertools.product(cut(count, across), cut(outer, down)))
            for across, down in itertools.product(range(1, count + 1), range(1, outer + 1))
            if across * down + (min(across, down) + 1) * self.parts <= self.target.registers
        ]
        return min(options, key=self.issue_slots)

    def issue_slots(self, passes: list[tuple[range, range]]) -> float:
        """Returns the slots of one step in depth. A pass takes the most of its multiply-adds, loads and latency."""
        in_flight = _IN_FLIGHT * 32 // max(self.target.vector_bytes, 32)
        sizes = [(len(across), len(down)) for across, down in passes]
        return sum(max(self.parts * max(v * n, in_flight), v + self.parts * n) + (v + n) / 8 for v, n in sizes)
