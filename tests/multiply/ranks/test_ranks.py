"""The tests that hold on any number of ranks, run again on several real ones.

Two ranks run all but those that are marked `ranks(up_to=1)`. Each rank repeats the brute-force references, and more
ranks than cores are slow. So the larger runs take only the marked tests, and each a different third of their cases.
"""

import pytest
from support import ROOT, succeeds

RUNS = {
    "storage and products on 2": (2, "storage products", "not ranks(up_to=1)", None),
    "solvers on 2": (2, "solvers", "not ranks(up_to=1)", None),
    "3": (3, "storage products solvers", "ranks and not ranks(up_to=1)", 1),
    "7": (7, "storage products solvers", "ranks(up_to=7)", 2),
    "spread atoms on 2": (2, "storage products", "ranks and not ranks(up_to=1)", 0),
}


@pytest.mark.parametrize("run", RUNS)
def test_parallel_suite(run):
    ranks, folders, marked, third = RUNS[run]
    options = ["-qx", "-p", "no:cacheprovider", "-m", marked, *([] if third is None else [f"--third={third}"])]
    options += ["--spread", "-k", "not few_collectives"] if run.startswith("spread") else []
    paths = [f"tests/multiply/{folder}" for folder in folders.split()]
    out = succeeds("mpi4py", "-m", "pytest", *options, *paths, ranks=ranks, cwd=ROOT, timeout=1500)
    assert out.count(" passed") == ranks
