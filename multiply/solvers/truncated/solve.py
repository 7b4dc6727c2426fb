"""Purification and the LNV minimisation within a cut-off."""

import math
from dataclasses import dataclass

from multiply import Matrix, product
from multiply.solvers.common import ConvergenceError, Monitor
from multiply.solvers.observables import mcweeny
from multiply.solvers.truncated.inverse import inverse
from multiply.solvers.truncated.lnv import minimise
from multiply.solvers.truncated.purify import Setup, purify

METHODS = ("lnv", "purification")
DOUBTFUL = 0.015  # from idempotent
_INVERSE_TOLERANCE = 0.3  # S⁻¹ only starts and steers the search, so it may be rough


@dataclass(frozen=True)
class Settings:
    cutoff: float | None
    method: str
    tolerance: float
    idempotency: float


@dataclass(frozen=True)
class Truncated:
    k: Matrix
    auxiliary: Matrix
    chemical_potential: float
    idempotency: float


def solve(
    h: Matrix, s: Matrix, states: float, electrons_per_state: int, settings: Settings, monitor: Monitor
) -> Truncated:
    cutoff, limit = settings.cutoff, settings.idempotency
    t = inverse(s, cutoff, tolerance=_INVERSE_TOLERANCE, monitor=monitor)
    setup = Setup(h, s, t, cutoff, states, electrons_per_state, monitor)
    start = purify(setup, settings.tolerance)
    k = auxiliary = start.matrix
    mu = start.chemical_potential
    try:
        if settings.method == "lnv":
            auxiliary, mu = minimise(setup, start, settings.tolerance)
            k = mcweeny(auxiliary, s, pattern=auxiliary + s + h)
        if not (error := _idempotency(k, s, cutoff)) <= limit:
            raise ConvergenceError(
                f"the density matrix did not converge: it stays {error:.2g} from idempotent, and the limit is {limit:g}"
            )
    except ConvergenceError as failure:
        raise ConvergenceError(f"{failure}. {likely_cause(cutoff)}") from None
    return Truncated(k, auxiliary, mu, error)


def _idempotency(k: Matrix, s: Matrix, cutoff: float | None) -> float:
    ks = k @ s
    excess = product(ks, ks, cutoff and 1.5 * cutoff) - ks
    return math.sqrt(abs(excess.dot(excess.T) / ks.trace()))


def likely_cause(cutoff: float | None) -> str:
    no_gap = "the system has no gap at this electron count (a metal, or a degenerate level)"
    return f"Either the cut-off of {cutoff:g} Å is too short, or {no_gap}" if cutoff else f"Most likely {no_gap}"
