"""Quadratic steps that stretch one part of a spectrum and fold the rest away: Rubensson, doi:10.1021/ct2001705."""

from dataclasses import dataclass

import numpy as np

from multiply.solvers.common import ConvergenceError
from multiply.spectral.spectrum import Spectrum
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Moments, Tiles
from shared.base.arrays import Array


class OutOfBounds(ConvergenceError):
    """A level may have lain outside the bounds that were assumed for it, so caution might still succeed."""


@dataclass(frozen=True)
class Fold:
    """Maps [0, 1] onto itself. It keeps the order of all but the first `edge` of it, which is folded in two.

    It lowers the levels by x → ((x − e/2) / (1 − e/2))², or does the same to 1 − x and so raises them.
    """

    lowers: bool
    edge: float

    @property
    def coefficients(self) -> tuple[float, float, float]:
        """The coefficients of I, X and X²."""
        turn = self.edge / 2
        scale = 1 / (1 - turn) ** 2
        return (scale * turn**2, -2 * scale * turn, scale) if self.lowers else (0, 2 / (1 - turn), -scale)

    def __call__(self, level: float) -> float:
        constant, linear, quadratic = self.coefficients
        return constant + linear * level + quadratic * level**2

    def undone(self, levels: Array) -> Array:
        turn = self.edge / 2
        return turn + (1 - turn) * np.sqrt(levels) if self.lowers else (1 - turn) * (1 - np.sqrt(1 - levels))

    def applied(self, algebra: TileAlgebra, x: Tiles, threshold: float) -> Tiles:
        constant, linear, quadratic = self.coefficients
        return algebra.product(x, x, threshold, quadratic, (linear, x), constant, hermitian=True)


def level_of(spectrum: Spectrum, energy: float) -> float:
    """Where an energy lies when the spectrum is turned over into [0, 1]."""
    return min(max((spectrum.high - energy) / spectrum.width, 0), 1)


def turned_over(algebra: TileAlgebra, f: Tiles, spectrum: Spectrum) -> Tiles:
    return algebra.sum((-1 / spectrum.width, f), shift=spectrum.high / spectrum.width)


def energies_of(spectrum: Spectrum, folds: list[Fold], levels: Array) -> Array:
    """The energies that are turned over and then folded to these levels."""
    for fold in reversed(folds):
        levels = fold.undone(levels)
    return spectrum.high - spectrum.width * levels


def bounded_moments(x: Tiles) -> Moments:
    """Raises if a level has escaped [0, 1]."""
    moments = x.moments
    if not moments.worst < 1:
        raise OutOfBounds("the expansion diverged: H or S may be too ill-conditioned")
    return moments
