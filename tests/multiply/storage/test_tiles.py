import numpy as np
import pytest
import reference
from ase import Atoms
from ase.build import molecule
from mpi4py import MPI
from reference import assert_same, collect, distribute, pairs_within, random_matrix, scattered_bundles

from multiply import InputError, Layout, Matrix, Plan, product
from multiply.layout import distribution_of
from multiply.matrix import stored_of
from multiply.products.screened import product as screened
from multiply.runtime import buffers, threads
from multiply.storage import assembly, tiling
from shared.space import tiles as tiles_module
from tools import systems

WORLD = MPI.COMM_WORLD
DTYPES = ["float64", "float32", "complex128", "complex64"]


def case(seed, dtype="float64"):
    """Any mix of sizes, in cells that are mostly shorter than the range."""
    random = np.random.default_rng(300 + seed)
    atoms = reference.random_atoms(random)
    sizes = random.integers(1, 10, len(atoms))
    layout = Layout(atoms, scattered_bundles(random, WORLD.size), sizes)
    a, b = (
        random_matrix(random, [key for key in pairs_within(atoms, r) if random.random() < 0.8], sizes, sizes, dtype)
        for r in (5, 4)
    )
    return atoms, layout, layout.tiled([4, 7, 12, 24, 40][seed // 4]), a, b


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("seed", range(20))
def test_there_and_back_changes_no_value(seed, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", str(1 + seed % 3))
    monkeypatch.setattr(threads, "_VALUES_PER_THREAD", 1)
    atoms, layout, tiles, a, _ = case(seed, DTYPES[seed % 4])
    tiled = distribute(layout, a).redistribute(tiles)
    assert tiled.layout is tiles and tiled.dtype == DTYPES[seed % 4]
    assert_same(collect(tiled.redistribute(layout)), a, tolerance=0)
    other = Layout(atoms, scattered_bundles(np.random.default_rng(seed), WORLD.size), layout.block_sizes)
    assert_same(collect(tiled.redistribute(other.tiled(4)).redistribute(layout)), a, tolerance=0)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 8, 9, 10])
def test_algebra_means_the_same_on_tiles(seed, shared_folder):
    atoms, layout, tiles, a, b = case(seed, [float, complex][seed % 2])
    x, y = (distribute(layout, blocks).redistribute(tiles) for blocks in (a, b))
    near, ab, sizes = set(pairs_within(atoms, 3.5)), reference.multiply(a, b), layout.block_sizes
    x.write(shared_folder / "x.h5")
    for found, expected in [
        (x - 2 * y, reference.add(a, b, -2)),
        (x.T, reference.transpose(a)),
        (x.H, reference.adjoint(a)),
        (x @ y, ab),
        (x.restrict(3.5), {key: a[key] for key in a.keys() & near}),
        (Plan(x, y, 3.5)(x, y), {key: ab[key] for key in ab.keys() & near}),
        (product(x, y, 3.5, threshold=0), {key: ab[key] for key in ab.keys() & near}),
        (Matrix.identity(tiles), {(i, i, (0, 0, 0)): np.eye(size) for i, size in enumerate(sizes)}),
        (Matrix.read(tiles, shared_folder / "x.h5"), a),
    ]:
        assert_same(collect(found.redistribute(layout)), expected)

    k, on_site = np.array([0.1, 0.3, 0.45]), {key: a[key] for key in a if key[0] == key[1] and not any(key[2])}
    assert x.shape == (sizes.sum(),) * 2 == (tiles.block_sizes.sum(),) * 2
    assert np.allclose(x.to_scipy(k).toarray(), reference.folded(a, sizes, k))
    assert np.array_equal(x.diagonal(), reference.folded(on_site, sizes).diagonal())
    assert x.trace() == pytest.approx(sum(map(np.trace, on_site.values())))
    assert x.dot(y) == pytest.approx(sum((a[key] * b[key]).sum() for key in a.keys() & b.keys()))
    assert x.gershgorin() == pytest.approx(distribute(layout, a).gershgorin())


@pytest.mark.parametrize("seed", range(8))
def test_a_matrix_times_vectors(seed):
    _, layout, tiles, a, _ = case(seed, DTYPES[seed % 4])
    random, dense = np.random.default_rng(seed), reference.folded(a, layout.block_sizes)
    matrix = distribute(layout, a).redistribute(tiles if seed >= 4 else layout)
    single = random.normal(size=len(dense)).astype(np.float32)
    for vectors in (single, random.normal(size=(len(dense), 33, 2)) @ [1, 1j]):
        found = matrix @ vectors
        assert found.dtype == np.result_type(matrix.dtype, vectors.dtype)
        assert np.allclose(found, dense @ vectors, atol=1e3 * np.finfo(matrix.dtype).eps)
    with pytest.raises(InputError, match=f"with {len(dense)} rows"):
        matrix @ np.ones(len(dense) + 1)


def test_molecules_stay_whole_across_cell_faces():
    atoms = systems.water(40)
    atoms.positions[::3] = 2.7 * np.indices((4, 4, 4)).reshape(3, -1).T[:40] + 0.05
    for n, bond in ((1, [-0.96, 0, 0]), (2, [0.24, -0.93, 0])):
        atoms.positions[n::3] = atoms.positions[::3] + bond
    atoms.wrap()
    tiles = Layout(atoms, block_size="O=4,H=1").tiled(6)
    molecules = np.reshape(orbitals_by_tile(tiles), (40, 6)) // 6
    assert (np.ptp(molecules, axis=1) == 0).all() and distribution_of(tiles).tiled.tiling.largest_radius < 1


def own_orbitals(tiles):
    distribution = distribution_of(tiles)
    own = distribution.default
    by_row = np.split(distribution.own_orbitals(own), np.cumsum(own.size_at(own.primary)))
    return {tile: orbitals.tolist() for tile, orbitals in zip(own.primary_atoms.tolist(), by_row, strict=False)}


def orbitals_by_tile(tiles):
    shares = [own_orbitals(tiles)] if tiles.ranks == 1 else WORLD.allgather(own_orbitals(tiles))
    return [orbitals for _, orbitals in sorted(item for share in shares for item in share.items())]


def test_tiles_depend_on_the_structure_alone_and_follow_the_bundles():
    atoms = systems.water(300)
    layout, alone = (Layout(atoms, block_size="O=4,H=1", comm=comm) for comm in (WORLD, MPI.COMM_SELF))
    tiles = layout.tiled(12)
    assert orbitals_by_tile(tiles) == orbitals_by_tile(alone.tiled(12))
    assert tiles.block_sizes.tolist() == [12] * 150 and "150 tiles" in repr(tiles)
    atom_of = np.repeat(np.arange(900), layout.block_sizes)
    assert WORLD.allreduce(np.isin(atom_of[[*own_orbitals(tiles).values()]], layout.primary).sum()) > 0.75 * 1800


def test_tiles_of_a_plain_matrix_and_of_other_block_sizes():
    layout, dense = Layout(molecule("C6H6")), np.random.default_rng(0).normal(size=(30, 30))
    tiles = layout.tiled(8, block_size="C=4,H=1")
    assert np.array_equal(Matrix.from_scipy(tiles, dense).to_scipy().toarray(), dense)
    with pytest.raises(InputError, match="tiles were made for blocks of 1/4"):
        Matrix.identity(layout).redistribute(tiles)
    with pytest.raises(InputError, match="the tiles' sizes"):
        Matrix.zeros(tiles, 3, column_size=9)
    for size in (0, 2.5, 5000):
        with pytest.raises(InputError, match="tile size"):
            layout.tiled(size)


def test_small_tiles_count_for_more_memory(monkeypatch):
    layout = Layout(systems.water(100), block_size=500)
    monkeypatch.setenv("HALOMUL_MEMORY", "5MB")
    assert len(layout.tiled(500)) == 300
    with pytest.raises(InputError, match="150,000 tiles of 300 atoms would take"):
        layout.tiled(1)


@pytest.mark.ranks(up_to=7)
def test_an_empty_matrix_and_a_single_atom_on_tiles():
    layout = Layout(Atoms("H", cell=[1, 1, 1], pbc=True), block_size=30)
    empty = Matrix.from_blocks(layout, [], [], [], []).redistribute(layout.tiled(12))
    assert collect(product(empty, empty.T, threshold=1, hermitian=True).redistribute(layout)) == {}
    assert Matrix.identity(layout).redistribute(empty.layout).trace() == 30


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("gamma", [False, True])
def test_regions_of_tiles_are_the_same_bits_however_they_are_shared_out(gamma, monkeypatch):
    monkeypatch.setattr(tiles_module, "TILES_IN_A_REGION", 7)
    monkeypatch.setattr(tiling, "_SPREAD_FROM", 0)
    atoms = systems.water(100, 0)
    layouts = [Layout(atoms, block_size="O=5,H=2", comm=comm, gamma=gamma) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)]
    alone, spread = (layout.tiled(8) for layout in layouts)
    orbitals = orbitals_by_tile(spread)
    assert spread.block_sizes.tolist() == [8] * 112 + [4] and sorted(np.concatenate(orbitals)) == list(range(900))
    assert orbitals == orbitals_by_tile(alone) and distribution_of(spread).tiled.tiling.mean_radius < 2.5
    assert np.array_equal(spread.atoms().positions, alone.atoms().positions)


def test_a_matrix_that_lies_in_pages_is_like_any_other(monkeypatch):
    monkeypatch.setattr(buffers, "PAGE_BYTES", 4096 - 128)
    for module in (assembly, screened):
        monkeypatch.setattr(module, "PAGE_BYTES", 0)
    dense = np.random.default_rng(0).normal(size=(60, 60))
    layout = Layout(systems.liquid_water(10), block_size="O=4,H=1", gamma=True)
    tiles = layout.tiled(8)

    def paged():
        a = Matrix.from_scipy(layout, dense).redistribute(tiles)
        return product(a, a.T, threshold=0, hermitian=True)

    listed = stored_of(Matrix.from_blocks(tiles, *paged().to_blocks()))
    addresses = listed.addresses()
    assert len(listed.norms()) == len(addresses) and np.array_equal(listed.addresses(), addresses)

    expected, written = dense @ dense.T, paged()
    written.values[:] *= 2
    for found in (paged(), paged().copy(), paged().T, Matrix.from_blocks(tiles, *paged().to_blocks()), written / 2):
        assert np.allclose(np.asarray(found), expected)
    assert paged().dot(paged()) == pytest.approx((expected**2).sum()) and np.allclose(
        paged().diagonal(), np.diag(expected)
    )
    assert np.allclose(np.asarray(paged() @ paged() + paged()), expected @ expected + expected)
