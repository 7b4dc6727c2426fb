"""The tests that hold on any number of ranks, run again on several real ones."""

import pytest
from support import ROOT, succeeds

CHOICES = {
    2: "not solvers",
    3: "not (test_chemistry or szp or silicon_in or graphene or lies_in_the_gap or its_tolerance)",
    7: "conquest_ls or same_bits or edge or empty or there_and_back or (test_screening and brute_force)",
}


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
