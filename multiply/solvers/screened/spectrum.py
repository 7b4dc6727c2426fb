"""What a few Lanczos steps tell of the spectrum of a Hermitian matrix."""

import math
from dataclasses import dataclass, replace

import numpy as np

from multiply import Matrix
from multiply.solvers import constants
from multiply.solvers.problem import Filling
from multiply.solvers.screened.lanczos import Lanczos, Probes
from multiply.solvers.zone import Edges
from multiply.tile_algebra import TileAlgebra
from shared.base.arrays import Array

_SIGMAS = 4  # of the noise in a count of states that a quantile allows for


@dataclass(frozen=True)
class Spectrum:
    """Bounds that are likely, not certain, and a coarse density of states."""

    low: float
    high: float
    levels: Array  # by column, like the weights
    weights: Array
    orbitals: int

    @classmethod
    def of(cls, algebra: TileAlgebra, matrix: Matrix, steps: int, roughness: float = constants.ROUGHNESS) -> "Spectrum":
        probes = Probes.for_extremes(algebra, matrix)
        lanczos = probes.lanczos(matrix, roughness).run(steps)
        is_short_cell = probes.columns > 8
        return cls.from_run(lanczos, algebra.orbitals, constants.MARGIN_WITH_K if is_short_cell else constants.MARGIN)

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
        share = min(max(states / self.orbitals, 0), 1)
        noise = _SIGMAS * math.sqrt(2 * share * (1 - share) / (self.orbitals * len(self.levels)))
        energies = np.sort(self.levels, axis=None)
        passed = (self.levels[None] <= energies[:, None, None]).sum(axis=2)  # by energy and column
        below = np.pad(np.cumsum(self.weights, axis=1), ((0, 0), (2, 0)))
        below, columns = np.pad(below, ((0, 0), (0, 1)), "edge"), np.arange(len(self.levels))
        at_most, at_least = below[columns, passed + 2].mean(axis=1), below[columns, passed].mean(axis=1)
        under, over = energies[at_most < share - noise], energies[at_least > share + noise]
        return Edges(float(under.max(initial=self.low)), float(over.min(initial=self.high)))
