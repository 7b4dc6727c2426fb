"""The projector on F's occupied states: Niklasson's trace-correcting purification, sped up by folding."""

import math

from multiply import Matrix
from multiply.solvers.common import ConvergenceError, precision
from multiply.solvers.progress import Progress
from multiply.solvers.screened.basis import Filling
from multiply.solvers.screened.folding import Fold, OutOfBounds, is_boundless, level_of, turned_over
from multiply.solvers.screened.spectrum import Spectrum
from multiply.tile_algebra import Moments, TileAlgebra

_GROWTH = 0.21  # the logarithm of the factor by which a step without folding widens a narrow gap
_LAST_STEPS = 16  # from a wide gap to a projector, at most
_MOST_STEPS = 120
_NEARLY = 1e-3  # f·(1 − f), from which McWeeny's steps take over
_ONE_STATE = 0.1  # less than an undecided state adds to Tr(X − X²)
_CENTRED = 0.2  # how far from ½, where McWeeny's step divides the levels, a given chemical potential may lie
_TRACE_NOISE = 0.1  # what screening takes from the trace, for each orbital and over the threshold
_LEFT = 0.2  # D³ over the threshold, at which polishing ends
_MOST_POLISHES = 16
_WIDE_GAP = 0.4  # errors rotation the occupied space by their size over the gap, so a narrower one is screened tighter
_POLISH = 0.3  # the last steps' threshold, over the usual: their errors are of first order in the energy


class NoGap(ConvergenceError):
    def __init__(self) -> None:
        super().__init__(
            "the purification did not converge. Most likely the system has no gap at this electron count (a metal, or "
            "a degenerate level): give a temperature"
        )


def _lowers(filling: Filling, moments: Moments, level: float, noise: float, last: Fold | None) -> bool:
    if filling.states is None:
        return level > 0.5
    excess = moments.trace - filling.states
    return excess > 0 if abs(excess) > noise or last is None else not last.lowers


def _is_nearly_done(filling: Filling, moments: Moments, level: float, noise: float, cautious: bool) -> bool:
    """One undecided state that is spread thinly can hide from all but the cautious test."""
    defect = moments.trace - moments.square
    if moments.worst > _NEARLY or (cautious and defect > _ONE_STATE + noise):
        return False
    if filling.states is None:
        return abs(level - 0.5) < _CENTRED
    return abs(moments.trace - filling.states) < _ONE_STATE + noise + defect


def project(
    algebra: TileAlgebra,
    f: Matrix,
    spectrum: Spectrum,
    edges: tuple[float, float] | None,
    filling: Filling,
    threshold: float,
    progress: Progress,
) -> Matrix:
    """`edges` are an energy at or under the HOMO and one at or over the LUMO. The closer, the quicker.

    Without them nothing is folded, and the end is approached with caution.
    """
    if filling.states in (0, algebra.orbitals):
        return algebra.sum((1 if filling.states else 0, algebra.identity()))
    x, fold = turned_over(algebra, f, spectrum), None
    full, empty = (level_of(spectrum, edge) for edge in edges or (-math.inf, math.inf))
    level = 0.5 if filling.chemical_potential is None else level_of(spectrum, filling.chemical_potential)
    noise, first_fill = _TRACE_NOISE * threshold * algebra.orbitals, algebra.mean_fill(f)
    for _ in range(min(int(math.log(0.1 / threshold) / _GROWTH) + _LAST_STEPS, _MOST_STEPS)):
        moments = algebra.moments(x)
        progress.step("purification", moments.worst, x, states=moments.trace)
        if is_boundless(algebra, moments, first_fill):
            raise NoGap
        if _is_nearly_done(filling, moments, level, noise, edges is None):
            return polished(algebra, x, threshold, progress)
        lowers = _lowers(filling, moments, level, noise, fold)
        fold = Fold(lowers, empty if lowers else 1 - full)
        full, empty, level = fold(full), fold(empty), fold(level)
        x = fold.applied(algebra, x, threshold * min((full - empty) / _WIDE_GAP, 1))
    raise OutOfBounds("the purification did not converge")


def polished(algebra: TileAlgebra, x: Matrix, threshold: float, progress: Progress) -> Matrix:
    """X + (2X − I)·(D + 3D²) with D = X − X², which is of third order. D is small, so two products are cheap."""
    threshold, last, first_fill = _POLISH * threshold, math.inf, algebra.mean_fill(x)
    for _ in range(_MOST_POLISHES):
        defect = algebra.product(x, x, threshold, -1, (1, x), hermitian=True)
        better = algebra.product(defect, defect, threshold / 3, 3, (1, defect), hermitian=True)
        (mean, size), larger = algebra.norms(defect), algebra.norms(better)[0]
        if not size < 1:
            raise OutOfBounds("the purification diverged")
        x = algebra.product(better, x, threshold, 2, (1, algebra.sum((1, x), (-1, better))), hermitian=True)
        progress.step("polish", size, x)
        # What is left is 10·D³. How much 3D² added says how large D's eigenvalues are.
        level = max((larger / mean - 1) / 3, size) if mean else 0
        if level**2 * size <= _LEFT * threshold or last / 2 < size < 30 * max(threshold, precision(x)):
            return x
        if is_boundless(algebra, algebra.moments(x), first_fill):
            raise NoGap
        last = size
    raise OutOfBounds("the purification did not converge")
