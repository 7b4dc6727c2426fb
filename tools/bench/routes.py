"""The default route beside the quicker of the screened solver and a plain k-grid in scipy, on one core."""

import argparse
import contextlib
import itertools
import math
import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg
from ase import units
from ase.build import bulk
from scipy import optimize, sparse, special
from threadpoolctl import threadpool_limits

from multiply import InputError, Layout, Matrix
from multiply.layout import distribution_of
from multiply.matrix import stored_of
from multiply.solvers import ConvergenceError, Step, density_matrix
from shared.base.arrays import Array, starts
from tools.bench import Rows, data_folder
from tools.bench.solver import droplet, timed, water
from tools.chemistry import Molecule, crystallite, periodic_matrices
from tools.models import bonded, orthogonal
from tools.tight_binding import SILICON, TightBinding

_ROUTES = "screened", "diagonalise"
_IN_EV = 1e-5 * units.Hartree
_IN_RYDBERG = 2e-5
_KELVIN = units.kB / units.Hartree
_MOST, _SLACK = 1.25, 0.1  # the default over the quicker route, and seconds besides
_GAPS = list(itertools.product((None, 0, 3, 7, 12), (3, 4, 5)))  # splittings, and cells along an axis
_LONG = 5  # seconds, from which a run is not repeated


@dataclass(frozen=True)
class Case:
    h: Matrix
    s: Matrix
    electrons: float
    accuracy: float = 1e-5
    temperature: float = 0.0
    is_gamma_enough: bool = False  # known from a smaller cell, where it would take minutes to find out


class PlainGrid:
    """What a user would write: `eigh` at every point of a grid, and the sum for K on the images that H has."""

    def __init__(self, case: Case) -> None:
        self._case, self._size = case, case.h.shape[0]
        self._sums = [self._by_image(matrix) for matrix in (case.h, case.s)]

    def _by_image(self, matrix: Matrix) -> tuple[Array, Any]:
        blocks = stored_of(matrix).blocks()
        (block, row, column), first = blocks.elements(), starts(blocks.heights)
        shifts, image = np.unique(blocks.shift, axis=0, return_inverse=True)
        element = (first[blocks.i][block] + row) * self._size + first[blocks.j][block] + column
        return shifts, sparse.csc_array((blocks.values, (element, image[block])), (self._size**2, len(shifts)))

    def _at(self, k: Array) -> list[Array]:
        phases = [np.exp(2j * np.pi * shifts @ k) if k.any() else np.ones(len(shifts)) for shifts, _ in self._sums]
        return [(values @ own).reshape(self._size, -1) for (_, values), own in zip(self._sums, phases, strict=True)]

    def _occupations(self, levels: Array) -> Array:
        states, temperature = self._case.electrons / 2, self._case.temperature
        if not temperature:
            return np.broadcast_to(np.arange(self._size) < states, levels.shape)
        mu = optimize.brentq(
            lambda mu: special.expit((mu - levels) / temperature).sum() / len(levels) - states,
            levels.min(),
            levels.max(),
        )
        return special.expit((mu - levels) / temperature)

    def energy(self, points: Array) -> float:
        levels = np.array([scipy.linalg.eigvalsh(*self._at(k)) for k in points])
        return float(2 * (self._occupations(levels) * levels).sum() / len(points))

    def solve(self, points: Array) -> Array:
        levels, vectors = zip(*(scipy.linalg.eigh(*self._at(k)) for k in points), strict=True)
        matrices = []
        for f, states in zip(self._occupations(np.array(levels)), vectors, strict=True):
            used = states[:, f > 1e-12]
            matrices.append((used * f[f > 1e-12]) @ used.conj().T)
        phases = np.exp(-2j * np.pi * self._sums[0][0] @ points.T) if len(points) > 1 else np.ones((1, 1))
        return (phases @ np.reshape(matrices, (len(points), -1))).real / len(points)

    def fine_enough(self) -> Array:
        """The coarsest grid through Γ from which on every energy is within the accuracy."""
        case, geometry = self._case, distribution_of(self._case.h.layout).directory.whole()
        heights = np.where(self._sums[0][0].any(axis=0), geometry.heights, np.inf)
        if case.is_gamma_enough or np.isinf(heights).all():
            return np.ones(3, int)
        grids, energies, step = list[Array](), list[float](), 1
        while len(energies) < 3 or np.ptp(energies[-3:]) > case.accuracy / 2:
            grids.append(np.maximum(np.ceil(step * heights.min() / heights - 1e-9), 1).astype(int))
            energies.append(self.energy(points_of(grids[-1])) / len(geometry))
            step += 1 + step // 10
        return grids[np.flatnonzero(np.abs(np.subtract(energies, energies[-1])) > case.accuracy).max(initial=-1) + 1]


def points_of(counts: Array) -> Array:
    return np.indices(tuple(counts)).reshape(3, -1).T / counts


def _quickest(run: Callable[[], float]) -> float:
    first = run()
    return first if first > _LONG else min(first, run(), run())


def _screened_seconds(case: Case, limit: float) -> float:
    """Infinite if it is not done within the limit."""

    def run() -> float:
        deadline = time.perf_counter() + limit

        def monitor(_: Step) -> None:
            if time.perf_counter() > deadline:
                raise TimeoutError

        try:
            return timed(case.h, case.s, case.electrons, **_options(case), monitor=monitor)[1]
        except (TimeoutError, ConvergenceError, InputError):
            return math.inf

    return run() if limit > _LONG else min(run(), run())


def _options(case: Case) -> dict[str, Any]:
    return {"accuracy": case.accuracy, "temperature": case.temperature}


def _compared(name: str, case: Case, with_plain: bool = True) -> dict[str, Any]:
    results, plain_seconds, grid = [], math.inf, ""

    def default() -> float:
        result, seconds = timed(case.h, case.s, case.electrons, **_options(case), method=None)
        results.append(result.method)
        return seconds

    if with_plain:
        plain = PlainGrid(case)
        counts = plain.fine_enough()

        def by_scipy() -> float:
            began = time.perf_counter()
            plain.solve(points_of(counts))
            return time.perf_counter() - began

        plain_seconds, grid = _quickest(by_scipy), "×".join(map(str, counts))
    ours = _quickest(default)
    screened = _screened_seconds(case, min(plain_seconds, ours * 2))
    best = min(plain_seconds, screened)
    return {
        "case": name,
        "orbitals": case.h.shape[0],
        "route": results[-1],
        "seconds": ours,
        "screened": screened if screened < math.inf else "slower",
        "scipy": plain_seconds if with_plain else "not run",
        "its grid": grid,
        "over the quicker": ours / best,
        "met": bool(ours <= 2 * best + _SLACK),
    }


def _molecule(molecule: Molecule, temperature: float = 0.0) -> Case:
    return Case(*molecule.matrices(), molecule.electrons, temperature=temperature)


def _from_files(h: Path | str, s: Path | str, electrons: float, accuracy: float) -> Case:
    layout = Layout(h)
    return Case(Matrix.read(layout, h), Matrix.read(layout, s), electrons, accuracy)


def _metal() -> Case:
    atoms, sizes = bulk("Na", "bcc", a=4.2, cubic=True), np.ones(2, int)
    h = bonded(atoms, sizes, 4.3, lambda i, j, distance: -0.02 * (3.64 / distance) ** 4 if distance else -0.1)
    return Case(*orthogonal(atoms, sizes, h, 2).matrices(), 2, temperature=1000 * _KELVIN)


def _cases(data: Path) -> Iterator[tuple[str, Case]]:
    folder, siesta, deeph = data / "hamiltonians", data / "siesta", data / "programs/deeph/MoTe2_halomul"
    for name in ("benzene", "thiophene", "al38", "water300", "trpcage", "water900"):
        yield name, _molecule(Molecule.read(folder / f"{name}.npz"), 300 * _KELVIN if name == "al38" else 0)
    yield "a diamond crystallite", _molecule(Molecule.by_tight_binding(crystallite("C", 345)))
    yield "a droplet of water-sz", _molecule(droplet(folder / "water-sz", 667))
    for name in ("water-sz", "water-szp"):
        yield name, Case(*water(folder / name, 1), 512, is_gamma_enough=True)
    yield "water-dzvp", Case(*periodic_matrices(folder / "water-dzvp.npz"), 256)
    yield "si64", _from_files(data / "conquest/si64/Hmatrix2.i01", data / "conquest/si64/Smatrix2.i01", 256, 1e-5)
    yield "MoTe2", _from_files(deeph / "H.h5", deeph / "S.h5", 46, _IN_EV)
    for name, electrons in (("Si_pdos", 8), ("SrTiO3", 40)):
        yield name, _from_files(f"{siesta / name}.TSHS:H", f"{siesta / name}.TSHS:S", electrons, _IN_EV)
    abacus = data / "programs/abacus/Si2"
    h, s = (abacus / f"data-{name}R-sparse_SPIN0.csr.gz" for name in "HS")
    yield "Si2", _from_files(h, s, 8, _IN_RYDBERG)
    yield "a two-atom metal at 1000 K", _metal()
    yield (
        "water-dzvp 2×2×2",
        Case(*periodic_matrices(folder / "water-dzvp.npz", repeat=(2, 2, 2)), 2048, is_gamma_enough=True),
    )


def run(options: argparse.Namespace) -> Rows:
    folder = data_folder(options, "hamiltonians")
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        yield from itertools.starmap(_compared, _cases(folder.parent))
        yield _compared("water-sz 3×3×3", Case(*water(folder / "water-sz", 3), 512 * 27), with_plain=False)


def _seconds(h: Matrix, s: Matrix, electrons: float, method: str) -> float:
    return timed(h, s, electrons, method=method)[1]


def crossing(options: argparse.Namespace) -> Rows:
    """Both routes on growing boxes of water at Γ. Beyond the largest, time is taken to grow as N and as N³."""
    folder = data_folder(options, "hamiltonians")
    bases: dict[str, tuple[Callable[..., tuple[Matrix, Matrix]], int, list[tuple[int, int, int]]]] = {
        "minimal": (lambda **given: water(folder / "water-sz", **given), 512, [(1, 1, 1), (2, 2, 1), (2, 2, 2)]),
        "polarised": (lambda **given: water(folder / "water-szp", **given), 512, [(1, 1, 1), (2, 2, 1)]),
        "DZVP": (lambda **given: periodic_matrices(folder / "water-dzvp.npz", **given), 256, [(1, 1, 1), (2, 2, 1)]),
    }
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        for basis, (matrices, electrons, repeats) in bases.items():
            for repeat in repeats:
                h, s = matrices(repeat=repeat, gamma=True)
                count = electrons * math.prod(repeat)
                screened, dense = (_quickest(partial(_seconds, h, s, count, method)) for method in _ROUTES)
                atoms = len(h.layout)
                row = {"basis": basis, "atoms": atoms, "screened (s)": screened, "diagonalise (s)": dense}
                yield row | {
                    "level at, extrapolated": round(atoms * math.sqrt(screened / dense))
                    if repeat == repeats[-1]
                    else None
                }


class _Run(NamedTuple):
    seconds: float
    memory: int  # the peak of the process
    method: str | None
    gap: float


def _alone(splitting: float | None, repeat: int, method: str | None, limit: float) -> _Run:
    """With no splitting the crystal is doped, and so a metal."""
    material = SILICON._replace(splitting=splitting or 0)
    options: dict[str, Any] = {"accuracy": _IN_EV, "temperature": 0.025 if splitting is None else 0}
    for route in _ROUTES:  # to load the kernels
        TightBinding(material, material.crystal(2)).solve(method=route, **options | {"accuracy": _IN_EV / 100})
        TightBinding(material, material.crystal(2)).solve(method=route, **options)
    model = TightBinding(material, material.crystal(repeat))
    (h, s), electrons = model.matrices(), model.electrons + (4 if splitting is None else 0)
    began = time.perf_counter()

    def monitor(_: Step) -> None:
        if time.perf_counter() > began + limit:
            raise TimeoutError

    with contextlib.suppress(TimeoutError):
        result = density_matrix(h, s, electrons, method=method, monitor=monitor, **options)
        gap = 0.0 if result.lumo is None or result.homo is None else result.lumo - result.homo
        return _Run(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, result.method, gap)
    return _Run(math.inf, 0, method, 0.0)


def gaps(options: argparse.Namespace) -> Rows:
    """The default beside each route, on zincblende crystals. Each solve has a process of its own, for its memory."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with pool, mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"):
        for splitting, repeat in _GAPS:
            ours, dense = (
                pool.submit(_alone, splitting, repeat, way, math.inf).result() for way in (None, "diagonalise")
            )
            screened = pool.submit(_alone, splitting, repeat, "screened", dense.seconds).result()
            best = min(dense, screened)
            yield {
                "gap (eV)": dense.gap,
                "atoms": 8 * repeat**3,
                "route": ours.method,
                "seconds": ours.seconds,
                "screened": screened.seconds if screened.seconds < math.inf else "slower",
                "diagonalise": dense.seconds,
                "time/quicker's": ours.seconds / best.seconds,
                "memory/quicker's": ours.memory / best.memory,
                "met": bool(ours.seconds <= _MOST * best.seconds + _SLACK and ours.memory <= _MOST * best.memory),
            }
