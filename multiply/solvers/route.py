"""What a route to the density matrix is, and what it is given.

Times are counted in the flops that dgemm would do meanwhile on one rank. Nothing is timed, so the ranks agree and
a choice can be repeated.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from multiply.solvers import constants
from multiply.solvers.problem import Problem
from multiply.solvers.result import Answer, Findings
from multiply.spectral.grid import Grid
from shared.base.arrays import Array
from shared.base.errors import Failure
from shared.base.memory import format_bytes


@dataclass(frozen=True)
class Request:
    problems: list[Problem]  # one, or two spins whose filling counts the states of both
    accuracy: float  # for all of them together
    to_rounding: bool  # then the accuracy only says what error will do
    start: object  # what an earlier result kept for its route
    findings: Findings  # which the routes add to
    heights: Array  # of the cell; infinite along the axes whose faces no block crosses
    room: tuple[float, float]  # the bytes that a rank may take if it alone needs them, and if all do
    grid: Grid | None = None  # of k-points, if the caller has named one


@dataclass(frozen=True)
class Cost:
    time: float
    memory: float  # bytes on the busiest rank
    room: float  # that it may take
    caution: float = 1  # the factor by which a rival must be dearer, as this time errs low

    @property
    def fits(self) -> bool:
        return self.memory <= self.room

    @property
    def seconds(self) -> float:
        return self.time / constants.FLOPS_PER_SECOND

    def __str__(self) -> str:
        return f"{self.seconds:.2g} s and {format_bytes(self.memory)}"


class GivesWay(Failure):
    """The route that was begun leaves the solve to another."""


class Choice(Protocol):
    """The other routes, as the one that is at work sees them."""

    reason: str  # for which the route was taken

    def rival(self) -> Cost | None:
        """Returns the estimate of the best other route, if any is left that fits in memory."""

    def confirm(self, rest: Cost) -> None:
        """Raises `GivesWay` if another route is better than this cost of going on."""


class Route(ABC):
    NAME: str  # as `method` gives it
    WORK: str  # as a sentence gives it
    MEMORY_POWER: int  # of the atoms
    SHARES_MEMORY: bool  # among the ranks
    CAN_RESUME: bool  # after it has given way

    def __init__(self, request: Request) -> None:
        self.request, self.problem, self.findings = request, request.problems[0], request.findings

    @abstractmethod
    def estimate(self) -> Cost:
        """Returns what a solve would cost, by all that has been found so far."""

    @abstractmethod
    def solve(self, choice: Choice) -> list[Answer]:
        """Returns an answer for each spin, or raises `GivesWay`."""

    def announce(self, stage: str, work: str, cost: Cost) -> None:
        if cost.seconds > constants.LONG_WORK:
            self.problem.progress.announce(stage, work, cost.seconds)
