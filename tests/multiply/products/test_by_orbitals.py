"""The solver's product of tiles, which screens the inner orbitals of each triplet."""

from collections import Counter
from unittest import mock

import numpy as np
import pytest
import reference
from ase import Atoms
from mpi4py import MPI
from reference import collect, distribute, scattered_bundles
from test_screening import DTYPES, decaying

from multiply import Layout, Matrix
from multiply.codegen import raw, target
from multiply.layout import layout_of
from multiply.matrix import stored_of, wrapped
from multiply.products.options import Options
from multiply.products.screened.product import Terms
from multiply.runtime import threads
from multiply.storage.stored import Scattered, Stored
from multiply.tiles import product as tile_product
from multiply.tiles.kernels import outer, shares
from multiply.tiles.matrix import Tiles

WORLD = MPI.COMM_WORLD


def quarter_doublings(values):
    """Four times the binary logarithm, taken as straight between the powers of two."""
    mantissas, exponents = np.frexp(values)
    return 4 * (exponents + 2 * mantissas - 2)


def passing(columns, rows, threshold, lean):
    """By the rule for shares in one byte. Everything leans by this factor towards passing, to allow for rounding."""
    squares = (np.abs(columns) ** 2).sum(axis=0), (np.abs(rows) ** 2).sum(axis=1)
    codes = sum(np.where(own > 0, np.rint(-quarter_doublings(lean * own / own.sum())), 255) for own in squares)
    passes = codes <= np.floor(quarter_doublings(lean * squares[0].sum() * squares[1].sum() / threshold**2)) + 1
    norms = np.sqrt(squares[0] * squares[1])
    assert passes[norms > 1.2 * threshold].all() and not passes[norms < threshold / 1.2].any()
    return passes, norms


def brute_force(a, b, threshold, alpha, beta, d, hermitian):
    """Returns the blocks, and for each the norm of the outer products that rounding could let pass as well.

    Then the least flops, the most, and those of the whole triplets.
    """
    c, doubt, flops = {key: beta * block.astype(complex) for key, block in d.items()}, Counter(), np.zeros(3, int)
    for left, right, key in reference.triplets(a, b):
        columns, rows = alpha * a[left].astype(complex), b[right].astype(complex)
        if np.linalg.norm(columns) * np.linalg.norm(rows) >= 0.4 * threshold:
            share = 0.008 if hermitian and key == (key[0], key[0], (0, 0, 0)) else 0.08
            (sure, norms), (possible, _) = (passing(columns, rows, share * threshold, 1 + e) for e in (-2e-6, 2e-6))
            c[key] = c.get(key, 0) + columns[:, sure] @ rows[sure]
            doubt[key] += norms[possible & ~sure].sum()
            flops += 2 * len(columns) * rows.shape[1] * np.array([sure.sum(), possible.sum(), len(rows)])
    assert flops[1] <= 1.001 * flops[0]
    return c, doubt, flops


def assert_as_by_brute_force(found, counted, a, b, threshold, alpha=1, beta=0, d=None, hermitian=False):
    expected, doubt, (least, most, whole) = brute_force(
        collect(a), collect(b), threshold, alpha, beta, d or {}, hermitian
    )
    blocks, rounding = collect(found), 1e3 * np.finfo(found.dtype).eps
    assert blocks.keys() <= expected.keys()
    for key, block in expected.items():
        allowed = doubt[key] + rounding * max(np.linalg.norm(block), 1)
        if key in blocks:
            assert np.linalg.norm(blocks[key] - block) <= allowed and np.linalg.norm(blocks[key]) > threshold - rounding
        else:
            assert np.linalg.norm(block) < threshold + allowed
    assert counted is None or least <= counted <= most < whole


def on_tiles(seed, dtype, scale=1.0):
    random = np.random.default_rng(900 + seed)
    atoms = reference.random_atoms(random).repeat((2, 1, 1))
    sizes = random.integers(2, 7, len(atoms))
    blocks = [decaying(random, atoms, radius, sizes, sizes, dtype) for radius in random.uniform(2, 4, 2)]
    layout = Layout(atoms, scattered_bundles(random, WORLD.size), sizes)
    return [(scale * distribute(layout, own)).redistribute(layout.tiled(dtype=dtype)) for own in blocks]


def as_tiles(matrix):
    return matrix if isinstance(matrix, Tiles) else Tiles(stored_of(matrix))


def as_matrix(tiles):
    """With a copy of the values, so that short tiles stay short."""
    if isinstance(tiles, Matrix):
        return tiles
    given = tiles.stored
    copy = Scattered(given.distribution, given.pattern, given.addresses(), given.norms(), given.buffers())
    given.distribution.learn(given.pattern)
    return wrapped(layout_of(given.distribution), Stored(given.distribution, given.pattern, copy.values))


def in_tiles(a, b, threshold, alpha=1, beta=0, plus=None, hermitian=False, threads=1, short_under=0):
    terms = Terms(threshold, alpha, beta, plus and as_tiles(plus).stored, hermitian=hermitian)
    with mock.patch.object(tile_product, "_SHORT_UNDER", short_under):
        return tile_product.product(as_tiles(a), as_tiles(b), terms, Options(threads))


def by_orbitals(*arguments, **options):
    c = in_tiles(*arguments, **options)
    return as_matrix(c), WORLD.allreduce(c.flops)


def check(seed, dtype):
    x, y = on_tiles(seed, dtype)
    assert_as_by_brute_force(*by_orbitals(x, y, 0.03, -3, 0.5, x, threads=2), x, y, 0.03, -3, 0.5, collect(x))

    # The second square uses the shares that the first one left.
    found = x.symmetrised()
    for threshold in (0.01, 0.3):
        x, found = as_matrix(found), in_tiles(found, found, threshold, hermitian=True)
        assert_as_by_brute_force(as_matrix(found), None, x, x, threshold, hermitian=True)


@pytest.mark.parametrize("seed", range(4))
def test_inner_orbitals_are_screened_as_by_brute_force(seed, monkeypatch):
    monkeypatch.setattr(raw, "IN_LAST_CACHE", 0 if seed % 2 == 0 else 1 << 40)
    monkeypatch.setenv("OMP_NUM_THREADS", str(1 + seed))  # for the shares of the operands
    monkeypatch.setattr(threads, "_VALUES_PER_THREAD", 1)
    check(seed, np.dtype(DTYPES[seed]))


@pytest.mark.parametrize("other", [target.AVX512, target.NEON])
def test_other_vector_widths_screen_alike(other, monkeypatch):
    monkeypatch.setattr(target, "host", lambda: other)
    for module in (outer, shares):
        monkeypatch.setattr(module, "addresses", module.addresses.__wrapped__)
    check(1, np.dtype("float32"))


def test_the_unit_does_not_matter():
    """In joules, the squares of H's values are under the least float32."""
    (x, y), (tiny, _) = on_tiles(1, "float32"), on_tiles(1, "float32", 2.0**-70)
    assert by_orbitals(tiny, y, 0.03 * 2.0**-70)[1] == by_orbitals(x, y, 0.03)[1]
    assert by_orbitals(y, tiny, 0.03 * 2.0**-70)[1] == by_orbitals(y, x, 0.03)[1]


def test_many_tiny_terms_are_not_lost_beside_a_large_one():
    """Each is a quarter of the last bit of 1 in float32."""
    pairs, (large, tiny) = np.zeros((4096 + outer.LOOKAHEAD, 2), np.int64), np.ones((2, 32), np.float32)
    tiny *= 2.0**-12.5
    pairs[:], pairs[0] = tiny.ctypes.data, large.ctypes.data
    c, kernel = np.zeros(64, np.float32), outer._products(outer.Shape(8, 1, 8, 4, False), target.host())
    kernel.ctypes(c.ctypes.data, pairs.ctypes.data, 4096, 8, *[0] * 6)
    assert c == pytest.approx(1 + 4095 * 2.0**-25, abs=1e-5)


def test_a_long_row_is_listed_in_parts_and_needs_little_memory(monkeypatch):
    """One tile has 301 images, so its row has two million outer products, which would take 35 MB to list at once."""
    layout, shifts = Layout(Atoms("H", cell=[1, 0, 0], pbc=[True, False, False]), block_size=24), np.arange(-150, 151)
    own, blocks = slice(WORLD.rank, None, WORLD.size), np.random.default_rng(0).random((301, 24, 24), np.float32)
    a = Matrix.from_blocks(layout, 0 * shifts[own], 0 * shifts[own], np.outer(shifts[own], [1, 0, 0]), blocks[own])
    tiles = a.redistribute(layout.tiled(dtype="float32"))
    monkeypatch.setenv("HALOMUL_MEMORY", "20MB")
    found, flops = by_orbitals(tiles, tiles, 1e-9)
    assert flops == 2 * 24**3 * 301**2
    assert np.allclose(np.asarray(found), np.linalg.matrix_power(blocks.sum(axis=0, dtype=float), 2), rtol=1e-4)


def uneven_cloud(comm, dtype):
    random = np.random.default_rng(5)
    atoms = Atoms("H130", random.uniform(0, 16, (130, 3)), cell=[16] * 3)
    sizes = np.resize([1, 4, 3], len(atoms))
    points, weights = atoms.positions.repeat(sizes, axis=0), 10 ** random.uniform(-1, 0, sizes.sum())
    values = random.normal(size=(2, len(points), len(points)))
    dense = values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0]
    dense *= np.exp(-np.linalg.norm(points[:, None] - points, axis=2)) * np.outer(weights, weights)
    layout = Layout(atoms, block_size=sizes, comm=comm)
    return Matrix.from_scipy(layout, (dense + dense.conj().T).astype(dtype)).redistribute(layout.tiled(dtype=dtype))


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_halo_of_short_tiles_gives_the_same_bits(dtype, hermitian, monkeypatch):
    monkeypatch.setattr(threads, "_VALUES_PER_THREAD", 1)

    def fourth_power(comm):
        x = uneven_cloud(comm, dtype)
        for count in (1, 2):  # the second product has short tiles
            x = in_tiles(x, x, 1e-4, -3, hermitian=hermitian, threads=count, short_under=256)
        return collect(as_matrix(x), comm)

    reference.assert_same(fourth_power(WORLD), fourth_power(MPI.COMM_SELF), tolerance=0)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_threshold_of_zero_passes_every_line():
    """The solver's thresholds scale with H, which may be zero."""
    x, y = on_tiles(0, "float64")
    reference.assert_same(collect(by_orbitals(x, y, 0.0)[0]), reference.multiply(collect(x), collect(y)))
