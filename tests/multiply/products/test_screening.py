import numpy as np
import pytest
import reference
from ase import Atoms
from ase.build import bulk
from mpi4py import MPI
from reference import assert_same, collect, distribute, pairs_within, random_matrix, scattered_bundles

from multiply import InputError, Layout, Matrix, Plan, product
from multiply.matrix import stored_of
from multiply.products.options import Options
from multiply.products.screened import exchange
from multiply.products.screened import product as screened
from multiply.runtime import buffers
from shared.base import memory
from tools import systems

WORLD = MPI.COMM_WORLD
DTYPES = ["float64", "float32", "complex128", "complex64"]


def decaying(random, atoms, cutoff, heights, widths, dtype=np.float64):
    """Norms spread over five orders of magnitude."""
    blocks = random_matrix(random, pairs_within(atoms, cutoff), heights, widths, dtype)
    return {key: block * float(10 ** random.uniform(-5, 0)) for key, block in blocks.items()}


def brute_force(a, b, threshold, alpha=1, beta=0, d=None):
    """The result, and the flops of the triplets that pass."""
    c, flops = {key: beta * block for key, block in (d or {}).items()}, 0
    norms = [{key: np.linalg.norm(block.astype(complex)) for key, block in m.items()} for m in (a, b)]
    for left, right, key in reference.triplets(a, b):
        if abs(alpha) * norms[0][left] * norms[1][right] >= threshold:
            c[key] = c.get(key, 0) + alpha * a[left] @ b[right]
            flops += 2 * a[left].size * b[right].shape[1]
    return {key: block for key, block in c.items() if np.linalg.norm(block) >= threshold}, flops


def tally(a, b, **terms):
    return screened.screened_product(stored_of(a), stored_of(b), screened.Terms(**terms), Options(1))[1]


def case(seed):
    """Three operands, on atoms or on tiles. The blocks that they then have are what is screened."""
    random = np.random.default_rng(500 + seed)
    atoms, dtype = reference.random_atoms(random), DTYPES[seed % 4]
    on_tiles = seed // 4 % 2
    sizes = random.integers(1, 7, len(atoms)) if on_tiles or seed >= 16 else np.where(atoms.numbers == 1, 1, 4)
    layout = Layout(atoms, scattered_bundles(random, WORLD.size), sizes)
    matrices = [distribute(layout, decaying(random, atoms, r, sizes, sizes, dtype)) for r in random.uniform(2, 5, 3)]
    tolerance = 1e3 * np.finfo(dtype).eps
    return atoms, [m.redistribute(layout.tiled(8)) for m in matrices] if on_tiles else matrices, tolerance


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("seed", [*range(16), 16, 24])
def test_screening_matches_brute_force(seed):
    _, (x, y, z), tolerance = case(seed)
    a, b, d = map(collect, (x, y, z))
    expected, flops = brute_force(a, b, 1e-3)
    assert_same(collect(product(x, y, threshold=1e-3)), expected, tolerance=tolerance)
    assert WORLD.allreduce(tally(x, y, threshold=1e-3).flops.sum()) == flops
    assert_same(collect(product(x, y, threshold=0)), reference.multiply(a, b), tolerance=tolerance)

    expected, _ = brute_force(a, b, 1e-2, -3, 0.5, d)
    options = {"threshold": 1e-2, "alpha": -3, "beta": 0.5, "plus": z}
    assert_same(collect(product(x, y, threads=2, **options)), expected, tolerance=tolerance)
    kept = {key: expected[key] for key in expected.keys() & a.keys()}
    assert_same(collect(product(x, y, pattern=x, **options)), kept, tolerance=tolerance)


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("seed", range(16))
def test_hermitian_products_match_brute_force(seed):
    _, (x, _, z), tolerance = case(seed)
    z = z.symmetrised()
    a, d = collect(x), collect(z)
    for threshold in (0, 1e-3):
        expected, _ = brute_force(a, reference.adjoint(a), threshold, 2, -1, d)
        found = collect(product(x, x.H, threshold=threshold, hermitian=True, alpha=2, beta=-1, plus=z))
        assert_same(found, expected, tolerance=tolerance)
        assert_same(found, reference.adjoint(found), tolerance=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_threshold_with_a_cutoff(seed):
    atoms, (x, y, _), tolerance = case(seed)
    expected, near = brute_force(collect(x), collect(y), 1e-4)[0], set(pairs_within(atoms, 4.5))
    found = collect(product(x, y, 4.5, threshold=1e-4))
    assert_same(found, {key: expected[key] for key in expected.keys() & near}, tolerance=tolerance)


def test_rectangular_blocks_and_mixed_dtypes():
    atoms, random = bulk("Si"), np.random.default_rng(0)
    layout, n1, n3, n2 = Layout(atoms, grid=(2, 2, 2)), [2, 2], [5, 5], [3, 3]
    a, b = decaying(random, atoms, 4, n1, n3, np.float32), decaying(random, atoms, 4, n3, n2)
    x, y = distribute(layout, a, row_size=n1, column_size=n3), distribute(layout, b, row_size=n3, column_size=n2)
    found = product(x, y, threshold=1e-4, alpha=2j)
    assert found.dtype == complex
    assert_same(collect(found), brute_force(a, b, 1e-4, 2j)[0], tolerance=1e-6)


def water(layout_options, dtype="float64"):
    """A symmetric matrix that decays as real ones do."""
    atoms = systems.water(64)
    layout = Layout(atoms, block_size="O=4,H=1", **layout_options)
    i, j, shift, blocks = Matrix.zeros(layout, 8).to_blocks()
    steps = np.add.outer(np.arange(4), np.arange(4))
    distances = np.linalg.norm(atoms.positions[j] + shift @ atoms.cell - atoms.positions[i], axis=1)
    whole = np.cos(steps + distances[:, None, None]) * np.exp(-1.5 * distances[:, None, None])
    values = [own[: len(block), : block.shape[1]] for own, block in zip(whole, blocks, strict=True)]
    return Matrix.from_blocks(layout, i, j, shift, values).astype(dtype)


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("size", [None, 12])
def test_same_bits_on_any_ranks_threads_and_budget(size, monkeypatch):
    bundles = scattered_bundles(np.random.default_rng(1), WORLD.size, (3, 3, 3))
    alone, spread = water({"comm": MPI.COMM_SELF, "grid": (3, 3, 3)}), water({"bundles": bundles})
    if size:
        alone, spread = (m.redistribute(m.layout.tiled(size)) for m in (alone, spread))
    monkeypatch.setattr(buffers, "PAGE_BYTES", 1024)
    monkeypatch.setattr(screened, "PAGE_BYTES", 0)
    for hermitian in (False, True):
        options = {"threshold": 1e-4, "hermitian": hermitian}
        expected = collect(product(alone, alone, **options), MPI.COMM_SELF)
        for more in ({}, {"threads": 3}, {"receive_budget": 900_000 if size else 250_000}):
            assert_same(collect(product(spread, spread, **options, **more)), expected, tolerance=0)


@pytest.mark.parametrize("threads", [1, 2])
def test_rows_that_need_nothing_remote_are_formed_while_the_halo_is_on_its_way(threads, monkeypatch):
    chain = Atoms("H400", np.outer(range(400), [1, 0, 0]))
    dense = np.triu(np.tril(np.random.default_rng(0).normal(size=(400, 400)), 1), -1)
    a, formed, turns = Matrix.from_scipy(Layout(chain, block_size=1), dense), [], []
    multiply, progress = screened.Product.multiply, exchange.HaloRequest.progress

    def counted(self, rows, halo, *more):
        formed.append((len(rows), len(halo.fetched) > 0))
        multiply(self, rows, halo, *more)

    monkeypatch.setattr(screened.Product, "multiply", counted)
    monkeypatch.setattr(exchange.HaloRequest, "has_arrived", lambda _: WORLD.size == 1)
    monkeypatch.setattr(exchange.HaloRequest, "progress", lambda self: turns.append(progress(self)) or True)
    assert np.asarray(product(a, a, threshold=0, threads=threads)) == pytest.approx(dense @ dense)
    if WORLD.size > 1:
        (interior, had_halo), (boundary, has_halo) = formed
        assert has_halo and not had_halo and boundary < interior / 4 and len(turns) > 4


@pytest.mark.parametrize("threshold", [1e-3, 1e-5])
def test_the_error_is_as_the_manual_states(threshold):
    atoms = water({})
    a = atoms.redistribute(atoms.layout.tiled(12))
    blocks, errors = collect(a), collect(product(a, a, threshold=threshold) - a @ a)
    norms, skipped = {key: np.linalg.norm(block) for key, block in blocks.items()}, dict.fromkeys(errors, 0)
    for left, right, key in reference.triplets(blocks, blocks):
        skipped[key] += norms[left] * norms[right] < threshold
    assert all(np.linalg.norm(error) < threshold * (1 + skipped[key]) for key, error in errors.items())
    assert 0.01 * threshold < max(np.abs(error).max() for error in errors.values()) < 3 * threshold


def test_half_the_work_falls_evenly_and_small_blocks_stay_at_home():
    a = water({})
    whole, half = (tally(a, a, threshold=1e-4, hermitian=hermitian) for hermitian in (False, True))
    assert 0.45 < half.flops.sum() / whole.flops.sum() < 0.58
    if WORLD.size > 1:
        assert 0 < tally(a, a, threshold=1e-2).fetched_bytes < 0.5 * Plan(a, a).fetched_bytes


def test_norms_follow_values_that_change_and_nan_is_never_dropped():
    layout = Layout(bulk("Si", cubic=True))
    one = Matrix.identity(layout)
    c = product(one, one, threshold=0.1)
    Plan(one, one)(one, one, out=c, alpha=1e-3)
    assert product(c, one, threshold=0.1).norm() == 0
    values = c.values
    assert product(c, one, threshold=0.1).norm() == 0
    values *= 1e3
    assert product(c, one, threshold=0.1).trace() == pytest.approx(32)
    values[:] = np.nan
    assert np.isnan(product(c, one, threshold=0.1).trace())


def test_bad_terms_raise_on_every_rank(monkeypatch):
    layout = Layout(bulk("Si", cubic=True), grid=(2, 2, 2))
    a, wide, last = Matrix.zeros(layout, 4), Matrix.zeros(layout, 4, column_size=9), WORLD.rank == WORLD.size - 1
    cases = [
        ({"threshold": -1}, "zero or positive"),
        ({"beta": 2}, "needs plus="),
        ({"plus": wide}, "block sizes of A's rows"),
        ({"hermitian": "yes"}, "True or False"),
        ({"threshold": 1, "kernel": "minimal"}, "plain products"),
    ]
    for options, words in cases + [({"threshold": 1}, "disagree on the threshold")] * (WORLD.size > 1):
        with pytest.raises(InputError, match=words):
            product(a, a, **(options if last else {}))
    with pytest.raises(InputError, match="same block sizes"):
        product(a, wide, hermitian=True)
    if WORLD.size > 1:
        with pytest.raises(InputError, match="cannot hold what one row"):
            product(a, a, threshold=0, receive_budget=100)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setenv("HALOMUL_MEMORY", "1MB")
    with pytest.raises(InputError, match=r"screened product.* would take about"):
        product(a, a, threshold=0)


def test_the_scratch_space_of_every_thread_counts(monkeypatch):
    """Each block has 401 images, so its row has 160,801 triplets, and a thread's lists are reckoned at 16 MB."""
    atoms = Atoms("H24", np.outer(range(24), [0, 2, 0]), cell=[1, 0, 0], pbc=[True, False, False])
    i, shifts = np.indices((24, 401)).reshape(2, -1)[:, WORLD.rank :: WORLD.size]
    a = Matrix.from_blocks(
        Layout(atoms, block_size=1), i, i, np.outer(shifts - 200, [1, 0, 0]), np.ones((len(i), 1, 1))
    )
    monkeypatch.setenv("HALOMUL_MEMORY", "40MB")
    assert (np.asarray(product(a, a, threshold=0, threads=2)) == 401**2 * np.eye(24)).all()
    with pytest.raises(InputError, match="listing a row's 160,801 triplets"):
        product(a, a, threshold=0, threads=3)


@pytest.mark.parametrize("tiled", [False, True])
def test_a_layout_measures_where_the_work_was(tiled):
    atoms = Atoms("H12", [[0.8 * n, 0, 0] for n in range(6)] + [[30 + 9 * n, 0, 0] for n in range(6)])
    layout = Layout(atoms, block_size=2, grid=(16, 1, 1))
    a = Matrix.zeros(layout, 5)
    a.values[:] = 1
    a = a.redistribute(layout.tiled(2)) if tiled else a
    product(a, a, threshold=1e-3)
    found = layout.measured()
    assert WORLD.allgather(found) == [found] * WORLD.size
    dense, lone = 36 * (6 * 16 + 4 * 100), 16 + 4 * 100  # blocks × (flops + the allowance for their values)
    assert sorted(found["partitions"]["work"]) == [lone] * 6 + [dense]
    assert sum(found["measured"]["work"]) == dense + 6 * lone and max(found["measured"]["work_time"]) > 0
    assert not any(layout.measured()["partitions"]["work"])


def test_a_row_that_is_longer_than_a_page_lies_in_several(monkeypatch):
    """Larger pages could not serve other matrices. The row has 41 blocks of 288 bytes, and a page holds three."""
    monkeypatch.setattr(buffers, "PAGE_BYTES", 1024)
    monkeypatch.setattr(screened, "PAGE_BYTES", 0)
    layout = Layout(Atoms("H", cell=[1, 0, 0], pbc=[True, False, False]), block_size=6, comm=MPI.COMM_SELF)
    shifts, blocks = np.outer(np.arange(-10, 11), [1, 0, 0]), np.random.default_rng(0).random((21, 6, 6))
    a = Matrix.from_blocks(layout, [0] * 21, [0] * 21, shifts, blocks)
    square = product(a, a, threshold=0)
    assert [page.nbytes for page in stored_of(square).buffers() if page.size] == [1024] * 14
    assert_same(collect(square, MPI.COMM_SELF), reference.multiply(*[collect(a, MPI.COMM_SELF)] * 2))
