"""A caller's own entries, there and back. These hold on any number of ranks."""

import mmap

import numpy as np
import pytest
from ase.build import bulk
from mpi4py import MPI

from multiply import EntryMap, InputError, Layout, Matrix
from multiply.layout import distribution_of, plans_of
from multiply.matrix import stored_of
from multiply.ranks.team import traffic
from multiply.solvers import density_matrix

pytestmark = [pytest.mark.quick, pytest.mark.ranks(up_to=3)]

WORLD = MPI.COMM_WORLD
SIZES = np.array([1, 4, 2, 3, 1, 4, 2, 3])
FIRST = np.r_[0, np.cumsum(SIZES)]


def structure():
    atoms = bulk("Si", cubic=True)
    atoms.positions[3] += atoms.cell[0]
    return atoms


def layout():
    return Layout(structure(), block_size=SIZES, grid=(2, 2, 2))


@pytest.mark.ranks(up_to=7)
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


@pytest.mark.ranks(up_to=7)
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


class Own:
    """Random blocks between the atoms and their images along x, dealt to the ranks, with their dense matrices."""

    def __init__(self, on, seed, heights=SIZES, widths=SIZES, order="C", dtype=float, by_vector=False):
        random, atoms = np.random.default_rng(seed), structure()
        cell, i, j = np.unravel_index(random.permutation(3 * 64)[:130], (3, 8, 8))
        tops, lefts = np.r_[0, np.cumsum(heights)], np.r_[0, np.cumsum(widths)]
        self.order, self.dense = order, np.zeros((3, tops[-1], lefts[-1]), dtype)
        where = [np.s_[c, tops[a] : tops[a + 1], lefts[b] : lefts[b + 1]] for c, a, b in zip(cell, i, j, strict=True)]
        for block in where:
            parts = random.normal(size=(2, *self.dense[block].shape))
            self.dense[block] = parts[0] + 1j * parts[1] if dtype is complex else parts[0]
        own = np.flatnonzero(random.integers(WORLD.size, size=130) == WORLD.rank)
        self.where, shifts = [where[n] for n in own], np.outer(cell[own] - 1, [1, 0, 0])
        vectors = atoms.positions[j[own]] + shifts @ atoms.cell[:] - atoms.positions[i[own]]
        images = {"displacements": vectors} if by_vector else {"shifts": shifts}
        sizes = {"row_size": heights, "column_size": widths}
        self.entries = EntryMap(on, i[own], j[own], blocks=True, order=order, **images, **sizes)
        self.values = self.taken(self.dense)

    def taken(self, dense):
        return np.concatenate([dense[block].ravel(self.order) for block in self.where])


def convolved(a, b):
    return np.array([sum(a[m] @ b[n - m + 1] for m in range(3) if 0 <= n - m + 1 < 3) for n in range(3)])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("orders", ["CCC", "FFF", "FCF"])
@pytest.mark.parametrize("transpose", [False, True])
def test_own_arrays_are_multiplied(dtype, orders, transpose):
    on, inner, outer = layout(), np.full(8, 4), SIZES[::-1]
    a = Own(on, 1, SIZES, inner, orders[0], dtype, by_vector=True)
    b = Own(on, 2, *((outer, inner) if transpose else (inner, outer)), orders[1], dtype)
    c = Own(on, 3, SIZES, outer, orders[2], dtype)
    right = c.taken(convolved(a.dense, b.dense[::-1].transpose(0, 2, 1) if transpose else b.dense))
    factors, alpha = (a.entries, a.values, b.entries, b.values), 2 - 1j if dtype is complex else 2
    assert np.allclose(c.entries.multiply(*factors, np.nan * c.values, transpose=transpose), right)
    found = c.entries.multiply(*factors, c.values.copy(), alpha=alpha, beta=-0.5, transpose=transpose)
    assert np.allclose(found, alpha * right - 0.5 * c.values)
    assert len(plans_of(on)) == 1


def test_a_transpose_of_single_entries():
    dense, (rows, columns) = np.random.default_rng(2).normal(size=(20, 20)), np.triu_indices(20, -2)
    own = rows[WORLD.rank :: WORLD.size], columns[WORLD.rank :: WORLD.size]
    entries, kept = EntryMap(layout(), *own), np.triu(dense, -2)
    assert np.allclose(entries.multiply(entries, dense[own], entries, dense[own], transpose=True), (kept @ kept.T)[own])


@pytest.mark.parametrize("is_in_place", [False, True])
def test_arrays_in_our_own_order_are_not_copied(is_in_place):
    on = Layout(structure(), block_size=4)
    pattern = stored_of(Matrix.zeros(on, 3.0)).pattern
    entries, length = EntryMap(on, *pattern.named(), blocks=True), pattern.value_count
    a, c = (np.frombuffer(mmap.mmap(-1, 1 << 16), float, length, 8) for _ in range(2))
    a[:], c[:] = np.sin(np.arange(length) + WORLD.rank), 1
    whole, out = entries.matrix(a), a if is_in_place else c
    right, account = entries.values(whole @ whole) + 3 * out, distribution_of(on).account
    account.transfer_time = 0
    assert np.allclose(entries.multiply(entries, a, entries, a, out, beta=3), right)
    assert (account.transfer_time > 0) == is_in_place


@pytest.mark.ranks(up_to=7)
def test_rows_stay_where_the_caller_has_them():
    atoms = structure() * (2, 1, 1)
    own = np.flatnonzero(np.random.default_rng(0).integers(WORLD.size, size=16) == WORLD.rank)
    on, dense = Layout(atoms, block_size=1, primary=own[::-1]), np.random.default_rng(1).normal(size=(16, 16))
    entries, received = EntryMap(on, own.repeat(16), np.tile(np.arange(16), len(own))), traffic.received_bytes
    a = entries.matrix(dense[own])
    assert np.array_equal(entries.values(a), dense[own].ravel()) and traffic.received_bytes == received
    assert np.array_equal(on.primary, own) and np.allclose(np.asarray(a @ a), dense @ dense)
    levels = np.linalg.eigvalsh(dense + dense.T)
    assert density_matrix(a + a.T, None, 16, method="screened").energy == pytest.approx(2 * levels[:8].sum(), abs=1e-3)
    with pytest.raises(InputError, match="atom 15 is named 0 times"):
        Layout(atoms, primary=own[own < 15])


def test_what_does_not_fit_a_product_is_refused():
    on = layout()
    a, b = Own(on, 1), Own(on, 2, np.full(8, 4))
    with pytest.raises(InputError, match="do not fit a product"):
        a.entries.multiply(a.entries, a.values, b.entries, b.values)
    with pytest.raises(InputError, match="same layout"):
        Own(layout(), 1).entries.multiply(a.entries, a.values, a.entries, a.values)
    with pytest.raises(InputError, match="out holds float64, but the values are complex128"):
        a.entries.multiply(a.entries, a.values, a.entries, a.values, a.values.copy(), alpha=1j)
    with pytest.raises(InputError, match=r"from atom 0 to atom 1 ends 2\.09 Å from any image"):
        EntryMap(on, [0], [1], blocks=True, displacements=structure().positions[1:2] / 0.529177)
