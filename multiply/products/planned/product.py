"""A product on fixed patterns. This file joins the exchange of B's rows to the arithmetic on them."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from multiply.products.options import Options
from multiply.products.planned import choice
from multiply.products.planned.exchange import Fetcher, fetch_index
from multiply.products.planned.halo import HaloRows
from multiply.products.planned.kernels.run_loop import Values
from multiply.products.planned.schedule import Schedule
from multiply.products.planned.triplets import Triplets, full_product
from multiply.ranks.team import Team
from multiply.runtime.buffers import allocate
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array
from shared.pairs import choose_kernel


@dataclass(frozen=True)
class Timing:
    """One call on one rank, in seconds. `total` also covers checks and packing what is sent."""

    kernel: float
    wait: float
    total: float


class Buffers(NamedTuple):
    fetched: Array
    packed: Array
    scratches: list[Any]  # one for each thread


class Call(NamedTuple):
    """Everything that one product needs, so that nothing is left to fail once messages are in flight."""

    a: Array
    b: Array
    c: Stored
    buffers: Buffers


class PlannedProduct:
    """All the indexing for these patterns and dtypes. It keeps no values."""

    def __init__(self, team: Team, a: Stored, b: Stored, options: Options) -> None:
        self.team, self.cutoff = team, options.cutoff
        self.a, self.b, self.dtype = a.pattern, b.pattern, np.result_type(a.dtype, b.dtype)
        b_rows = fetch_index(team, self.a, self.b)
        self._distribution = a.distribution
        if options.cutoff is not None and a.distribution.directory.is_spread:
            with team.together():
                a.distribution.require_room(self.a.rows, self.b.columns, options.cutoff, self.dtype)
            a.distribution.learn_within(options.cutoff)
        with team.together():
            self.c = _result_pattern(a, b_rows, options, self.dtype)
        if options.cutoff is None:
            a.distribution.learn(self.c)
        blocks = team.reduce([len(self.a), len(self.b), len(self.c)])
        self.kernel = options.kernel
        if self.kernel == "auto":
            is_full = options.pattern is None and options.cutoff is None
            self.kernel = "maximal" if is_full else choose_kernel(blocks[0], blocks[2])
        with team.together():
            triplets = Triplets(b_rows, self.c, self.kernel == "minimal")
        self.row_flops, self.row_triplets, self.visits = triplets.row_flops, triplets.of_row, triplets.visits
        self._row_work = triplets.row_work

        in_all = team.reduce(self.row_triplets.sum())
        counts = triplets.counts(np.append(blocks, in_all) / len(a.distribution.geometry), self.dtype)
        with team.together():
            self.choice = choice.quickest(counts, self.kernel == "minimal")
            self.schedule = Schedule(triplets, self.choice, self.dtype, options.budget, options.threads)
        self.fetcher = Fetcher(team, self.b, self.schedule.stages)

    @property
    def index_bytes(self) -> int:
        return sum(part.index_bytes for part in (self.a, self.b, self.c, self.schedule.path))

    def prepare(self, a: Stored, b: Stored, buffers: Buffers, out: Stored | None = None) -> Call:
        """Call it inside `together`."""
        c = out or Stored.zeros(a.distribution, self.c, self.dtype)
        return Call(a.values_as(self.dtype), b.values_as(self.dtype), c, buffers)

    def buffers(self, threads: int) -> Buffers:
        """Call it inside `together`."""
        length = self.schedule.buffer_length
        memory.require(length * self.dtype.itemsize, "the halo's rows of B, which a receive budget can cap,")
        scratches = [self.schedule.path.scratch() for _ in range(threads)]
        return Buffers(allocate(length, self.dtype), allocate(self.fetcher.packed_length, self.dtype), scratches)

    def run(self, call: Call, alpha: complex = 1, beta: complex = 0) -> tuple[float, float]:
        """Returns the seconds spent on arithmetic and on waiting."""
        with call.c.distribution.account.timing():
            kernel, waited = self._run(call, alpha, beta)
        call.c.distribution.charge(self.a.rows, self.row_flops, self._row_work, kernel)
        if self.cutoff is not None:
            self._distribution.trim(self.c, call.c.values, self.cutoff)
        return kernel, waited

    def _run(self, call: Call, alpha: complex, beta: complex) -> tuple[float, float]:
        schedule, fetcher, buffers = self.schedule, self.fetcher, call.buffers
        fetcher.start(call.b, buffers.packed, buffers.fetched)
        began = time.perf_counter()
        values = Values(call.a, call.c.values, np.array([alpha, beta], self.dtype))
        schedule.path.begin(values, call.b, buffers.fetched)
        schedule.multiply(None, values, buffers.scratches, fetcher.progress)
        for stage in range(len(schedule.stages)):
            fetcher.arrive(stage)
            schedule.multiply(stage, values, buffers.scratches, fetcher.progress)
            fetcher.release(stage)
        kernel = time.perf_counter() - began - fetcher.waited
        fetcher.finish()
        return kernel, fetcher.waited


def _result_pattern(a: Stored, b_rows: HaloRows, options: Options, dtype: np.dtype) -> Pattern:
    rows, columns = a.pattern.rows, b_rows.b.columns
    if options.pattern is not None:
        return options.pattern.with_blockings(rows, columns)
    if options.cutoff is not None:
        return a.distribution.within(rows, columns, options.cutoff, dtype)
    return full_product(b_rows)
