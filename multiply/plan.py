"""The product. This file joins the exchange of Y's rows to the arithmetic on them."""

import threading
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from multiply.engine.exchange import Fetcher, fetch_index
from multiply.engine.schedule import Schedule, full_product
from multiply.kernels.buffers import allocate
from multiply.matrix import Matrix, checked_factor
from multiply.storage import assemble
from multiply.storage.pattern import Pattern
from multiply.storage.routing import Route
from shared.base.arrays import Array
from shared.base.errors import InputError, one_of, positive, whole
from shared.base.memory import format_bytes, parse_bytes
from shared.pairs import choose_kernel

KERNELS = ("auto", "maximal", "minimal")


@dataclass(frozen=True)
class Timing:
    """One call on one rank, in seconds. `total` also covers checks and the minimal kernel's Bᵀ."""

    kernel: float
    wait: float
    total: float


class _Buffers(NamedTuple):
    fetched: Array
    packed: Array
    transposed: Array


def _checked_options(
    a: Matrix, b: Any, cutoff: Any, pattern: Any, kernel: Any, threads: Any, budget: Any
) -> tuple[Any, ...]:
    """Returns the cut-off, the threads and the budget in standard form."""
    known = next((matrix for matrix in (a, b) if isinstance(matrix, Matrix)), None)
    if known is None:
        raise InputError(f"a and b must each be a Matrix, not a {type(a).__name__} and a {type(b).__name__}")
    with known.layout._team.together() as same:
        known._sibling(a, "a")
        if not a._pattern.columns.matches(a._sibling(b, "b")._pattern.rows):
            raise InputError(f"the block sizes of A's columns and B's rows differ: {a!r} and {b!r}")
        if pattern is not None and cutoff is not None:
            raise InputError("give cutoff= or pattern=, not both")
        if pattern is not None:
            a._sibling(pattern, "pattern")
        same["the cut-off"] = cutoff = None if cutoff is None else positive("the cut-off", cutoff)
        same.update(kernel=one_of("kernel", kernel, KERNELS), pattern=pattern is None, dtypes=(a.dtype, b.dtype))
        same["the block sizes"] = (
            a._pattern.rows.fingerprint,
            b._pattern.rows.fingerprint,
            b._pattern.columns.fingerprint,
        )
        threads = a.layout._team.default_threads() if threads is None else whole("threads", threads)
        if threads > 4096:
            raise InputError(f"threads must be at most 4096, not {threads}")
        return cutoff, threads, None if budget is None else parse_bytes("the receive budget", budget)


class Plan:
    """All the indexing for C = A·B, done once for these patterns and dtypes. A call moves values only.

    C has every pair within `cutoff`, or the blocks of `pattern`, or else all that the product reaches.
    `threads` defaults to OMP_NUM_THREADS or this rank's share of the cores. `receive_budget`, in bytes
    or as "200MB", caps the memory for fetched rows of B, which then arrive in stages.
    """

    def __init__(
        self, a: Matrix, b: Matrix, cutoff: float | None = None, kernel: str = "auto",
        *, pattern: Matrix | None = None, threads: int | None = None, receive_budget: float | str | None = None,
    ) -> None:  # fmt: skip
        cutoff, workers, budget = _checked_options(a, b, cutoff, pattern, kernel, threads, receive_budget)
        layout = a.layout
        self._common, self._team = layout._team, layout._team.private()
        team, self._atoms = self._team, layout._domain.fingerprint
        self._operands = {"a": (a._pattern, a.dtype), "b": (b._pattern, b.dtype)}
        self._dtype = dtype = np.result_type(a.dtype, b.dtype)
        self._busy = threading.Lock()
        self._buffers: _Buffers | None = None
        self.timing: Timing | None = None

        rows, columns, b_rows = a._pattern.rows, b._pattern.columns, None
        if cutoff is None and pattern is None:
            b_rows = fetch_index(team, a._pattern, b._pattern)
        with team.together():
            if b_rows is not None:
                self._c = full_product(b_rows)
            elif pattern is not None:
                self._c = pattern._pattern.with_blockings(rows, columns)
            elif cutoff is not None:
                self._c = layout._within(rows, columns, cutoff, dtype)
        if kernel == "auto":
            kernel = "maximal" if b_rows else choose_kernel(*team.reduce([len(a._pattern), len(self._c)]))
        self._route = Route.transposing(team, b._pattern) if kernel == "minimal" else None
        if self._route:
            y_rows, z = fetch_index(team, self._c, self._route.pattern), a._pattern
        else:
            y_rows, z = b_rows or fetch_index(team, a._pattern, b._pattern), self._c
        with team.together():
            self._schedule = Schedule(y_rows, z, kernel == "minimal", dtype, budget, workers)
            self._schedule.load()
        self._fetcher = Fetcher(team, y_rows.y, self._schedule.stages)

    @property
    def kernel(self) -> str:
        return "minimal" if self._route else "maximal"

    @property
    def threads(self) -> int:
        return self._schedule.threads

    @property
    def flops(self) -> int:
        """This rank's useful flops per call: 2·n1·n2·n3 for each real triplet, whatever the dtype."""
        return int(self._schedule.flops)

    @property
    def efficiency(self) -> float:
        """The paper's η on this rank: the share of the triplets visited that contribute."""
        return self._schedule.triplets / self._schedule.visits if self._schedule.visits else 1.0

    @property
    def fetched_bytes(self) -> int:
        """What this rank fetches from its halo ranks per call."""
        return self._schedule.fetched_bytes

    @property
    def halo_ranks(self) -> int:
        return self._schedule.halo_ranks

    @property
    def index_bytes(self) -> int:
        """The memory that this rank's plan holds for indexing, the three patterns included."""
        patterns = self._c.index_bytes + sum(pattern.index_bytes for pattern, _ in self._operands.values())
        return patterns + self._schedule.index_bytes + (self._route.index_bytes if self._route else 0)

    def __repr__(self) -> str:
        return (
            f"<Plan: {self.kernel} kernel, {self._dtype}, {self.threads} threads; rank {self._team.rank} does "
            f"{self.flops / 1e9:.3g} GFLOP at η = {self.efficiency:.2f} and fetches {format_bytes(self.fetched_bytes)} "
            f"from {self.halo_ranks} ranks in {len(self._schedule.stages)} stages>"
        )

    def _check(self, name: str, matrix: Any, pattern: Pattern, dtype: np.dtype) -> None:
        if not isinstance(matrix, Matrix):
            raise InputError(f"{name} must be a Matrix, not a {type(matrix).__name__}")
        if matrix.layout._team is not self._common or matrix.layout._domain.fingerprint != self._atoms:
            raise InputError(f"{name} has another layout than the plan: plan again when atoms or bundles change")
        if not pattern.matches(matrix._pattern):
            raise InputError(f"{name} has another pattern than the plan was made for")
        if matrix.dtype != dtype:
            raise InputError(f"{name} has dtype {matrix.dtype} and the plan was made for {dtype}")

    def __call__(
        self, a: Matrix, b: Matrix, out: Matrix | None = None, alpha: complex = 1, beta: complex = 0
    ) -> Matrix:
        """out = alpha·A·B + beta·out. Without `out`, a new matrix is returned."""
        began = time.perf_counter()
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("this plan is already running in another thread; give each thread a plan of its own")
        try:
            with self._team.together() as same:
                same["alpha"], same["beta"] = factors = self._checked_call(a, b, out, alpha, beta)
                c = Matrix._zeros_on(a.layout, self._c, self._dtype) if out is None else out
                a_values, y = a._as(self._dtype), b._as(self._dtype)
                buffers = self._buffers = self._buffers or self._allocate(a)
            if self._route:
                self._route.move(y, buffers.transposed)
                y = buffers.transposed
            kernel = self._multiply(a_values, y, buffers, c._values, *factors)
        finally:
            self._busy.release()
        self.timing = Timing(kernel, self._fetcher.waited, time.perf_counter() - began)
        return c

    def _checked_call(
        self, a: Matrix, b: Matrix, out: Matrix | None, alpha: complex, beta: complex
    ) -> tuple[complex, complex]:
        for name, matrix in (("a", a), ("b", b)):
            self._check(name, matrix, *self._operands[name])
        factors = checked_factor("alpha", alpha), checked_factor("beta", beta)
        if self._dtype.kind != "c" and any(isinstance(factor, complex) for factor in factors):
            raise InputError("a complex alpha or beta needs complex matrices")
        if out is None and beta != 0:
            raise InputError("beta needs out=")
        if out is a or out is b:
            raise InputError("out must not alias an input: it is overwritten while they are read")
        if out is not None:
            self._check("out", out, self._c, self._dtype)
        return factors

    def _allocate(self, a: Matrix) -> _Buffers:
        length = self._schedule.buffer_length
        self._team.require_memory(
            length * self._dtype.itemsize, "the halo's rows of B, which a receive budget can cap,"
        )
        transposed = (
            assemble.zeros(a.layout, self._route.pattern, self._dtype) if self._route else allocate(0, self._dtype)
        )
        return _Buffers(allocate(length, self._dtype), allocate(self._fetcher.packed_length, self._dtype), transposed)

    def _multiply(self, a: Array, y: Array, buffers: _Buffers, c: Array, alpha: complex, beta: complex) -> float:
        """Returns the time spent on arithmetic."""
        schedule, fetcher = self._schedule, self._fetcher
        fetcher.start(y, buffers.packed, buffers.fetched)
        began = time.perf_counter()
        with schedule.bound(a, y, buffers.fetched, c, alpha, beta):
            schedule.multiply(None, fetcher.progress)
            for stage in range(len(schedule.stages)):
                fetcher.arrive(stage)
                schedule.multiply(stage, fetcher.progress)
                fetcher.release(stage)
        kernel = time.perf_counter() - began - fetcher.waited
        fetcher.finish()
        return kernel


def product(
    a: Matrix, b: Matrix, cutoff: float | None = None, kernel: str = "auto",
    *, pattern: Matrix | None = None, threads: int | None = None, receive_budget: float | str | None = None,
) -> Matrix:  # fmt: skip
    """A·B, with the options of `Plan`. The layout keeps recent plans, and uses one again when it fits."""
    options = _checked_options(a, b, cutoff, pattern, kernel, threads, receive_budget)
    patterns = [matrix._pattern.fingerprint for matrix in (a, b, pattern) if matrix is not None]
    plan = a.layout._plans.get(
        (patterns, a.dtype, b.dtype, kernel, options),
        lambda: Plan(a, b, cutoff, kernel, pattern=pattern, threads=threads, receive_budget=receive_budget),
    )
    try:
        return plan(a, b)
    finally:
        plan._buffers = None  # an idle plan keeps its index alone
