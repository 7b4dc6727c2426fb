"""The screened density solver beside diagonalisation, from atom-blocked H and S to atom-blocked K."""

import argparse
import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from multiply import Layout, Matrix
from multiply.layout import distribution_of
from multiply.solvers import Density, density_matrix
from shared.base import memory
from shared.base.arrays import Array, ranges, starts
from tools import launch
from tools.bench import Rows, data_folder, judged
from tools.bench.yardsticks import gemm_rate
from tools.chemistry import Molecule, crystallite, periodic_matrices
from tools.emulate import quickest

_ACCURACY = 1e-5  # Ha
_WATER_ELECTRONS = 512
_ROUNDS = 3
_LATE_CHANGE = 3e-4  # Ha, the RMS shift of the atoms' potentials in a late step of self-consistency
# From diagonalising on k-grids of 24×24×24 and 16×16×16.
_CRYSTALS = ("Si_pdos", 8, -78.09959, 3e-3), ("SrTiO3", 40, -790.36502, 5e-3)


def timed(h: Matrix, s: Matrix, electrons: float, **options: Any) -> tuple[Density, float]:
    """The tiling is made again every time."""
    distribution_of(h.layout).tilings.clear()
    options.setdefault("accuracy", _ACCURACY)
    options.setdefault("method", "screened")
    began = time.perf_counter()
    return density_matrix(h, s, electrons, **options), time.perf_counter() - began


def _errors(result: Density, energy: float, populations: Array | None) -> dict[str, Any]:
    atoms = len(result.matrix.layout)
    row = {
        "atoms": atoms,
        "error/atom": f"{abs(result.energy - energy) / atoms:.1e}",
        "estimated": f"{result.error:.1e}",
    }
    return row | ({} if populations is None else {"charge": f"{np.abs(result.populations - populations).max():.1e}"})


def _against_eigh(name: str, case: Molecule, target: float, rounds: int) -> dict[str, Any]:
    h, s = case.matrices()
    result, _ = timed(h, s, case.electrons)
    times = [
        (min(timed(h, s, case.electrons)[1] for _ in range(3)), quickest(case.diagonalised, 1)) for _ in range(rounds)
    ]
    ours, theirs = np.min(times, axis=0)
    row = {"case": name, "seconds": ours} | _errors(result, case.exact.energy, case.exact.populations)
    return row | {
        "eigh (s)": theirs,
        "× eigh": theirs / ours,
        "target": f"{target:g}×",
        "met": bool(theirs / ours >= target),
    }


def water(folder: Path, repeat: int | tuple[int, int, int], gamma: bool = False) -> tuple[Matrix, Matrix]:
    layout = Layout(folder / "H.h5", repeat=(repeat,) * 3 if isinstance(repeat, int) else repeat, gamma=gamma)
    return Matrix.read(layout, folder / "H.h5"), Matrix.read(layout, folder / "S.h5")


def droplet(folder: Path, molecules: int) -> Molecule:
    """The molecules nearest the middle of 3×3×3 cells, with their parts of H and S."""
    h, s = water(folder, 3)
    geometry, sizes = distribution_of(h.layout).directory.whole(), h.row_sizes
    edges, oxygens = np.diag(geometry.cell), np.flatnonzero(sizes > 1)
    owner = KDTree(geometry.wrapped(oxygens) % edges, boxsize=edges).query(geometry.wrapped() % edges)[1]
    is_whole = np.bincount(owner, np.linalg.norm(geometry.wrapped() - geometry.wrapped(oxygens)[owner], axis=1)) < 3
    distance = np.linalg.norm(geometry.wrapped(oxygens) - edges / 2, axis=1)
    kept = np.flatnonzero(np.isin(owner, np.argsort(np.where(is_whole, distance, np.inf))[:molecules]))
    orbitals = ranges(starts(sizes)[kept], sizes[kept])
    h_part, s_part = (matrix.to_scipy()[orbitals][:, orbitals].toarray() for matrix in (h, s))
    atoms = Atoms(numbers=np.where(sizes[kept] > 1, 8, 1), positions=geometry.wrapped(kept))
    return Molecule(atoms, sizes[kept], (h_part + h_part.T) / 2, (s_part + s_part.T) / 2, 8 * molecules)


def _cost(h: Matrix, s: Matrix, electrons: float, rounds: int) -> tuple[float, float]:
    """The seconds of a solve, and the MFLOP for each atom that dgemm does in that time. Both are at their best."""
    seconds, per_flop = np.min([(timed(h, s, electrons)[1], 1 / gemm_rate(3)) for _ in range(rounds)], axis=0)
    return seconds, seconds / per_flop / len(h.layout) / 1e6


def _periodic(folder: Path, repeat: int, target: float) -> dict[str, Any]:
    exact, (h, s), cells = json.loads((folder / "exact.json").read_text()), water(folder, repeat), repeat**3
    result, _ = timed(h, s, _WATER_ELECTRONS * cells)
    seconds, cost = _cost(h, s, _WATER_ELECTRONS * cells, 8)
    row = {"case": f"{folder.name} {repeat}×{repeat}×{repeat}", "seconds": seconds}
    row |= _errors(result, cells * exact["band_energy"], np.tile(exact["mulliken"], cells))
    return row | {"MFLOP/atom": cost, "target": target, "met": bool(cost <= target)}


def _while_held(folder: Path) -> dict[str, Any]:
    """Every result is kept, so each solve must touch new memory."""
    h, s = water(folder, 3)
    solves = [(*timed(h, s, _WATER_ELECTRONS * len(h.layout) // 192), gemm_rate(3)) for _ in range(5)][1:]
    seconds = min(seconds for _, seconds, _ in solves)
    cost = seconds * max(rate for _, _, rate in solves) / len(h.layout) / 1e6
    return {"case": "the same, results held", "seconds": seconds, "MFLOP/atom": cost, "target": 20, "met": cost <= 20}


def _late_step(case: Molecule, seed: int) -> dict[str, Any]:
    potential = np.repeat(np.random.default_rng(seed).normal(0, _LATE_CHANGE, len(case.atoms)), case.sizes)
    (h, s), later = case.matrices(), replace(case, h=case.h + case.s * (potential[:, None] + potential) / 2)
    start, h = timed(h, s, case.electrons)[0], Matrix.from_scipy(h.layout, later.h)
    result, _ = timed(h, s, case.electrons, start=start)
    rounds = [[timed(h, s, case.electrons, start=given)[1] for given in (start, None)] for _ in range(5)]
    warm, cold = np.min(rounds, axis=0)
    row = {"case": "water900, a late step", "seconds": warm} | _errors(
        result, later.exact.energy, later.exact.populations
    )
    return row | {"of cold": warm / cold, "target": "0.5", "met": bool(warm <= cold / 2)}


def run(options: argparse.Namespace) -> Rows:
    folder = data_folder(options, "hamiltonians")
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        for name, target in (("water300", 1), ("trpcage", 1), ("water900", 6)):
            yield _against_eigh(name, Molecule.read(folder / f"{name}.npz"), target, 4)
        yield _late_step(Molecule.read(folder / "water900.npz"), options.seed)
        yield _against_eigh("a droplet of water-sz", droplet(folder / "water-sz", 667), 32, 1)
        yield _against_eigh("a diamond crystallite", Molecule.by_tight_binding(crystallite("C", 345)), 0.5, 2)
        yield _periodic(folder / "water-sz", 3, 16)
        yield _while_held(folder / "water-sz")
        yield _periodic(folder / "water-szp", 1, 400)


def bases(options: argparse.Namespace) -> Rows:
    """The dearest cases: short cells, where K reaches over many images. Diagonalising gives the reference."""
    data = data_folder(options, "hamiltonians").parent
    layout = Layout(dump := data / "conquest/si64/Hmatrix2.i01")
    silicon = Matrix.read(layout, dump), Matrix.read(layout, dump.with_name("Smatrix2.i01"))
    cases = ("si64", silicon, 15_000), ("water-dzvp", periodic_matrices(data / "hamiltonians/water-dzvp.npz"), 6_000)
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        for name, (h, s), target in cases:
            exact, _ = timed(h, s, 256, accuracy=_ACCURACY / 10, method="diagonalise")
            result, _ = timed(h, s, 256)
            seconds, cost = _cost(h, s, 256, 2)
            row = {"case": name, "seconds": seconds} | _errors(result, exact.energy, exact.populations)
            yield row | {"MFLOP/atom": cost, "target": target, "met": bool(cost <= target)}


def solve_on_ranks() -> None:
    """A program for `speedup`: prints the least time of some solves, and the memory that they added."""
    path, repeat, os.environ["OMP_NUM_THREADS"] = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]

    def problem(repeat: int) -> tuple[Matrix, Matrix, float]:
        if path.is_dir():
            return *water(path, repeat), _WATER_ELECTRONS * repeat**3
        molecule = Molecule.read(path)
        return *molecule.matrices(), molecule.electrons

    timed(*problem(1))
    before, (h, s, electrons) = memory.peak(), problem(repeat)
    seconds = min(timed(h, s, electrons)[1] for _ in range(5 if path.is_dir() else 12))  # the first is cold
    if h.layout.rank == 0:
        print(json.dumps({"seconds": seconds, "kB per atom": (memory.peak() - before) / len(h.layout) / 1e3}))


def speedup(options: argparse.Namespace) -> Rows:
    """A whole solve on 2 ranks, and on 2 threads, beside one core. Each gain is the median of several rounds.

    Two separate solves at once show what this machine's second core can give at best.
    """
    folder, program = data_folder(options, "hamiltonians"), f"from {__name__} import solve_on_ranks as run; run()"
    for name, repeat, target in (("water900.npz", 1, 1.4), ("water-sz", 3, 1.8), ("water-szp", 1, 1.7)):
        gains, arguments = [], ("-P", "-c", program, folder / name, repeat)
        for _ in range(_ROUNDS):
            ranks, one, threads = (launch.run_python(n, *arguments, each) for n, each in ((2, 1), (1, 1), (1, 2)))
            with ThreadPoolExecutor(2) as pool:
                apart = [pool.submit(launch.run_python, 1, *arguments, 1) for _ in range(2)]
            rates = 1 / ranks["seconds"], 1 / threads["seconds"], sum(1 / own.result()["seconds"] for own in apart)
            gains.append(one["seconds"] * np.array(rates))
        from_ranks, from_threads, at_best = np.median(gains, axis=0).tolist()
        yield judged(f"{name}: gain from 2 ranks", from_ranks, least=target)
        yield judged(f"{name}: from 2 threads", from_threads, least=1.7 if "-" in name else None)
        yield judged(f"{name}: from two separate solves at once", at_best)
        if repeat > 1:
            yield judged(f"{name}: peak kB per atom", one["kB per atom"], most=70)


def crystals(options: argparse.Namespace) -> Rows:
    for name, electrons, exact, accuracy in _CRYSTALS:
        layout = Layout(path := data_folder(options, "siesta") / f"{name}.TSHS")
        h, s = Matrix.read(layout, f"{path}:H"), Matrix.read(layout, f"{path}:S")
        result, seconds = timed(h, s, electrons, accuracy=accuracy)
        met = abs(result.energy - exact) / len(layout) <= accuracy
        yield {"case (eV)": name, "seconds": seconds} | _errors(result, exact, None) | {"target": accuracy, "met": met}


def large(options: argparse.Namespace) -> Rows:
    """Solves through the command, on two ranks."""
    folder = data_folder(options, "hamiltonians/water-sz")
    exact, per_atom = json.loads((folder / "exact.json").read_text()), []
    for repeat, calls in ((3, 3), (8, 1)):
        flags = (
            folder / "H.h5",
            "--overlap",
            folder / "S.h5",
            "--electrons",
            _WATER_ELECTRONS,
            "--repeat",
            *[repeat] * 3,
        )
        runs = [
            launch.reported(
                2, "multiply", "density", *flags, "--accuracy", _ACCURACY, "--method", "screened", "--threads", 1
            )
            for _ in range(calls)
        ]
        run, name = min(runs, key=lambda run: run["solve"]["seconds"]), f"{192 * repeat**3:,} atoms"
        solve = run["solve"]
        per_atom.append(solve["seconds"] / solve["atoms"])
        yield judged(f"{name}: seconds", solve["seconds"])
        yield judged(
            f"{name}: µHa per atom off", 1e6 * abs(solve["energy"] / repeat**3 - exact["band_energy"]) / 192, most=10
        )
        worst = np.abs(np.reshape(solve["populations"], (-1, 192)) - exact["mulliken"]).max()
        yield judged(f"{name}: worst charge, in thousandths", 1e3 * worst, most=1)
        yield judged(f"{name}: peak memory of both ranks (GB)", sum(run["measured"]["peak_memory"]) / 1e9, most=16)
    yield judged("time per atom, the larger over the smaller", per_atom[1] / per_atom[0], most=1.2)
