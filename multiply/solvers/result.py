"""What `density_matrix` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from multiply import Matrix
from multiply.primitives import populations_and_energy, rescale
from multiply.solvers.common import trace_product
from multiply.solvers.problem import Errors, Problem
from shared.base.arrays import Array


@dataclass(frozen=True)
class Density:
    """The result of `density_matrix`. Energies are in the unit of H, and are those of one cell.

    Attributes
    ----------
    matrix : Matrix
        K, for one spin. For two spins it is their mean.
    auxiliary : Matrix
        L after the LNV minimisation, and otherwise K again.
    energy, electrons : float
        The band energy and the electron count, summed over the spins.
    chemical_potential : float
        The Fermi level. At zero temperature it lies within the gap.
    idempotency : float
        The root mean square of f·(1 − f) over K's occupations f, for each occupied state.
    error : float or None
        The estimated error of the band energy, for each atom.
    populations : numpy.ndarray
        Mulliken's, by atom.
    homo, lumo : float or None
        The edges of the gap. They are None at a temperature, or where there is no such state.
    entropy_term : float
        −TS, which added to `energy` gives the free energy.
    spins : tuple of Density
        Each spin's own result, if there are two.
    method : str
        The route that was taken: "diagonalise", "screened", "lnv" or "purification".
    reason : str
        Why it was taken.
    dropped : int
        How many directions of the basis were left out for being linearly dependent, at the k-point with the most.
    """

    matrix: Matrix
    auxiliary: Matrix
    energy: float
    electrons: float
    chemical_potential: float
    idempotency: float
    error: float | None = None
    populations: Array | None = field(default=None, compare=False, repr=False)
    homo: float | None = None
    lumo: float | None = None
    entropy_term: float = 0.0
    spins: tuple["Density", ...] = field(default=(), repr=False)
    method: str | None = None
    reason: str = field(default="", compare=False, repr=False)
    dropped: int = 0
    _kept: object = field(default=None, compare=False, repr=False)
    _weighted: Callable[[], Matrix] | None = field(default=None, compare=False, repr=False)

    def energy_weighted(self) -> Matrix:
        """The energy-weighted density matrix. The forces have the term −2·Tr(W·dS).

        Returns
        -------
        Matrix
            W = Σ f·ε·c·cᴴ, normalised as K is.
        """
        if self.spins:
            up, down = (spin.energy_weighted() for spin in self.spins)
            return (up + down) / 2
        if self._weighted is None:
            raise TypeError("only a result of density_matrix knows its Hamiltonian")
        weighted, layout = self._weighted(), self.matrix.layout
        return weighted if weighted.layout is layout else weighted.redistribute(layout)


def density_of(
    problem: Problem, k: Matrix, states: float | None, chemical_potential: float, idempotency: float
) -> Density:
    """With K's energy and populations. If a number of states is given, K is first scaled to hold just so many."""
    weight = problem.electrons_per_state
    by_atom, energy = populations_and_energy(k, problem.s, problem.h)
    populations, energy = weight * by_atom, weight * energy
    if states:
        factor = weight * states / populations.sum()
        rescale(k, factor)
        populations, energy = factor * populations, float(factor * energy)
        if np.finfo(k.dtype).bits == 32:  # the scaled values have been rounded
            energy = weight * trace_product(problem.h, k)
    return Density(k, k, energy, float(populations.sum()), chemical_potential, idempotency, populations=populations)


class Answer(NamedTuple):
    """What a route gives the driver."""

    density: Density
    goal: Errors
    own_errors: Errors
    errors: Errors  # with the rounding of H, S and K in the caller's dtype


def kept_by(density: Density | None) -> object:
    """What its route kept for a later solve to start from. This is not public."""
    return density._kept if density else None
