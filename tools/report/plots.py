"""The report's pictures. Each draws on one pair of axes, for any number of ranks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from shared.base.arrays import Array
from shared.style import BLUE, GREEN, GREY, INK, ORANGE, PALETTE, PURPLE, RED
from tools.report.cases import Case

Plot = tuple[str, Callable[[Axes], None]]
_LABELLED_RANKS = 16


def _legend(axes: Axes) -> None:
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)


def _sorted_stack(axes: Axes, layers: list[tuple[str, str, Array]], key: Array, unit: str) -> None:
    order, below = np.argsort(-key, kind="stable"), np.zeros(len(key))
    for label, colour, values in layers:
        if len(key) <= _LABELLED_RANKS:
            axes.bar(
                np.arange(len(key)),
                values[order],
                bottom=below,
                color=colour,
                label=label,
                tick_label=order.astype(str),
            )
        else:
            axes.stairs(below + values[order], baseline=below, fill=True, color=colour, label=label, linewidth=0)
            axes.set_xlim(0, len(key))
        below = below + values[order]
    axes.set(xlabel="rank, largest first" if len(key) <= _LABELLED_RANKS else "ranks, largest first", ylabel=unit)
    axes.use_sticky_edges = False
    axes.set_ylim(bottom=0, top=1.05 * below.max() or 1)


def _predicted(case: Case, axes: Axes) -> None:
    layers = [
        ("compute", BLUE, 1e3 * case.predicted["compute"]),
        ("communication", ORANGE, 1e3 * case.predicted["communication"]),
    ]
    _sorted_stack(axes, layers, case.predicted_times, "ms")
    for (name, slowest), style in zip(case.compared.items(), ("--", ":"), strict=False):
        axes.axhline(1e3 * slowest, color=INK, linestyle=style, linewidth=1.1, label=f"slowest with {name}")
        axes.set_ylim(top=max(axes.get_ylim()[1], 1.05e3 * slowest))
    _legend(axes)


def _measured(case: Case, axes: Axes) -> None:
    kernel, wait, total = (1e3 * case.measured[f"{part}_time"] for part in ("kernel", "wait", "total"))
    layers = [
        ("kernel", BLUE, kernel),
        ("other", GREY, np.maximum(total - kernel - wait, 0)),
        ("waiting", ORANGE, wait),
    ]
    _sorted_stack(axes, layers, case.busy_times, "ms")
    _legend(axes)


def _grid_blocks(case: Case, axes: Axes) -> None:
    assert case.grid_blocks is not None
    _sorted_stack(axes, [("following the partitions", GREEN, case.grid_blocks)], case.grid_blocks, "blocks")
    axes.axhline(case.grid_blocks.mean(), color=INK, linestyle="--", linewidth=1.1, label="with --conquest-blocks")
    _legend(axes)


def _against(case: Case, axes: Axes) -> None:
    x, y = 1e3 * case.predicted["compute"], 1e3 * case.measured["kernel_time"]
    ratio = y.sum() / x.sum() if x.any() else 1
    line = np.array([0, 1.15 * x.max() or 1])
    axes.fill_between(
        line,
        0.9 * ratio * line,
        1.1 * ratio * line,
        color=GREY,
        alpha=0.3,
        linewidth=0,
        label=f"{ratio:.2f} × predicted, ± 10%",
    )
    axes.plot(line, line, color=INK, linewidth=1, linestyle="--", label="as predicted")
    axes.scatter(x, y, s=max(40 / np.sqrt(len(x) / 2), 4), color=BLUE, zorder=3, rasterized=True)
    axes.set(
        xlabel="predicted compute (ms)",
        ylabel="measured kernel (ms)",
        xlim=line,
        ylim=(0, 1.15 * max(x.max(), y.max()) or 1),
    )
    _legend(axes)


def _slice(case: Case) -> tuple[Array, Array, str]:
    """The layer of partitions that shows most: owners (-1 where empty), its two edge vectors, and a caption."""
    bundles = case.bundles
    assert bundles
    owners: Any = bundles.owners()
    for labels, occupied in zip(bundles.bundles, case.predicted.get("occupied_partitions", ()), strict=False):
        owners[labels[int(occupied) :]] = -1
    owners = owners.reshape(bundles.grid)
    structure = bundles.record.get("structure", {})
    edges = np.array(structure.get("cell", np.diag(bundles.grid)), float)
    span = np.array(structure.get("span", [[0] * 3, [1] * 3]))
    edges = np.where(np.linalg.norm(edges, axis=1, keepdims=True) > 0, edges, np.eye(3)) * (span[1] - span[0])[:, None]

    def fullest(axis: int) -> tuple[int, int, int]:
        layer = int(np.argmax([(owners.take(n, axis) >= 0).sum() for n in range(bundles.grid[axis])]))
        return len(np.unique(owners.take(layer, axis).clip(0))), axis, layer

    _, axis, layer = max(map(fullest, range(3)))
    u, v = np.delete(edges, axis, axis=0)
    along = u @ v / np.linalg.norm(u)
    plane = np.array([[np.linalg.norm(u), 0], [along, np.sqrt(max(v @ v - along**2, 1e-6))]])
    return (
        owners.take(layer, axis),
        plane,
        f"Å; layer {layer + 1} of {bundles.grid[axis]} along {'abc'[axis]}; white is empty",
    )


def _bundles(case: Case, axes: Axes) -> None:
    owners, plane, caption = _slice(case)
    corners = np.stack(np.meshgrid(*(np.linspace(0, 1, n + 1) for n in owners.shape), indexing="ij"), axis=-1) @ plane
    touching, borders = nx.empty_graph(np.unique(owners[owners >= 0]).tolist()), []
    for du, dv in ((1, 0), (0, 1)):
        here, there = owners[: owners.shape[0] - du, : owners.shape[1] - dv], owners[du:, dv:]
        u, v = np.nonzero(here != there)
        touching.add_edges_from(
            pair for pair in zip(here[u, v].tolist(), there[u, v].tolist(), strict=True) if min(pair) >= 0
        )
        borders.append(np.stack([corners[u + du, v + dv], corners[u + 1, v + 1]], axis=1))
    colour = np.zeros(case.ranks)
    for rank, number in nx.greedy_color(touching).items():  # neighbours differ, however many ranks there are
        colour[rank] = number % len(PALETTE)
    shown: Any = np.ma.masked_where(owners < 0, colour[owners])
    axes.pcolormesh(
        corners[..., 0],
        corners[..., 1],
        shown,
        cmap=ListedColormap(PALETTE),
        vmin=-0.5,
        vmax=len(PALETTE) - 0.5,
        alpha=0.8,
        rasterized=True,
    )
    axes.add_collection(
        LineCollection(list(np.concatenate(borders)), colors=INK, linewidths=min(15 / max(owners.shape), 0.8))
    )
    centres = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    for rank in touching if len(touching) <= 40 else ():
        own = centres[owners == rank]
        x, y = own[np.linalg.norm(own - np.median(own, axis=0), axis=1).argmin()]
        axes.text(
            x,
            y,
            str(rank),
            ha="center",
            va="center",
            fontsize=7,
            bbox={"facecolor": "white", "linewidth": 0, "alpha": 0.8, "pad": 1},
        )
    axes.set(aspect="equal", xlabel=caption)
    axes.spines[:].set_visible(True)


def _annealing(case: Case, axes: Axes) -> None:
    steps = case.history["step"] / 1e6
    axes.plot(steps, 1e3 * case.history["T"], color=BLUE, linewidth=1.2, label="slowest rank")
    axes.plot(steps, 1e3 * case.history["mean"], color=GREEN, linestyle="--", label="mean")
    if case.predicted:
        axes.axhline(1e3 * case.predicted_times.max(), color=INK, linestyle=":", linewidth=1, label="best, as written")
    axes.set(xlabel="steps (millions)", ylabel="predicted ms")
    _legend(axes)


def _traffic(case: Case, axes: Axes) -> None:
    group = -(-case.ranks // 96)
    edges = np.arange(0, case.ranks + group, group) - 0.5
    traffic = np.histogram2d(
        case.links["rank"], case.links["halo_rank"], [edges, edges], weights=case.links["bytes"] / 1e6
    )[0]
    image = axes.pcolormesh(edges, edges, np.ma.masked_equal(traffic, 0), cmap="viridis_r", vmin=0, rasterized=True)
    axes.figure.colorbar(
        image, ax=axes, label="MB per product" + (f", by groups of {group}" if group > 1 else ""), shrink=0.85
    )
    axes.set(aspect="equal", xlabel="rank that sends", ylabel="rank that fetches")
    axes.invert_yaxis()
    axes.spines[:].set_visible(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))


def _memory(case: Case, axes: Axes) -> None:
    peak = case.measured.get("peak_memory")
    if case.predicted:
        total = case.predicted["memory"]
        halo = np.minimum(case.predicted["fetched_bytes"], total)
        layers = [("own rows", GREEN, (total - halo) / 1e6), ("halo", PURPLE, halo / 1e6)]
        if peak is not None:
            layers.append(("rest of the measured peak", GREY, np.maximum(peak - total, 0) / 1e6))
    else:
        layers = [("measured peak", RED, case.measured["peak_memory"] / 1e6)]
    _sorted_stack(axes, layers, np.sum([values for *_, values in layers], axis=0), "MB")
    _legend(axes)


def _stage_colours(case: Case) -> dict[str, str]:
    assert case.solve
    stages = dict.fromkeys([*case.solve.stages, *case.solve.stage_times])
    return {stage: PALETTE[n % len(PALETTE)] for n, stage in enumerate(stages)}


def _by_step(name: str, meaning: str, case: Case, axes: Axes) -> None:
    assert case.solve
    values, stages = getattr(case.solve, name), np.array(case.solve.stages)
    for stage, colour in _stage_colours(case).items():
        own = (stages == stage) & (values > 0)
        axes.plot(np.arange(len(values)), np.where(own, values, np.nan), "o-", color=colour, markersize=4, label=stage)
    axes.set(xlabel="step", ylabel=meaning)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if name == "error" and values.any():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:.0e}")
        axes.minorticks_off()
    _legend(axes)


def _stages(case: Case, axes: Axes) -> None:
    assert case.solve
    colours, times = _stage_colours(case), case.solve.stage_times
    layers = [(stage, colours[stage], seconds) for stage, seconds in times.items()]
    _sorted_stack(axes, layers, np.sum(list(times.values()), axis=0), "seconds, without waiting")
    _legend(axes)


def plots(case: Case) -> list[Plot]:
    wanted: list[tuple[str, Callable[[Case, Axes], None], object]] = [
        ("Convergence", partial(_by_step, "error", "error of the stage"), case.solve),
        ("Fill", partial(_by_step, "fill", "values for each orbital, on rank 0"), case.solve and case.solve.fill.any()),
        ("Time by stage and rank", _stages, case.solve and case.solve.stage_times),
        ("Predicted time per rank", _predicted, case.predicted),
        ("Measured time per rank", _measured, case.measured),
        ("Predicted against measured", _against, case.predicted and case.measured and not case.solve),
        ("CONQUEST's integration grid", _grid_blocks, case.grid_blocks is not None),
        ("Bundles in the cell", _bundles, case.bundles),
        ("Annealing", _annealing, case.history),
        ("Who talks to whom", _traffic, case.links and case.links["bytes"].any()),
        ("Memory per rank", _memory, case.predicted or case.measured),
    ]
    return [(title, partial(draw, case)) for title, draw, possible in wanted if possible]


def _overlay(series: list[tuple[int, str, Array]], axes: Axes) -> None:
    for number, name, times in series:
        style: Any = {"color": PALETTE[number % 6], "linestyle": ("-", "--", ":", "-.")[number % 4], "linewidth": 1.8}
        axes.stairs(
            1e3 * np.sort(times)[::-1],
            np.linspace(0, 100, len(times) + 1),
            baseline=None,
            label=f"{number + 1}: {name[:28]}",
            **style,
        )
    axes.set(xlabel="% of ranks, slowest first", ylabel="ms", xlim=(0, 100))
    _legend(axes)


def comparison_plots(cases: list[Case]) -> list[Plot]:
    series = {
        "Predicted time, compared": [
            (n, case.name, case.predicted_times) for n, case in enumerate(cases) if case.predicted
        ],
        "Measured time without waiting, compared": [
            (n, case.name, case.busy_times) for n, case in enumerate(cases) if case.measured
        ],
    }
    return [(title, partial(_overlay, lines)) for title, lines in series.items() if len(lines) > 1]
