import shutil
from pathlib import Path

import pytest
import runs
from runs import CHAIN, WATER, assert_agrees, numbers_after, rows, solve
from support import data, refuses

from multiply import Layout, Matrix

FIXED = "Spin polarized\nSpin.Fix T\nSpin.Total 2"
K_POINTS = "kgrid.MonkhorstPack [12 1 1]"


def siesta(atoms, settings=""):
    """Returns the band energy that it printed."""
    kinds = list(dict.fromkeys(atoms.symbols))
    for kind in kinds:
        shutil.copyfile(data(f"programs/runs/pseudo/{kind}.psf"), f"{kind}.psf")
    species = "\n".join(f"{n} {8 if kind == 'O' else 1} {kind}" for n, kind in enumerate(kinds, 1))
    positions = "\n".join(f"{rows([atom.position])} {kinds.index(atom.symbol) + 1}" for atom in atoms)
    Path("input.fdf").write_text(f"""{settings}
SystemLabel x\nNumberOfAtoms {len(atoms)}\nNumberOfSpecies {len(kinds)}
%block ChemicalSpeciesLabel\n{species}\n%endblock ChemicalSpeciesLabel
LatticeConstant 1 Ang\n%block LatticeVectors\n{rows(atoms.cell)}\n%endblock LatticeVectors
AtomicCoordinatesFormat Ang
%block AtomicCoordinatesAndAtomicSpecies\n{positions}\n%endblock AtomicCoordinatesAndAtomicSpecies
PAO.BasisSize SZ\nMeshCutoff 60 Ry\nSCF.DM.Tolerance 1e-6\nSCF.H.Tolerance 1e-5 eV\nElectronicTemperature 30 K
DM.UseSaveDM F\nSaveHS T\nTS.HS.Save T\nTS.DE.Save T\nCDF.Save T
""")
    Path("log").write_text(output := runs.run("siesta", "siesta", "input.fdf"))
    return numbers_after(r"Band Struct\. =", output)[-1]


@pytest.fixture
def water():
    """In a box so large that Γ is the limit."""
    atoms = WATER.copy()
    atoms.cell *= 1.7
    return atoms


@pytest.mark.parametrize(
    ("settings", "electrons"),
    [("", 8), ("NetCharge -2", 10), ("Spin polarized\nNetCharge 1", [4, 3]), (FIXED, [5, 3]), ("Spin non-colinear", 8)],
    ids=["plain", "charged", "two spins", "fixed moment", "spinors"],
)
def test_each_of_its_files(water, settings, electrons):
    energy = siesta(water, settings)
    for name in (".", "x.TSHS", "x.nc"):
        assert_agrees(solved := solve(name), energy, electrons, 2e-4)
        assert solved.figures["printed"]["band_energy"] == energy
    layout, spins = Layout("x.HSX"), ["E.up", "E.down"] if isinstance(electrons, list) else ["E"]
    s = Matrix.read(layout, "x.HSX:S")
    assert sum(Matrix.read(layout, f"x.TSDE:{name}").dot(s) for name in spins) == pytest.approx(energy, abs=2e-4)


def test_a_fixed_moment_as_the_files_that_tell_of_it_are_taken_away(water):
    energy = siesta(water, FIXED)
    assert_agrees(solve(), energy, [5, 3], 2e-4)
    Path("log").unlink()
    assert_agrees(solve(), energy, [5, 3], 2e-4)
    Path("x.EIG").unlink()
    assert "Spin.Fix" in refuses("multiply", "density", ".")
    Path("input.fdf").unlink()
    assert "Spin.Fix" in solve(".", "--electrons", "5,3").warnings


def test_the_shift_of_spin_down_comes_from_the_levels_at_a_k_point(water):
    water.cell[0, 0] = 3.4
    grid = "%block kgrid.MonkhorstPack\n6 0 0 0.5\n0 1 0 0\n0 0 1 0\n%endblock kgrid.MonkhorstPack"
    siesta(water, f"{FIXED}\n{grid}\nSCF.MustConverge F\nElectronicTemperature 2000 K")
    Path("log").unlink()
    layout = Layout("x.nc")
    assert (Matrix.read(layout, "x.HSX:H.down") - Matrix.read(layout, "x.nc:H.down")).norm() < 1e-3


@pytest.mark.parametrize("atoms", [CHAIN, runs.chain_on_faces(0.5)], ids=range(2))
def test_k_points(atoms):
    energy = siesta(atoms, K_POINTS)
    assert_agrees(solve(), energy, 2, 1e-3)
    runs.assert_overlap_falls_with_distance(".")


@pytest.mark.parametrize("kind", ["CG", "Verlet"])
def test_moved_atoms(kind):
    first = CHAIN.copy()
    first.positions[1, 0] += 0.2
    first.cell[1:] *= 1.3  # or a stretched bond comes near enough to the next chain for a warning
    energy = siesta(first, f"{K_POINTS}\nMD.TypeOfRun {kind}\nMD.Steps 3")
    solved = runs.assert_has_atoms_of_its_step(".", first, lambda atoms: siesta(atoms, K_POINTS))
    assert_agrees(solved, energy, 2, 2e-3)
