"""Purification and the LNV minimisation within a cut-off."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from multiply import Matrix, product
from multiply.primitives import carried, sizes_of_rows
from multiply.solvers.common import ConvergenceError, Monitor
from multiply.solvers.observables import mcweeny
from multiply.solvers.truncated import constants, lnv
from multiply.solvers.truncated.canonical import Purified, Setup, purify
from multiply.solvers.truncated.inverse import inverse
from shared.base.errors import doubt

METHODS = ("lnv", "purification")


@dataclass(frozen=True)
class Settings:
    cutoff: float | None
    method: str
    tolerance: float
    idempotency: float


@dataclass(frozen=True, eq=False)
class Truncated:
    setup: Setup
    k: Matrix
    found: Purified  # L, and the multiplier that holds its count
    idempotency: float
    is_minimum: bool

    def energy_weighted(self) -> Matrix:
        h, s, k = self.setup.h, self.setup.s, self.k
        if self.is_minimum:
            return lnv.energy_weighted(self.found.matrix, h, s, k, self.found.chemical_potential)
        if self.setup.cutoff is not None and k.layout.rank == 0:
            doubt(
                "purification within a cut-off minimises nothing, so forces from its K and W = KHK are not the "
                'derivative of its energy. Those of the method "lnv" are'
            )
        return product(k @ h, k, pattern=k).symmetrised()


def _within(auxiliary: Matrix, h: Matrix, cutoff: float) -> Matrix:
    """Returns it on every pair within the cut-off."""
    zeros = Matrix.zeros(h.layout, cutoff, auxiliary.dtype, row_size=sizes_of_rows(h), column_size=sizes_of_rows(h))
    return zeros + auxiliary.restrict(cutoff)


def _following(earlier: Truncated, h: Matrix, states: float, cutoff: float) -> Purified | None:
    """Returns the earlier L, if it was found for nearly this problem."""
    old = earlier.setup
    if old.states != states or old.h.dtype != h.dtype:
        return None
    old_h = carried(old.h, h.layout) if sizes_of_rows(old.h).fingerprint == sizes_of_rows(h).fingerprint else None
    if old_h is None or (h - old_h).norm() > constants.NEARLY_THE_SAME_H * h.norm():
        return None
    auxiliary = carried(earlier.found.matrix, h.layout)
    assert auxiliary is not None
    return replace(earlier.found, matrix=_within(auxiliary, h, cutoff))


def _given(auxiliary: Matrix, setup: Setup, cutoff: float) -> Purified:
    """A caller's L comes with no multiplier and no bounds of the spectrum."""
    auxiliary = _within(auxiliary.astype(np.result_type(setup.h.dtype, setup.s.dtype)), setup.h, cutoff).symmetrised()
    low, high = (setup.t @ setup.h).gershgorin()
    return Purified(auxiliary, float(np.clip(lnv.multiplier(setup, auxiliary), low, high)), high - low)


def restarted(
    earlier: Truncated | Matrix,
    h: Matrix,
    s: Matrix,
    states: float,
    electrons_per_state: int,
    settings: Settings,
    monitor: Monitor,
) -> Truncated | None:
    """Minimises from an earlier result's L, or from a caller's. Returns None if that will not do."""
    if (cutoff := settings.cutoff) is None:
        return None
    start, t = None, None
    if isinstance(earlier, Truncated):
        if (start := _following(earlier, h, states, cutoff)) is None:
            return None
        old = earlier.setup
        if old.s.layout is s.layout and old.cutoff == cutoff and not (s - old.s).norm():
            t = old.t
    t = inverse(s, cutoff, tolerance=constants.INVERSE_TOLERANCE, monitor=monitor) if t is None else t
    setup = Setup(h, s, t, cutoff, states, electrons_per_state, monitor)
    if isinstance(earlier, Matrix):
        start = _given(earlier, setup, cutoff)
    assert start
    with contextlib.suppress(ConvergenceError):
        return _finished(
            setup,
            start,
            replace(settings, tolerance=constants.RESTARTED_AIM * settings.tolerance),
            constants.RESTARTED_STEPS,
        )
    return None


def solve(
    h: Matrix, s: Matrix, states: float, electrons_per_state: int, settings: Settings, monitor: Monitor
) -> Truncated:
    t = inverse(s, settings.cutoff, tolerance=constants.INVERSE_TOLERANCE, monitor=monitor)
    setup = Setup(h, s, t, settings.cutoff, states, electrons_per_state, monitor)
    return _finished(setup, purify(setup, settings.tolerance), settings)


def _finished(setup: Setup, found: Purified, settings: Settings, least_steps: int = 0) -> Truncated:
    h, s, cutoff, limit, k = setup.h, setup.s, setup.cutoff, settings.idempotency, found.matrix
    try:
        if settings.method == "lnv":
            auxiliary, mu = lnv.minimise(setup, found, settings.tolerance, least_steps)
            k, found = mcweeny(auxiliary, s, pattern=auxiliary + s + h), Purified(auxiliary, mu, found.width)
        if not (error := _idempotency(k, s, cutoff)) <= limit:
            raise ConvergenceError(
                f"the density matrix did not converge: it stays {error:.2g} from idempotent, and the limit is {limit:g}"
            )
    except ConvergenceError as failure:
        raise ConvergenceError(f"{failure}. {likely_cause(cutoff)}") from None
    return Truncated(setup, k, found, error, settings.method == "lnv")


def _idempotency(k: Matrix, s: Matrix, cutoff: float | None) -> float:
    ks = k @ s
    excess = product(ks, ks, cutoff and 1.5 * cutoff) - ks
    return math.sqrt(abs(excess.dot(excess.T) / ks.trace()))


def likely_cause(cutoff: float | None) -> str:
    no_gap = "the system has no gap at this electron count (a metal, or a degenerate level)"
    return f"Either the cut-off of {cutoff:g} Å is too short, or {no_gap}" if cutoff else f"Most likely {no_gap}"
