"""Every command and flag of release 85d221c. These tests are never edited to suit a change."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support import FIXTURES, refuses, succeeds

COORDINATES = "6 0 0\n0 6 0\n0 0 6\n3\n1 1 1 1 T T T\n2 1 1 2 T T T\n4 4 4 2 T T T\n"
STRUCTURE = "coords.dat --units angstrom --coordinates cartesian --species O,H --block-size O=4,H=1 --repeat 2 1 1"
MACHINE = FIXTURES / "machine-v1.json"


@pytest.fixture(autouse=True)
def coordinates(folder):
    (folder / "coords.dat").write_text(COORDINATES)


def run(command, *more):
    return json.loads(succeeds(*command.split(), *more, "--json"))


def test_balance_and_multiply(folder):
    first = run(
        f"balance {STRUCTURE} --ranks 1 --ra 3 --rb 2 --rc 4 --mix 2 2 3 0.5 --dtype float32 --grid 2 2 2 --method rcb "
        "--seed 1 --effort 0.1 --memory-cap 1GB --ranks-per-node 1 --flop-rate 1e9 --bandwidth 2e9 --latency 1e-6 "
        "--conquest make_prt.dat --output b.json --machine",
        MACHINE,
    )
    assert (first["grid"], first["machine"]["flop_rate"], first["job"]["also"][0]["weight"]) == ([2, 2, 2], 1e9, 0.5)
    assert (folder / "make_prt.dat").read_text().startswith("2 2 2\n1\n")
    again = run(f"balance {STRUCTURE} --ranks 1 --start b.json --migration 0.2 --time-limit 1 -o again.json")
    assert again["search"]["migrated_share"] == 0 and again["job"]["ra"] == 3

    product = run(
        f"multiply {STRUCTURE} --bundles b.json --ra 3 --rb 2 --rc 4 --dtype float64 --kernel minimal --threads 2 "
        "--receive-budget 1MB --calls 2 --check --report run.json --output c.h5"
    )
    assert (product["atoms"], product["kernel"], product["calls"], product["check"]["rows"]) == (6, "minimal", 2, 6)
    assert json.loads((FIXTURES / "run-v1.json").read_text()).keys() <= product.keys()
    assert json.loads((FIXTURES / "run-v1.json").read_text())["measured"].keys() <= product["measured"].keys()
    squared = run("multiply --a c.h5 --b c.h5 --grid 2 1 1 -o d.h5")
    assert squared["measured"]["flops"] == run("balance --a c.h5 --b c.h5 --ranks 1")["predicted"]["flops"]
    (case,) = run("tools report b.json run.json --output r.html --csv r.csv")
    assert case.keys() >= {"name", "ranks", "compared", "predicted", "measured"}


def test_density(folder):
    scipy.io.mmwrite("H.mtx", scipy.sparse.diags_array([-10.0, -9, 2, 3, 4, 5]).tocoo())
    result = run(
        f"multiply density H.mtx --structure {STRUCTURE} --overlap none --electrons 2 --cutoff 2 --method lnv "
        "--tolerance 1e-7 --idempotency 0.05 --threshold 1e-9 --electrons-per-state 1 --grid 2 1 1 --threads 1 "
        "--output K.h5 --auxiliary L.h5"
    )
    assert (result["energy"], result["electrons"], result["cells"], result["atoms"]) == pytest.approx((-38, 4, 2, 6))
    assert result.keys() >= {"chemical_potential", "idempotency", "unit", "seconds", "steps"}
    (folder / "b.json").write_text('{"format": "halomul-bundles", "version": 1, "grid": [1, 1, 1], "bundles": [[0]]}')
    plain = run("multiply density H.mtx --overlap none --electrons 4 --bundles b.json -o K.mtx")
    assert plain["energy"] == pytest.approx(-38, abs=1e-10)


def test_tools():
    assert run("tools example random --atoms 30 --seed 2 --output r.xyz") == {"file": "r.xyz", "atoms": 30}
    assert run("tools pairs 1 1 2 --density 1")["nu_max"] == pytest.approx((4 * np.pi / 3) ** 2)
    assert run("tools calibrate --ra 3 --rb 2 --rc 4 --block-size 30 --output m.json")["flop_rate"] > 0
    scaling = run(f"tools scaling {STRUCTURE} --ra 3 --rb 2 --rc 4 --ranks 1 3 --machine m.json --output s.png")
    assert [point["ranks"] for point in scaling["points"]] == [1, 3]


def test_benchmarks_keep_their_names_and_flags():
    """A suite takes minutes, so an unknown one is added, which is refused after the flags have been taken."""
    suites = ["kernels", "overheads", "balance", "million", "predictions", "paper", "density"]
    flags = "--seed 1 --all-sizes --water w --protein p --hamiltonian h --electrons 8 --machine m --output o --json"
    assert "no suite 'zzz'" in refuses("tools", "bench", *suites, "zzz", *flags.split())
