"""What a job costs each rank at a fixed number of atoms a rank, counted on real ranks and modelled beyond them."""

import argparse
import functools
import json
import math
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from balance import Machine
from balance.model.machine import collective_time, step_latency
from multiply import Layout, Matrix, Plan
from multiply.layout import distribution_of
from multiply.ranks.launcher import mpi
from multiply.ranks.team import Team, traffic
from multiply.solvers import density_matrix
from multiply.storage.kernels.blockwise import copy_blocks
from shared.base import memory
from shared.base.arrays import Array
from shared.space import splits
from tools import launch
from tools.bench import LS, Rows, data_folder
from tools.emulate import quickest

_CELLS, _ATOMS_IN_A_CELL = 2, 192  # along each edge of a rank's share, which is 1,536 atoms
_GRIDS = {1: (1, 1, 1), 2: (2, 1, 1), 8: (2, 2, 2), 27: (3, 3, 3)}  # on the last, a rank has all 26 neighbours
_MODELLED = 64, 512, 4096
_LEGS = 2  # a synchronous send ends when its receipt is back
_LEAST_EFFICIENCY = {"solve": 0.8, "ten products": 0.9}
_ROUNDS = 3  # on ranks that each have a core

Counts = dict[str, float]


class _Meter:
    """Adds up what this rank does within some calls."""

    def __init__(self) -> None:
        self.counts: Counts = dict.fromkeys([*asdict(traffic), "seconds"], 0.0)

    def __call__(self, action: Callable[[], Any]) -> Any:
        before, began = asdict(traffic), time.perf_counter()
        result = action()
        self.counts["seconds"] += time.perf_counter() - began
        for name, value in asdict(traffic).items():
            self.counts[name] += value - before[name]
        return result


def _solve(meter: _Meter, layout: Layout, folder: Path) -> None:
    h, s = (Matrix.read(layout, folder / f"{name}.h5") for name in "HS")
    meter(lambda: density_matrix(h, s, len(layout) * 8 // 3, accuracy=1e-5, method="screened", gather=False))


def _products(meter: _Meter, layout: Layout, folder: Path) -> None:
    a, b = (meter(lambda cutoff=cutoff: Matrix.zeros(layout, cutoff)) for cutoff in LS[:2])  # type: ignore[misc]
    a.values[:] = b.values[:] = 1
    plan = meter(lambda: Plan(a, b, LS[2]))
    c = meter(lambda: plan(a, b))
    meter(lambda: [plan(a, b, out=c) for _ in range(9)])


def _counted(job: Callable[[_Meter, Layout, Path], None], folder: Path, comm: Any) -> Counts:
    """Each figure is the largest of any rank."""
    meter, held, team = _Meter(), memory.peak(), Team.of()
    team.meet()
    layout = meter(lambda: Layout(folder / "H.h5", comm=comm, repeat=[_CELLS * ranks for ranks in _GRIDS[comm.size]]))
    job(meter, layout, folder)
    own = meter.counts | {"flops": distribution_of(layout).account.flops, "memory": memory.peak() - held}
    return dict(zip(own, team.reduce(np.array([*own.values()], float), "MAX").tolist(), strict=True))


def count() -> None:
    """A program for the ranks. If each has a core, they are timed, also on a job each, as they compete for memory."""
    folder, world, found = Path(sys.argv[1]), mpi().COMM_WORLD, {}
    for name, job in zip(_LEAST_EFFICIENCY, (_solve, _products), strict=True):
        found[name] = _counted(job, folder, world)
        if world.size <= launch.cores():
            rounds = [[_counted(job, folder, comm) for comm in (world, mpi().COMM_SELF)] for _ in range(_ROUNDS)]
            together, apart = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True))
            found[name] |= {"seconds": together["seconds"], "per_flop": apart["seconds"] / apart["flops"]}
    if world.rank == 0:
        print(json.dumps(found))


def communication_time(counts: Counts, machine: Machine, ranks: int) -> float:
    """Models it with no overlap. A neighbours' exchange is counted beside the reduction that runs with it."""
    exchanges = counts["steps"] - counts["collectives"] + counts["overlapped"]
    waits = counts["collectives"] * collective_time(machine, ranks) + exchanges * _LEGS * step_latency(machine)
    return waits + counts["received_bytes"] / machine.bandwidth


def _bisection(ranks: int) -> tuple[float, int, int]:
    """Emulates one rank's part in the plain split. Returns its seconds, and its reductions with their bytes."""
    edge = round((ranks * _ATOMS_IN_A_CELL * _CELLS**3 / 10) ** (1 / 3))
    boxes, sums = np.indices((edge,) * 3).reshape(3, -1).T, list[Array]()

    def recorded(values: Array, _: str) -> Array:
        sums.append(values.copy())
        return values

    own = splits.bisect(boxes, np.ones(3), np.ones(len(boxes)), ranks, reduce=recorded) == ranks // 2

    def replayed(own_boxes: Array = boxes[own]) -> None:
        answers = iter(sums)
        splits.bisect(own_boxes, np.ones(3), np.ones(len(own_boxes)), ranks, reduce=lambda *_: next(answers).copy())

    return quickest(replayed, 3), len(sums), sum(each.nbytes for each in sums)


def _growth(counts: Counts, counted_on: int, machine: Machine, ranks: int) -> float:
    """Models what grows with the ranks: the bisection, and all else that reaches a rank through collectives.

    Those bytes are taken to grow in proportion, to cross the network twice, and to take as long as sorting them.
    """
    (seconds, reductions, size), (_, known_reductions, known_size) = _bisection(ranks), _bisection(counted_on)
    others = (counts["collective_bytes"] - known_size) * ranks / counted_on
    words = np.random.default_rng(0).integers(1 << 60, size=int(others) // 8)
    relayed = counts["all_to_alls"] * 4 * ranks * math.log2(ranks)  # by Bruck's algorithm
    network = (2 * (size + others) + relayed) / machine.bandwidth
    return (
        seconds
        + quickest(lambda: np.sort(words), 3)
        + network
        + (reductions - known_reductions) * collective_time(machine, ranks)
    )


@functools.cache
def _packing_time() -> float:
    """Returns the time for a byte, when small blocks are picked from all over a matrix that no cache holds."""
    size, count = 16, 1 << 18
    source, target = np.ones((2, count * size))
    offsets = size * np.flatnonzero(np.random.default_rng(0).random(count) < 0.3)
    copies = offsets, size * np.arange(len(offsets)), np.full(len(offsets), size)
    return quickest(lambda: copy_blocks(source, target, *copies), 4) / (8 * size * len(offsets))


def _modelled(counted: dict[int, Counts], machine: Machine, ranks: int) -> dict[str, float]:
    counts = counted[counted_on := min(ranks, max(counted))]
    per_flop = [own["per_flop"] for on, own in counted.items() if on <= ranks and "per_flop" in own][-1]
    parts = {
        "modelled: own work (s)": per_flop * counts["flops"],
        "packing": counts["received_bytes"] * _packing_time(),
        "messages": communication_time(counts, machine, ranks) if ranks > 1 else 0.0,
        "growth": _growth(counts, counted_on, machine, ranks) if ranks > 1 else 0.0,
    }
    return parts | {"in all": sum(parts.values())}


def run(options: argparse.Namespace) -> Rows:
    folder, machine = data_folder(options, "hamiltonians/water-sz"), launch.machine_for(options.machine)
    runs = {
        ranks: launch.run_python(ranks, "-P", "-c", f"from {__name__} import count; count()", folder)
        for ranks in _GRIDS
    }
    for job, least in _LEAST_EFFICIENCY.items():
        counted = {ranks: found[job] for ranks, found in runs.items()}
        modelled = {ranks: _modelled(counted, machine, ranks) for ranks in (*_GRIDS, *_MODELLED)}
        for ranks, times in modelled.items():
            row = dict[str, Any](job=job, ranks=ranks)
            if counts := counted.get(ranks):
                row |= {
                    "steps": int(counts["steps"]),
                    "all-to-alls": int(counts["all_to_alls"]),
                    "MB received": counts["received_bytes"] / 1e6,
                    "GFLOP": counts["flops"] / 1e9,
                    "peak MB": counts["memory"] / 1e6 if job == "solve" else None,
                    "measured (s)": counts["seconds"] if ranks <= launch.cores() else None,
                }
            else:
                row["efficiency"] = modelled[max(_GRIDS)]["in all"] / times["in all"]
                row["met"] = row["efficiency"] >= least
            yield row | times
