"""What a new user is told on the way from a structure to a report."""

import sys

import pytest
from ase.build import fcc111
from support import finish, python, refuses, start, succeeds

from shared.formats.structures.by_ase import without_mpi


@pytest.fixture(autouse=True)
def slab(folder):
    atoms = fcc111("Pt", (4, 4, 3), vacuum=6, orthogonal=True, periodic=True)
    atoms.info.clear()
    with without_mpi():
        atoms.write("my slab.xyz"), atoms.write("slab.cif"), atoms.write("slab.traj")


@pytest.mark.parametrize(
    ("arguments", "named", "not_named"),
    [
        (["balance"], ["a structure", "--ranks P", "--ra R", "--rb R"], []),
        (["balance", "slab.cif"], ["--ranks P", "--ra R", "--rb R"], ["a structure"]),
        (["balance", "slab.cif", "--ra", 5], ["--ranks P", "--rb R"], ["--ra R"]),
        (["multiply"], ["a structure", "--ra R", "--rb R"], []),
        (["multiply", "slab.cif", "--rb", 5], ["--ra R"], ["--rb R"]),
        (["tools", "report"], ["FILE"], []),
    ],
)
def test_all_missing_arguments_are_named_at_once_with_an_example(arguments, named, not_named):
    message, example = refuses(*arguments).split("For example: ")
    assert all(word in message for word in named) and not any(word in message for word in not_named)
    assert f"python -m {arguments[0]}" in example


def test_density_names_all_that_the_files_lack(folder):
    (folder / "h.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 -1\n2 2 1\n")
    message = refuses("multiply", "density", "h.mtx")
    assert "--electrons N" in message and "--overlap FILE" in message and "For example" in message


def test_each_command_names_its_file_and_the_next_command_which_works(folder):
    output = succeeds("balance", "my slab.xyz", "--ranks", 2, "--ra", 5, "--rb", 4, "--block-size", 2, "-o", "b.json")
    for written in ("b.json", "run.json"):
        said, following = output.splitlines()[-2:]
        assert said == f"Wrote {written}."
        done = finish(start(["bash", "-ec", following.removeprefix("Next: ").replace("python", sys.executable)]))
        assert done.returncode == 0, done.stderr
        output = done.stdout
    assert output.endswith("Wrote report.html.\nNext: open report.html.\n") and (folder / "report.html").exists()


def test_balance_draws_the_picture_when_asked(folder):
    flags = "balance", "slab.cif", "--ranks", 3, "--ra", 5, "--rb", 4, "--picture"
    assert "png, pdf" in refuses(*flags, "load.gif").replace("'", "")
    assert "Wrote load.png." in succeeds(*flags, "load.png")
    assert (folder / "load.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["slab.cif", "slab.traj"])
def test_reading_a_structure_leaves_ases_choice_of_mpi_alone(name):
    script = "import ase.parallel, mpi4py; from shared.system import load_system\n"
    done = python("-c", f"{script}load_system({name!r}); print(ase.parallel.world.comm)")
    assert (done.stdout, done.stderr) == ("None\n", "")
