"""The levels on one k-grid, and the error of that grid.

A grid stands for a supercell. Its error is the sum of the Fourier terms of the band energy E(k) at the lattice vectors
of that supercell. The answer comes from the grid that is half a step off Γ. Two things estimate its error, and need no
eigenvectors. The grid through Γ has the other sign in half of those terms. And the terms that the grid does resolve,
out to half the supercell, can be extrapolated. The same terms of the populations say how the charges' errors
compare with the energy's.
"""

import math
from dataclasses import dataclass

import numpy as np

from multiply.solvers.common import NoGap
from multiply.solvers.diagonalise import constants
from multiply.solvers.diagonalise.bands import Bands
from multiply.solvers.diagonalise.dense import ABSENT
from multiply.solvers.diagonalise.occupations import Occupied, occupied
from multiply.solvers.diagonalise.pencil import Eigenstates
from multiply.solvers.diagonalise.pockets import Pockets
from multiply.solvers.problem import Errors, Problem
from multiply.spectral import zone
from multiply.spectral.constants import NARROWEST_GAP
from multiply.spectral.grid import Grid
from multiply.spectral.spectrum import Filling
from multiply.spectral.zone import Edges
from shared.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Sampling:
    states: list[Eigenstates]  # by spin
    filled: Occupied
    points: Array  # of all the grids that were compared
    levels: Array
    errors: Errors
    resolution: float  # the energy over which the occupations change
    decay: float  # the logarithm of the factor by which the Fourier terms fall over the supercell; 0 if unknown


def narrowest_gap(bands: Bands, levels: Array) -> float:
    """A molecule's levels are exact, so any gap that rounding leaves will do."""
    real = levels[levels < ABSENT]
    return NARROWEST_GAP * np.ptp(real) if bands.axes.any() else 1e-12 * np.abs(real).max()


def common_gap(edges: list[Edges], problem: Problem, narrowest: float) -> Edges:
    """Raises if there is none, or if a given chemical potential lies outside it."""
    gap, mu = Edges(max(own.homo for own in edges), min(own.lumo for own in edges)), problem.filling.chemical_potential
    if gap.gap < narrowest or (mu is not None and not gap.homo < mu < gap.lumo):
        raise NoGap
    return gap


def _size_beyond(sizes: Array, axes: Array, share: float) -> tuple[Array, float]:
    """Returns the size of the Fourier terms from about this share of the supercell on, and the share that was taken."""
    counts = np.array(sizes.shape[:3])
    distances = np.abs(np.meshgrid(*map(np.fft.fftfreq, counts), indexing="ij")).max(axis=0)
    least = math.floor(share * counts[axes].min() + 0.25) / counts[axes].min()
    return np.linalg.norm(sizes[distances > least - 1e-9], axis=0), least


def _extrapolated(sizes: Array, axes: Array, trusted: float = 1) -> tuple[float, float]:
    """The terms at the supercell's vectors, if they fall on as from a quarter of the way to half; and that decay."""
    (inner, quarter), (outer, half) = (_size_beyond(sizes, axes, share) for share in (0.3, 0.5))
    inner, outer = inner.max(), outer.max()
    if not outer:
        return 0.0, 0.0
    decay = math.log(inner / outer) / (half - quarter)
    return float(outer * math.exp(-trusted * decay * (1 - half))), decay


def _measured_charge(bands: Bands, states: list[Eigenstates], filled: Occupied, energy: float) -> float:
    """The worst atom's error, given the cell's energy's, from their ratio among the farthest terms that are resolved.

    In one dimension a single term gives the energy's error, and it can be small by chance. There the charges' own terms
    are extrapolated too.
    """
    grid = states[0].grid
    populations = np.sum([bands.populations(*own) for own in zip(states, filled.occupations, strict=True)], axis=0)
    charges, energies = grid.fourier_sizes(populations), grid.fourier_sizes(filled.energies_by_point)
    far_charges, far_energy = (_size_beyond(sizes, bands.axes, 0.4)[0] for sizes in (charges, energies))
    by_ratio = constants.MEASURED_CHARGE * energy * float(far_charges.max() / far_energy) if far_energy else math.inf
    if bands.axes.sum() > 1:
        return by_ratio
    by_decay = constants.MEASURED_CHARGE * _extrapolated(charges, bands.axes, constants.TRUSTED_DECAY)[0]
    return max(by_ratio, by_decay)


def _difference(first: Occupied, second: Occupied) -> float:
    return float(
        abs((first.energies - second.energies).sum()) + abs((first.entropy_terms - second.entropy_terms).sum())
    )


def _energy_error(
    bands: Bands, problem: Problem, grids: list[Grid], fillings: list[Occupied], goal: Errors
) -> tuple[float, float]:
    """Returns the error for each atom, and the decay. The grids that are compared are added to the lists."""
    counts, weight, dimensions = grids[0].counts, problem.electrons_per_state / problem.atoms, int(bands.axes.sum())

    def difference(offsets: Array) -> float:
        grids.append(grid := Grid(counts, offsets, bands.is_real))
        fillings.append(occupied(bands.levels(grid.points), grid.weights, problem.filling))
        return weight * _difference(fillings[0], fillings[-1])

    def extrapolated() -> tuple[float, float]:
        sizes = [grid.fourier_sizes(filled.energies_by_point) for grid, filled in zip(grids, fillings, strict=True)]
        terms, decay = _extrapolated(np.max(sizes, axis=0), bands.axes)
        return weight * constants.EXTRAPOLATION_MARGIN[dimensions - 1] * terms, decay

    if not dimensions:
        return 0.0, 0.0
    can_extrapolate = counts[bands.axes].min() >= constants.EXTRAPOLATED_FROM
    if can_extrapolate and (alone := extrapolated())[0] > constants.HOPELESS_GRID * goal.energy:
        return alone
    energy, is_dear = constants.GRID_DIFFERENCE[dimensions - 1] * difference(np.zeros(3)), bands.is_dear
    # In one dimension the difference sees the shortest vector. In more, a vector such as a + b can hide from it.
    if can_extrapolate:
        terms, decay = extrapolated()
        return max(energy, terms), decay
    if dimensions == 1 or energy > goal.energy:
        return energy, 0.0
    if is_dear and constants.HIDDEN_TERMS * energy < goal.energy:
        return constants.HIDDEN_TERMS * energy, 0.0
    others = zone.corners(bands.axes)[1:-1]
    return constants.CORNERS_MARGIN * max(energy, *map(difference, others[:1] if is_dear else others)), 0.0


def filled_states(bands: Bands, grid: Grid, filling: Filling) -> tuple[list[Eigenstates], Occupied]:
    is_counted = filling.states is not None and not filling.temperature
    states = bands.eigenstates(
        grid, min(max(round(filling.states or 0), 1), bands.orbitals) if is_counted else bands.orbitals
    )
    return states, occupied(np.array([own.levels for own in states]), grid.weights, filling)


def sampled(bands: Bands, problem: Problem, counts: Array, goal: Errors, pockets: Pockets) -> Sampling:
    filling, grid = problem.filling, Grid(counts, 0.5 * bands.axes, bands.is_real)
    states, filled = filled_states(bands, grid, filling)
    grids, fillings = [grid], [filled]
    energy, decay = _energy_error(bands, problem, grids, fillings, goal)

    levels, resolution = np.concatenate([one.levels for one in fillings], axis=1), 4 * filling.temperature
    if not filling.temperature:
        resolution = common_gap([one.edges for one in fillings], problem, narrowest_gap(bands, levels)).gap
    charge = constants.GRID_CHARGE * energy / resolution
    resolving = (
        constants.EXTRAPOLATED_FROM if bands.axes.sum() == 1 else 3
    )  # points from which the charges can be measured
    if charge > goal.charge / 2 and energy < goal.energy and counts[bands.axes].min() >= resolving:
        measured = _measured_charge(bands, states, filled, problem.atoms * energy)
        charge = min(charge, max(measured, energy / resolution))
    elif energy >= goal.energy:  # the next grid is to be chosen for the energy
        charge = 0.0
    errors, points = Errors(energy, float(charge)), np.concatenate([grid.points for grid in grids])
    if filling.temperature and bands.axes.any() and errors.over(goal) <= 1:
        errors += pockets.errors(states, grids, fillings, goal)
    return Sampling(states, filled, points, levels, errors, resolution, decay)
