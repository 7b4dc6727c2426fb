"""The highest level of F in the range of a projector X, and the lowest outside it, over the whole zone."""

import functools
import math

import numpy as np

from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal
from multiply.spectral import zone
from multiply.spectral.constants import FIRST_POINTS, NARROWEST_GAP, ROUGHNESS
from multiply.spectral.lanczos import Lanczos, Probes
from multiply.spectral.spectrum import Spectrum
from multiply.spectral.zone import Edges
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array


def _narrower(edges: Edges, levels: Array) -> Edges:
    """Narrows the gap by some full levels, and as many empty ones."""
    return Edges(float(max(edges.homo, levels[0].max())), float(min(edges.lumo, levels[1].min())))


def _probes(basis: Orthonormal, points: Array, seed: int) -> Probes:
    """Half the columns seek each edge. Points are repeated, as a kernel is compiled for each number of columns."""
    count = points.shape[1]
    columns = np.arange(max(1 << (count - 1).bit_length(), FIRST_POINTS)) % count
    probes = Probes(basis.algebra, points[:, columns].reshape(-1, 3), 1 + 8 * seed)
    if points.any():  # with one start for all, the levels differ only because k does
        probes.vectors[:] = probes.vectors[:, :1]
    return probes


class _ProjectedBands:
    """The top of X·(F − origin)·X is the HOMO, and likewise for the LUMO with I − X.

    The error of X counts in proportion to the distance from the origin, so the origins follow the edges inwards.
    X must stand on both sides. With one, its error times a wide spectrum makes the operator far from Hermitian, and
    levels then appear within the gap.
    """

    def __init__(self, basis: Orthonormal, x: Tiles, spectrum: Spectrum) -> None:
        self._basis, self._x, self._spectrum = basis, x, spectrum
        self.narrowest = NARROWEST_GAP * spectrum.width
        self._best = self._origins = Edges(spectrum.low, spectrum.high)
        self._rounds = 0

    def __call__(self, points: Array) -> Array:
        while True:
            levels, span = self._levels(points), self._origins.gap
            edges = _narrower(self._best, levels)
            margin = constants.ORIGIN * max(abs(edges.gap), span / constants.WIDEST_SPAN**1.5)
            inner = min(edges) - margin, max(edges) + margin
            self._origins = Edges(max(inner[0], self._spectrum.low), min(inner[1], self._spectrum.high))
            if span <= constants.WIDEST_SPAN * max(abs(edges.gap), self.narrowest):
                self._best = edges
                return levels

    def _levels(self, points: Array) -> Array:
        count, width = points.shape[1], self._spectrum.width
        self._rounds += 1
        lanczos, steps = self._lanczos(_probes(self._basis, points, self._rounds)), constants.LEAST_EDGE_STEPS
        most = min(2 * self._basis.algebra.orbitals + 2, constants.MOST_EDGE_STEPS)
        while True:
            tops = lanczos.run(min(steps, most)).values()[:, -1].reshape(2, -1)[:, :count]
            levels = np.array([self._origins.homo + tops[0], self._origins.lumo - tops[1]])
            gap = max(abs(_narrower(self._best, levels).gap), self.narrowest)
            needed = constants.EDGE_STEPS * math.sqrt(width / gap)
            if steps >= min(needed, most):
                return levels
            steps = min(math.ceil(1.05 * needed), 2 * steps)

    def states(self, edges: Edges, probes: Probes) -> Array:
        """Returns the state at each column's edge and k."""
        self._origins = Edges(edges.homo - constants.ORIGIN * edges.gap, edges.lumo + constants.ORIGIN * edges.gap)
        steps = math.ceil(constants.EDGE_STEPS * math.sqrt(self._spectrum.width / edges.gap))
        lanczos = self._lanczos(probes).run(min(steps, constants.MOST_EDGE_STEPS))
        return lanczos.combined(lanczos.eigenpairs()[1][:, :, -1].T)

    def _lanczos(self, probes: Probes) -> Lanczos:
        basis, start, share = self._basis, probes.vectors, self._origins.gap / self._spectrum.width
        roughness = min(ROUGHNESS, constants.EDGE_ROUGHNESS * basis.charge)
        halo, (times_f, times_x) = probes.operators((basis.f, min(roughness, ROUGHNESS * share)), (self._x, roughness))
        origin, is_empty = np.repeat(np.array([self._origins, (0, 1)]), probes.columns // 2, axis=1)

        def project(vectors: Array) -> Array:
            return times_x(vectors, is_empty)  # X, or X − I

        def apply(vectors: Array) -> Array:
            (vectors,) = halo.extended(project(vectors) * (1 - 2 * is_empty).astype(start.real.dtype))
            return project(*halo.extended(times_f(vectors, origin)))

        return Lanczos(probes, halo, apply, project(*halo.extended(start)))


def _interior_levels(basis: Orthonormal, spectrum: Spectrum, estimate: Edges, points: Array) -> Array:
    """The levels next to the middle of a gap, from F alone. That takes many more steps than it does with X."""
    probes, share = _probes(basis, points, 0), estimate.gap / spectrum.width
    lanczos = probes.lanczos(basis.f, ROUGHNESS * share)
    steps = min(
        math.ceil(constants.INTERIOR_STEPS / share), 3 * basis.algebra.orbitals + 2, constants.MOST_INTERIOR_STEPS
    )
    under, over = np.clip(lanczos.run(steps).harmonic_values(estimate.middle), spectrum.low, spectrum.high)
    return np.array([under[: points.shape[1]], over[probes.columns // 2 :][: points.shape[1]]])


def _from_x_and_f(basis: Orthonormal, x: Tiles, spectrum: Spectrum) -> zone.EdgeSearch:
    bands = _ProjectedBands(basis, x, spectrum)
    return zone.EdgeSearch(bands, basis.f.reach > 0, constants.EDGE_TOLERANCE, bands.narrowest)


def _from_f_alone(basis: Orthonormal, spectrum: Spectrum, estimate: Edges, axes: Array) -> zone.EdgeSearch:
    bands = functools.partial(_interior_levels, basis, spectrum, estimate)
    return zone.EdgeSearch(bands, axes, constants.EDGE_TOLERANCE, NARROWEST_GAP * spectrum.width)


def gap_edges(basis: Orthonormal, x: Tiles, spectrum: Spectrum, known_places: Array | None) -> tuple[Edges, Array]:
    """Returns the edges, which tend to err outwards, and the k of each. A k that is known is not sought.

    If X holds the wrong states at some k, the HOMO comes out above the LUMO.
    """
    search, axes, narrowest = _from_x_and_f(basis, x, spectrum), basis.f.reach > 0, NARROWEST_GAP * spectrum.width
    if known_places is None:
        search.everywhere()
    else:
        search.look(np.concatenate([known_places, zone.corners(axes)[[0, -1]]]))
    edges = search.edges
    # The edges of a narrow gap take up so little of the zone that X may be rough there at no cost in energy. It can
    # then make the bands look flat, unless the cell is long for it. At the known places, it can make the gap look wide.
    is_wide = known_places is None and edges.gap >= constants.NARROW_GAP * spectrum.width
    is_flat = search.variation <= constants.FLAT_BANDS * edges.gap
    if is_wide or not axes.any() or edges.gap <= narrowest or (is_flat and x.reach.max() <= 0.5):
        return edges, search.places

    closer = _from_f_alone(basis, spectrum, edges, axes)
    closer.look(np.stack([search.places, search.places if known_places is None else known_places], axis=1))
    if is_flat and abs(closer.edges.gap - edges.gap) <= constants.EDGE_TOLERANCE * edges.gap:
        return closer.edges, closer.places
    closer.climb(closer.places[:, None].copy(), constants.FIRST_RADIUS)
    if narrowest < closer.edges.gap < (1 - constants.EDGE_TOLERANCE) * edges.gap:
        # X may then have put the valleys in the wrong order too.
        edges, places = closer.edges, closer.places
        closer = _from_f_alone(basis, spectrum, edges, axes).everywhere()
        closer.look(places[:, None])
    elif edges.gap < closer.edges.gap < constants.MOST_INWARDS * edges.gap:
        # A rough X can also err inwards, while F alone errs outwards, so the truth lies between them.
        return Edges(*np.mean([edges, closer.edges], axis=0).tolist()), closer.places
    return _narrower(edges, np.array(closer.edges)[:, None]), closer.places


def rough_edges(basis: Orthonormal, x: Tiles, spectrum: Spectrum) -> tuple[Edges, Array]:
    """Returns them as `gap_edges` does, but from X and F together. A rough F alone would be no better."""
    search = _from_x_and_f(basis, x, spectrum).everywhere()
    return search.edges, search.places


def sharpened_edges(basis: Orthonormal, x: Tiles, spectrum: Spectrum, edges: Edges, places: Array) -> Edges:
    """Returns Rayleigh's quotients with H and S, in which the errors of a rough basis count squared."""
    probes = _probes(basis, places[:, None], 1)
    probes.vectors[:] = Probes(basis.algebra, probes.k, 1).vectors  # a start of its own for each column
    states = _ProjectedBands(basis, x, spectrum).states(edges, probes)
    halo, (times_z, times_h, times_s) = probes.operators((basis.factor.z, 0), (basis.h, 0), (basis.s, 0))
    (orbitals,) = halo.extended(times_z(*halo.extended(states)))
    energies, norms = (probes.dots(halo.own(orbitals), times(orbitals)) for times in (times_h, times_s))
    full, empty = (energies / norms).reshape(2, -1)
    return Edges(float(full.max()), float(empty.min()))
