"""`bands` and `dos` on every program's files."""

import json
import tarfile

import numpy as np
import pytest
from scipy import linalg
from support import data, refuses, succeeds

from multiply import Layout, Matrix

K = [[0, 0, 0], [-0.1, 0.2, 0], [1 / 3, 1 / 3, 0]]
KPOINTS = "--kpoints", "0,0,0", "-0.1,0.2,0", "1/3,1/3,0"


def printed(*arguments, **options):
    return json.loads(succeeds("multiply", *arguments, "--json", **options))


@pytest.mark.parametrize(("name", "full"), [("Si_pdos", 4), ("Pt2_xx", 36)])
@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_siestas_bands_are_sisls(name, full, method):
    h = pytest.importorskip("sisl").get_sile(path := data(f"siesta/{name}.TSHS")).read_hamiltonian()
    found = printed("bands", path, *KPOINTS, "--bands", 6, "--method", method)
    exact = np.array([h.eigh(k=k)[full - 3 : full + 3] for k in K])
    assert found["first_band"] == [full - 2] * 3
    assert np.ptp(found["energies"] - exact) < 1e-6  # sisl counts from the Fermi level


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_deephs_bands_on_ranks_are_those_of_a_dense_solve(method):
    layout = Layout(path := data("programs/deeph/MoTe2_new/hamiltonian.h5"))
    h, s = Matrix.read(layout, path), Matrix.read(layout, path.replace("hamiltonian", "overlap"))
    exact = [linalg.eigh(h.to_scipy(k).toarray(), s.to_scipy(k).toarray(), eigvals_only=True)[13:33] for k in K]
    found = printed("bands", path, "--electrons", 46, *KPOINTS, "--bands", 20, "--method", method, ranks=4)
    assert np.abs(np.subtract(found["energies"], exact)).max() < 1e-6


@pytest.mark.parametrize(
    "given",
    [
        ("programs/abacus/Si2", "--electrons", 8),
        ("conquest/si8/Hmatrix2.i01", "--electrons", 32),
        ("programs/cp2k/water8_gamma", "--gamma"),
        ("programs/runs/cp2k-multiplicity-water",),
        ("programs/deeptb/Si64.tar.xz", "--electrons", 256),
        ("programs/runs/dftb-spin-halved-ch3",),
        ("programs/elsi/H_real.csc", "--overlap", "programs/elsi/S_real.csc"),
    ],
    ids=lambda given: given[0],
)
def test_every_programs_files_give_the_solvers_edges_and_two_pictures(folder, given):
    given = [data(word) if "/" in str(word) else word for word in given]
    if given[0].endswith(".xz"):
        with tarfile.open(given[0]) as archive:
            archive.extractall(folder, filter="data")
        given[0] = next(folder.rglob("hamiltonians.h5"))
    solved = printed("density", *given, "--method", "diagonalise", "--accuracy", 1e-3)
    bands = printed("bands", *given, "--points", 20, "--bands", 4, "--kgrid", 2, 2, 2, "-o", "bands.png")
    spins = bands.get("spins", [bands])
    top = max(own[spin["full_bands"] - spin["first_band"][0]] for spin in spins for own in spin["energies"])
    assert top == pytest.approx(solved["homo"], abs=2e-3)
    dos = printed("dos", *given, "--kgrid", 2, 2, 2, "-o", "dos.svg", "--save", "dos.json")
    assert dos == json.loads((folder / "dos.json").read_text()) and dos["fermi_level"] == pytest.approx(
        bands["fermi_level"]
    )
    assert (
        (folder / "bands.png").stat().st_size
        and (folder / "dos.svg").stat().st_size
        and not list(folder.glob("*.points"))
    )


def test_the_default_path_of_a_sheet_stays_in_its_plane_and_the_parts_add_up():
    given = data("programs/deeph/MoTe2_new/hamiltonian.h5"), "--electrons", 46
    assert [name for _, name in printed("bands", *given)["labels"]] == list("GMKG")
    dos = printed("dos", *given, "--window", "-2eV", "8eV", "--kgrid", 6, 6, 1, "--broadening", 0.3)
    assert np.allclose(np.add(dos["parts"]["Mo"], dos["parts"]["Te"]), dos["total"])
    chosen = printed("dos", *given, "--window", -2, 8, "--kgrid", 6, 6, 1, "--broadening", 0.3, "--atoms", "a=0", "1-2")
    assert np.allclose(np.add(chosen["parts"]["a"], chosen["parts"]["1-2"]), dos["total"])


def test_mistakes_are_named(folder):
    path = data("programs/deeph/MoTe2_new/hamiltonian.h5")
    assert "--electrons N or --window" in refuses("multiply", "bands", path)
    assert "G, M, K" in refuses("multiply", "bands", path, "--electrons", 46, "--path", "GXQ")
    assert "1/3,1/3,0" in refuses("multiply", "bands", path, "--kpoints", "0,0")
    assert "png" in refuses("multiply", "dos", path, "--electrons", 46, "-o", "dos.txt")
