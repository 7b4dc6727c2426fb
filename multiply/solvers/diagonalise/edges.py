"""The edges of the gap, from the best points of the grids and an ascent between them."""

import numpy as np

from multiply.solvers.diagonalise import constants
from multiply.solvers.diagonalise.bands import Bands
from multiply.solvers.diagonalise.dense import ABSENT
from multiply.solvers.diagonalise.occupations import edges_by_point
from multiply.spectral import zone
from multiply.spectral.constants import FIRST_POINTS, POINTS_AT_ONCE
from multiply.spectral.zone import Edges
from shared.base.arrays import Array


class KnownLevels:
    """Remembers each point, as the stencils of an ascent repeat theirs."""

    def __init__(self, bands: Bands) -> None:
        self._bands, self._levels = bands, dict[bytes, Array]()

    def _name(self, point: Array) -> bytes:
        images = (point, -point) if self._bands.is_real else (point,)
        return min((np.rint(image * 2**30).astype(np.int64) % 2**30).tobytes() for image in images)

    def __call__(self, points: Array) -> Array:
        names = list(map(self._name, points))
        if new := {name: point for name, point in zip(names, points, strict=True) if name not in self._levels}:
            found = self._bands.levels(np.array(list(new.values())))
            self._levels.update(zip(new, found.transpose(1, 0, 2), strict=True))
        return np.stack([self._levels[name] for name in names], axis=1)


def band_edges(
    bands: Bands, known: KnownLevels, points: Array, levels: Array, full: Array, spins: slice, narrowest: float
) -> Edges:
    """Finds the edges of these spins together, from their levels on the grids and their numbers of full bands."""

    def edges_at(pair: Array) -> Array:
        found = edges_by_point(known(pair.reshape(-1, 3))[spins], full[spins])
        return np.array([found[0, : pair.shape[1]], found[1, pair.shape[1] :]])

    heights = edges_by_point(levels[spins], full[spins])
    is_dear = bands.is_dear
    search = zone.EdgeSearch(
        edges_at, bands.axes, constants.DEAR_EDGES if is_dear else constants.EXACT_EDGES, narrowest
    )
    heights = search.note(points, heights)
    if not bands.axes.any() or not 0 < full[spins].sum() < full[spins].size * bands.orbitals:
        return search.edges
    if is_dear and len(points) <= 3 and np.ptp(heights, axis=1).max() < constants.SINGLE_POINT_EDGES * search.edges.gap:
        return search.edges
    if len(points) >= (FIRST_POINTS if is_dear else POINTS_AT_ONCE):
        return search.climb_from_best(points, heights).towards_crossing().edges
    return search.everywhere().towards_crossing().edges


def edges_between(
    bands: Bands, known: KnownLevels, points: Array, levels: Array, chosen: tuple[int, int, int], temperature: float
) -> Edges:
    """An energy over the top of one band, and one under the bottom of another, though the two may overlap.

    `chosen` has the spin, the number of bands up to the first, and the number before the second.
    """
    spin, *numbers = chosen

    def of_both(by_point: Array) -> Array:
        return np.pad(by_point, ((0, 0), (1, 1)), constant_values=(-ABSENT, ABSENT))[:, np.add(numbers, [0, 1])].T

    def edges_at(pair: Array) -> Array:
        found = of_both(known(pair.reshape(-1, 3))[spin])
        return np.array([found[0, : pair.shape[1]], found[1, pair.shape[1] :]])

    tolerance, least_gap = constants.THERMAL_EDGES, constants.THERMAL_EDGES_GAP * temperature
    search = zone.EdgeSearch(edges_at, bands.axes, tolerance, -np.inf, least_gap)
    heights = search.note(points, of_both(levels))
    if len(points) >= FIRST_POINTS:
        search.climb_from_best(points, heights)
    if len(points) < FIRST_POINTS or not bands.is_dear:
        search.everywhere()
    return search.towards_crossing().widened_edges
