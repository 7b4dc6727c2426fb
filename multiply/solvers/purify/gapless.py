"""Telling a metal from a narrow gap while X is still small, and giving up where X would reach too far."""

import math

import numpy as np

from multiply.solvers.common import ConvergenceError, NoGap
from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal
from multiply.spectral import zone
from multiply.spectral.bloch import BlochSums
from multiply.spectral.constants import NARROWEST_GAP, POINTS_AT_ONCE
from multiply.spectral.lanczos import Probes
from multiply.spectral.spectrum import Filling, Spectrum
from multiply.tiles.matrix import Moments
from shared.base.arrays import Array
from shared.base.errors import Failure
from shared.space.sites import MOST_CELLS


class TooFar(ConvergenceError, Failure):
    """K reaches further than time or memory would allow."""

    CAUSE = "the density matrix reaches too far"

    @classmethod
    def at(cls, temperature: float, extent: str) -> "TooFar":
        if temperature:
            return cls(f"the temperature is so low that the density matrix {extent}: raise it")
        return cls(f"the system has no gap, or one so narrow that the density matrix {extent}: give a temperature")


def check_range(moments: Moments, first_fill: float, temperature: float) -> None:
    if moments.cells > MOST_CELLS // 2 - 8:
        raise TooFar.at(temperature, f"reaches beyond {moments.cells} cells")
    if moments.cells and moments.fill > max(constants.MOST_FILL, constants.SPREAD * first_fill):
        raise TooFar.at(temperature, f"has over {moments.fill:,.0f} values in a row")


def _bands_overlap(basis: Orthonormal, filling: Filling, narrowest: float) -> bool:
    """Judges from the levels of F at some hundred points."""
    sums, mu = BlochSums(basis.f.stored), filling.chemical_potential
    full = round(filling.states or 0)
    if mu is not None:
        full = int((np.linalg.eigvalsh(sums.at(np.zeros((1, 3)))) < mu).sum())

    def bands(points: Array) -> Array:
        distinct, which = np.unique(points.reshape(-1, 3), axis=0, return_inverse=True)
        levels = np.concatenate([np.linalg.eigvalsh(sums.at(k[None])) for k in distinct])
        levels = np.pad(levels, ((0, 0), (1, 1)), constant_values=(-1e30, 1e30))
        return levels[which.reshape(2, -1), [[full], [full + 1]]]

    edges = zone.EdgeSearch(bands, sums.axes, constants.ROUGH_EDGES, narrowest).everywhere().towards_crossing().edges
    return edges.gap < narrowest or (mu is not None and not edges.homo < mu < edges.lumo)


def _widest_gap(values: Array, low: float, high: float) -> float:
    """Returns the widest that could begin between two energies. A gap holds at most one Ritz value of a column."""
    tops = values[(low <= values) & (values <= high)]
    if not len(tops):
        return math.inf
    padded = np.pad(values, ((0, 0), (0, 2)), constant_values=np.inf)
    second_above = np.min([column[np.searchsorted(column, tops, "right") + 1] for column in padded], axis=0)
    return float((second_above - tops).max())


def _levels_are_dense(basis: Orthonormal, filling: Filling) -> bool:
    """Whether the Ritz values go on closing up wherever the Fermi level may lie."""
    algebra = basis.algebra
    probes = Probes(algebra, zone.survey(basis.f.reach > 0, POINTS_AT_ONCE), seed=4)
    lanczos = probes.lanczos(basis.f).run(constants.CLOSING_STEPS[0])
    window, last = Spectrum.from_run(lanczos, algebra.orbitals, 0).outer_edges(filling), math.inf
    for steps in constants.CLOSING_STEPS:
        bound = _widest_gap(lanczos.run(steps).values(), *window)
        if not bound < constants.STILL_CLOSING * last:
            return False
        last = bound
    return True


class GapCheck:
    """It is called at each step. Each test is made once, when it has come to cost no more than a few steps."""

    def __init__(self, basis: Orthonormal, spectrum: Spectrum, filling: Filling, least_gap: float) -> None:
        self._basis, self._filling = basis, filling
        self._narrowest = max(NARROWEST_GAP * spectrum.width, least_gap)
        self._first_fill = basis.f.moments.fill
        self._fill_for_bands: float = max(
            constants.FILL_FOR_BANDS * basis.algebra.orbitals, constants.SPREAD_FOR_BANDS * self._first_fill
        )
        self._fill_for_lanczos = max(constants.FILL_FOR_LANCZOS, constants.SPREAD * self._first_fill)

    def __call__(self, moments: Moments) -> None:
        if not moments.cells:  # a molecule cannot spread further than itself
            return
        if moments.fill > self._fill_for_bands:
            self._fill_for_bands = self._fill_for_lanczos = math.inf
            if _bands_overlap(self._basis, self._filling, self._narrowest):
                raise NoGap
        elif moments.fill > self._fill_for_lanczos:
            self._fill_for_lanczos = math.inf
            if _levels_are_dense(self._basis, self._filling):
                raise NoGap
        check_range(moments, self._first_fill, 0)
