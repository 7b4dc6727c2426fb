"""How many ranks are to share each eigenproblem, by the time and the memory that this would take."""

import contextlib
import functools
import math
import weakref
from pathlib import Path
from typing import NamedTuple

from multiply import Layout
from multiply.primitives import agreeing, total
from multiply.solvers.constants import FLOPS_PER_SECOND, LONG_WORK
from multiply.solvers.diagonalise import constants, library
from shared.base.errors import doubt

_known = weakref.WeakKeyDictionary[Layout, float]()


class Work(NamedTuple):
    """The eigenproblems of one grid."""

    orbitals: int
    problems: int  # spins times points
    is_complex: bool
    room: tuple[float, float]  # as in a `Request`

    @property
    def matrix_bytes(self) -> int:
        return self.orbitals**2 * (16 if self.is_complex else 8)

    @property
    def by_lapack(self) -> float:
        """The time of one problem."""
        each = sum(factor * self.orbitals**power for power, factor in enumerate(constants.EIGENSOLVER))
        return float(each * (constants.COMPLEX_EIGENSOLVER if self.is_complex else 1))


class Grouping(NamedTuple):
    members: int
    rounds: int
    each: float  # the time of a round
    memory: float  # bytes on the busiest rank, with the vectors that it keeps
    room: float

    @property
    def merit(self) -> tuple[bool, float]:
        return self.memory > self.room, self.rounds * self.each


@functools.cache
def _is_amd() -> bool:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        return "AuthenticAMD" in file.read(1000)
    return False


def _with_members(work: Work, ranks: int, members: int, slowness: float) -> Grouping:
    rounds, each = math.ceil(work.problems / (ranks // members)), work.by_lapack
    if members > 1:
        waits = constants.COLUMN_WAIT * work.orbitals * math.log2(members)
        each = slowness * each / members**constants.SCALAPACK_POWER + waits
    matrices = (constants.DENSE_MATRICES if members == 1 else constants.SCALAPACK_MATRICES) + rounds - 1
    is_alone = members == 1 and work.problems == 1
    return Grouping(members, rounds, each, matrices * work.matrix_bytes / members, work.room[not is_alone])


def _best(work: Work, ranks: int, slowness: float) -> Grouping:
    sizes = {1} | {ranks // groups for groups in range(1, min(ranks, work.problems) + 1)}
    options = (_with_members(work, ranks, members, slowness) for members in sorted(sizes) if members <= work.orbitals)
    return min(options, key=lambda option: option.merit)


def _slowness(layout: Layout) -> float | None:
    """Returns that of the ScaLAPACK which all ranks have, if any. Only the first call sends messages."""
    if layout not in _known:
        with agreeing(layout):
            found = library.found()
        own = math.inf if found is None else constants.MKL_ON_AMD if found.is_mkl and _is_amd() else 0.0
        _known[layout] = max(float(total(layout, own, "MAX")), constants.SCALAPACK_SLOWER)
    return _known[layout] if _known[layout] < math.inf else None


def chosen(layout: Layout, work: Work, may_advise: bool = False) -> Grouping:
    """It is collective. ScaLAPACK is only looked for where it would help."""
    plain, hoped = _with_members(work, layout.ranks, 1, 1), _best(work, layout.ranks, constants.SCALAPACK_SLOWER)
    if hoped.members == 1:
        return plain
    if slowness := _slowness(layout):
        return _best(work, layout.ranks, slowness)
    saved = (plain.merit[1] - hoped.merit[1]) / FLOPS_PER_SECOND
    if may_advise and layout.rank == 0 and (saved > LONG_WORK or plain.merit[0]):
        doubt(
            f"with ScaLAPACK, {hoped.members} ranks could share the time and the memory of each eigenproblem. Run "
            f'`pip install ".[scalapack]"`, or set {library.VARIABLE} to your own library'
        )
    return plain
