"""The density matrix from H, S and an electron count."""

import math
from dataclasses import dataclass

from multiply import InputError, Matrix, product
from multiply.solvers.common import ConvergenceError, Monitor, checked_hermitian, silent
from multiply.solvers.inverse import inverse
from multiply.solvers.lnv import minimise
from multiply.solvers.observables import band_energy, electron_count, mcweeny
from multiply.solvers.purify import Problem, purify
from shared.base.errors import doubt, one_of, positive

METHODS = ("lnv", "purification")
_DOUBTFUL = 0.015
_INVERSE_TOLERANCE = 0.3  # S⁻¹ only starts and steers the search, so it may be rough


@dataclass(frozen=True)
class Density:
    """`matrix` is K and `auxiliary` is L; after purification alone they are the same.

    `idempotency` is the root mean square of f·(1 − f) over K's occupations f, per occupied state. It
    is zero for an exact answer.
    """

    matrix: Matrix
    auxiliary: Matrix
    energy: float
    electrons: float
    chemical_potential: float
    idempotency: float


def density_matrix(
    hamiltonian: Matrix,
    overlap: Matrix | None,
    electrons: float,
    cutoff: float | None = None,
    *,
    method: str = "lnv",
    electrons_per_state: int = 2,
    tolerance: float = 1e-6,
    idempotency: float = 0.1,
    monitor: Monitor = silent,
) -> Density:
    """Canonical purification and then, unless `method` is "purification", the LNV minimisation.

    `overlap` is None for an orthogonal basis. `tolerance` is the energy per state that may be left
    to gain. Raises ConvergenceError if the result is further from idempotent than `idempotency`.
    """
    h = checked_hermitian("H", hamiltonian, cutoff)
    s = (
        Matrix.identity(h.layout, h.dtype, block_size=h.row_sizes)
        if overlap is None
        else checked_hermitian("S", overlap, cutoff)
    )
    method, tolerance = one_of("method", method, METHODS), positive("the tolerance", tolerance)
    limit = positive("idempotency", idempotency)
    if electrons_per_state not in (1, 2):
        raise InputError(f"a state holds 1 or 2 electrons, not {electrons_per_state!r}")
    states = positive("the number of electrons", electrons) / electrons_per_state
    if states >= h.shape[0]:
        raise InputError(
            f"{electrons:g} electrons leave no state empty: the {h.shape[0]} orbitals hold "
            f"{electrons_per_state * h.shape[0]}"
        )
    if abs(states - round(states)) > 1e-6:
        raise ConvergenceError(
            f"{electrons:g} electrons leave a state partly filled, as in a metal, so no idempotent density matrix "
            "exists: check the electron count"
        )

    t = inverse(s, cutoff, tolerance=_INVERSE_TOLERANCE, monitor=monitor)
    problem = Problem(h, s, t, cutoff, states, electrons_per_state, monitor)
    start = purify(problem)
    auxiliary, mu = start.matrix, start.chemical_potential

    try:
        k = auxiliary
        if method == "lnv":
            auxiliary, mu = minimise(problem, start, tolerance)
            k = mcweeny(auxiliary, s, pattern=auxiliary + s + h)
        if not (error := _idempotency(k, s, cutoff)) <= limit:
            raise ConvergenceError(
                f"the density matrix did not converge: it stays {error:.2g} from idempotent, and the limit is {limit:g}"
            )
    except ConvergenceError as failure:
        raise ConvergenceError(f"{failure}. {_likely_cause(cutoff)}") from None
    if error > _DOUBTFUL and h.layout.rank == 0:
        doubt(f"the density matrix is {error:.2g} from idempotent, so its energy is rough. {_likely_cause(cutoff)}")
    return Density(
        k, auxiliary, band_energy(k, h, electrons_per_state), electron_count(k, s, electrons_per_state), mu, error
    )


def _idempotency(k: Matrix, s: Matrix, cutoff: float | None) -> float:
    ks = k @ s
    excess = product(ks, ks, cutoff and 1.5 * cutoff) - ks
    return math.sqrt(abs(excess.dot(excess.T) / ks.trace()))


def _likely_cause(cutoff: float | None) -> str:
    no_gap = "the system has no gap at this electron count (a metal, or a degenerate level)"
    return f"Either the cut-off of {cutoff:g} Å is too short, or {no_gap}" if cutoff else f"Most likely {no_gap}"
