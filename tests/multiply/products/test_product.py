"""The tests in this folder hold on any number of ranks. test_ranks.py runs them under mpirun."""

import itertools
import threading
from pathlib import Path

import numpy as np
import paths
import pytest
import reference
from ase import Atoms
from ase.build import bulk, molecule
from mpi4py import MPI
from reference import assert_same, collect, distribute, pairs_within, random_matrix, scattered_bundles
from support import data

from multiply import InputError, Layout, Matrix, Plan, product
from multiply.codegen import target
from multiply.products.planned import panels, staging
from multiply.ranks import team
from multiply.storage import pattern
from shared.space import neighbours

pytestmark = [pytest.mark.quick, pytest.mark.ranks(up_to=3)]

WORLD = MPI.COMM_WORLD
KERNELS = ["maximal", "minimal"]
WAYS = list(itertools.product(KERNELS, paths.PATHS))


def operands(atoms, radii, seed=0, sizes=None, dtype=np.float64, grid=None):
    random = np.random.default_rng(seed)
    n1, n3, n2 = sizes or [np.full(len(atoms), 4)] * 3
    layout = Layout(atoms, scattered_bundles(random, WORLD.size, grid))
    a = random_matrix(random, pairs_within(atoms, radii[0]), n1, n3, dtype)
    b = random_matrix(random, pairs_within(atoms, radii[1]), n3, n2, dtype)
    return (
        a,
        b,
        distribute(layout, a, row_size=n1, column_size=n3),
        distribute(layout, b, row_size=n3, column_size=n2),
    )


def compare(atoms, radii, tolerance=1e-12, **options):
    a, b, left, right = operands(atoms, radii, **options)
    expected, kept = reference.multiply(a, b), set(pairs_within(atoms, radii[2]))
    flops = sum(2 * a[x].size * b[y].shape[1] for x, y, key in reference.triplets(a, b) if key in kept)
    assert_same(collect(product(left, right, radii[2])), expected, kept, tolerance)
    for kernel in KERNELS:
        plan = Plan(left, right, radii[2], kernel)
        assert_same(collect(plan(left, right)), expected, kept, tolerance)
        assert (plan.kernel, WORLD.allreduce(plan.flops)) == (kernel, flops)
        assert_same(collect(product(left, right, kernel=kernel)), expected, tolerance=tolerance)


@pytest.mark.parametrize("seed", range(4 * len(paths.PATHS)))
def test_random_systems_match_brute_force(seed, monkeypatch):
    paths.force(monkeypatch, paths.PATHS[seed // 4])
    random = np.random.default_rng(seed)
    atoms = reference.random_atoms(random)
    same, by_element = np.ones(len(atoms), int), np.where(atoms.numbers == 1, 1, 4)
    sizes = [
        [4 * same] * 3,
        [2 * same, 5 * same, 3 * same],
        [by_element] * 3,
        list(random.integers(1, 5, (3, len(atoms)))),
    ][seed % 4]
    compare(atoms, random.uniform(1, [5.5, 5, 9]), seed=seed, sizes=sizes)


EDGES = {
    "one atom in a tiny cell": (Atoms("H", cell=[0.9, 1.0, 1.1], pbc=True), (2.5, 2.1, 3.3)),
    "cut-offs exactly on lattice distances": (
        bulk("Po", "sc", a=2.0).repeat((2, 1, 2)),
        (4.0, 2 * 2**0.5, 6.0),
    ),
    "atoms on partition faces": (bulk("Si", a=5.46, cubic=True), (4.0, 3.0, 5.0)),
    "atoms many cells outside": (
        Atoms("H2", [[3e4 + 0.5, -7e3, 1], [-900.2, 1, 5e4]], cell=[3, 4, 5], pbc=True),
        (5.0, 4.0, 6.0),
    ),
    "a molecule with no cell": (molecule("C6H6"), (2.6, 1.5, 3.0)),
    "an atom with no neighbours": (Atoms("H3", [[0, 0, 0], [1, 0, 0], [5e4, 3e4, -9e4]]), (2.0, 2.0, 3.0)),
    "cut-offs shorter than any bond": (bulk("Si"), (0.1, 0.1, 0.1)),
}


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("path", ["rows", "panels", "panels of columns"])
def test_edge(edge, path, monkeypatch):
    paths.force(monkeypatch, path)
    compare(*EDGES[edge], grid=(4, 4, 4))


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
def test_other_dtypes(dtype):
    compare(bulk("Si"), (4.0, 3.0, 5.0), 1e-12 if dtype == "complex128" else 1e-5, dtype=dtype)


def test_mixed_dtypes_promote():
    a, b, left, right = operands(bulk("Si"), (4.0, 3.0))
    c = left.astype("float32") @ (1j * right)
    assert c.dtype == np.complex128
    assert_same(collect(c), {key: 1j * block for key, block in reference.multiply(a, b).items()}, tolerance=1e-6)


@pytest.mark.parametrize(("kernel", "path"), WAYS)
@pytest.mark.parametrize("budget", [None, 9000])
def test_alpha_beta_and_new_values(kernel, path, budget, monkeypatch):
    paths.force(monkeypatch, path)
    atoms = bulk("Si", cubic=True).repeat((2, 1, 1))
    a, b, left, right = operands(atoms, (4.0, 3.0), grid=(4, 2, 2))
    old = random_matrix(np.random.default_rng(1), pairs_within(atoms, 5.0), [4] * 16, [4] * 16)
    plan, c = Plan(left, right, 5.0, kernel, receive_budget=budget), distribute(left.layout, old)
    right.values[:] *= 3
    assert plan(left, right, out=c, alpha=-2, beta=0.5) is c
    expected = reference.add({key: block / 2 for key, block in old.items()}, reference.multiply(a, b), -6)
    assert_same(collect(c), expected, old)
    c.values[:] = np.nan
    assert_same(collect(plan(left, right, out=c, alpha=1 / 3)), reference.multiply(a, b), old)


def test_irregular_patterns_and_pattern_argument():
    atoms, random = bulk("Si", cubic=True), np.random.default_rng(5)
    a, b, mask = (
        random_matrix(random, [k for k in pairs_within(atoms, 5) if random.random() < 0.3], [4] * 8, [4] * 8)
        for _ in range(3)
    )
    layout = Layout(atoms, scattered_bundles(random, WORLD.size))
    for kernel in KERNELS:
        c = product(distribute(layout, a), distribute(layout, b), kernel=kernel, pattern=distribute(layout, mask))
        assert_same(collect(c), reference.multiply(a, b), mask)


@pytest.mark.parametrize(("kernel", "path"), [*WAYS, ("auto", None)])
@pytest.mark.parametrize("size", [4, {"Si": 4, "H": 1}])
def test_same_bits_whatever_the_ranks_threads_and_budget(kernel, path, size, monkeypatch):
    if path:
        paths.force(monkeypatch, path)
    atoms, random = bulk("Si", cubic=True).repeat((3, 2, 1)), np.random.default_rng(2)
    atoms.rattle(0.3)
    atoms.numbers[::3] = 1
    alone = Layout(atoms, block_size=size, comm=MPI.COMM_SELF, grid=(5, 4, 2))
    a, b = (random_matrix(random, pairs_within(atoms, r), alone.block_sizes, alone.block_sizes) for r in (5, 4))
    expected = collect(product(distribute(alone, a), distribute(alone, b), 6, kernel), MPI.COMM_SELF)
    spread = Layout(atoms, scattered_bundles(random, WORLD.size, (5, 4, 2)), size)
    left, right = distribute(spread, a), distribute(spread, b)
    monkeypatch.setattr(staging, "_LONG_STRETCH", 3000)  # both ways of sending
    monkeypatch.setattr(team, "MOST_BYTES", 1000)  # as if messages passed 2 GiB
    budget = 20_000
    for options in ({}, {"threads": 3}, {"receive_budget": budget}):
        plan = Plan(left, right, 6, kernel, **options)
        assert_same(collect(plan(left, right)), expected, tolerance=0)
        assert set(WORLD.allgather(plan.path)) == {plan.path}
    assert plan._buffers.fetched.nbytes <= budget


def test_panels_with_long_sums_are_cut_into_sections_and_keep_their_bits(monkeypatch):
    monkeypatch.setattr(target, "host", lambda: target.AVX512)
    paths.force(monkeypatch, "panels", members=4)
    layout, random = Layout(bulk("Si", cubic=True), block_size=4, comm=MPI.COMM_SELF), np.random.default_rng(0)
    a = Matrix.zeros(layout, 10)
    a.values[:] = random.normal(size=len(a.values))

    def tasks_and_values():
        plan = Plan(a, a, 5)
        return sum(len(chunk.groups.members) for chunk in plan._planned.schedule.path.chunks[0]), plan(a, a).values

    sections, values = tasks_and_values()
    monkeypatch.setattr(panels, "_FIRST_CACHE", 1 << 30)
    groups, expected = tasks_and_values()
    assert sections > groups == 2 and np.array_equal(values, expected)


def test_rows_too_long_for_the_panels_index_keep_their_bits(monkeypatch):
    *_, left, right = operands(bulk("Si", cubic=True), (5.0, 4.0))
    paths.force(monkeypatch, "panels")
    expected = collect(Plan(left, right)(left, right))
    monkeypatch.setattr(panels, "MOST_LINES", 1)
    plan = Plan(left, right)
    assert_same(collect(plan(left, right)), expected, tolerance=0)
    assert not isinstance(plan._planned.schedule.path, panels.Panels) or not len(left.layout.primary)


def test_the_minimal_kernel_fetches_only_the_blocks_that_it_meets():
    atoms = bulk("Si", cubic=True).repeat((4, 1, 1))
    a, b, left, right = operands(atoms, (7.0, 4.0), grid=(4, 1, 1))
    mine = set(left.layout.primary)
    rows, columns = ({key[1:] for key in keys if key[0] in mine} for keys in (a, pairs_within(atoms, 2.5)))
    met = {
        key
        for k, image in rows
        for key in b
        if key[0] == k and k not in mine and (key[1], tuple(np.add(image, key[2]).tolist())) in columns
    }
    assert Plan(left, right, 2.5, "minimal").fetched_bytes == 128 * len(met)


def test_the_path_follows_from_the_counts():
    def path(atoms, size, ra, rb, rc):
        layout = Layout(atoms, block_size=size)
        return Plan(Matrix.zeros(layout, ra), Matrix.zeros(layout, rb), rc).path

    crystal = bulk("Si", cubic=True)
    assert [path(crystal, 4, 9, 9, 9), path(crystal, 13, 5, 4, 9), path(crystal, 13, 9, 4, 5)] == [
        "panels",
        "runs",
        "lists",
    ]


def test_a_halo_partition_is_fetched_once_for_all_its_images():
    atoms = bulk("Si", cubic=True)
    _, b, left, right = operands(atoms, (12.0, 3.0), grid=(2, 2, 2))
    mine = set(left.layout.primary)
    assert Plan(left, right).fetched_bytes == sum(
        block.nbytes for key, block in b.items() if mine and key[0] not in mine
    )


def test_the_kernel_is_chosen_as_in_the_paper():
    layout = Layout(bulk("Si", cubic=True))
    short, long = Matrix.zeros(layout, 3), Matrix.zeros(layout, 6)
    assert [Plan(long, short, cutoff).kernel for cutoff in (4, 8, None)] == ["minimal", "maximal", "maximal"]


def test_conquest_ls_matches_brute_force():
    folder = Path(data("conquest/si64"))
    layout = Layout(folder / "Lmatrix2.i01")
    expected = reference.multiply(*(reference.read_dump(folder, f"{name}matrix2.i01")[0] for name in "LS"))
    left, right = (Matrix.read(layout, folder / f"{name}matrix2.i01") for name in "LS")
    for kernel in KERNELS:
        assert_same(collect(product(left, right, kernel=kernel)), expected)


def test_plans_are_reused_in_bounded_number():
    *_, left, right = operands(bulk("Si"), (4.0, 3.0))
    for _ in range(3):
        product(2 * left, right.copy(), 5)
    assert len(left.layout._plans) == 1
    for n in range(54):
        product(left, right, 3 + n / 100)
    assert len(left.layout._plans) == 48


def test_messages_stay_apart_from_the_callers_and_from_other_plans():
    half = WORLD.Split(WORLD.rank % 2)
    atoms, random = bulk("Si", cubic=True), np.random.default_rng(WORLD.rank % 2)
    layout = Layout(atoms, comm=half, grid=(2, 2, 2))
    blocks = [random_matrix(random, pairs_within(atoms, r), [4] * 8, [4] * 8) for r in (3, 4)]
    matrices = [distribute(layout, m) for m in blocks]
    inbox = np.zeros(1)
    waiting = half.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    plans, results = [Plan(m, m) for m in matrices], {}

    def work(n):
        for _ in range(3):
            results[n] = plans[n](matrices[n], matrices[n])

    threads = [threading.Thread(target=work, args=(n,)) for n in range(2)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    half.Send(np.array([7.0]), half.rank)
    waiting.Wait()
    assert inbox[0] == 7
    for n in range(2):
        assert_same(collect(results[n], half), reference.multiply(blocks[n], blocks[n]))


def test_a_plan_refuses_what_it_was_not_made_for():
    atoms = bulk("Si", cubic=True)
    layout, moved = Layout(atoms), atoms.copy()
    moved.rattle(1e-4)
    a, b, c = (Matrix.zeros(layout, r) for r in (4, 3, 4))
    plan, single, elsewhere = Plan(a, b, 4), a.astype("float32"), Matrix.zeros(Layout(moved), 4)
    last = WORLD.rank == WORLD.size - 1
    for words, arguments in {
        "another pattern": (b, b),
        "out has another pattern": (a, b, b.copy()),
        "dtype": (single if last else a, b),  # one rank's slip raises on all
        "another layout": (elsewhere, b),
        "alias": (a, b, a if last else c),
        "must be a Matrix": (a, None if last else b),
        "needs complex": (a, b, c, 1j),
        "finite": (a, b, c, 1, np.nan),
    }.items():
        with pytest.raises(InputError, match=words):
            plan(*arguments)
    assert plan(a, b, c).norm() == 0


def test_bad_options_raise_on_every_rank():
    layout = Layout(bulk("Si", cubic=True), grid=(2, 2, 2))
    a, last = Matrix.zeros(layout, 4), WORLD.rank == WORLD.size - 1
    cases = [
        ({"cutoff": -1}, "positive"),
        ({"kernel": "fast"}, "auto, maximal, minimal"),
        ({"threads": 0}, "threads"),
        ({"cutoff": 1, "pattern": a}, "not both"),
    ]
    if WORLD.size > 1:
        cases += [({"cutoff": 5}, "disagree on the cut-off"), ({"receive_budget": 100}, "cannot hold two")]
    for options, words in cases:
        with pytest.raises(InputError, match=words):
            Plan(a, a, **(options if last else {}))
    with pytest.raises(InputError, match="block sizes"):
        a @ Matrix.zeros(layout, 4, row_size=3)
    with pytest.raises(InputError, match="would take about"):
        product(a, a, 8460)


@pytest.mark.parametrize(("module", "limit"), [(pattern, "MOST_ROW_VALUES"), (neighbours, "MOST_LABELS")])
def test_indices_past_32_bits_are_refused(module, limit, monkeypatch):
    a = Matrix.zeros(Layout(bulk("Si")), 3)
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(InputError, match="may hold 10"):
        a @ a
