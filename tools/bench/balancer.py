"""The annealer beside the standard partitioners, at scale, and against measured times."""

import argparse
import functools
import importlib.util
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from balance import Machine, balance
from balance.model.cost import Model
from balance.model.job import Job
from balance.model.machine import NOMINAL_NODES
from balance.nodes import on_node_share
from shared.base import memory
from shared.formats.structures.by_ase import without_mpi
from shared.system import System, load_system
from tools import launch, systems
from tools.bench import LS, WATER, Rows, judged, radius_flags
from tools.emulate import Radii, emulate

_TURNS = 5


def _whole_numbers(weights: Any) -> Any:
    return np.rint(1000 * weights / weights.mean()).astype(np.int64) + 1


@functools.cache
def _kahypar_on_one_thread() -> Any:
    import mtkahypar

    return mtkahypar.initialize(1)


def _kahypar(model: Model, ranks: int) -> tuple[float, float] | None:
    """A net is a partition with all that fetch it. Returns the lower T of two imbalances, and one run's seconds."""
    try:
        import mtkahypar
    except ImportError:
        return None
    library, graph, runs = _kahypar_on_one_thread(), model.graph, []
    nets = [users.tolist() for users in np.split(graph.users, graph.user_start[1:-1])]
    weights = [_whole_numbers(weights).tolist() for weights in (graph.work, graph.item_bytes)]
    for imbalance in (0.01, 0.03):
        context = library.context_from_preset(mtkahypar.PresetType.DEFAULT)
        context.set_partitioning_parameters(ranks, imbalance, mtkahypar.Objective.KM1)
        context.logging = False
        hypergraph, began = (
            library.create_hypergraph(context, len(graph.work), len(nets), nets, *weights),
            time.perf_counter(),
        )
        owner = np.array(hypergraph.partition(context).get_partition())
        runs.append((time.perf_counter() - began, model.costs(owner, ranks).slowest))
    return min(slowest for _, slowest in runs), min(seconds for seconds, _ in runs)


def _by_metis(model: Model, chosen: Any, shares: int, recursive: bool) -> Any:
    """Vertices weigh their arithmetic, and edges the rows that the two partitions would exchange."""
    import pymetis

    graph = model.graph
    links = sparse.csr_array((graph.item_bytes[graph.halo], graph.halo.astype(np.int64), graph.halo_start))
    links = links[chosen][:, chosen]
    links = (links + links.T).tolil()
    links.setdiag(0)
    links = links.tocsr()
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    weights = {"vweights": _whole_numbers(graph.work[chosen]), "eweights": _whole_numbers(links.data)}
    return np.array(pymetis.part_graph(shares, adjacency, **weights, recursive=recursive)[1])


def _metis(model: Model, ranks: int) -> float | None:
    if not importlib.util.find_spec("pymetis"):
        return None
    every = np.arange(len(model.partitions))
    return min(model.costs(_by_metis(model, every, ranks, way), ranks).slowest for way in (False, True))


def _two_levels_of_metis(model: Model, ranks: int, per_node: int, recursive: bool) -> Any:
    node = _by_metis(model, np.arange(len(model.partitions)), ranks // per_node, recursive)
    owner = node * per_node
    for own in (np.flatnonzero(node == number) for number in range(ranks // per_node)):
        owner[own] += _by_metis(model, own, per_node, recursive)
    return owner


def nodes(options: argparse.Namespace) -> Rows:
    """Models every split on one grid, priced on the machine that has nodes."""
    machine = Machine.read(options.machine) if options.machine else Machine(**NOMINAL_NODES)
    flat = replace(machine, **dict.fromkeys(NOMINAL_NODES, 0.0))
    for name, atoms, ranks, per_node in (
        ("random", systems.random_box(20000, options.seed), 256, 32),
        ("porous", systems.porous(40000, options.seed), 512, 128),
    ):
        system = load_system(atoms)
        ours = balance(system, ranks, *LS[:2], machine=machine, ranks_per_node=per_node, seed=options.seed)
        plain = balance(
            system, ranks, *LS[:2], machine=flat, ranks_per_node=per_node, grid=ours.grid, seed=options.seed
        )
        model = Job(system, LS[0], LS[1], None, (), None).model(ours.partitions(system.geometry), machine, per_node)
        splits = {
            "annealed on nodes": [ours.owners()[model.partitions.labels]],
            "renumbered": [plain.owners()[model.partitions.labels]],
        }
        if importlib.util.find_spec("pymetis"):
            splits["two-level METIS"] = [_two_levels_of_metis(model, ranks, per_node, way) for way in (False, True)]
        for method, owners in splits.items():
            costs = min((model.costs(owner, ranks) for owner in owners), key=lambda costs: costs.slowest)
            leaving = (1 - on_node_share(costs.links, per_node)) * costs.links.bytes.sum() / (ranks // per_node)
            yield {
                "case (modelled)": f"{name}, {ranks} ranks, {per_node} a node",
                "split": method,
                "T/ideal": costs.slowest / costs.compute.mean(),
                "MB into a node": leaving / 1e6,
            }


def _case(name: str, system: System, ranks: int, grid: Any, seed: int, target: float) -> dict[str, Any]:
    """`target` is the most for T/ideal."""
    began = time.perf_counter()
    bundles = balance(system, ranks, *LS[:2], grid=grid, seed=seed, progress=True)
    seconds, predicted, plain = time.perf_counter() - began, bundles.record["predicted"], bundles.record["compared"]
    model = Job(system, LS[0], LS[1], None, (), None).model(bundles.partitions(system.geometry), Machine())
    metis, kahypar = _metis(model, ranks), _kahypar(model, ranks)
    ideal, spread = predicted["ideal"], predicted["max_over_mean"]
    return {
        "case (modelled T/ideal)": name,
        "ranks": ranks,
        "grid": " ".join(map(str, bundles.grid)) + (" (chosen)" if grid is None else ""),
        "Hilbert": plain["hilbert"]["T"] / ideal,
        "bisection": plain["rcb"]["T"] / ideal,
        "METIS": metis and metis / ideal,
        "Mt-KaHyPar": kahypar and kahypar[0] / ideal,
        "annealed": predicted["T"] / ideal,
        "max/mean": spread,
        "seconds": seconds,
        "× Mt-KaHyPar's": kahypar and seconds / kahypar[1],
        "target": f"{target}, 3×",
        "met": kahypar and bool(predicted["T"] / ideal < target + 0.001 and seconds <= 3 * kahypar[1]),
    }


def quality(options: argparse.Namespace) -> Rows:
    seed = options.seed
    balance(systems.crystal(2), 2, *LS[:2], effort=0.01)  # compile outside the timings
    cases = [
        ("random", systems.random_box(20000, seed), 250, (10, 10, 10), (1.242, 1.145)),
        ("slab", systems.slab((16, 16, 6), seed=seed), 96, (16, 16, 12), (1.140, 1.094)),
    ]
    if options.protein:
        cases.append(("protein", options.protein, 48, (9, 14, 9), (1.085, 1.062)))
    for name, atoms, ranks, grid, targets in cases:
        system = load_system(atoms)
        yield _case(name, system, ranks, grid, seed, targets[0])
        yield _case(name, system, ranks, None, seed, targets[1])
    yield _case("cluster", load_system(systems.cluster(6000, seed=seed)), 61, None, seed, 1.104)
    yield _case("porous", load_system(systems.porous(12000, seed)), 97, None, seed, 1.067)
    yield _case("wire", load_system(systems.wire(120, seed)), 37, None, seed, 1.021)
    water = load_system(systems.water(2000, seed), {"O": 13, "H": 5})
    yield _case("model water O=13 H=5", water, 53, None, seed, 1.039)


def _many_atoms(options: argparse.Namespace, count: int, most_seconds: float | None, most_gigabytes: float) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        atoms = systems.random_box(count, options.seed)
        began = time.perf_counter()
        bundles = balance(atoms, 4096, *LS[:2], seed=options.seed, progress=True)
        bundles.write(Path(folder, "bundles.json"))
    yield judged(f"{count:,} atoms on 4,096 ranks (s)", time.perf_counter() - began, most=most_seconds)
    yield judged("peak memory (GB)", memory.peak() / 1e9, most=most_gigabytes)
    yield judged(
        "modelled T over bisection's", bundles.record["predicted"]["T"] / bundles.record["compared"]["rcb"]["T"], most=1
    )


def million(options: argparse.Namespace) -> Rows:
    yield from _many_atoms(options, 10**6, 31, 4)


def ten_million(options: argparse.Namespace) -> Rows:
    yield from _many_atoms(options, 10**7, None, 6)


def _on_two_ranks(name: str, atoms: Any, radii: Radii, block_size: str) -> Rows:
    """Calibration and run take turns, as the machine's speed drifts."""
    errors, inside = [], 0
    with tempfile.TemporaryDirectory() as folder:
        if not isinstance(path := atoms, str):
            with without_mpi():
                atoms.write(path := str(Path(folder, "atoms.xyz")), parallel=False)
        for _ in range(_TURNS):
            machine = launch.machine_for(None, path, *radius_flags(radii), "--block-size", block_size)
            bundles = balance(path, 2, *radii, block_size=block_size, machine=machine, effort=0.1)
            measured = max(launch.real_product(path, 2, "--calls", 30, bundles=bundles)["total_time"])
            low, high = bundles.record["predicted"]["T_range"]
            errors.append(100 * abs(bundles.record["predicted"]["T"] / measured - 1))
            inside += low <= measured <= high
    yield judged(f"{name}, 2 real ranks: median error of predicted T (%)", float(np.median(errors)), most=10)
    yield judged(f"{name}: runs within the predicted range, of {_TURNS}", inside)


def predictions(options: argparse.Namespace) -> Rows:
    yield from _on_two_ranks("the demo's slab", systems.slab((10, 10, 4)), LS, "4")
    yield from _on_two_ranks("water", options.water or systems.water(696, options.seed), WATER, "O=4,H=1")
    if options.protein:
        yield from _on_two_ranks("protein", options.protein, LS, "4")


def emulated(options: argparse.Namespace) -> Rows:
    """An emulated rank runs its kernel alone, so only the ranks' shares of the predicted time are compared."""
    machine = launch.machine_for(options.machine, *filter(None, [options.protein]), "--ranks", 48)
    system = load_system(options.protein or systems.porous(7000, options.seed))
    annealed = balance(system, 48, *LS, machine=machine, seed=options.seed, progress=True)
    hilbert = balance(system, 48, *LS, machine=machine, method="hilbert", grid=annealed.grid)
    runs = {
        name: emulate(system, bundles, LS, machine, sweeps=4)
        for name, bundles in (("annealed", annealed), ("Hilbert", hilbert))
    }
    for (name, run), bundles in zip(runs.items(), (annealed, hilbert), strict=True):
        ratios = bundles.record["predicted"]["compute"] / run.compute
        error = 100 * np.abs(ratios / ratios.mean() - 1)
        yield judged(f"{name}, 48 emulated ranks: worst error of predicted compute (%)", error.max(), most=10)
        yield judged(f"{name}: mean error (%)", error.mean())
    yield judged(
        "emulated slowest rank, annealed over Hilbert",
        runs["annealed"].times.max() / runs["Hilbert"].times.max(),
        most=0.97,
    )
