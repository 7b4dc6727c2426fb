"""The generalised eigenproblem H·c = ε·S·c by ScaLAPACK, on one group of ranks. It follows `dense` step by step.

A rank's part of a matrix is a row-major array, which ScaLAPACK reads as the part of the transpose.
"""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from multiply.solvers.common import ConvergenceError
from multiply.solvers.diagonalise import constants, dense, elpa
from multiply.solvers.diagonalise.dense import ABSENT, States
from multiply.solvers.diagonalise.library import Library
from multiply.spectral.block_cyclic import BlockCyclic
from shared.base.arrays import Array

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_HERMITIAN = {"syevd": "heevd", "sygst": "hegst", "tran": "tranc"}  # the names of complex routines that differ


def call(routine: Any, *arguments: Array | int | str) -> None:
    """Fortran takes everything by reference, and then the length of each string."""
    kept = [
        np.frombuffer(each.encode() + b"\0", np.uint8) if isinstance(each, str) else np.asarray(each)
        for each in (np.int32(each) if isinstance(each, int) else each for each in arguments)
    ]
    lengths = [ctypes.c_size_t(len(each)) for each in arguments if isinstance(each, str)]
    routine(*(ctypes.c_void_p(array.ctypes.data) for array in kept), *lengths)


class Solver:
    """All ranks of the group make the same calls, and get the same errors."""

    def __init__(self, library: Library, comm: "Comm", layout: BlockCyclic, context: int) -> None:
        self._routines, self._comm, self._size = library.routines, comm, layout.size
        self._elpa, self._layout = library.elpa, layout
        self._lines, self._columns = layout.part(comm.rank)
        self._block = block = layout.block
        stride = max(len(self._columns), 1)
        self._descriptor = np.array([1, context, self._size, self._size, block, block, 0, 0, stride], np.int32)

    def _run(self, name: str, like: Array, *arguments: Any) -> None:
        """A tuple stands for a matrix from a column on."""
        flat = []
        for each in arguments:
            flat += [each[0], 1, 1 + each[1], self._descriptor] if isinstance(each, tuple) else [each]
        name = "pz" + _HERMITIAN.get(name, name) if like.dtype.kind == "c" else "pd" + name
        call(getattr(self._routines, name + "_"), *flat)

    def _summed(self, values: Array) -> Array:
        self._comm.Allreduce(np.array(values), result := np.empty_like(values))
        return result

    def _with_work(self, name: str, like: Array, kinds: list[Any], spare: int, *arguments: Any) -> int:
        """Asks the routine for the lengths of its work spaces, and then runs it. Returns its `info`."""
        info, asked = np.zeros(1, np.int32), [np.zeros(1, kind) for kind in kinds]
        self._run(name, like, *arguments, *(each for own in asked for each in (own, -1)), info)
        work = [np.empty(int(own[0].real) + spare, own.dtype) for own in asked]
        self._run(name, like, *arguments, *(each for own in work for each in (own, len(own))), info)
        return int(self._summed(np.abs(info))[0])

    def _eigh(self, matrix: Array, size: int) -> tuple[Array, Array]:
        """Solves the leading part of this size, by divide and conquer. The matrix is overwritten."""
        levels, vectors = np.empty(size), np.zeros_like(matrix)
        kinds = [complex, float, np.int32] if matrix.dtype.kind == "c" else [float, np.int32]
        leading = self._descriptor.copy()  # the complex routine refuses a part of a larger matrix
        leading[2:4] = size
        arguments = "V", "L", size, matrix, 1, 1, leading, levels, vectors, 1, 1, leading
        spare = self._block * (sum(matrix.shape) + 2 * self._block)  # for its last step, which the query can forget
        if self._with_work("syevd", matrix, kinds, spare, *arguments):
            raise ConvergenceError("ScaLAPACK's eigensolver did not converge")
        self._comm.Bcast(levels)  # so that all take the same decisions
        return levels, vectors

    def _by_elpa(self, routines: ctypes.CDLL, matrix: Array, kept: int) -> tuple[Array, Array]:
        """Takes the lower triangle, which is overwritten."""
        mirror, size, one = np.zeros_like(matrix), self._size, np.ones(1, matrix.dtype)
        self._run("tran", matrix, size, size, one, (matrix, 0), 0 * one, (mirror, 0))
        np.copyto(matrix, mirror, where=self._columns < self._lines[:, None])
        return elpa.eigh(routines, self._comm, self._layout, matrix, mirror, kept), mirror

    def _product(self, turns: str, shape: tuple[int, int, int], a: tuple[Array, int], b: tuple[Array, int]) -> Array:
        c = np.zeros_like(a[0])
        self._run("gemm", c, *turns, *shape, np.ones(1, c.dtype), a, b, np.zeros(1, c.dtype), (c, 0))
        return c

    def _without_dependent(self, h: Array, s: Array, least: float) -> States:
        size = self._size
        overlaps, factor = self._eigh(s, size)
        is_kept = dense.independent(overlaps, least)
        kept, dropped = int(is_kept.sum()), int((~is_kept).sum())
        factor *= (is_kept / np.sqrt(np.where(is_kept, overlaps, 1)))[self._lines, None]
        diagonal = np.bincount(self._columns, (np.abs(factor) ** 2).sum(axis=0), size).astype(float)
        s[:] = self._product("NN", (size, kept, size), (h, 0), (factor, dropped))
        h[:] = self._product("CN", (kept, kept, size), (factor, dropped), (s, 0))
        levels, vectors = self._eigh(h, kept)
        vectors = self._product("NN", (size, kept, kept), (factor, dropped), (vectors, 0))
        return States(np.append(levels, np.full(dropped, ABSENT))[None], vectors, float(self._summed(diagonal).max()))

    def _least_overlap(self, lower: Array) -> float:
        """Returns 1 / ‖S⁻¹‖₁, as ScaLAPACK estimates it from S's factor."""
        found, kinds = np.zeros(1), [complex, float] if lower.dtype.kind == "c" else [float, np.int32]
        self._with_work("pocon", lower, kinds, self._size, "L", self._size, (lower, 0), np.ones(1), found)
        self._comm.Bcast(found)
        return float(found[0])

    def states(self, h: Array, s: Array, least: float, kept: int) -> States:
        """Returns all the levels, and this rank's part of the vectors. Only the first `kept` of those are of use."""
        size, info, lower = self._size, np.zeros(1, np.int32), s.copy()
        _, *diagonal = np.intersect1d(self._lines, self._columns, return_indices=True)
        trace = float(self._summed(s[tuple(diagonal)].real.sum(keepdims=True))[0])
        self._run("potrf", s, "L", size, (lower, 0), info)
        smallest = 0.0 if self._summed(np.abs(info))[0] else self._least_overlap(lower)
        if not smallest > least * trace / size:
            del lower
            return self._without_dependent(h, s, least)
        s[:] = lower
        del lower
        self._run("sygst", h, 1, "L", size, (h, 0), (s, 0), np.ones(1), info)
        is_large = size >= constants.ELPA_FROM * max(self._layout.shape)
        levels, vectors = self._by_elpa(self._elpa, h, kept) if self._elpa and is_large else self._eigh(h, size)
        if kept:
            self._run("trsm", h, "L", "L", "C", "N", size, kept, np.ones(1, h.dtype), (s, 0), (vectors, 0))
        return States(levels[None], vectors, 1 / smallest)

    def weighted_sum(self, vectors: Array, weights: Array) -> Array:
        """Returns this rank's part of Σ weight·c·cᴴ."""
        shape = self._size, self._size, dense.used_states(weights[None])
        return self._product("NC", shape, (vectors * weights[self._lines, None], 0), (vectors, 0))


@contextlib.contextmanager
def on_grid(library: Library, comm: "Comm", layout: BlockCyclic) -> Iterator[Solver]:
    """The BLACS grid is our own, so a host's grids are left alone."""
    routines, context = library.routines, np.array([comm.py2f()], np.int32)
    call(routines.blacs_pinfo_, np.zeros(1, np.int32), np.zeros(1, np.int32))
    call(routines.blacs_gridinit_, context, "R", *layout.shape)
    try:
        yield Solver(library, comm, layout, int(context[0]))
    finally:
        call(routines.blacs_gridexit_, context)
