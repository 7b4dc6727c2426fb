"""No output replaces a file that the command has read, or has found beside its input."""

import json
import shutil
from pathlib import Path

import pytest
from support import FIXTURES, data, refuses, succeeds


def copy(source, folder):
    shutil.copytree(source, folder / "d", copy_function=shutil.copyfile).chmod(0o755)
    return {file: file.read_bytes() for file in (folder / "d").iterdir()}


@pytest.mark.parametrize(
    "arguments",
    [
        "multiply density d/hamiltonian.h5 --electrons 10 --report d/info.json",
        "multiply density d/hamiltonian.h5 --electrons 10 --report d/../d/POSCAR",
        "multiply density d/hamiltonian.h5 --electrons 10 --overlap none -o d/overlap.h5",
        "multiply d/POSCAR --a d/hamiltonian.h5 --b d/overlap.h5 --report d/info.json",
        "balance d/hamiltonian.h5 --ranks 2 -o d/info.json",
        "balance d/POSCAR --a d/hamiltonian.h5 --b d/overlap.h5 --ranks 2 -o d/info.json",
    ],
)
def test_companions_of_a_matrix(folder, arguments):
    before = copy(data("programs/deeph/H2O_new"), folder)
    assert "as an input" in refuses(*arguments.split())
    assert before == {file: file.read_bytes() for file in (folder / "d").iterdir()}


@pytest.mark.parametrize("name", ["coords.dat", "Si.ion"])
def test_files_that_conquests_input_names(folder, name):
    copy(FIXTURES / "awkward" / "conquest-grid-spacing", folder)
    assert "as an input" in refuses("balance", "d/Conquest_input", "--ranks", 2, "--conquest", f"d/{name}")


def test_the_file_of_one_spin(folder):
    succeeds("tools", "example", "water", "--atoms", 6, "--matrices")
    shutil.copyfile("water.H.h5", "K.down.h5")
    assert "K.down.h5" in refuses("multiply", "density", "water.H.h5", "--spin-down", "K.down.h5", "-o", "K.h5")
    assert not Path("K.up.h5").exists()


def test_a_bundle_file_is_still_updated_in_place(folder):
    succeeds("tools", "example", "crystal", "--atoms", 64, "-o", "si.xyz")
    succeeds("balance", "si.xyz", "--ranks", 2, "--ra", 4, "--rb", 3, "-o", "b.json")
    succeeds("balance", "si.xyz", "--start", "b.json", "--ra", 4, "--rb", 4, "-o", "b.json")
    assert json.loads(Path("b.json").read_text())["job"]["rb"] == 4
