"""The density matrix from H, S and an electron count: the arguments, and the choice of solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from multiply import InputError, Layout, Matrix
from multiply.primitives import agreeing, check_alike, is_from_shares, of_all_atoms, on_atoms, sizes_of_rows
from multiply.solvers import constants, routes, spin
from multiply.solvers.common import ConvergenceError, Monitor, checked_matrix, silent
from multiply.solvers.problem import Problem, sizes_of
from multiply.solvers.progress import Progress
from multiply.solvers.result import Density
from multiply.solvers.truncated.solve import METHODS as TRUNCATED
from multiply.solvers.truncated.solve import Settings
from multiply.spectral.grid import Grid
from multiply.spectral.spectrum import Filling
from shared.base.errors import finite, one_of, positive, triple
from shared.space.partitions import Counts

METHODS = (*routes.ROUTES, *TRUNCATED)
Start = Density | Matrix | tuple[Matrix, Matrix]


def _fillings(
    electrons: float | Sequence[float] | None, mu: float | None, temperature: float, hamiltonians: int
) -> list[Filling]:
    """One for all, or one for each spin. They count electrons, not yet states."""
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
    return [Filling(positive("the number of electrons", electrons), None, temperature)]


def _in_states(filling: Filling, per_state: int, orbitals: int, may_fill: bool) -> Filling:
    if (electrons := filling.states) is None:
        return filling
    states = electrons / per_state
    if states > orbitals or (states == orbitals and not may_fill):
        fault = "are too many" if states > orbitals else "leave no state empty, which a solver within a cut-off needs"
        raise InputError(f"{electrons:g} electrons {fault}: the {orbitals} orbitals hold {per_state * orbitals}")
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


def _starts(start: Start | None, h: Matrix, is_truncated: bool) -> list[Density | Matrix | None]:
    """Returns one for each spin."""
    if start is None or isinstance(start, Density):
        return list(start.spins) if start and start.spins else [start, start]
    given = list(start) if isinstance(start, tuple | list) and len(start) == 2 else [start, start]
    if not (is_truncated and all(isinstance(own, Matrix) for own in given)):
        raise InputError(
            f"start must be an earlier result of density_matrix, not a {type(start).__name__}. Within a cut-off it "
            "may also be the matrix L"
        )
    starts = [checked_matrix("L", own) for own in given]
    for own in starts:
        check_alike(h, own, "L")
    return list(starts)


def _named_grid(counts: Counts | None, shift: Sequence[float] | None, layout: Layout) -> Grid | None:
    if counts is None and shift is None:
        return None
    grid = Grid(np.array(triple("kgrid", counts)), np.array((0, 0, 0) if shift is None else shift), False)
    if grid.offsets.shape != (3,) or not np.isin(grid.offsets, (0, 0.5)).all():
        raise InputError(f"kshift must be three numbers that are 0 or 0.5, not {shift!r}")
    if layout.gamma and (grid.size > 1 or grid.offsets.any()):
        raise InputError("the matrices of a Γ-only layout are known at k = 0 alone, so they take no k-grid")
    return grid


def _on(layout: Layout, density: Density) -> Density:
    if density.matrix.layout is layout:
        return density
    k = density.matrix.redistribute(layout)
    return replace(
        density,
        matrix=k,
        auxiliary=k if density.auxiliary is density.matrix else density.auxiliary.redistribute(layout),
    )


def _problems(
    hamiltonians: list[Matrix], overlap: Matrix | None, fillings: list[Filling], per_state: int, monitor: Monitor
) -> list[Problem]:
    """Returns a problem on atoms for each spin."""
    hamiltonians, progress = list(map(on_atoms, hamiltonians)), Progress(monitor, per_state)
    first = hamiltonians[0]
    s = (
        Matrix.identity(first.layout, first.dtype, block_size=sizes_of_rows(first))
        if overlap is None
        else on_atoms(overlap)
    )
    problems = [
        Problem(h, s, filling, per_state, progress, *sizes_of(h, s))
        for h, filling in zip(hamiltonians, fillings, strict=True)
    ]
    for problem in problems:
        if (temperature := problem.filling.temperature) > constants.HOTTEST * problem.scale:
            raise InputError(
                f"the temperature is kT in H's units, whose scale is {problem.scale:.2g}, so {temperature:g} is absurd"
            )
    return problems


def density_matrix(
    hamiltonian: Matrix | tuple[Matrix, Matrix],
    overlap: Matrix | None,
    electrons: float | tuple[float, float] | None = None,
    cutoff: float | None = None,
    *,
    accuracy: float | None = None,
    temperature: float = 0.0,
    chemical_potential: float | None = None,
    start: Start | None = None,
    method: str | None = None,
    kgrid: Counts | None = None,
    kshift: Sequence[float] | None = None,
    electrons_per_state: int = 2,
    tolerance: float = 1e-6,
    idempotency: float = 0.1,
    monitor: Monitor = silent,
    gather: bool | None = None,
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
        The number in the cell, or the number of each spin. With a pair of H and one number, the spins share a
        Fermi level.
    cutoff : float, optional
        The range of L, in Å. It chooses the solvers that keep every block within a cut-off.
    accuracy : float, optional
        The error allowed in the band energy for each atom. Without it, a molecule is solved to rounding, and a periodic
        system to 1e-5.
    temperature : float
        kT, for Fermi–Dirac occupations. A metal needs one.
    chemical_potential : float, optional
        Fill the states below this energy, in place of giving `electrons`.
    start : Density, Matrix or a pair of matrices, optional
        An earlier result, for an H or atoms that have changed a little. LNV also starts from a matrix L, or from one
        for each spin. Any start is safe.
    method : "diagonalise", "screened", "lnv" or "purification", optional
        The default is the quicker of the first two: LAPACK on a k-grid, or linear-scaling products. The others keep
        a cut-off. "lnv" purifies and then minimises.
    kgrid : three ints, optional
        Diagonalise on just this grid of k-points, as a host code would. K then has the blocks of H and S, and the
        grid's error is not estimated.
    kshift : three numbers, optional
        The offset of that grid from Γ in its own steps, 0 or 0.5 along each axis. The default is none.
    electrons_per_state : 1 or 2
        1 is for spinors, or for one spin of two.
    tolerance : float
        Within a cut-off, the energy for each state that may be left to gain.
    idempotency : float
        Within a cut-off, how far from idempotent K may be.
    monitor : callable
        It is called with a `Step` at each iteration.
    gather : bool, optional
        Whether every rank gets the populations of all atoms. By default it does, unless the layout was given `indices`.

    Returns
    -------
    Density
        K, on the layout and in the dtype of H and S, with its energy, error and populations.

    Raises
    ------
    ConvergenceError
        If there is no gap at zero temperature, or S is far from positive definite.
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
    layout = matrices[0].layout
    with agreeing(layout) as same:
        method = None if method is None else one_of("method", method, METHODS)
        if grid := _named_grid(kgrid, kshift, layout):
            if cutoff is not None or method not in (None, "diagonalise"):
                raise InputError("a k-grid is for diagonalising: leave out cutoff, and name no other method")
            method, same["the k-grid"] = "diagonalise", repr(grid)
        is_truncated = cutoff is not None or method in TRUNCATED
        settings = Settings(
            None if cutoff is None else positive("the cut-off", cutoff),
            method or "lnv",
            positive("the tolerance", tolerance),
            positive("idempotency", idempotency),
        )
        accuracy = None if accuracy is None else positive("the accuracy", accuracy)
        temperature = positive("the temperature", temperature, or_zero=True)
        if is_truncated and (accuracy or temperature or chemical_potential is not None or method in routes.ROUTES):
            raise InputError(
                "accuracy, temperature and chemical_potential are for the routes that find their own range, "
                '"screened" and "diagonalise": leave out cutoff, and name no other method'
            )
        if electrons_per_state not in (1, 2):
            raise InputError(f"a state holds 1 or 2 electrons, not {electrons_per_state!r}")
        fillings = _fillings(electrons, chemical_potential, temperature, len(matrices))
        same["gather"] = gather = not is_from_shares(layout) if gather is None else bool(gather)
        starts = _starts(start, matrices[0], is_truncated)
        same["the solver's arguments"] = settings, method, accuracy, fillings, electrons_per_state, start is None
        for name, matrix in (("the other spin's H", matrices[-1]), ("S", overlap)):
            if matrix is not None:
                check_alike(matrices[0], checked_matrix(name, matrix), name)
        is_moment_free = len(matrices) > len(fillings)
        if is_moment_free and is_truncated:
            raise InputError("within a cut-off, a Hamiltonian for each spin needs a pair of electron counts")
    spins = max(len(fillings), len(matrices))
    per_state = 1 if spins == 2 else electrons_per_state
    orbitals = matrices[0].shape[0] * (2 if is_moment_free else 1)
    fillings = [_in_states(filling, per_state, orbitals, spins == 2 or not is_truncated) for filling in fillings]
    problems = _problems((matrices * 2)[:spins], overlap, (fillings * 2)[:spins], per_state, monitor)

    results, earlier = list[Density](), [own if isinstance(own, Density) else None for own in starts]
    if is_truncated:
        results = [
            spin.within_cutoff(problem, settings, monitor, own) for problem, own in zip(problems, starts, strict=False)
        ]
    elif is_moment_free:
        results = spin.to_accuracy(problems, accuracy, settings.tolerance, earlier[0], method, grid)
    else:
        for problem, own in zip(problems, earlier, strict=False):
            first = results[0] if results else None  # the second spin takes its route, and at least its Z or its grid
            share, route = accuracy and accuracy / spins, first.method if first else method
            results += spin.to_accuracy([problem], share, settings.tolerance, own or first, route, grid)
    results = [_on(layout, result) for result in results]
    if gather:
        results = [replace(own, populations=of_all_atoms(layout, own.own_populations)) for own in results]
    return spin.both_spins(*results) if spins == 2 else results[0]
