"""What `density_matrix` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from multiply import Matrix
from multiply.solvers.problem import Errors
from shared.base.arrays import Array


@dataclass(frozen=True)
class Density:
    """`matrix` is K, for one spin. `auxiliary` is L after the LNV minimisation, and otherwise K again.

    `error` estimates that of the band energy, for each atom. `idempotency` is the root mean square of
    f·(1 − f) over K's occupations f, per occupied state. `populations` are Mulliken's, by atom.
    `homo` and `lumo` are estimates, and None at a temperature or where there is no such state.
    `entropy_term` is −TS, which added to `energy` gives the free energy.

    For a pair of electron counts, `spins` holds each spin's own result. `matrix` is then their mean,
    and the energies, counts and populations are their sums.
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
    _kept: object = field(default=None, compare=False, repr=False)
    _weighted: Callable[[], Matrix] | None = field(default=None, compare=False, repr=False)

    def energy_weighted(self) -> Matrix:
        """W = Σ f·ε·c·cᴴ, normalised as K is. The forces have the term −2·Tr(W·dS)."""
        if self.spins:
            up, down = (spin.energy_weighted() for spin in self.spins)
            return (up + down) / 2
        if self._weighted is None:
            raise TypeError("only a result of density_matrix knows its Hamiltonian")
        weighted, layout = self._weighted(), self.matrix.layout
        return weighted if weighted.layout is layout else weighted.redistribute(layout)


class Answer(NamedTuple):
    """What a route gives the driver."""

    density: Density
    goal: Errors
    own_errors: Errors
    errors: Errors  # with the rounding of H, S and K in the caller's dtype


def kept_by(density: Density | None) -> object:
    """What its route kept for a later solve to start from. This is not public."""
    return density._kept if density else None
