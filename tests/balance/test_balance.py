import itertools
from pathlib import Path

import numba
import numpy as np
import pytest
import reference
from ase import Atoms
from ase.build import bulk, molecule
from support import data

from balance import Bundles, InputError, Machine, balance
from balance.annealer import groups, ledger
from balance.model import workload
from balance.model.job import Job
from multiply import Layout
from shared.formats import conquest
from shared.formats.structures import from_atoms, read_structure
from shared.space.partitions import Partitions
from shared.system import load_system
from tools import systems

pytestmark = pytest.mark.quick

SLOW_NETWORK = Machine(1e9, 2e8, 3e-5, 1e-7, 2e-8, 1e-10, 1e-9)
PAPER = (8.46, 4.23)


def model_of(atoms, grid, products, size=4, machine=SLOW_NETWORK):
    system = load_system(atoms, size)
    return Job(system, None, None, None, products, None).model(Partitions(system.geometry, grid), machine)


def plain_times(atoms, sizes, partition_of, rank_of, ranks, products, machine):
    times = np.zeros(ranks)
    for ra, rb, rc, weight in products:
        a, b, c = (set(reference.pairs_within(atoms, r)) for r in (ra, rb, rc))
        for (i, k, _), _, key in reference.triplets(a, b):
            times[rank_of[i]] += (
                weight
                * (key in c)
                * (2 * sizes[i] * sizes[k] * sizes[key[1]] / machine.flop_rate + machine.triplet_time)
            )
        for i, j, _ in [*a, *c]:
            times[rank_of[i]] += weight * 8 * sizes[i] * sizes[j] * machine.byte_time
        times += weight * machine.latency * np.ceil(np.log2(ranks))
        for rank in range(ranks):
            remote = {partition_of[k] for i, k, _ in (c if len(c) < len(a) else a) if rank_of[i] == rank != rank_of[k]}
            fetched = sum(8 * sizes[k] * sizes[j] for k, j, _ in b if partition_of[k] in remote)
            peers = {rank_of[k] for k in range(len(atoms)) if partition_of[k] in remote}
            blocks = sum(rank_of[i] == rank for i, _, _ in c)
            times[rank] += weight * (
                fetched * (1 / machine.bandwidth + machine.gather_time * (len(c) < len(a)))
                + len(peers) * machine.latency
                + blocks * machine.block_time
            )
    return times


@pytest.mark.parametrize("seed", range(8))
def test_the_cost_model_counts_real_triplets(seed):
    random = np.random.default_rng(seed)
    atoms = reference.random_atoms(random, 22)
    sizes, products = (
        random.integers(1, 6, len(atoms)),
        [(*random.uniform(1, [5, 4, 9]), weight) for weight in (1, 2.5)],
    )
    model = model_of(atoms, (3, 2, 4), products, sizes)
    owner, of_atom = random.integers(4, size=len(model.partitions)), model.partitions.of_atom[:]
    assert model.costs(owner, 4).times == pytest.approx(
        plain_times(atoms, sizes, of_atom, owner[of_atom], 4, products, SLOW_NETWORK)
    )


@numba.njit
def quote(graph, book, p, q, b):
    ledger.price(graph, book, p, q, b)


@pytest.mark.parametrize(("is_hashed", "per_node"), [(False, 1), (True, 1), (False, 4)])
def test_steps_are_priced_as_full_recomputation_would(is_hashed, per_node, monkeypatch):
    monkeypatch.setattr(ledger, "MOST_UNHASHED", 0 if is_hashed else 10**9)
    random, ranks = np.random.default_rng(0), 9
    model = model_of(systems.random_box(400), (6, 6, 6), [(4, 3, 7, 1), (5, 2, 3.5, 0.5)])
    cheaper = {"node_item_time": model.graph.item_time / 7, "node_latency": model.graph.latency / 3}
    model.graph = model.graph._replace(ranks_per_node=per_node, **cheaper)
    model.adopt(model.graph.work, random.uniform(1, 2, ranks), 1.0)
    collectives = 1.5 * 4 * SLOW_NETWORK.latency  # the same for every split, so the ledger leaves them out
    book = ledger.open_ledger(model.graph, random.integers(ranks, size=len(model.partitions)), ranks)
    for step in range(400):
        p, q = (
            random.choice(len(book.owner), 2, replace=False)
            if step % 3
            else np.array([0, 1]) + random.integers(len(book.owner) - 1)
        )
        pair, before = book.owner[[p, q]], model.costs(book.owner, ranks)
        if pair[0] == pair[1]:
            continue
        quote(model.graph, book, p, q if step % 2 else -1, pair[1])
        ledger.move(model.graph, book, p, pair[1])
        if step % 2:
            ledger.move(model.graph, book, q, pair[0])
        after = model.costs(book.owner, ranks)
        assert book.quote[:, ledger.TIME] == pytest.approx((after.times - before.times)[pair], abs=1e-14)
        assert book.quote[:, ledger.MEMORY] == pytest.approx((after.memory - before.memory)[pair])
        assert book.time == pytest.approx(after.times - collectives, rel=1e-10) and book.memory == pytest.approx(
            after.memory
        )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("machine", [Machine(), SLOW_NETWORK])
def test_tiny_cases_reach_the_exhaustive_optimum(seed, machine):
    atoms, grid = systems.random_box(50, seed, (4, 2, 1)), (4, 2, 1)
    model = model_of(atoms, grid, [(4, 3, 7, 1)], machine=machine)
    splits = (
        np.array([0, *rest])
        for rest in itertools.product(range(3), repeat=len(model.partitions) - 1)
        if {1, 2} <= set(rest)
    )
    best = min(model.costs(owner, 3).slowest for owner in splits)
    assert balance(atoms, 3, 4, 3, grid=grid, machine=machine).record["predicted"]["T"] == pytest.approx(best)


@pytest.mark.parametrize("atoms", [systems.cluster(900), systems.porous(900), systems.wire(12), systems.water(300)])
def test_annealing_beats_the_plain_splits_and_leaves_no_rank_idle(atoms):
    result = balance(atoms, 13, 6, 4, block_size={"Si": 4, "O": 9, "H": 2}, effort=0.1)
    assert result.record["predicted"]["T"] < 0.995 * min(entry["T"] for entry in result.record["compared"].values())
    assert sorted(np.concatenate(result.bundles)) == list(range(np.prod(result.grid)))
    assert np.bincount(rank_of_atoms(result, atoms), minlength=13).min() > 0


def rank_of_atoms(bundles, atoms):
    partitions = bundles.partitions(from_atoms(atoms))
    return bundles.owners()[partitions.labels][partitions.of_atom[:]]


def test_the_protein_reproduces_the_published_baselines_and_beats_the_trial():
    record = balance(data("structures/protein.pdb"), 48, *PAPER, grid=(9, 14, 9)).record
    ideal = record["predicted"]["ideal"]
    assert [record["compared"][name]["T"] / ideal for name in ("hilbert", "rcb")] == pytest.approx(
        [1.510, 1.219], abs=3e-3
    )
    assert record["predicted"]["T"] / ideal < 1.096 and record["predicted"]["max_over_mean"] < 1.01


def test_the_seed_fixes_the_result():
    first, again, other = (
        balance(systems.random_box(600), 7, 6, 4, seed=seed, effort=0.02).document() for seed in (1, 1, 2)
    )
    assert first == again and first["bundles"] != other["bundles"]


def test_one_atom_per_rank_and_no_more():
    assert sorted(rank_of_atoms(balance(molecule("C6H6"), 12, 3, 2), molecule("C6H6"))) == list(range(12))
    with pytest.raises(InputError, match="at most 12"):
        balance(molecule("C6H6"), 13, 3, 2)
    with pytest.raises(InputError, match="at most 2 ranks"):
        balance(molecule("C6H6"), 3, 3, 2, grid=(2, 1, 1))


def test_rebalancing_moves_few_atoms():
    atoms = systems.random_box(2000)
    old = balance(atoms, 12, 6, 4, effort=0.1, grid=(8, 8, 8))
    atoms.rattle(0.7)
    new = balance(atoms, 12, 6, 4, start=old, effort=0.1)
    moved = np.mean(rank_of_atoms(old, atoms) != rank_of_atoms(new, atoms))
    assert new.record["search"]["migrated_share"] == pytest.approx(moved) and 0 < moved < 0.15
    assert new.record["predicted"]["T"] < 0.97 * new.record["search"]["old_T"]


def test_rebalancing_refills_a_bundle_that_atoms_have_left():
    atoms = Atoms("H3", [[1, 1, 1], [3, 1, 1], [3.2, 1, 1]], cell=[8, 2, 2], pbc=True)
    assert set(
        rank_of_atoms(balance(atoms, 2, 1, 1, start=Bundles((4, 1, 1), [np.arange(2), np.arange(2, 4)])), atoms)
    ) == {0, 1}


def test_the_memory_cap_is_kept_or_refused():
    atoms = systems.cluster(1500)
    free = balance(atoms, 10, *PAPER, grid=(8, 8, 8), effort=0.1).record["predicted"]["memory"]
    cap = (max(free) + np.mean(free)) / 2
    assert (
        max(balance(atoms, 10, *PAPER, grid=(8, 8, 8), effort=0.1, memory_cap=cap).record["predicted"]["memory"]) <= cap
    )
    with pytest.raises(InputError, match="memory cap"):
        balance(atoms, 10, *PAPER, grid=(8, 8, 8), effort=0.01, memory_cap="1MB")


def test_node_numbering_keeps_more_bytes_on_a_node():
    def share(result):
        rank, other, size = (np.array(column) for column in result.record["links"].values())
        return size[rank // 6 == other // 6].sum() / size.sum()

    plain, grouped = (
        balance(systems.porous(3000), 40, 6, 4, grid=(12,) * 3, effort=0.05, ranks_per_node=k, machine=Machine())
        for k in (None, 6)
    )
    assert grouped.record["connectivity"]["on_node_share"] == pytest.approx(share(grouped))
    assert share(grouped) > share(plain) and grouped.record["predicted"]["T"] == pytest.approx(
        plain.record["predicted"]["T"]
    )


@pytest.mark.parametrize("rc", [None, 4.0])
def test_work_is_counted_from_a_files_own_pattern(tmp_path, rc):
    atoms, random, sizes = bulk("Si"), np.random.default_rng(0), [2, 3]
    blocks = reference.random_matrix(
        random, [key for key in reference.pairs_within(atoms, 5) if random.random() < 0.5], sizes, sizes
    )
    reference.distribute(Layout(atoms, block_size=sizes), blocks).write(tmp_path / "a.h5")
    kept = set(reference.pairs_within(atoms, rc or 10))
    flops = sum(
        2 * blocks[x].size * blocks[y].shape[1] for x, y, key in reference.triplets(blocks, blocks) if key in kept
    )
    assert sum(balance(tmp_path / "a.h5", 3, rc=rc, repeat=(2, 3, 1)).record["predicted"]["flops"]) == 6 * flops


@pytest.mark.parametrize("name", ["si64_322.dat", "si64_537.dat"])
def test_partition_files_that_conquest_accepted_are_reproduced(name):
    lines = [line.split() for line in Path(data(f"conquest/partitions/{name}")).read_text().splitlines()]
    bundles = []
    for words in lines[2:]:
        if len(words) == 3:
            bundles.append([])
        elif len(words) == 4:
            bundles[-1].append(int(words[1]) - 1)
    ours = conquest.partition_file(
        read_structure(data("conquest/si64/coords.dat")),
        tuple(map(int, lines[0])),
        list(map(np.array, bundles)),
    )
    assert [line.split() for line in ours.splitlines()] == lines


def test_conquests_face_rule_and_skewed_cells(tmp_path):
    x = np.array([5 - 5e-7, 5 - 5e-6, 10 - 5e-7, 7]) * conquest.BOHR
    atoms = Atoms("H4", np.outer(x, [1, 0, 0]), cell=[10 * conquest.BOHR] * 3, pbc=True)
    written = conquest.partition_file(from_atoms(atoms), (2, 1, 1), [np.array([1]), np.array([0])])
    assert written == "2 1 1\n2\n1 1 1\n1 2 2 1\n1 1\n2 4\n2 1 2\n1 1 2 3\n1 2\n2 3\n"
    with pytest.raises(InputError, match="skewed"):
        balance(bulk("Si"), 2, 3, 3, conquest=tmp_path / "make_prt.dat")


def test_groups_of_ranks_do_as_well_as_one_chain_on_any_number_of_threads(monkeypatch):
    def balanced(threads):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        return balance(systems.porous(4000, 1), 64, 6.0, 4.0, effort=0.1, grid=(12, 12, 12))

    one_chain = balanced(1).record["predicted"]["T"]
    monkeypatch.setattr(workload, "_PAIRS_AT_A_TIME", 20_000)
    monkeypatch.setattr(groups, "_RANKS_IN_A_GROUP", 16)
    monkeypatch.setattr(groups, "FEWEST_RANKS", 64)
    alone, shared = balanced(1), balanced(3)
    assert alone.document() == shared.document()
    assert alone.record["predicted"]["T"] < min(1.03 * one_chain, 0.97 * alone.record["compared"]["rcb"]["T"])
