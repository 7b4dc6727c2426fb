"""The C and Fortran interface, built and run with each MPI."""

import ctypes.util
import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest
from support import OPEN_MPI_AS_ROOT, finish, fortran_programs, start, succeeds

from multiply import InputError
from multiply.embed import kit


def run(*command, **options):
    done = finish(start(command, OPEN_MPI_AS_ROOT, **options), timeout=400)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


@pytest.mark.parametrize("vendor", ["openmpi", "mpich"])
def test_the_examples_pass_and_the_host_is_left_as_it_was(tmp_path, vendor):
    names = fortran_programs(vendor)
    settings = [f"{name}={program}" for name, program in names.items()]
    succeeds("_halomul", "embed", folder := tmp_path / "kit")
    assert run("make", "-C", folder, "check", *settings).stdout.count("passed") == 2
    shutil.copy(Path(__file__).with_name("manners.c"), folder / "example.c")
    run("make", "-C", folder, "example_c", *settings)
    done = run(names["MPIRUN"], "-n", 2, folder / "example_c")
    assert (done.stdout, done.stderr) == ("", "")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A kit that was built with no settings, while pip's MPICH comes first on the path."""
    fortran_programs("openmpi")
    kit.write(folder := tmp_path_factory.mktemp("host") / "halomul-kit")
    assert make(folder, "check").count("passed") == 2
    return folder


def make(folder, *arguments):
    return run("make", "-C", folder, f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}", *arguments).stdout


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_replay_gives_the_sums_that_it_works_out_itself(built, ranks):
    assert "passed" in make(built, "run_replay", f"RANKS={ranks}", "REPLAY=1 0.01")


def test_the_replay_needs_at_most_30_lines_of_glue(built):
    glue = (built / "replay.f90").read_text().split("! ----")[1].splitlines()[1:]
    assert 10 < len([line for line in glue if line.strip()]) <= 30


def test_plain_make_builds_the_host_of_the_manual(built):
    manual = (Path(__file__).parents[3] / "docs/embedding.md").read_text()
    (built.parent / "Makefile").write_text(manual.split("```make\n")[1].split("```")[0])
    shutil.copy(built / "example.f90", built.parent / "host.f90")
    make(built.parent)
    assert (built.parent / "host").exists()


def test_a_missing_fortran_compiler_is_explained(tmp_path):
    fortran_programs("openmpi")
    kit.write(tmp_path)
    for name in ("sh", "mktemp", "rm"):
        (tmp_path / name).symlink_to(shutil.which(name))
    (tmp_path / "mpifort").symlink_to(shutil.which("false"))
    done = finish(start([shutil.which("make"), "-C", tmp_path, "halomul_fortran.o"], {"PATH": str(tmp_path)}))
    assert done.returncode and "set MPIFC, MPICC and MPIRUN" in done.stderr


@pytest.mark.parametrize("flags", ["-O1", "-fdefault-integer-8"])
def test_a_fortran_host_with_its_own_grid_its_own_l_and_projectors(tmp_path, flags):
    names = fortran_programs("openmpi")
    kit.write(tmp_path)
    shutil.copy(Path(__file__).with_name("chain.f90"), tmp_path / "example.f90")
    make(tmp_path, "example_fortran", f"MPICC={names['MPICC']}", f"FFLAGS={flags} -fcheck=all")
    assert "passed" in run(names["MPIRUN"], "-n", 2, tmp_path / "example_fortran").stdout


def test_a_plug_in_whose_threads_are_bound(built, tmp_path):
    """It is loaded with its symbols hidden, by a program that knows nothing of MPI or Python."""
    names, here = fortran_programs("openmpi"), Path(__file__).parent
    (tmp_path / "Makefile").write_text(
        f"include {built}/halomul.mk\nplugin.so: {here}/plugin.c $(HALOMUL_FORTRAN)\n"
        "\t$(HALOMUL_FORTRAN_CC) -shared -fPIC -fopenmp -I$(HALOMUL) $^ $(HALOMUL_LIBS) -lgfortran -o $@\n"
    )
    make(tmp_path)
    (tmp_path / "loader.c").write_text(
        "#include <dlfcn.h>\nint main(int n, char **words) {\n"
        'return ((int (*)(void))dlsym(dlopen(words[1], RTLD_NOW | RTLD_LOCAL), "run"))(); }\n'
    )
    run("gcc", tmp_path / "loader.c", "-ldl", "-o", tmp_path / "loader")
    cores = min(len(os.sched_getaffinity(0)), 2)
    settings = "env", "OMP_PROC_BIND=true", "OMP_PLACES=threads", f"OMP_NUM_THREADS={cores}"
    done = run(names["MPIRUN"], "-n", 1, *settings, tmp_path / "loader", tmp_path / "plugin.so")
    own, helpers = map(int, done.stdout.split())
    assert own == 1 and helpers >= cores * (cores - 1)


def test_a_host_with_a_scalapack_of_its_own(built, tmp_path):
    if not ctypes.util.find_library("scalapack-openmpi"):
        pytest.skip("no ScaLAPACK for Open MPI")
    (tmp_path / "Makefile").write_text(
        f"include {built}/halomul.mk\nhost: {Path(__file__).with_name('own_scalapack.c')} $(HALOMUL_FORTRAN)\n"
        "\t$(HALOMUL_FORTRAN_CC) -rdynamic -I$(HALOMUL) $^ $(HALOMUL_LIBS) -lscalapack-openmpi -lgfortran -o $@\n"
    )
    make(tmp_path)
    run(fortran_programs("openmpi")["MPIRUN"], "-n", 2, tmp_path / "host")


def test_cmake_builds_the_fortran_example(tmp_path):
    names = fortran_programs("openmpi")
    kit.write(tmp_path / "halomul")
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.14)\nproject(host C Fortran)\nadd_subdirectory(halomul)\n"
        "add_executable(host halomul/example.f90)\ntarget_link_libraries(host halomul_fortran)\n"
    )
    compilers = f"-DCMAKE_C_COMPILER={names['MPICC']}", f"-DCMAKE_Fortran_COMPILER={names['MPIFC']}"
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build", *compilers)
    run("cmake", "--build", tmp_path / "build")
    assert "passed" in run(names["MPIRUN"], "-n", 1, tmp_path / "build/host").stdout


def test_a_python_without_a_shared_library_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_config_var", lambda name: "none.a")
    with pytest.raises(InputError, match="--enable-shared"):
        kit.write(tmp_path)


def test_a_users_makefile_is_kept(tmp_path):
    (tmp_path / "Makefile").write_text("all: mine\n")
    with pytest.raises(InputError, match="would be lost"):
        kit.write(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["Makefile"]
