"""Bands and the Fermi level of twisted bilayers on one core, beside scipy's `splu` and `eigsh`."""

import argparse
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import optimize, special
from scipy.sparse.linalg import LinearOperator, eigsh, splu
from threadpoolctl import threadpool_limits

from multiply.bands import band_structure, density_of_states
from shared.base import memory
from shared.base.arrays import Array
from tools.bench import Rows, judged
from tools.bilayer import Bilayer

_PATH_CASES = [(28, 1, 6.0), (5, 13, 3.7)]  # m, the orbitals on each atom, and their reach in Å
_FOR_FERMI, _LARGE = 13, 57
_BANDS, _POINTS, _FINE_GRID = 40, 6, 9
_DIRAC_POINT, _ROOM_TEMPERATURE = 0.8, 0.025852  # eV


@contextmanager
def _on_one_core() -> Iterator[None]:
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too coarse for a broadening")
        yield


def _rival(bilayer: Bilayer, k: Array, energy: float) -> tuple[int, Array, float]:
    """Returns how many levels lie under those nearest the energy, those levels, and the seconds."""
    h, s = bilayer.at(k)
    began = time.perf_counter()
    lu = splu(h - energy * s, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    solve = LinearOperator(h.shape, lu.solve, dtype=complex)
    levels = np.sort(eigsh(h, _BANDS, s.tocsr(), energy, OPinv=solve, tol=1e-8, return_eigenvectors=False))
    seconds = time.perf_counter() - began
    return int((lu.U.diagonal().real < 0).sum() - (levels < energy).sum()), levels, seconds


def _path(points: int) -> Array:
    """The steps are those of 60 points along ΓMKΓ."""
    return np.array([0.2, 0.05, 0]) + np.outer(np.arange(points), [0.023, 0, 0])


def _timed_path(bilayer: Bilayer, points: int) -> tuple[Array, Array, float, float]:
    """Returns the last point's bands and levels, the seconds until the first is done, and those for each further."""
    h, s = bilayer.matrices()
    with tempfile.TemporaryDirectory() as folder:
        began = time.time()
        found = band_structure(h, s, _path(points), bilayer.orbitals, bands=_BANDS, method="sparse", checkpoint=folder)
        first, *_, last = sorted(file.stat().st_mtime for file in Path(folder).iterdir())
    return found.numbers[0], found.energies[0, -1], first - began, (last - first) / (points - 1)


def _rivals_fermi_level(bilayer: Bilayer, grid: int) -> tuple[float, float]:
    """On a grid that is centred on Γ, of which time reversal spares half. Returns the seconds too."""
    points = (np.indices((grid, grid, 1)).reshape(3, -1).T - [(grid - 1) / 2, (grid - 1) / 2, 0]) / grid
    below, levels, seconds = zip(*(_rival(bilayer, k, _DIRAC_POINT) for k in points[: (grid**2 + 1) // 2]), strict=True)
    weights = np.r_[[2] * (grid**2 // 2), [1] * (grid % 2)]

    def excess(level: float) -> float:
        filled = below + special.expit((level - np.array(levels)) / _ROOM_TEMPERATURE).sum(axis=1)
        return float(np.average(filled, weights=weights) - bilayer.orbitals / 2)

    return optimize.brentq(excess, 0, 2), sum(seconds)


def run(options: argparse.Namespace) -> Rows:
    with _on_one_core():
        band_structure(*Bilayer.of(1).matrices(), [0, 0, 0], 2)  # loads the kernels
        for m, orbitals, reach in _PATH_CASES:
            bilayer = Bilayer.of(m, orbitals, reach)
            numbers, ours, first, each = _timed_path(bilayer, _POINTS)
            runs = [_rival(bilayer, _path(_POINTS)[-1], float(np.median(ours)) + 1e-4) for _ in range(2)]
            below, theirs, seconds = min(runs, key=lambda run: run[2])
            _, in_ours, in_theirs = np.intersect1d(numbers, below + 1 + np.arange(_BANDS), return_indices=True)
            yield judged(
                f"{len(bilayer.atoms):,} atoms of {orbitals} orbitals: the first k, with the set-up (s)", first
            )
            yield judged("  each further k (s)", each)
            yield judged("  over splu and eigsh", each / seconds, most=0.5)
            yield judged("  worst difference (µeV)", 1e6 * np.abs(ours[in_ours] - theirs[in_theirs]).max(), most=1)

        bilayer = Bilayer.of(_FOR_FERMI)
        (h, s), began = bilayer.matrices(), time.perf_counter()
        found = density_of_states(h, s, bilayer.orbitals, temperature=_ROOM_TEMPERATURE)
        seconds, (exact, _) = time.perf_counter() - began, _rivals_fermi_level(bilayer, _FINE_GRID)
        yield judged(f"{len(bilayer.atoms):,} atoms: the Fermi level at 300 K (s)", seconds)
        yield judged("  over splu and eigsh on 3×3", seconds / _rivals_fermi_level(bilayer, 3)[1], most=2)
        yield judged("  meV from theirs on a fine grid", 1e3 * abs(np.mean(found.fermi_level) - exact), most=2)
        yield judged("  estimated error (meV)", 1e3 * found.fermi_error)


def large(options: argparse.Namespace) -> Rows:
    with _on_one_core():
        bilayer = Bilayer.of(_LARGE)
        _, _, first, each = _timed_path(bilayer, 4)
    yield judged(f"{len(bilayer.atoms):,} atoms: the first k, with the set-up (s)", first)
    yield judged("each further k (s)", each)
    yield judged("peak memory (GB)", memory.peak() / 1e9)
