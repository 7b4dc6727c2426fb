"""Measuring the cost model's constants, through the same code that a product runs."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from balance import Bundles, Machine
from multiply.ranks.team import Team
from shared.base.errors import doubt, whole
from shared.pairs import choose_kernel
from shared.system import load_system
from tools import systems
from tools.emulate import Radii, emulate, quickest

_DENSITIES = (0.7, 1.0, 1.5, 2.0, 2.6)  # times silicon's: from open solids to water
_SWEEPS = 8


def kernel_constants(radii: Radii, block_size: int) -> tuple[float, float]:
    """Seconds per flop and per block of C. Density sets their ratio, so several densities tell them apart."""
    cubes = Bundles((4, 4, 4), list(np.arange(64)[:, None]))  # a cell of one rank's size would wrap round on itself
    kernel, size = choose_kernel(radii[0], radii[2]), whole("the block size", block_size)
    # Enough rows to time, but no more values than a rank is likely to hold.
    count = int(np.clip(9600 * (4 / size) ** 2 * (12.69 / max(radii)) ** 3, 640, 32000))
    sweeps: list[list[list[float]]] = []
    for _ in range(_SWEEPS):  # densities take turns, so that a noisy moment cannot pass for a trend
        sweeps.append([])
        for density in _DENSITIES:
            atoms = systems.random_box(int(count / density))  # the same memory at every density
            atoms.set_cell(atoms.cell / density ** (1 / 3), scale_atoms=True)
            run = emulate(load_system(atoms, size), cubes, radii, Machine(), kernel, ranks=(21, 42), sweeps=1)
            sweeps[-1].append([run.flops.sum(), run.c_blocks.sum(), run.compute.sum()])
    quickest_runs = np.min(sweeps, axis=0)
    rows, times = quickest_runs[:, :2], quickest_runs[:, 2]
    relative = rows / times[:, None]
    per_flop, per_block = nnls(relative / relative.max(axis=0), np.ones(len(times)))[0] / relative.max(axis=0)
    return (per_flop, per_block) if per_flop > 0 else (1 / relative[:, 0].mean(), 0.0)


def _exchange_time(team: Team, size: int, messages: int) -> float:
    """Per message, with every rank fetching from the one half-way round, which is on another node if any is."""
    outgoing, incoming = np.ones((2, messages, size), np.uint8)
    half = team.size // 2

    def exchange() -> None:
        requests = [r for row in incoming for r in team.receive(row, (team.rank + half) % team.size)]
        team.wait(requests + [r for row in outgoing for r in team.send(row, (team.rank - half) % team.size)])

    return float(team.reduce(quickest(exchange, 30))) / team.size / messages


def calibrate(radii: Radii, block_size: int) -> Machine:
    """All ranks measure at once, so they compete for memory as they will in a run."""
    team = Team.of()
    with team.together():
        constants = kernel_constants(radii, block_size)
    per_flop, per_block = team.reduce(constants) / team.size
    machine = Machine(flop_rate=1 / per_flop, block_time=per_block)
    if team.size == 1:
        doubt(
            "one rank cannot measure the network, so bandwidth and latency keep their defaults: run under mpirun "
            "-n 2 or more"
        )
        return machine
    size, latency = 1 << 20, _exchange_time(team, 8, 16)
    whole_time = _exchange_time(team, size, 8)
    return replace(machine, latency=latency, bandwidth=size / max(whole_time - latency, whole_time / 2))
