"""The tests of `test_grouping.py` on several ranks, with two builds of ScaLAPACK; and the wrong build."""

import ctypes.util
import importlib.metadata
import sys

import pytest
from support import BIN, OPEN_MPI_AS_ROOT, ROOT, finish, fortran_programs, start

pytestmark = pytest.mark.ranks(up_to=1)
TESTS = (
    "-m",
    "mpi4py",
    "-m",
    "pytest",
    "-qx",
    "--color=no",
    "--tb=short",
    "-p",
    "no:cacheprovider",
    "tests/multiply/solvers/test_grouping.py",
)
SOLVE = """
import numpy as np
from ase import Atoms
from multiply import Layout, Matrix
from multiply.solvers import density_matrix
from multiply.solvers.diagonalise import constants, grouping
constants.COLUMN_WAIT = grouping.LONG_WORK = 0
layout = Layout(Atoms(positions=np.outer(range(9), [1, 0, 0])), block_size=1)
energy = density_matrix(Matrix.from_scipy(layout, np.diag(np.arange(9.0))), None, 6, method="diagonalise").energy
assert abs(energy - 6) < 1e-12  # what two ranks print may be mixed
"""


def for_open_mpi():
    return ctypes.util.find_library("scalapack-openmpi") or pytest.skip("no ScaLAPACK for Open MPI")


def run(launcher, ranks, environment, *arguments):
    return finish(start([launcher, "-n", ranks, sys.executable, *arguments], environment, cwd=ROOT), timeout=900)


def chosen(ranks):
    """With more ranks than cores the large cases are slow, and most of all by ELPA."""
    return "-k", {4: "all or not few_dense", 9: "all and few_dense and float"}.get(ranks, "not few_dense")


def test_with_mkl_and_mpich():
    if not any(importlib.metadata.distributions(name="mkl")):
        pytest.skip("no mkl")
    done = run(BIN / "mpirun", 2, {}, *TESTS)
    assert done.stdout.count(" passed") == 2 and not done.returncode, done.stdout[-5000:] + done.stderr[-2000:]


@pytest.mark.parametrize("ranks", [3, 4, 5, 9])
def test_with_the_systems_library_and_open_mpi(ranks):
    for_open_mpi()
    environment = OPEN_MPI_AS_ROOT | {"MPI4PY_MPIABI": "openmpi"}
    done = run(fortran_programs("openmpi")["MPIRUN"], ranks, environment, *TESTS, *chosen(ranks))
    assert done.stdout.count(" passed") == ranks and not done.returncode, done.stdout[-5000:] + done.stderr[-2000:]


def test_elpa_is_found_beside_the_systems_library():
    if not (for_open_mpi() and ctypes.util.find_library("elpa")):
        pytest.skip("no ELPA")
    program = "from multiply.solvers.diagonalise import library; assert library.found().elpa"
    environment = OPEN_MPI_AS_ROOT | {"MPI4PY_MPIABI": "openmpi"}
    assert not run(fortran_programs("openmpi")["MPIRUN"], 1, environment, "-c", program).returncode


def test_a_library_for_another_mpi_is_refused():
    done = run(BIN / "mpirun", 2, {"HALOMUL_SCALAPACK": for_open_mpi()}, "-c", SOLVE)
    assert "was built for Open MPI, but this program runs on MPICH" in done.stderr and "ignal" not in done.stderr


def test_without_one_the_solver_says_what_to_install():
    done = run(BIN / "mpirun", 2, {"HALOMUL_SCALAPACK": "none"}, "-c", SOLVE)
    assert not done.returncode and done.stderr.count('pip install ".[scalapack]"') == 1, done.stderr
