"""The annealer beside the standard partitioners, at scale, and against measured times."""

import argparse
import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from balance import Machine, balance
from balance.model.cost import Model
from balance.model.job import Job
from shared.base import memory
from shared.system import System, load_system
from tools import launch, systems
from tools.bench import LS, WATER, Rows, judged, radius_flags
from tools.emulate import Radii, emulate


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


def _metis(model: Model, ranks: int) -> float | None:
    """Vertices weigh their arithmetic, and edges the rows that the two partitions would exchange."""
    try:
        import pymetis
    except ImportError:
        return None
    graph = model.graph
    links = sparse.csr_array((graph.item_bytes[graph.halo], graph.halo.astype(np.int64), graph.halo_start))
    links = (links + links.T).tolil()
    links.setdiag(0)
    links = links.tocsr()
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    splits = (
        pymetis.part_graph(
            ranks, adjacency, vweights=_whole_numbers(graph.work), eweights=_whole_numbers(links.data), recursive=r
        )[1]
        for r in (False, True)
    )
    return min(model.costs(np.array(owner), ranks).slowest for owner in splits)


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


def million(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        atoms = systems.random_box(1_000_000, options.seed)
        began = time.perf_counter()
        bundles = balance(atoms, 4096, *LS[:2], seed=options.seed, progress=True)
        bundles.write(Path(folder, "bundles.json"))
    yield judged("10⁶ atoms on 4,096 ranks (s)", time.perf_counter() - began, most=180)
    yield judged("peak memory (GB)", memory.peak() / 1e9, most=4)
    yield judged(
        "modelled T over bisection's", bundles.record["predicted"]["T"] / bundles.record["compared"]["rcb"]["T"], most=1
    )


def _on_two_ranks(name: str, atoms: Any, radii: Radii, block_size: str) -> Rows:
    """Calibrated on these atoms, and then on random ones with the default radii and block size."""
    with tempfile.TemporaryDirectory() as folder:
        if not isinstance(path := atoms, str):
            atoms.write(path := str(Path(folder, "atoms.xyz")), parallel=False)
        own = launch.machine_for(None, path, *radius_flags(radii), "--block-size", block_size)
        for kind, machine in (("its own", own), ("a plain", launch.machine_for(None))):
            bundles = balance(path, 2, *radii, block_size=block_size, machine=machine, effort=0.1)
            measured = max(launch.real_product(path, 2, "--calls", 30, bundles=bundles)["total_time"])
            error = 100 * (bundles.record["predicted"]["T"] / measured - 1)
            yield judged(f"{name}, 2 real ranks, {kind} calibration: error of predicted T (%)", error, -10, 10)


def predictions(options: argparse.Namespace) -> Rows:
    yield from _on_two_ranks("the demo's slab", systems.slab((10, 10, 4)), LS, "4")
    yield from _on_two_ranks("water", options.water or systems.water(696, options.seed), WATER, "O=4,H=1")
    if options.protein:
        yield from _on_two_ranks("protein", options.protein, LS, "4")
    machine = launch.machine_for(options.machine, *filter(None, [options.protein]), "--ranks", 48)
    system = load_system(options.protein or systems.porous(7000, options.seed))
    annealed = balance(system, 48, *LS, machine=machine, seed=options.seed, progress=True)
    hilbert = balance(system, 48, *LS, machine=machine, method="hilbert", grid=annealed.grid)
    runs = {
        name: emulate(system, bundles, LS, machine, sweeps=4)
        for name, bundles in (("annealed", annealed), ("Hilbert", hilbert))
    }
    for (name, run), bundles in zip(runs.items(), (annealed, hilbert), strict=True):
        error = 100 * np.abs(bundles.record["predicted"]["compute"] / run.compute - 1)
        yield judged(f"{name}, 48 emulated ranks: worst error of predicted compute (%)", error.max(), most=10)
        yield judged(f"{name}: mean error (%)", error.mean())
    yield judged(
        "emulated slowest rank, annealed over Hilbert",
        runs["annealed"].times.max() / runs["Hilbert"].times.max(),
        most=0.97,
    )
