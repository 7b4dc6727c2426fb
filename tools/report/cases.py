"""Bundle files and runs, paired up and checked, and what the report says of them in words and tables."""

import csv
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from balance.summary import METHOD_NAMES, NOMINAL, grid_lines, is_nominal
from shared import bundles as bundle_file
from shared import run_file
from shared.base.arrays import Array
from shared.base.errors import InputError, positive, whole
from shared.bundles import Bundles, numbers, read_document
from shared.formats import text

PREDICTED = ("atoms", "occupied_partitions", "compute", "communication", "flops", "fetched_bytes", "memory")
MEASURED = ("atoms", "kernel_time", "wait_time", "total_time", "flops", "fetched_bytes", "peak_memory")


@dataclass(frozen=True)
class Solve:
    """The steps of a density solve, and each stage's time by rank. `fill` is zero where it is not known."""

    stages: list[str]
    error: Array
    fill: Array
    stage_times: dict[str, Array]


@dataclass
class Case:
    """A bundle file, a run, or a run with its bundles. Times are in seconds, by rank."""

    name: str
    ranks: int
    bundles: Bundles | None = None
    predicted: dict[str, Array] = field(default_factory=dict)
    measured: dict[str, Array] = field(default_factory=dict)
    compared: dict[str, float] = field(default_factory=dict)  # T of the plain splits
    history: dict[str, Array] = field(default_factory=dict)
    links: dict[str, Array] = field(default_factory=dict)
    grid_blocks: Array | None = None  # of CONQUEST's integration grid, as they follow the partitions
    solve: Solve | None = None

    @property
    def predicted_times(self) -> Array:
        return self.predicted["compute"] + self.predicted["communication"]

    @property
    def busy_times(self) -> Array:
        """The measured times, without waiting: a quick rank's wait only mirrors a slow one's work."""
        return self.measured["total_time"] - self.measured["wait_time"]


def _columns(section: Any, names: tuple[str, ...], length: int | None) -> dict[str, Array]:
    if not section:
        return {}
    if not isinstance(section, dict):
        raise InputError(f"expected an object that holds {', '.join(names)}")
    shape = (numbers(section.get(names[0]), names[0]).size if length is None else length,)
    columns = {name: numbers(section.get(name), name, shape).astype(float) for name in names}
    if negative := [name for name, column in columns.items() if (column < 0).any()]:
        raise InputError(f"{negative[0]!r} must not be negative")
    return columns


def _from_bundles(name: str, bundles: Bundles) -> Case:
    record, case = bundles.record, Case(name, bundles.ranks, bundles)
    case.predicted = _columns(record.get("predicted"), PREDICTED, bundles.ranks)
    case.history = _columns(record.get("history"), ("step", "T", "mean"), None)
    case.links = _columns(record.get("links"), ("rank", "halo_rank", "bytes"), None)
    for end in ("rank", "halo_rank") if case.links else ():
        text.integers(case.links[end], 0, bundles.ranks - 1, "a link's rank")
    if grid := record.get("conquest_grid"):
        case.grid_blocks = _columns(grid, ("following_partitions",), bundles.ranks)["following_partitions"]
        for figure in ("T_even", "T_following"):
            positive(figure, grid.get(figure), or_zero=True)
        grid.setdefault("file", None)
    for method in ("hilbert", "rcb"):
        entry = record["compared"].get(method) if isinstance(record.get("compared"), dict) else None
        if isinstance(entry, dict) and positive("a plain split's T", entry.get("T"), or_zero=True):
            case.compared[METHOD_NAMES[method]] = entry["T"]
    return case


def _solve(section: Any, ranks: int) -> Solve | None:
    if section is None:
        return None
    steps, times = (section.get(name) if isinstance(section, dict) else None for name in ("steps", "stage_times"))
    if not (isinstance(steps, list) and all(isinstance(step, dict) for step in steps) and isinstance(times, dict)):
        raise InputError("'solve' must hold a list of 'steps', and 'stage_times' by stage")
    error, fill = (numbers([step.get(name) or 0 for step in steps], name, (len(steps),)) for name in ("error", "fill"))
    times = {stage: numbers(by_rank, stage, (ranks,)).clip(0) for stage, by_rank in times.items()}
    return Solve([str(step.get("stage")) for step in steps], error, fill, times)


def load(paths: list[str]) -> list[Case]:
    """A run belongs to the latest bundle file before it that has the same ranks, grid and atoms by rank."""
    documents = [
        read_document(path, {bundle_file.FORMAT: bundle_file.VERSION, run_file.FORMAT: run_file.VERSION})
        for path in paths
    ]
    short = len({Path(path).name for path in paths}) == len(set(paths))
    cases: list[Case] = []
    for path, document in zip(paths, documents, strict=True):
        name = Path(path).name if short else path
        with text.reading(path):
            if document["format"] == bundle_file.FORMAT:
                cases.append(_from_bundles(name, Bundles.from_document(document, path)))
                continue
            ranks = whole("ranks", document.get("ranks"))
            measured = _columns(document.get("measured") or {"atoms": None}, MEASURED, ranks)
            solve = _solve(document.get("solve"), ranks)
        fitting = [
            case
            for case in cases
            if case.bundles and case.ranks == ranks and list(case.bundles.grid) == document.get("grid")
        ]
        same = [
            case for case in fitting if np.array_equal(case.predicted.get("atoms", ()), measured["atoms"])
        ] or fitting
        if same and not same[-1].measured:
            same[-1].name, same[-1].measured = f"{same[-1].name} with {name}", measured
            same[-1].solve = solve
        elif same or not any(case.bundles for case in cases):
            cases.append(Case(name, ranks, measured=measured, solve=solve))
        else:
            raise InputError(
                f"{path} is a run on {ranks} ranks and grid {document.get('grid')}, which fits no bundle file "
                "named before it"
            )
    return cases


def spread(times: Array) -> float:
    return float(times.max() / times.mean()) if times.any() else 1.0


def figures(case: Case) -> dict[str, Any]:
    result: dict[str, Any] = {"name": case.name, "ranks": case.ranks, "compared": case.compared}
    for kind, times in (
        ("predicted", case.predicted and case.predicted_times),
        ("measured", case.measured and case.busy_times),
    ):
        if isinstance(times, np.ndarray):
            result[kind] = {
                "slowest_rank": int(times.argmax()),
                "T": float(times.max()),
                "max_over_mean": spread(times),
            }
    return result


def verdict(case: Case) -> list[str]:
    lines = []
    if case.predicted:
        times = case.predicted_times
        lines.append(
            f"Predicted: the slowest rank is {times.argmax()}, at {1e3 * times.max():.4g} ms; max/mean is "
            f"{spread(times):.3f}."
        )
        gains = [(round(1 - times.max() / slowest, 3), name) for name, slowest in case.compared.items()]
        if gains:
            lines.append(
                "That is "
                + " and ".join(f"{abs(gain):.1%} {'less' if gain >= 0 else 'more'} than {name}" for gain, name in gains)
                + "."
            )
        lines += [NOMINAL] * bool(case.bundles and is_nominal(case.bundles))
        lines += grid_lines(case.bundles) if case.bundles else []
    if case.measured:
        busy = case.busy_times
        lines.append(
            f"Measured: the slowest rank is {busy.argmax()}, at {1e3 * busy.max():.4g} ms without waiting; "
            f"max/mean is {spread(busy):.3f}. "
            f"The {'solve' if case.solve else 'product'} took {1e3 * case.measured['total_time'].max():.4g} ms."
        )
    return lines or ["This bundle file records no predictions."]


def comparison(cases: list[Case]) -> list[list[str]]:
    def cells(entry: dict[str, Any] | None) -> list[str]:
        return [f"{1e3 * entry['T']:.4g}", f"{entry['max_over_mean']:.3f}"] if entry else ["", ""]

    rows = [
        [row["name"], str(row["ranks"]), *cells(row.get("predicted")), *cells(row.get("measured"))]
        for row in map(figures, cases)
    ]
    return [["", "ranks", "predicted T (ms)", "max/mean", "measured T (ms)", "max/mean"], *rows]


def as_csv(cases: list[Case]) -> str:
    """A row per rank, in seconds and bytes."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(
        ["case", "rank", *(f"predicted_{name}" for name in PREDICTED), *(f"measured_{name}" for name in MEASURED)]
    )
    for case in cases:
        label = ("'" if case.name.startswith(tuple("=+-@\t\r")) else "") + case.name  # or a spreadsheet would run it
        columns = [case.predicted.get(name) for name in PREDICTED] + [case.measured.get(name) for name in MEASURED]
        writer.writerows(
            [label, rank, *("" if column is None else f"{column[rank]:.12g}" for column in columns)]
            for rank in range(case.ranks)
        )
    return stream.getvalue()
