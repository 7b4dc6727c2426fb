"""What a solve costs each rank at a fixed number of atoms a rank, counted on real ranks and modelled beyond them."""

import argparse
import copy
import json
import sys
import time
import tracemalloc
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from balance import Machine
from balance.model.machine import collective_time, step_latency
from multiply.layout import distribution_of
from multiply.ranks.team import Team, traffic
from multiply.storage.distribution import Distribution, domain_of
from shared.base import memory
from shared.base.arrays import Array
from shared.space.tiles import tile
from shared.system import load_system
from tools import launch, systems
from tools.bench import Rows, data_folder, judged
from tools.bench.solver import timed, water

_CELLS = 2  # along each edge of a rank's share, which is 1,536 atoms
_GRIDS = {1: (1, 1, 1), 2: (2, 1, 1), 8: (2, 2, 2), 27: (3, 3, 3)}  # on the last, a rank has all 26 neighbours
_MODELLED = 64, 512, 4096
_LEGS = 2  # a synchronous send ends when its receipt is back


def count() -> None:
    """A program for the ranks. Each figure is the largest of any."""
    folder, team = Path(sys.argv[1]), Team.of()
    if team.size <= launch.cores():  # or else the time means nothing, and need not be a warm one
        timed(*water(folder, 1), 512)
    x, y, z = (_CELLS * ranks for ranks in _GRIDS[team.size])
    h, s = water(folder, (x, y, z))
    before, held = asdict(traffic), memory.peak()
    seconds = timed(h, s, 512 * x * y * z)[1]
    own = {name: value - before[name] for name, value in asdict(traffic).items()}
    own |= {"flops": distribution_of(h.layout).account.flops, "memory": memory.peak() - held, "seconds": seconds}
    largest = team.reduce([float(value) for value in own.values()], "MAX").tolist()
    if team.rank == 0:
        print(json.dumps(dict(zip(own, largest, strict=True))))


def communication_time(counts: dict[str, float], machine: Machine, ranks: int) -> float:
    """Modelled, with no overlap. A neighbours' exchange is counted beside the reduction that runs with it."""
    exchanges = counts["steps"] - counts["collectives"] + counts["overlapped"]
    waits = counts["collectives"] * collective_time(machine, ranks) + exchanges * _LEGS * step_latency(machine)
    return waits + counts["received_bytes"] / machine.bandwidth


def replicated_cost(atoms: Any, ranks: int) -> tuple[float, float]:
    """Emulated: the seconds and the bytes that one of many ranks pays, for each atom, for a layout and its tiles."""
    system, team, shares = load_system(atoms, "O=4,H=1"), copy.copy(Team.of()), list[Array]()
    team.size, team.rank = ranks, ranks // 2  # it sends no messages

    def recorded(work: Any) -> Array:
        shares.append(work(0, 1))
        return shares[-1]

    def one_rank() -> Distribution:
        answers, fresh = iter(shares), load_system(atoms, "O=4,H=1")
        distribution = Distribution(team, fresh, domain_of(team, fresh, None, None))

        def own_part(work: Any) -> Array:
            work(ranks // 2, ranks)
            return next(answers).copy()

        return distribution.on_tiles(tile(distribution.domain.partitions.automatic, fresh.sizes, 24, own_part))

    tile(domain_of(team, system, None, None).partitions.automatic, system.sizes, 24, recorded)
    began = time.perf_counter()
    one_rank()
    seconds = time.perf_counter() - began
    tracemalloc.start()
    one_rank()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds / len(atoms), peak / len(atoms)


def _large_box(seed: int) -> Any:
    return systems.water(300, seed).repeat(8)


def replicated(options: argparse.Namespace) -> Rows:
    seconds, size = replicated_cost(_large_box(options.seed), _MODELLED[-1])
    yield judged("µs for each atom of the whole system, emulated", 1e6 * seconds, most=1.5)
    yield judged("bytes for each, at the peak", size, most=120)


def run(options: argparse.Namespace) -> Rows:
    folder, machine = data_folder(options, "hamiltonians/water-sz"), launch.machine_for(options.machine)
    program, atoms = f"from {__name__} import count; count()", 192 * _CELLS**3
    counted = {ranks: launch.run_python(ranks, "-P", "-c", program, folder) for ranks in _GRIDS}
    per_flop = counted[1]["seconds"] / counted[1]["flops"]
    per_atom, _ = replicated_cost(_large_box(options.seed), _MODELLED[-1])
    for ranks in (*_GRIDS, *_MODELLED):
        counts, row = counted[min(ranks, max(_GRIDS))], dict[str, Any](ranks=ranks, atoms=ranks * atoms)
        if ranks in counted:
            row |= {
                "steps": int(counts["steps"]),
                "all-to-alls": int(counts["all_to_alls"]),
                "MB received": counts["received_bytes"] / 1e6,
                "GFLOP": counts["flops"] / 1e9,
                "peak MB": counts["memory"] / 1e6,
                "measured (s)": counts["seconds"] if ranks <= launch.cores() else None,
            }
        parts = per_flop * counts["flops"], communication_time(counts, machine, ranks), per_atom * ranks * atoms
        names = "modelled: own work (s)", "messages", "whole-system work", "in all"
        yield row | dict(zip(names, [*parts, float(np.sum(parts))], strict=True))
