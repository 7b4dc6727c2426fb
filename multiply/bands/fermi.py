"""The Fermi level with its error, from a pair of k-grids: one through Γ, and one shifted by half a step."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from multiply.bands import constants
from multiply.bands.problem import Eigenproblem, Electrons, Window
from multiply.solvers.diagonalise.dense import ABSENT
from multiply.solvers.diagonalise.occupations import occupied
from multiply.spectral.grid import Grid
from multiply.spectral.spectrum import Filling
from shared.base.arrays import Array
from shared.base.errors import argument, doubt, positive, triple


class Weighted(NamedTuple):
    """The levels at one k."""

    first: int  # how many lie below
    energies: Array
    weights: Array  # by level and by group of orbitals. The first group has them all


@dataclass(frozen=True, eq=False)
class Sample:
    grids: list[Grid]
    levels: list[list[Weighted]]  # by spin, and by the points of one grid after another

    def shares(self, grid: int | None) -> Array:
        """Returns each point's weight, in one grid or in all."""
        taken = np.array([grid in (None, number) for number in range(len(self.grids))])
        return np.concatenate([own.weights * share for own, share in zip(self.grids, taken / taken.sum(), strict=True)])

    def table(self, bands: list[range]) -> Array:
        """Returns these bands by spin, point and band."""
        table = np.full((len(bands), len(self.levels[0]), max(map(len, bands))), ABSENT)
        for spin, point in np.ndindex(table.shape[:2]):
            first, energies, _ = self.levels[spin][point]
            own = energies[bands[spin].start - first : bands[spin].stop - first]
            table[spin, point, : len(own)] = own
        return table


def grid_pair(problem: Eigenproblem, counts: Array) -> list[Grid]:
    offsets = [0, 0.5] if problem.axes.any() else [0]
    return [Grid(np.where(problem.axes, counts, 1), own * problem.axes, problem.has_time_reversal) for own in offsets]


def refined_pairs(problem: Eigenproblem) -> Iterator[list[Grid]]:
    """Yields ever finer ones, as long as they can be afforded. Multiples of 6 have the corners of a hexagonal zone."""
    heights = np.where(problem.axes, problem.geometry.heights, np.inf)
    cost = max(problem.orbitals, constants.LEAST_ORBITALS) ** 3
    most = max(constants.MOST_DENSE_WORK / cost * problem.is_dense(), constants.MOST_SPARSE_POINTS)
    yield grid_pair(problem, np.ones(3, int))
    for finest in (
        itertools.chain((3, 6), (6 * round(1.45**n) for n in itertools.count(2))) if problem.axes.any() else ()
    ):
        counts = np.maximum(np.ceil(finest * heights.min() / heights - 0.1), 1).astype(int)
        if counts.prod() * (1 if problem.has_time_reversal else 2) > most:
            return
        yield grid_pair(problem, counts)


def sampled(
    problem: Eigenproblem, grids: list[Grid], wanted: list[range] | list[Window], groups: sparse.csr_array, error: float
) -> Sample:
    """The weights are Mulliken's."""
    has_parts = groups.shape[0] > 1

    def work(spin: int, points: Array) -> Iterator[Weighted]:
        for k, levels in zip(points, problem.levels(spin, points, wanted[spin], has_parts, error), strict=True):
            weights = np.ones((len(levels.energies), 1))
            if has_parts:
                weights = (groups @ (levels.states.conj() * problem.overlap_times(k, levels.states)).real).T
            yield Weighted(levels.first, levels.energies, weights)

    label = f"the {'×'.join(map(str, grids[0].counts))} grid"
    return Sample(grids, problem.shared_out(np.concatenate([grid.points for grid in grids]), work, label))


Reported = tuple[float | tuple[float, ...], float, tuple[int, ...]]  # the Fermi level, its error and the grid


class Found(NamedTuple):
    sample: Sample
    bands: list[range]  # by spin
    levels: Array  # one Fermi level for all spins, or one for each
    error: float

    def reported(self, accuracy: float) -> Reported:
        counts = tuple(self.sample.grids[0].counts.tolist())
        if self.error > accuracy:
            doubt(
                f"the Fermi level may be off by {self.error:.2g} on the {'×'.join(map(str, counts))} k-grid: give a "
                f"finer {argument('kgrid')}, or a higher {argument('temperature')}"
            )
        return float(self.levels[0]) if len(self.levels) == 1 else tuple(self.levels.tolist()), self.error, counts


def _solved(table: Array, shares: Array, bands: list[range], filled: list[float], temperature: float) -> Array:
    table, shares = table[:, shares > 0], shares[shares > 0]
    parts = [slice(spin, spin + 1) for spin in range(len(filled))] if len(filled) > 1 else [slice(None)]
    levels = []
    for part, states in zip(parts, filled, strict=True):
        states -= sum(own.start for own in bands[part])
        present = table[part][table[part] < ABSENT]
        if 0 < states < (table[part] < ABSENT).sum(axis=(0, 2)).min() - 1e-6:
            levels.append(occupied(table[part], shares, Filling(states, None, temperature)).chemical_potential)
        else:  # all bands are empty, or all are full
            levels.append(present.min() if states <= 0 else present.max())
    return np.array(levels)


def _unresolved_gap(sample: Sample, table: Array, level: float, temperature: float) -> float:
    """Returns half the gap on the grids, if the bands beside it change enough between two points to close it."""
    edges = (
        np.where(table <= level, table, -ABSENT).max(axis=(0, 2)),
        np.where(table > level, table, ABSENT).min((0, 2)),
    )
    gap, change = edges[1].min() - edges[0].max(), 0.0
    if not constants.RESOLVED_GAP * temperature < gap < ABSENT / 2:
        return 0.0
    for distances in (level - edges[0], edges[1] - level):
        by_grid = np.split(distances, np.cumsum([len(grid.weights) for grid in sample.grids])[:-1])
        whole = [grid.whole(own) for grid, own in zip(sample.grids, by_grid, strict=True)]
        nearest = min(whole, key=np.min)
        beside = [np.roll(nearest, step, axis).flat[nearest.argmin()] for axis in range(3) for step in (-1, 1)]
        change += max(*beside, *map(np.min, whole)) - nearest.min()
    return gap / 2 if change > gap else 0.0


def _with_errors(
    problem: Eigenproblem, sample: Sample, bands: list[range], filled: list[float], temperature: float, grid: int | None
) -> tuple[Array, float, float]:
    """Returns the Fermi levels, and their errors from the grid and from the bands that were left out."""
    table, temperature = sample.table(bands), max(temperature, 100 * constants.LEVEL_ERROR * problem.scale)
    levels = _solved(table, sample.shares(grid), bands, filled, temperature)
    each = [_solved(table, sample.shares(own), bands, filled, temperature) for own in range(len(sample.grids))]
    error = float(np.ptp(each, axis=0).max()) / (2 if grid is None else 1)
    for part, level in zip(np.split(table, len(levels)), levels, strict=True):
        error = max(error, _unresolved_gap(sample, part, level, temperature))
    inner = [
        range(own.start + len(own) // 4 * (own.start > 0), own.stop - len(own) // 4 * (own.stop < problem.orbitals))
        for own in bands
    ]
    if inner == bands:  # no band was left out
        return levels, error, 0.0
    without_tails = _solved(sample.table(inner), sample.shares(grid), inner, filled, temperature)
    return levels, error, float(np.abs(without_tails - levels).max())


def refining(
    problem: Eigenproblem,
    kgrid: tuple[int, int, int] | None,
    groups: sparse.csr_array,
    filled: list[float],
    temperature: float,
    accuracy: float,
) -> Iterator[Found]:
    """Yields the Fermi level on each pair of grids. The shifted copy of a named grid only gives the error."""
    pairs, grid = ([grid_pair(problem, np.array(kgrid))], 0) if kgrid else (refined_pairs(problem), None)
    is_dense, each_side, before = problem.is_dense(), constants.FERMI_BANDS, None
    full = [] if is_dense else problem.full_bands(filled)
    of_levels = max(constants.LEVEL_ERROR * problem.scale, 0 if is_dense else constants.LEVELS_SHARE * accuracy)
    for grids in pairs:
        while True:
            bands = [problem.around(own, 2 * each_side) for own in full] or [range(problem.orbitals)] * problem.spins
            sample = sampled(problem, grids, bands, groups, of_levels)
            levels, error, from_tails = _with_errors(problem, sample, bands, filled, temperature, grid)
            if from_tails <= max(accuracy / 2, error) or each_side >= constants.MOST_FERMI_BANDS:
                break
            each_side *= 2
        if is_dense and before is not None:  # the grids of a pair can agree by chance
            error = max(error, float(np.abs(levels - before).max()))
        yield Found(sample, bands, before := levels, error + from_tails + of_levels)


def fermi_level(
    problem: Eigenproblem, electrons: Electrons, per_state: int, temperature: float, kgrid: tuple[int, int, int] | None
) -> Reported:
    """Finds it with no density of states, to the default accuracy."""
    with problem.team.together():
        filled, accuracy = problem.states_filled(electrons, per_state), constants.FERMI_ERROR * problem.scale
        temperature, kgrid = positive("the temperature", temperature, or_zero=True), kgrid and triple("kgrid", kgrid)
    for found in refining(problem, kgrid, sparse.csr_array((1, problem.orbitals)), filled, temperature, accuracy):
        if found.error <= accuracy:
            break
    return found.reported(accuracy)
