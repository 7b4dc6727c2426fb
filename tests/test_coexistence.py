"""Beside the user's own files, settings and libraries."""

import shutil

import h5py
import pytest
from support import FIXTURES, finish, python, start

from multiply import Layout, Matrix

PRODUCT = """
from ase.build import bulk
from multiply import *
a = 2 * Matrix.identity(Layout(bulk("Si", cubic=True)))
print((a @ a).trace())
"""
COUNT = "import numpy, shared.space.geometry as g, shared.space.partitions as p, shared.space.neighbours as n\n" + (
    "from ase.build import bulk\nfrom shared.system import load_system\n"
    "parts = p.Partitions(load_system(bulk('Si', cubic=True), 1).geometry, (1, 1, 1))\n"
    "print(len(n.find_neighbours(parts, parts.order, numpy.arange(8), 2.5).labels))"
)


def halomul(*arguments, ranks=None, **options):
    return finish(start([*(["mpirun", "-n", ranks] if ranks else []), "halomul", *arguments], **options))


def test_the_command_ignores_the_working_folder(folder):
    for name in ("tools", "shared", "balance", "multiply", "halomul"):
        (folder / f"{name}.py").write_text("raise SystemExit('mine')")
    env = {"PYTHONPATH": ":"}
    assert halomul("example", "crystal", "--atoms", 64, "-o", "si.xyz", env=env).returncode == 0
    assert (
        halomul("balance", "si.xyz", "--ranks", 2, "--ra", 4, "--rb", 3, "--effort", 0.1, "-o", "b.json").returncode
        == 0
    )
    assert "check passed" in halomul("multiply", "si.xyz", "--bundles", "b.json", "--check", ranks=2).stdout
    assert "usage: halomul density" in halomul("density", "--help").stdout
    assert "halomul 0." in halomul("--version").stdout and "calibrate" in halomul("--help").stdout
    assert (done := halomul("bogus")).returncode == 2 and "no command 'bogus'" in done.stderr


@pytest.mark.parametrize(("mine", "package"), [("shared", "multiply"), ("shared", "balance"), ("balance", "tools")])
def test_a_file_that_hides_a_package_is_named(folder, mine, package):
    (folder / f"{mine}.py").touch()
    assert f"{mine}.py hides halomul's package" in python("-c", f"import {package}").stderr


def test_a_matrix_file_may_be_open_in_h5py(tmp_path):
    path = shutil.copyfile(FIXTURES / "matrix-v1.h5", tmp_path / "a.h5")
    for mode in ("r", "r+"):
        with h5py.File(path, mode) as file:
            assert Matrix.read(Layout(path), path).norm() ** 2 == pytest.approx((abs(file["values"][:]) ** 2).sum())


def test_numba_may_be_disabled_for_the_users_own_functions(folder):
    own = "import numba, types\nprint(isinstance(numba.njit(lambda: 1), types.FunctionType))"
    done = python("-c", PRODUCT + own, env={"NUMBA_DISABLE_JIT": "1", "HALOMUL_CACHE": str(folder)})
    assert done.stdout.split() == ["128.0", "True"], done.stderr


@pytest.mark.parametrize("part", ["CompileResultCacheImpl", "IndexDataCacheFile"])
def test_a_change_in_numbas_private_parts_draws_one_warning(part):
    done = python("-c", f"import numba.core.caching as c\ndel c.{part}\n{COUNT}")
    assert done.stdout == "40\n" and done.stderr.count("private parts of numba") == 1, done.stderr


def test_without_numbas_private_parts_both_products_are_right_on_threads(folder):
    script = """
import numba.core.caching, numpy as np
del numba.core.caching.IndexDataCacheFile
from ase.build import molecule
from multiply import *
dense = np.random.default_rng(0).random((120, 120))
a = Matrix.from_scipy(Layout(molecule("C60"), block_size=2), dense)
print([np.allclose(np.asarray(product(a, a, threads=2, threshold=least)), dense @ dense) for least in (None, 0)])
"""
    done = python("-c", script, env={"HALOMUL_CACHE": "cache"})
    assert done.stdout == "[True, True]\n" and not list(folder.rglob("*.nbi")), done.stderr


def test_the_users_own_numba_code_is_left_alone():
    """It may have no module, and its output may be anything that can be written to."""
    script = """
import sys, types, numba
from shared.base.jit import compiler_clock
before, space, real = compiler_clock.seconds(), {}, sys.stdout
exec("def double(x): return 2 * x", space)
sys.stdout = types.SimpleNamespace(write=len, flush=bool)
print(numba.njit(space["double"])(21), compiler_clock.seconds() == before, file=real)
"""
    done = python("-c", PRODUCT + script)
    assert done.stdout == "128.0\n42 True\n", done.stderr


def test_a_warm_cache_is_not_written_to():
    watch = """
import os, sys
def hook(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        if "__pycache__" not in str(arguments[0]) and arguments[0] != os.devnull:
            print("wrote", arguments[0])
sys.addaudithook(hook)
"""
    python("-c", PRODUCT)
    assert python("-c", watch + PRODUCT).stdout == "128.0\n"


def test_a_warm_start_loads_neither_numbas_compiler_nor_scipys_optimisers():
    python("-c", PRODUCT)
    assert python("-c", PRODUCT + "import sys\nprint('numba.np.linalg' in sys.modules)").stdout == "128.0\nFalse\n"
    assert python("-c", "import sys, multiply.solvers\nprint('scipy.optimize' in sys.modules)").stdout == "False\n"
