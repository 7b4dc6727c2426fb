"""Whole runs of other programs, beside the figures that each printed; and what their inputs may hold."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from support import data, python, refuses

from multiply import InputError, InputWarning, Layout, Matrix
from shared.blocks import Blocks
from shared.formats.matrices import MatrixFile
from shared.formats.programs.wrapping import between_given_atoms
from shared.formats.structures import from_atoms


def copied(name):
    shutil.copytree(data(f"programs/{name}"), "run", copy_function=shutil.copyfile)
    for path in Path("run").glob("**"):
        path.chmod(0o755)
    return Path("run")


def edit(path, old, new):
    content = path.read_text()
    assert old in content
    path.write_text(content.replace(old, new))


def solved(*arguments, ranks=None):
    done = python("-m", "multiply", "density", *arguments, "--json", ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), " ".join(re.findall(r"^warning:.*", done.stderr, re.M))


@pytest.mark.parametrize(
    ("name", "energy", "electrons"),
    [
        ("abacus-nelec-delta-water-cation", -11.6902859848, [4, 3]),
        ("abacus-nupdown-water", -8.9605319775, [5, 3]),
        ("abacus-stale-second-spin", -7.7106766816, 8),
        ("cp2k-appended-output-water", -1.57992358, [5, 4]),
        ("cp2k-multiplicity-water", -4.08740658, [5, 3]),
        ("cp2k-kpoints-h2-chain-minus-half", -0.76880153, 2),
        ("dftb-spin-halved-and-fixed-moment-water", -3.4799037344, [5, 3]),
        ("dftb-spin-halved-ch3", -2.7192625404, [4, 3]),
        ("siesta-spin-fix-water", -116.969386, [5, 3]),
    ],
)
def test_a_folder_gives_what_its_program_printed(name, energy, electrons):
    figures, warnings = solved(data(f"programs/runs/{name}"), ranks=2 if "chain" in name else None)
    assert figures["energy"] == pytest.approx(energy, rel=1e-6) and not warnings
    assert (figures["spin_electrons"] or figures["electrons"]) == pytest.approx(electrons)


def test_the_atoms_are_those_of_the_matrixs_step():
    positions = MatrixFile(data("programs/runs/cp2k-geo-opt-water")).header.geometry.positions
    assert positions[1] == pytest.approx([3.7435127962, 3.9849133031, 3])
    positions = MatrixFile(data("programs/runs/abacus-relax-h2")).header.geometry.positions
    assert positions[:, 0] == pytest.approx([2.0880201795, 2.9119798204], abs=1e-5)


def test_a_structure_overrides_the_files_and_makes_up_for_them(folder):
    run, right = copied("runs/cp2k-geo-opt-water"), MatrixFile("run").header.geometry
    Atoms(right.numbers, right.positions, cell=right.cell, pbc=True).write("right.xyz")
    edit(run / "x-pos-1.xyz", "3.7435127962", "3.9")
    assert "overrides" in solved(run, "--structure", "right.xyz", "-o", "K.h5")[1]
    assert MatrixFile("K.h5").header.geometry.positions == pytest.approx(right.positions)
    (run / "x-pos-1.xyz").unlink()
    assert re.search("step 4.*x-pos-1.xyz.*--structure", refuses("multiply", "density", run))
    assert not solved(run, "--structure", "right.xyz")[1]


def test_a_missing_count_can_be_given_and_keeps_the_fixed_moment(folder):
    run = copied("runs/dftb-spin-halved-and-fixed-moment-water")
    assert "share a Fermi level" in solved(run, "--electrons", 8)[1]
    (run / "detailed.out").write_text("")
    assert "--electrons" in refuses("multiply", "density", run)
    assert solved(run, "--electrons", 8)[0]["energy"] == pytest.approx(-3.4799037344)
    edit(run / "dftb_in.hsd", "SCC = Yes", "SCC = Yes\nHybrid = LC { Screening = MatrixBased {} }")
    assert "Hybrid" in refuses("multiply", "density", run, "--electrons", 8)


def test_one_spin_of_two_is_not_taken_for_both(folder):
    run = copied("runs/cp2k-multiplicity-water")
    assert "spin down alone" in refuses("multiply", "density", run / "x-KS_SPIN_2-1_0.csr")
    (run / "x-KS_SPIN_2-1_0.csr").unlink()
    assert "KS_SPIN_2" in refuses("multiply", "density", run)


def test_a_folder_must_hold_one_run(folder):
    assert "no file in it" in refuses("multiply", "density", ".")
    run = copied("runs/cp2k-multiplicity-water")
    shutil.copyfile(run / "x-KS_SPIN_1-1_0.csr", run / "y-KS_SPIN_1-1_0.csr")
    assert "2 runs: name one of x-KS_SPIN_1-1_0.csr, y-KS" in refuses("multiply", "density", run)


def test_the_programs_figures_are_shown_and_a_difference_is_warned_of(folder):
    run = copied("runs/abacus-stale-second-spin")
    done = python("-m", "multiply", "density", run)
    assert "running_relax.log has the band energy -7.71067668 Ry (ours -7.7106766" in done.stdout
    assert "has 8 electrons (ours 6)" in solved(run, "--electrons", 6)[1]
    edit(run / "OUT.ABACUS/running_relax.log", "-7.7106766816", "-7.7206766816")
    assert "band energy differs from that in running_relax.log by 0.01 Ry" in solved(run)[1]


def test_a_coarse_k_grid_explains_a_difference_but_not_a_far_larger_one(folder):
    run = copied("abacus/MoS2")
    figures, warnings = solved(run, "--accuracy", "1meV")
    assert abs(figures["energy"] - figures["printed"]["band_energy"]) > 0.15 and not warnings
    edit(run / "running_scf.log", "-37.7775342", "-36.7775342")
    assert "band energy differs" in solved(run, "--accuracy", "1meV")[1]


@pytest.mark.parametrize("ranks", [None, 2])
def test_an_overlap_that_does_not_fit_the_atoms_is_warned_of(folder, ranks):
    run, atoms = copied("cp2k/water8_gamma"), MatrixFile("run").header.geometry
    assert not solved(run, ranks=ranks)[1]
    order = np.arange(24)
    order[[1, 13]] = 13, 1
    Atoms(atoms.numbers, atoms.positions[order], cell=atoms.cell, pbc=True).write("swapped.xyz")
    assert "join distant atoms" in solved(run, "--structure", "swapped.xyz", ranks=ranks)[1]


@pytest.mark.parametrize("lowest", [0, -0.5])
@pytest.mark.parametrize(
    "atoms",
    [
        bulk("Si", cubic=True),
        bulk("NaCl", "rocksalt", 5.6),
        bulk("Mg").repeat(2),
        Atoms("H8", np.indices((2, 2, 2)).reshape(3, -1).T * 1.5, cell=[3] * 3, pbc=True),
    ],
    ids=str,
)
def test_atoms_on_a_face_may_have_been_wrapped_either_way(atoms, lowest):
    i, j, shift, distance = neighbor_list("ijSd", atoms, 7.0, self_interaction=True)
    ones, fractional = np.ones(len(atoms), int), atoms.get_scaled_positions(wrap=False)
    for seed in range(8):
        wraps = np.floor(fractional - lowest + np.random.default_rng(seed).normal(0, 1e-9, fractional.shape)).astype(
            int
        )
        written = Blocks(i, j, shift - wraps[i] + wraps[j], np.exp(-distance), ones, ones)
        assert np.array_equal(between_given_atoms(written, from_atoms(atoms), lowest).shift, shift)


@pytest.fixture
def cp2k_input(folder):
    run = copied("runs/cp2k-multiplicity-water")
    (run / "x.out").unlink()
    return run / "x.inp"


@pytest.mark.parametrize(
    ("lines", "electrons"),
    [
        ("@IF 0\nCHARGE 2\n@ENDIF", 8),
        ("@SET Q 4\n@SET Q 2\nCHARGE $Q", 6),
        ("@SET A 1\n@IF ( ${A} == 1 )\nCHARGE -2\n@ENDIF\n@IF ( ${A} == 2 )\nCHARGE 4\n@ENDIF", 10),
        ("CHARGE ${Q-2}", 6),
        ("CHARGE \\\n 2", 6),
        ("@INCLUDE 'more of it.inc'\nCHARGE ${Q}", 6),
    ],
)
def test_cp2ks_preprocessor(cp2k_input, lines, electrons):
    cp2k_input.with_name("more of it.inc").write_text("@SET Q 2 # or 4\n! CHARGE 6\n")
    edit(cp2k_input, "&MGRID\n", f"{lines}\n&MGRID\n")
    assert (MatrixFile("run").header.electrons, MatrixFile("run").header.moment) == (electrons, 2)


def test_cp2ks_cell_and_the_right_input(cp2k_input):
    shutil.copyfile(cp2k_input, "run/x.bak")
    Path("run/a.inp").write_text(cp2k_input.read_text().replace("PROJECT x", "PROJECT a"))
    cell = "&CELL_REF\nABC 9 9 9\n&END\nABC 6 [bohr] 2*10\nANGLES 90 90 60\nMULTIPLE_UNIT_CELL 1 1 1"
    edit(cp2k_input, "ABC 6 6 6", cell)
    edit(cp2k_input, "&FORCE_EVAL\n", "&MOTION\n&PRINT\n&CELL\n&END\n&END\n&END\n&FORCE_EVAL\n")
    cp2k_input.rename("run/water.in")
    expected = [[6, 0, 0], [2.645886, 4.582809, 0], [0, 0, 5.291772]]
    assert MatrixFile("run").header.geometry.cell == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("ABC 6 6 6", "ABC [furlong] 6 6 6", "furlong"),
        ("ABC 6 6 6", "ABC ${SIDE} 6 6", "SIDE"),
        ("ABC 6 6 6", "@INCLUDE cell.inc", "cell.inc"),
        ("ABC 6 6 6", "ABC 6 6 6\nSYMMETRY HEXAGONAL", "SYMMETRY"),
        ("&FORCE_EVAL\n", "&EXT_RESTART\n&END\n&FORCE_EVAL\n", "EXT_RESTART"),
        ("&FORCE_EVAL\n", "&FORCE_EVAL\nMETHOD QMMM\n", "METHOD"),
        ("RUN_TYPE ENERGY", "RUN_TYPE BAND", "BAND"),
    ],
)
def test_what_is_not_understood_in_cp2ks_input_is_named(cp2k_input, old, new, named):
    edit(cp2k_input, old, new)
    with pytest.raises(InputError, match=named):
        Layout("run")


def test_abacus_wordings(folder):
    run = copied("runs/abacus-nupdown-water")
    log = run / "OUT.ABACUS/running_scf.log"
    edit(log, "AUTOSET number of electrons:  = 8", "Autoset the number of electrons = 10")
    assert MatrixFile(run).header.electrons == 10
    log.unlink()
    edit(run / "STRU", "ATOMIC_POSITIONS", "ATOMIC_POSITIONS in any unit")
    assert MatrixFile(run).header.geometry.positions[1] == pytest.approx([2.76, 2.59, 2], abs=1e-5)


def deeptb(first=0, block=((-0.5,),), info=None, basis="1s\n1s\n"):
    """Two frames of two atoms, 1.5 Å apart in the last."""
    block = np.array(block)
    for name, on, between in (("hamiltonians", 0 * block, block), ("overlaps", [[1.0]], [[0.1]])):
        with h5py.File(f"{name}.h5", "w") as file:
            for frame in (first, first + 1):
                blocks = {f"{first}_{first}": on, f"{first + 1}_{first + 1}": on, f"{first}_{first + 1}": between}
                file.create_group(str(frame)).update({f"{pair}_0_0_0": value for pair, value in blocks.items()})
    np.savetxt("positions.dat", [[0, 0, 0], [0.2, 0, 0], [0, 0, 0], [0.25, 0, 0]])
    np.savetxt("cell.dat", 6 * np.eye(3))
    np.savetxt("atomic_numbers.dat", [1, 1])
    Path("basis.dat").write_text(basis)
    Path("info.json").write_text(json.dumps({"pos_type": "frac"} if info is None else info))


@pytest.mark.filterwarnings("ignore:.*several frames")
class TestDeeptb:
    @pytest.mark.parametrize("first", [0, 1])
    def test_fractional_positions_and_counting_from_one(self, folder, first):
        deeptb(first, info={"pos_type": "frac", "AtomicData_options": {"pbc": [True, False, False]}})
        geometry = MatrixFile(".").header.geometry
        assert geometry.positions[1].tolist() == [1.5, 0, 0] and geometry.pbc.tolist() == [True, False, False]
        assert np.asarray(Matrix.read(Layout("."), ".")).tolist() == [[0, -0.5], [-0.5, 0]]

    def test_a_doubt_about_the_positions(self, folder):
        deeptb(info={})
        with pytest.warns(InputWarning, match="pos_type"):
            Layout(".")
        deeptb(info={"pos_type": "polar"})
        with pytest.raises(InputError, match="polar"):
            Layout(".")

    @pytest.mark.parametrize("basis", ["1s\n1s\n", "{'H': '1s'}"])
    def test_spinors(self, folder, basis):
        deeptb(block=[[-0.5, 0.1j], [0.1j, -0.5]], basis=basis)
        assert MatrixFile(".").header.electrons_per_state == 1
        s = np.asarray(Matrix.read(Layout("."), "overlaps.h5"))
        assert np.array_equal(s, np.kron([[1, 0.1], [0.1, 1]], np.eye(2)))
