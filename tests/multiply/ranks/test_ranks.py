"""The tests that hold on any number of ranks, run again on several real ones."""

import pytest
from support import ROOT, succeeds

CHOICES = {2: "not solvers", 3: "", 7: "conquest_ls or same_bits or edge or empty or test_tiles or test_screening"}


@pytest.mark.parametrize("ranks", CHOICES)
def test_parallel_suite(ranks):
    out = succeeds(
        "mpi4py",
        "-m",
        "pytest",
        "-qx",
        "-p",
        "no:cacheprovider",
        *(f"tests/multiply/{folder}" for folder in ("storage", "engine", "solvers")),
        "-k",
        CHOICES[ranks],
        ranks=ranks,
        cwd=ROOT,
        timeout=900,
    )
    assert out.count(" passed") == ranks
