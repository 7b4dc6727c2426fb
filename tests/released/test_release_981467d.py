"""The names, arguments, flags and files that release 981467d added. These tests are never edited to suit a change."""

import inspect
import json
import shutil

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from ase.build import molecule
from support import BIN, FIXTURES, finish, refuses, start, succeeds

import balance
from balance import Bundles, Machine
from multiply import Layout, Matrix, Plan, product, solvers

FILES = FIXTURES / "981467d"
# Arguments in order. Those after a star may only be named.
SIGNATURES = {
    Layout.tiled: "self size dtype * block_size",
    Layout.deferred_errors: "self",
    Layout.measured: "self",
    Matrix.diagonal: "self",
    product: "a b cutoff kernel * threshold hermitian alpha beta plus",
    solvers.density_matrix: "hamiltonian overlap electrons cutoff * accuracy temperature chemical_potential start",
    solvers.Step: "stage iteration error energy electrons fill",
    solvers.Density: "matrix auxiliary energy electrons chemical_potential idempotency error populations homo lumo "
    "entropy_term spins",
    solvers.Density.energy_weighted: "self",
    balance.balance: "structure * measured",
    Machine: "flop_rate bandwidth latency block_time triplet_time byte_time gather_time",
}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_arguments_keep_their_names_and_places(function):
    positional, _, named = (part.split() for part in SIGNATURES[function].partition("*"))
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(named))
    signature.bind(**dict.fromkeys(positional + named))


@pytest.fixture
def water():
    """A molecule, so that plain dense algebra is the reference."""
    layout, values = Layout(molecule("H2O"), block_size=2), np.random.default_rng(0).normal(size=(6, 6))
    return layout, (values + values.T) / 2, np.eye(6) + 0.03 * values @ values.T


def test_tiles_screening_and_vectors(water):
    layout, m, _ = water
    a, tiles = Matrix.from_scipy(layout, m), layout.tiled(size=4, dtype=np.float64, block_size=2)
    x = a.redistribute(tiles)
    assert (len(tiles), sorted(tiles.block_sizes)) == (2, [2, 4])
    with layout.deferred_errors():
        y = product(x, x, threshold=1e-12, hermitian=True, alpha=-1, beta=2, plus=x)
    assert np.allclose(np.asarray(y.redistribute(layout)), 2 * m - m @ m)
    assert np.allclose(a @ np.ones(6), m.sum(axis=1)) and np.allclose(x @ m, m @ m)
    assert np.allclose(a.diagonal(), m.diagonal())
    assert Plan(a, a).path in ("runs", "lists", "panels", "tiles")


def test_the_solver(water):
    layout, m, overlap = water
    h, s, steps = Matrix.from_scipy(layout, m), Matrix.from_scipy(layout, overlap), []
    levels, vectors = scipy.linalg.eigh(m, overlap)
    full = vectors[:, :2]
    first = solvers.density_matrix(h, s, 4, accuracy=1e-7, monitor=steps.append)
    assert abs(first.energy - 2 * levels[:2].sum()) / 3 < 1e-7 and 0 <= first.error <= 1e-7
    assert np.allclose(first.populations, 2 * (full @ full.T * overlap).reshape(3, -1).sum(axis=1), atol=1e-4)
    assert (first.homo, first.lumo) == pytest.approx(levels[1:3], abs=0.1 * (levels[2] - levels[1]))
    assert np.allclose(np.asarray(first.energy_weighted()), (full * levels[:2]) @ full.T, atol=1e-4)
    assert (first.entropy_term, first.spins) == (0, ()) and any(step.fill for step in steps)

    by_level = solvers.density_matrix(h, s, chemical_potential=levels[1:3].mean(), start=first)
    assert by_level.electrons == pytest.approx(4, abs=1e-4)
    spins = solvers.density_matrix((h, h), s, (3, 1))
    assert [spin.energy for spin in spins.spins] == pytest.approx([levels[:3].sum(), levels[0]])
    warm = solvers.density_matrix(h, s, chemical_potential=0, temperature=0.5, accuracy=1e-7)
    f = scipy.special.expit(-levels / 0.5)
    entropy = (scipy.special.entr(f) + scipy.special.entr(1 - f)).sum()
    assert (warm.energy, warm.entropy_term) == pytest.approx((2 * f @ levels, -entropy), abs=1e-6)
    assert warm.homo is None and warm.lumo is None


def test_balancing_by_measurement():
    atoms = molecule("C6H6")
    bundles = balance.balance(atoms, 1, ra=3, rb=3, effort=0.01)
    layout = Layout(atoms, bundles)
    a = Matrix.zeros(layout, 3.0)
    a @ a
    assert balance.balance(atoms, start=bundles, measured=layout.measured(), effort=0.01).ranks == 1


def stored(name):
    return json.loads((FILES / name).read_text())


def run(command):
    return json.loads(succeeds(*command.split(), "--json"))


@pytest.fixture
def files(folder):
    shutil.copytree(FILES, folder, dirs_exist_ok=True)
    return folder


def test_its_files_open(files):
    assert Bundles.read("bundles.json").document() == stored("bundles.json")
    machine, expected = Machine.read("machine.json"), stored("machine.json")
    assert all(getattr(machine, name) == expected[name] for name in expected.keys() - {"format", "version"})
    h = Matrix.read(Layout("H.h5"), "H.h5")
    assert h.dtype == np.complex64
    assert np.allclose(h.to_scipy((0.25, 0, 0)).toarray()[[0, 3]], [[-2, 0.5j, 0, -0.25j], [0.25j, 0, 0, 1]])
    assert len(run("tools report solve.json bundles.json run.json -o r.html")) == 2
    assert run("balance si.xyz --start bundles.json --measured run.json")["predicted"]["times_are"] == "measured"


def test_its_flags(files):
    screened = run("multiply --a H.h5 --b H.h5 --threshold 1e-9 --tiles --tile-size 2 -o C.h5")
    assert screened["atoms"] == 4
    assert Matrix.read(Layout("C.h5"), "C.h5").trace() == pytest.approx(10.625)
    assert run("balance si.xyz --format extxyz --ranks 2 --ra 3 --rb 3 --effort 0.01")["structure"]["atoms"] == 4
    assert run("tools calibrate si.xyz --ra 3 --rb 3 --ranks 2 --repeat 2 1 1 --block-size 2")["flop_rate"] > 0

    solve = run(
        "multiply density H.h5 --spin-down H.h5 --overlap none --electrons 2,2 --accuracy 1e-4 --temperature 0.01 "
        "-o K.h5 --energy-weighted W.h5 --report again.json"
    )
    assert stored("solve.json")["solve"].keys() - {"stage_times"} <= solve.keys()
    assert solve["energy"] == pytest.approx(stored("solve.json")["solve"]["energy"], abs=5e-3)
    assert all((files / f"{name}.{spin}.h5").exists() for name in "KW" for spin in ("up", "down"))
    again = json.loads((files / "again.json").read_text())
    assert stored("solve.json").keys() <= again.keys()
    assert stored("solve.json")["measured"].keys() <= again["measured"].keys()
    assert run("multiply density H.h5 --overlap none --chemical-potential 0")["electrons"] == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(
    "command", ["balance", "multiply", "density", "report", "example", "pairs", "calibrate", "scaling", "bench"]
)
def test_the_halomul_command(command):
    done = finish(start([BIN / "halomul", command, "--help"]))
    assert done.returncode == 0 and done.stdout.startswith(f"usage: halomul {command}")


def test_benchmarks_keep_their_names_and_flags():
    """A suite takes minutes, so an unknown one is added, which is refused after the flags have been taken."""
    suites = ["conquest", "measured", "screening", "solver", "crystals", "large", "traffic"]
    assert "no suite 'zzz'" in refuses("tools", "bench", *suites, "zzz", "--data", "d")
