"""Fermi-operator expansion (FOE), after Goedecker and Colombo, doi:10.1103/PhysRevLett.73.122.

X = 1 / (1 + exp((F − μ) / kT)) is summed as Σ cₙ·Tₙ(2Y − I), where Y is a polynomial in F with levels in [0, 1].
Only a window of some thirty kT around μ is partly filled. Purification steps stretch it over most of [0, 1] in a
logarithmic number of products, and a short Chebyshev series does the rest, summed as by Paterson and Stockmeyer,
doi:10.1137/0202007. The traces of its terms give the count and the entropy at any μ in the window for no more products.

Nothing is folded: the folded states would oscillate in every term, and so reach much further.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from multiply.solvers.progress import Progress
from multiply.solvers.purify import constants
from multiply.solvers.purify.folding import Fold, bounded_moments, energies_of, level_of, turned_over
from multiply.solvers.purify.gapless import check_range
from multiply.spectral.spectrum import Filling, Spectrum
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles, trace_products
from shared.base.arrays import Array


class Occupations(NamedTuple):
    x: Tiles
    chemical_potential: float
    entropy: float  # over Boltzmann's constant, with one electron in each state


def _occupation(excess: Array) -> Array:
    return scipy.special.expit(-excess)


def _entropy(excess: Array) -> Array:
    return scipy.special.entr(scipy.special.expit(excess)) + scipy.special.entr(scipy.special.expit(-excess))


def _angle(level: float) -> float:
    return math.acos(1 - 2 * min(max(level, 0), 1)) / math.pi


def _stretching(empty: float, full: float) -> tuple[list[Fold], list[float], float, float]:
    """The steps that widen an interval of levels enough, its width after each, and its ends after the last."""
    folds, widths = [], []
    while 0 < _angle(full) - _angle(empty) < constants.STRETCHED:
        folds.append(Fold(lowers=_angle(empty) > 1 - _angle(full), edge=0))
        empty, full = folds[-1](empty), folds[-1](full)
        widths.append(full - empty)
    return folds, widths, empty, full


class _Window:
    """Functions of F that are flat outside an interval of energy, as series in a stretched F."""

    def __init__(
        self, algebra: TileAlgebra, spectrum: Spectrum, centre: float, temperature: float, threshold: float
    ) -> None:
        self.algebra, self.spectrum, self.temperature, self.threshold = algebra, spectrum, temperature, threshold
        tolerance = max(constants.SERIES_REMAINDER * threshold, 1e-14)
        self.reach = (constants.LEEWAY + math.log(1 / tolerance)) * temperature
        ends = level_of(spectrum, centre + self.reach), level_of(spectrum, centre - self.reach)
        self._folds, self._widths, empty, full = _stretching(*ends)
        nodes = (1 + np.cos(np.pi * (np.arange(constants.NODES) + 0.5) / constants.NODES)) / 2
        self._energies = energies_of(spectrum, self._folds, np.clip(nodes, empty, full))

        # The entropy needs more terms than the occupation does.
        levels = centre + constants.LEEWAY * temperature * np.array([-1, 0, 1])
        sizes = np.abs([self._chebyshev(_entropy, mu) for mu in levels]).max(axis=0)
        self._tails = np.cumsum(sizes[::-1])[::-1]  # how much the terms from each on matter
        terms = int(np.flatnonzero(sizes > tolerance).max(initial=2)) + 1
        self._short = max(math.ceil(math.sqrt(2 * terms)), 2)
        self._long = max(math.ceil(terms / self._short), 2)

    def _chebyshev(self, function: Callable[[Array], Array], mu: float) -> Array:
        coefficients = scipy.fft.dct(function((self._energies - mu) / self.temperature)) / constants.NODES
        coefficients[0] /= 2
        return coefficients

    def _coefficients(self, function: Callable[[Array], Array], mu: float) -> Array:
        """Returns those of T_i·T_jm by j and i, where m counts the short terms: 2·T_i·T_jm = T_jm+i + T_jm−i."""
        table = self._chebyshev(function, mu)[: self._long * self._short].reshape(self._long, self._short)
        for j in range(self._long - 1, 0, -1):
            table[j - 1, 1:] -= table[j, :0:-1]
            table[j, 1:] *= 2
        return table

    def _next(self, factor: Tiles, last: Tiles, before: Tiles, degree: int, progress: Progress) -> Tiles:
        importance = min(max(constants.SERIES_GROWTH * self._tails[degree], 1e-300), 1)
        threshold = min(self.threshold / importance, max(constants.LOOSEST, self.threshold))
        result = self.algebra.product(factor, last, threshold, 2, (-1, before), hermitian=True)
        progress.step("series", self._tails[degree], result)
        return result

    def expand(self, f: Tiles, progress: Progress) -> None:
        """Make the short terms, and find the traces of their products with the long ones."""
        algebra, x = self.algebra, turned_over(self.algebra, f, self.spectrum)
        first_fill = f.moments.fill
        for fold, width in zip(self._folds, self._widths, strict=True):
            x = fold.applied(algebra, x, self.threshold * width)
            progress.step("stretching", 1 - width, x)
            check_range(bounded_moments(x), first_fill, self.temperature)
        self._terms = terms = [algebra.identity(), algebra.sum((2, x), shift=-1)]
        while len(terms) <= self._short:
            terms.append(self._next(terms[1], terms[-1], terms[-2], len(terms), progress))
        self._stride = terms.pop()
        longs, traces = [terms[0], self._stride], []
        for j in range(self._long):
            if j > 1:
                longs = [longs[1], self._next(self._stride, longs[1], longs[0], (j - 1) * self._short, progress)]
            traces.append(trace_products(*((term, longs[min(j, 1)]) for term in terms)))
        self._traces = np.array(traces)

    def trace(self, function: Callable[[Array], Array], mu: float) -> float:
        return float((self._coefficients(function, mu) * self._traces).sum())

    def occupations(self, mu: float, progress: Progress) -> Tiles:
        """Sums the series by Clenshaw's recurrence in the first long term."""
        algebra, table = self.algebra, self._coefficients(_occupation, mu)
        last = algebra.sum(
            *zip(table[-1], self._terms, strict=True), threshold=constants.SERIES_REMAINDER * self.threshold
        )
        before: list[tuple[float, Tiles]] = []
        for j in range(self._long - 2, -1, -1):
            rest = algebra.sum(
                *zip(table[j], self._terms, strict=True), *before, threshold=constants.SERIES_REMAINDER * self.threshold
            )
            before = [(-1.0, last)]
            last = algebra.product(self._stride, last, self.threshold, 2 if j else 1, (1, rest), hermitian=True)
            progress.step("occupations", float(np.abs(table[j]).max()), last)
        return last


def _root(window: _Window, states: float, low: float, high: float) -> float:
    """Returns the μ at which the count is right, or the end that is nearer to it."""

    def excess(mu: float) -> float:
        return window.trace(_occupation, mu) - states

    if excess(low) >= 0 or excess(high) <= 0:
        return low if excess(low) >= 0 else high
    return float(scipy.optimize.brentq(excess, low, high, xtol=1e-12 * window.temperature))


def occupy(
    algebra: TileAlgebra,
    f: Tiles,
    spectrum: Spectrum,
    filling: Filling,
    mu: float,
    threshold: float,
    progress: Progress,
) -> Occupations:
    """`mu` is the chemical potential, or a guess at it if the filling has a count."""
    temperature, states = filling.temperature, filling.states
    low, high, stride = -math.inf, math.inf, 0.0  # μ lies between the first two
    for _ in range(constants.MOST_WINDOWS):
        window, centre = _Window(algebra, spectrum, mu, temperature, threshold), mu
        window.expand(f, progress)
        if states is None:
            break
        mu = _root(window, states, centre - constants.LEEWAY * temperature, centre + constants.LEEWAY * temperature)
        excess = window.trace(_occupation, mu) - states
        low, high = (low, mu) if excess > 0 else (mu, high)
        # In a gap the count hardly depends on μ, and the errors of two windows can contradict each other.
        if abs(excess) < constants.TRACE_NOISE * threshold * states or high - low < temperature:
            break
        # Further out the count is rough, but it still shows where to look next.
        next_mu = _root(window, states, centre - window.reach, centre + window.reach)
        if abs(next_mu - centre) > 0.9 * window.reach:
            stride = max(2 * stride, 2 * window.reach)
            next_mu = centre - math.copysign(stride, excess)
        if not low < next_mu < high:
            next_mu = (low + high) / 2 if math.isfinite(low + high) else centre - math.copysign(window.reach, excess)
        mu = next_mu
    return Occupations(window.occupations(mu, progress), mu, max(window.trace(_entropy, mu), 0))
