"""Other programs' matrix files. The right values are those of the samples' FORMATS.md, or are made here by hand."""

import gzip
import json
import shutil
import tarfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import scipy.linalg
from ase import Atoms
from ase.io import write
from support import data, refuses, succeeds

from multiply import InputError, Layout, Matrix
from multiply.solvers import density_matrix
from shared.formats.matrices import MatrixFile
from shared.formats.programs import datasets

ABACUS = "data-HR-sparse_SPIN0.csr.gz"
# The file; electrons, if the run's files have them and in any case; the unit; a grid; the band energy on it; the reach.
SAMPLES = [
    ("deeph/MoTe2_old/hamiltonians.h5", None, 46, "eV", (9, 9, 1), -1354.490098, 4.5),
    ("deeph/MoTe2_new/hamiltonian.h5", None, 46, "eV", (9, 9, 1), -1354.490098, 4.5),
    ("deeph/H2O_new/hamiltonian.h5", None, 10, "eV", (1, 1, 1), -1133.807725, 2),
    ("deeptb/Si64/hamiltonians.h5", None, 256, "eV", (1, 1, 1), 265.986373, 3),
    (f"abacus/MoS2/{ABACUS}", 26, 26, "Ry", (4, 1, 1), -37.77753429, 4.5),
    (f"abacus/Si2/{ABACUS}", None, 8, "Ry", (16, 16, 16), 0.518098, 5.5),
    ("dftb/h2o/hamreal1.dat", None, 8, "Ha", (1, 1, 1), -4.02227486, 2),
    ("elsi/H_real.csc", 224, 224, "", (1, 1, 1), -2622.88214509316, None),
    ("elsi/H_real_int4.csc", 224, 224, "", (1, 1, 1), -2622.88214509316, None),
    ("cp2k/water8_gamma/gamma-KS_SPIN_1-1_0.csr", 64, 64, "Ha", (1, 1, 1), -21.5234007, None),
    ("cp2k/water1_binary/bin-KS_SPIN_1-1_0.csr", 8, 8, "Ha", (1, 1, 1), -3.5953606, None),
    ("cp2k/water1_images/real-KS_SPIN_1_R_1-1_0.csr", 8, 8, "Ha", (9, 9, 9), -2.7009596, 2.5),
]


def copied(name, folder):
    """With the files beside it."""
    source = Path(data("programs"), name).parent
    if source.is_dir():
        shutil.copytree(source, folder / source.name, copy_function=shutil.copyfile)
        (folder / source.name).chmod(0o755)
    else:
        with tarfile.open(f"{source}.tar.xz") as archive:
            archive.extractall(folder, filter="data")
    return folder / source.name / Path(name).name


def matrices(path):
    layout = Layout(path)
    return Matrix.read(layout, path), Matrix.read(layout, MatrixFile(path).header.overlap)


def levels(h, s, k=(0, 0, 0)):
    return scipy.linalg.eigvalsh(*(matrix.to_scipy(k).toarray() for matrix in (h, s)))


@pytest.mark.parametrize(("name", "found", "electrons", "unit", "grid", "energy", "reach"), SAMPLES)
def test_samples(tmp_path, name, found, electrons, unit, grid, energy, reach):
    header, (h, s) = MatrixFile(path := copied(name, tmp_path)).header, matrices(path)
    assert (header.electrons, header.energy_unit) == (found, unit)
    if np.prod(grid) < 100:
        points = np.indices(grid).reshape(3, -1).T / grid
        ours = np.mean([2 * levels(h.astype(float), s.astype(float), k)[: electrons // 2].sum() for k in points])
    else:
        ours = density_matrix(h, s, electrons, accuracy=1e-6, method="diagonalise").energy
    assert ours == pytest.approx(energy, abs=3e-6)
    if reach:  # a wrong sign or wrapping would leave the energy as it is
        i, j, shift, blocks = s.to_blocks()
        is_large = np.array([np.abs(block).max() for block in blocks]) > 0.15
        distances = np.linalg.norm(header.geometry.separations(i, j, shift), axis=1)
        assert 0.9 < distances[is_large].max() < reach


@pytest.mark.parametrize("name", [SAMPLES[n][0] for n in (0, 1, 4, 6, 7, 9, 10)])
def test_a_file_is_known_by_its_content_and_is_refused_if_cut(tmp_path, name):
    path = copied(name, tmp_path)
    whole, layout = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes(), Layout(path)
    (other := path.with_name("anything")).write_bytes(gzip.compress(whole, 1))
    assert (Matrix.read(layout, other) - Matrix.read(layout, path)).norm() == 0
    for length in (len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            Matrix.read(layout, path)


def test_companions_of_another_run_are_named(tmp_path):
    path = copied("deeph/MoTe2_new/hamiltonian.h5", tmp_path)
    shutil.copyfile(data("programs/deeph/H2O_new/POSCAR"), path.with_name("POSCAR"))
    with pytest.raises(InputError, match=r"info\.json.*'O'|info\.json.*'H'"):
        Layout(path)
    path.with_name("POSCAR").unlink()
    with pytest.raises(InputError, match="put the run's POSCAR beside it"):
        Layout(path)


def test_the_command_needs_the_file_alone_and_takes_units(tmp_path):
    path = copied("cp2k/water8_gamma/gamma-KS_SPIN_1-1_0.csr", tmp_path)
    out = succeeds("multiply", "density", path, "--accuracy", "1meV", "--temperature", "300K", ranks=2)
    first = out.split("\n")[0]
    assert all(words in first for words in ("CP2K", "gamma.inp", "H16O8", "Γ only", "64 electrons", "energies in Ha"))
    assert "band energy -21.52340" in out
    assert "--electrons" in refuses("multiply", "density", data(f"programs/abacus/Si2/{ABACUS}"))
    assert "--energy-unit" in refuses("multiply", "density", data("programs/elsi/H_real.csc"), "--accuracy", "1meV")


@pytest.mark.parametrize(
    ("name", "electrons"), [("siesta/Si_pdos.TSHS", 8), ("siesta/SrTiO3.TSHS", 40), ("conquest/si64/Hmatrix2.i01", 256)]
)
def test_siesta_and_conquest_give_their_electrons(name, electrons):
    assert MatrixFile(data(name)).header.electrons == pytest.approx(electrons)


@pytest.mark.parametrize(
    ("folder", "name", "kind"), [("new", "hamiltonian", "deeph"), ("old", "hamiltonians", "deeph-old")]
)
def test_deephs_layouts_are_written_as_deeph_wrote_them(tmp_path, folder, name, kind):
    path = copied(f"deeph/MoTe2_{folder}/{name}.h5", tmp_path)
    matrices(path)[0].write(path.with_name("again.h5"), format=kind)
    with h5py.File(path) as theirs, h5py.File(path.with_name("again.h5")) as ours:
        assert set(ours) == set(theirs) and all(np.array_equal(ours[key], theirs[key]) for key in theirs)


def test_k_goes_back_to_siesta(tmp_path):
    import sisl

    succeeds("multiply", "density", data("siesta/Si_pdos.TSHS"), "-o", tmp_path / "K.DM")
    h = sisl.get_sile(data("siesta/Si_pdos.TSHS")).read_hamiltonian()
    ours, theirs = (
        sisl.get_sile(str(path)).read_density_matrix() for path in (tmp_path / "K.DM", data("siesta/Si_pdos.DM"))
    )
    ours.set_nsc(h.nsc)
    assert ours.tocsr().multiply(h.tocsr(h.S_idx)).sum() == pytest.approx(8, abs=1e-6)
    assert abs(ours.tocsr() - theirs.tocsr()).max() < 0.03  # SIESTA's is from a coarse grid


def test_spinors_go_back_to_siesta(tmp_path):
    import sisl

    operator = Matrix.read(Layout(data("siesta/Pt2_xx.TSHS")), data("siesta/Pt2_xx.DM:D.operator"))
    operator.write(tmp_path / "K.DM")
    ours, theirs = (
        sisl.get_sile(str(path)).read_density_matrix() for path in (tmp_path / "K.DM", data("siesta/Pt2_xx.DM"))
    )
    ours.set_nsc(theirs.nsc)
    assert all(abs(ours.tocsr(n) - theirs.tocsr(n)).max() < 1e-12 for n in range(8))


# A chain whose second atom is given outside the cell. Its bonds are 1 and 2 Å long, with hoppings -0.5 and -0.1.
CHAIN = Atoms("H2", [(0.5, 0, 0), (4.5, 0, 0)], cell=[3, 9, 9], pbc=True)


def assert_is_chain(path, orbitals=1):
    i, j, shift, blocks = Matrix.read(Layout(path), path).to_blocks()
    distances = np.linalg.norm(MatrixFile(path).header.geometry.separations(i, j, shift), axis=1)
    found = sorted((round(d, 6), np.real(block[0, 0])) for d, block in zip(distances, blocks, strict=True) if d)
    assert found == [(1, -0.5)] * 2 + [(2, -0.1)] * 2 and blocks.shape[1:] == (orbitals, orbitals)


def test_a_periodic_file_of_dftb_with_two_spins(tmp_path):
    write(tmp_path / "chain.gen", CHAIN)
    blocks = [("1 0 1 0 0 0", 0.0), ("1 1 2 0 0 0", -0.5), ("1 2 2 -1 0 0", -0.1), ("2 0 2 0 0 0", 0.0)]
    content = "# NATOM\n2\n# IATOM NNEIGH NORB\n1 3 1\n2 1 1\n"
    content += "".join(f"# IATOM1 INEIGH\n{names}\n# MATRIX\n{value / 2:.6E}\n" for names, value in blocks)
    for name in ("hamreal1.dat", "hamreal2.dat"):
        (tmp_path / name).write_text(content)
    (tmp_path / "dftb_in.hsd").write_text(
        'Geometry { GenFormat {\n<<< "chain.gen"\n} }\nHamiltonian = DFTB { SpinPolarisation = Colinear {} }'
    )
    assert_is_chain(tmp_path / "hamreal1.dat")
    assert MatrixFile(tmp_path / "hamreal1.dat").header.spin_down == str(tmp_path / "hamreal2.dat")


def test_the_later_layout_of_abacus_with_spinors(tmp_path):
    content = " --- Ionic Step 1 ---\n 4 # number of spin directions\n 4 # number of localized basis\n"
    content += " 3 # number of Bravais lattice vector R\n\n user_defined_lattice\n 3\n 1 0 0\n 0 3 0\n 0 0 3\n H\n 2\n"
    content += " Direct\n 0.1666666667 0 0\n 0.5 0 0\n # CSR Format #\n"
    content += "0 0 0 2\n# values\n(-0.5,0)\n(-0.5,0)\n# columns\n2 0\n# pointers\n0 1 1\n2 2\n"
    content += "-1 0 0 1\n(-0.1,0)\n2\n0 1 1 1 1\n1 0 0 1\n(-0.1,0)\n0\n0 0 0 1 1\n"
    (path := tmp_path / "hrs1_nao.csr").write_text(content)
    (tmp_path / "running_scf.log").write_text(
        "atom label = H\nL=0, number of zeta = 1\nnumber of atom for this type = 2"
    )
    assert_is_chain(path, 2)
    assert MatrixFile(path).header.electrons_per_state == 1


def test_deephs_spinless_overlap_is_doubled(tmp_path):
    write(tmp_path / "POSCAR", CHAIN[:1], "vasp")
    (tmp_path / "info.json").write_text(json.dumps({"spinful": True, "elements_orbital_map": {"H": [0, 0]}}))
    block = np.array([[1.0, 0.2], [0.3, 4]])
    with h5py.File(path := tmp_path / "overlap.h5", "w") as file:
        file.update(atom_pairs=[[0] * 5], chunk_shapes=[[2, 2]], chunk_boundaries=[0, 4], entries=block.ravel())
    assert np.array_equal(np.asarray(Matrix.read(Layout(path), path)), np.kron(np.eye(2), block))


def test_both_triangles_of_cp2k_give_what_the_upper_one_does(tmp_path):
    path = copied("cp2k/water8_gamma/gamma-KS_SPIN_1-1_0.csr", tmp_path)
    lower = [f"{c} {r} {value}\n" for r, c, value in map(str.split, path.read_text().splitlines()) if r != c]
    (both := path.with_name("both.csr")).write_text(path.read_text() + "".join(lower))
    assert (Matrix.read(Layout(both), both) - Matrix.read(Layout(path), path)).norm() == 0


def blocks_by_h5py(path, **options):
    """DeepH's older layout for 300 atoms, which is enough for three levels of HDF5's tree."""
    random, sizes = np.random.default_rng(0), np.resize([1, 4, 2], 300)
    pairs = [(i, j) for i in range(300) for j in range(max(i - 2, 0), min(i + 3, 300))]
    dense, first = np.zeros((700, 700), options.pop("dtype", "<f8")), np.r_[0, np.cumsum(sizes)]
    with h5py.File(path, "w", libver=options.pop("libver", None)) as file:
        for i, j in random.permutation(pairs):
            block = dense[first[i] : first[i + 1], first[j] : first[j + 1]]
            block[:] = random.normal(size=block.shape) * (1 + 2j if dense.dtype.kind == "c" else 1)
            file.create_dataset(f"[0, 0, 0, {i + 1}, {j + 1}]", data=block, **options)
    return Layout(Atoms("H300", np.outer(range(300), [1, 0, 0])), block_size=sizes), dense


@pytest.mark.parametrize(
    ("options", "is_usual"),
    [
        ({}, True),
        ({"dtype": ">f4", "track_times": True}, True),
        ({"dtype": "<c16"}, True),
        ({"compression": "gzip"}, False),
        ({"libver": "latest"}, False),
    ],
)
def test_datasets_are_read_at_once_or_else_one_by_one(tmp_path, monkeypatch, options, is_usual):
    layout, dense = blocks_by_h5py(path := tmp_path / "hamiltonians.h5", **options)
    monkeypatch.setattr(datasets, "_one_by_one", spy := mock.Mock(wraps=datasets._one_by_one))
    assert np.array_equal(np.asarray(Matrix.read(layout, path)), dense) and spy.called != is_usual


def test_the_shares_of_a_file_fit_together_though_one_dataset_is_unusual(tmp_path):
    blocks_by_h5py(path := tmp_path / "hamiltonians.h5")
    with h5py.File(path, "a") as file:
        file.create_dataset("[1, 0, 0, 1, 1]", data=[[7.0]], compression="gzip")
    with datasets.opened(path) as file:
        shares = [datasets.read(path, file["/"], part, 3) for part in range(3)]
        assert sorted(str(name.tolist()) for share in shares for name in share.names) == sorted(file)
        assert sum(share.values.sum() for share in shares) == pytest.approx(sum(file[n][:].sum() for n in file))


def test_damaged_tables_of_datasets_give_an_error_or_the_librarys_answer(tmp_path):
    layout, _ = blocks_by_h5py(path := tmp_path / "hamiltonians.h5")
    whole, refused = path.read_bytes(), 0
    for mark in (b"TREE", b"SNOD", b"HEAP"):
        for offset in (0, 6, 9, 25, 35):
            at = whole.rindex(mark) + offset
            path.write_bytes(whole[:at] + b"\xff" + whole[at + 1 :])
            try:
                assert Matrix.read(layout, path).shape == (700, 700)
            except InputError:
                refused += 1
    assert refused >= 6


def test_deeptb_may_hold_one_triangle(tmp_path):
    with h5py.File(path := tmp_path / "hamiltonians.h5", "w") as file:
        blocks = {"0_0_0_0_0": 0.0, "1_1_0_0_0": 0.0, "0_1_0_0_0": -0.5, "0_1_-1_0_0": -0.1}
        file.create_group("0").update({name: [[value]] for name, value in blocks.items()})
    for name, table in (("positions", CHAIN.positions), ("cell", CHAIN.cell), ("atomic_numbers", CHAIN.numbers)):
        np.savetxt(tmp_path / f"{name}.dat", table)
    h = Matrix.read(Layout(path), path).to_scipy((0.25, 0, 0)).toarray()
    assert h == pytest.approx(np.array([[0, -0.5 + 0.1j], [-0.5 - 0.1j, 0]]))


@pytest.mark.parametrize("missing", range(8))
def test_deeptb_counts_its_atoms_past_a_missing_on_site_block(tmp_path, missing):
    """They are counted by bisection, which meets some of those blocks and not others."""
    levels = np.arange(1.0, 10) * (np.arange(9) != missing)
    with h5py.File(path := tmp_path / "hamiltonians.h5", "w") as file:
        file.create_group("0").update({f"{n}_{n}_0_0_0": [[level]] for n, level in enumerate(levels) if level})
    np.savetxt(tmp_path / "positions.dat", np.outer(range(9), [1, 0, 0]))
    np.savetxt(tmp_path / "atomic_numbers.dat", np.ones(9))
    with pytest.raises(InputError, match=f"{missing}_{missing}_0_0_0 is missing"):
        Layout(path)
    (tmp_path / "basis.dat").write_text("{'H': '1s'}")
    assert np.array_equal(np.asarray(Matrix.read(Layout(path), path)), np.diag(levels))
