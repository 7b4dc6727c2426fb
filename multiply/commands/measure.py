"""Timing a product, planned or screened, on atoms or on tiles."""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multiply import Layout, Matrix, Plan
from multiply.layout import distribution_of
from multiply.matrix import agree_on_factors, stored_of, wrapped
from multiply.primitives import sizes_of_rows
from multiply.products.options import Options
from multiply.products.screened.product import Terms, screened_product
from multiply.ranks.team import traffic
from shared.base.errors import InputError, positive
from shared.base.jit import compiler_clock

Figures = dict[str, float]
Call = Callable[[Matrix | None], tuple[Matrix, Figures]]  # takes the last result, which it may overwrite


@dataclass(frozen=True)
class Measured:
    result: Matrix  # on atoms
    kernel: str
    path: str
    tile_size: int | None
    figures: Figures  # this rank's, as the run file names them


def seconds() -> float:
    """A clock that stands still while code is compiled or loaded."""
    return time.perf_counter() - compiler_clock.seconds()


class Meter:
    """This rank's figures, as the run file names them, since the meter was made."""

    def __init__(self, layout: Layout) -> None:
        self._distribution = distribution_of(layout)
        self._first = self._now()

    def _now(self) -> Figures:
        return {
            "kernel_time": self._distribution.account.arithmetic_time,
            "wait_time": traffic.waited,
            "total_time": seconds(),
            "flops": self._distribution.account.flops,
            "fetched_bytes": traffic.received_bytes,
        }

    def figures(self) -> Figures:
        figures = {name: float(value - self._first[name]) for name, value in self._now().items()}
        figures["wait_time"] = min(figures["wait_time"], figures["total_time"])  # which leaves out compiling
        return figures | {"threads": self._distribution.team.default_threads()}


def _planned(a: Matrix, b: Matrix, cutoff: float | None, flags: argparse.Namespace) -> tuple[str, str, Call]:
    plan = Plan(a, b, cutoff, flags.kernel, threads=flags.threads, receive_budget=flags.receive_budget)

    def call(out: Matrix | None) -> tuple[Matrix, Figures]:
        c = plan(a, b, out=out)
        assert plan.timing
        times = {f"{name}_time": getattr(plan.timing, name) for name in ("kernel", "wait", "total")}
        names = "threads", "flops", "fetched_bytes", "halo_ranks", "efficiency"
        return c, times | {name: getattr(plan, name) for name in names}

    return plan.kernel, plan.path, call


def _screened(a: Matrix, b: Matrix, cutoff: float | None, flags: argparse.Namespace) -> tuple[str, str, Call]:
    if flags.kernel == "minimal":
        raise InputError("the minimal kernel takes no --threshold: leave out --kernel")
    agree_on_factors(a, b)
    options = Options.checked(
        distribution_of(a.layout).team, cutoff, None, flags.kernel, flags.threads, flags.receive_budget
    )
    terms = Terms(positive("--threshold", flags.threshold, or_zero=True))

    def call(_: Matrix | None) -> tuple[Matrix, Figures]:
        began = seconds()
        c, tally = screened_product(stored_of(a), stored_of(b), terms, options)
        return wrapped(a.layout, c), {
            "kernel_time": tally.arithmetic,
            "wait_time": tally.waited,
            "total_time": seconds() - began,
            "threads": options.threads,
            "flops": int(tally.flops.sum()),
            "fetched_bytes": tally.fetched_bytes,
            "halo_ranks": tally.halo_ranks,
            "efficiency": 1.0,
        }

    return "screened", "lists", call


def product(a: Matrix, b: Matrix, cutoff: float | None, flags: argparse.Namespace, tiled: bool, calls: int) -> Measured:
    """The figures are those of the call in which the slowest rank was quickest."""
    layout, team, began = a.layout, distribution_of(a.layout).team, seconds()
    if tiled:
        tiles = layout.tiled(flags.tile_size, np.result_type(a.dtype, b.dtype), block_size=sizes_of_rows(a))
        a, b = a.redistribute(tiles), b.redistribute(tiles)
    kernel, path, call = (_planned if flags.threshold is None else _screened)(a, b, cutoff, flags)
    planning, c, runs = seconds() - began, None, []
    for number in range(calls):
        if number == 1:  # the first call also faults the pages in
            distribution_of(layout).account.clear()
        team.meet()
        c, figures = call(c)
        runs.append((float(team.reduce(figures["total_time"], "MAX")), figures))
    assert c
    figures = min(runs, key=lambda run: run[0])[1]
    result = c.redistribute(layout) if tiled else c
    figures |= {"plan_time": planning}
    return Measured(result, kernel, path, int(sizes_of_rows(a).classes[-1]) if tiled else None, figures)
