"""What the solvers share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from multiply import InputError, Matrix, product
from multiply.primitives import trace_products
from multiply.solvers import constants
from shared.base.errors import Failure, positive


class ConvergenceError(Failure):
    """An iteration did not reach an answer that can be trusted. The message names the likely cause."""

    CAUSE = "it did not converge"


class NoGap(ConvergenceError, Failure):  # with Failure as a base of its own, the ranks can tell each other of its kind
    CAUSE = "it found no gap"

    def __init__(self, message: str = "") -> None:
        usual = "the system has no gap at this electron count (it is a metal, or a level is degenerate)"
        super().__init__(message or f"{usual}: give a temperature")


@dataclass(frozen=True)
class Step:
    """One iteration of a solver, as its `monitor` sees it.

    Attributes
    ----------
    stage : str
        The part of the solve, such as "overlap", "purification" or "audit".
    iteration : int
        Counted from 0 within the stage.
    error : float
        The quantity that the stage drives down.
    energy, electrons : float or None
        The band energy, in the unit of H, and the electron count, where the stage knows them.
    fill : float or None
        The values that this rank stores for each of its orbitals, in the matrix that the step made.
    remark : str
        It is empty, except in a further step that comes before long work and has no figures. There it says what the
        work is, why it is needed, and how long it may take.
    """

    stage: str
    iteration: int
    error: float
    energy: float | None = None
    electrons: float | None = None
    fill: float | None = None
    remark: str = ""


Monitor = Callable[[Step], object]


def silent(step: Step) -> None:
    """The default monitor."""


def trace_product(a: Matrix, b: Matrix) -> float:
    """Tr(AB) for Hermitian A and B."""
    return float(trace_products((a, b))[0])


def sandwiched(left: Matrix, middle: Matrix) -> Matrix:
    """L·M·Lᴴ for a Hermitian M."""
    return product(product(left, middle, threshold=0), left.H, hermitian=True)


def precision(matrix: Matrix) -> float:
    return float(np.finfo(matrix.dtype).eps)


def checked_matrix(name: str, matrix: object) -> Matrix:
    if not isinstance(matrix, Matrix):
        hint = (
            "; Matrix.from_scipy(layout, array) makes one from a dense or sparse array"
            if hasattr(matrix, "shape")
            else ""
        )
        raise InputError(f"{name} must be a Matrix, not a {type(matrix).__name__}{hint}")
    return matrix


def require_cutoff(matrix: Matrix, cutoff: float | None) -> None:
    if cutoff is not None:
        positive("the cut-off", cutoff)
    elif matrix.layout.periodic:
        raise InputError("a periodic system needs a cut-off: without one the range would grow without end")


def checked_norm(name: str, matrix: Matrix) -> float:
    if not 0 < (size := matrix.norm()) < np.inf:
        raise InputError(f"{name} is zero or not finite")
    return size


def checked_hermitian(name: str, matrix: Matrix) -> Matrix:
    """The matrix without the rounding-level asymmetry that files have."""
    result = matrix.symmetrised()
    size, asymmetry = checked_norm(name, result), (result - matrix).norm()
    if asymmetry > constants.ASYMMETRY * size:
        raise InputError(
            f"{name} is not Hermitian: it differs from its conjugate transpose by {2 * asymmetry / size:.1e} of "
            "its norm"
        )
    return result
