"""The edges of the gap, from the best points of the grids and an ascent between them."""

import numpy as np

from multiply.solvers import constants, zone
from multiply.solvers.diagonalise.bands import Bands
from multiply.solvers.diagonalise.occupations import edges_by_point
from multiply.solvers.zone import Edges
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
    """Of these spins together, given their levels at the points of the grids and their numbers of full bands."""

    def edges_at(pair: Array) -> Array:
        found = edges_by_point(known(pair.reshape(-1, 3))[spins], full[spins])
        return np.array([found[0, : pair.shape[1]], found[1, pair.shape[1] :]])

    heights = edges_by_point(levels[spins], full[spins])
    is_dear = bands.orbitals > constants.CHEAP_ORBITALS
    search = zone.EdgeSearch(
        edges_at, bands.axes, constants.DEAR_EDGES if is_dear else constants.EXACT_EDGES, narrowest
    )
    heights = search.note(points, heights)
    if not bands.axes.any() or not 0 < full[spins].sum() < full[spins].size * bands.orbitals:
        return search.edges
    if is_dear and len(points) <= 3 and np.ptp(heights, axis=1).max() < constants.SINGLE_POINT_EDGES * search.edges.gap:
        return search.edges
    if len(points) >= (zone.FIRST_POINTS if is_dear else zone.POINTS_AT_ONCE):
        return search.climb_from_best(points, heights).edges
    return search.everywhere().edges
