"""Measuring the cost model's constants, through the same code that a product runs."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from balance import Bundles, Machine
from multiply.team import Team
from shared.errors import doubt, whole
from shared.system import load_system
from tools import systems
from tools.emulate import Radii, emulate, quickest

_DENSITIES = (0.5, 0.8, 1.2, 1.7, 2.3)  # times silicon's: from open solids to water
_ATOMS = 1200
_RANKS = 8


def kernel_constants(radii: Radii, block_size: int) -> tuple[float, float]:
    """Seconds per flop and per block of C. Density sets their ratio, so several densities tell them apart."""
    rows, times = [], []
    for density in _DENSITIES:
        atoms = systems.random_box(_ATOMS)
        atoms.set_cell(atoms.cell / density ** (1 / 3), scale_atoms=True)
        octants = Bundles((2, 2, 2), list(np.arange(_RANKS)[:, None]))
        kernel = "minimal" if radii[2] < radii[0] else "maximal"
        run = emulate(
            load_system(atoms, whole("the block size", block_size)),
            octants,
            radii,
            Machine(),
            kernel,
            ranks=(0, 7),
            sweeps=3,
        )
        rows.append([run.flops.sum(), run.c_blocks.sum()])
        times.append(run.compute.sum())
    relative = np.array(rows) / np.array(times)[:, None]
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
