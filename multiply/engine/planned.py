"""A product on fixed patterns. This file joins the exchange of Y's rows to the arithmetic on them."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.engine.exchange import Fetcher, fetch_index
from multiply.engine.halo import HaloRows
from multiply.engine.options import Options
from multiply.engine.reuse import PlanCache
from multiply.engine.schedule import Schedule, full_product
from multiply.kernels.buffers import allocate
from multiply.kernels.rows import Values
from multiply.ranks.team import Team
from multiply.storage.pattern import Pattern
from multiply.storage.routing import Route
from multiply.storage.stored import Stored, zero_values
from shared.base import memory
from shared.base.arrays import Array
from shared.pairs import choose_kernel


@dataclass(frozen=True)
class Timing:
    """One call on one rank, in seconds. `total` also covers checks and the minimal kernel's Bᵀ."""

    kernel: float
    wait: float
    total: float


class Buffers(NamedTuple):
    fetched: Array
    packed: Array
    transposed: Array


class Call(NamedTuple):
    """Everything that one product needs, so that nothing is left to fail once messages are in flight."""

    a: Array
    b: Array
    c: Stored
    buffers: Buffers


class PlannedProduct:
    """All the indexing for these patterns and dtypes. It has a communicator of its own, and keeps no values."""

    def __init__(self, a: Stored, b: Stored, options: Options) -> None:
        self.team = team = a.home.team.private()
        self.a, self.b, self.dtype = a.pattern, b.pattern, np.result_type(a.dtype, b.dtype)
        self.c, b_rows = _result_pattern(team, a, b, options)
        self.kernel, self.cutoff = options.kernel, options.cutoff
        if self.kernel == "auto":
            self.kernel = "maximal" if b_rows else choose_kernel(*team.reduce([len(self.a), len(self.c)]))

        self.route = Route.transposing(team, self.b) if self.kernel == "minimal" else None
        if self.route:
            y_rows, z = fetch_index(team, self.c, self.route.pattern), self.a
        else:
            y_rows, z = b_rows or fetch_index(team, self.a, self.b), self.c
        with team.together():
            self.schedule = Schedule(y_rows, z, self.kernel == "minimal", self.dtype, options.budget, options.threads)
            self.schedule.load()
        self.fetcher = Fetcher(team, y_rows.y, self.schedule.stages)

    @property
    def index_bytes(self) -> int:
        return sum(part.index_bytes for part in (self.a, self.b, self.c, self.schedule, self.route) if part is not None)

    def prepare(self, a: Stored, b: Stored, out: Stored | None = None, buffers: Buffers | None = None) -> Call:
        """Allocate what is not given. Call it inside `together`."""
        c = out or Stored.zeros(a.home, self.c, self.dtype)
        return Call(a.values_as(self.dtype), b.values_as(self.dtype), c, buffers or self._buffers())

    def _buffers(self) -> Buffers:
        length = self.schedule.buffer_length
        memory.require(length * self.dtype.itemsize, "the halo's rows of B, which a receive budget can cap,")
        transposed = zero_values(self.route.pattern, self.dtype) if self.route else allocate(0, self.dtype)
        return Buffers(allocate(length, self.dtype), allocate(self.fetcher.packed_length, self.dtype), transposed)

    def run(self, call: Call, alpha: complex = 1, beta: complex = 0) -> tuple[float, float]:
        """Returns the seconds spent on arithmetic and on waiting."""
        schedule, fetcher, buffers, y = self.schedule, self.fetcher, call.buffers, call.b
        if self.route:
            self.route.move(y, buffers.transposed)
            y = buffers.transposed
        fetcher.start(y, buffers.packed, buffers.fetched)
        began = time.perf_counter()
        values = Values(call.a, call.c.values, np.array([alpha, beta], self.dtype))
        schedule.point_at(y, buffers.fetched)
        schedule.multiply(None, values, fetcher.progress)
        for stage in range(len(schedule.stages)):
            fetcher.arrive(stage)
            schedule.multiply(stage, values, fetcher.progress)
            fetcher.release(stage)
        kernel = time.perf_counter() - began - fetcher.waited
        fetcher.finish()
        call.c.home.charge(self.a.rows, schedule.row_flops, kernel)
        if self.cutoff is not None:
            call.c.home.trim(self.c, call.c.values, self.cutoff)
        return kernel, fetcher.waited


def _result_pattern(team: Team, a: Stored, b: Stored, options: Options) -> tuple[Pattern, HaloRows | None]:
    """C's pattern, and B's halo rows if they had to be fetched to find it."""
    rows, columns = a.pattern.rows, b.pattern.columns
    if options.pattern is not None:
        with team.together():
            return options.pattern.with_blockings(rows, columns), None
    if options.cutoff is not None:
        with team.together():
            return a.home.within(rows, columns, options.cutoff, np.result_type(a.dtype, b.dtype)), None
    b_rows = fetch_index(team, a.pattern, b.pattern)
    with team.together():
        return full_product(b_rows), b_rows


def multiply_once(plans: PlanCache, a: Stored, b: Stored, options: Options) -> Stored:
    """A·B, by a recent plan if one fits. An idle plan keeps its index alone."""
    description = a.pattern.fingerprint, b.pattern.fingerprint, a.dtype, b.dtype, options.description()
    planned = plans.get(description, lambda: PlannedProduct(a, b, options))
    with planned.team.together():
        call = planned.prepare(a, b)
    planned.run(call)
    return call.c
