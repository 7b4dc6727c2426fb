"""The product of two matrices, once or many times."""

import contextlib
import threading
import time
from collections.abc import Iterator

import numpy as np

from multiply.layout import distribution_of, plans_of
from multiply.matrix import Matrix, agree_on_factors, sibling, stored_of, wrapped
from multiply.products.options import Options
from multiply.products.planned.product import Buffers, PlannedProduct, Timing
from multiply.products.screened.product import Terms, screened_product
from multiply.runtime.threads import alone
from multiply.storage.pattern import Pattern
from shared.base.errors import InputError, finite, positive
from shared.base.memory import format_bytes


@contextlib.contextmanager
def _checking(a: Matrix, b: Matrix) -> Iterator[dict[str, object]]:
    """`Team.together` for the arguments of a product, once A and B are known to fit."""
    known = next((matrix for matrix in (a, b) if isinstance(matrix, Matrix)), None)
    if known is None:
        raise InputError(f"a and b must each be a Matrix, not a {type(a).__name__} and a {type(b).__name__}")
    with distribution_of(known.layout).team.together() as same:
        same.update(agree_on_factors(a, b))
        yield same


def _options(
    a: Matrix,
    same: dict[str, object],
    cutoff: float | None,
    pattern: Matrix | None,
    kernel: str,
    threads: int | None,
    budget: float | str | None,
) -> Options:
    blocks = None if pattern is None else sibling(a, pattern, "pattern").pattern
    options = Options.checked(distribution_of(a.layout).team, cutoff, blocks, kernel, threads, budget)
    same.update(options.shared())
    return options


def _terms(
    a: Matrix,
    b: Matrix,
    threshold: float | None,
    hermitian: bool,
    factors: tuple[complex, complex],
    plus: Matrix | None,
) -> Terms | None:
    """Returns None for a plain product."""
    alpha, beta = finite("alpha", factors[0]), finite("beta", factors[1])
    rows, columns = stored_of(a).pattern.rows, stored_of(b).pattern.columns
    addend = None if plus is None else sibling(a, plus, "plus")
    if addend and not (addend.pattern.rows.matches(rows) and addend.pattern.columns.matches(columns)):
        raise InputError(f"plus must have the block sizes of A's rows and B's columns, unlike {plus!r}")
    if addend is None and beta != 1:
        raise InputError("beta needs plus=, the matrix that it multiplies")
    if not isinstance(hermitian, bool | np.bool_):
        raise InputError(f"hermitian must be True or False, not {hermitian!r}")
    if hermitian and not rows.matches(columns):
        raise InputError("a Hermitian result needs the same block sizes along A's rows and B's columns")
    if threshold is None and not hermitian and alpha == 1 and addend is None:
        return None
    least = 0.0 if threshold is None else positive("the threshold", threshold, or_zero=True)
    return Terms(least, alpha, beta, addend if beta else None, hermitian=bool(hermitian))


class Plan:
    """All the indexing for C = A·B, done once for these patterns and dtypes. A call then moves values only.

    The method is that of Bowler, Miyazaki and Gillan, doi:10.1016/S0010-4655(01)00164-3.

    Parameters
    ----------
    a, b : Matrix
        The factors, on one layout.
    cutoff : float, optional
        C has exactly the pairs within this distance, in Å. The default is all that the product reaches.
    kernel : "auto", "maximal" or "minimal"
        The paper's maximal kernel walks A, and its minimal kernel walks C.
    pattern : Matrix, optional
        C has exactly the blocks of this matrix.
    threads : int, optional
        On this rank. The default is OMP_NUM_THREADS, or else this rank's share of the cores.
    receive_budget : float or str, optional
        The most memory for fetched rows of B, in bytes or as "200MB". The rows then arrive in stages.

    Attributes
    ----------
    timing : Timing or None
        The last call's `kernel`, `wait` and `total` times on this rank, in seconds.

    Raises
    ------
    InputError
        If the factors do not fit each other, or the plan would not fit in memory.

    Examples
    --------
    >>> from ase.build import bulk
    >>> a = Matrix.zeros(Layout(bulk("Si"), block_size=1), cutoff=2.5)
    >>> plan = Plan(a, a, cutoff=4.0)
    >>> a.values[:] = 1
    >>> plan(a, a).trace()
    10.0
    """

    def __init__(
        self,
        a: Matrix,
        b: Matrix,
        cutoff: float | None = None,
        kernel: str = "auto",
        *,
        pattern: Matrix | None = None,
        threads: int | None = None,
        receive_budget: float | str | None = None,
    ) -> None:
        with _checking(a, b) as same:
            options = _options(a, same, cutoff, pattern, kernel, threads, receive_budget)
        self._distribution, self._dtypes = distribution_of(a.layout), (a.dtype, b.dtype)
        self._planned = PlannedProduct(self._distribution.team.private(), stored_of(a), stored_of(b), options)
        self._threads, self._busy = options.threads, threading.Lock()
        self._buffers: Buffers | None = None
        self.timing: Timing | None = None

    @property
    def kernel(self) -> str:
        """ "maximal" or "minimal"."""
        return self._planned.kernel

    @property
    def path(self) -> str:
        """How the triplets are taken: in "runs", "lists" or "panels". It is the same on all ranks."""
        return self._planned.choice.path

    @property
    def threads(self) -> int:
        """The number of threads on this rank."""
        return self._threads

    @property
    def flops(self) -> int:
        """This rank's useful flops per call: 2·n1·n2·n3 for each real triplet, whatever the dtype."""
        return int(self._planned.row_flops.sum())

    @property
    def efficiency(self) -> float:
        """The paper's η on this rank: the share of the triplets visited that contribute."""
        planned = self._planned
        return int(planned.row_triplets.sum()) / planned.visits if planned.visits else 1.0

    @property
    def fetched_bytes(self) -> int:
        """What this rank fetches from its halo ranks per call."""
        return self._planned.schedule.fetched_bytes

    @property
    def halo_ranks(self) -> int:
        """The number of ranks that this one fetches from."""
        return self._planned.schedule.halo_ranks

    @property
    def index_bytes(self) -> int:
        """The memory that this rank's plan holds for indexing, the three patterns included."""
        return self._planned.index_bytes

    def __repr__(self) -> str:
        planned = self._planned
        return (
            f"<Plan: {self.kernel} kernel in {self.path}, {planned.dtype}, {self.threads} threads; rank "
            f"{planned.team.rank} does {self.flops / 1e9:.3g} GFLOP at η = {self.efficiency:.2f} and fetches "
            f"{format_bytes(self.fetched_bytes)} from {self.halo_ranks} ranks in {len(planned.schedule.stages)} stages>"
        )

    def __call__(
        self, a: Matrix, b: Matrix, out: Matrix | None = None, alpha: complex = 1, beta: complex = 0
    ) -> Matrix:
        """Form alpha·A·B + beta·out.

        Parameters
        ----------
        a, b : Matrix
            They have the layout, patterns and dtypes that the plan was made for.
        out : Matrix, optional
            An earlier result, which is overwritten.
        alpha, beta : float or complex
            A beta other than 0 needs `out`.

        Returns
        -------
        Matrix
            `out`, or else a new matrix.

        Raises
        ------
        InputError
            If a matrix does not fit the plan, or `out` is also a factor.
        """
        planned, began = self._planned, time.perf_counter()
        busy = RuntimeError("this plan is already running in another thread; give each thread a plan of its own")
        with alone(self._busy, busy), planned.team.in_any_thread():
            with planned.team.together() as same:
                same["alpha"], same["beta"] = factors = self._checked_call(a, b, out, alpha, beta)
                c = None if out is None else stored_of(out)
                if c:
                    c.known_norms = None
                self._buffers = self._buffers or planned.buffers(self._threads)
                call = planned.prepare(stored_of(a), stored_of(b), self._buffers, c)
            kernel, wait = planned.run(call, *factors)
        self.timing = Timing(kernel, wait, time.perf_counter() - began)
        return out or wrapped(a.layout, call.c)

    def _check(self, name: str, matrix: Matrix, pattern: Pattern, dtype: np.dtype) -> None:
        stored = stored_of(matrix, name)
        if not stored.distribution.same_as(self._distribution):
            raise InputError(f"{name} has another layout than the plan: plan again when atoms or bundles change")
        if not pattern.matches(stored.pattern):
            raise InputError(f"{name} has another pattern than the plan was made for")
        if stored.dtype != dtype:
            raise InputError(f"{name} has dtype {stored.dtype} and the plan was made for {dtype}")

    def _checked_call(
        self, a: Matrix, b: Matrix, out: Matrix | None, alpha: complex, beta: complex
    ) -> tuple[complex, complex]:
        planned = self._planned
        self._check("a", a, planned.a, self._dtypes[0])
        self._check("b", b, planned.b, self._dtypes[1])
        factors = finite("alpha", alpha), finite("beta", beta)
        if planned.dtype.kind != "c" and any(isinstance(factor, complex) for factor in factors):
            raise InputError("a complex alpha or beta needs complex matrices")
        if out is None and beta != 0:
            raise InputError("beta needs out=")
        if out is a or out is b:
            raise InputError("out must not alias an input: it is overwritten while they are read")
        if out is not None:
            self._check("out", out, planned.c, planned.dtype)
        return factors


def product(
    a: Matrix,
    b: Matrix,
    cutoff: float | None = None,
    kernel: str = "auto",
    *,
    pattern: Matrix | None = None,
    threads: int | None = None,
    receive_budget: float | str | None = None,
    threshold: float | None = None,
    hermitian: bool = False,
    alpha: complex = 1,
    beta: complex = 1,
    plus: Matrix | None = None,
) -> Matrix:
    """Form alpha·A·B + beta·plus.

    A plain A·B is planned, and the layout keeps recent plans. With any of the last five arguments the product is
    screened: its pattern is found on the way, and has only the blocks that something adds to.

    Parameters
    ----------
    a, b : Matrix
        The factors, on one layout.
    cutoff : float, optional
        C has exactly the pairs within this distance, in Å. The default is all that the product reaches.
    kernel : "auto", "maximal" or "minimal"
        The paper's maximal kernel walks A, and its minimal kernel walks C.
    pattern : Matrix, optional
        C has exactly the blocks of this matrix.
    threads : int, optional
        On this rank. The default is OMP_NUM_THREADS, or else this rank's share of the cores.
    receive_budget : float or str, optional
        The most memory for fetched rows of B, in bytes or as "200MB". The rows then arrive in stages.
    threshold : float, optional
        Skip each triplet whose block norms and abs(alpha) multiply to less, and drop each result block whose norm is
        less.
    hermitian : bool
        A promise that the result is Hermitian, so that only half of it need be formed.
    alpha, beta : float or complex
        A beta other than 1 needs `plus`.
    plus : Matrix, optional
        The matrix that is added.

    Returns
    -------
    Matrix
        Its dtype is that of the arguments together.

    Raises
    ------
    InputError
        If the matrices do not fit each other, or the result would not fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> from ase.build import molecule
    >>> x = Matrix.from_scipy(Layout(molecule("H2"), block_size=1), np.diag([0.5, 1e-4]))
    >>> np.asarray(product(x, x, threshold=1e-3, alpha=-1, beta=2, plus=x)).tolist()
    [[0.75, 0.0], [0.0, 0.0]]
    """
    with _checking(a, b) as same:
        options = _options(a, same, cutoff, pattern, kernel, threads, receive_budget)
        terms = _terms(a, b, threshold, hermitian, (alpha, beta), plus)
        same["the threshold and the terms"] = terms and (terms.shared(), options.budget is None)
        if terms and options.kernel == "minimal":
            raise InputError("the minimal kernel is for plain products: leave out kernel=")
        if terms is None:
            operands = [stored_of(matrix) for matrix in (a, b, pattern) if matrix is not None]
            call = plans_of(a.layout).prepared(operands, options, same)
    if terms is None:
        return wrapped(a.layout, plans_of(a.layout).product(operands, options, same, call))
    return wrapped(a.layout, screened_product(stored_of(a), stored_of(b), terms, options, have_met=True)[0])
