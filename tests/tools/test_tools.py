"""Calibration, emulation, examples and reports."""

import json

import ase.io
import numpy as np
import pytest
from support import FIXTURES, python, succeeds

from balance import balance
from shared import pairs
from tools import systems
from tools.report import cases, pages


def test_calibration_feeds_the_balancer_and_the_emulator(folder):
    succeeds("tools", "example", "cluster", "--atoms", 200, "-o", "c.xyz")
    succeeds("tools", "calibrate", "c.xyz", "--ra", 5, "--rb", 3, "-o", "m.json", ranks=2)
    machine = json.loads((folder / "m.json").read_text())
    record = json.loads(
        succeeds(
            "balance",
            "c.xyz",
            "--ranks",
            2,
            "--ra",
            5,
            "--rb",
            3,
            "--machine",
            "m.json",
            "--latency",
            1e-3,
            "--json",
        )
    )
    assert (record["machine"]["flop_rate"], record["machine"]["latency"]) == (machine["flop_rate"], 1e-3)
    assert record["predicted"]["times_are"] == "modelled"
    assert "emulated" in succeeds(
        "tools",
        "scaling",
        "c.xyz",
        "--ra",
        5,
        "--rb",
        3,
        "--ranks",
        1,
        2,
        9,
        "--machine",
        "m.json",
        "-o",
        "s.png",
    )
    assert (folder / "s.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("radii", [(5, 3, 8), (6, 3, 4)])
def test_emulated_ranks_do_the_predicted_work(radii):
    from balance import Machine
    from shared.system import load_system
    from tools.emulate import emulate

    system = load_system(systems.water(80), "O=4,H=1")
    bundles = balance(system, 5, *radii, effort=0.02)
    assert emulate(system, bundles, radii, Machine(), sweeps=1).flops.tolist() == bundles.record["predicted"]["flops"]


def test_a_ranks_plan_does_not_grow_with_the_system():
    from balance import Bundles, Machine
    from shared.system import load_system
    from tools.emulate import emulate

    def plan_bytes(edge):
        bundles = Bundles((edge,) * 3, list(np.arange(edge**3)[:, None]), {"job": {"kernel": "maximal"}})
        return emulate(
            load_system(systems.crystal(2 * edge)),
            bundles,
            (8.46, 4.23, 12.69),
            Machine(),
            ranks=[1],
            sweeps=1,
        ).index_bytes[0]

    assert plan_bytes(12) == plan_bytes(4)


@pytest.mark.parametrize("kind", ["random", "crystal", "slab", "cluster"])
def test_examples(folder, kind):
    succeeds("tools", "example", kind, "--atoms", 1000)
    atoms = ase.io.read(f"{kind}.xyz")
    assert 900 < len(atoms) < 1250 and atoms.pbc.all() == (kind != "cluster")
    if kind != "cluster":
        assert len(atoms) / atoms.get_volume() == pytest.approx(pairs.SILICON_DENSITY / (1 + (kind == "slab")))


def test_pairs():
    figures = json.loads(succeeds("tools", "pairs", 6, 10, 12, "--json"))
    assert (round(figures["nu_p"], 3), figures["kernel"]) == (7964.112, "maximal")


@pytest.mark.parametrize("kind", ["html", "png", "pdf"])
def test_reports_compare_cases_and_keep_names_as_text(folder, kind):
    name = r"=<script>$\nope{$.json"
    balance(systems.cluster(300), 40, 5, 3, effort=0.01).write(name)
    (folder / "bare.json").write_text(
        '{"format": "halomul-bundles", "version": 1, "grid": [1, 1, 1], "bundles": [[0]]}'
    )
    loaded = cases.load([name, str(FIXTURES / "bundles-v1.json"), "bare.json"])
    assert "nominal machine" in " ".join(cases.verdict(loaded[0]))
    pages.write(loaded, f"r.{kind}")
    content = (folder / f"r.{kind}").read_bytes()
    assert (
        content.startswith({"html": b"<!doctype", "png": b"\x89PNG", "pdf": b"%PDF"}[kind])
        and b"<script>" not in content
    )
    assert "\n'=<script>" in cases.as_csv(loaded)


def test_calibration_recovers_known_constants():
    from tools import calibrate

    random, constants = np.random.default_rng(0), np.array([4e-11, 1.5e-9, 3e-9, 5e-11])
    terms = random.uniform(0.2, 2, (7, 4)) * [1e8, 1e6, 1e5, 1e7]
    assert calibrate._fitted(terms, terms @ constants) == pytest.approx(constants)


def test_a_blas_that_is_narrower_than_our_kernels_is_pointed_out(monkeypatch):
    from multiply.codegen import target
    from tools.bench import yardsticks

    info = [{"user_api": "blas", "internal_api": "openblas", "architecture": "Haswell"}]
    monkeypatch.setattr(yardsticks, "threadpool_info", lambda: info)
    monkeypatch.setattr(target, "host", lambda: target.AVX512)
    with pytest.warns(UserWarning, match="OPENBLAS_CORETYPE"):
        assert "Haswell" in yardsticks.blas_in_use()


@pytest.mark.parametrize(("kind", "atoms", "electrons"), [("water", 81, 216), ("crystal", 8, 32)])
def test_the_example_matrices_need_no_flag_to_be_solved(tmp_path, kind, atoms, electrons):
    succeeds("tools", "example", kind, "--atoms", atoms, "--matrices", cwd=tmp_path)
    check = ("--method", "screened", "--check") * (kind == "water")
    solve = json.loads(
        succeeds("multiply", "density", f"{kind}.H.h5", "--accuracy", "1meV", "--json", *check, cwd=tmp_path)
    )
    assert not check or 0 < solve["check"]["energy"] < 1e-3
    assert (
        solve["electrons"] == pytest.approx(electrons) and solve["lumo"] - solve["homo"] > 1 and solve["unit"] == "eV"
    )


def test_the_examples_overlaps_are_those_of_gaussians():
    from ase import units
    from pyscf import gto

    from tools import huckel, systems

    atoms = systems.liquid_water(2)
    atoms.pbc = False
    shells = {"H": [(0, 1.6)], "O": [(0, 1.9), (1, 2.4)]}
    basis = {name: [[momentum, [a * units.Bohr**2, 1]] for momentum, a in own] for name, own in shells.items()}
    theirs = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis=basis).intor("int1e_ovlp")
    assert np.allclose(np.asarray(huckel.matrices(atoms)[1]), theirs, atol=1e-5)


def test_a_filled_cache_leaves_a_solve_little_to_compile_and_a_terminal_is_told(tmp_path):
    script = (
        "from shared.base.notice import compiling_notice as n; n.is_wanted = True\nfrom tools import huckel, systems\n"
    )
    script += "huckel.matrices(systems.liquid_water(8))[0].norm()"
    assert python("-c", script, env={"HALOMUL_CACHE": str(tmp_path)}).stderr.count("is compiling") == 1
    assert "filled" in succeeds("tools", "compile", "--block-size", "H=1,O=4", timeout=600)
    script = script.replace("huckel.matrices(systems.liquid_water(8))[0].norm()", "from multiply.solvers import *\n")
    script += "density_matrix(*huckel.matrices(systems.liquid_water(27)), 216, accuracy=1e-3, method='screened')"
    done = python("-c", script)
    assert (done.returncode, done.stderr) == (0, "")


def test_ranks_on_two_hosts_measure_both_kinds_of_message():
    script = """
import socket
from mpi4py import MPI
from balance import Machine
from multiply.ranks.team import Team
from tools import calibrate
socket.gethostname = lambda: f"host{MPI.COMM_WORLD.rank % 2}"
rings, calibrate._CALLS, real = [], 2, calibrate._network
calibrate._network = lambda team, ring: rings.append(ring) or real(team, ring)
machine = calibrate._with_network(Team.of(), Machine())
assert rings == [[0, 2, 1, 3], [1, 3] if Team.of().rank % 2 else [0, 2]], rings
assert machine.link_bandwidth == 2 * machine.bandwidth and machine.node_latency > 0 and machine.node_bandwidth > 0
"""
    done = python("-c", script, ranks=4, timeout=120)
    assert done.returncode == 0, done.stderr
