"""The generalised eigenproblem H·c = ε·S·c by LAPACK."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from multiply.solvers.common import ConvergenceError
from multiply.solvers.diagonalise import constants
from shared.base.arrays import Array

ABSENT = 1e30  # the level of a direction that was dropped


class States(NamedTuple):
    """The states, by k-point."""

    levels: Array
    vectors: Array  # conjugated and in rows; zero for the dropped directions
    inverse_size: float  # about the largest diagonal element of S⁻¹


@functools.cache
def _routines(is_complex: bool) -> list[Any]:
    names = ("zpotrf", "zpocon", "zhegst", "ztrtri") if is_complex else ("dpotrf", "dpocon", "dsygst", "dtrtri")
    return [getattr(scipy.linalg.lapack, name) for name in names]


def _eigh(matrix: Array, with_vectors: bool) -> tuple[Array, Array]:
    """Solves by divide and conquer, on the lower triangle of a matrix in Fortran's order, which is overwritten."""
    size, is_complex = len(matrix), matrix.dtype.kind == "c"
    work = 66 * size + 1 + (size**2 * (1 if is_complex else 2) if with_vectors else 0)  # with room to work in blocks
    solver = scipy.linalg.lapack.zheevd if is_complex else scipy.linalg.lapack.dsyevd
    values, vectors, info = solver(matrix, compute_v=with_vectors, lower=1, lwork=work, overwrite_a=1)
    if info:
        raise ConvergenceError("LAPACK's eigensolver did not converge")
    return values, vectors


def _lowest(matrix: Array, kept: int) -> tuple[Array, Array]:
    """Returns all the levels and so many vectors. The others are never taken back from the tridiagonal form."""
    size, lapack = len(matrix), scipy.linalg.lapack
    if not 0 < kept <= constants.FEW_STATES * size or size <= constants.CHEAP_ORBITALS:
        levels, vectors = _eigh(matrix, kept > 0)
        return levels, vectors if kept >= size else vectors[:, :kept].copy("F")
    reduce, reflect = (lapack.zhetrd, lapack.zunmqr) if matrix.dtype.kind == "c" else (lapack.dsytrd, lapack.dormqr)
    matrix, diagonal, beside, scales, _ = reduce(matrix, lower=1, lwork=66 * size, overwrite_a=1)
    levels, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)
    vectors = vectors[:, :kept].astype(matrix.dtype, order="F")
    vectors[1:] = reflect("L", "N", matrix[1:, :-1], scales, vectors[1:], 130 * size, overwrite_c=1)[0]
    return levels, vectors


def independent(overlaps: Array, least: float) -> Array:
    """Says which of S's eigenvalues are kept. A negative one shows how large S's noise is."""
    if not overlaps[0] > -constants.NEGATIVE_OVERLAP * overlaps.mean():
        raise ConvergenceError(f"S is not positive definite: it has the eigenvalue {overlaps[0]:.2g}")
    return overlaps > max(least * overlaps.mean(), -constants.OVERLAP_NOISE * overlaps[0])


def _without_dependent(h: Array, s: Array, least: float, kept: int) -> States:
    """Solves in Löwdin's canonical basis U·s^(-1/2), where S = U·s·Uᴴ."""
    overlaps, factor = _eigh(s, True)
    dropped = int((~independent(overlaps, least)).sum())
    factor = factor[:, dropped:]
    factor /= np.sqrt(overlaps[dropped:])
    levels, vectors = _lowest(np.asfortranarray(factor.conj().T @ h @ factor), kept)
    inverse_size = float((np.abs(factor) ** 2).sum(axis=1).max())
    vectors = np.pad((factor @ vectors).T, ((0, kept - vectors.shape[1]), (0, 0))) if kept else np.empty((0, len(h)))
    return States(np.append(levels, np.full(dropped, ABSENT))[None], vectors[None], inverse_size)


def _at_one_point(h: Array, s: Array, least: float, kept: int) -> States:
    factorise, estimate_condition, reduce, invert = _routines(h.dtype.kind == "c")
    diagonal = s.diagonal().copy()
    lower, info = factorise(s, lower=1, clean=0, overwrite_a=1)
    # With a norm of 1, the reciprocal condition is 1 / ‖S⁻¹‖₁, which is at most the least eigenvalue.
    smallest = 0.0 if info else estimate_condition(lower, 1.0, uplo="L")[0]
    if not smallest > least * diagonal.real.mean():
        s[:] = s.conj().T.copy()  # the other triangle still holds S
        np.fill_diagonal(s, diagonal)
        return _without_dependent(h, s, least, kept)
    levels, vectors = _lowest(reduce(h, lower, lower=1, overwrite_a=1)[0], kept)
    if not kept:
        return States(levels[None], np.empty((1, 0, len(h))), 1 / smallest)

    solve = scipy.linalg.blas.ztrsm if h.dtype.kind == "c" else scipy.linalg.blas.dtrsm
    vectors = solve(1.0, lower, vectors, lower=1, trans_a=2, overwrite_b=1)
    if least > constants.DEPENDENT:  # in single precision, rounding matters enough to look closer
        smallest = 1 / (np.abs(np.tril(invert(lower, lower=1, overwrite_c=1)[0])) ** 2).sum(axis=0).max()
    return States(levels[None], vectors.T[None], 1 / smallest)


def _batched(h: Array, s: Array, least: float, kept: int) -> States | None:
    """Returns None if S is not safely positive definite at every point."""
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(s))
    except np.linalg.LinAlgError:
        return None
    diagonal = (np.abs(inverse) ** 2).sum(axis=1)
    if not diagonal.sum(axis=1).max() * least * np.abs(s).max() < 1:
        return None
    reduced = inverse @ h @ inverse.conj().mT
    if not kept:
        return States(np.linalg.eigvalsh(reduced), h[:, :0], float(diagonal.max()))
    levels, vectors = np.linalg.eigh(reduced)
    return States(levels, vectors[:, :, :kept].conj().mT @ inverse, float(diagonal.max()))


def states(h: Array, s: Array, least: float, kept: int) -> States:
    """Solves at some points, for all the levels and so many vectors. H and S are overwritten.

    Directions in which S is under `least` of its mean are dropped.
    """
    if h.shape[1] <= constants.BATCHED_ORBITALS and (found := _batched(h, s, least, kept)):
        return found
    # LAPACK reads these row-major arrays as their transposes, which is why the vectors come out conjugated.
    each = [_at_one_point(one.T, overlap.T, least, kept) for one, overlap in zip(h, s, strict=True)]
    if len(each) == 1:
        return each[0]
    levels, vectors, sizes = zip(*each, strict=True)
    return States(np.concatenate(levels), np.concatenate(vectors), max(sizes))


def used_states(weights: Array) -> int:
    """Takes weights by point and level. The states after these add nothing."""
    return int(np.flatnonzero(np.abs(weights).max(axis=0) > 1e-18).max(initial=-1)) + 1


def weighted_sums(vectors: Array, weights: Array) -> Array:
    """Σ weight·c·cᴴ, by point."""
    used = used_states(weights)
    vectors, weights = vectors[:, :used], weights[:, :used]
    if len(vectors) == 1 and vectors.dtype.kind != "c" and (weights >= 0).all():  # numpy then forms only half
        scaled = vectors[0] * np.sqrt(weights.T)
        return (scaled.T @ scaled)[None]
    scaled = vectors * weights[:, :, None]
    return np.conjugate(scaled, out=scaled).mT @ vectors
