"""Balancing from what a run measured. The times here are made up, so that nothing depends on a clock."""

import json

import ase.io
import numpy as np
import pytest
from support import FIXTURES, refuses, succeeds

from balance import InputError, balance
from shared.formats.structures import from_atoms
from tools import systems

ATOMS = systems.random_box(1500)


def measurement(bundles, work_of_atom, slowness):
    partitions = bundles.partitions(from_atoms(ATOMS))
    work = np.bincount(rank_of_atoms(bundles), work_of_atom)
    return {
        "ranks": bundles.ranks,
        "grid": list(bundles.grid),
        "partitions": {
            "labels": partitions.labels,
            "atoms": partitions.counts,
            "work": np.bincount(partitions.of_atom[:], work_of_atom),
        },
        "measured": {"work": work, "work_time": 1e-3 * work * slowness, "work_bytes": np.full(bundles.ranks, 1e5)},
    }


def rank_of_atoms(bundles):
    partitions = bundles.partitions(from_atoms(ATOMS))
    return bundles.owners()[partitions.labels][partitions.of_atom[:]]


@pytest.mark.parametrize(
    ("slowness", "heavy"), [([1, 2], 1), ([1, 1], 4), ([1, 1, 1, 2, 1, 1, 1.3, 1], 1), ([1, 1, 1, 1, 1.5], 3)]
)
def test_one_round_wins_back_what_is_possible_and_moves_few_atoms(slowness, heavy):
    old, slowness = balance(ATOMS, len(slowness), 6, 4, effort=0.1), np.array(slowness)
    work = np.where(rank_of_atoms(old) == 0, heavy, 1.0)
    new = balance(ATOMS, start=old, measured=measurement(old, work, slowness), effort=0.2)
    before, after = (np.bincount(rank_of_atoms(split), work) * slowness for split in (old, new))
    even = work.sum() / (1 / slowness).sum()
    assert before.max() - after.max() > 0.93 * (before.max() - even)
    must_move = (np.maximum(1 - even / before, 0) * np.bincount(rank_of_atoms(old))).sum()
    assert (rank_of_atoms(old) != rank_of_atoms(new)).sum() < 1.6 * must_move
    assert new.record["search"]["slowness"] == pytest.approx(slowness)


def test_an_even_run_moves_nothing():
    old = balance(ATOMS, 6, 6, 4, effort=0.1)
    even = 1 / np.bincount(rank_of_atoms(old))[rank_of_atoms(old)]
    assert balance(ATOMS, start=old, measured=measurement(old, 250 * even, 1)).record["search"]["migrated_share"] < 0.01


def test_a_measurement_that_does_not_fit_is_refused():
    old = balance(ATOMS, 2, 6, 4, effort=0.01)
    good = measurement(old, np.ones(len(ATOMS)), 1)
    for change, words in (
        ({"ranks": 3}, "run with those bundles"),
        ({"partitions": None}, "no work by partition"),
        ({"measured": good["measured"] | {"work_time": [0, 0]}}, "no product was measured"),
        ({"measured": good["measured"] | {"work": [1]}}, "'work' must be numbers"),
    ):
        with pytest.raises(InputError, match=words):
            balance(ATOMS, start=old, measured=good | change)
    with pytest.raises(InputError, match="measured= needs start="):
        balance(ATOMS, 2, 6, 4, measured=good)


def test_the_commands_pass_the_work_on(folder):
    ase.io.write("a.xyz", systems.cluster(300))
    succeeds("balance", "a.xyz", "--ranks", 2, "--ra", 6, "--rb", 4, "--effort", 0.05, "-o", "b.json")
    succeeds("multiply", "a.xyz", "--bundles", "b.json", "--report", "run.json", ranks=2)
    run = json.loads((folder / "run.json").read_text())
    work = dict(zip(run["partitions"]["labels"], run["partitions"]["work"], strict=True))
    by_rank = [
        sum(work.get(label, 0) for label in own) for own in json.loads((folder / "b.json").read_text())["bundles"]
    ]
    assert by_rank == pytest.approx(np.array(run["measured"]["flops"]) * (128 + 40) / 128)

    run["measured"]["work_time"] = [1e-6 * by_rank[0], 2e-6 * by_rank[1]]
    (folder / "run.json").write_text(json.dumps(run))
    assert "1 (2.00×)" in succeeds("balance", "a.xyz", "--start", "b.json", "--measured", "run.json", "-o", "new.json")
    flops = json.loads((folder / "new.json").read_text())["predicted"]["flops"]
    assert flops[0] / flops[1] == pytest.approx(2, rel=0.03)
    assert "run-v1.json" in refuses("balance", "a.xyz", "--start", "b.json", "--measured", FIXTURES / "run-v1.json")
