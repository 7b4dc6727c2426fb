"""Every benchmark, run once with its systems shrunk. Its figures then mean nothing, but they must be there."""

import functools
import importlib
import itertools
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from support import OPEN_MPI_AS_ROOT, data, fortran_programs

import balance
from tools import __main__ as command
from tools import launch, scaling, systems
from tools.bench import (
    accuracy,
    balancer,
    bands,
    dense,
    density,
    forces,
    forecast,
    hosts,
    kernels,
    overheads,
    paper,
    reading,
    rebalancing,
    replicated,
    routes,
    screening,
    solver,
    traffic,
    yardsticks,
)
from tools.chemistry import Molecule
from tools.commands import SUITES
from tools.tight_binding import Material

MODULES = [importlib.import_module(f"tools.bench.{name}") for name in {own.split(".")[0] for own in SUITES.values()}]
SETTINGS = {
    yardsticks: {"_GEMM_SIZE": 50, "_STREAMED_BYTES": 1000},
    kernels: {"_LEAST_ROUNDS": 1, "_LEAST_SECONDS": 0},
    balancer: {"_TURNS": 1},
    rebalancing: {"_TRIES": 1},
    solver: {"_ROUNDS": 1, "_CRYSTALS": [("Si_pdos", 8, -78.09959, 0.3)]},
    screening: {"_REPEAT": (1, 1, 1)},
    reading: {"_REPEATS": [1]},
    traffic: {"_RANKS": [2], "_CUTOFF": 3.0},
    forecast: {"_GRIDS": {1: (1, 1, 1)}, "_MODELLED": [8]},
    replicated: {"_RANKS": (1, 2), "_MOLECULES": 1},
    accuracy: {"SEEDS": 1, "SOLVED_BY": {"screened": ["molecules"], "diagonalise": ["molecules"]}},
    forces: {"_MD_STEPS": 3, "_TIMED_STEPS": 3, "METHODS": {"diagonalise": {}}, "_POINTS": 1},
    routes: {"_LONG": 0, "_GAPS": [(12, 1)]},
    density: {"_CUTOFFS": [6], "_ATOMS": [2]},
    overheads: {"_OTHERS": {}},
    dense: {"_ORBITALS": {"float64": 60}, "_ROUNDS": 1},
    bands: {
        "_PATH_CASES": [(2, 1, 6.0), (1, 13, 3.7)],
        "_FOR_FERMI": 7,
        "_LARGE": 7,
        "_BANDS": 6,
        "_FINE_GRID": 3,
        "_POINTS": 2,
    },
    hosts: {"_CELLS": 1, "_SHARE": 0.01},
}


def capped(function, most):
    """In its first argument."""
    return lambda size, *rest, **options: function(min(size, most), *rest, **options)


def once(function, key):
    """Real ranks take a second to start, so one run stands for all that have the same key."""
    known = {}

    def remembered(*arguments, **options):
        if key(*arguments) not in known:
            known[key(*arguments)] = function(*arguments, **options)
        return known[key(*arguments)]

    return remembered


def small_balance(atoms, ranks=None, *radii, **options):
    ranks, options = (16, options | {"ranks_per_node": 4}) if ranks in (256, 512, 4096) else (ranks, options)
    return balance.balance(atoms, ranks, *radii, **options | {"effort": 0.001, "progress": False})


def one_cell(arguments):
    return [1 if word in (3, 8) else word for word in arguments]


def shrink_structures(patch):
    for name, most in {"random_box": 600, "cluster": 200, "water": 60, "wire": 3}.items():
        patch(systems, name, capped(getattr(systems, name), most))
    patch(systems, "crystal", lambda cells, *rest, whole=systems.crystal: whole(np.minimum(cells, 3).tolist(), *rest))
    patch(Material, "crystal", lambda self, _, whole=Material.crystal, **rest: whole(self, 2, **rest))
    patch(systems, "liquid_water", capped(systems.liquid_water, 27))
    patch(kernels, "_case", lambda name, *rest, case=kernels._case, **options: case(name, rest[0], 4, (3, 3, 4)))
    times, measure = once(kernels._path_times, lambda *_: 0), scaling.measure
    patch(kernels, "_path_times", lambda layout, _: times(layout, (3, 3, 4)))
    patch(paper, "_plan_memory", capped(paper._plan_memory, 16))
    patch(scaling, "measure", lambda *given, **_: measure(*given[:2], min(given[2], 3), *given[3:]))
    for module in (scaling, *MODULES):
        patch(module, "balance", small_balance, raising=False)


def shrink_matrices(patch, everywhere):
    """Every periodic system becomes one cell of water in a minimal basis, and every molecule a few of its atoms."""
    folder = Path(data("hamiltonians/water-sz"))
    cell = functools.cache(lambda gamma=False, water=solver.water: water(folder, 1, gamma))
    molecule = Molecule.read(data("hamiltonians/water300.npz"))
    everywhere("water", lambda *_, gamma=False, **__: cell(gamma))
    everywhere("periodic_matrices", lambda *_, gamma=False, **__: cell(gamma))
    everywhere("droplet", lambda *_: molecule)
    patch(Molecule, "read", lambda _: molecule)
    patch(Molecule, "by_tight_binding", lambda _: molecule)
    patch(solver, "_periodic", lambda _, __, target, periodic=solver._periodic: periodic(folder, 1, target))
    patch(routes, "_cases", lambda root, cases=routes._cases: itertools.islice(cases(root), 1))

    def timed(h, s, electrons, timed=solver.timed, **options):
        if len(h.layout) in (64, 192):
            (h, s), electrons = cell(h.layout.gamma), 512
        return timed(h, s, electrons, **options | {"accuracy": max(options.get("accuracy", 0), 1e-3)})

    everywhere("timed", timed)


def shrink_launches(patch):
    patch(launch, "machine_for", lambda *_: balance.Machine(noise=0.1))
    patch(launch, "real_product", once(launch.real_product, lambda atoms, ranks, *_: (ranks, len(atoms) > 8)))
    reported = once(launch.reported, lambda *arguments: arguments[:3])
    patch(launch, "reported", lambda *arguments, **options: reported(*one_cell(arguments), **options))
    run = once(launch.run_python, lambda *arguments: arguments[:4] if "-c" in arguments else arguments)
    patch(launch, "run_python", lambda *arguments, **options: run(*one_cell(arguments), **options))


@pytest.mark.parametrize("suite", SUITES)
def test_a_suite_gives_rows_of_figures(suite, monkeypatch, folder, capsys):
    def everywhere(name, replacement):
        for module in MODULES:
            if hasattr(module, name):
                monkeypatch.setattr(module, name, replacement)

    if suite == "replay":
        fortran_programs("openmpi")
        for name, value in OPEN_MPI_AS_ROOT.items():
            monkeypatch.setenv(name, value)
    for module, settings in SETTINGS.items():
        for name, value in settings.items():
            monkeypatch.setattr(module, name, value)
    shrink_structures(monkeypatch.setattr)
    shrink_matrices(monkeypatch.setattr, everywhere)
    shrink_launches(monkeypatch.setattr)
    flags = "--data", data(""), "--hamiltonian", data("siesta/Si_pdos.TSHS"), "--electrons", "8", "--json"
    monkeypatch.setattr(sys, "argv", ["tools", "bench", suite, *flags])
    command.main()
    rows = json.loads(capsys.readouterr().out)[suite]
    figures = [value for row in rows for value in row.values() if isinstance(value, float)]
    assert len(figures) >= len(rows) / 2 > 0 and not any(map(math.isnan, figures))
