"""Filling the levels of a k-grid, for one spin or for two that share a Fermi level."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from multiply.solvers.diagonalise import constants
from multiply.solvers.diagonalise.dense import ABSENT
from multiply.spectral.spectrum import Filling
from multiply.spectral.zone import Edges
from shared.base.arrays import Array
from shared.base.errors import InputError


@dataclass(frozen=True, eq=False)
class Occupied:
    """The arrays are by spin, point and level. Sums are for one electron in each state."""

    levels: Array
    weights: Array  # by point
    occupations: Array
    chemical_potential: float
    temperature: float
    edges: Edges  # at zero temperature. Bands that overlap give a HOMO over the LUMO

    def by_spin(self, values: Array) -> Array:
        return values.sum(axis=2) @ self.weights

    @property
    def states(self) -> Array:
        return self.by_spin(self.occupations)

    @property
    def energies(self) -> Array:
        return self.by_spin(self.occupations * self.levels)

    @property
    def energies_by_point(self) -> Array:
        """The band energies less μ for each electron, which in a metal makes them smooth."""
        level = self.chemical_potential if self.temperature else 0
        return (self.occupations * (self.levels - level)).sum(axis=(0, 2))

    @property
    def entropy_terms(self) -> Array:
        if not self.temperature:
            return np.zeros(len(self.levels))
        return -self.temperature * self.by_spin(
            scipy.special.entr(self.occupations) + scipy.special.entr(1 - self.occupations)
        )

    @property
    def idempotencies(self) -> Array:
        return np.sqrt(self.by_spin((self.occupations * (1 - self.occupations)) ** 2) / np.maximum(self.states, 1))


def edges_by_point(levels: Array, full: Array) -> Array:
    """The highest full and the lowest empty level at each point, given the number of full bands of each spin."""
    padded = np.pad(levels, ((0, 0), (0, 0), (1, 1)), constant_values=(-ABSENT, ABSENT))
    spins = np.arange(len(levels))
    return np.array([padded[spins, :, full].max(axis=0), padded[spins, :, full + 1].min(axis=0)])


class _Tail:
    """The particles in the levels on one side of a cut, given their distances from the first of them, in kT."""

    def __init__(self, distances: Array, shares: Array) -> None:
        self._factors = np.exp(-distances)
        self._weighted = shares * self._factors

    def log_count(self, excess: float) -> float:
        """Takes a chemical potential that lies `excess` beyond the first level. No term needs an exponential."""
        if not len(self._factors):
            return -math.inf
        return excess + math.log(float((self._weighted / (1 + math.exp(excess) * self._factors)).sum()))


def _fermi_level(levels: Array, weights: Array, states: float, temperature: float) -> float:
    """Electrons above the middle are weighed against holes below it, which in a gap are too few to show in a sum."""
    order = np.argsort(levels, axis=None)[: np.count_nonzero(levels < ABSENT)]
    ordered, shares = levels.ravel()[order], np.broadcast_to(weights[:, None], levels.shape).ravel()[order]
    below = min(int(np.searchsorted(np.cumsum(shares), states + 1e-9)), len(ordered) - 1)
    missing = states - math.fsum(shares[:below].tolist())
    log_missing = math.log(missing) if missing > 1e-9 or not below else -math.inf
    top, bottom = ordered[max(below - 1, 0)], ordered[below]
    electrons = _Tail((ordered[below:] - bottom) / temperature, shares[below:])
    holes = _Tail((top - ordered[:below]) / temperature, shares[:below])

    def imbalance(mu: float) -> float:
        log_holes = np.logaddexp(holes.log_count((top - mu) / temperature), log_missing)
        return electrons.log_count((mu - bottom) / temperature) - float(log_holes)

    reach = constants.FERMI_REACH * temperature
    return float(scipy.optimize.brentq(imbalance, top - reach, bottom + reach, xtol=1e-12 * temperature))


def occupied(levels: Array, weights: Array, filling: Filling) -> Occupied:
    mu, temperature, available = (
        filling.chemical_potential,
        filling.temperature,
        (levels < ABSENT).sum(axis=(0, 2)).min(),
    )
    if filling.states is not None and filling.states > available - (1e-9 if temperature else 0):
        raise InputError(f"S has only {available} independent directions, too few for {filling.states:g} full states")
    if temperature:
        mu = _fermi_level(levels, weights, filling.states or 0, temperature) if mu is None else mu
        return Occupied(
            levels, weights, scipy.special.expit((mu - levels) / temperature), mu, temperature, Edges(mu, mu)
        )

    # An insulator has the same number of full bands at every point, so any point says how many.
    if mu is None:
        lowest = np.argsort(levels[:, 0], axis=None, kind="stable")[: round(filling.states or 0)]
        full = np.bincount(lowest // levels.shape[2], minlength=len(levels))
    else:
        full = (levels[:, 0] < mu).sum(axis=1)
    homo, lumo = edges_by_point(levels, full)
    edges = Edges(float(homo.max()), float(lumo.min()))
    occupations = np.broadcast_to(np.arange(levels.shape[2]) < full[:, None, None], levels.shape).astype(float)
    return Occupied(levels, weights, occupations, edges.middle if mu is None else mu, 0.0, edges)
