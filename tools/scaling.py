"""Strong scaling of one structure: how many ranks are worth asking for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter
from tqdm import tqdm

from balance import Machine, balance
from shared.base import cli
from shared.system import System
from tools import launch
from tools.emulate import Radii, emulate

_WORTHWHILE = 0.7  # parallel efficiency


@dataclass(frozen=True)
class Point:
    """Times in seconds. All are emulated except `real`, the slowest of real ranks where there were cores enough."""

    ranks: int
    slowest: float
    mean: float
    quickest: float
    real: float | None


def measure(
    system: System,
    source: Any,
    ranks: int,
    radii: Radii,
    machine: Machine,
    flags: Sequence[object] = (),
    grid: Any = None,
    sweeps: int = 2,
) -> Point:
    """`source` is the path or the atoms that `system` came from, for the real run."""
    bundles = balance(system, ranks, *radii, machine=machine, grid=grid, effort=1 if grid else 0.25)
    times = emulate(system, bundles, radii, machine, sweeps=sweeps).times
    real = (
        max(launch.real_product(source, ranks, *flags, bundles=bundles)["total_time"])
        if ranks <= launch.cores()
        else None
    )
    return Point(ranks, float(times.max()), float(times.mean()), float(times.min()), real)


def strong(
    system: System, source: Any, counts: Sequence[int], radii: Radii, machine: Machine, flags: Sequence[object] = ()
) -> list[Point]:
    return [
        measure(system, source, ranks, radii, machine, flags)
        for ranks in tqdm(counts, "strong scaling", leave=False, disable=None)
    ]


def amdahl(points: list[Point]) -> tuple[float, float]:
    """t0 and x in t = t0·((1 − x) + x / ranks), fitted in relative terms."""
    terms = np.array([[1 / point.slowest, 1 / (point.ranks * point.slowest)] for point in points])
    serial, parallel = np.linalg.lstsq(terms, np.ones(len(points)), rcond=None)[0]
    return float(serial + parallel), float(parallel / (serial + parallel))


def summary(points: list[Point]) -> str:
    efficiency = [points[0].slowest * points[0].ranks / (point.slowest * point.ranks) for point in points]
    rows = [
        [
            str(p.ranks),
            f"{1e3 * p.slowest:.4g}",
            f"{p.slowest / p.mean:.3f}",
            f"{share:.0%}",
            "" if p.real is None else f"{1e3 * p.real:.4g}",
        ]
        for p, share in zip(points, efficiency, strict=True)
    ]
    worthwhile = max(point.ranks for point, share in zip(points, efficiency, strict=True) if share >= _WORTHWHILE)
    table = cli.table(["ranks", "emulated T (ms)", "emulated max/mean", "emulated efficiency", "real T (ms)"], rows)
    return f"{table}\n\nUp to {worthwhile} ranks keep the emulated efficiency above {_WORTHWHILE:.0%}."


def rank_axis(axes: Axes, points: list[Point]) -> None:
    axes.set_xscale("log")
    axes.set_xticks([point.ranks for point in points])
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(which="minor", bottom=False)
    axes.set(xlabel="ranks", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend(loc="best")


def draw_strong(axes: Axes, points: list[Point], name: str, colour: str) -> None:
    """The time summed over ranks, which perfect scaling would keep flat."""
    ranks = np.array([point.ranks for point in points])
    axes.plot(
        ranks,
        [1e3 * point.slowest * point.ranks for point in points],
        "o-",
        color=colour,
        markerfacecolor="white",
        label=f"{name}, emulated",
    )
    if real := [(point.ranks, 1e3 * point.real * point.ranks) for point in points if point.real]:
        axes.plot(*zip(*real, strict=True), "s", color=colour, label=f"{name}, real ranks")
    if len(points) > 2:
        t0, x = amdahl(points)
        axes.plot(ranks, 1e3 * t0 * ((1 - x) * ranks + x), ":", color=colour, label=f"Amdahl, x = {x:.4f}")
    axes.set_ylabel("slowest rank × ranks (ms)")
