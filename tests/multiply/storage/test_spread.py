"""Layouts that are whole on no rank, beside those whose ranks all have all the atoms."""

import numpy as np
import pytest
import reference
from ase.build import bulk
from mpi4py import MPI
from reference import assert_same, collect, distribute, pairs_within, random_matrix, scattered_bundles

from multiply import EntryMap, InputError, Layout, Matrix, product
from multiply.commands.product import radial
from multiply.layout import distribution_of
from multiply.ranks.team import traffic
from multiply.solvers import density_matrix
from multiply.storage.directory import Directory
from multiply.storage.kinds import BlockSizes
from tools import systems

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.ranks(up_to=3)


def dealt(atoms, seed=0, block_size=None, **options):
    """The atoms go to the ranks at random and in any order, and the last rank gets none."""
    random = np.random.default_rng(seed)
    own = random.permutation(np.flatnonzero(random.integers(max(WORLD.size - 1, 1), size=len(atoms)) == WORLD.rank))
    by_atom = block_size[own] if isinstance(block_size, np.ndarray) else block_size
    return Layout(atoms[own], block_size=by_atom, indices=own, **options)


def is_same_structure(found, atoms):
    return found == atoms and np.array_equal(found.positions, atoms.positions)


@pytest.mark.parametrize("seed", range(6))
def test_a_product_has_the_bits_of_one_rank_and_the_layout_is_the_usual_one(seed):
    random = np.random.default_rng(seed)
    atoms = reference.random_atoms(random)
    sizes = random.integers(1, 5, len(atoms))
    bundles = scattered_bundles(random, WORLD.size) if seed % 2 else None
    layout, whole = dealt(atoms, seed, sizes, bundles=bundles), Layout(atoms, bundles, sizes)
    assert np.array_equal(layout.primary, whole.primary) and np.array_equal(layout.block_sizes, sizes)
    assert is_same_structure(layout.atoms(gather=False), atoms[layout.primary])

    a, b = (random_matrix(random, pairs_within(atoms, r), sizes, sizes) for r in (4, 3))
    x, y = distribute(layout, a), distribute(layout, b)
    assert collect(Matrix.zeros(layout, 5.0)).keys() == set(pairs_within(atoms, 5.0))
    for found in (x @ y, x @ distribute(whole, b), product(x, y, threshold=0)):
        assert_same(collect(found), reference.multiply(a, b))
    assert_same(collect(x @ y), collect(distribute(whole, a) @ distribute(whole, b)), tolerance=0)
    assert is_same_structure(layout.atoms(), atoms)


def test_vectors_and_entries_by_orbital():
    atoms, random = systems.water(30), np.random.default_rng(0)
    sizes = np.tile([4, 1, 1], 30)
    layout, a = dealt(atoms, block_size="O=4,H=1"), random_matrix(random, pairs_within(atoms, 3), sizes, sizes)
    matrix, dense, vectors = distribute(layout, a), reference.folded(a, sizes), random.normal(size=(180, 2))
    own = np.isin(np.repeat(np.arange(90), sizes), layout.primary)
    assert np.allclose(matrix.apply(vectors[own]), (dense @ vectors)[own])
    with pytest.raises(InputError, match="rows on this rank"):
        matrix.apply(np.ones(181))
    lines = np.arange(WORLD.rank, 180, WORLD.size)
    assert np.array_equal(EntryMap(layout, lines, lines).values(matrix), dense.diagonal()[lines])


@pytest.mark.parametrize(
    ("indices", "fault"),
    [
        ([0, 1, 1], "atom 1 is given more than once"),
        ([0, 1, 3], "from 0 to 2, not 3"),
        ([0, 1], "for each of this rank's 3"),
    ],
)
def test_faulty_indices_are_named_on_all_ranks(indices, fault):
    atoms = systems.water(1)
    with pytest.raises(InputError, match=fault):
        Layout(atoms, indices=indices) if WORLD.rank == 0 else Layout(atoms[:0], indices=[])


def chain(cells):
    """Of dimers with two and one orbitals, which have a wide gap. It is long, so that a rank meets only a part."""
    atoms = bulk("NaCl", "rocksalt", a=4.0).repeat((cells, 1, 1))
    atoms.pbc = True, False, False
    atoms.rattle(0.03, seed=1)
    layout = Layout(atoms, block_size="Na=2,Cl=1")
    own = layout.primary
    on_site = [np.eye(2) if atom % 2 == 0 else -np.eye(1) for atom in own]
    return atoms, 0.05 * radial(layout, 3.0).symmetrised() + Matrix.from_blocks(layout, own, own, None, on_site)


@pytest.mark.parametrize("source", ["file", "repeat"])
def test_nothing_is_whole_from_file_to_file(source, shared_folder, monkeypatch):
    (_, h), repeat = chain(200 if source == "file" else 4), None if source == "file" else (50, 1, 1)
    h.write(path := shared_folder / "H.h5")
    with monkeypatch.context() as forbidding:
        for owner, name in ((Directory, "whole"), (BlockSizes, "__array__")) * (WORLD.size > 1):
            forbidding.setattr(owner, name, lambda *_, **__: 1 / 0)
        layout = Layout(path, repeat=repeat, grid=(37, 1, 1))
        h = Matrix.read(layout, path)
        result = density_matrix(h, None, 400, accuracy=1e-6, method="screened", gather=False)
        result.matrix.write(shared_folder / "K.h5")
        layout.measured()
        distribution = distribution_of(layout)
        if WORLD.size > 1:  # rank 0 has made the one region of tiles
            assert WORLD.rank == 0 or len(distribution.geometry.atoms) < len(layout) * (0.25 + 1 / WORLD.size) * 2
            assert source == "repeat" or "period" not in vars(distribution.kinds)
    expected = density_matrix(h, None, 400, accuracy=1e-7, method="diagonalise")
    assert result.populations is None and np.allclose(
        result.own_populations, expected.populations[layout.primary], atol=1e-4
    )
    k = Matrix.read(expected.matrix.layout, shared_folder / "K.h5")
    assert (k - expected.matrix).norm() < 1e-3 * k.norm()


def test_what_needed_no_collective_still_needs_none(shared_folder):
    _, h = chain(30)
    h.write(path := shared_folder / "H.h5")
    for layout in (Layout(path, grid=(7, 1, 1)), Layout(path, repeat=(2, 1, 1))):
        h = Matrix.read(layout, path)
        result, tiles = density_matrix(h, None, len(layout), accuracy=1e-4, method="screened"), layout.tiled(4)
        on_tiles = h.redistribute(tiles)
        matrices = h @ h, h.T, product(h, h, threshold=1e-9), result.matrix, on_tiles, on_tiles @ on_tiles, on_tiles.T
        steps = traffic.steps
        if WORLD.rank == WORLD.size - 1:
            assert layout.block_sizes.tolist() == h.row_sizes.tolist() == [2, 1] * (len(layout) // 2)
            assert tiles.block_sizes.sum() == h.shape[0] and result.populations.sum() == pytest.approx(len(layout))
            assert all(len(matrix.to_blocks()[0]) for matrix in matrices) and len(layout.atoms(gather=False))
        assert traffic.steps == steps


def test_a_solve_follows_atoms_that_change_hands():
    atoms, h = chain(60)
    first = density_matrix(h.redistribute(dealt(atoms, 0, "Na=2,Cl=1")), None, 120, accuracy=1e-6, method="screened")
    atoms.translate([0.4, 0.4, 0.4])
    moved = Matrix.from_blocks(dealt(atoms, 1, "Na=2,Cl=1"), *h.to_blocks())
    second = density_matrix(moved, None, 120, accuracy=1e-6, method="screened", start=first, gather=True)
    exact = density_matrix(h, None, 120, accuracy=1e-7, method="diagonalise")
    assert first.populations is None and np.allclose(second.populations, exact.populations, atol=1e-4)
    assert second.energy == pytest.approx(exact.energy, abs=120e-6)
