"""The density of states, its parts, and the Fermi level."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.signal import fftconvolve

from multiply import InputError, Matrix
from multiply.bands import constants, fermi, moments
from multiply.bands.fermi import Sample, Weighted
from multiply.bands.problem import Eigenproblem, Electrons, Hamiltonian, Window
from multiply.bands.structure import Bands, band_structure
from multiply.spectral.grid import Grid
from shared.base.arrays import Array
from shared.base.errors import argument, doubt, positive, triple


@dataclass(frozen=True, eq=False)
class DensityOfStates:
    """The result of `density_of_states`. It is the same on every rank, and energies are in the unit of H.

    Attributes
    ----------
    energies : numpy.ndarray
        An even mesh.
    total : numpy.ndarray
        By spin and energy: the electrons that the cell has room for, in a unit of energy.
    parts : dict
        Such an array for each element or group of atoms, by Mulliken's weights.
    fermi_level : float or pair of floats
        It is a pair if the electrons were.
    fermi_error : float
        Its estimated error, from the difference between k-grids and from the bands that were left out.
    kgrid : three ints
        The points along each axis.
    broadening : float
        The standard deviation of each level's Gaussian.
    roughness : float
        The share by which the total differs on a shifted grid. Over 0.1, the grid is too coarse for the broadening.
    method : str
        "dense" or "sparse" if every level was found, or "moments" for an estimate with random vectors.
    states : Bands or None
        The levels and states within the range of `energies`, at the k-points that were used.
    weights : numpy.ndarray
        The weight of each of those points.
    """

    energies: Array = field(repr=False)
    total: Array = field(repr=False)
    parts: dict[str, Array] = field(repr=False)
    fermi_level: float | tuple[float, ...]
    fermi_error: float
    kgrid: tuple[int, ...]
    broadening: float
    roughness: float
    method: str
    states: Bands | None = field(repr=False)
    weights: Array = field(repr=False)


def _groups(problem: Eigenproblem, parts: Mapping[str, ArrayLike] | None) -> tuple[list[str], sparse.csr_array]:
    """Returns the parts' names, and a row over the orbitals for the total and then for each part."""
    atoms, numbers = np.arange(len(problem.sizes)), problem.geometry.numbers
    if parts is None:
        elements = np.unique([] if numbers is None else numbers)
        parts = {chemical_symbols[number]: atoms[numbers == number] for number in elements if len(elements) > 1}
    rows = [np.ones(len(atoms), bool)]
    for name, chosen in parts.items():
        if np.asarray(chosen).dtype.kind not in "iu" or not np.isin(chosen, atoms).all():
            raise InputError(f"the part {name!r} must list some atoms, by numbers from 0 to {atoms[-1]}")
        rows.append(np.isin(atoms, chosen))
    return list(parts), sparse.csr_array(np.repeat(rows, problem.sizes, axis=1), dtype=float)


class _Curves:
    """A sample's levels, broadened. `grid` is the one that counts, or None for both."""

    def __init__(self, sample: Sample, grid: int | None, window: Window, broadening: float) -> None:
        self.broadening, step, reach = broadening, broadening / constants.MESH, 6 * constants.MESH
        if (count := int((window.high - window.low) / step) + 1) > constants.MOST_MESH:
            raise InputError(f"a broadening of {broadening:g} is too small for such a range: give a window")
        self.energies = window.low + step * np.arange(count)
        # Sharing a level between two points of the mesh adds a sixth of a squared step to its variance.
        gaussian = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * (constants.MESH**2 - 1 / 6)))

        def curves(levels: list[Weighted], shares: Array) -> Array:
            places = (np.concatenate([own.energies for own in levels]) - window.low) / step + reach
            weights = np.concatenate([share * own.weights for own, share in zip(levels, shares, strict=True)])
            is_near, mesh = (
                (places >= 0) & (places < count + 2 * reach - 1),
                np.zeros((count + 2 * reach, weights.shape[1])),
            )
            beyond, lower = np.modf(places[is_near])
            for index, share in ((lower, 1 - beyond), (lower + 1, beyond)):
                np.add.at(mesh, index.astype(int), share[:, None] * weights[is_near])
            return fftconvolve(mesh.T, gaussian[None] / (gaussian.sum() * step), "valid", axes=1)

        each = np.array([[curves(own, sample.shares(n)) for own in sample.levels] for n in range(len(sample.grids))])
        self.values = each.mean(axis=0) if grid is None else each[grid]  # by spin, group and energy
        totals = each[:, :, 0]
        difference = np.abs(totals[0] - totals[-1]).sum() / (2 if grid is None else 1)
        self.roughness = float(difference / max(totals.mean(axis=0).sum(), 1e-9 / step))


def _finest(problem: Eigenproblem, window: Window) -> float:
    """Deep levels would make a share of the whole range too wide."""
    return min((window.high - window.low) / constants.FINEST, constants.BROADENING * problem.scale)


def _range_of(sample: Sample, asked: Window | None) -> Window:
    """Returns the window that was asked for, with the ends of the sample's levels in place of infinite ones."""
    energies = np.concatenate([own.energies for spin in sample.levels for own in spin])
    margin = (np.ptp(energies) or max(abs(energies[0]), 1)) / constants.COARSEST
    low, high = asked or (-np.inf, np.inf)
    low = low if np.isfinite(low) else min(energies.min(), high) - margin
    return Window(low, high if np.isfinite(high) else max(energies.max(), low) + margin)


def _known_range(problem: Eigenproblem, sample: Sample, bands: list[range], broadening: float | None) -> Window:
    """Returns the range that no level reaches into, once broadened, but those of these bands."""
    (low, high), ends = (
        _range_of(sample, None),
        np.array([[own.energies[[0, -1]] for own in spin] for spin in sample.levels]),
    )
    low = max((spin[:, 0].max() for spin, own in zip(ends, bands, strict=True) if own.start), default=low)
    high = min(
        (spin[:, 1].min() for spin, own in zip(ends, bands, strict=True) if own.stop < problem.orbitals), default=high
    )
    margin = 4 * broadening if broadening else (high - low) * 4 / (8 + constants.COARSEST)
    return Window(low + margin, high - margin) if low < high else Window(low, high)


def _smoothed(
    problem: Eigenproblem, sample: Sample, grid: int | None, window: Window, broadening: float | None
) -> _Curves:
    """Takes the least broadening that the grid allows, unless one is given."""
    width = broadening or _finest(problem, window)
    widest = min(np.ptp(window) / constants.COARSEST, constants.WIDEST * problem.scale)
    while True:
        curves, width = _Curves(sample, grid, window, width), 1.5 * width
        if broadening or curves.roughness <= constants.ROUGHNESS or width > widest:
            return curves


def _by_moments(problem: Eigenproblem, grids: list[Grid], groups: sparse.csr_array, broadening: float) -> Sample:
    points = np.concatenate([grid.points for grid in grids])
    probes, in_order = math.ceil(constants.PROBES * len(grids) / len(points)), groups[:, problem.sparse.order]

    def work(spin: int, own: Array) -> Iterator[Weighted]:
        for k in own:
            pencil, seed = problem.pencil(spin, k), int((points == k).all(axis=1).argmax())
            factor = problem.overlap_factor(pencil)
            yield Weighted(0, *moments.weighted_nodes(pencil, factor, in_order, broadening, probes, seed))

    return Sample(grids, problem.shared_out(points, work, "the moments"))


def _in_window(
    problem: Eigenproblem, grids: list[Grid], groups: sparse.csr_array, window: Window, broadening: float | None
) -> tuple[Sample, Window, float | None, str]:
    """Samples a large cell anew. Returns also the part of the window that may have levels, a broadening, a method."""
    gamma = np.zeros(3)

    def surveyed() -> tuple[Window, int]:
        pencil = problem.pencil(0, gamma)
        low, high = moments.bounds(pencil, problem.overlap_factor(pencil))
        own = (
            Window(max(window.low, low), min(window.high, high)) if window.low < high and window.high > low else window
        )
        slicer, reach = problem.slicer(0, gamma), own.high - own.low
        return own, slicer.count_near(own.high, reach)[1] - slicer.count_near(own.low, -reach)[1]

    shown, levels = problem.team.from_first(surveyed)
    span = shown.high - shown.low
    if levels > constants.MOST_EXACT_LEVELS:
        broadening = broadening or span / constants.FINEST
        return _by_moments(problem, grids, groups, broadening), shown, broadening, "moments"
    margin = 4 * (broadening or span / constants.COARSEST)
    wider = [Window(shown.low - margin, shown.high + margin)] * problem.spins
    return (
        fermi.sampled(problem, grids, wider, groups, constants.LEVELS_SHARE * (broadening or _finest(problem, shown))),
        shown,
        broadening,
        "sparse",
    )


def density_of_states(
    hamiltonian: Hamiltonian,
    overlap: Matrix | None,
    electrons: Electrons,
    *,
    temperature: float = 0.0,
    window: tuple[float, float] | None = None,
    broadening: float | None = None,
    parts: Mapping[str, ArrayLike] | None = None,
    kgrid: tuple[int, int, int] | None = None,
    accuracy: float | None = None,
    states: bool = False,
    electrons_per_state: int = 2,
    method: str | None = None,
    progress: bool = False,
) -> DensityOfStates:
    """The density of states and its parts, with the Fermi level. Energies are in the unit of H.

    Parameters
    ----------
    hamiltonian : Matrix or pair of Matrix
        H, or one for each spin.
    overlap : Matrix or None
        S, or None for an orthogonal basis.
    electrons : float or pair of floats
        In the cell. A pair gives each spin a Fermi level of its own.
    temperature : float
        kT, for the Fermi level.
    window : pair of floats, optional
        The range of energies, whose ends may be infinite. The default is the whole spectrum for a small cell, and the
        bands around the Fermi level for a large one.
    broadening : float, optional
        The standard deviation of each level's Gaussian. The default is about 0.1 eV, or less in a narrow window.
        It is widened where the grid is too coarse for it.
    parts : mapping, optional
        The numbers of some atoms, by a name for each group of them. The default is by element, if there are several.
    kgrid : three ints, optional
        A grid through Γ. By default a grid and its shifted copy are refined, as far as can be afforded.
    accuracy : float, optional
        The error that the Fermi level may have. The default goes by the size of H, and is about 5 meV.
    states : bool
        Whether to return the states too, which takes as long again.
    electrons_per_state : int
        2, or 1 for spinors.
    method : str, optional
        "dense" for LAPACK, or "sparse" for spectrum slicing. The default goes by the size of the cell.
    progress : bool
        Whether a long run prints how much time is left.

    Returns
    -------
    DensityOfStates
        The curves and the Fermi level.

    Raises
    ------
    InputError
        If an argument is wrong, S is not positive definite, or the factors would not fit the memory.

    Examples
    --------
    >>> import numpy as np
    >>> from ase.build import molecule
    >>> from multiply import Layout, Matrix
    >>> h = Matrix.from_scipy(Layout(molecule("H2"), block_size=1), np.array([[-0.5, -0.25], [-0.25, -0.5]]))
    >>> round(density_of_states(h, None, electrons=2).fermi_level, 6)
    -0.5
    """
    problem = Eigenproblem(hamiltonian, overlap, method, progress)
    with problem.team.together() as same:
        filled = problem.states_filled(electrons, electrons_per_state)
        temperature = positive("the temperature", temperature, or_zero=True)
        accuracy = constants.FERMI_ERROR * problem.scale if accuracy is None else positive("the accuracy", accuracy)
        broadening = None if broadening is None else positive("the broadening", broadening)
        asked, named = None if window is None else Window.of(window), None if kgrid is None else triple("kgrid", kgrid)
        names, groups = _groups(problem, parts)
        same["the arguments"] = (
            filled,
            temperature,
            accuracy,
            broadening,
            asked,
            named,
            groups.indices.tobytes(),
            bool(states),
        )
    is_dense, grid = problem.is_dense(), 0 if named else None
    for found in fermi.refining(problem, named, groups, filled, temperature, accuracy):
        sample, shown = found.sample, _range_of(found.sample, asked)
        if found.error > accuracy:
            continue
        # A small cell can afford a grid that is fine enough for the curves too.
        if (
            not is_dense
            or _Curves(sample, grid, shown, broadening or _finest(problem, shown)).roughness <= constants.ROUGHNESS
        ):
            break
    used = "dense" if is_dense else "sparse"
    if not is_dense:
        known = _known_range(problem, sample, found.bands, broadening)
        if asked is None and known.low < known.high:
            shown = known
        else:
            reach = 8 * (broadening or 0) + abs(known.high - known.low)
            near = Window(found.levels.min() - reach, found.levels.max() + reach)
            sample, shown, broadening, used = _in_window(problem, sample.grids, groups, asked or near, broadening)
    curves = _smoothed(problem, sample, grid, shown, broadening)

    level, error, counts = found.reported(accuracy)
    if curves.roughness > constants.ROUGHNESS:
        doubt(
            f"the {'×'.join(map(str, counts))} k-grid is too coarse for a broadening of {curves.broadening:.2g}: "
            f"the density of states may be off by {curves.roughness:.0%}. Give a finer {argument('kgrid')}, or a "
            f"larger {argument('broadening')}"
        )
    total, *by_part = (electrons_per_state if problem.spins == 1 else 1) * curves.values.swapaxes(0, 1)
    by_name = dict(zip(names, by_part, strict=True))
    is_used, bands = (weights := sample.shares(grid)) > 0, None
    if states:
        points, about = np.concatenate([own.points for own in sample.grids]), np.trapezoid(total[0], curves.energies)
        options: dict[str, Any] = {"states": True, "method": method, "progress": progress}
        bands = band_structure(hamiltonian, overlap, points[is_used], bands=int(about) + 1, window=shown, **options)
    figures = level, error, counts, float(curves.broadening), curves.roughness
    return DensityOfStates(curves.energies, total, by_name, *figures, used, bands, weights[is_used])
