"""Structures as the field's programs write them. Expected values are from the formats' own rules, or ASE's writers."""

import re
import warnings

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.data import chemical_symbols
from support import FIXTURES, refuses, succeeds

from multiply import InputError, InputWarning
from shared.formats.base import Conventions
from shared.formats.conquest import BOHR
from shared.formats.structures import read_structure

AWKWARD = FIXTURES / "awkward"
SKEWED = Atoms("OHSi", [[1, 1, 1], [2, 1.5, 1], [3, 2.5, 4]], cell=[[6, 0, 0], [-1, 7, 0], [1.5, -2, 8]], pbc=True)


def read(path, content=None, **conventions):
    """The geometry, its symbols, and what was warned of."""
    if content is not None:
        path.write_text(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        found = read_structure(path, Conventions(**conventions))
    said = " ".join(str(warning.message) for warning in caught if warning.category is InputWarning)
    return found, " ".join(chemical_symbols[number] for number in found.numbers), said


@pytest.mark.parametrize(
    ("name", "symbols", "edge", "warning"),
    [
        ("si.STRUCT_OUT", "Si Si", 10, ""),
        ("conquest-coord-next/coord_next.dat", "O H H", 10, ""),
        ("conquest-keyword-spelling/c.dat", "O H H", 10, ""),
        ("conquest-count-line/c.dat", "O H H", 10 * BOHR, ""),
        ("conquest-count-line/Conquest_input", "O H H", 10 * BOHR, ""),
        ("conquest-updated-atoms/UpdatedAtoms.dat", "O H H", 10 * BOHR, "several frames"),
        ("ions.gro", "O H H Na Cl Ca Si", 30, ""),
        ("names.pdb", "C H H H H H H H H", 30, ""),
        ("water.lammpstrj", "X X X", 10, "type 1 as unknown"),
        ("water.data", "O H H", 10, ""),
        ("hybrid36.pdb", "O O O", 30, ""),
        ("zero.pdb", "O H", 0, "placeholder"),
        ("water.cif", "O H", 20, ""),
        ("kinds.xyz", "O H H", 0, ""),
        ("rule.xyz", "O H H", 0, ""),
    ],
)
def test_awkward_files(name, symbols, edge, warning):
    found, elements, said = read(AWKWARD / name)
    assert elements == symbols and warning in said and bool(said) == bool(warning)
    assert found.cell == pytest.approx(edge * np.eye(3), abs=1e-5) and found.pbc.tolist() == [edge > 0] * 3


def pdb(*atoms):
    lines = (
        f"ATOM  {n:5} {name:4} {residue:4}A   1    {2.0 * n:8.3f}   0.000   0.000{''.join(element):>24}"
        for n, (name, residue, *element) in enumerate(atoms)
    )
    return "\n".join(lines) + "\nEND\n"


def gro(*atoms):
    lines = (
        f"{1:5}{residue:5}{name:>5}{n:5}{0.2 * n:8.3f}   0.000   0.000\n" for n, (name, residue) in enumerate(atoms)
    )
    return f"title\n{len(atoms)}\n{''.join(lines)}  19.0 9.0 9.0\n"


NAMES = {
    "C": "CA/ALA CD/GLU CE1/HIE CA/NALA CH3/ACE C1'/DA5 CD/POPC C12/LIG CB/LIG",
    "H": "HG/SER HE/ARG HO2'/U HG21/THR 1HH1/ARG HW1/SOL HS/CYS HE21/LIG HN/LIG D1/DOD",
    "N": "NE2/GLN ND1/HSD NZ/LYS NH1/ARG",
    "O": "OH2/TIP3 OW/WAT OG/SER OXT/CGLY OP1/DG",
    "S": "SG/CYX SD/MET",
    "Se": "SE/MSE",
    "Na": "NA/NA SOD/SOD Na+/Na+ NA/ION",
    "Cl": "CL/CL CLA/CLA Cl-/Cl- CL1/LIG",
    "K": "POT/POT K+/K+",
    "Ca": "CA/CA CAL/CAL",
    "Zn": "ZN/ZN2 ZN/LIG",
    "Fe": "FE/HEM",
    "Hg": "HG/HG",
    "Mg": "MG/MG MG/CLA",
}


@pytest.mark.parametrize(("suffix", "write"), [("pdb", pdb), ("gro", gro)])
def test_the_usual_names_leave_no_doubt_wherever_they_are_justified(tmp_path, suffix, write):
    pairs = [(symbol, tuple(word.split("/"))) for symbol, words in NAMES.items() for word in words.split()]
    _, symbols, said = read(tmp_path / f"a.{suffix}", write(*(atom for _, atom in pairs)))
    assert (symbols, said) == (" ".join(symbol for symbol, _ in pairs), "")


def test_real_guesses_are_named_and_columns_settle_them(tmp_path):
    _, symbols, said = read(tmp_path / "a.gro", gro(("CA", "LIG"), ("CU", "LIG"), ("Q1", "LIG"), ("NA", "HEM")))
    assert symbols == "C Cu X N" and all(words in said for words in ("CA as C", "CU as Cu", "Q1 as unknown"))
    atoms = (" CA ", "LIG"), ("CA  ", "LIG"), (" HG1", "LIG"), ("CA", "ALA", "CA"), ("XX", "LIG", "fe")
    assert read(tmp_path / "a.pdb", pdb(*atoms))[1:] == ("C Ca H Ca Fe", "")


def test_massless_sites_are_left_out(tmp_path):
    found, symbols, said = read(tmp_path / "a.gro", gro(("OW", "SOL"), ("MW", "SOL"), ("HW1", "SOL"), ("EPW", "WAT")))
    assert symbols == "O H" and found.positions[:, 0] == pytest.approx([0, 4]) and "2 massless sites" in said
    assert read(tmp_path / "a.pdb", pdb(("OW", "HOH", "O"), ("MW", "HOH", "W")))[1] == "O"


def test_numbers_that_overflow_their_columns_are_never_read(tmp_path):
    lines = (
        "ATOM 100000  OW  SOL  10000       1.000   2.000   3.000  1.00  0.00\n"
        "ATOM  *****  HW1 SOL  ****    -100.000-200.000-300.000\n"
        "ATOM  1000000  CA  ALA A 123456       4.000   5.000   6.000  1.00  0.00           C\nEND\n"
    )
    found, symbols, _ = read(tmp_path / "a.pdb", lines)
    assert (symbols, found.positions.tolist()) == ("O H C", [[1, 2, 3], [-100, -200, -300], [4, 5, 6]])
    wide = "t\n1\n*****SOL     OW*****   0.10000   0.20000   0.30000  9.1  9.2  9.3\n 1 2 3 0 0 0.1 0 0.2 0.3\n"
    found = read(tmp_path / "a.gro", wide)[0]
    assert found.positions[0] == pytest.approx([1, 2, 3]) and found.cell.tolist() == [
        [10, 0, 0],
        [1, 20, 0],
        [2, 3, 30],
    ]


@pytest.mark.parametrize(
    "comment", ["", 'E = -1 "unclosed', "a=b=c [x", "Lattice=fcc pbc=maybe", "Properties of water"]
)
def test_an_xyz_comment_is_free_text(tmp_path, comment):
    found, symbols, said = read(tmp_path / "a.xyz", f"3 atoms\n{comment}\n8 0 0 0 0.5 extra\nHW1 1 0 0\nsi_2 2 0 0\n")
    assert (symbols, said, found.pbc.any()) == ("O H Si", "", False)


def test_extended_xyz_keeps_its_cell_and_columns_among_free_text(tmp_path):
    comment = """it's Lattice="4 0 0 0 5 0 1 0 6" = Properties=id:I:1:pos:R:3:species:S:1 pbc="T F T" ["""
    found, symbols, _ = read(tmp_path / "a.xyz", f"1\n{comment}\n7 1 2 3 Ge\n")
    assert (symbols, found.positions[0, 2], found.cell[2, 0], found.pbc.tolist()) == ("Ge", 3, 1, [True, False, True])
    assert read(tmp_path / "a.xyz", "2\nAtoms. Timestep: 0\n1 0 0 0\n2 1 0 0\n")[1] == "X X"
    found, _, said = read(tmp_path / "a.ANI", "1\n\nO 0 0 0\n1\n\nO 1 2 3\n")
    assert found.positions.tolist() == [[1, 2, 3]] and "several frames" in said


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.gro", {"format": "gromacs"}),
        ("a.extxyz", {}),
        ("a.xyz", {"vec_cell": True}),
        ("a.gen", {}),
        *(("data.a", {"format": "lammps-data", "masses": True, "atom_style": s}) for s in ("atomic", "charge", "full")),
    ],
)
def test_a_skewed_cell_as_ase_writes_it(tmp_path, name, options):
    ase.io.write(tmp_path / name, SKEWED, parallel=False, **options)
    found, symbols, _ = read(tmp_path / name)
    assert (
        symbols == "O H Si" and np.allclose(found.positions, SKEWED.positions) and np.allclose(found.cell, SKEWED.cell)
    )


def test_lammps_masses_labels_and_tilts(tmp_path):
    head = "t\n\n4 atoms\n4 atom types\n0 9 xlo xhi\n0 9 ylo yhi\n0 9 zlo zhi\n\n"
    atoms = "\nAtoms\n\n" + "".join(f"{n} 1 {n} 0.5 {n} 0 0 0 0 0\n" for n in range(1, 5)) + "\nBonds\n\n1 1 1 2\n"
    _, symbols, said = read(tmp_path / "a.lmp", head + "Masses\n\n1 14.027\n2 1e-100\n3 40 # Ca\n4 3.024\n" + atoms)
    assert symbols == "N Ca H" and "type 1 of mass 14.027 as N" in said and "type 3" not in said
    assert read(tmp_path / "a.lmp", head + "Atom Type Labels\n\n1 Zn\n2 O\n3 HW\n4 C\n" + atoms)[1] == "Zn O H C"

    box = "ITEM: BOX BOUNDS xy xz yz pp pp ff\n0 8.5 -1\n-2 7 1.5\n0 8 -2\nITEM: ATOMS type mass xs ys zs id\n"
    frame = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\n{box}1 1.008 0.5 0.5 0.5 2\n200 15.999 0 0 0 1\n"
    found, symbols, _ = read(tmp_path / "dump.0", 2 * frame)
    assert (symbols, found.pbc.tolist()) == ("O H", [True, True, False]) and np.allclose(found.cell, SKEWED.cell)
    assert np.allclose(found.positions, [[1, 0, 0], [1, 0, 0] + SKEWED.cell.sum(axis=0) / 2])


FDF = """%block ChemicalSpeciesLabel
1 8 O.pbe
2 -1 H_ghost
%endblock ChemicalSpeciesLabel
AtomicCoordinatesFormat Ang
%include atoms.fdf
"""


def test_siestas_structures(tmp_path):
    import sisl

    (tmp_path / "atoms.fdf").write_text(
        "%block AtomicCoordinatesAndAtomicSpecies\n0 0 0 1\n1 0 0.5 2\n%endblock AtomicCoordinatesAndAtomicSpecies\n"
    )
    found, symbols, _ = read(tmp_path / "siesta.fdf", FDF)
    assert (symbols, found.positions[1].tolist(), found.pbc.any()) == ("O H", [1, 0, 0.5], False)
    for name in ("siesta.XV", "a.STRUCT_IN", "a.fdf", "a.nc"):
        sisl.Geometry.new(SKEWED).write(tmp_path / name)
        found, symbols, _ = read(tmp_path / name)
        assert symbols == "O H Si" and np.allclose(found.positions, SKEWED.positions, atol=1e-5) and found.pbc.all()
    found = read(tmp_path / "siesta.fdf", FDF + "LatticeConstant 5 Ang\n")[0]  # not the atoms of the .XV beside it
    assert len(found) == 2 and np.allclose(found.cell, 5 * np.eye(3))


@pytest.mark.parametrize(
    ("settings", "edge"),
    [
        ("general-distance-units=Angs ; not bohr", 10),
        ("General.DistanceUnits a0", 10 * BOHR),
        ("General.DistanceUnits AU", 10),
        ("General.DistanceUnits nm", 10 * BOHR),
        ("! General.DistanceUnits A\nIO.Title General.DistanceUnits A", 10 * BOHR),
        ("General.DistanceUnits bohr\nGeneral.DistanceUnits A", 10 * BOHR),
    ],
)
def test_conquests_keywords_and_free_labels(tmp_path, settings, edge):
    species = "%BLOCK chemical_species_label\n1 1.5999D1 Co # not cobalt\n2, -1.008, Hg\n3 1.0 my.si x\n%endblock\n"
    (tmp_path / "Conquest_input").write_text(f"{settings}\n{species}")
    ion = " 14.00 # Atomic number\n 1 1 # Lmax for basis, no of orbitals\n 1 3 1 0 2.0 #orbital l, n\n 9 0.5 4.0\n"
    (tmp_path / "my.si.ion").write_text(ion)
    rows = "".join(f"0.{n}, 0.1, 0.1, {n}, T T T remark\n" for n in (1, 2, 3))
    found, symbols, said = read(tmp_path / "c.dat", f"10 0 0 a\n0 10 0 ! b\n0 0 10\n3 atoms\n{rows}")
    assert (symbols, said, found.cell[0, 0]) == ("O H Si", "", pytest.approx(edge))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.mol2", "@<TRIPOS>MOLECULE\nwater\n1 0\nSMALL\n\n@<TRIPOS>ATOM\n1 O 0.0 0.0 0.0 O.3\n"),
        ("a.txt", "1.0 2.0 3.0\n4.0 5.0 6.0\n"),
        ("notes", "nothing here\n"),
        ("a.xyz", "2 Tinker\n1 O 0.0 0.0 0.0 1 2\n2 H 0.9 0.0 0.0 2 1\n"),
        ("a.pdb", "2\n\nO 0 0 0\nH 1 0 0\n"),
        ("a.cif", "data_x\n_chem_comp.id HOH\n"),
        ("a.data", "begin\natom 0 0 0 H\nend\n"),
        ("a.fdf", "SystemLabel x\n"),
        ("a.nc", "CDF\n"),
        ("a.json", '{"atoms": []}\n'),
        ("a.out", "Siesta Version : 4.1\n"),
    ],
)
def test_a_whole_file_in_another_format_is_called_neither_short_nor_empty(tmp_path, name, content):
    with pytest.raises(InputError, match=name) as caught:
        read(tmp_path / name, content)
    assert not re.search(r"cut short|empty|holds no atoms|[A-Za-z]Error|index", str(caught.value).split(name, 1)[1])


def test_every_command_says_what_it_read_and_takes_a_format(folder):
    (folder / "water.pdb").write_text((AWKWARD / "kinds.xyz").read_text())
    line = "Read water.pdb as xyz: H2O, 3 atoms; no cell, not periodic\n"
    for command in (("balance", "--ranks", 1), ("multiply",)):
        assert succeeds(*command, "water.pdb", "--format", "xyz", "--ra", 2, "--rb", 2).startswith(line)
    assert "lammps-data" in refuses("balance", "water.pdb", "--ranks", 1, "--format", "tinker")
    said = succeeds("multiply", "density", AWKWARD / "gamma.TSHS", "--electrons", 20, "--cutoff", 9)
    assert "X20, 20 atoms (X is unknown); cell 20 × 10 × 10 Å, periodic along a, b, c" in said
    assert "band energy -42.535" in said
