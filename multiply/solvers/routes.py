"""The table of routes, and the choice among them.

The route with the least estimate begins. It learns more as it goes, and gives way when another then seems better.
"""

import contextlib
import math
from dataclasses import replace

from multiply import InputError
from multiply.solvers.diagonalise.route import Diagonalise
from multiply.solvers.purify.route import Purify
from multiply.solvers.result import Answer
from multiply.solvers.route import Cost, GivesWay, Request, Route
from shared.base.memory import format_bytes

ROUTES: dict[str, type[Route]] = {route.NAME: route for route in (Diagonalise, Purify)}


def _merit(cost: Cost) -> tuple[bool, float]:
    return not cost.fits, cost.caution * cost.time


def _comparison(costs: dict[Route, Cost]) -> str:
    if too_large := [(route, cost) for route, cost in costs.items() if not cost.fits]:
        return " and ".join(f"{route.WORK} would need {format_bytes(cost.memory)}" for route, cost in too_large)
    kind = "least estimates" if any(cost.caution > 1 for cost in costs.values()) else "estimates"
    return f"the {kind} were " + ", and ".join(f"{cost} for {route.WORK}" for route, cost in costs.items())


def _refusal(request: Request, costs: dict[Route, Cost]) -> InputError:
    problem, excess = request.problems[0], {route: cost.memory / max(cost.room, 1) for route, cost in costs.items()}
    atoms = max(problem.atoms / times ** (1 / route.MEMORY_POWER) for route, times in excess.items())
    ranks = min(problem.h.layout.ranks * times for route, times in excess.items() if route.SHARES_MEMORY)
    return InputError(
        f"neither route fits in memory: {_comparison(costs)} on a rank, where {format_bytes(request.room[1])} is "
        f"available. About {int(atoms):,} such atoms would fit, or these on {math.ceil(ranks)} ranks with as much "
        "memory each (HALOMUL_MEMORY overrides what is available)"
    )


class _Choice:
    def __init__(self, routes: list[Route]) -> None:
        self._routes, self.taken, self.reason = routes, routes[0], "it was asked for"

    def rival(self) -> Cost | None:
        costs = [route.estimate() for route in self._routes if route is not self.taken]
        return min((cost for cost in costs if cost.fits), key=_merit, default=None)

    def confirm(self, rest: Cost) -> None:
        if len(self._routes) > 1:
            self.reason = _comparison({own: rest if own is self.taken else own.estimate() for own in self._routes})
        if (rival := self.rival()) and _merit(rival) < _merit(rest):
            raise GivesWay

    def solve(self, request: Request) -> list[Answer]:
        """A route that has given way is resumed only when all have been tried, and then it has no rival."""
        if len(untried := {route: route.estimate() for route in self._routes}) > 1:
            if not any(cost.fits for cost in untried.values()):
                raise _refusal(request, untried)
            self.reason = _comparison(untried)
        while untried:
            self.taken = min(untried, key=lambda route: _merit(route.estimate()))
            del untried[self.taken]
            with contextlib.suppress(GivesWay):
                return self.taken.solve(self)
            if not self.taken.CAN_RESUME:
                self._routes.remove(self.taken)
        self.taken = min(self._routes, key=lambda route: _merit(route.estimate()))
        self._routes = [self.taken]
        return self.taken.solve(self)


def solve(request: Request, method: str | None) -> list[Answer]:
    """The densities say which route gave them, and why it was taken."""
    choice = _Choice([route(request) for name, route in ROUTES.items() if method in (name, None)])
    answers, findings = choice.solve(request), request.findings
    densities = (
        replace(own.density, method=choice.taken.NAME, reason=choice.reason, _findings=findings) for own in answers
    )
    return [answer._replace(density=density) for answer, density in zip(answers, densities, strict=True)]
