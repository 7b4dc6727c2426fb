import shutil
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.io
from ase.build import bulk, molecule
from mpi4py import MPI
from reference import assert_same, collect, distribute, pairs_within, random_matrix, scattered_bundles
from support import FIXTURES, data

from multiply import InputError, Layout, Matrix

pytestmark = [pytest.mark.quick, pytest.mark.ranks(up_to=3)]

WORLD = MPI.COMM_WORLD


def example(atoms, cutoff, sizes, dtype=float, seed=0):
    random = np.random.default_rng(seed)
    blocks = random_matrix(random, pairs_within(atoms, cutoff), sizes, sizes, dtype)
    return blocks, distribute(Layout(atoms, scattered_bundles(random, WORLD.size), sizes), blocks)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_hdf5_is_read_on_other_rank_counts(shared_folder, dtype):
    atoms = reference.random_atoms(np.random.default_rng(3))
    blocks, matrix = example(atoms, 5, np.arange(len(atoms)) % 3 + 1, dtype)
    matrix.write(shared_folder / "all.h5")
    alone = Matrix.read(Layout(shared_folder / "all.h5", comm=MPI.COMM_SELF), shared_folder / "all.h5")
    assert alone.dtype == dtype
    assert_same(collect(alone, MPI.COMM_SELF), blocks, tolerance=0)
    if WORLD.rank == 0:
        alone.write(shared_folder / "one.h5")
    assert_same(collect(Matrix.read(matrix.layout, shared_folder / "one.h5")), blocks, tolerance=0)


def test_the_version_1_matrix_file_still_opens():
    path = FIXTURES / "matrix-v1.h5"
    expected = {
        (0, 1, (0, 0, 0)): [[1, 2]],
        (1, 0, (-1, 0, 0)): [[3], [4]],
        (1, 1, (0, 2, 0)): [[5, 6], [7, 8]],
    }
    assert_same(collect(Matrix.read(Layout(path), path)), expected, tolerance=0)


def test_shifts_follow_the_layouts_wrapping_and_other_atoms_are_refused(shared_folder):
    atoms = bulk("Si")
    blocks, matrix = example(atoms, 4, [2, 2])
    matrix.write(path := shared_folder / "a.h5")
    atoms.positions[1] += 3 * atoms.cell[0]
    expected = {(i, j, (s[0] - 3 * j + 3 * i, *s[1:])): block for (i, j, s), block in blocks.items()}
    assert_same(collect(Matrix.read(Layout(atoms), path)), expected)
    for other, words in (
        (atoms[::-1], "other positions"),
        (bulk("Si", a=6), "another cell"),
        (atoms.repeat(2), "2 atoms"),
    ):
        with pytest.raises(InputError, match=words):
            Matrix.read(Layout(other), path)


def test_tiling_keeps_every_separation(shared_folder):
    atoms = bulk("Si")
    blocks, matrix = example(atoms, 5, [1, 3])
    matrix.write(path := shared_folder / "a.h5")
    big = atoms.repeat((3, 1, 2))
    expected = {}
    for i, j, shift in pairs_within(big, 5):
        rest = big.positions[j] + shift @ big.cell - big.positions[i] - atoms.positions[j % 2] + atoms.positions[i % 2]
        expected[i, j, shift] = blocks[i % 2, j % 2, tuple(np.rint(rest @ np.linalg.inv(atoms.cell)).astype(int))]
    assert_same(collect(Matrix.read(Layout(path, repeat=(3, 1, 2)), path)), expected, tolerance=0)


def test_conquest_text_and_binary_dumps_agree_with_a_plain_reader():
    folder = Path(data("conquest/si64"))
    expected, layout = reference.read_dump(folder, "Lmatrix2.i01")[0], Layout(folder / "Lmatrix2.i01")
    for name in ("Lmatrix2.i01", "Lmatrix2.i02", "Lmatrix2.i01.p000001"):
        assert_same(collect(Matrix.read(layout, folder / name)), expected, tolerance=0)
    unwrapped = Layout(folder / "coords.dat")
    assert Matrix.read(unwrapped, folder / "Lmatrix2.i01").restrict(11 * 0.52917721067).norm() == pytest.approx(
        np.linalg.norm(list(expected.values()))
    )


def test_two_spins_are_written_for_conquest(shared_folder):
    atoms, sizes = bulk("Si", cubic=True), np.array([4, 1] * 4)
    up, first = example(atoms, 6, sizes)
    down = {key: 2 + block for key, block in up.items()}
    first.write(path := shared_folder / "Lmatrix2.i00", spin_down=distribute(first.layout, down))
    for name, plain, expected in zip(
        ("up", "down"), reference.read_dump(shared_folder, path.name, 1), (up, down), strict=True
    ):
        assert_same(plain, expected, tolerance=0)
        assert_same(collect(Matrix.read(first.layout, f"{path}:{name}")), expected, tolerance=0)
    with pytest.raises(InputError, match=":up, :down"):
        Matrix.read(first.layout, path)
    with pytest.raises(InputError, match="skewed"):
        Matrix.identity(Layout(bulk("Si"))).write(path)


def test_a_dump_does_not_orphan_the_rest_of_its_set(shared_folder):
    source = data("conquest/si8")
    if WORLD.rank == 0:
        shutil.copytree(source, shared_folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
        shared_folder.chmod(0o700)
    matrix = Matrix.read(Layout(path := shared_folder / "Lmatrix2.i01"), path)
    with pytest.raises(InputError, match="unreadable"):
        matrix.write(path)


@pytest.mark.parametrize(
    ("name", "electrons", "energy", "tolerance"),
    [
        ("Si_pdos.TSHS", 8, -78.042620, 1e-6),
        ("Si_pdos.HSX", 8, -78.042620, 1e-6),
        ("SrTiO3.TSHS", 40, -790.365689, 1e-6),
        ("graphene.TSHS", 96, -1455.572323, 1e-6),
        ("Pt2_xx.TSHS", 36, -1187.711127, 2e-3),  # as SIESTA printed it
    ],
)
def test_siesta_traces(name, electrons, energy, tolerance):
    path = Path(data(f"siesta/{name}"))
    layout = Layout(path)
    h, s, d = (Matrix.read(layout, spec) for spec in (f"{path}:H", f"{path}:S", path.with_suffix(".DM")))
    assert d.dot(s.T) == pytest.approx(electrons, abs=1e-6)
    assert d.dot(h.T) == pytest.approx(energy, abs=tolerance)


def test_the_spin_orbit_density_operator_commutes_with_h():
    path = data("siesta/Pt2_xx")
    layout = Layout(f"{path}.TSHS")
    h, s, d = (Matrix.read(layout, path + end) for end in (".TSHS:H", ".TSHS:S", ".DM:D.operator"))
    assert h.dtype == complex and (s @ d @ h - h @ d @ s).norm() < 1e-3


def test_polarised_siesta_file_and_k_points_agree_with_sisl(shared_folder):
    import sisl

    geometry = sisl.geom.graphene()
    theirs = sisl.Hamiltonian(geometry, spin="polarized", orthogonal=False)
    theirs.construct([(0.1, 1.5), ((0.3, -0.3, 1), (-2.7, -2.1, 0.1))])
    path, k = shared_folder / "g.TSHS", (0.1, 0.27, 0)
    if WORLD.rank == 0:
        theirs.write(str(path))
    with pytest.raises(InputError, match=r":H\.up, :H\.down, :S"):
        Matrix.read(Layout(path), path)
    for spin, name in enumerate(("H.up", "H.down")):
        assert np.allclose(
            Matrix.read(Layout(path), f"{path}:{name}").to_scipy(k).toarray(),
            theirs.Hk(k, spin=spin, format="array"),
        )


@pytest.mark.parametrize("dtype", [float, complex])
def test_matrix_market_and_scipy_find_the_nearest_images(shared_folder, dtype):
    atoms = bulk("Si").repeat(3)
    blocks, matrix = example(atoms, 4, np.arange(54) % 2 + 1, dtype)
    matrix.write(path := shared_folder / "a.mtx")
    assert np.array_equal(scipy.io.mmread(path).toarray(), matrix.to_scipy().toarray())
    assert_same(collect(Matrix.read(matrix.layout, path)), blocks, tolerance=0)
    assert_same(collect(Matrix.from_scipy(matrix.layout, matrix.to_scipy())), blocks, tolerance=0)


def test_ambiguous_images_are_refused():
    for matrix in (
        example(bulk("Si"), 4, [2, 2])[1],
        Matrix.read(Layout(path := data("conquest/si64/Lmatrix2.i01")), path),
    ):
        with pytest.raises(InputError, match="ambiguous"):
            Matrix.from_scipy(matrix.layout, matrix.to_scipy())


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("dense", [False, True])
def test_matrix_market_symmetries(shared_folder, symmetry, dense):
    m = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [1, 1j]
    m = {
        "general": m,
        "symmetric": (m + m.T).real,
        "skew-symmetric": (m - m.T).real,
        "hermitian": m + m.conj().T,
    }[symmetry]
    path = shared_folder / "m.mtx"
    if WORLD.rank == 0:
        scipy.io.mmwrite(path, m if dense else scipy.sparse.coo_array(m), symmetry=symmetry)
    for layout in (Layout(path), Layout(molecule("H2O"), block_size="O=4,H=1")):
        assert np.array_equal(Matrix.read(layout, path).to_scipy().toarray(), m)
