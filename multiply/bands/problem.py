"""The eigenproblem of H and S at any k, for one spin or two: by LAPACK for a small cell, and otherwise by slicing."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from multiply import InputError, Matrix
from multiply.bands import constants
from multiply.bands.factors import Factor, Unstable, factorised
from multiply.bands.pencil import Pencil, SparseMatrices
from multiply.bands.slicing import Levels, Slicer
from multiply.layout import distribution_of
from multiply.matrix import stored_of
from multiply.primitives import check_alike, on_atoms, sizes_of_rows, working_on
from multiply.solvers.common import checked_hermitian, checked_matrix
from multiply.solvers.diagonalise import constants as of_lapack
from multiply.solvers.diagonalise import dense
from multiply.spectral.bloch import BlochSums
from shared.base import memory
from shared.base.arrays import Array, inverse
from shared.base.errors import one_of, positive

T = TypeVar("T")
METHODS = "dense", "sparse"
Hamiltonian = Matrix | tuple[Matrix, Matrix]
Electrons = float | tuple[float, float]


class Window(NamedTuple):
    low: float
    high: float

    @classmethod
    def of(cls, given: Any) -> "Window":
        with contextlib.suppress(TypeError, ValueError):
            if (window := cls(*map(float, given))).low < window.high:
                return window
        raise InputError(f"the window is a lower energy and a higher one, not {given!r}")


class _Progress:
    """Plain lines, as a launcher or a batch job gives no terminal."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total = label, total
        self._began = self._said = time.monotonic()

    def __call__(self, done: int) -> None:
        if self._label and done < self._total and (now := time.monotonic()) > self._said + constants.PATIENCE:
            left, self._said = (now - self._began) * (self._total - done) / done, now
            rest = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
            print(f"{self._label}: {done / self._total:.0%} done, about {rest} left", file=sys.stderr, flush=True)


class Eigenproblem:
    """Every rank holds H and S whole. Only making it, and `shared_out`, send messages."""

    def __init__(self, hamiltonian: Hamiltonian, overlap: Matrix | None, method: str | None, progress: bool) -> None:
        given = list(hamiltonian) if isinstance(hamiltonian, tuple | list) and len(hamiltonian) == 2 else [hamiltonian]
        first = checked_matrix("H", given[0])
        self.team, named = distribution_of(first.layout).team, [("H", h) for h in given]
        if overlap is not None:
            named.append(("S", overlap))
        with self.team.together() as same:
            same["the method"] = self._method = method and one_of("method", method, METHODS)
            matrices = [checked_matrix(name, matrix) for name, matrix in named]
            for (name, _), matrix in zip(named, matrices, strict=True):
                check_alike(first, matrix, name)
        matrices = list(map(on_atoms, matrices))
        rounding = max(float(np.finfo(matrix.dtype).eps) for matrix in matrices)
        self._least_overlap = max(of_lapack.DEPENDENT, of_lapack.DEPENDENT_ROUNDINGS * rounding)
        dtype = np.result_type(np.float64, *(matrix.dtype for matrix in matrices))
        matrices = [checked_hermitian(name, own.astype(dtype)) for (name, _), own in zip(named, matrices, strict=True)]
        self.layout, self.spins, self._speaks = matrices[0].layout, len(given), progress and self.team.rank == 0
        if overlap is None:
            matrices.append(Matrix.identity(self.layout, dtype, block_size=sizes_of_rows(matrices[0])))
        self.sums = [BlochSums(stored_of(matrix)) for matrix in matrices]
        self.geometry = distribution_of(self.layout).directory.whole()
        self.orbitals, self.has_time_reversal = self.sums[0].orbitals, dtype.kind != "c"
        self.axes = np.any([own.axes for own in self.sums], axis=0)  # along which the levels depend on k
        self.sizes = np.diff(self.sums[0].blocks.first)
        of_h, of_s = (np.bincount(own.elements()[0], np.abs(own.values) ** 2) for own in (self.sums[0], self.sums[-1]))
        self.scale = float(np.sqrt(np.median(of_h[of_h > 0]) / np.median(of_s[of_s > 0])))
        self._last: dict[int, tuple[Array, Levels]] = {}  # by spin: the last k, with its levels
        # It chooses the method, on which the ranks must agree.
        self._dense_fits = not self.team.reduce(int(self._dense_bytes >= memory.available()))
        self._fitting: set[np.dtype] = set()

    def states_filled(self, electrons: Electrons, per_state: int) -> list[float]:
        """Returns one number for all the spins together, or one for each."""
        if per_state not in (1, 2):
            raise InputError(f"a state holds 1 or 2 electrons, not {per_state!r}")
        counts = [positive("the number of electrons", count, or_zero=True) for count in np.ravel(electrons)]
        if len(counts) not in (1, self.spins):
            raise InputError(f"the electrons are one number, or a pair if H is a pair for two spins, not {electrons!r}")
        each, room = (per_state if self.spins == 1 else 1), self.orbitals * self.spins // len(counts)
        if max(counts) > each * room:
            raise InputError(f"{max(counts):g} electrons are too many: the orbitals hold {each * room}")
        return [count / each for count in counts]

    @cached_property
    def sparse(self) -> SparseMatrices:
        return SparseMatrices(self.sums, self.geometry.fractional())

    def is_dense(self, levels: int = 0) -> bool:
        """Whether LAPACK is used for so many levels at each k."""
        if self._method or self.orbitals <= constants.DENSE_ORBITALS:
            return self._method != "sparse"
        is_full = self.sparse.factor_values > constants.DENSE_FILL * self.orbitals**2 / 2
        return (is_full or levels > constants.DENSE_LEVELS * self.orbitals) and self._dense_fits

    @property
    def _dense_bytes(self) -> int:
        return 5 * 16 * self.orbitals**2

    def _is_real(self, points: Array) -> bool:
        return self.has_time_reversal and not (2 * points[..., self.axes] % 1).any()

    def pencil(self, spin: int, k: Array) -> Pencil:
        dtype = np.dtype(float if self._is_real(k) else complex)
        if dtype not in self._fitting:  # later, the memory of the earlier factors may still count as taken
            self._fitting.add(dtype)
            needed = constants.FACTOR_COPIES * self.sparse.factor_values * dtype.itemsize
            memory.require(
                needed, f"the sparse factors of {self.orbitals:,} orbitals, on each rank that has a k-point,"
            )
        return self.sparse.at(spin, k, dtype.kind != "c")

    def overlap_factor(self, pencil: Pencil) -> Factor:
        with contextlib.suppress(Unstable):
            factor = factorised(pencil.matrix(pencil.s), self.sparse.fronts, pencil.overlap_size)
            if not factor.negative:
                return factor
        raise InputError('S is not positive definite. The method "dense" leaves out nearly dependent directions')

    def overlap_times(self, k: Array, states: Array) -> Array:
        if self.is_dense():
            return self.sums[-1].at(k[None], self._is_real(k))[0] @ states
        pencil = self.sparse.at(-1, k, self._is_real(k) and states.dtype.kind != "c")
        return pencil.times(states[self.sparse.order])[1, inverse(self.sparse.order)]

    def slicer(self, spin: int, k: Array, error: float = 0.0) -> Slicer:
        pencil, error = self.pencil(spin, k), max(error, constants.LEVEL_ERROR * self.scale)
        if spin not in self._last:
            self.overlap_factor(pencil)  # the counts mean nothing unless S is positive definite
            return Slicer(pencil, self.scale, error)
        before, near = self._last[spin]
        step = (k - before + 0.5) % 1 - 0.5
        states = near.states * np.exp(2j * np.pi * self.sparse.fractional @ (step * self.axes))[:, None]
        states = states if pencil.dtype.kind == "c" else states.real + states.imag
        return Slicer(pencil, self.scale, error, near._replace(states=states))

    def _by_slicing(self, spin: int, k: Array, wanted: range | Window, error: float) -> Levels:
        slicer = self.slicer(spin, k, error)
        found = slicer.within(*wanted) if isinstance(wanted, Window) else slicer.of_bands(wanted)
        self._last[spin] = k, found
        return found._replace(states=found.states[inverse(self.sparse.order)])

    def _by_lapack(self, spin: int, points: Array, kept: int) -> Iterator[Levels]:
        memory.require(self._dense_bytes, f"the dense matrices of {self.orbitals:,} orbitals")
        step = max(constants.BATCH_BYTES // (16 * self.orbitals**2), 1)
        for batch in np.split(points, range(step, len(points), step)):
            h, s = (own.at(batch, self._is_real(batch)) for own in (self.sums[spin], self.sums[-1]))
            for energies, rows in zip(*dense.states(h, s, self._least_overlap, kept)[:2], strict=True):
                count = int((energies < dense.ABSENT).sum())
                yield Levels(0, energies[:count], rows[:count].conj().T)

    def levels(
        self, spin: int, points: Array, wanted: range | Window, with_states: bool, error: float = 0.0
    ) -> Iterator[Levels]:
        """Yields those at each point, which may have this error. The states are for the atoms' wrapped positions."""
        count = 0 if isinstance(wanted, Window) else len(wanted)
        if self.is_dense(count):
            kept = self.orbitals if isinstance(wanted, Window) else wanted.stop
            found = self._by_lapack(spin, points, kept * with_states)
        else:
            found = (self._by_slicing(spin, k, wanted, error) for k in points)
        for levels in found:
            levels = levels.within(*wanted) if isinstance(wanted, Window) else levels.of_bands(wanted)
            yield levels if with_states else levels._replace(states=np.empty((self.orbitals, 0)))

    def shared_out(self, points: Array, work: Callable[[int, Array], Iterator[T]], label: str) -> list[list[T]]:
        """Returns the results by spin and point. A rank takes neighbouring points, so that each starts the next."""
        tasks = np.array_split(np.arange(self.spins * len(points)), self.team.size)[self.team.rank]
        results, progress = list[T](), _Progress(label * self._speaks, len(tasks))
        with working_on(self.layout, self.spins * len(points)):
            for spin in np.unique(tasks // len(points)).tolist():
                for result in work(spin, points[tasks[tasks // len(points) == spin] % len(points)]):
                    results.append(result)
                    progress(len(results))
        results = [result for own in self.team.share(results) for result in own]
        return [results[spin * len(points) :][: len(points)] for spin in range(self.spins)]

    def _filled_at_gamma(self, states: int) -> list[int]:
        """Shares so many states between two spins, by one Fermi level."""
        gamma = np.zeros((1, 3))
        if self.is_dense():
            up, down = (next(self._by_lapack(spin, gamma, 0)).energies for spin in (0, 1))
            filled = int((np.argsort(np.concatenate([up, down]), kind="stable")[:states] < len(up)).sum())
            return [filled, states - filled]
        slicers = [self.slicer(spin, gamma[0]) for spin in (0, 1)]
        low, high, energy, step = -np.inf, np.inf, 0.0, self.scale / 8
        while True:
            counts = [slicer.count_near(energy, min(high - low, step) / 8)[1] for slicer in slicers]
            if not (excess := sum(counts) - states) or high - low < constants.DEGENERATE * self.scale:
                filled = int(np.clip(counts[0] - excess // 2, states - self.orbitals, states))
                return [filled, states - filled]
            (low, high), step = (low, energy) if excess > 0 else (energy, high), 2 * step
            energy = (low + high) / 2 if np.isfinite(high - low) else energy - np.sign(excess) * step

    def full_bands(self, filled: list[float]) -> list[int]:
        """Returns how many each spin has."""
        full = [round(states + 1e-9) for states in filled]
        if len(full) < self.spins:
            with working_on(self.layout, 1):
                found = self._filled_at_gamma(full[0]) if self.team.rank == 0 else []
            full = self.team.from_first(lambda: found)
        return full

    def around(self, full: int, count: int) -> range:
        return range(max(full - (count + 1) // 2, 0), max(min(full + count // 2, self.orbitals), 1))
