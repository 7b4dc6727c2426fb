"""Zero temperature, from an earlier solution: X is foretold from its last changes, and is then corrected.

The weights w minimise ‖ΔF − Σ wₙ·ΔFₙ‖ over the earlier changes. Then X ← X + Σ wₙ·ΔXₙ + θ, with θ from `response`.
"""

import math
from dataclasses import replace

import numpy as np

from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal, Prepared
from multiply.solvers.purify.response import Response
from multiply.solvers.purify.solution import Change, Solution
from multiply.solvers.purify.sp2 import polished, project
from multiply.solvers.purify.verdict import unaudited
from multiply.spectral.spectrum import Spectrum
from multiply.spectral.zone import Edges
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles, trace_products


def _extrapolation(change: Tiles, earlier: list[Change]) -> tuple[list[float], float]:
    """The weights of the earlier changes that best make up this change of F, and the share of it that is left.

    X changes almost linearly with F, so the same weights foretell its change. They fit steps of any length, and
    vanish where one step says nothing of the next.
    """
    vectors = [change, *(own.f for own in earlier)]
    products = trace_products(*((a, b) for a in vectors for b in vectors)).reshape(len(vectors), -1)
    if not earlier or not products[0, 0]:
        return [0.0] * len(earlier), 1.0
    damped = products[1:, 1:] + constants.EXTRAPOLATION_DAMPING * products[0, 0] * np.eye(len(earlier))
    weights = np.linalg.solve(damped, products[1:, 0])
    rest = np.r_[1, -weights]
    return weights.tolist(), math.sqrt(max(rest @ products @ rest / products[0, 0], 0))


class _Step:
    """One step from the earlier solution to a new basis, in which F has changed."""

    def __init__(self, problem: Prepared, basis: Orthonormal, earlier: Solution, change: Tiles) -> None:
        assert earlier.edges
        self._problem, self._basis, self._earlier, self._change = problem, basis, earlier, change
        self._algebra, self._old_x, (homo, lumo) = basis.algebra, basis.algebra.carried(earlier.x), earlier.edges
        self.size = change.moments.longest_row / (lumo - homo)  # at most that of θ

        # By Weyl's inequality, every level moves by between the least and the greatest eigenvalue of the change.
        shift, mu = Spectrum.of(basis.algebra, change, constants.CHANGE_STEPS), problem.filling.chemical_potential
        self._edges = Edges(homo + (shift.low + shift.high) / 2, lumo + (shift.low + shift.high) / 2)
        self._outer_edges, self._unsearched = (
            Edges(homo + shift.low, lumo + shift.high),
            earlier.unsearched + shift.width,
        )
        self._is_gap_safe = shift.width < lumo - homo and (mu is None or homo + shift.high < mu < lumo + shift.low)
        self._knows_edges = self._is_gap_safe and self._unsearched < constants.UNSEARCHED * (lumo - homo)
        spectrum = replace(
            earlier.spectrum, low=earlier.spectrum.low + shift.low, high=earlier.spectrum.high + shift.high
        )
        self._spectrum = (
            spectrum if self._knows_edges else Spectrum.for_purifying(basis.algebra, basis.f, problem.filling)
        )
        self._response = Response(basis.algebra, basis.f, self._spectrum, self._edges, problem.progress)

    def _solution(self, x: Tiles, k: Tiles | None = None) -> Solution:
        """It is held to the deviation of the last X that was purified."""
        basis, earlier = self._basis, self._earlier
        k = basis.factor.out_of(self._algebra, x, basis.factor.tightened(basis.threshold)) if k is None else k
        edges, places = (self._edges, earlier.places) if self._knows_edges else (None, None)
        return replace(
            unaudited(self._problem, basis, self._spectrum, x, k, places, edges=edges),
            unsearched=self._unsearched if self._knows_edges else 0.0,
            purifying_cost=earlier.purifying_cost,
            fresh_deviation=earlier.reference,
            minimised_at=earlier.minimised_at,
        )

    def is_below_noise(self) -> bool:
        """Says whether the commutator would not show this change, with all such since it was last looked at."""
        is_same_factor = self._basis.factor is self._earlier.basis.factor
        is_small = self._earlier.drift + self.size < constants.UNRESOLVED_CHANGE * self._basis.screen
        is_quick = self._response.steps(constants.RESOLUTION) <= constants.MOST_RESPONSE_STEPS
        return is_same_factor and is_small and self._is_gap_safe and is_quick

    def _is_quick(self, share: float) -> bool:
        """Whether a response that leaves this share undone takes less time than purifying."""
        values = self._earlier.x.moments.fill * self._algebra.orbitals
        passes = constants.RESPONSE_PASSES[0] + constants.RESPONSE_PASSES[1] * self._response.steps(share)
        return passes * constants.VALUE_FLOPS * values < constants.RESPONSE_SAVING * self._earlier.purifying_cost

    def with_small_change(self) -> Solution:
        """Only the change needs the way back, and K then follows H smoothly, as self-consistency needs."""
        basis, algebra, earlier = self._basis, self._algebra, self._earlier
        x, k = self._old_x, earlier.k
        if self.size:
            theta = self._response.to_change(x, self._change, basis.screen)
            size = constants.RESOLUTION * theta.moments.mean_row
            back = basis.factor.out_of(algebra, theta, max(min(basis.threshold, size), 1e-3 * basis.threshold))
            x, k = algebra.sum((1, x), (1, theta)), algebra.sum((1, k), (1, back))
        return replace(self._solution(x, k), drift=earlier.drift + self.size, history=earlier.history)

    def _expected_angle(self, history: list[Change]) -> float:
        """The longest row of X's change. The last step tells how strongly X responds to F."""
        last = [matrix.moments.longest_row for own in history[:1] for matrix in own]
        return self.size * (min(self._edges.gap * last[1] / last[0], 1) if last and last[0] else 1)

    def _corrected(self, moves: list[tuple[float, Tiles]]) -> tuple[Solution, Tiles]:
        """Corrects the earlier X after these moves. Also returns X's change."""
        algebra, screen = self._algebra, self._basis.screen
        x = algebra.sum((1, self._old_x), *moves) if moves else self._old_x
        theta = self._response.to_commutator(x, screen)
        x = polished(algebra, algebra.sum((1, x), (1, theta)), screen, self._problem.progress)
        return self._solution(x), algebra.sum((1, theta), *moves)

    def _purified(self) -> tuple[Solution, Tiles]:
        """Purifies F afresh. Also returns X's change."""
        problem, spectrum = self._problem, self._spectrum
        edges = self._outer_edges if self._is_gap_safe else spectrum.outer_edges(problem.filling)
        x, cost = project(self._basis, spectrum, edges, problem.filling, problem.least_gap, problem.progress)
        solution = replace(self._solution(x), purifying_cost=cost, fresh_deviation=None)
        return solution, self._algebra.sum((1, x), (-1, self._old_x))

    def with_new_projector(self) -> Solution:
        algebra, screen = self._algebra, self._basis.screen
        if not self._is_quick(constants.MOST_REMAINDER):  # however well X is foretold, so no history is kept
            return self._purified()[0]
        change = algebra.sum((1, self._change), threshold=constants.REMEMBERED_F * self._change.moments.mean_row)
        history = [Change(algebra.carried(own.f), algebra.carried(own.x)) for own in self._earlier.history]
        weights, left = _extrapolation(change, history)
        angle = left * self._expected_angle(history)
        is_small = angle**3 < constants.NEWTON_REMAINDER * screen
        if is_small and self._is_quick(min(screen / max(angle, screen), constants.MOST_REMAINDER)):
            solution, moved = self._corrected([(weight, own.x) for weight, own in zip(weights, history, strict=True)])
        else:
            solution, moved = self._purified()
        latest = Change(change, algebra.sum((1, moved), threshold=screen))
        return replace(solution, history=(latest, *history)[: constants.REMEMBERED_STEPS])


def updated(problem: Prepared, algebra: TileAlgebra, earlier: Solution) -> Solution | None:
    """Returns a solution to be audited. `earlier` has the same filling, and gives the tiles and the threshold.

    A rough basis serves only for a small change, and the answer to any other is None.
    """
    if earlier.minimised_at:
        problem = problem.rough()
        if not earlier.basis.serves(problem, algebra, earlier.basis.threshold):
            return None
    basis, change = earlier.basis.changed(problem, algebra)
    step = _Step(problem, basis, earlier, change)
    if step.is_below_noise():
        return step.with_small_change()
    return None if earlier.minimised_at else step.with_new_projector()
