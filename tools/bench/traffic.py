"""What each rank asks of MPI. These are counts, so more ranks than cores do no harm."""

import argparse
import itertools
import json
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from multiply import Layout, Matrix, Plan, product
from multiply.layout import distribution_of
from multiply.primitives import deferring
from multiply.ranks.launcher import launcher_rank
from multiply.ranks.team import Traffic, traffic
from multiply.solvers import Step, density_matrix
from tools import launch
from tools.bench import Rows, data_folder

_RANKS = 2, 4
_ELECTRONS = 512  # in the cell of water
_CUTOFF = 5.0


def _since(before: Traffic) -> list[int]:
    return [getattr(traffic, n) - getattr(before, n) for n in ("steps", "all_to_alls", "collectives", "received_bytes")]


def _repeated(action: Callable[[], object]) -> list[int]:
    """Counts an action once it has been done before."""
    action()
    before = replace(traffic)
    action()
    return _since(before)


def _solved(name: str, stage: str, solve: Callable[[Callable[[Step], None]], object]) -> dict[str, list[int]]:
    """The whole solve, and the median step of one stage."""
    first, marks = replace(traffic), []
    solve(lambda step: marks.append(_since(first)) if step.stage == stage else None)
    steps = sorted([b - a for a, b in zip(*pair, strict=True)] for pair in itertools.pairwise(marks))
    return {name: _since(first), f"  a step of {stage}": steps[len(steps) // 2]}


def count(folder: Path) -> list[dict[str, Any]]:
    """It runs on the ranks. Each figure is the largest of any."""
    layout = Layout(folder / "H.h5")
    h, s = (Matrix.read(layout, folder / f"{name}.h5").restrict(_CUTOFF + 2) for name in "HS")
    plan, tiled = Plan(h, s), s.redistribute(layout.tiled())
    found = {
        "Plan call": _repeated(lambda: plan(h, s)),
        "cached a @ b": _repeated(lambda: h @ s),
        "2 * a + b": _repeated(lambda: 2 * h + s),
    }
    with layout.deferred_errors():
        found["2 * (a @ b) + b, errors deferred"] = _repeated(lambda: 2 * (h @ s) + s)
    with deferring(layout):
        for name, hermitian in (("screened", False), ("Hermitian", True)):
            found[f"{name} product in a solve"] = _repeated(
                partial(product, tiled, tiled, threshold=1e-5, hermitian=hermitian)
            )
    found |= _solved(
        "solve", "purification", lambda m: density_matrix(h, s, _ELECTRONS, accuracy=1e-5, method="screened", monitor=m)
    )
    found |= _solved("solve in a cut-off", "LNV", lambda m: density_matrix(h, s, _ELECTRONS, _CUTOFF, monitor=m))
    largest = distribution_of(layout).team.reduce(list(found.values()), "MAX").tolist()
    return [
        {
            "call": name,
            "ranks": layout.ranks,
            "steps": steps,
            "all-to-alls": wide,
            "collectives": n,
            "kB received": received / 1e3,
        }
        for name, (steps, wide, n, received) in zip(found, largest, strict=True)
    ]


def main() -> None:
    rows = count(Path(sys.argv[1]))
    if launcher_rank() == 0:
        print(json.dumps(rows))


def run(options: argparse.Namespace) -> Rows:
    folder = data_folder(options, "hamiltonians/water-sz")
    for ranks in _RANKS:
        yield from launch.run_python(ranks, "-P", "-c", f"from {__name__} import main; main()", folder)
