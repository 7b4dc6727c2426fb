"""Never hang, never lose a file: faults provoked in the real commands."""

import json
import os
import resource
import shutil
import signal
import sys
import time

import ase.io
import pytest
from support import FIXTURES, ROOT, finish, python, refuses, start, succeeds

from balance import balance
from shared.base.output import write_text
from tools import systems

RADII = ("--ra", 4, "--rb", 3)
OPEN_MPI = {"launcher": ("mpirun.openmpi", "--oversubscribe", "--allow-run-as-root")}
needs_open_mpi = pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="Debian's openmpi-bin is not installed")


@pytest.fixture(autouse=True)
def silicon(folder):
    ase.io.write("si.xyz", systems.crystal(2))


def sabotaged(patch, *arguments, **options):
    """Run the multiply command after a patch that takes effect on the last rank only."""
    script = (
        "import os, runpy, signal, sys, resource\nfrom mpi4py import MPI\nimport multiply.products.planned.schedule, "
        "multiply.storage.export, shared.formats.hdf5\n"
        f"def fail(error): raise error\nif MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1: {patch}\n"
        "runpy.run_module('multiply', run_name='__main__')"
    )
    return python("-c", script, "si.xyz", *RADII, *arguments, timeout=120, **options)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("missing.xyz", *RADII), "cannot read missing.xyz"),
        (("si.xyz", "--ra", "x"), "invalid float"),
        (("si.xyz", "--ra", -1, "--rb", 3), "must be positive"),
        (("si.xyz", "--ra", 4), "needs both factors"),
        (("si.xyz", *RADII, "--block-size", "H=1"), "no block size is given for Si"),
        (("si.xyz", *RADII, "-o", "nowhere/c.h5"), "cannot write"),
        (("si.xyz", *RADII, "--report", "si.xyz"), "also uses that file"),
        (("si.xyz", "--a", FIXTURES / "matrix-v1.h5", "--rb", 3), "is for 2 atoms"),
    ],
)
def test_bad_input_ends_every_rank_with_one_message(arguments, words):
    assert words in refuses("multiply", *arguments, ranks=3)


def test_a_bundle_file_for_other_ranks_gives_the_command_that_mends_it():
    balance("si.xyz", 2, 4, 3, block_size=1, effort=0.1).write("b.json")
    message = refuses("multiply", "si.xyz", "--bundles", "b.json", ranks=3)
    assert "for 2 ranks and this job has 3" in message
    succeeds(*message.split("python -m ")[1].split())
    assert "check passed" in succeeds("multiply", "si.xyz", "--bundles", "b.json", "--check", ranks=3)
    assert "another cell" in refuses("multiply", "si.xyz", "--bundles", "b.json", "--repeat", 2, 1, 1, ranks=3)


@pytest.mark.parametrize(
    ("patch", "words"),
    [
        ("multiply.products.planned.schedule.Schedule.multiply = lambda *_: fail(ValueError('boom'))", "boom"),
        ("multiply.products.planned.product.allocate = lambda *_: fail(MemoryError('no room'))", "no room"),
        ("multiply.storage.pattern.Pattern.blocks = lambda *_: fail(OSError('gone'))", "gone"),
        ("multiply.products.planned.schedule.Schedule.multiply = lambda *_: os.kill(os.getpid(), signal.SIGKILL)", ""),
    ],
)
def test_a_failure_on_one_rank_ends_the_job(folder, patch, words):
    done = sabotaged(patch, "-o", "c.h5", ranks=3)
    assert done.returncode != 0 and words in done.stderr and os.listdir(folder) == ["si.xyz"]


def test_an_uncaught_exception_in_a_users_script_ends_the_job():
    script = "from multiply import *; layout = Layout('si.xyz'); assert layout.rank == 0; Matrix.identity(layout)"
    assert python("-c", script, ranks=2, timeout=120).returncode != 0


@pytest.mark.parametrize("name", ["c.h5", "c.mtx", "Lmatrix2.i00.p000000"])
def test_a_full_disk_leaves_the_earlier_file(folder, name):
    (folder / name).write_text("earlier")
    limit = "signal.signal(signal.SIGXFSZ, signal.SIG_IGN); resource.setrlimit(resource.RLIMIT_FSIZE, (100_000,) * 2)"
    script = f"import resource, runpy, signal\nfrom mpi4py import MPI\n{limit}\n"
    script += "runpy.run_module('multiply', run_name='__main__')"
    done = python("-c", script, "si.xyz", *RADII, "-o", name, ranks=2, timeout=120)
    assert (
        done.returncode == 1
        and done.stderr.count("error:") == 1
        and name in done.stderr
        and "Traceback" not in done.stderr
    ), done.stderr
    assert (folder / name).read_text() == "earlier" and sorted(os.listdir(folder)) == sorted([name, "si.xyz"])


def test_a_kill_half_way_leaves_the_earlier_file(folder):
    (folder / "c.h5").write_text("earlier")
    assert (
        sabotaged(
            "shared.formats.hdf5.encode = lambda *_: os.kill(os.getpid(), signal.SIGKILL)", "-o", "c.h5"
        ).returncode
        == -signal.SIGKILL
    )
    assert (folder / "c.h5").read_text() == "earlier" and len(list(folder.glob(".*.part"))) == 1
    write_text(folder / "another", "the next file that is written there clears up")
    assert not list(folder.glob(".*.part"))


def test_a_batch_systems_signal_leaves_no_scratch_file(folder):
    done = sabotaged("shared.formats.hdf5.encode = lambda *_: os.kill(os.getpid(), signal.SIGTERM)", "-o", "c.h5")
    assert done.returncode == -signal.SIGTERM and os.listdir(folder) == ["si.xyz"]


def test_ctrl_c_writes_the_best_bundles_so_far(folder):
    script = (
        "import runpy, balance.annealer.anneal as a, pathlib\nreal = a.Annealer.advance\n"
        "a.Annealer.advance = lambda *args: (real(*args), "
        "pathlib.Path('running').touch())\nrunpy.run_module('balance', run_name='__main__')"
    )
    process = start([sys.executable, "-c", script, "si.xyz", "--ranks", 5, *RADII, "--effort", 1e6, "-o", "b.json"])
    deadline = time.monotonic() + 120
    while not (folder / "running").exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    assert "Interrupted" in finish(process, 60).stdout
    record = json.loads((folder / "b.json").read_text())
    assert record["predicted"]["T"] <= record["compared"]["rcb"]["T"]


def test_more_ranks_than_atoms():
    ase.io.write("two.xyz", systems.cluster(2))
    assert "at most 2" in refuses("balance", "two.xyz", "--ranks", 3, *RADII)
    assert "check passed" in succeeds("multiply", "two.xyz", *RADII, "--check", "-o", "c.h5", ranks=3)


@pytest.mark.parametrize(
    "flags",
    [
        ("--ra", 8460, "--rb", 4),
        ("--ra", 4, "--rb", 4, "--rc", 1e300),
        (*RADII, "--grid", *[90000] * 3),
        (*RADII, "--repeat", *[2000] * 3),
    ],
)
@pytest.mark.parametrize("command", [("balance", "--ranks", 2), ("multiply",)])
def test_absurd_sizes_are_refused_with_an_estimate(command, flags):
    assert "would take about" in refuses(command[0], "si.xyz", *command[1:], *flags, timeout=60)


def test_an_address_space_limit_is_respected():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2)

    assert "would take about" in refuses("multiply", "si.xyz", "--ra", 60, "--rb", 60, preexec_fn=limit, timeout=60)


def test_with_no_mpi_library_balance_and_reports_still_work():
    env = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    assert "pip install mpich" in refuses("multiply", "si.xyz", *RADII, env=env)
    succeeds("balance", "si.xyz", "--ranks", 2, *RADII, "-o", "b.json", env=env)
    assert "max/mean" in succeeds("tools", "report", "b.json", "-o", "r.png", env=env)


@needs_open_mpi
def test_open_mpi(folder):
    env = {"MPI4PY_LIBMPI": "libmpi.so.40"}
    assert "check passed" in succeeds(
        "multiply",
        "si.xyz",
        *RADII,
        "--check",
        "--receive-budget",
        "40kB",
        "-o",
        "c.h5",
        ranks=3,
        env=env,
        **OPEN_MPI,
    )
    assert "cannot read" in refuses("multiply", "missing.xyz", *RADII, ranks=2, env=env, **OPEN_MPI)


@needs_open_mpi
@pytest.mark.parametrize("options", [OPEN_MPI, {"env": {"MPI4PY_LIBMPI": "libmpi.so.40"}}])
def test_a_launcher_from_another_mpi_is_explained(folder, options):
    assert "another MPI" in refuses("multiply", "si.xyz", *RADII, "-o", "c.h5", ranks=2, **options)
    assert not (folder / "c.h5").exists()


def test_eight_ranks_on_a_cold_cache_with_nothing_writable_in_the_home(folder):
    nowhere = str(folder / "si.xyz" / "below a file")  # which even root cannot create
    env = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "HALOMUL_CACHE", "NUMBA_CACHE_DIR"), nowhere)
    env["TMPDIR"] = str(folder)
    assert "check passed" in succeeds("multiply", "si.xyz", *RADII, "--check", ranks=8, env=env, timeout=600)
    before = {path: path.stat().st_mtime_ns for path in folder.glob("halomul-*/*/*.nb?")}
    assert "check passed" in succeeds("multiply", "si.xyz", *RADII, "--check", ranks=2, env=env)
    assert before and all(path.stat().st_mtime_ns == stamp for path, stamp in before.items())
    assert not [path for package in ("shared", "multiply") for path in (ROOT / package).rglob("*.nbi")]


def test_threads_follow_omp_num_threads_or_share_the_cores():
    def threads(ranks, setting):
        return json.loads(
            succeeds("multiply", "si.xyz", *RADII, "--json", ranks=ranks, env={"OMP_NUM_THREADS": setting})
        )["measured"]["threads"]

    assert threads(2, "3") == [3, 3]
    assert threads(2, "") == [max(len(os.sched_getaffinity(0)) // 2, 1)] * 2


def test_ranks_that_share_a_file_write_synchronously():
    """Otherwise an NFS client may write whole pages, over its neighbours' bytes."""
    script = """
import fcntl, os, sys
from multiply import Layout, Matrix
real = os.fsync
def spy(file):
    flags = fcntl.fcntl(file, fcntl.F_GETFL)
    if flags & os.O_WRONLY:
        os.write(1, b"1" if flags & os.O_DSYNC else b"0")
    real(file)
os.fsync = spy
identity = Matrix.identity(Layout("si.xyz"))
for name in ("I.h5", "I.mtx", "Imatrix2.i00"):
    identity.write(name)
"""
    assert python("-c", script, ranks=2).stdout == "1" * 6
