"""Measuring the cost model's constants, through the same code that a product runs."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from balance import Machine
from multiply.kernels.blockwise import copy_blocks
from multiply.ranks.team import Team
from multiply.storage.blocking import Domain
from shared.base.arrays import Array
from shared.base.errors import doubt
from shared.formats.elements import of_symbol
from shared.pairs import choose_kernel, nu_p
from shared.space import splits
from shared.space.neighbours import expected_neighbours
from shared.space.partitions import Partitions, automatic_grid
from shared.system import System, load_system
from tools import systems
from tools.emulate import Radii, Rank, quickest

# Block sizes, and densities over silicon's, that tell the constants apart: from open solids to water.
_SAMPLES = ((4, 1, 1), 2.0), ((4, 1, 1), 1.0), ((4,), 0.7), ((4,), 1.0), ((4,), 2.0), ((9,), 1.0)
_SAMPLE_FLOPS, _MOST_SAMPLE_ATOMS = 1.5e8, 1200
_MOST_BYTES, _MOST_FLOPS = 4e8, 4e9  # of the part of a job that one rank times
_SWEEPS = 12
_USUAL_ATOMS = 4200


def _part(system: System, radii: Radii, parts: int, number: int) -> Rank:
    """One of so many ranks, in a plain split."""
    partitions = Partitions(system.geometry, automatic_grid(system.geometry, parts))
    parts = min(parts, len(partitions))
    owners = splits.bisect(partitions.boxes * partitions.widths, partitions.counts, parts)
    return Rank(
        Domain(partitions, owners, number % parts), system.sizes, radii, choose_kernel(radii[0], radii[2]) == "minimal"
    )


def _sample(radii: Radii, sizes: tuple[int, ...], density: float) -> Rank:
    flops = 2 * np.mean(sizes) ** 3 * (1 + nu_p(*radii) * density**2)
    atoms = systems.random_box(
        len(sizes) * int(np.clip(8 * _SAMPLE_FLOPS / flops, 64, 8 * _MOST_SAMPLE_ATOMS) / len(sizes))
    )
    atoms.set_cell(atoms.cell / density ** (1 / 3), scale_atoms=True)
    return _part(load_system(atoms, sizes), radii, 8, 0)  # a cell of one rank's size would wrap round on itself


def stand_in(block_size: str | None) -> System:
    """For when no structure is given: water if those are the elements, and otherwise random atoms in equal shares."""
    elements = sorted(item.split("=")[0].strip().capitalize() for item in (block_size or "").split(",") if "=" in item)
    if elements == ["H", "O"]:
        return load_system(systems.water(_USUAL_ATOMS // 3), block_size)
    atoms = systems.random_box(_USUAL_ATOMS)
    atoms.numbers = np.resize([of_symbol(element) for element in elements] or [14], len(atoms))
    return load_system(atoms, block_size)


def _share_of_job(team: Team, system: System, radii: Radii, ranks: int) -> Rank:
    """As much as a rank of the job will have, so that the caches help as little, within reason."""
    a, b, c = (expected_neighbours(system.geometry, radius) for radius in radii)
    size, atoms = system.sizes.mean(), len(system.geometry)
    most = max(8 * size**2 * (a + b + c) / _MOST_BYTES, 2 * size**3 * b * min(a, c) / _MOST_FLOPS)
    parts = max(ranks, int(atoms * most) + 1)
    return _part(system, radii, parts, team.rank * max(parts // team.size, 1))


def _terms(rank: Rank) -> list[float]:
    """What the kernel's constants multiply."""
    return [rank.flops, rank.triplets, rank.c_blocks, rank.streamed_bytes]


def _fitted(terms: Array, times: Array) -> Array:
    """The constants that best fit all the samples, scaled to be exact for the last."""
    relative = terms / times[:, None]
    constants = nnls(relative / relative.max(axis=0), np.ones(len(times)))[0] / relative.max(axis=0)
    constants[0] = max(constants[0], 0.05 / relative[:, 0].max())  # noise must not make arithmetic free
    return constants / (relative[-1] @ constants)


def kernel_constants(team: Team, system: System, radii: Radii, ranks: int) -> dict[str, float]:
    with team.together():
        samples = [*(_sample(radii, *sample) for sample in _SAMPLES), _share_of_job(team, system, radii, ranks)]
    times = np.full(len(samples), np.inf)
    for _ in range(_SWEEPS):  # the samples take turns, so that a noisy moment cannot pass for a trend
        for number, sample in enumerate(samples):
            team.reduce(0)  # in step, as in a run
            times[number] = min(times[number], quickest(sample.multiply, 2))
    per_flop, *rest = _fitted(team.reduce([_terms(sample) for sample in samples]), team.reduce(times))
    return dict(zip(("triplet_time", "block_time", "byte_time"), rest, strict=True)) | {"flop_rate": 1 / per_flop}


def _gather_time(system: System) -> float:
    """For a byte, when blocks are picked from all over a matrix."""
    size = max(int(system.sizes.mean() ** 2), 1)
    count = (1 << 22) // size + 1
    source, target = np.ones((2, count * size))
    offsets = size * np.flatnonzero(np.random.default_rng(0).random(count) < 0.3)
    copies = offsets, size * np.arange(len(offsets)), np.full(len(offsets), size)
    return quickest(lambda: copy_blocks(source, target, *copies), 4) / max(8 * size * len(offsets), 1)


def _exchange_time(team: Team, size: int, messages: int) -> float:
    """Per message, with every rank fetching from the one half-way round, which is on another node if any is."""
    outgoing, incoming = np.ones((2, messages, size), np.uint8)
    half = team.size // 2

    def exchange() -> None:
        requests = [r for row in incoming for r in team.receive(row, (team.rank + half) % team.size)]
        team.wait(requests + [r for row in outgoing for r in team.send(row, (team.rank - half) % team.size)])

    return float(team.reduce(quickest(exchange, 30))) / team.size / messages


def calibrate(system: System, radii: Radii, ranks: int | None = None) -> Machine:
    """For a job on `ranks`, by default these. All measure at once, so they compete for memory as in a run."""
    team = Team.of()
    constants = kernel_constants(team, system, radii, ranks or team.size)
    machine = Machine(**constants, gather_time=float(team.reduce(_gather_time(system))) / team.size)
    if team.size == 1:
        doubt(
            "one rank cannot measure the network, so bandwidth and latency keep their defaults: run under mpirun "
            "-n 2 or more"
        )
        return machine
    size, latency = 1 << 20, _exchange_time(team, 8, 16)
    whole_time = _exchange_time(team, size, 8)
    return replace(machine, latency=latency, bandwidth=size / max(whole_time - latency, whole_time / 2))
