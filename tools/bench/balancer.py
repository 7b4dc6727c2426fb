"""The annealer beside the standard partitioners, at scale, and against measured times."""

import argparse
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
from tools.bench import LS, Rows, judged
from tools.emulate import emulate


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

    def whole_numbers(weights: Any) -> Any:
        return np.rint(1000 * weights / weights.mean()).astype(np.int64) + 1

    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    splits = (
        pymetis.part_graph(
            ranks, adjacency, vweights=whole_numbers(graph.work), eweights=whole_numbers(links.data), recursive=r
        )[1]
        for r in (False, True)
    )
    return min(model.costs(np.array(owner), ranks).slowest for owner in splits)


def _case(name: str, system: System, ranks: int, grid: Any, seed: int, target: Any = None) -> dict[str, Any]:
    """`target` is the most for T/ideal and for max/mean."""
    began = time.perf_counter()
    bundles = balance(system, ranks, *LS[:2], grid=grid, seed=seed, progress=True)
    seconds, predicted, plain = time.perf_counter() - began, bundles.record["predicted"], bundles.record["compared"]
    metis = _metis(
        Job(system, LS[0], LS[1], None, (), None).model(bundles.partitions(system.geometry), Machine()), ranks
    )
    ideal, spread = predicted["ideal"], predicted["max_over_mean"]
    return {
        "case (modelled T/ideal)": name,
        "ranks": ranks,
        "grid": " ".join(map(str, bundles.grid)) + " (chosen)" * (grid is None),
        "Hilbert": plain["hilbert"]["T"] / ideal,
        "bisection": plain["rcb"]["T"] / ideal,
        "METIS": metis and metis / ideal,
        "annealed": predicted["T"] / ideal,
        "max/mean": spread,
        "seconds": seconds,
        "target": target and f"{target[0]}, {target[1]}, 20 s",
        "met": target and bool(predicted["T"] / ideal < target[0] and spread <= target[1] and seconds <= 20),
    }


def quality(options: argparse.Namespace) -> Rows:
    seed = options.seed
    balance(systems.crystal(2), 2, *LS[:2], effort=0.01)  # compile outside the timings
    targets = [
        ("random", systems.random_box(20000, seed), 250, (10, 10, 10), (1.259, 1.035)),
        ("slab", systems.slab((16, 16, 6), seed=seed), 96, (16, 16, 12), (1.145, 1.01)),
    ]
    if options.protein:
        targets.append(("protein", options.protein, 48, (9, 14, 9), (1.096, 1.01)))
    for name, atoms, ranks, grid, target in targets:
        system = load_system(atoms)
        yield _case(name, system, ranks, grid, seed, target)
        yield _case(name, system, ranks, None, seed, target)
    yield _case("cluster", load_system(systems.cluster(6000, seed=seed)), 61, None, seed)
    yield _case("porous", load_system(systems.porous(12000, seed)), 97, None, seed)
    yield _case("wire", load_system(systems.wire(120, seed)), 37, None, seed)
    yield _case("model water O=13 H=5", load_system(systems.water(2000, seed), {"O": 13, "H": 5}), 53, None, seed)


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


def predictions(options: argparse.Namespace) -> Rows:
    machine = launch.machine_for(options.machine)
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
