"""A file of each kind and version that a release has written."""

import json

import pytest
from support import FIXTURES, succeeds

from balance import Bundles, Machine
from multiply import Layout, Matrix


def stored(name):
    return json.loads((FIXTURES / name).read_text())


def test_bundle_file_1():
    assert Bundles.read(FIXTURES / "bundles-v1.json").document() == stored("bundles-v1.json")


def test_matrix_file_1():
    path = FIXTURES / "matrix-v1.h5"
    i, j, shift, blocks = Matrix.read(Layout(path), path).to_blocks()
    assert sorted(zip(i, j, shift.tolist(), [block.tolist() for block in blocks], strict=True)) == [
        (0, 1, [0, 0, 0], [[1, 2]]),
        (1, 0, [-1, 0, 0], [[3], [4]]),
        (1, 1, [0, 2, 0], [[5, 6], [7, 8]]),
    ]


def test_machine_file_1():
    machine, expected = Machine.read(FIXTURES / "machine-v1.json"), stored("machine-v1.json")
    assert all(getattr(machine, name) == expected[name] for name in ("flop_rate", "bandwidth", "latency", "block_time"))


def test_run_file_1(folder):
    (case,) = json.loads(succeeds("tools", "report", FIXTURES / "run-v1.json", "-o", "r.svg", "--json"))
    measured = stored("run-v1.json")["measured"]
    assert case["measured"]["T"] == pytest.approx(measured["total_time"][1] - measured["wait_time"][1])
    assert "<svg" in (folder / "r.svg").read_text()
