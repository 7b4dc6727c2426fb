"""What a k-grid may have missed at a temperature: pockets of electrons or holes that lie between its points.

Two grids that both miss a pocket agree, and see an insulator. So each level is lowered by as far as its band could dip
within that point's cell of the zone, but not beyond the band's true edge. Where that would fill the state far more than
at any point nearby, the carriers that the cell might hold count as an error. Holes are treated as electrons with the
levels turned over.
"""

import numpy as np
import scipy

from multiply.solvers.diagonalise import constants
from multiply.solvers.diagonalise.bands import Bands
from multiply.solvers.diagonalise.dense import ABSENT
from multiply.solvers.diagonalise.edges import KnownLevels, edges_between
from multiply.solvers.diagonalise.occupations import Occupied
from multiply.solvers.diagonalise.pencil import Eigenstates
from multiply.solvers.problem import Errors, Problem
from multiply.spectral import zone
from multiply.spectral.grid import Grid
from shared.base.arrays import Array


def _dips(heights: list[Array], axes: Array) -> tuple[Array, Array]:
    """Returns, by cell of the first grid and band, how far the level may fall in it, and along how many axes.

    A cone between two points lies at most half a step's rise under the lower.
    """
    own, counts = heights[0], np.array(heights[0].shape[:3])
    dips, directions = np.zeros_like(own), np.zeros(own.shape, int)
    for axis in np.flatnonzero(axes & (counts >= constants.RESOLVING)):
        ahead, behind = (np.roll(own, step, axis) - own for step in (1, -1))
        rise = np.maximum(ahead, behind)
        is_valley = np.minimum(ahead, behind) >= -1e-6 * rise
        dips, directions = dips + is_valley * rise / 2, directions + is_valley
    if coarse := int((axes & (counts < constants.RESOLVING)).sum()):
        variation = scipy.ndimage.maximum_filter1d(
            np.abs(np.array(heights) - own).max(axis=0), constants.NEAR_BANDS, axis=3
        )
        dips, directions = dips + constants.COARSE_DIP * variation, directions + coarse
    return dips, directions


def _carriers(heights: list[Array], shifts: Array, axes: Array, floors: Array) -> tuple[Array, Array]:
    """Returns, by cell and band, the occupation that may be hidden and the energy of each carrier.

    All are in kT from the first grid's μ. `shifts` has each grid's own, by which that grid was filled.
    """
    dips, directions = _dips(heights, axes)
    nearby = [scipy.ndimage.minimum_filter(own, (3, 3, 3, 1), mode="wrap") for own in heights]
    seen = np.min([own - shift for own, shift in zip(nearby, shifts, strict=True)], axis=0)
    lowest = np.minimum(np.maximum(heights[0] - dips, floors), heights[0])
    hidden = np.maximum(scipy.special.expit(-lowest) - constants.SEEN_POCKET * scipy.special.expit(-seen), 0)
    depth = np.maximum(-lowest, 0) + 2
    share_of_cell = (depth / np.maximum(heights[0] - lowest, depth)) ** (directions / 2)  # for a parabola
    return hidden * share_of_cell, np.abs(lowest) + 2


class Pockets:
    """It keeps the band edges that it has found, for the next grid."""

    def __init__(self, bands: Bands, problem: Problem) -> None:
        self._bands, self._problem, self._known = bands, problem, KnownLevels(bands)
        self._edges: dict[tuple[int, int, int], zone.Edges] = {}

    def _floors(self, spin: int, grids: list[Grid], levels: Array, mu: float) -> Array:
        """The least that each band can be, and the same turned over. The bands that cross μ have no such limit."""
        full, first_empty = int((levels.max(axis=0) < mu).sum()), int((levels.min(axis=0) <= mu).sum())
        if (key := (spin, full, first_empty)) not in self._edges:
            points, temperature = np.concatenate([grid.points for grid in grids]), self._problem.filling.temperature
            self._edges[key] = edges_between(self._bands, self._known, points, levels, key, temperature)
        (top, bottom), numbers = self._edges[key], np.arange(levels.shape[1])
        return np.array(
            [np.where(numbers >= first_empty, bottom - mu, -np.inf), np.where(numbers < full, mu - top, -np.inf)]
        )

    def _hidden(self, spin: int, grids: list[Grid], fillings: list[Occupied], knows_edges: bool) -> tuple[Array, float]:
        """The occupations by point and level; and their energy for one electron in each state."""
        mu, temperature, grid = fillings[0].chemical_potential, fillings[0].temperature, grids[0]
        levels = np.concatenate([filled.levels[spin] for filled in fillings])
        spread = scipy.ndimage.maximum_filter1d(
            np.ptp(levels, axis=0) * (levels < ABSENT).all(axis=0), constants.NEAR_BANDS
        )
        is_near = (
            np.abs(levels - mu).min(axis=0) < (3 + constants.COARSE_DIP) * spread + constants.POCKET_REACH * temperature
        )
        near = np.flatnonzero(is_near & (levels < ABSENT).all(axis=0))
        occupations, energy = np.zeros_like(fillings[0].levels[spin]), 0.0
        if not len(near):
            return occupations, energy
        floors = self._floors(spin, grids, levels, mu) if knows_edges else np.full((2, levels.shape[1]), -np.inf)
        heights = [own.whole(filled.levels[spin][:, near] - mu) for own, filled in zip(grids, fillings, strict=True)]
        shifts = np.array([filled.chemical_potential - mu for filled in fillings])
        for scale, floor in zip(np.array([1, -1]) / temperature, floors[:, near] / temperature, strict=True):
            hidden, costs = _carriers([scale * own for own in heights], scale * shifts, self._bands.axes, floor)
            occupations[:, near] += grid.taken(hidden)
            energy += temperature * float((hidden * costs).sum()) / grid.size
        return occupations, energy

    def _errors(
        self, states: list[Eigenstates], grids: list[Grid], fillings: list[Occupied], goal: Errors, knows_edges: bool
    ) -> Errors:
        hidden = [self._hidden(spin, grids, fillings, knows_edges) for spin in range(self._bands.spins)]
        weights = self._problem.electrons_per_state * grids[0].weights
        charge = sum(float(weights @ occupations.sum(axis=1)) for occupations, _ in hidden)
        if charge > constants.NEGLIGIBLE_POCKETS * goal.charge:  # no one atom has all of it
            by_spin = (self._bands.populations(own, found[0]) for own, found in zip(states, hidden, strict=True))
            charge = float(np.abs(weights @ sum(by_spin)).max())
        energy = self._problem.electrons_per_state * sum(energy for _, energy in hidden) / self._problem.atoms
        return Errors(energy, charge)

    def errors(self, states: list[Eigenstates], grids: list[Grid], fillings: list[Occupied], goal: Errors) -> Errors:
        """Returns the errors of the first of these grids. The true edges are sought only if they could matter."""
        axes, counts = self._bands.axes, grids[0].counts
        errors = self._errors(states, grids, fillings, goal, knows_edges=False)
        is_grid_quicker = axes.sum() < 3 and counts.prod() < constants.SEARCH_POINTS
        if errors.over(goal) < constants.NEGLIGIBLE_POCKETS or (is_grid_quicker and self._bands.is_dear):
            return errors
        return self._errors(states, grids, fillings, goal, knows_edges=True)
