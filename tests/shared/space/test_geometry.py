import numpy as np
import pytest
import reference
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list

from shared import InputError
from shared.formats.structures import from_atoms
from shared.space import sites, splits
from shared.space.neighbours import find_neighbours
from shared.space.partitions import Partitions, automatic_grid
from tools import systems

pytestmark = pytest.mark.quick


def found_pairs(atoms, cutoff, grid, rows, span=None):
    partitions = Partitions(geometry := from_atoms(atoms), grid, span)
    found = find_neighbours(partitions, partitions.order, rows, cutoff)
    keys = found.halo[found.labels]
    i, j = rows[found.rows()], partitions.order.atoms[sites.places(keys)]
    return sorted(
        zip(
            i.tolist(),
            j.tolist(),
            map(tuple, (sites.images(keys) - geometry.wraps(j) + geometry.wraps(i)).tolist()),
            strict=True,
        )
    )


@pytest.mark.parametrize("seed", range(40))
def test_neighbours_match_brute_force(seed):
    random = np.random.default_rng(seed)
    atoms, cutoff = reference.random_atoms(random, 25), random.uniform(0.5, 13)
    rows = np.flatnonzero(random.random(len(atoms)) < 0.6)
    span = np.array([[0.3] * 3, [0.6] * 3]) if seed % 2 else None  # atoms may have left the recorded span
    expected = sorted(key for key in reference.pairs_within(atoms, cutoff) if key[0] in rows)
    assert found_pairs(atoms, cutoff, random.integers(1, 9, 3).tolist(), rows, span) == expected


def test_neighbours_match_ase_in_a_larger_skewed_cell():
    atoms = bulk("Si").repeat(7)
    atoms.rattle(0.5)
    i, j, shift = neighbor_list("ijS", atoms, 7.0, self_interaction=True)
    assert found_pairs(atoms, 7.0, (5, 9, 2), np.arange(len(atoms))) == sorted(
        zip(i, j, map(tuple, shift), strict=True)
    )


def test_a_grid_far_finer_than_the_atoms_can_be_searched():
    atoms = systems.cluster(60)
    assert found_pairs(atoms, 6.0, (200, 200, 200), np.arange(60)) == sorted(reference.pairs_within(atoms, 6.0))


def test_partition_labels_and_faces():
    atoms = Atoms(
        "H4",
        scaled_positions=[[0.5, 1 / 3, 0.8], [1, 1, 1], [-1e-14, 0.5, 0.1], [-0.1, 0.99, 0.5]],
        cell=[3, 7, 11],
        pbc=True,
    )
    partitions = Partitions(from_atoms(atoms), (2, 3, 5))
    assert partitions.labels[partitions.of_atom[:]].tolist() == [(1 * 3 + 1) * 5 + 4, 0, 5, (1 * 3 + 2) * 5 + 2]


def test_repeat_is_in_ases_order():
    assert np.allclose(from_atoms(bulk("Si")).repeated((2, 3, 4)).positions, bulk("Si").repeat((2, 3, 4)).positions)
    with pytest.raises(InputError, match="no cell vector"):
        from_atoms(Atoms("H")).repeated((2, 1, 1))


@pytest.mark.parametrize("atoms", [systems.slab(4), systems.cluster(500), systems.wire(9)])
def test_the_automatic_grid_ignores_vacuum_and_serves_the_ranks(atoms):
    geometry = from_atoms(atoms)
    assert 4 < Partitions(geometry, automatic_grid(geometry, 1)).counts.mean() < 13
    assert len(Partitions(geometry, automatic_grid(geometry, len(atoms)))) == len(atoms)


def test_the_hilbert_curve_takes_unit_steps():
    points = np.indices((8, 8, 8)).reshape(3, -1).T
    assert (np.abs(np.diff(points[np.argsort(splits.hilbert_index(points))], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize("ranks", [1, 2, 7, 60])
def test_plain_splits_serve_every_rank(ranks):
    centres = np.indices((3, 4, 5)).reshape(3, -1).T
    for split in (lambda w: splits.cut_curve(w, ranks), lambda w: splits.bisect(centres, np.ones(3), w, ranks)):
        assert np.ptp(np.bincount(split(np.ones(60)))) <= 1
        for weights in (np.zeros(60), 10.0 ** np.random.default_rng(0).uniform(0, 9, 60)):
            assert set(split(weights)) == set(range(ranks))


@pytest.mark.parametrize(("shape", "ranks"), [((9, 7, 5), 11), ((3000, 1, 2), 5), ((40, 40, 3), 300)])
def test_bisection_by_histograms_is_that_by_sorting(shape, ranks):
    random, widths = np.random.default_rng(0), np.array([1.0, 1.31, 0.77])
    boxes = np.argwhere(random.random(shape) < 0.7)
    weights, expected = random.integers(1, 30, len(boxes)), np.empty(len(boxes), int)

    def cut(members, first, count):
        expected[members] = first
        if count > 1:
            members = members[np.lexsort(boxes[members].T[np.argsort(np.ptp(boxes[members], axis=0) * widths)])]
            middles = np.cumsum(weights[members]) - weights[members] / 2
            left = (middles < weights[members].sum() * (count // 2 / count)).sum()
            cut(members[:left], first, count // 2)
            cut(members[left:], first + count // 2, count - count // 2)

    cut(np.arange(len(boxes)), 0, ranks)
    assert np.array_equal(splits.bisect(boxes, widths, weights, ranks), expected)
