"""What the solvers share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multiply import InputError, Matrix
from shared.base.errors import Failure, positive


class ConvergenceError(Failure):
    """An iteration did not reach an answer that can be trusted. The message names the likely cause."""


@dataclass(frozen=True)
class Step:
    """One iteration. `error` is the quantity that its stage drives down."""

    stage: str
    iteration: int
    error: float
    energy: float | None = None
    electrons: float | None = None


Monitor = Callable[[Step], object]


def silent(step: Step) -> None:
    """The default monitor."""


def trace_product(a: Matrix, b: Matrix) -> float:
    """Tr(AB) for Hermitian A and B, which needs no transpose."""
    return float(a.dot(b.conj() if b.dtype.kind == "c" else b).real)


def precision(matrix: Matrix) -> float:
    return float(np.finfo(matrix.dtype).eps)


def checked_hermitian(name: str, matrix: Matrix, cutoff: float | None) -> Matrix:
    """The matrix without the rounding-level asymmetry that files have."""
    if not isinstance(matrix, Matrix):
        raise InputError(f"{name} must be a Matrix, not a {type(matrix).__name__}")
    if cutoff is not None:
        positive("the cut-off", cutoff)
    elif matrix.layout.periodic:
        raise InputError("a periodic system needs a cut-off: without one the range would grow without end")
    result = matrix.symmetrised()
    size, asymmetry = result.norm(), (result - matrix).norm()
    if not 0 < size < np.inf:
        raise InputError(f"{name} is zero or not finite")
    if asymmetry > 1e-4 * size:
        raise InputError(
            f"{name} is not Hermitian: it differs from its conjugate transpose by {2 * asymmetry / size:.1e} of "
            "its norm"
        )
    return result
