"""The generalised eigenproblem H·c = ε·S·c by LAPACK."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from multiply.solvers import constants
from multiply.solvers.common import ConvergenceError
from shared.base.arrays import Array

ABSENT = 1e30  # the level of a direction that was dropped

_BATCHED_ORBITALS = 24  # up to here a call costs more than its arithmetic, so numpy loops over the points


class States(NamedTuple):
    """By k-point."""

    levels: Array
    vectors: Array  # conjugated and in rows; zero for the dropped directions, and none if they were not asked for
    inverse_size: float  # about the largest diagonal element of S⁻¹


@functools.cache
def _routines(is_complex: bool) -> list[Any]:
    names = ("zpotrf", "zpocon", "zhegst", "ztrtri") if is_complex else ("dpotrf", "dpocon", "dsygst", "dtrtri")
    return [getattr(scipy.linalg.lapack, name) for name in names]


def _eigh(matrix: Array, with_vectors: bool) -> tuple[Array, Array]:
    """By divide and conquer, on the lower triangle of a matrix in Fortran's order, which is overwritten."""
    size, is_complex = len(matrix), matrix.dtype.kind == "c"
    work = 66 * size + 1 + (size**2 * (1 if is_complex else 2) if with_vectors else 0)  # with room to work in blocks
    solver = scipy.linalg.lapack.zheevd if is_complex else scipy.linalg.lapack.dsyevd
    values, vectors, info = solver(matrix, compute_v=with_vectors, lower=1, lwork=work, overwrite_a=1)
    if info:
        raise ConvergenceError("LAPACK's eigensolver did not converge")
    return values, vectors


def _without_dependent(h: Array, s: Array, least: float, with_vectors: bool) -> States:
    """By Löwdin's canonical orthogonalisation. A negative eigenvalue of S shows how large its noise is."""
    overlaps, directions = _eigh(np.array(s, order="F"), True)
    if not overlaps[0] > -constants.NEGATIVE_OVERLAP * overlaps.mean():
        raise ConvergenceError(f"S is not positive definite: it has the eigenvalue {overlaps[0]:.2g}")
    is_kept = overlaps > max(least * overlaps.mean(), -constants.OVERLAP_NOISE * overlaps[0])
    factor = directions[:, is_kept] / np.sqrt(overlaps[is_kept])
    levels, vectors = _eigh(np.asfortranarray(factor.conj().T @ h @ factor), with_vectors)
    inverse_size = float((np.abs(factor) ** 2).sum(axis=1).max())
    dropped = len(s) - len(levels)
    vectors = np.pad((factor @ vectors).T, ((0, dropped), (0, 0))) if with_vectors else h[:0]
    return States(np.append(levels, np.full(dropped, ABSENT))[None], vectors[None], inverse_size)


def _at_one_point(h: Array, s: Array, least: float, with_vectors: bool) -> States:
    factorise, estimate_condition, reduce, invert = _routines(h.dtype.kind == "c")
    lower, info = factorise(s, lower=1, clean=1)
    # With a norm of 1, the reciprocal condition is 1 / ‖S⁻¹‖₁, which is at most the least eigenvalue.
    smallest = 0.0 if info else estimate_condition(lower, 1.0, uplo="L")[0]
    if not smallest > least * s.trace().real / len(s):
        return _without_dependent(h, s, least, with_vectors)
    levels, vectors = _eigh(reduce(h, lower, lower=1, overwrite_a=1)[0], with_vectors)
    if not with_vectors:
        return States(levels[None], np.empty((1, 0, len(h))), 1 / smallest)

    solve = scipy.linalg.blas.ztrsm if h.dtype.kind == "c" else scipy.linalg.blas.dtrsm
    vectors = solve(1.0, lower, vectors, lower=1, trans_a=2, overwrite_b=1)
    if least > constants.DEPENDENT:  # in single precision, rounding matters enough to look closer
        smallest = 1 / (np.abs(invert(lower, lower=1, overwrite_c=1)[0]) ** 2).sum(axis=0).max()
    return States(levels[None], vectors.T[None], 1 / smallest)


def _batched(h: Array, s: Array, least: float, with_vectors: bool) -> States | None:
    """None if S is not safely positive definite at every point."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(s))
    except np.linalg.LinAlgError:
        return None
    diagonal = (np.abs(inverse) ** 2).sum(axis=1)
    if not diagonal.sum(axis=1).max() * least * np.abs(s).max() < 1:
        return None
    reduced = inverse @ h @ inverse.conj().mT
    if not with_vectors:
        return States(np.linalg.eigvalsh(reduced), h[:, :0], float(diagonal.max()))
    levels, vectors = np.linalg.eigh(reduced)
    return States(levels, vectors.conj().mT @ inverse, float(diagonal.max()))


def states(h: Array, s: Array, least: float, with_vectors: bool) -> States:
    """At some points. Directions in which S is under `least` of its mean are dropped. H is overwritten."""
    if h.shape[1] <= _BATCHED_ORBITALS and (found := _batched(h, s, least, with_vectors)):
        return found
    # LAPACK reads these row-major arrays as their transposes, which is why the vectors come out conjugated.
    each = [_at_one_point(one.T, overlap.T, least, with_vectors) for one, overlap in zip(h, s, strict=True)]
    if len(each) == 1:
        return each[0]
    levels, vectors, sizes = zip(*each, strict=True)
    return States(np.concatenate(levels), np.concatenate(vectors), max(sizes))


def weighted_sums(vectors: Array, weights: Array) -> Array:
    """Σ weight·c·cᴴ, by point."""
    used = int(np.flatnonzero(np.abs(weights).max(axis=0) > 1e-18).max(initial=-1)) + 1
    vectors, weights = vectors[:, :used], weights[:, :used]
    if len(vectors) == 1 and vectors.dtype.kind != "c" and (weights >= 0).all():  # numpy then forms only half
        scaled = vectors[0] * np.sqrt(weights.T)
        return (scaled.T @ scaled)[None]
    return (vectors.conj().mT * weights[:, None]) @ vectors
