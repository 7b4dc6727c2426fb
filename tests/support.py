"""Finding the real inputs, and running commands with a time-out."""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
DATA = Path(os.environ.get("HALOMUL_TEST_DATA", ROOT.parent / "shared" / "data")).absolute()
BIN = Path(sys.executable).parent


def data(name):
    if not DATA.is_dir():
        pytest.skip(f"no real inputs at {DATA}; set HALOMUL_TEST_DATA")
    return str(DATA / name)


def start(command, env=None, **options):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | (env or {})
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([str(word) for word in command], env=environment, text=True, **pipes, **options)


def finish(process, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpirun takes its ranks with it
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=10)
        process.kill()
        pytest.fail(f"{process.args} did not end within {timeout} s")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*arguments, ranks=None, launcher=("mpirun",), timeout=240, **options):
    prefix = [*launcher, "-n", ranks] if ranks else []
    return finish(start([*prefix, sys.executable, *arguments], **options), timeout)


def succeeds(*arguments, **options):
    """Run `python -m ...` and return what it printed."""
    done = python("-m", *arguments, **options)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done.stdout


def refuses(*arguments, status=2, **options):
    """Run `python -m ...`, which must fail with one message, and return that."""
    done = python("-m", *arguments, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert done.stderr.count("error:") == 1 and "Traceback" not in done.stderr, done.stderr
    return done.stderr


OPEN_MPI_AS_ROOT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # other tests share the cores
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


@functools.cache
def _build_failure(compiler):
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "probe.f90")).write_text("use mpi\ncall mpi_init(n)\nend\n")
        done = subprocess.run([compiler, source], cwd=folder, capture_output=True, text=True, timeout=60, check=False)
    return done.stderr[-300:] or "no message" if done.returncode else None


def fortran_programs(vendor):
    """The names of an MPI's compilers and launcher. Its wrappers may be installed without its libraries."""
    names = {"MPICC": f"mpicc.{vendor}", "MPIFC": f"mpifort.{vendor}", "MPIRUN": f"mpirun.{vendor}"}
    if not all(map(shutil.which, [*names.values(), "gfortran", "cmake"])):
        pytest.skip(f"no compilers for {vendor}")
    if failure := _build_failure(names["MPIFC"]):
        pytest.skip(f"{names['MPIFC']} cannot build a program: {failure}")
    return names
