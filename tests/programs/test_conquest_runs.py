"""An unmodified CONQUEST writes no H. So these check its L, S and K, its counts, and that it runs on our files."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import runs
from ase import Atoms
from runs import numbers_after, rows
from support import succeeds

from multiply import Layout, Matrix
from shared.formats.conquest import BOHR
from shared.formats.matrices import MatrixFile

# Four molecules in one corner of a box, so that the ranks' shares of the vacuum differ.
MOLECULES = Atoms(
    "H8", [(x + d, y, 1 + d / 3) for x in (0.2, 2.6) for y in (0, 2.3) for d in (0, 0.72)], cell=[7, 6, 6], pbc=True
)
LINEAR = "DM.SolutionMethod ordern\nDM.L_range 7\nminE.LTolerance 1e-6"
OPEN_MPI = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def prepare(settings):
    """With the first orbital alone of the basis that CONQUEST comes with."""
    ion = (runs.PROGRAMS / "conquest/share/conquest/LDA/HCQ.ion").read_text()
    second = list(re.finditer(r".*#orbital l", ion))[1].start()
    Path("H.ion").write_text(re.sub(r".*(# Lmax for basis)", r"   0   1 \1", ion[:second] + ion[ion.index("# KBs") :]))
    atoms = "".join(f"{rows([point])} 1 T T T\n" for point in MOLECULES.get_scaled_positions())
    Path("atoms.dat").write_text(f"{rows(MOLECULES.cell[:] / BOHR)}\n{len(MOLECULES)}\n{atoms}")
    Path("Conquest_input").write_text(
        f"{settings}\nIO.Coordinates atoms.dat\nIO.Iprint 2\nGrid.GridCutoff 20\nminE.SelfConsistent F\n"
        "General.NumberOfSpecies 1\n%block ChemicalSpeciesLabel\n1 1.008 H\n%endblock\n"
    )


def conquest(ranks=2):
    runs.run("conquest", "mpirun", "--oversubscribe", "-n", ranks, "Conquest", env=OPEN_MPI)
    return Path("Conquest_out").read_text()


def test_it_runs_on_our_partitions_and_blocks():
    prepare(LINEAR)
    energy = numbers_after("Harris-Foulkes [Ee]nergy +[:=]", conquest())[-1]
    files = "--conquest", "make_prt.dat", "--conquest-blocks", "make_blk.dat"
    said = succeeds("balance", "Conquest_input", "--ranks", 2, "--grid", 3, 2, 1, *files)
    lines = re.findall(r"^\s*((?:General|IO|Grid)\.\w+ +\S+)\s*$", said, re.M)
    assert len(lines) >= 2
    prepare("\n".join([LINEAR, *lines]))
    assert numbers_after("Harris-Foulkes [Ee]nergy +[:=]", conquest())[-1] == pytest.approx(energy, abs=1e-10)
    assert Path("InfoGlobal.i00").read_text().split("\n")[2].split()[:3] == ["3", "2", "1"]


@pytest.mark.parametrize(
    ("settings", "electrons", "moment"),
    [
        ("", 8, None),
        ("General.NetCharge -2\nDiag.MPMesh T\nDiag.MPMeshX 2", 6, None),
        ("Spin.SpinPolarised T\nSpin.FixSpin T\nSpin.Magn 2", 8, 2),
        ("Spin.SpinPolarised T\nSpin.FixSpin T\nGeneral.NetCharge -1\nSpin.NeUP 3\nSpin.NeDN 4", 7, -1),
    ],
    ids=["plain", "charged, with k-points", "fixed moment", "fixed counts"],
)
def test_the_counts_are_those_that_it_printed(settings, electrons, moment):
    prepare(f"DM.SolutionMethod diagon\n{settings}")
    printed = re.findall(r"Number of electrons[ (u/d)]*=(.*)", conquest(1))[-1].split()
    shutil.copyfile("Kmatrix2.i00.p000000", "Hmatrix2.i00.p000000")  # the reader looks for counts only beside an H
    header = MatrixFile(".").header
    assert (header.electrons, header.moment) == (electrons, moment)
    expected = [electrons] if moment is None else [(electrons + moment) / 2, (electrons - moment) / 2]
    assert list(map(float, printed)) == pytest.approx(expected, abs=1e-3)


def test_moved_atoms():
    dynamics = "AtomMove.TypeOfRun md\nAtomMove.NumSteps 2\nAtomMove.Timestep 1\nAtomMove.ExtendedLagrangian T"
    prepare(f"{LINEAR}\n{dynamics}\nAtomMove.IonTemperature 2000\nGeneral.RNGSeed 7")
    conquest()
    layout, geometry = Layout("Smatrix2.i00"), MatrixFile("Smatrix2.i00").header.geometry
    auxiliary, s = (Matrix.read(layout, f"{name}matrix2.i00") for name in "LS")
    i, j, shift, blocks = s.to_blocks()
    distances = np.linalg.norm(geometry.separations(i, j, shift), axis=1)
    assert np.ptp(np.sort(distances[distances > 0])[:8]) > 0.005
    assert np.diff(blocks[np.argsort(distances), 0, 0]).max() < 1e-6
    ls = auxiliary @ s
    square = ls @ ls
    assert 2 * (3 * square.trace() - 2 * square.dot(ls.T)) == pytest.approx(8, abs=1e-3)
