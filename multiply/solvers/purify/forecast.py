"""What a screened solve will cost, from F and a few hundred products of it with vectors.

A random run of the Lanczos method finds the Fermi level and the gap. A second run applies the Fermi function to vectors
that lie on one tile each, and so gives columns of X without any product of matrices. Their norms by tile say how many
tiles X will keep, and how many outer products its square will take.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal, Prepared
from multiply.solvers.purify.thermal import least_gap
from multiply.spectral import zone
from multiply.spectral.constants import ROUGHNESS
from multiply.spectral.lanczos import Lanczos, Probes
from multiply.spectral.spectrum import Spectrum
from multiply.spectral.zone import Edges
from shared.base.arrays import Array

_NORMS = np.geomspace(1e-16, 4, 120)  # the edges of the bins of a column's norms by tile


class Forecast(NamedTuple):
    flops: float  # of finding X, on all ranks
    fill: float  # of X
    reaches_images: bool  # of the cell, so that a single k-point will not do


class _Gap(NamedTuple):
    chemical_potential: float
    size: float  # where none was found, a guess from what the steps could resolve
    width: float  # of the spectrum, without its sparse top, which purification folds away in a few steps
    steps: int  # that resolve it


def _gap_near(spectrum: Spectrum, problem: Prepared) -> Edges:
    """The widest interval that holds no state, among those that could hold the Fermi level. Else it has no width."""
    order = np.argsort(spectrum.levels, axis=None)
    levels, weights = spectrum.levels.ravel()[order], spectrum.weights.ravel()[order]
    below = np.cumsum(weights) / len(spectrum.levels) * spectrum.orbitals
    ends = np.minimum(np.searchsorted(below, below + 0.5), len(levels) - 1)
    if (mu := problem.filling.chemical_potential) is None:
        states = problem.filling.states or 0
        mu, is_possible = float(np.interp(states, below, levels)), np.abs(below - states) < spectrum.noise(states)
    else:
        is_possible = (levels < mu) & (mu < levels[ends])
    best = np.argmax((levels[ends] - levels) * is_possible)
    return Edges(float(levels[best]), float(levels[ends[best]])) if is_possible[best] else Edges(mu, mu)


def _gap(problem: Prepared, basis: Orthonormal, most_steps: float, may_be_cold: bool) -> _Gap:
    algebra, steps = basis.algebra, constants.FIRST_FORECAST_STEPS
    points = np.resize(zone.corners(basis.f.reach > 0), (constants.FORECAST_COLUMNS, 3))
    lanczos = Probes(algebra, points, seed=6).lanczos(basis.f, ROUGHNESS)
    while True:
        spectrum = Spectrum.from_run(lanczos.run(steps), algebra.orbitals, 0)
        edges, finest = _gap_near(spectrum, problem), constants.RESOLVED_GAP * spectrum.width / steps
        size, mu = max(edges.gap * may_be_cold, 2 * math.pi * problem.filling.temperature), edges.middle
        width = min(spectrum.width, 2 * max(mu - spectrum.low, size))
        if size > finest:
            return _Gap(mu, size, width, math.ceil(constants.COLUMN_STEPS * spectrum.width / size))
        if 2 * steps > min(most_steps, constants.MOST_FORECAST_STEPS):
            return _Gap(mu, constants.UNRESOLVED_GAP * finest if may_be_cold else size, width, steps)
        steps *= 2


def _on_single_tiles(probes: Probes, count: int) -> Array:
    """Each column is kept on one of so many tiles, which are spread over the orbitals."""
    algebra = probes.algebra
    tile_of = np.repeat(np.arange(len(algebra.own_tiles) - 1), np.diff(algebra.own_tiles))
    orbitals = (algebra.orbitals * (np.arange(count) + 0.5) / count).astype(int)
    is_on = np.column_stack([np.isin(tile_of, tile_of[algebra.own_orbitals == orbital]) for orbital in orbitals])
    return np.repeat(is_on * probes.vectors[:, :count], probes.columns // count, axis=1)


def _occupied(lanczos: Lanczos, mu: float, temperature: float) -> Array:
    """The Fermi function applied to each start, over its length."""
    levels, vectors = lanczos.eigenpairs()
    occupations = scipy.special.expit((mu - levels) / temperature) if temperature else 1.0 * (levels < mu)
    return lanczos.combined(np.einsum("csn,cn->sc", vectors, occupations * vectors[:, 0]))


def _tiles_by_norm(basis: Orthonormal, gap: _Gap, temperature: float, corners: Array) -> Array:
    """How many tiles of a column of X lie in each bin.

    The corners of the zone keep a tile apart from its images in the neighbouring cells, but from no further ones.
    """
    algebra, count = basis.algebra, max(constants.FORECAST_COLUMNS // len(corners), 1)
    probes = Probes(algebra, np.tile(corners, (count, 1)), seed=7)
    probes.vectors[:] = _on_single_tiles(probes, count)
    columns = _occupied(probes.lanczos(basis.f, basis.screen).run(gap.steps), gap.chemical_potential, temperature)
    by_cell = columns.reshape(-1, count, len(corners)) @ np.cos(4 * np.pi * corners @ corners.T) / len(corners)
    squares = np.add.reduceat(np.abs(by_cell) ** 2, algebra.own_tiles[:-1]) if len(by_cell) else by_cell.real
    return algebra.team.reduce(np.histogram(np.sqrt(squares).clip(_NORMS[0]), _NORMS)[0]) / count


def _beyond_neighbours(tiles: Array, dimensions: int) -> Array:
    """Adds the further cells. X decays exponentially, so its range grows evenly from bin to bin."""
    over = np.cumsum(tiles[::-1])
    ranges, bins = over ** (1 / dimensions), np.arange(len(over))
    outer = (over[-1] / 2) ** (1 / dimensions)
    first, last = np.interp([outer / 2, outer], ranges, bins)
    ranges = np.where(bins > last, outer + outer / 2 * (bins - last) / max(last - first, 1), ranges)
    return np.diff(ranges**dimensions, prepend=0)[::-1]


def forecast(problem: Prepared, basis: Orthonormal, most_steps: float, may_be_cold: bool) -> Forecast:
    """Takes about so many products with vectors.

    They cannot see a few carriers beside a gap. So `may_be_cold` says whether the ground state may yet be the answer.
    """
    algebra, temperature = basis.algebra, problem.filling.temperature
    gap, axes = _gap(problem, basis, most_steps / 3, may_be_cold), basis.f.reach > 0
    tiles = _tiles_by_norm(basis, gap, temperature, zone.corners(axes))
    if axes.any():
        tiles = _beyond_neighbours(tiles, int(axes.sum()))

    is_expanded = not may_be_cold or gap.size < least_gap(problem, basis.threshold)
    threshold = basis.screen * (constants.THERMAL_THRESHOLD if is_expanded else 1)
    size, norms = algebra.orbitals / algebra.count, np.sqrt(_NORMS[1:] * _NORMS[:-1])
    fill = float(size * tiles[norms * math.sqrt(size) > threshold].sum())
    is_worked = np.outer(norms, norms) > constants.ORBITAL_SCREEN * threshold
    square = algebra.orbitals * size**2 * float(tiles @ is_worked @ tiles)
    squares = (
        constants.SQUARES
        * (gap.width / gap.size) ** constants.SQUARES_POWER
        * (constants.EXPANSION if is_expanded else 1)
    )
    of_neighbours = fill / (2 ** int(axes.sum()) * algebra.orbitals) if axes.any() else 0.0
    overflow = max(of_neighbours, 1) ** min(
        constants.OVERFLOW_POWER * gap.width / gap.size, constants.MOST_OVERFLOW_POWER
    )
    return Forecast(overflow * squares * square, fill, of_neighbours > constants.CONTAINED)
