"""What a few Lanczos steps tell of the spectrum of a Hermitian matrix."""

import math
from dataclasses import dataclass, replace

import numpy as np

from multiply.spectral import constants
from multiply.spectral.lanczos import Lanczos, Probes
from multiply.spectral.zone import Edges
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array


@dataclass(frozen=True)
class Filling:
    """The number of occupied states, or else the chemical potential."""

    states: float | None
    chemical_potential: float | None = None
    temperature: float = 0.0


@dataclass(frozen=True)
class Spectrum:
    """Bounds that are likely, not certain, and a coarse density of states."""

    low: float
    high: float
    levels: Array  # by column, like the weights
    weights: Array
    orbitals: int

    @classmethod
    def of(cls, algebra: TileAlgebra, matrix: Tiles, steps: int, roughness: float = constants.ROUGHNESS) -> "Spectrum":
        probes = Probes.for_extremes(algebra, matrix)
        lanczos = probes.lanczos(matrix, roughness).run(steps)
        is_short_cell = probes.columns > 8
        return cls.from_run(lanczos, algebra.orbitals, constants.MARGIN_WITH_K if is_short_cell else constants.MARGIN)

    @classmethod
    def for_purifying(cls, algebra: TileAlgebra, f: Tiles, filling: Filling) -> "Spectrum":
        spectrum, mu = cls.of(algebra, f, constants.PURIFYING_STEPS), filling.chemical_potential
        return spectrum if mu is None else spectrum.covering(mu, mu)

    @classmethod
    def from_run(cls, lanczos: Lanczos, orbitals: int, margin: float) -> "Spectrum":
        """`margin` is the share of the width that is added at each end."""
        levels, weights, errors = lanczos.ritz()
        lowest, highest = levels[:, 0].argmin(), levels[:, -1].argmax()
        low, high = levels[lowest, 0] - errors[lowest, 0] / 2, levels[highest, -1] + errors[highest, -1] / 2
        added = margin * (high - low) + 1e-6 * max(abs(low), abs(high)) + 1e-300
        return cls(float(low - added), float(high + added), levels, weights, orbitals)

    @property
    def width(self) -> float:
        return self.high - self.low

    def noise(self, states: float) -> float:
        """The most by which the weights are likely to miscount so many states."""
        share = min(max(states / self.orbitals, 0), 1)
        return constants.COUNT_SIGMAS * math.sqrt(2 * share * (1 - share) * self.orbitals / len(self.levels))

    def covering(self, low: float, high: float) -> "Spectrum":
        margin = constants.MARGIN * self.width
        return replace(self, low=min(self.low, low - margin), high=max(self.high, high + margin))

    def outer_edges(self, filling: Filling) -> Edges:
        """An energy at or under the HOMO, and one at or over the LUMO."""
        if filling.chemical_potential is None:
            return self._around_count(filling.states or 0)
        return self._around_energy(filling.chemical_potential)

    def _around_energy(self, energy: float) -> Edges:
        """Some state lies between any two levels of a column."""
        below, columns = (self.levels < energy).sum(axis=1), np.arange(len(self.levels))
        padded = np.pad(self.levels, ((0, 0), (2, 2)), constant_values=(-np.inf, np.inf))
        return Edges(float(padded[columns, below].min()), float(padded[columns, below + 3].max()))

    def _around_count(self, states: float) -> Edges:
        """By Chebyshev, Markov and Stieltjes, the weight below a level lies between the sums of the
        weights without it and with it."""
        share, noise = min(max(states / self.orbitals, 0), 1), self.noise(states) / self.orbitals
        energies = np.sort(self.levels, axis=None)
        passed = (self.levels[None] <= energies[:, None, None]).sum(axis=2)  # by energy and column
        below = np.pad(np.cumsum(self.weights, axis=1), ((0, 0), (2, 0)))
        below, columns = np.pad(below, ((0, 0), (0, 1)), "edge"), np.arange(len(self.levels))
        at_most, at_least = below[columns, passed + 2].mean(axis=1), below[columns, passed].mean(axis=1)
        under, over = energies[at_most < share - noise], energies[at_least > share + noise]
        return Edges(float(under.max(initial=self.low)), float(over.min(initial=self.high)))
