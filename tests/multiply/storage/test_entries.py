"""A caller's own entries, there and back. These hold on any number of ranks."""

import numpy as np
import pytest
from ase.build import bulk
from mpi4py import MPI

from multiply import EntryMap, InputError, Layout

WORLD = MPI.COMM_WORLD
SIZES = np.array([1, 4, 2, 3, 1, 4, 2, 3])
FIRST = np.r_[0, np.cumsum(SIZES)]


def layout():
    atoms = bulk("Si", cubic=True)
    atoms.positions[3] += atoms.cell[0]
    return Layout(atoms, block_size=SIZES, grid=(2, 2, 2))


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_single_entries_go_there_and_back(dtype):
    random = np.random.default_rng(0)
    image, rows, columns = np.unravel_index(random.permutation(3 * 400)[:500], (3, 20, 20))
    values = (random.normal(size=500) * (1 + 2j if dtype is complex else 1)).astype(dtype)
    own = random.integers(max(WORLD.size - 1, 1), size=500) == WORLD.rank  # the last rank has none
    entries = EntryMap(layout(), rows[own], columns[own], np.outer(image - 1, [1, 0, 0])[own])
    a, dense = entries.matrix(values[own]), np.zeros((5, 20, 20), dtype)
    dense[image - 1, rows, columns] = values
    assert a.dtype == dtype
    assert np.allclose(a.to_scipy((0.25, 0, 0)).toarray(), dense[0] + 1j * dense[1] - 1j * dense[-1], atol=1e-6)
    square = np.array([sum(dense[m] @ dense[n - m] for m in (-1, 0, 1)) for n in (-1, 0, 1)])
    for result in (a @ a, (a @ a).redistribute(a.layout.tiled(6))):
        assert np.allclose(entries.values(result), square[image, rows, columns][own], atol=1e-5)


def test_blocks_go_there_and_back():
    dense = np.random.default_rng(1).normal(size=(20, 20))
    i, j = np.divmod(np.arange(64)[::-1][WORLD.rank :: WORLD.size], 8)

    def blocks(matrix):
        return np.concatenate(
            [matrix[FIRST[a] : FIRST[a + 1], FIRST[b] : FIRST[b + 1]].ravel() for a, b in zip(i, j, strict=True)]
        )

    entries = EntryMap(layout(), i, j, blocks=True)
    a = entries.matrix(blocks(dense))
    assert np.array_equal(np.asarray(a), dense) and np.array_equal(entries.values(a.T), blocks(dense.T))


def test_bad_entries_are_refused_on_all_ranks():
    is_last = WORLD.rank == WORLD.size - 1
    with pytest.raises(InputError, match="from 0 to 19, not 20"):
        EntryMap(layout(), [20 * is_last], [0])
    twice = EntryMap(layout(), [5, 5], [7, 7])
    with pytest.raises(InputError, match="named 2 values"):
        twice.matrix([1.0] * (2 + is_last))
    with pytest.raises(InputError, match="named twice"):
        twice.matrix([1.0, 2.0])
