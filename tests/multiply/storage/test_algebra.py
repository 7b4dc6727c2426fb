import numpy as np
import pytest
import reference
from ase.build import bulk, molecule
from mpi4py import MPI
from reference import assert_same, collect, distribute, pairs_within, random_matrix, scattered_bundles

from multiply import InputError, Layout, Matrix

pytestmark = pytest.mark.quick

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("seed", range(6))
def test_algebra_matches_the_reference(seed):
    random = np.random.default_rng(100 + seed)
    atoms = reference.random_atoms(random)
    sizes = random.integers(1, 5, len(atoms))
    layout = Layout(atoms, scattered_bundles(random, WORLD.size), sizes)
    a, b = (
        random_matrix(
            random, [key for key in pairs_within(atoms, cutoff) if random.random() < 0.8], sizes, sizes, dtype
        )
        for cutoff, dtype in ((5, [float, complex][seed % 2]), (4, float))
    )
    x, y = distribute(layout, a), distribute(layout, b)
    adjoint = {key: block.conj() for key, block in reference.transpose(a).items()}
    for found, expected in [
        (x + y, reference.add(a, b)),
        (y - x, reference.add(b, a, -1)),
        (np.float64(3) * x / 2, reference.add({}, a, 1.5)),
        (-x * 1j, reference.add({}, a, -1j)),
        (x.T, reference.transpose(a)),
        (x.H, adjoint),
        (2 * x.symmetrised(), reference.add(a, adjoint)),
        (x.restrict(cutoff=3), {key: a[key] for key in pairs_within(atoms, 3) if key in a}),
        (x.restrict(pattern=y), {key: a[key] for key in a.keys() & b.keys()}),
        (x.drop(2), {key: block for key, block in a.items() if np.linalg.norm(block) >= 2}),
        (Matrix.identity(layout), {(i, i, (0, 0, 0)): np.eye(size) for i, size in enumerate(sizes)}),
        (x.redistribute(Layout(atoms, scattered_bundles(random, WORLD.size))), a),
    ]:
        assert_same(collect(found), expected)
    assert x.dot(y) == pytest.approx(sum((a[key] * b[key]).sum() for key in a.keys() & b.keys()))
    assert x.trace() == pytest.approx(
        sum(np.trace(block) for (i, j, shift), block in a.items() if i == j and not any(shift))
    )
    assert x.norm() == pytest.approx(np.sqrt(sum(np.linalg.norm(block) ** 2 for block in a.values())))

    k, first = random.random(3), np.r_[0, np.cumsum(sizes)]
    folded, moduli, centres = (
        np.zeros((first[-1],) * 2, complex),
        np.zeros(first[-1]),
        np.zeros(first[-1], complex),
    )
    for (i, j, shift), block in a.items():
        folded[first[i] : first[i + 1], first[j] : first[j + 1]] += np.exp(2j * np.pi * k @ shift) * block
        moduli[first[i] : first[i + 1]] += np.abs(block).sum(axis=1)
        centres[first[i] : first[i + 1]] += np.diag(block) if i == j and not any(shift) else 0
    assert np.allclose(x.to_scipy(k).toarray(), folded)
    radii = moduli - np.abs(centres)
    assert x.gershgorin() == pytest.approx(((centres.real - radii).min(), (centres.real + radii).max()))


@pytest.mark.ranks(up_to=7)
def test_every_operation_takes_an_empty_matrix(shared_folder):
    layout = Layout(bulk("Si", cubic=True))
    empty, one = Matrix.from_blocks(layout, [], [], [], []), Matrix.identity(layout)
    results = [
        empty + empty,
        2 * empty,
        empty.T,
        empty.H,
        empty.symmetrised(),
        empty @ one,
        one @ empty,
        empty @ empty,
        empty.drop(1),
    ]
    results += [
        empty.restrict(3),
        one.restrict(pattern=empty),
        one.drop(9),
        empty.redistribute(Layout(bulk("Si", cubic=True), grid=(3, 1, 1))),
    ]
    for name in ("e.h5", "e.mtx", "Lmatrix2.i00"):
        empty.write(shared_folder / name)
        results.append(Matrix.read(layout, shared_folder / name))
    assert all(collect(result) == {} and result.to_blocks()[3].shape == (0, 4, 4) for result in results)
    assert (empty.trace(), empty.norm(), empty.dot(one), empty.gershgorin(), empty.to_scipy().nnz) == (
        0,
        0,
        0,
        (0, 0),
        0,
    )
    assert (one - empty).trace() == 32


def test_rectangular_blocks_bring_their_own_sizes():
    layout = Layout(molecule("H2O"), block_size=4)
    count = int(layout.rank == 0)
    p = Matrix.from_blocks(layout, [0] * count, [1] * count, np.zeros((count, 3), int), np.ones((count, 4, 9)))
    assert (p.shape, p.T.shape, (p @ p.T).trace()) == ((12, 27), (27, 12), 36)
    assert "4×9" in repr(p) and p.column_sizes.tolist() == [9, 9, 9]
    with pytest.raises(InputError, match="same block sizes"):
        p.trace()


@pytest.mark.parametrize(
    ("i", "j", "shift", "blocks", "words"),
    [
        (
            [0, 0],
            [1, 1],
            [[0, 0, 0]] * 2,
            np.ones((2, 4, 4)),
            r"duplicate block \(i=0, j=1, shift=\(0, 0, 0\)\)",
        ),
        ([3], [0], [[0, 0, 0]], np.ones((1, 4, 4)), "from 0 to 2"),
        ([0], [-1], [[0, 0, 0]], np.ones((1, 4, 4)), "from 0 to 2"),
        ([0.5], [0], [[0, 0, 0]], np.ones((1, 4, 4)), "whole number"),
        ([0], [0], [[1, 0, 0]], np.ones((1, 4, 4)), "not periodic"),
        ([0], [0], [[0, 0, 2**32]], np.ones((1, 4, 4)), "cells away"),
        ([0, 1], [0], [[0, 0, 0]], np.ones((1, 4, 4)), "one for each block"),
        ([0], [0], [[0, 0, 0]], np.ones((1, 3, 3)), "has shape"),
        ([0, 0], [0, 1], [[0, 0, 0]] * 2, [np.ones((4, 4)), np.ones((2, 4))], "has shape"),
        ([0], [0], [[0, 0, 0]], np.ones((4, 4)), "two-dimensional"),
        ([0], [0], [[0, 0, 0]], np.full((1, 4, 4), "x"), "numbers"),
    ],
)
def test_bad_blocks_on_one_rank_raise_on_all(i, j, shift, blocks, words):
    atoms = molecule("H2O", cell=[0, 0, 5], pbc=[False, False, True])
    layout = Layout(atoms, block_size=4)
    with pytest.raises(InputError, match=words):
        Matrix.from_blocks(layout, *((i, j, shift, blocks) if layout.rank == layout.ranks - 1 else ([], [], [], [])))


def test_a_layout_needs_the_same_atoms_everywhere():
    atoms = bulk("Si")
    atoms.positions[0, 0] = np.nan if WORLD.size == 1 else WORLD.rank
    with pytest.raises(InputError, match=r"no usable position|disagree on the atoms"):
        Layout(atoms)
