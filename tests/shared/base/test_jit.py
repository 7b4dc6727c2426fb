"""The compile cache."""

import os
import re
import subprocess
import sys

import pytest
from support import finish, python, start, succeeds

from shared.base import ahead
from tools import kernel_list


def test_unlike_nodes_share_a_cache_without_sharing_code(tmp_path):
    script = "from shared.space.neighbours import row_sums; import numpy as n; "
    script += "print(row_sums(n.array([0, 2]), n.array([1, 1]), n.array([0, 21])))"
    (tmp_path / "use.py").write_text(script)
    for env in ({}, {"NUMBA_CPU_NAME": "generic"}, {}):
        assert succeeds("use", cwd=tmp_path, env=env | {"HALOMUL_CACHE": str(tmp_path / "cache")}) == "[42]\n"
        for entry in (tmp_path / "cache").rglob("*.nbc"):
            entry.write_bytes(b"damaged")
    assert len(list((tmp_path / "cache").iterdir())) == 2


def test_damaged_machine_code_is_compiled_again_and_replaced(tmp_path):
    script = "from shared.space.neighbours import row_sums as f; import numpy as n; "
    script += "print(f(n.array([0, 2]), n.array([1, 1]), n.array([0, 21])), f.stats.cache_misses.total())"
    (tmp_path / "use.py").write_text(script)
    options = {"cwd": tmp_path, "env": {"HALOMUL_CACHE": str(tmp_path / "cache")}}
    assert succeeds("use", **options) == "[42] 1\n"
    (entry,) = (tmp_path / "cache").rglob("*.nbc")
    data = bytearray(entry.read_bytes())
    code = data.index(b"\x7fELF") + 64
    data[code : code + 512] = bytes(512)
    entry.write_bytes(data)
    assert [succeeds("use", **options) for _ in range(2)] == ["[42] 1\n", "[42] 0\n"]


def test_processes_that_need_the_same_function_compile_it_once(tmp_path):
    script = """
import pathlib, sys, time
import numpy as n
from shared.space.neighbours import row_sums
pathlib.Path(sys.argv[1]).touch()
while len(list(pathlib.Path().glob("ready?"))) < 3:
    time.sleep(0.001)
print(row_sums(n.array([0, 2]), n.array([1, 1]), n.array([0, 21])), row_sums.stats.cache_misses.total())
"""
    env = {"HALOMUL_CACHE": str(tmp_path / "cache")}
    processes = [start([sys.executable, "-c", script, f"ready{n}"], env, cwd=tmp_path) for n in range(3)]
    assert sorted(finish(process).stdout for process in processes) == ["[42] 0\n", "[42] 0\n", "[42] 1\n"]


def test_every_listed_kernel_exists_and_none_starts_mpi():
    script = "import sys; from shared.base import ahead\n"
    script += "for kernel in ahead.listed():\n    dispatcher, signature = ahead.resolved(kernel)\n"
    script += "    assert list(map(ahead.spelled, signature)) == kernel.arguments and dispatcher.py_func\n"
    done = python("-c", script + "print(len(ahead.listed()) > 50, 'mpi4py.MPI' in sys.modules)")
    assert done.stdout == "True False\n", done.stderr


def test_the_list_of_kernels_is_up_to_date():
    """If it is not, run `make reference`."""
    listed = [kernel[::2] for kernel in ahead.listed()]
    used = [kernel[::2] for kernel in kernel_list.recorded(["balance", "multiply", "density, screened"])]
    assert sum(kernel in listed for kernel in used) > 0.9 * len(used) > 40


@pytest.mark.skipif(os.cpu_count() < 2, reason="a helper needs a second core")
def test_an_idle_core_compiles_what_the_job_will_call_and_no_helper_outlives_it(tmp_path):
    script = """
import time, numpy as np
from shared.base import ahead
from shared.space import geometry
from shared.space.neighbours import _sweep
geometry._times(np.ones((2, 3)), np.eye(3))
(helper, *_), folder = ahead.expected._helpers, __import__("pathlib").Path("cache")
while len(list(folder.rglob("*.nbi"))) < 2 and helper.poll() is None:
    time.sleep(0.1)
print(helper.pid, len(list(folder.rglob("*.nbi"))) > 1, _sweep.signatures)
"""
    (tmp_path / "locks").mkdir()  # so that the other tests' compiling takes no core
    done = python("-c", script, cwd=tmp_path, env={"HALOMUL_CACHE": "cache", "TMPDIR": str(tmp_path / "locks")})
    pid, rest = done.stdout.split(maxsplit=1)
    assert rest == "True []\n", done.stderr
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid), 0)


def test_a_process_that_would_wait_does_other_work(tmp_path):
    holder = "import time; from shared.base import turns\nwith turns.first_or_after('a', bool):\n"
    holder += "    print(flush=True); time.sleep(0.5)"
    waiter = "from shared.base import turns; import subprocess, sys\n"
    waiter += f"other = subprocess.Popen([sys.executable, '-c', {holder!r}], stdout=-1); other.stdout.readline()\n"
    waiter += "work = [1, 2, 3]\nwith turns.first_or_after('a', lambda: bool(work and work.pop())):\n    print(work)"
    assert python("-c", waiter, env={"TMPDIR": str(tmp_path)}).stdout == "[]\n"


def test_a_terminal_sees_which_kernel_is_awaited(tmp_path):
    script = "import numpy as n; from shared.space import geometry; geometry._times(n.ones((2, 3)), n.eye(3))"
    ours, theirs = os.openpty()
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"HALOMUL_CACHE": str(tmp_path)}, stderr=theirs, timeout=100
    )
    assert re.search(rb"is compiling.*\n  kernel 1 of about \d+: _times\r", os.read(ours, 1000))


@pytest.mark.parametrize("is_known", [True, False])
def test_our_passes_serve_only_our_functions_and_only_in_a_numba_that_they_know(tmp_path, is_known):
    script = "import numba, numpy as n; from shared.base import numba_internals as passes\n"
    script += "from shared.space.neighbours import row_sums\n"
    script += "" if is_known else "passes._OF_GENERATOR += ('gone',)\n"
    script += "print(row_sums(n.array([0, 2]), n.array([1, 1]), n.array([0, 21])))\n"
    script += "theirs = numba.njit(lambda count: n.zeros(count, n.int64).sum() + max(count, 1)); print(theirs(3))\n"
    script += "print([type(f.overloads[f.signatures[0]].library) is passes._Library for f in (row_sums, theirs)])"
    done = python("-c", script, env={"HALOMUL_CACHE": str(tmp_path)})
    assert done.stdout == f"[42]\n3\n[{is_known}, False]\n", done.stderr
