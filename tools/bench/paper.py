"""The paper's experiments, with its figures beside ours."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from balance import Bundles, Machine, balance
from shared import pairs, style
from shared.system import load_system
from tools import launch, scaling, systems
from tools.bench import LS, MINIMAL, WIDE, Rows
from tools.bench.yardsticks import gemm_rate
from tools.emulate import emulate

_ATOMS_PER_RANK = 80
_ROUNDS = 3
_SWEEPS = 6  # the slowest of many ranks is otherwise the one that met the most noise


def _row(what: str, ours: float, theirs: Any = None) -> dict[str, Any]:
    return {"figure": what, "here": f"{ours:.5g}" if 0.99 < ours < 1 else ours, "paper": theirs}


def _in_turn(measures: list[Callable[[], scaling.Point]]) -> list[scaling.Point]:
    """Returns the best of several rounds, as a machine's speed drifts by more than the figures that are compared."""
    rounds = [[measure() for measure in measures] for _ in range(_ROUNDS)]

    def best(points: tuple[scaling.Point, ...]) -> scaling.Point:
        real = min((point.real for point in points if point.real), default=None)
        return replace(min(points, key=lambda point: point.slowest), real=real)

    return list(map(best, zip(*rounds, strict=True)))


def _weak(machine: Machine, seed: int) -> list[scaling.Point]:
    """Cubic partitions of 20 atoms, four to a rank."""
    points = []
    for edge in tqdm((2, 4, 6, 8, 10), "weak scaling", leave=False, disable=None):
        atoms, ranks = systems.random_box(20 * edge**3, seed), edge**3 // 4
        points.append(scaling.measure(load_system(atoms), atoms, ranks, LS, machine, grid=(edge,) * 3, sweeps=_SWEEPS))
    return points


def _draw(weak: list[scaling.Point], maximal: list[scaling.Point], minimal: list[scaling.Point], path: str) -> None:
    with style.styled():
        figure = Figure((10, 4))
        left, right = figure.subplots(1, 2)
        for name, marker, colour in (
            ("slowest", "^-", style.RED),
            ("mean", "o-", style.BLUE),
            ("quickest", "v-", style.GREEN),
        ):
            left.plot(
                [p.ranks for p in weak],
                [1e3 * getattr(p, name) for p in weak],
                marker,
                color=colour,
                markerfacecolor="white",
                label=f"{name}, emulated",
            )
        if real := [(point.ranks, 1e3 * point.real) for point in weak if point.real]:
            left.plot(*zip(*real, strict=True), "s", color=style.INK, label="slowest, real ranks")
        left.set(title=f"Weak scaling, {_ATOMS_PER_RANK} atoms per rank", ylabel="time per rank (ms)")
        scaling.rank_axis(left, weak)
        scaling.draw_strong(right, maximal, "maximal", style.BLUE)
        scaling.draw_strong(right, minimal, "minimal", style.ORANGE)
        right.set_title("Strong scaling, 4,096 atoms")
        scaling.rank_axis(right, maximal)
        style.save(figure, path)


def _plan_memory(ranks: int, machine: Machine, seed: int) -> float:
    system = load_system(systems.random_box(_ATOMS_PER_RANK * ranks, seed))
    edge = round((8 * ranks) ** (1 / 3))
    bundles = balance(system, ranks, *LS, method="rcb", grid=(edge,) * 3)
    return float(emulate(system, bundles, LS, machine, ranks=range(0, ranks, ranks // 16), sweeps=1).index_bytes.mean())


def run(options: argparse.Namespace) -> Rows:
    output, seed = options.output or "scaling.png", options.seed
    style.picture_format(output)
    machine = launch.machine_for(options.machine)
    weak = _weak(machine, seed)
    yield _row(
        "weak scaling, emulated: rise of the slowest rank from 16 to 250 ranks (%)",
        100 * (weak[-1].slowest / weak[1].slowest - 1),
        4,
    )
    yield _row(
        "weak scaling, emulated: slowest over mean at 250 ranks (%)", 100 * (weak[-1].slowest / weak[-1].mean - 1), 6.4
    )

    atoms, counts = systems.random_box(4096, seed), [2**n for n in range(9)]
    system = load_system(atoms)
    both = [
        _in_turn([partial(scaling.measure, system, atoms, ranks, radii, machine) for radii in (LS, MINIMAL)])
        for ranks in tqdm(counts, "strong scaling", leave=False, disable=None)
    ]
    maximal, minimal = map(list, zip(*both, strict=True))
    _draw(weak, maximal, minimal, output)
    yield _row("strong scaling, emulated: Amdahl's x", scaling.amdahl(maximal)[1], "0.9986")
    yield _row(
        "minimal over maximal, emulated, 16 to 256 ranks (%)",
        100 * float(np.mean([n.slowest / x.slowest - 1 for n, x in zip(minimal[4:], maximal[4:], strict=True)])),
        16,
    )
    for slower, quicker in zip(minimal, maximal, strict=True):
        if slower.real and quicker.real:
            yield _row(f"minimal over maximal, {slower.ranks} real ranks (%)", 100 * (slower.real / quicker.real - 1))

    crystal = load_system(systems.crystal(6))
    kernel = emulate(crystal, balance(crystal, 16, *WIDE, grid=(4, 4, 4), effort=0.1), WIDE, machine)
    rate = float(np.mean(kernel.flops / kernel.compute))
    yield _row("1,728 crystalline atoms, 16 emulated ranks: kernel GFLOP/s", rate / 1e9, 0.1014)
    yield _row("the same, in % of dgemm (the paper: of peak)", 100 * rate / gemm_rate(5), 8.4)

    whole = Bundles((1, 1, 1), [np.zeros(1, np.int64)])
    for radii in ((8.46, 4.23, 10.5), (8.46, 4.23, 8.46), (8.46, 8.46, 8.46), (10.5, 4.23, 8.46)):
        name = pairs.choose_kernel(radii[0], radii[2])
        counted = emulate(system, replace(whole, record={"job": {"kernel": name}}), radii, machine, sweeps=1)
        yield _row(
            f"η of the {name} kernel at {radii}",
            counted.triplets[0] / counted.visits[0],
            max(pairs.eta_max(*radii), pairs.eta_min(*radii)),
        )
    for ranks in (16, 256, 4096):
        yield _row(f"a rank's plan at {ranks:,} emulated ranks (kB)", _plan_memory(ranks, machine, seed) / 1e3)
