"""Launchers, thread levels and ranks that leave, each in a program of its own."""

import pytest
from support import python

PRELUDE = """
import sys, time, threading
from ase.build import bulk
from multiply import *
layout = Layout(bulk("Si", cubic=True))
a = Matrix.identity(layout)
"""


def run(script, ranks=2, **options):
    return python("-c", PRELUDE + script, ranks=ranks, timeout=120, **options)


@pytest.mark.parametrize(
    ("leave", "ranks"),
    [("sys.exit('my reason')", 2), ("raise SystemExit", 3), ("__import__('mpi4py').MPI.Finalize()", 2)],
)
def test_a_rank_that_leaves_ends_the_job(leave, ranks):
    done = run(f"if layout.rank == 1: {leave}\nelse: a.norm()", ranks)
    assert done.returncode and "rank 1 has left" in done.stderr and ("reason" in done.stderr) == ("reason" in leave)


def test_ranks_may_finish_and_drop_their_plans_at_different_times():
    script = """
from mpi4py import MPI
from multiply.ranks import communicator
plans = [Plan(a, a) for _ in range(3)]
comms = [found.comm for found in communicator._communicators.values()]
del plans[layout.rank]
assert MPI.COMM_NULL not in comms  # freeing is collective
assert Plan(a, a)(a, a).trace() == 32
del plans
assert Plan(a, a)(a, a).trace() == 32 and len(communicator._communicators) == len(comms) + 1
if layout.rank == 1: sys.exit(0)
time.sleep(layout.rank); print("done")
"""
    done = run(script, 3)
    assert (done.returncode, done.stdout.count("done"), done.stderr) == (0, 2, "")


@pytest.mark.parametrize(
    ("env", "level"),
    [({"MPI4PY_RC_THREAD_LEVEL": "funneled"}, "FUNNELED"), ({"MPI4PY_RC_THREADS": "0"}, "SINGLE")],
)
def test_the_thread_level_is_the_users_and_is_kept_to(env, level):
    script = """
from concurrent.futures import ThreadPoolExecutor
plan = Plan(a, a, threads=2)
print(ThreadPoolExecutor().submit(plan, a, a).exception(), plan(a, a).trace())
"""
    done = run(script, env=env)
    assert done.stdout.count(f"thread level {level}") == done.stdout.count("32.0") == 2, done.stderr


SHARERS = "from multiply.ranks.team import Team; print(Team.of().on_node)"
STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_PROCID": "0", "SLURM_TASK_PID": "1"}


@pytest.mark.parametrize("env", [{}, STEP | {"SLURM_PTY_PORT": "40000"}], ids=["batch script", "interactive shell"])
def test_plain_python_under_slurm_has_the_node_to_itself(env):
    assert python("-c", SHARERS, env=env | {"SLURM_NTASKS_PER_NODE": "32"}).stdout == "1\n"


def test_srun_without_an_interface_is_explained():
    assert "srun --mpi=pmix" in python("-c", SHARERS, env=STEP).stderr


@pytest.mark.parametrize(("node", "tasks"), [(0, 32), (2, 32), (3, 16)])
def test_slurms_list_of_tasks(monkeypatch, node, tasks):
    from multiply.ranks import launcher

    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "32(x3),16")
    monkeypatch.setenv("SLURM_NODEID", str(node))
    assert launcher._slurm_tasks_on_node() == tasks


@pytest.mark.parametrize("imported", ["sys", "h5py"])
def test_a_checkpoint_that_was_registered_first_is_written(tmp_path, imported):
    script = f"import atexit; atexit.register(lambda: a.write('last.h5')); import {imported}" + PRELUDE
    done = python("-c", script, ranks=2, timeout=120, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and (tmp_path / "last.h5").exists()


def test_mpi_is_finalised_if_we_started_it():
    script = "import mpi4py; mpi4py.rc.initialize = False" + PRELUDE
    script += "from shared.base import ending\nfrom mpi4py import MPI\n"
    script += "steps, finalised = ending._last_steps()(), MPI.Is_finalized\n"
    done = python("-c", script + "steps.insert(0, lambda: print(finalised()))\ndel steps", ranks=2, timeout=120)
    assert (done.returncode, done.stdout.count("True")) == (0, 2), done.stderr


def test_a_thread_that_outlives_the_main_one_may_use_threads():
    script = """
def later():
    time.sleep(0.5)
    print(product(a, a, threads=2).trace(), product(a, a, threads=2, threshold=0).trace())
threading.Thread(target=later).start()
"""
    assert run(script).stdout.count("32.0") == 4


def test_hosts_with_different_files_under_one_path_are_found_out(tmp_path):
    script = """
import os, shutil
a.write("0/m.h5"); (2 * a).write("1/m.h5"); a.write("0/only.h5"); a.write("0/same.h5")
if layout.rank: shutil.copy("0/same.h5", "1")
os.chdir(str(layout.rank))
for name in ("m.h5", "only.h5", "same.h5"):
    try: print(Matrix.read(layout, name).trace())
    except InputError as error: print(error)
"""
    for name in "01":
        (tmp_path / name).mkdir()
    out = run(script, cwd=tmp_path).stdout
    assert out.count("out of date") == out.count("cannot be found on the host") == out.count("32.0") == 2, out


@pytest.mark.parametrize("name", ["m.h5", "m.mtx"])
def test_ranks_without_a_shared_folder_leave_the_writing_to_the_first(tmp_path, name):
    script = f"""
import os
if layout.rank: os.access = lambda *_: False
a.write("{name}")
print(Matrix.read(layout, "{name}").trace())
"""
    assert run(script, cwd=tmp_path).stdout.count("32.0") == 2
