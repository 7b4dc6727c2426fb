"""Li, Nunes and Vanderbilt's minimisation of Tr(KH) over L, with K = 3·LSL − 2·LSLSL.

No product is truncated where it could matter, so the energy is variational: it lies above the exact
one and falls as the cut-off grows. The search is L-BFGS on E − μN in the metric that S⁻¹ gives, and
at each step μ is the multiplier that brings N to its target.
"""

import math
from collections import deque
from dataclasses import dataclass

from multiply import Matrix, product
from multiply.solvers.common import ConvergenceError, precision, trace_product
from multiply.solvers.truncated.purify import Problem, Purified

_HISTORY = 8
_MOST_ITERATIONS = 300
_NOISE = 30  # roundings that a trace may be off by, for each state
_COUNT_TOLERANCE = 1e-8  # of the number of states
_SOFTNESS = 1e-4  # the least dN/dμ that is assumed, in states per width of the spectrum and per state
_SHIFTS_PER_WIDTH = 500  # μ moves by at most the spectrum's width over this
_STEP_LENGTHS = 1, 0.3, 0.1, 0.02  # tried in turn
_RUNAWAY = 4  # times the forecast fall
_LOST = 0.2  # the error in the number of states, as a share, at which the search is given up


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


def _evaluate(problem: Problem, auxiliary: Matrix) -> _Point:
    def kept(a: Matrix, b: Matrix) -> Matrix:
        return product(a, b, pattern=auxiliary).symmetrised()

    def value(quadratic: Matrix, cubic: Matrix) -> float:
        """By Euler's theorem, from the gradients of the terms of each degree."""
        return trace_product(auxiliary, quadratic) / 2 - trace_product(auxiliary, cubic) / 3

    ls, lh = auxiliary @ problem.s, auxiliary @ problem.h
    sl = ls.H
    sls = sl @ problem.s
    states = 6 * sls.restrict(pattern=auxiliary).symmetrised(), 6 * kept(sls, ls)
    slslh = kept(sls, lh)
    del sls, lh
    slh = sl @ problem.h
    energy = 6 * slh.restrict(pattern=auxiliary).symmetrised(), 4 * slslh + 2 * kept(slh, ls)
    return _Point(auxiliary, value(*energy), value(*states), energy[0] - energy[1], states[0] - states[1])


def _precondition(problem: Problem, gradient: Matrix) -> Matrix:
    return product(problem.t @ gradient, problem.t, pattern=gradient).symmetrised()


class _InverseHessian:
    """L-BFGS's two loops, over the steps whose curvature is positive at this μ."""

    def __init__(self, problem: Problem, history: deque[_Point], mu: float, width: float) -> None:
        self._problem = problem
        pairs = [(change.auxiliary, change.gradient(mu)) for change in history]
        self._pairs = [(s, y, curvature) for s, y in pairs if (curvature := trace_product(s, y)) > 0]
        self._scale = 1 / width
        if self._pairs:
            _, y, curvature = self._pairs[-1]
            self._scale = curvature / trace_product(y, _precondition(problem, y))

    def __call__(self, vector: Matrix) -> Matrix:
        weights = []
        for s, y, curvature in reversed(self._pairs):
            weights.append(trace_product(s, vector) / curvature)
            vector = vector - weights[-1] * y
        vector = self._scale * _precondition(self._problem, vector)
        for (s, y, curvature), weight in zip(self._pairs, reversed(weights), strict=True):
            vector = vector + (weight - trace_product(y, vector) / curvature) * s
        return vector


def minimise(problem: Problem, start: Purified, tolerance: float) -> tuple[Matrix, float]:
    """L at the minimum, and μ. `tolerance` bounds the energy still to gain, per state and in H's units."""
    point, mu, target = _evaluate(problem, start.matrix), start.chemical_potential, problem.states
    history: deque[_Point] = deque(maxlen=_HISTORY)
    noise = _NOISE * precision(start.matrix) * target
    goal, count_goal = max(tolerance * target, noise * start.width), max(_COUNT_TOLERANCE * target, noise)
    # With a gap and a long cut-off N hardly depends on μ, and this keeps μ from leaping out of the gap.
    softness = _SOFTNESS * target / start.width

    for iteration in range(_MOST_ITERATIONS):
        inverse_hessian = _InverseHessian(problem, history, mu, start.width)
        downhill, refill = -inverse_hessian(point.gradient(mu)), inverse_hessian(point.states_gradient)
        missing = target - point.states - trace_product(point.states_gradient, downhill)
        change = missing / (trace_product(point.states_gradient, refill) + softness)
        change = max(min(change, start.width / _SHIFTS_PER_WIDTH), -start.width / _SHIFTS_PER_WIDTH)
        mu, step = mu + change, downhill + change * refill
        slope = trace_product(point.gradient(mu), step)
        problem.report("LNV", iteration, -slope / 2 / target, point.energy, point.states)
        if -slope / 2 < goal and abs(point.states - target) < count_goal:
            return point.auxiliary, mu

        for length in _STEP_LENGTHS:
            trial = _evaluate(problem, point.auxiliary + length * step)
            gain = trial.energy - point.energy - mu * (trial.states - point.states)
            # The functional is a cubic with no lower bound: a fall far beyond the forecast is a runaway.
            if _RUNAWAY * length * slope - noise * start.width < gain < noise * start.width:
                break
        else:
            break
        history.append(trial - point)
        point = trial
        if not math.isfinite(point.energy) or abs(point.states - target) > _LOST * target:
            break
    raise ConvergenceError(f"the LNV minimisation did not converge in {iteration + 1} iterations")
