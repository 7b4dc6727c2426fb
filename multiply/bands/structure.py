"""The levels at chosen k-points."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from multiply import InputError, Matrix
from multiply.bands.checkpoint import Checkpoint
from multiply.bands.problem import Eigenproblem, Electrons, Hamiltonian, Window
from multiply.bands.slicing import Levels
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import whole
from shared.base.output import PathLike


@dataclass(frozen=True, eq=False)
class Bands:
    """The result of `band_structure`. It is the same on every rank.

    Attributes
    ----------
    kpoints : numpy.ndarray
        In reduced coordinates.
    energies : numpy.ndarray
        By spin, k-point and band, rising and in the unit of H. A band that lies outside the window there is NaN.
    numbers : numpy.ndarray
        By spin and band: its true number, where the lowest band is 1.
    full : tuple of int or None
        For each spin, how many bands the electrons fill. It is None if a window was given.
    states : numpy.ndarray or None
        By spin, k-point, orbital and band. Each solves H·c = ε·S·c with the matrices of `to_scipy(k)`, and cᴴSc = 1.
    method : str
        "dense" or "sparse".
    """

    kpoints: Array = field(repr=False)
    energies: Array = field(repr=False)
    numbers: Array = field(repr=False)
    full: tuple[int, ...] | None
    states: Array | None = field(repr=False)
    method: str


def _checked_points(given: ArrayLike, is_gamma_only: bool) -> Array:
    try:
        points = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1:] != (3,) or not len(points) or not np.isfinite(points).all():
        raise InputError("each k-point is three reduced coordinates, and there must be at least one")
    if is_gamma_only and (points % 1).any():
        raise InputError("these matrices are sums over the periodic images, so they are known at k = 0 alone")
    return points


def _tabulated(
    problem: Eigenproblem, points: Array, found: list[list[Levels]], with_states: bool
) -> tuple[Array, Array, Array | None]:
    spans = [[(own.first, own.first + len(own.energies)) for own in spin if len(own.energies)] for spin in found]
    lowest = [min((first for first, _ in own), default=0) for own in spans]
    count = max((end - low for own, low in zip(spans, lowest, strict=True) for _, end in own), default=0)
    energies = np.full((len(found), len(points), count), np.nan)
    states = np.zeros((len(found), len(points), problem.orbitals, count * with_states), complex)
    wraps = problem.geometry.wraps().repeat(problem.sizes, axis=0) * (not problem.layout.gamma)
    for spin, point in np.ndindex(energies.shape[:2]):
        levels = found[spin][point]
        own = np.arange(len(levels.energies)) + levels.first - lowest[spin]
        energies[spin, point, own] = levels.energies
        if with_states:
            states[spin, point][:, own] = levels.states * np.exp(2j * np.pi * wraps @ points[point])[:, None]
    return energies, np.add.outer(lowest, np.arange(1, count + 1)), states if with_states else None


def band_structure(
    hamiltonian: Hamiltonian,
    overlap: Matrix | None,
    kpoints: ArrayLike,
    electrons: Electrons | None = None,
    *,
    bands: int = 40,
    window: tuple[float, float] | None = None,
    states: bool = False,
    electrons_per_state: int = 2,
    method: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Bands:
    """The levels around the electron count, or within a window, at each k. No Fermi level need be guessed.

    The inertia of H − εS counts the levels under ε. That gives each its number, and proves that none was missed.

    Parameters
    ----------
    hamiltonian : Matrix or pair of Matrix
        H, or one for each spin.
    overlap : Matrix or None
        S, or None for an orthogonal basis.
    kpoints : array
        A row of three reduced coordinates for each. Each starts from the one before, so keep neighbours together.
    electrons : float or pair of floats, optional
        In the cell. One number for two spins is shared between them by a common Fermi level at Γ.
    bands : int
        How many: half of them are the last full ones, and half the first empty ones, as far as there are so many.
    window : pair of floats, optional
        Take all the levels between these energies instead. It needs no electrons.
    states : bool
        Whether to return the states too.
    electrons_per_state : int
        2, or 1 for spinors.
    method : str, optional
        "dense" for LAPACK, or "sparse" for spectrum slicing. The default goes by the size of the cell.
    checkpoint : path, optional
        A folder that keeps each finished k-point. A later call with the same matrices reads those in place of solving.
    progress : bool
        Whether a long run prints how much time is left.

    Returns
    -------
    Bands
        The energies, with their band numbers.

    Raises
    ------
    InputError
        If an argument is wrong, S is not positive definite, or the factors would not fit the memory.
    ConvergenceError
        If the levels that were counted could not all be found.

    Examples
    --------
    >>> from ase import Atoms
    >>> from multiply import Layout, Matrix
    >>> chain = Layout(Atoms("H", cell=(1, 9, 9), pbc=(1, 0, 0)), block_size=1)
    >>> h = Matrix.from_blocks(chain, [0, 0], [0, 0], [(1, 0, 0), (-1, 0, 0)], [[[-1.0]], [[-1.0]]])
    >>> band_structure(h, None, [(0, 0, 0), (0.5, 0, 0)], electrons=1).energies[0].tolist()
    [[-2.0], [2.0]]
    """
    problem = Eigenproblem(hamiltonian, overlap, method, progress)
    with problem.team.together() as same:
        points, count = _checked_points(kpoints, problem.layout.gamma), whole("the number of bands", bands)
        if window is None and electrons is None:
            raise InputError("give the number of electrons, or a window of energies")
        within = None if window is None else Window.of(window)
        filled = [] if within or electrons is None else problem.states_filled(electrons, electrons_per_state)
        same["the arguments"] = points.tobytes(), count, within, filled, bool(states), checkpoint is None
        memory.require(
            48 * problem.spins * len(points) * problem.orbitals * min(count, problem.orbitals) * bool(states),
            "the states",
        )
        kept = None if checkpoint is None else Checkpoint(checkpoint, problem.sums)
    full = problem.full_bands(filled) if filled else []
    wanted = [within] * problem.spins if within else [problem.around(own, count) for own in full]

    def work(spin: int, own: Array) -> Iterator[Levels]:
        def solve(some: Array) -> Iterator[Levels]:
            return problem.levels(spin, some, wanted[spin], bool(states))

        return kept.levels(repr((spin, wanted[spin], bool(states))), own, solve) if kept else solve(own)

    energies, numbers, vectors = _tabulated(problem, points, problem.shared_out(points, work, "bands"), bool(states))
    used = "dense" if problem.is_dense(0 if within else len(wanted[0])) else "sparse"
    return Bands(points, energies, numbers, tuple(full) or None, vectors, used)
