"""The tests that hold on any number of ranks, run again on several real ones."""

import pytest
from support import ROOT, succeeds

# More ranks than cores are slow, so the long solves stay on two.
PROPERTIES = "same_bits or empty or there_and_back or (test_screening and brute_force) or blocks_nest"
CHOICES = {
    2: "not (test_product and brute_force)",
    3: f"{PROPERTIES} or test_product or test_matrix_files or at_any_point or ntpolys or few_collectives"
    " or test_routes or test_gamma or test_entries or (sample_of_the_benchmark and not (crystals or narrow))",
    7: f"conquest_ls or ({PROPERTIES}) and not (test_product and same_bits)",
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
        *(f"tests/multiply/{folder}" for folder in ("storage", "products", "solvers")),
        "-k",
        CHOICES[ranks],
        ranks=ranks,
        cwd=ROOT,
        timeout=900,
    )
    assert out.count(" passed") == ranks
