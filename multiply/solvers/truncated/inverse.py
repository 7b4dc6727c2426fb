"""S⁻¹ and S^(-1/2) within a cut-off."""

import math

from multiply import Matrix, product
from multiply.primitives import sizes_of_rows
from multiply.solvers.common import (
    ConvergenceError,
    Monitor,
    Step,
    checked_hermitian,
    checked_matrix,
    precision,
    require_cutoff,
    silent,
)
from multiply.solvers.truncated import constants
from shared.base.errors import positive


def _identity(s: Matrix) -> Matrix:
    return Matrix.identity(s.layout, s.dtype, block_size=sizes_of_rows(s))


def _rms(matrix: Matrix) -> float:
    return matrix.norm() / math.sqrt(matrix.shape[0])


def _require(residual: float, tolerance: float, what: str, cutoff: float | None) -> None:
    if not residual <= tolerance:
        cause = "S is ill-conditioned or not positive definite (a nearly linearly dependent basis)"
        raise ConvergenceError(
            f"{what} did not converge: the residual stops at {residual:.2g}, above the tolerance of {tolerance:g}. "
            + (f"Either the cut-off of {cutoff:g} Å is too short, or {cause}" if cutoff else cause)
        )


def inverse(
    overlap: Matrix, cutoff: float | None = None, *, tolerance: float = 1e-3, monitor: Monitor = silent
) -> Matrix:
    """The inverse of S by Hotelling's iteration T ← T + (I − TS)·T, doi:10.1214/aoms/1177731489.

    Parameters
    ----------
    overlap : Matrix
        S, which is Hermitian and positive definite.
    cutoff : float, optional
        The range of the result, in Å. A periodic system needs one.
    tolerance : float
        The most that ‖I − TS‖ / √orbitals may be at the end. The iteration runs until it gains no more.
    monitor : callable
        It is called with a `Step` at each iteration.

    Returns
    -------
    Matrix
        T, close to S⁻¹.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met, as the cut-off is too short or S is ill-conditioned.
    """
    require_cutoff(checked_matrix("S", overlap), cutoff)
    s, tolerance = checked_hermitian("S", overlap), positive("the tolerance", tolerance)
    one = _identity(s)
    best = t = one / max(map(abs, s.gershgorin()))
    least = math.inf
    for iteration in range(constants.MOST_INVERSE_STEPS):
        remainder = one - t @ s
        residual = _rms(remainder)
        monitor(Step("inverse", iteration, residual))
        if not residual < least * (1 - 1e-3 if least < 1e-2 else 1):
            break
        best, least = t, residual
        if residual < 4 * precision(s):
            break
        t = (t + product(remainder, t, cutoff)).symmetrised()
    _require(least, tolerance, "S⁻¹", cutoff)
    return best


def inverse_sqrt(
    overlap: Matrix, cutoff: float | None = None, *, tolerance: float = 1e-3, monitor: Monitor = silent
) -> Matrix:
    """The inverse square root of S by the coupled Newton–Schulz iteration, as in doi:10.1021/ct200897x.

    From Y = S and Z = I, both scaled, each step takes R = (3I − ZY) / 2, Y ← Y·R and Z ← R·Z.

    Parameters
    ----------
    overlap : Matrix
        S, which is Hermitian and positive definite.
    cutoff : float, optional
        The range of the result, in Å. A periodic system needs one.
    tolerance : float
        The most that ‖I − ZSZ‖ / √orbitals may be at the end. The iteration runs until it gains no more.
    monitor : callable
        It is called with a `Step` at each iteration.

    Returns
    -------
    Matrix
        Z, close to S^(-1/2).

    Raises
    ------
    ConvergenceError
        If the tolerance is not met, as the cut-off is too short or S is ill-conditioned.
    """
    require_cutoff(checked_matrix("S", overlap), cutoff)
    s, tolerance = checked_hermitian("S", overlap), positive("the tolerance", tolerance)
    one, scale = _identity(s), max(map(abs, s.gershgorin()))
    y, z = s / scale, one
    best, least = z, math.inf
    for iteration in range(constants.MOST_INVERSE_STEPS):
        remainder = one - product(z, y, cutoff)
        residual = _rms(remainder)
        monitor(Step("inverse sqrt", iteration, residual))
        if not residual < least:
            break
        best, least = z, residual
        if residual < 4 * precision(s):
            break
        y, z = y + product(y, remainder, cutoff) / 2, z + product(remainder, z, cutoff) / 2
    z = best.symmetrised() / math.sqrt(scale)
    _require(_rms(one - product(z @ s, z, cutoff and 1.5 * cutoff)), tolerance, "S^(-1/2)", cutoff)
    return z
