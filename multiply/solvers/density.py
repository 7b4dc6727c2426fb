"""The density matrix from H, S and an electron count: the arguments, and the choice of solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multiply import InputError, Layout, Matrix
from multiply.primitives import agreeing, check_alike, on_atoms
from multiply.solvers import spin
from multiply.solvers.common import ConvergenceError, Monitor, checked_matrix, silent
from multiply.solvers.problem import Filling, Problem
from multiply.solvers.progress import Progress
from multiply.solvers.result import Density, kept_by
from multiply.solvers.truncated.solve import METHODS, Settings
from shared.base.errors import finite, one_of, positive

_HOTTEST = 10  # times H's energy scale; a temperature above it was surely meant in kelvin


def _fillings(
    electrons: float | Sequence[float] | None, mu: float | None, temperature: float, hamiltonians: int
) -> list[Filling]:
    """One, or one for each spin. They count electrons, not yet states."""
    if (electrons is None) == (mu is None):
        raise InputError("give either the number of electrons or chemical_potential=")
    if mu is not None:
        if isinstance(level := finite("the chemical potential", mu), complex):
            raise InputError(f"the chemical potential must be real, not {mu!r}")
        return [Filling(None, level, temperature)] * hamiltonians
    if isinstance(electrons, tuple | list) or (isinstance(electrons, np.ndarray) and electrons.ndim):
        counts = [positive("a spin's number of electrons", count, or_zero=True) for count in electrons]
        if len(counts) != 2 or not any(counts):
            raise InputError(f"the electrons are a positive number, or a pair of them for two spins, not {electrons!r}")
        return [Filling(count, None, temperature) for count in counts]
    if hamiltonians == 2:
        raise InputError("a Hamiltonian for each spin needs a pair of electron counts, or chemical_potential=")
    return [Filling(positive("the number of electrons", electrons), None, temperature)]


def _in_states(filling: Filling, per_state: int, orbitals: int, may_fill: bool) -> Filling:
    if (electrons := filling.states) is None:
        return filling
    states = electrons / per_state
    if states > orbitals or (states == orbitals and not may_fill):
        raise InputError(
            f"{electrons:g} electrons leave no state empty: the {orbitals} orbitals hold {per_state * orbitals}"
        )
    if states in (0, orbitals):
        return Filling(states)  # at any temperature
    if not filling.temperature and abs(states - round(states)) > 1e-6:
        is_odd = per_state == 2 and abs(electrons - round(electrons)) < 1e-6
        pair = (
            f" For two spins give a pair, such as ({(electrons + 1) / 2:g}, {(electrons - 1) / 2:g})." if is_odd else ""
        )
        raise ConvergenceError(
            f"{electrons:g} electrons leave a state partly filled, as in a metal, so no idempotent density matrix "
            f"exists.{pair} Check the electron count, or give a temperature"
        )
    return replace(filling, states=states if filling.temperature else round(states))


def _starts(start: Density | None) -> list[Density | None]:
    if start is not None and not isinstance(start, Density):
        raise InputError(f"start must be an earlier result of density_matrix, not a {type(start).__name__}")
    return list(start.spins) if start and start.spins else [start, start]


def _on(layout: Layout, density: Density) -> Density:
    if density.matrix.layout is layout:
        return density
    k = density.matrix.redistribute(layout)
    return replace(
        density,
        matrix=k,
        auxiliary=k if density.auxiliary is density.matrix else density.auxiliary.redistribute(layout),
    )


def density_matrix(
    hamiltonian: Matrix | tuple[Matrix, Matrix],
    overlap: Matrix | None,
    electrons: float | tuple[float, float] | None = None,
    cutoff: float | None = None,
    *,
    accuracy: float | None = None,
    temperature: float = 0.0,
    chemical_potential: float | None = None,
    start: Density | None = None,
    method: str | None = None,
    electrons_per_state: int = 2,
    tolerance: float = 1e-6,
    idempotency: float = 0.1,
    monitor: Monitor = silent,
) -> Density:
    """The density matrix K of H and S, to an accuracy that you name.

    It describes one spin, so there are 2·Tr(KS) electrons. docs/solvers.md names the algorithms and their sources.

    Parameters
    ----------
    hamiltonian : Matrix, or a pair
        H, or one for each spin. All energies are in its unit.
    overlap : Matrix or None
        S. None stands for an orthogonal basis.
    electrons : float, or a pair
        The number in the cell, or the number of each spin.
    cutoff : float, optional
        The range of L, in Å. It chooses the solvers that keep every block within a cut-off.
    accuracy : float, optional
        The error allowed in the band energy for each atom. Without it, a molecule is solved to rounding, and a periodic
        system to 1e-5.
    temperature : float
        kT, for Fermi–Dirac occupations. A metal needs one.
    chemical_potential : float, optional
        Fill the states below this energy, in place of giving `electrons`.
    start : Density, optional
        An earlier result, for an H or atoms that have changed a little. Any start is safe.
    method : "lnv" or "purification", optional
        The solver within a cut-off. "lnv" purifies and then minimises.
    electrons_per_state : 1 or 2
        1 is for spinors, or for one spin of two.
    tolerance : float
        Within a cut-off, the energy for each state that may be left to gain.
    idempotency : float
        Within a cut-off, how far from idempotent K may be.
    monitor : callable
        It is called with a `Step` at each iteration.

    Returns
    -------
    Density
        K, on the layout and in the dtype of H and S, with its energy, error and populations.

    Raises
    ------
    ConvergenceError
        If there is no gap at zero temperature, or S is not positive definite.
    InputError
        If H or S is not Hermitian, the arguments conflict, or the solve would not fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> from ase.build import molecule
    >>> h = Matrix.from_scipy(Layout(molecule("H2"), block_size=1), np.array([[-0.5, -0.25], [-0.25, -0.5]]))
    >>> result = density_matrix(h, None, electrons=2)
    >>> round(result.energy, 9), round(result.lumo - result.homo, 3)
    (-1.5, 0.5)
    """
    given = list(hamiltonian) if isinstance(hamiltonian, tuple | list) and len(hamiltonian) == 2 else [hamiltonian]
    matrices = [checked_matrix("H", h) for h in given]
    layout, is_truncated = matrices[0].layout, cutoff is not None or method is not None
    with agreeing(layout) as same:
        settings = Settings(
            None if cutoff is None else positive("the cut-off", cutoff),
            one_of("method", "lnv" if method is None else method, METHODS),
            positive("the tolerance", tolerance),
            positive("idempotency", idempotency),
        )
        accuracy = None if accuracy is None else positive("the accuracy", accuracy)
        temperature = positive("the temperature", temperature, or_zero=True)
        if is_truncated and (accuracy or temperature or chemical_potential is not None or start):
            raise InputError(
                "accuracy, temperature, chemical_potential and start are for the default solver, which finds its own "
                "range: leave out cutoff and method"
            )
        if electrons_per_state not in (1, 2):
            raise InputError(f"a state holds 1 or 2 electrons, not {electrons_per_state!r}")
        fillings, starts = _fillings(electrons, chemical_potential, temperature, len(matrices)), _starts(start)
        same["the solver's arguments"] = settings, accuracy, fillings, electrons_per_state, start is None
        for name, matrix in (("the other spin's H", matrices[-1]), ("S", overlap)):
            if matrix is not None:
                check_alike(matrices[0], checked_matrix(name, matrix), name)
    spins = len(fillings)
    per_state = 1 if spins == 2 else electrons_per_state
    fillings = [_in_states(filling, per_state, matrices[0].shape[0], spins == 2) for filling in fillings]

    matrices = [on_atoms(h) for h in matrices]
    first = matrices[0]
    s = Matrix.identity(first.layout, first.dtype, block_size=first.row_sizes) if overlap is None else on_atoms(overlap)
    results: list[Density] = []
    progress = Progress(monitor, per_state)
    for h, filling, earlier in zip((matrices * 2)[:spins], fillings, starts, strict=False):
        problem = Problem(h, s, filling, per_state, progress)
        if temperature > _HOTTEST * problem.scale:
            raise InputError(
                f"the temperature is kT in H's units, whose scale is {problem.scale:.2g}, so {temperature:g} is absurd"
            )
        if is_truncated:
            results.append(spin.within_cutoff(problem, settings, monitor))
        else:  # the second spin can at least take the first one's factor of S
            kept = kept_by(earlier or (results[0] if results else None))
            results.append(spin.to_accuracy(problem, accuracy and accuracy / spins, settings.tolerance, kept))
    results = [_on(layout, result) for result in results]
    return spin.both_spins(*results) if spins == 2 else results[0]
