"""Few collectives, and errors that reach every rank all the same. These hold on any number of ranks."""

import contextlib
import itertools
from dataclasses import replace

import numpy as np
import pytest
import reference
from ase.build import bulk, molecule
from mpi4py import MPI
from reference import assert_same, collect, distribute, pairs_within, random_matrix
from support import data

from multiply import InputError, Layout, Matrix, Plan, product
from multiply.layout import distribution_of
from multiply.matrix import stored_of
from multiply.primitives import deferring
from multiply.ranks.team import Team, traffic
from multiply.solvers import ConvergenceError, density_matrix
from multiply.spectral.lanczos import Probes
from multiply.tiles.algebra import TileAlgebra
from shared.base import memory
from shared.formats import dump

pytestmark = pytest.mark.quick

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


def silicon():
    atoms = bulk("Si", cubic=True)
    blocks = random_matrix(np.random.default_rng(0), pairs_within(atoms, 3), [4] * 8, [4] * 8)
    return distribute(Layout(atoms, grid=(2, 2, 2)), blocks), blocks


def collectives(action):
    before = traffic.collectives
    action()
    return traffic.collectives - before


def test_steps_that_recur_need_no_collectives():
    a, blocks = silicon()

    def step():
        return product(2 * (a @ a).T + a, a, pattern=a.restrict(2.0) + a)

    step(), step()
    assert collectives(lambda: a @ a) <= 1
    with a.layout.deferred_errors():
        assert collectives(step) == 0
        result = 2 * (a @ a) + a
    square = reference.multiply(blocks, blocks)
    assert_same(collect(result), reference.add(reference.add(square, square), blocks))


def test_ranks_may_change_their_threads_apart():
    a, blocks = silicon()
    for threads in (1, 1 + IS_LAST, 1, 2, 2 - IS_LAST):
        assert_same(collect(product(a, a, threads=threads)), reference.multiply(blocks, blocks))


def test_ranks_may_change_their_receive_budgets_apart():
    a, blocks = silicon()
    for budget in (None, "1MB" if IS_LAST else None, None, 9000 + 1000 * IS_LAST):
        assert_same(collect(product(a, a, receive_budget=budget)), reference.multiply(blocks, blocks))


@pytest.mark.ranks(up_to=3)
def test_a_failure_at_any_point_reaches_every_rank_and_leaves_no_message_behind(monkeypatch):
    real, square = memory.require, None

    def work(a):
        b = product(a, a, threshold=0).symmetrised()
        return b.trace(), Plan(a, a)(a, a), (a @ a).to_scipy(), a.norm()

    for fails_at in itertools.count(0, 1 if WORLD.size <= 3 else 3):
        (a, blocks), calls = silicon(), itertools.count()
        square = square or reference.multiply(blocks, blocks)

        def require(size, what, calls=calls, fails_at=fails_at):
            if IS_LAST and next(calls) == fails_at:
                raise MemoryError("no room")

        monkeypatch.setattr(memory, "require", require)
        try:
            with a.layout.deferred_errors():
                work(a)
            failed = False
        except MemoryError as error:
            failed = "no room" in str(error)
        monkeypatch.setattr(memory, "require", real)
        assert set(WORLD.allgather(failed)) == {failed}
        assert_same(collect(a @ a), square)
        if not failed:
            break
    assert fails_at > 5


@pytest.mark.ranks(up_to=7)
def test_blocks_nest_and_keep_the_kind_of_error():
    a, _ = silicon()
    with pytest.raises(InputError, match="finite"), a.layout.deferred_errors():
        with pytest.raises(ConvergenceError, match="inner"), a.layout.deferred_errors():
            if IS_LAST:
                raise ConvergenceError("inner")
            a.T.norm()
        (a * (np.nan if WORLD.rank == 0 else 2)).norm()
    if WORLD.size > 1:
        with pytest.raises(InputError, match="disagree"), a.layout.deferred_errors():
            a.drop(0.1 + IS_LAST)


@pytest.mark.ranks(up_to=3)
@pytest.mark.parametrize(
    ("stage", "options"), [("LNV", {"cutoff": 4.0}), ("purification", {"accuracy": 1e-3, "method": "screened"})]
)
def test_a_solvers_step_needs_few_collectives(stage, options):
    atoms = bulk("NaCl", "rocksalt", 5.0, cubic=True)
    pairs = pairs_within(atoms, 3)
    blocks = {(i, j, s): np.array([[0.1 if i != j else (-1.0) ** i]]) for i, j, s in pairs}
    h, marks = distribute(Layout(atoms, block_size=1, grid=(2, 2, 2)), blocks), []

    def monitor(step):
        marks.extend([traffic.collectives] * (step.stage == stage))

    density_matrix(h, None, 8, monitor=monitor, tolerance=1e-9, **options)
    assert len(marks) > 3 and np.median(np.diff(marks)) <= 4


def test_reductions_do_not_grow_with_the_atoms():
    layout = Layout(bulk("Si", cubic=True).repeat(8))
    own = layout.primary
    for shape in ((4, 4), (4, 9)):
        before = traffic.collective_bytes
        matrix = Matrix.from_blocks(layout, own, own, None, np.ones((len(own), *shape)))
        assert traffic.collective_bytes - before < 2 * len(layout)
        assert matrix.shape == (shape[0] * len(layout), shape[1] * len(layout))


def test_gathering_checks_the_memory(monkeypatch):
    matrix = Matrix.zeros(Layout(bulk("Si", cubic=True).repeat(6)), 6)
    monkeypatch.setenv("HALOMUL_MEMORY", "20MB")
    with pytest.raises(InputError, match="gather=False"):
        matrix.to_scipy()


def test_no_rank_parses_more_than_its_share_of_a_dump(monkeypatch):
    path, read, real = data("conquest/si8/Smatrix2.i01"), set(), dump._numbers
    monkeypatch.setattr(dump, "_numbers", lambda file: read.add(file) or real(file))
    Matrix.read(Layout(path), path)
    files = len(set().union(*WORLD.allgather(read)))
    assert files > 1 and len(read) <= -(-files // WORLD.size)


def test_communicators_are_used_again():
    atoms, kept, handles = bulk("Si", cubic=True), [], set()
    for _ in range(6):
        a = Matrix.identity(Layout(atoms))
        kept.append(a @ a)
        handles.add(next(iter(a.layout._plans._plans.values()))[0].team.comm.handle)
    assert len(handles) == 1
    for _ in range(2500 if WORLD.size <= 2 else 5):
        copy = WORLD.Dup()
        assert Team.of(copy).private().reduce(1) == WORLD.size
        copy.Free()


@pytest.mark.ranks(up_to=3)
def test_a_failure_at_any_point_of_random_calls_on_several_communicators():
    (a, blocks), random = silicon(), np.random.default_rng(0)
    other = distribute(Layout(bulk("Si", cubic=True), comm=WORLD.Dup(), grid=(2, 2, 2)), blocks)
    halves = Matrix.identity(Layout(bulk("Si", cubic=True), comm=WORLD.Split(WORLD.rank % 2)))
    plan, tiled, square = Plan(a, a), a.redistribute(a.layout.tiled(8)), reference.multiply(blocks, blocks)
    calls = [
        a.diagonal, a.norm, a.to_scipy, other.trace, halves.norm, lambda: a @ a, lambda: a.T, lambda: other @ other,
        lambda: Plan(a, a), lambda: plan(a, a), lambda: product(tiled, tiled.T, threshold=0, hermitian=True),
        lambda: product(other, other, threshold=0), lambda: Layout(bulk("Si", cubic=True), comm=new_comm),
    ]  # fmt: skip
    for trial in range(30):
        chosen, rank, raises = random.choice(calls, 5), random.integers(WORLD.size), trial % 3 or WORLD.size == 1
        place, new_comm = random.integers(len(chosen)), WORLD.Dup()

        def block(chosen=chosen, rank=rank, raises=raises, place=place):
            with a.layout.deferred_errors():
                for n, call in enumerate([*chosen, a.norm]):
                    if (n, rank) == (place, WORLD.rank):
                        if raises:
                            raise ConvergenceError("planted")
                        return
                    call()

        with pytest.raises(
            ConvergenceError if raises else InputError, match="planted" if raises else "left this block"
        ):
            block()
        for result in (a @ a, plan(a, a), other @ other, product(a, a, threshold=0)):
            assert_same(collect(result), square)


@pytest.mark.ranks(up_to=3)
@pytest.mark.parametrize("call", [Matrix.diagonal, Matrix.trace, lambda m: m @ m, lambda m: product(m, m, threshold=0)])
def test_ranks_that_disagree_on_a_dtype_at_any_point_are_told(call):
    a, blocks = silicon()
    call(a)
    expected = pytest.raises(InputError, match="disagree") if WORLD.size > 1 else contextlib.nullcontext()
    with expected, a.layout.deferred_errors():
        call(a.astype("float32" if IS_LAST else "float64"))
    assert_same(collect(a @ a), reference.multiply(blocks, blocks))


@pytest.mark.ranks(up_to=3)
@pytest.mark.parametrize(("hermitian", "most"), [(False, 2), (True, 3)])
def test_a_screened_product_needs_few_collectives_and_no_all_to_all(hermitian, most):
    a = silicon()[0].symmetrised()
    with deferring(a.layout):
        product(a, a, threshold=0, hermitian=hermitian)
        before = replace(traffic)
        product(a, a, threshold=0, hermitian=hermitian)
        assert traffic.steps - before.steps <= most and traffic.all_to_alls == before.all_to_alls


def test_the_memory_of_a_layout_is_checked(monkeypatch):
    atoms = bulk("Si", cubic=True).repeat(28)
    monkeypatch.setenv("HALOMUL_MEMORY", "15MB")
    with pytest.raises(InputError, match="the layout of 175,616 atoms"):
        Layout(atoms)


def test_a_lanczos_step_is_one_step_of_messages():
    """And the halo that each rank keeps up by itself gives the levels that eigvalsh does."""
    layout = Layout(molecule("C60"), block_size=2)
    random = np.random.default_rng(3).normal(size=(120, 120))
    algebra = TileAlgebra(distribution_of(layout.tiled()), np.dtype(float))
    tiles = algebra.hermitian_part(stored_of(Matrix.from_scipy(layout, random + random.T)))
    lanczos, before = Probes(algebra, np.zeros((8, 3)), 0).lanczos(tiles), traffic.steps
    assert lanczos.run(60).values()[:, -1] == pytest.approx(np.linalg.eigvalsh(random + random.T)[-1])
    assert traffic.steps - before == (60 if WORLD.size > 1 else 0)
