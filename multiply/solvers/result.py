"""What `density_matrix` returns."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from multiply import Matrix
from multiply.primitives import populations_and_energy, rescale
from multiply.solvers.common import trace_product
from multiply.solvers.problem import Errors, Problem
from shared.base.arrays import Array


@dataclass
class Findings:
    """What the routes have found out about a system. A solve that starts from the result knows it too."""

    system: tuple[int, float, float]  # its orbitals, the accuracy and the temperature
    length: float = 0.0  # that the supercell of a k-grid needs at least, in Å
    too_few_cells: int = 0  # K reaches beyond so many
    by_route: dict[str, Any] = field(default_factory=dict)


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
    populations : numpy.ndarray or None
        Mulliken's, by atom. They are None unless they were gathered.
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
    own_populations : numpy.ndarray
        The populations of the atoms in this rank's `layout.primary`.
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
    own_populations: Array = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    _kept: object = field(default=None, compare=False, repr=False)
    _findings: Findings | None = field(default=None, compare=False, repr=False)
    _weighted: Callable[[], Matrix] | None = field(default=None, compare=False, repr=False)

    def energy_weighted(self) -> Matrix:
        """The energy-weighted density matrix. The forces have the term −2·Tr(W·dS).

        Returns
        -------
        Matrix
            W = Σ f·ε·c·cᴴ, normalised as K is. After LNV it is the matrix that makes the forces the derivative of that
            energy. Purification within a cut-off has no such matrix, and warns.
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
    """Adds K's energy and populations. If a number of states is given, K is first scaled to hold just so many."""
    weight = problem.electrons_per_state
    by_atom, found, energy = populations_and_energy(k, problem.s, problem.h)
    populations, electrons, energy = weight * by_atom, weight * found, weight * energy
    if states:
        factor = weight * states / electrons
        rescale(k, factor)
        populations, electrons, energy = factor * populations, factor * electrons, float(factor * energy)
        if np.finfo(k.dtype).bits == 32:  # the scaled values have been rounded
            energy = weight * trace_product(problem.h, k)
    return Density(k, k, energy, float(electrons), chemical_potential, idempotency, own_populations=populations)


class Answer(NamedTuple):
    """What a route gives the driver."""

    density: Density
    goal: Errors
    own_errors: Errors
    errors: Errors  # with the rounding of H, S and K in the caller's dtype


def kept_by(density: Density | None) -> object:
    """What its route kept for a later solve to start from. This is not public."""
    return density._kept if density else None


def findings_for(system: tuple[int, float, float], start: Density | None) -> Findings:
    """Returns a copy of the start's, if those hold for this system."""
    known = start._findings if start else None
    return replace(copy.deepcopy(known), too_few_cells=0) if known and known.system == system else Findings(system)
