"""Telling a metal from a narrow gap while X is still small, and giving up where X would reach too far."""

import math

import numpy as np

from multiply.primitives import BlochSums
from multiply.solvers import constants, zone
from multiply.solvers.common import ConvergenceError, NoGap
from multiply.solvers.problem import Filling
from multiply.solvers.screened.basis import Orthonormal
from multiply.solvers.screened.lanczos import Probes
from multiply.solvers.screened.spectrum import Spectrum
from multiply.tile_algebra import Moments
from shared.base.arrays import Array
from shared.space.sites import MOST_CELLS

_LANCZOS_STEPS = 125, 250, 500, 1000, 2000
_STILL_CLOSING = 0.75  # twice the steps halve a bound that no gap holds up
_ROUGH_EDGES = 0.05  # of the gap: enough to know that there is one


class TooFar(ConvergenceError):
    """K reaches further than time or memory would allow."""


def check_range(moments: Moments, first_fill: float, cause: str) -> None:
    if moments.cells > MOST_CELLS // 2 - 8:
        raise TooFar(f"the density matrix reaches beyond {moments.cells} cells, {cause}, or repeat the cell")
    if moments.cells and moments.fill > max(constants.MOST_FILL, constants.SPREAD * first_fill):
        raise TooFar(f"the density matrix has over {moments.fill:,.0f} values in a row, {cause}")


def _bands_overlap(basis: Orthonormal, filling: Filling, narrowest: float) -> bool:
    """From the levels of F at some hundred points."""
    sums, mu = BlochSums(basis.f), filling.chemical_potential
    full = round(filling.states or 0)
    if mu is not None:
        full = int((np.linalg.eigvalsh(sums.at(np.zeros((1, 3)))) < mu).sum())

    def bands(points: Array) -> Array:
        distinct, which = np.unique(points.reshape(-1, 3), axis=0, return_inverse=True)
        levels = np.concatenate([np.linalg.eigvalsh(sums.at(k[None])) for k in distinct])
        levels = np.pad(levels, ((0, 0), (1, 1)), constant_values=(-1e30, 1e30))
        return levels[which.reshape(2, -1), [[full], [full + 1]]]

    edges = zone.EdgeSearch(bands, sums.axes, _ROUGH_EDGES, narrowest).everywhere().edges
    return edges.gap < narrowest or (mu is not None and not edges.homo < mu < edges.lumo)


def _widest_gap(values: Array, low: float, high: float) -> float:
    """That could begin between two energies. A gap holds at most one Ritz value of any column."""
    tops = values[(low <= values) & (values <= high)]
    if not len(tops):
        return math.inf
    padded = np.pad(values, ((0, 0), (0, 2)), constant_values=np.inf)
    second_above = np.min([column[np.searchsorted(column, tops, "right") + 1] for column in padded], axis=0)
    return float((second_above - tops).max())


def _levels_are_dense(basis: Orthonormal, filling: Filling) -> bool:
    """Whether the Ritz values go on closing up wherever the Fermi level may lie."""
    algebra = basis.algebra
    probes = Probes(algebra, zone.survey(algebra.reach(basis.f) > 0, zone.POINTS_AT_ONCE), seed=4)
    lanczos = probes.lanczos(basis.f).run(_LANCZOS_STEPS[0])
    window, last = Spectrum.from_run(lanczos, algebra.orbitals, 0).outer_edges(filling), math.inf
    for steps in _LANCZOS_STEPS:
        bound = _widest_gap(lanczos.run(steps).values(), *window)
        if not bound < _STILL_CLOSING * last:
            return False
        last = bound
    return True


class GapCheck:
    """Called at each step. Each test is made once, when it has come to cost no more than a few steps."""

    def __init__(self, basis: Orthonormal, spectrum: Spectrum, filling: Filling, least_gap: float) -> None:
        self._basis, self._filling = basis, filling
        self._narrowest = max(constants.NARROWEST_GAP * spectrum.width, least_gap)
        self._first_fill = basis.algebra.moments(basis.f).fill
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
        check_range(moments, self._first_fill, "as the gap is narrow. Give a temperature")
