"""Li, Nunes and Vanderbilt's minimisation of Tr(KH) over L, with K = 3·LSL − 2·LSLSL.

The method (LNV) is in doi:10.1103/PhysRevB.47.10891.
No product is truncated where it could matter, so the energy is variational: it lies above the exact
one and falls as the cut-off grows. The search is L-BFGS on E − μN in the metric that S⁻¹ gives, and
at each step μ is the multiplier that brings N to its target.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy

from multiply import Matrix, product
from multiply.primitives import trace_products
from multiply.solvers.common import ConvergenceError, precision
from multiply.solvers.truncated import constants
from multiply.solvers.truncated.canonical import Purified, Setup


@dataclass(frozen=True)
class _Point:
    """L, the energy and the number of states there, and their gradients; or differences of all five."""

    auxiliary: Matrix
    energy: float
    states: float
    energy_gradient: Matrix
    states_gradient: Matrix

    def gradient(self, mu: float) -> Matrix:
        return self.energy_gradient - mu * self.states_gradient

    def __sub__(self, other: "_Point") -> "_Point":
        return _Point(*(mine - theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


def _evaluate(setup: Setup, auxiliary: Matrix) -> _Point:
    def kept(a: Matrix, b: Matrix) -> Matrix:
        return product(a, b, pattern=auxiliary).symmetrised()

    ls, lh = auxiliary @ setup.s, auxiliary @ setup.h
    sl = ls.H
    sls = sl @ setup.s
    states = 6 * sls.restrict(pattern=auxiliary).symmetrised(), 6 * kept(sls, ls)
    slslh = kept(sls, lh)
    del sls, lh
    slh = sl @ setup.h
    energy = 6 * slh.restrict(pattern=auxiliary).symmetrised(), 4 * slslh + 2 * kept(slh, ls)
    # The values follow from the gradients of the terms of each degree, by Euler's theorem.
    values = trace_products(*((auxiliary, term) for term in (*energy, *states))).reshape(2, 2) @ [1 / 2, -1 / 3]
    return _Point(auxiliary, float(values[0]), float(values[1]), energy[0] - energy[1], states[0] - states[1])


def _precondition(setup: Setup, gradient: Matrix) -> Matrix:
    return product(setup.t @ gradient, setup.t, pattern=gradient).symmetrised()


def _combined(first: Matrix, weights: list[float], others: list[Matrix]) -> Matrix:
    return sum((weight * other for weight, other in zip(weights, others, strict=True)), first)


def _inverse_hessian_times(
    setup: Setup, history: deque[_Point], mu: float, width: float, vectors: list[Matrix]
) -> list[Matrix]:
    """L-BFGS over the steps whose curvature is positive at this μ.

    Each of its two loops is a triangular system in the traces of steps with changes of gradient, and so
    takes one reduction.
    """
    steps, changes = [past.auxiliary for past in history], [past.gradient(mu) for past in history]
    needed = np.triu(np.ones((len(steps), len(steps) + len(vectors)), bool))
    traces = np.zeros(needed.shape)
    if steps:
        traces[needed] = trace_products(*((steps[m], (changes + vectors)[n]) for m, n in np.argwhere(needed)))
    kept = np.flatnonzero(traces.diagonal() > 0)
    if not len(kept):
        return [_precondition(setup, vector) / width for vector in vectors]
    upper, along = traces[np.ix_(kept, kept)], traces[kept, len(steps) :]
    steps, changes = [steps[n] for n in kept], [changes[n] for n in kept]

    back = scipy.linalg.solve_triangular(upper, along, check_finite=False)
    rough = [_precondition(setup, _combined(v, (-w).tolist(), changes)) for v, w in zip(vectors, back.T, strict=True)]
    last = changes[-1], _precondition(setup, changes[-1])
    found = trace_products(last, *((change, vector) for change in changes for vector in rough))
    scale = float(upper[-1, -1] / found[0])
    remainder = upper.diagonal()[:, None] * back - scale * found[1:].reshape(back.shape)
    forth = scipy.linalg.solve_triangular(upper, remainder, trans="T", check_finite=False)
    return [_combined(scale * v, w.tolist(), steps) for v, w in zip(rough, forth.T, strict=True)]


def multiplier(setup: Setup, auxiliary: Matrix) -> float:
    """Returns the μ for which the gradient of E − μN is least. At a minimum that is the multiplier itself."""
    point = _evaluate(setup, auxiliary)
    way = _precondition(setup, point.states_gradient)
    along, size = trace_products((point.energy_gradient, way), (point.states_gradient, way)).tolist()
    return along / size if size > 0 else 0.0


def energy_weighted(auxiliary: Matrix, h: Matrix, s: Matrix, k: Matrix, mu: float) -> Matrix:
    """The W for which dE = Tr(K·dH) − Tr(W·dS) at the minimum, on K's blocks.

    E − μN is stationary in L. So with G = H − μS, its derivative by S gives W = μK − 3·LGL + 2·(LSLGL + LGLSL).
    For an idempotent L that is KHK.
    """
    lg = auxiliary @ (h - mu * s)
    lsl = auxiliary @ s @ auxiliary
    return (mu * k - 3 * product(lg, auxiliary, pattern=k) + 4 * product(lsl, lg.H, pattern=k)).symmetrised()


def minimise(setup: Setup, start: Purified, tolerance: float, least_steps: int = 0) -> tuple[Matrix, float]:
    """L at the minimum, and μ. `tolerance` bounds the energy still to gain, per state and in H's units."""
    point, mu, target = _evaluate(setup, start.matrix), start.chemical_potential, setup.states
    history: deque[_Point] = deque(maxlen=constants.HISTORY)
    noise = constants.NOISE * precision(start.matrix) * target
    goal, count_goal = max(tolerance * target, noise * start.width), max(constants.COUNT_TOLERANCE * target, noise)
    # With a gap and a long cut-off N hardly depends on μ, and this keeps μ from leaping out of the gap.
    softness = constants.SOFTNESS * target / start.width

    for iteration in range(constants.MOST_LNV_STEPS):
        gradients = [-point.gradient(mu), point.states_gradient]
        downhill, refill = _inverse_hessian_times(setup, history, mu, start.width, gradients)
        falls, fills = trace_products(*((g, way) for g in gradients for way in (downhill, refill))).reshape(2, 2)
        change = float((target - point.states - fills[0]) / (fills[1] + softness))
        change = max(min(change, start.width / constants.SHIFTS_PER_WIDTH), -start.width / constants.SHIFTS_PER_WIDTH)
        mu, step = mu + change, downhill + change * refill
        slope = -float((falls + change * fills) @ [1, change])
        setup.report("LNV", iteration, -slope / 2 / target, point.energy, point.states)
        is_known = iteration >= least_steps or -slope / 2 < noise * start.width
        if is_known and -slope / 2 < goal and abs(point.states - target) < count_goal:
            return point.auxiliary, mu

        for length in constants.STEP_LENGTHS:
            trial = _evaluate(setup, point.auxiliary + length * step)
            gain = trial.energy - point.energy - mu * (trial.states - point.states)
            # The functional is a cubic with no lower bound: a fall far beyond the forecast is a runaway.
            if constants.RUNAWAY * length * slope - noise * start.width < gain < noise * start.width:
                break
        else:
            break
        history.append(trial - point)
        point = trial
        if not math.isfinite(point.energy) or abs(point.states - target) > constants.LOST * target:
            break
    raise ConvergenceError(f"the LNV minimisation did not converge in {iteration + 1} iterations")
