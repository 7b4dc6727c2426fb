"""Screened purification as a route: what it costs, and when it gives way.

Before it begins, only a least cost is known. Its first stage, the orthonormal basis, allows a forecast of the rest.
A result remembers the times, so a solve that starts from it needs no forecast.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from multiply.primitives import flops_so_far, significant_fill
from multiply.solvers.common import ConvergenceError, NoGap
from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal, Prepared
from multiply.solvers.purify.forecast import Forecast, forecast
from multiply.solvers.purify.solution import Solution
from multiply.solvers.purify.solve import solve, threshold_for
from multiply.solvers.result import Answer
from multiply.solvers.route import Choice, Cost, GivesWay, Request, Route
from multiply.spectral.grid import counts_for
from shared.base.memory import OutOfMemory


@dataclass
class _Times:
    cold: float | None = None  # of a solve from nothing
    warm: float | None = None  # and of one from a start


class Purify(Route):
    NAME, WORK = "screened", "screening"
    MEMORY_POWER, SHARES_MEMORY, CAN_RESUME = 1, True, False

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._layout, self._is_warm = self.problem.h.layout, isinstance(request.start, Solution)
        self._times: _Times = self.findings.by_route.setdefault(self.NAME, _Times())
        self._fill_of_h = significant_fill(self.problem.h, constants.SIGNIFICANT * self.problem.scale)
        self._is_single, self._first_flops = True, 0.0
        # Temperatures, with whether the basis is rough. Each way that follows a failed one is judged anew.
        self._judged = set[tuple[float, bool]]()

    def _least(self, least_fill: float = 0) -> Cost:
        """Returns the cost for a wide gap and a well-conditioned S."""
        request, orbitals = self.request, self.problem.orbitals
        threshold = threshold_for(self.problem, request.accuracy, request.to_rounding)
        values = max(self._fill_of_h, constants.LEAST_FILL)
        values *= constants.FILL_GROWTH * (math.log(threshold) / math.log(constants.USUAL_THRESHOLD)) ** 3
        if np.isinf(request.heights).all():
            values = min(values, orbitals)
        values = max(values, least_fill, constants.FILL_OF_SUPERCELL * self.findings.too_few_cells * orbitals)
        width = 4 if threshold >= constants.TIGHTEST_IN_SINGLE else 8
        width *= 2 if any(problem.dtype.kind == "c" for problem in request.problems) else 1
        own = len(request.problems) ** 2 * orbitals / self._layout.ranks
        time = constants.SCREENED_START + own * constants.SCREENED_ORBITAL * values**constants.FILL_POWER * (width / 4)
        return Cost(time, own * values * width * constants.SCREENED_MATRICES, request.room[1])

    def estimate(self) -> Cost:
        """A start from another route shows that more solves will follow, and those will be warm."""
        least, cold = self._least(), self._times.cold
        if cold is None:
            time, caution = least.time * (constants.WARM_SHARE if self._is_warm else 1), constants.SCREENED_OPTIMISM
        else:
            warm = self._times.warm or constants.WARM_SHARE * cold
            time, caution = warm if self._is_warm else (cold + warm) / 2 if self.request.start else cold, 1
        cells = counts_for(self.findings.length, self.request.heights).prod()
        is_hopeless = self.problem.orbitals <= constants.FEWEST_ORBITALS or cells > constants.MOST_SCREENED_CELLS
        return replace(least, time=time, caution=math.inf if is_hopeless else caution)

    def _time_of(self, flops: float) -> float:
        """Returns the time of a solve whose products take so many flops, on all ranks together."""
        fixed = constants.SCREENED_START + constants.ORBITAL_TIME * self.problem.orbitals / self._layout.ranks
        each = constants.FLOP_TIME if self._is_single else constants.DOUBLE_FLOP_TIME
        return fixed + each * flops / self._layout.ranks

    def _flops(self) -> float:
        return flops_so_far(self._layout) - self._first_flops

    def _forecast(self, problem: Prepared, basis: Orthonormal, rival: Cost) -> Forecast:
        """Foretells all that follows the basis, in a small share of the rival's time."""
        values, for_basis = basis.f.moments.fill * basis.algebra.orbitals, self._flops()
        step = constants.VECTOR_STEP + constants.VECTOR_VALUE_TIME * values / self._layout.ranks
        steps = (constants.FORECAST_TIME + constants.FORECAST_SHARE * rival.time) / step
        if steps < constants.FEWEST_FORECAST_STEPS:
            return Forecast(constants.AFTER_BASIS * for_basis, basis.f.moments.fill, False)
        filling = replace(problem.filling, temperature=self.problem.filling.temperature)
        found = forecast(replace(problem, filling=filling), basis, steps, not problem.filling.temperature)
        return found._replace(flops=found.flops + constants.TRANSFORM_BACK * for_basis)

    def _consent(self, choice: Choice, is_settled: bool, problem: Prepared, basis: Orthonormal) -> None:
        self._is_single = basis.algebra.is_single
        way = problem.filling.temperature, problem.is_rough
        if is_settled or way in self._judged or not (rival := choice.rival()):
            return
        self._judged.add(way)
        found = self._forecast(problem, basis, rival)
        if problem.is_rough:
            found = found._replace(flops=constants.WITH_ORBITALS * (found.flops + self._flops()) - self._flops())
        rest = replace(self._least(found.fill), time=self._time_of(found.flops))
        self._times.cold = self._time_of(self._flops()) + rest.time
        if found.reaches_images:
            self.findings.length = max(self.findings.length, 2 * float(self.request.heights.min()))
        choice.confirm(rest)
        self.announce("transform", f"screening, as {choice.reason}", rest)

    def _give_up(self, choice: Choice, cause: str, time: float = math.inf) -> GivesWay:
        self._times.cold = self._times.warm = time
        choice.reason = f"screening was given up, as {cause}"
        return GivesWay()

    def _watch(self, choice: Choice) -> None:
        """A forecast can be wrong, so a solve that has cost far more than its rival is still given up."""
        if (rival := choice.rival()) and (spent := self._time_of(self._flops())) > constants.MOST_SPENT * rival.time:
            raise self._give_up(choice, "it proved dearer than its estimate", spent)

    def _remember(self, spent: float) -> None:
        times = self._times
        if self._is_warm and times.cold:  # one step that needed purifying should not change the route
            times.warm = (spent + (times.warm or constants.WARM_SHARE * times.cold)) / 2
            times.cold = max(times.cold, spent)
        else:
            times.cold = spent

    def solve(self, choice: Choice) -> list[Answer]:
        is_settled = not choice.rival() or self._times.cold is not None or self._is_warm
        if is_settled:
            self.announce("transform", f"screening, as {choice.reason}", self.estimate())
        self._first_flops, self.problem.progress.watch = flops_so_far(self._layout), partial(self._watch, choice)
        try:
            answers = solve(self.request, partial(self._consent, choice, is_settled))
        except (ConvergenceError, OutOfMemory) as failure:
            is_metal = isinstance(failure, NoGap) and np.isfinite(self.request.heights).any()
            if is_metal or not choice.rival():
                raise
            raise self._give_up(choice, failure.CAUSE) from None
        finally:
            self.problem.progress.watch = None
        self._remember(self._time_of(self._flops()))
        return answers
