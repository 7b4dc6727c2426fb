"""SIESTA's matrices whose images are folded, or whose files lack what is needed to place them."""

import shutil

import numpy as np
import pytest
import reference
import sisl
from ase import Atoms
from scipy.io import FortranFile
from support import FIXTURES, data

from balance import balance
from multiply import InputError, InputWarning, Layout, Matrix

AWKWARD = FIXTURES / "awkward"
SLAB = Atoms("OH2", [[0, 0, 0], [0.75, 0.6, 0], [-0.75, 0.6, 0]], cell=[3, 6, 5], pbc=True)
pytestmark = pytest.mark.filterwarnings("error::shared.InputWarning", "ignore:::sisl")


def blocks(path, layout=None):
    return reference.collect(Matrix.read(layout or Layout(path), path))


def sheet(cells, folded=(), kind=sisl.Hamiltonian):
    """A square lattice whose hoppings differ by direction, with the images along some axes summed."""
    geometry = sisl.geom.sc(1.5, sisl.Atom(6, R=1.6)).tile(cells[0], 0).tile(cells[1], 1)
    geometry.set_nsc([3, 3, 3])
    whole = kind(geometry)
    for i in geometry:
        for j in geometry.close(i, R=1.6):
            whole[i, j] = 1 + np.abs(geometry.Rij(i, j)) @ [1, 2, 3]
    geometry = geometry.copy()
    geometry.set_nsc([1 if axis in folded else 3 for axis in range(3)])
    result = kind(geometry)
    for i, j in whole.iter_nnz():
        image = geometry.sc_index([0 if axis in folded else n for axis, n in enumerate(whole.o2isc(j))])
        result[i, j % geometry.no + image * geometry.no] += whole[i, j]
    return result


def test_a_gamma_only_file_gets_its_images_back():
    reference.assert_same(blocks(f"{AWKWARD}/gamma.TSHS:H"), blocks(f"{AWKWARD}/images.TSHS:H"))


@pytest.mark.parametrize("suffix", ["TSHS", "HSX", "nc"])
def test_some_axes_may_be_folded_unless_that_is_ambiguous(tmp_path, suffix):
    for name, folded in (("whole", ()), ("long", (0,)), ("short", (0, 1))):
        sheet((4, 2), folded).write(tmp_path / f"{name}.{suffix}")
    found = blocks(tmp_path / f"long.{suffix}")
    reference.assert_same(found, blocks(tmp_path / f"whole.{suffix}"))
    assert found[0, 3, (-1, 0, 0)] == pytest.approx(2.5) and found[0, 0, (0, 0, 1)] == pytest.approx(5.5)
    with pytest.raises(InputError, match=r"ambiguous.*ForceAuxCell"):
        blocks(tmp_path / f"short.{suffix}")

    atoms = sheet((4, 2)).geometry.to.ase()
    atoms.pbc = False, False, True  # for the answer at Γ
    at_gamma = Matrix.read(Layout(atoms, block_size=1), tmp_path / f"short.{suffix}").to_scipy().toarray()
    assert np.allclose(at_gamma, sheet((4, 2)).Hk(format="array"))


def test_an_old_hsx_file_takes_its_cell_from_a_structure(tmp_path):
    path = shutil.copyfile(AWKWARD / "slab0.HSX", tmp_path / "slab0.HSX")
    with pytest.warns(InputWarning, match="stores no cell"):
        guessed = Matrix.read(Layout(path), f"{path}:S")
    given = blocks(f"{path}:S", Layout(SLAB, block_size=1))
    assert sum(given.values()).item() == pytest.approx(guessed.values.sum())
    distances = [np.linalg.norm(SLAB.positions[j] + shift @ SLAB.cell - SLAB.positions[i]) for i, j, shift in given]
    assert np.ravel(list(given.values())) == pytest.approx(np.exp(-np.array(distances)), rel=1e-5)  # as it was made

    sisl.Geometry.new(SLAB).write(tmp_path / "slab0.XV")
    assert np.allclose(balance(path, 1, a=f"{path}:S", b=f"{path}:S").record["structure"]["cell"], SLAB.cell, atol=1e-5)
    reference.assert_same(blocks(f"{path}:S"), given)
    wrong = SLAB.copy()
    wrong.cell[0, 0] = 3.2
    with pytest.raises(InputError, match="another cell"):
        blocks(path, Layout(wrong, block_size=1))


def without_supercell_counts(path):
    with FortranFile(path) as file:
        header, rest = file.read_ints(), file._fp.read()
    with FortranFile(path, "w") as file:
        file.write_record(header[:2])
        file._fp.write(rest)


def test_an_old_density_file_takes_its_supercell_from_the_matrix_beside_it(tmp_path):
    with pytest.raises(InputError, match="header has no supercell counts"):
        Layout(AWKWARD / "old.DM")
    for suffix in ("DM", "TSHS"):
        shutil.copyfile(data(f"siesta/Si_pdos.{suffix}"), tmp_path / f"Si.{suffix}")
    expected = blocks(tmp_path / "Si.DM")
    without_supercell_counts(tmp_path / "Si.DM")
    reference.assert_same(blocks(tmp_path / "Si.DM"), expected, tolerance=0)


def test_a_gamma_only_density_file_needs_no_counts(tmp_path):
    ring = sisl.get_sile(AWKWARD / "gamma.TSHS").read_hamiltonian()
    sisl.DensityMatrix.fromsp(ring.geometry, ring.tocsr(0)).write(tmp_path / "a.DM")
    without_supercell_counts(tmp_path / "a.DM")
    reference.assert_same(blocks(tmp_path / "a.DM", Layout(AWKWARD / "images.TSHS")), blocks(AWKWARD / "images.TSHS"))


def test_netcdf_and_tsde_files_hold_what_the_others_do(tmp_path):
    h = sisl.get_sile(data("siesta/Si_pdos.TSHS")).read_hamiltonian()
    d = sisl.get_sile(data("siesta/Si_pdos.DM")).read_density_matrix(geometry=h.geometry)
    h.write(tmp_path / "Si.TSHS")
    with sisl.get_sile(tmp_path / "a.nc", "w") as sile:
        sile.write_hamiltonian(h, Ef=-3.0)
    e = sisl.EnergyDensityMatrix.fromsp(h.geometry, 2 * d.tocsr(0))
    e._csr._D, e._csr.col, e._csr.ptr, e._csr.ncol = 2 * d._csr._D[:, :1], d._csr.col, d._csr.ptr, d._csr.ncol
    sisl.get_sile(tmp_path / "Si.TSDE", "w").write_density_matrices(d, e)

    plain = {name: blocks(f"{tmp_path}/Si.TSHS:{name}") for name in "HS"} | {"D": blocks(data("siesta/Si_pdos.DM"))}
    reference.assert_same(blocks(f"{tmp_path}/a.nc:S"), plain["S"], tolerance=1e-9)
    reference.assert_same(blocks(f"{tmp_path}/a.nc"), plain["H"], tolerance=1e-9)  # sisl stores H as it is given
    reference.assert_same(blocks(tmp_path / "Si.TSDE"), plain["D"])
    reference.assert_same(blocks(f"{tmp_path}/Si.TSDE:E"), reference.add(plain["D"], plain["D"]), tolerance=1e-9)


def test_a_pattern_is_balanced_but_not_multiplied_and_a_rectangle_is_named():
    assert balance(AWKWARD / "pattern.mtx", 2).record["predicted"]["flops"] in ([6, 4], [4, 6])
    with pytest.raises(InputError, match="no values"):
        blocks(AWKWARD / "pattern.mtx")
    for layout in (None, Layout(SLAB)):
        with pytest.raises(InputError, match="2 × 3, which is not square"):
            blocks(AWKWARD / "rect.mtx", layout)


def test_text_under_a_binary_name_is_not_called_short(tmp_path):
    (tmp_path / "a.DM").write_text("a formatted file\n")
    with pytest.raises(InputError, match="not one of SIESTA's binary files"):
        Layout(tmp_path / "a.DM")
