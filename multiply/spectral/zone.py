"""Points of the Brillouin zone, in units of the reciprocal cell vectors, and the search for the band edges.

`axes` says along which of the three cell vectors anything depends on k.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from multiply.spectral import constants
from shared.base.arrays import Array

_ABSENT = 1e29  # a level beyond this stands for no band at all
# The real roots of x² = x + 1, x³ = x + 1 and x⁴ = x + 1, whose powers spread points evenly in 1, 2 and 3 dimensions.
_GOLDEN_RATIOS = 1.618033988749895, 1.324717957244746, 1.220744084605760

# Takes points of shape (2, n, 3). Gives the highest full level at the first n, and the lowest empty one at the others.
Bands = Callable[[Array], Array]


class Edges(NamedTuple):
    homo: float
    lumo: float

    @property
    def gap(self) -> float:
        return self.lumo - self.homo

    @property
    def middle(self) -> float:
        return (self.homo + self.lumo) / 2


def corners(axes: Array) -> Array:
    """The points where a real matrix stays real. The first is Γ, and the last is the farthest from it."""
    return np.array(list(itertools.product(*((0, 0.5) if is_sampled else (0,) for is_sampled in axes))), float)


def scattered(axes: Array, count: int) -> Array:
    """Kronecker's sequence, any first part of which covers the zone evenly."""
    points, dimensions = np.zeros((count, 3)), int(axes.sum())
    if dimensions:
        strides = _GOLDEN_RATIOS[dimensions - 1] ** -np.arange(1.0, dimensions + 1)
        points[:, axes] = (0.5 + np.outer(np.arange(1, count + 1), strides)) % 1
    return points


def survey(axes: Array, count: int) -> Array:
    """First the points where bands often end, which would bias an average, and then scattered ones."""
    hexagonal = np.array([[1, 1, 0], [2, 1, 0]]) / 3 if axes[:2].all() else np.empty((0, 3))
    return np.concatenate([corners(axes), hexagonal, scattered(axes, count)])[:count]


def _apart(points: Array, others: Array) -> Array:
    """Returns each point's distance along the axis where it is most. Time reversal makes −k the same valley as k."""
    offsets = np.stack([points[:, None] - others, points[:, None] + others])
    return np.abs(offsets - np.rint(offsets)).max(axis=3).min(axis=(0, 2))


def _best_apart(points: Array, heights: Array, count: int, spacing: float) -> Array:
    """The highest few points that lie in different valleys."""
    chosen = [heights.argmax()]
    for _ in range(1, count):
        chosen.append(np.where(_apart(points, points[chosen]) > 0.75 * spacing, heights, -np.inf).argmax())
    return points[chosen]


class _Ascent:
    """A climb to a band's top. Each round takes centres and their neighbours, and moves to their parabolas' tops."""

    def __init__(self, centres: Array, axes: Array, radius: float) -> None:
        self._centres, self._directions, self._widest = centres, np.eye(3)[axes], radius
        self._radii = np.full((len(centres), axes.sum()), radius)

    def stencils(self) -> Array:
        centres, arms = self._centres[:, None], self._radii[:, :, None] * self._directions
        return np.concatenate([centres, centres + arms, centres - arms], axis=1).reshape(-1, 3)

    def advance(self, heights: Array, enough: float) -> float:
        """Returns how high the band may still be near these stencils, be its top round or a cone.

        A stencil near which it cannot be higher than `enough` stays as it is.
        """
        by_centre = heights.reshape(len(self._centres), -1)
        middle, (ahead, behind) = by_centre[:, :1], np.split(by_centre[:, 1:], 2, axis=1)
        slope, bend = (ahead - behind) / 2, 2 * middle - ahead - behind
        is_inside = np.abs(slope) <= bend
        uphill = np.where(slope < 0, -1.0, 1.0)
        steps = np.where(is_inside, slope / np.maximum(bend, 1e-300), uphill)
        hidden = np.linalg.norm(slope, axis=1) + constants.HIDDEN_IN_STENCIL * np.abs(bend).max(axis=1)
        possible = by_centre.max(axis=1) + hidden
        moves = (possible > enough)[:, None]
        self._centres = self._centres + np.where(moves, steps * self._radii, 0) @ self._directions
        resized = np.minimum(self._radii * np.where(is_inside, constants.SHRINKING, constants.GROWING), self._widest)
        self._radii = np.where(moves, resized, self._radii)
        return float(possible.max())


class EdgeSearch:
    """A search for both edges, each to about `tolerance` times the gap, or times `least_gap` if that is wider.

    It ends once the gap is under `narrowest`.
    """

    def __init__(self, bands: Bands, axes: Array, tolerance: float, narrowest: float, least_gap: float = 0) -> None:
        self._least_gap = least_gap
        self._bands, self._axes, self._tolerance, self._narrowest = bands, axes, tolerance, narrowest
        self._tops = np.full(2, -np.inf)  # the empty band is turned over, so that both edges are tops
        self._bottoms = np.full(2, np.inf)
        self.places = np.zeros((2, 3))

    @property
    def edges(self) -> Edges:
        return Edges(float(self._tops[0]), float(-self._tops[1]))

    @property
    def widened_edges(self) -> Edges:
        """The edges with the bands as wide as they may still be."""
        margin = self._tolerance * self._scale
        return Edges(self.edges.homo + margin, self.edges.lumo - margin)

    @property
    def _scale(self) -> float:
        """Without a full or an empty band, the gap is no measure."""
        return (
            max(self.edges.gap, self._least_gap)
            if abs(self._tops).max() < _ABSENT or not self._least_gap
            else self._least_gap
        )

    @property
    def variation(self) -> float:
        """The most by which either band has varied from point to point."""
        return float((self._tops - self._bottoms).max())

    def _is_settled(self, doubts: Array) -> bool:
        return self.edges.gap < self._narrowest or doubts.max() <= self._tolerance * self._scale

    def note(self, points: Array, levels: Array) -> Array:
        """The levels of both bands, at the same points or at some for each. Returns them as heights."""
        points, heights = np.broadcast_to(points, (2, *points.shape[-2:])), levels * [[1], [-1]]
        self._bottoms = np.minimum(self._bottoms, heights.min(axis=1))
        for edge, best in enumerate(heights.argmax(axis=1)):
            if heights[edge, best] > self._tops[edge]:
                self._tops[edge], self.places[edge] = heights[edge, best], points[edge, best]
        return heights

    def look(self, points: Array) -> Array:
        return self.note(points, self._bands(np.broadcast_to(points, (2, *points.shape[-2:]))))

    def climb(self, centres: Array, radius: float) -> "EdgeSearch":
        """Climbs from some points for each edge."""
        ascents = [_Ascent(own, self._axes, radius) for own in centres]
        for _ in range(constants.MOST_ROUNDS):
            heights = self.look(np.array([ascent.stencils() for ascent in ascents]))
            enough = self._tops + self._tolerance * self._scale
            possible = np.array([ascent.advance(*own) for ascent, *own in zip(ascents, heights, enough, strict=True)])
            if self._is_settled(possible - self._tops):
                break
        return self

    def everywhere(self) -> "EdgeSearch":
        """A few points, then a survey, and then an ascent, for as long as the bands prove to vary enough."""
        axes, dimensions = self._axes, int(self._axes.sum())
        first = np.concatenate([corners(axes)[[0, -1]], scattered(axes, constants.FIRST_POINTS - 2)])
        spread = np.ptp(self.look(first), axis=1)
        if not dimensions or self._is_settled(spread):
            return self

        points, heights = self._surveyed()
        if self._is_settled(constants.HIDDEN_IN_SURVEY * np.ptp(heights, axis=1)):
            return self
        return self.climb_from_best(points, heights, 1 + len(points) // constants.POINTS_PER_ASCENT)

    def _surveyed(self) -> tuple[Array, Array]:
        """Points and their heights. The more the bands vary, the deeper a valley that can lie between the points."""
        dimensions, heights = int(self._axes.sum()), np.empty((2, 0))
        points = survey(self._axes, constants.MOST_SURVEYED[dimensions - 1])
        for rounds, part in enumerate(np.split(points, len(points) // constants.POINTS_AT_ONCE), start=1):
            heights = np.hstack([heights, self.look(part)])
            unresolved = np.ptp(heights, axis=1).max() / rounds ** (2 / dimensions)  # as the spacing squared
            if unresolved <= constants.WIDE_SURVEY * self._scale or self.edges.gap < self._narrowest:
                break
        return points[: heights.shape[1]], heights

    def climb_from_best(self, points: Array, heights: Array, ascents: int = 1) -> "EdgeSearch":
        """Takes some points that cover the zone. Each further ascent starts in the next best valleys."""
        spacing, at_once = (
            len(points) ** (-1 / self._axes.sum()),
            min(constants.POINTS_AT_ONCE // (1 + 2 * self._axes.sum()), 3),
        )
        centres = np.array([_best_apart(points, own, ascents * at_once, spacing) for own in heights])
        for part in np.split(centres, ascents, axis=1):
            self.climb(part, spacing / 2)
        return self

    def towards_crossing(self) -> "EdgeSearch":
        """It needs exact levels. Bands that cross along a line make a sharp ridge, on which an ascent stalls.

        The square of their difference is smooth there, so BFGS finds its zero.
        """
        directions, first_gap = np.eye(3)[self._axes], self.edges.gap
        is_narrow = first_gap < constants.NARROW_BESIDE_BANDS * self.variation

        def squared_gap(point: Array) -> float:
            return float(self.look((point @ directions)[None]).sum() / first_gap) ** 2

        def stop_if_closed(intermediate_result: object) -> None:
            if self.edges.gap < max(self._narrowest, self._tolerance * self._least_gap):
                raise StopIteration

        for place in np.unique(self.places, axis=0):
            if is_narrow and self.edges.gap > max(self._narrowest, self._tolerance * self._least_gap):
                options = {"eps": 1e-7, "gtol": 0.1, "maxiter": constants.MOST_ROUNDS}
                scipy.optimize.minimize(
                    squared_gap, directions @ place, method="BFGS", options=options, callback=stop_if_closed
                )
        return self
