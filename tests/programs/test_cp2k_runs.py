import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import runs
from runs import CHAIN, WATER, assert_agrees, rows, solve
from support import refuses

from shared.formats.matrices import MatrixFile

K_POINTS = "&KPOINTS\nSCHEME MONKHORST-PACK 12 1 1\nFULL_GRID T\n&END"
MIXING = "&MIXING\nMETHOD BROYDEN_MIXING\n&END"
SMEARING = "ADDED_MOS 1 3\n&SMEAR\nMETHOD FERMI_DIRAC\nELECTRONIC_TEMPERATURE 300\n{}\n&END\n" + MIXING


def system(atoms):
    cell = "\n".join(f"{name} {rows([vector])}" for name, vector in zip("ABC", atoms.cell, strict=True))
    coordinates = "\n".join(f"{atom.symbol} {rows([atom.position])}" for atom in atoms)
    return f"&CELL\n{cell}\n&END\n&COORD\n{coordinates}\n&END"


def cp2k(atoms, dft="", scf="", kind="ENERGY", motion="", level="MEDIUM", before="", csr="REAL_SPACE"):
    """Returns the sum of the occupied levels that it printed last."""
    kinds = "".join(f"&KIND {name}\nBASIS_SET SZV-GTH\nPOTENTIAL GTH-PADE\n&END\n" for name in "HO")
    Path("x.inp").write_text(f"""{before}
&GLOBAL\nPROJECT x\nRUN_TYPE {kind}\nPRINT_LEVEL {level}\n&END
&MOTION\n{motion}\n&END
&FORCE_EVAL
STRESS_TENSOR ANALYTICAL
&DFT
BASIS_SET_FILE_NAME GTH_BASIS_SETS\nPOTENTIAL_FILE_NAME GTH_POTENTIALS
{dft}
&MGRID\nCUTOFF 150\n&END
&SCF\nEPS_SCF 1e-8\nMAX_SCF 200\n{scf}\n&END
&XC\n&XC_FUNCTIONAL PADE\n&END\n&END
&PRINT
&KS_CSR_WRITE\n{csr}\n&END\n&S_CSR_WRITE\n{csr}\n&END
&MO\nEIGENVALUES\nOCCUPATION_NUMBERS\nNDIGITS 8\n&EACH\nQS_SCF 0\n&END\n&END
&END
&END DFT
&SUBSYS\n{atoms if isinstance(atoms, str) else system(atoms)}\n{kinds}&END
&END FORCE_EVAL
""")
    data = {"CP2K_DATA_DIR": str(runs.PROGRAMS / "cp2k/share/cp2k/data")}
    runs.run("cp2k", "cp2k.ssmp", "-i", "x.inp", "-o", "x.out", env=data)
    last = Path("x.out").read_text().rpartition("SCF WAVEFUNCTION")[2]
    levels = np.array(re.findall(r"MO\|\s+\d+\s+(\S+)\s+\S+\s+(\S+)\n", last), float)
    return levels.prod(axis=1).sum() / max(last.count("FOR K POINT") / (1 + ("BETA" in last)), 1)


@pytest.mark.parametrize("level", ["LOW", "MEDIUM"])
@pytest.mark.parametrize(
    ("dft", "scf", "electrons"),
    [
        ("", "", 8),
        ("CHARGE -2", MIXING, 10),
        ("UKS\nCHARGE 1", "", [4, 3]),
        ("UKS\nMULTIPLICITY 3", "", [5, 3]),
        ("UKS\nMULTIPLICITY 3", SMEARING.format(""), [4, 4]),
        ("UKS\nMULTIPLICITY 3", SMEARING.format("FIXED_MAGNETIC_MOMENT 2"), [5, 3]),
    ],
    ids=["plain", "charged", "two spins", "fixed moment", "freed by smearing", "fixed though smeared"],
)
def test_with_the_output_and_with_the_input_alone(dft, scf, electrons, level):
    energy = cp2k(WATER, dft, scf, level=level)
    assert_agrees(solved := solve(), energy, electrons)
    assert solved.figures["printed"]["band_energy"] == pytest.approx(energy)
    assert solved.atoms.positions == pytest.approx(WATER.positions, abs=1e-6)
    if level == "LOW":
        Path("x.out").unlink()
        assert_agrees(solve(), energy, electrons)


def test_a_second_run_in_the_folder_with_fewer_spins():
    cp2k(WATER, "UKS\nCHARGE 1")
    energy = cp2k(WATER)
    assert_agrees(solve(), energy, 8)
    assert "earlier run" in refuses("multiply", "density", "x-KS_SPIN_2-1_0.csr", "--electrons", 4)


@pytest.mark.parametrize("atoms", [CHAIN, *map(runs.chain_on_faces, (0.5, -0.5, 1.5))], ids=["in", "+½", "-½", "3/2"])
def test_k_points(atoms):
    energy = cp2k(atoms, K_POINTS)
    assert_agrees(solve(), energy, 2, 1e-4)
    runs.assert_overlap_falls_with_distance(".")


def test_a_coarse_grid_explains_its_band_energy():
    energy = cp2k(CHAIN, K_POINTS.replace("12", "2"))
    solved = solve()
    assert not solved.warnings and abs(solved.figures["energy"] - energy) > 3e-4


DYNAMICS = "&MD\nSTEPS 2\nTIMESTEP 1\n{}\n&END"
PRESSURE = "ENSEMBLE NPT_I\n&THERMOSTAT\nTYPE CSVR\n&END\n&BAROSTAT\nTIMECON 50\n&END"


@pytest.mark.parametrize(
    ("kind", "motion", "dft"),
    [
        ("GEO_OPT", "&GEO_OPT\nMAX_ITER 2\n&END", ""),
        ("GEO_OPT", "&GEO_OPT\nMAX_ITER 2\nOPTIMIZER LBFGS\n&END", K_POINTS),
        ("CELL_OPT", "&CELL_OPT\nMAX_ITER 2\n&END", K_POINTS),
        ("MD", DYNAMICS.format(""), K_POINTS),
        ("MD", DYNAMICS.format(PRESSURE), K_POINTS),
        ("MD", DYNAMICS.format(PRESSURE.replace("NPT_I", "NPT_F")) + "\n&PRINT\n&CELL\n&END\n&END", K_POINTS),
    ],
    ids=["relaxed", "L-BFGS", "relaxed cell", "dynamics", "at pressure", "changing shape"],
)
def test_moved_atoms(kind, motion, dft):
    first = CHAIN.copy()
    first.positions[1, 0] += 0.2
    energy = cp2k(first, dft, kind=kind, motion=motion)
    solved = runs.assert_has_atoms_of_its_step(".", first, lambda atoms: cp2k(atoms, dft), 1e-4)
    assert_agrees(solved, energy, 2, 1e-3)
    assert solved.figures["printed"]["band_energy"] == pytest.approx(energy)


def test_the_input_is_read_as_cp2k_reads_it():
    Path("more settings.inc").write_text("# @SET Q 4\n@SET Q 1\n@SET Q -2\n@SET q 4\n@SET SIDE 5.5 ! c\n")
    before = '@INCLUDE "more settings.inc"'
    dft = "@IF ( ${Q} == 1 )\nCHARGE 2\n@ENDIF\n@IF ( $Q /= 1 )\nCHARGE ${Q-0}\n@ENDIF\n@IF ${NONE-0}\nUKS\n@ENDIF"
    atoms = """&CELL
        &CELL_REF\nABC 7 7 7\n&END
        @IF 0\nABC 9 9 9\n@ENDIF
        ABC [bohr] 10 \\\n 11 [angstrom] ${SIDE}
        ANGLES 80 90 100
        MULTIPLE_UNIT_CELL 1 1 1
        &END
        &COORD\nSCALED\nO 1/3 0.4 0.4\nH 0.49 0.5 0.4\nH 0.2 0.5 0.4\n&END"""
    cp2k(atoms, dft, MIXING, motion="&PRINT\n&CELL\n&END\n&END", before=before)
    printed = MatrixFile(".").header
    Path("x.out").unlink()
    Path("x.bak").write_text(Path("x.inp").read_text().replace("CHARGE ${Q-0}", "CHARGE 4"))
    Path("a.inp").write_text(Path("x.bak").read_text().replace("PROJECT x", "PROJECT a"))
    shutil.move("x.inp", "y.inp")
    asked = MatrixFile(".").header
    assert (asked.electrons, printed.electrons, asked.companions) == (10, 10, ("y.inp",))
    assert asked.geometry.cell == pytest.approx(printed.geometry.cell, abs=1e-5)
    assert asked.geometry.positions == pytest.approx(printed.geometry.positions, abs=1e-5)


def test_repeated_and_centred_atoms_come_from_the_output_or_are_refused():
    atoms = system(CHAIN).replace("&CELL", "&CELL\nMULTIPLE_UNIT_CELL 2 1 1")
    # Symmetry fixes the states here, so DIIS would mix in earlier matrices, and print levels that are not the last H's.
    energy = cp2k(atoms + "\n&TOPOLOGY\nMULTIPLE_UNIT_CELL 2 1 1\n&CENTER_COORDINATES\n&END\n&END", scf="MAX_DIIS 0")
    assert_agrees(solved := solve(), energy, 4)
    Path("x.out").unlink()
    assert "MULTIPLE_UNIT_CELL" in refuses("multiply", "density", ".")
    solved.atoms.write("atoms.xyz")
    assert_agrees(solve(".", "--structure", "atoms.xyz"), energy, 4)


@pytest.mark.parametrize(("dft", "csr", "named"), [(K_POINTS, "", "REAL_SPACE"), ("ROKS\nCHARGE 1", "", "ROKS")])
def test_refusals(dft, csr, named):
    cp2k(CHAIN, dft, csr=csr)
    assert named in refuses("multiply", "density", ".")
