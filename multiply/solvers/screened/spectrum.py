"""What a few products with random vectors tell of a Hermitian matrix: Lanczos's method."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from multiply import Matrix
from multiply.tile_algebra import Apply, TileAlgebra, total
from shared.base.arrays import Array

_SHORT_CELL = 12.0  # Å; in a longer one, k = 0 stands for all k
_COLUMNS, _COLUMNS_WITH_K = 8, 16
_ROUGHNESS = 3e-3  # far, small tiles hardly move a level, and are most of the cost
_MARGIN = 0.005  # of the width, beyond the bounds found
_SIGMAS = 4  # of the noise in a count of states that a quantile allows for
_EDGE_ROUGHNESS = 50  # over the threshold
_EDGE_STEPS = 12, 240  # the least and the most, in the search for the gap's edges
_EDGE_RESOLUTION = 6  # steps for each square root of the width over the gap
_SPREAD_EVENLY = np.array([0.8191725134, 0.6710436067, 0.5497004779])  # powers of the root of x⁴ = x + 1


class Probes:
    """Columns of random signs, the same however the rows are shared out. In a short cell each has its own k.

    Bands often end at the corners of the zone, which would however bias an average.
    """

    def __init__(self, algebra: TileAlgebra, columns: int = _COLUMNS, seed: int = 0, corners: bool = True) -> None:
        self.algebra, is_short = algebra, algebra.periods < _SHORT_CELL
        self.columns = max(columns, _COLUMNS_WITH_K) if is_short.any() else columns
        self.k: Array | None = None
        if is_short.any():
            self.k = (0.5 + np.outer(np.arange(1, self.columns + 1), _SPREAD_EVENLY)) % 1 * is_short
            if corners:
                points = np.unique(np.array(list(itertools.product((0, 0.5), repeat=3))) * is_short, axis=0)
                self.k[: len(points)] = points
        bits = (algebra.own_orbitals + (seed + 1 << 40)).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # splitmix64
            bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
        signs = 1.0 - 2.0 * (bits[:, None] >> np.arange(self.columns, dtype=np.uint64) & np.uint64(1))
        self.vectors = signs.astype(algebra.dtype if self.k is None else np.result_type(algebra.dtype, np.complex64))

    def operator(self, matrix: Matrix, roughness: float = 0) -> Apply:
        return self.algebra.operator(matrix, self.columns, self.k, roughness)

    def dots(self, left: Array, right: Array) -> Array:
        """The real part of the inner product of each pair of columns."""
        return total(self.algebra.tiles, np.einsum("ij,ij->j", left.conj(), right).real.astype(float))


class Lanczos:
    """One run for each column of `start`. Nothing is reorthogonalised: extremes and weights bear that."""

    def __init__(self, probes: Probes, apply: Apply, start: Array) -> None:
        self._probes, self._apply = probes, apply
        self._diagonal: list[Array] = []
        self._beside: list[Array] = []
        self._previous, self._next = np.zeros_like(start), start
        self._length = np.sqrt(probes.dots(start, start))

    def run(self, steps: int) -> "Lanczos":
        """Until there have been so many steps."""
        real = self._next.real.dtype
        while len(self._diagonal) < steps:
            is_spent = self._length < np.sqrt(np.finfo(real).tiny)
            vector = self._next * (~is_spent / np.where(is_spent, 1, self._length)).astype(real)
            self._next = self._apply(vector) - self._length.astype(real) * self._previous
            alpha = self._probes.dots(vector, self._next)
            self._next -= alpha.astype(real) * vector
            self._previous, self._length = vector, np.sqrt(self._probes.dots(self._next, self._next))
            self._diagonal.append(np.where(is_spent, self._diagonal[0], alpha) if self._diagonal else alpha)
            self._beside.append(self._length)
        return self

    def ritz(self) -> tuple[Array, Array, Array]:
        """By column: the values, ascending; their weights in the start; and bounds on their errors."""
        steps = np.arange(len(self._diagonal))
        matrices = np.zeros((self._probes.columns, len(steps), len(steps)))
        matrices[:, steps, steps] = np.transpose(self._diagonal)
        matrices[:, steps[1:], steps[:-1]] = np.transpose(self._beside)[:, :-1]
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
        return values, vectors[:, 0] ** 2, np.abs(vectors[:, -1]) * self._beside[-1][:, None]


@dataclass(frozen=True)
class Spectrum:
    """Bounds that are likely, not certain, and a coarse density of states."""

    low: float
    high: float
    levels: Array  # by column, like the weights
    weights: Array
    orbitals: int

    @classmethod
    def of(cls, algebra: TileAlgebra, matrix: Matrix, steps: int, roughness: float = _ROUGHNESS) -> "Spectrum":
        probes = Probes(algebra)
        levels, weights, errors = Lanczos(probes, probes.operator(matrix, roughness), probes.vectors).run(steps).ritz()
        lowest, highest = levels[:, 0].argmin(), levels[:, -1].argmax()
        low, high = levels[lowest, 0] - errors[lowest, 0] / 2, levels[highest, -1] + errors[highest, -1] / 2
        margin = _MARGIN * (high - low) * (1 if probes.k is None else 4) + 1e-6 * max(abs(low), abs(high)) + 1e-300
        return cls(float(low - margin), float(high + margin), levels, weights, algebra.orbitals)

    @property
    def width(self) -> float:
        return self.high - self.low

    def covering(self, low: float, high: float) -> "Spectrum":
        margin = _MARGIN * self.width
        return replace(self, low=min(self.low, low - margin), high=max(self.high, high + margin))

    def levels_around(self, energy: float) -> tuple[float, float]:
        """Outer edges for a gap at this energy. Some state lies between any two levels of a column."""
        below = (self.levels < energy).sum(axis=1)
        padded, columns = (
            np.pad(self.levels, ((0, 0), (2, 2)), constant_values=(-np.inf, np.inf)),
            np.arange(len(below)),
        )
        return float(padded[columns, below].min()), float(padded[columns, below + 3].max())

    def outer_edges(self, states: float) -> tuple[float, float]:
        """An energy under the highest of so many lowest states, and one over the next.

        By Chebyshev, Markov and Stieltjes, the weight below a level lies between the sums of the
        weights without it and with it.
        """
        share = min(max(states / self.orbitals, 0), 1)
        noise = _SIGMAS * math.sqrt(2 * share * (1 - share) / (self.orbitals * len(self.levels)))
        energies = np.sort(self.levels, axis=None)
        passed = (self.levels[None] <= energies[:, None, None]).sum(axis=2)  # by energy and column
        below = np.pad(np.cumsum(self.weights, axis=1), ((0, 0), (2, 0)))
        below, columns = np.pad(below, ((0, 0), (0, 1)), "edge"), np.arange(len(self.levels))
        at_most, at_least = below[columns, passed + 2].mean(axis=1), below[columns, passed].mean(axis=1)
        under, over = energies[at_most < share - noise], energies[at_least > share + noise]
        return float(under.max(initial=self.low)), float(over.min(initial=self.high))


def gap_edges(
    algebra: TileAlgebra, f: Matrix, x: Matrix, spectrum: Spectrum, threshold: float, commutes: bool
) -> tuple[float, float]:
    """The highest level of F in the range of the projector X, and the lowest outside it. Both err outwards.

    Half the columns seek each. Whatever leaks from the other subspace has the least eigenvalue, zero.
    Unless X nearly `commutes` with F, it must stand on both sides, or the operator is far from Hermitian.
    """
    probes = Probes(algebra, seed=1)
    if probes.k is not None:
        points = np.tile(probes.k, (2, 1))
        probes = Probes(algebra, 2 * probes.columns, seed=1)
        probes.k = points
    roughness = min(_ROUGHNESS, _EDGE_ROUGHNESS * threshold)
    times_f, times_x, half = probes.operator(f, roughness), probes.operator(x, roughness), probes.columns // 2
    real = probes.vectors.real.dtype
    origin, is_empty = (
        np.repeat(np.array([spectrum.low, spectrum.high], real), half),
        np.repeat(np.array([0, 1], real), half),
    )

    def project(vectors: Array) -> Array:
        return times_x(vectors) - is_empty * vectors  # X, or X − I

    def apply(vectors: Array) -> Array:
        inside = vectors if commutes else project(vectors) * (1 - 2 * is_empty)
        return project(times_f(inside) - origin * inside)

    lanczos = Lanczos(probes, apply, project(probes.vectors))
    steps = _EDGE_STEPS[0]
    while True:
        tops = lanczos.run(steps).ritz()[0][:, -1]
        homo, lumo = spectrum.low + tops[:half].max(), spectrum.high - tops[half:].max()
        needed = _EDGE_RESOLUTION * math.sqrt(spectrum.width / max(lumo - homo, 1e-6 * spectrum.width))
        if steps >= min(needed, _EDGE_STEPS[1]):
            return float(homo), float(lumo)
        steps = min(math.ceil(1.1 * needed), 2 * steps, _EDGE_STEPS[1])
