"""Measuring the cost model's constants, through the same code that a product runs."""

import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from balance import Machine, balance
from balance.model.machine import knows_nodes
from multiply import Layout, Plan
from multiply.commands.product import radial
from multiply.ranks.team import Team
from shared.base.arrays import Array
from shared.base.errors import doubt
from shared.formats.elements import of_symbol
from shared.pairs import choose_kernel, nu_p
from shared.space import splits
from shared.space.neighbours import expected_neighbours
from shared.space.partitions import Partitions, automatic_grid
from shared.system import System, load_system
from tools import systems
from tools.emulate import Radii, Rank, Ranks, quickest

# Block sizes, and densities over silicon's, that tell the constants apart: from open solids to water.
_SAMPLES = ((4, 1, 1), 2.0), ((4, 1, 1), 1.0), ((4,), 0.7), ((4,), 1.0), ((4,), 2.0), ((9,), 1.0)
_SAMPLE_FLOPS, _MOST_SAMPLE_ATOMS = 1.5e8, 1200
_MOST_BYTES, _MOST_FLOPS = 4e8, 4e9  # of the part of a job that one rank times
_SWEEPS, _CALLS = 8, 30
_DRIFT = 3.0  # seconds of real products. On a shared machine their speed drifts by a third within so long
_MOST_ROUNDS = 40
_USUAL_ATOMS = 4200
_FEWEST_ATOMS = 4  # on a rank, for a real product to be worth running


def _part(system: System, radii: Radii, parts: int, number: int, path: str | None = None) -> Rank:
    """One of so many ranks, in a plain split."""
    partitions = Partitions(system.geometry, automatic_grid(system.geometry, parts))
    parts = min(parts, len(partitions))
    owners = splits.bisect(partitions.boxes, partitions.widths, partitions.counts, parts)
    minimal = choose_kernel(radii[0], radii[2]) == "minimal"
    return Rank(Ranks(system, partitions, owners), number % parts, radii, minimal, path)


def _sample(radii: Radii, sizes: tuple[int, ...], density: float) -> Rank:
    flops = 2 * np.mean(sizes) ** 3 * (1 + nu_p(*radii) * density**2)
    atoms = systems.random_box(
        len(sizes) * int(np.clip(8 * _SAMPLE_FLOPS / flops, 64, 8 * _MOST_SAMPLE_ATOMS) / len(sizes))
    )
    atoms.set_cell(atoms.cell / density ** (1 / 3), scale_atoms=True)
    return _part(load_system(atoms, sizes), radii, 8, 0)  # a cell of one rank's size would wrap round on itself


def stand_in(block_size: str | None) -> System:
    """Stands in for a structure: water if those are the elements, and otherwise random atoms in equal shares."""
    elements = sorted(item.split("=")[0].strip().capitalize() for item in (block_size or "").split(",") if "=" in item)
    if elements == ["H", "O"]:
        return load_system(systems.water(_USUAL_ATOMS // 3), block_size)
    atoms = systems.random_box(_USUAL_ATOMS)
    atoms.numbers = np.resize([of_symbol(element) for element in elements] or [14], len(atoms))
    return load_system(atoms, block_size)


def _parts(system: System, radii: Radii, ranks: int) -> int:
    """Returns so many that one is as much as a rank of the job will have. The caches then help as little."""
    a, b, c = (expected_neighbours(system.geometry, radius) for radius in radii)
    size, atoms = system.sizes.mean(), len(system.geometry)
    most = max(8 * size**2 * (a + b + c) / _MOST_BYTES, 2 * size**3 * b * min(a, c) / _MOST_FLOPS)
    return max(ranks, int(atoms * most) + 1)


def _terms(rank: Rank) -> list[float]:
    """What the kernel's constants multiply."""
    return [rank.flops, rank.triplets, rank.c_blocks, rank.streamed_bytes]


def _fitted(terms: Array, times: Array) -> Array:
    """The constants that best fit all the samples, scaled to be exact for the last."""
    relative = terms / times[:, None]
    constants = nnls(relative / relative.max(axis=0), np.ones(len(times)))[0] / relative.max(axis=0)
    constants[0] = max(constants[0], 0.05 / relative[:, 0].max())  # noise must not make arithmetic free
    return constants / (relative[-1] @ constants)


def kernel_constants(team: Team, system: System, radii: Radii, parts: int) -> dict[str, float]:
    with team.together():
        share = _part(system, radii, parts, team.rank * max(parts // team.size, 1))
        samples = [*(_sample(radii, *sample) for sample in _SAMPLES), share]
    times = np.full(len(samples), np.inf)
    for _ in range(_SWEEPS):  # the samples take turns, so that a noisy moment cannot pass for a trend
        for number, sample in enumerate(samples):
            team.reduce(0)  # in step, as in a run
            times[number] = min(times[number], quickest(sample.multiply, 2))
    per_flop, *rest = _fitted(team.reduce([_terms(sample) for sample in samples]), team.reduce(times))
    return dict(zip(("triplet_time", "block_time", "byte_time"), rest, strict=True)) | {"flop_rate": 1 / per_flop}


def _path_weights(team: Team, system: System, radii: Radii, parts: int) -> dict[str, float]:
    """Times the job's own share on each path, beside what the plan's model expects. One is held at a time."""
    sums = {}
    for path in ("panels", "runs", "lists"):
        with team.together():
            rank = _part(system, radii, parts, team.rank * max(parts // team.size, 1), path)
            own = quickest(rank.multiply, _SWEEPS // 2), rank.choice.cycles * rank.triplets
        sums[path] = team.reduce(np.array(own) * (rank.choice.path == path))
        del rank
    per_cycle = {path: seconds / cycles for path, (seconds, cycles) in sums.items() if cycles}
    unit = per_cycle.get("panels") or per_cycle.get("lists", 1)
    return {f"{path}_weight": float(own / unit) for path, own in per_cycle.items() if path != "panels"}


def _gather_time(team: Team, system: System, radii: Radii, parts: int) -> float:
    """Returns the time for a byte that the minimal kernel fetches, on the job's share with A as the longer matrix."""
    (rc, ra), parts = sorted([radii[0], radii[2]]), max(parts, 2)
    with team.together():
        rank = _part(system, (ra, radii[1], rc), parts, team.rank * max(parts // team.size, 1))
        own = rank.packing_time(), rank.fetched_bytes
    seconds, size = team.reduce(own)
    return float(seconds / size) if size else 0.0


def _exchange_time(team: Team, ring: list[int], size: int, messages: int) -> float:
    """Times a message while every rank fetches from the one half-way round its ring. The slowest counts."""
    outgoing, incoming = np.ones((2, messages, size), np.uint8)
    source, target = (ring[(ring.index(team.rank) + way * (len(ring) // 2)) % len(ring)] for way in (1, -1))
    targets, sources = ([(rank, slice(n, n + 1)) for n in range(messages)] for rank in (target, source))

    def exchange() -> None:
        team.wait(team.begin_swap(outgoing, targets, incoming, sources))

    return float(_in_step(team, exchange).min()) / messages


def _in_step(team: Team, action: Callable[[], object]) -> Array:
    """The slowest rank's time in each of some calls, as `halomul multiply` takes it."""
    times = []
    for _ in range(_CALLS):
        team.meet()
        times.append(quickest(action, 1))
    return team.reduce(times, "MAX")


def _network(team: Team, ring: list[int]) -> tuple[float, float]:
    """The bandwidth and the latency."""
    size, latency = 1 << 20, _exchange_time(team, ring, 8, 16)
    whole_time = _exchange_time(team, ring, size, 8)
    return size / max(whole_time - latency, whole_time / 2), latency


def _with_network(team: Team, machine: Machine) -> Machine:
    hosts = team.share(socket.gethostname())
    by_host = sorted(range(team.size), key=lambda rank: hosts.index(hosts[rank]))  # half-way round is another host
    bandwidth, latency = _network(team, by_host)
    alone = _exchange_time(team, by_host, 8, 1) / 2  # a synchronous send ends when its receipt is back
    machine, counts = (
        replace(machine, bandwidth=bandwidth, latency=latency, step_latency=alone),
        Counter(hosts).values(),
    )
    if len(counts) == 1 or max(counts) == 1:
        return machine
    within = _network(team, [rank for rank in by_host if hosts[rank] == hosts[team.rank]])
    return replace(machine, node_bandwidth=within[0], node_latency=within[1], link_bandwidth=bandwidth * max(counts))


def _scaled_to_a_run(team: Team, machine: Machine, system: System, radii: Radii, parts: int) -> Machine:
    """A real product is slower than its kernels alone, so one is run, on as many of the parts as there are ranks.

    It waits for its slowest rank, checks its arguments, posts its messages, and reads a halo that is in no cache.
    """
    geometry, kept = system.geometry, np.arange(len(system.geometry))
    if parts > team.size:
        partitions = Partitions(geometry, automatic_grid(geometry, parts))
        owners = splits.bisect(partitions.boxes, partitions.widths, partitions.counts, min(parts, len(partitions)))
        kept = np.flatnonzero(owners[partitions.of_atom[:]] < team.size)
    sample = load_system(
        replace(geometry, positions=geometry.positions[kept], numbers=geometry.numbers[kept]), system.sizes[kept]
    )
    if len(sample.geometry) < _FEWEST_ATOMS * team.size:
        return machine
    per_node = team.on_node if knows_nodes(machine) else None
    bundles = team.from_first(
        lambda: balance(sample, team.size, *radii, machine=machine, effort=0.03, ranks_per_node=per_node)
    )
    layout = Layout(sample, bundles)
    a, b = radial(layout, radii[0], "float64"), radial(layout, radii[1], "float64")
    plan = Plan(a, b, radii[2], threads=1)
    c = plan(a, b)
    rounds: list[Array] = []
    while np.sum(rounds) < _DRIFT and len(rounds) < _MOST_ROUNDS:
        rounds.append(_in_step(team, lambda: plan(a, b, out=c)))
    usual = np.median(np.min(rounds, axis=1))  # a run reports the quickest of its calls

    compute, messages = (np.array(bundles.record["predicted"][name]) for name in ("compute", "communication"))
    factor = max(float(((usual - messages) / compute).min()), 0.5)
    slower = {name: factor * getattr(machine, name) for name in ("triplet_time", "block_time", "byte_time")}
    noise = max(float(np.quantile(rounds, 0.75) / usual - 1), 0.0)
    return replace(machine, flop_rate=machine.flop_rate / factor, noise=noise, **slower)


def calibrate(system: System, radii: Radii, ranks: int | None = None) -> Machine:
    """Calibrates for a job on `ranks`. All ranks measure at once, so they compete for memory as in a run."""
    team = Team.of()
    parts = _parts(system, radii, ranks or team.size)
    constants = kernel_constants(team, system, radii, parts) | _path_weights(team, system, radii, parts)
    machine = Machine(**constants, gather_time=_gather_time(team, system, radii, parts))
    if team.size == 1:
        doubt(
            "one rank cannot measure the network, so bandwidth and latency keep their defaults: run under mpirun "
            "-n 2 or more"
        )
    else:
        machine = _with_network(team, machine)
    return _scaled_to_a_run(team, machine, system, radii, parts)
