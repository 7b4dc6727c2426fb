"""What a rank pays for each atom of the whole system, from the same share of it on few real ranks and on more."""

import argparse
import json
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from multiply import Layout, Matrix
from multiply.ranks.launcher import mpi
from multiply.ranks.team import Team, traffic
from shared.formats.structures.by_ase import without_mpi
from tools import launch, systems
from tools.bench import Rows, judged

_RANKS = 4, 16
_MOLECULES, _CELLS = 256, 4  # in a cell, and along each edge of a rank's share, which is 49,152 atoms
_SIZES, _ROUNDS = "O=4,H=1", 4


def _repeat(ranks: int) -> tuple[int, int, int]:
    """The shares lie in a row, so that a rank's neighbourhood is the same however many there are."""
    return _CELLS * ranks, _CELLS, _CELLS


def _laid_out(path: Path, repeat: tuple[int, int, int] | None, comm: Any) -> object:
    layout = Layout(path, block_size=_SIZES, comm=comm, repeat=repeat)
    return layout.tiled(), Matrix.zeros(layout, 2.0)


def _seconds(job: Callable[[], object]) -> float:
    """The ranks share cores, so the clock is each one's own, and it stops while that one waits."""
    Team.of().meet()
    with mock.patch.object(time, "perf_counter", time.thread_time):
        began = time.thread_time() - traffic.waited
        job()
        return time.thread_time() - traffic.waited - began


def _bytes(job: Callable[[], object]) -> tuple[int, int]:
    """Returns those that are held, and those at the peak."""
    tracemalloc.start()
    kept, figures = job(), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del kept
    return figures


def count() -> None:
    """A program for the larger number of ranks. They also work as several teams of the smaller, on cores as crowded."""
    folder, few, world, found = Path(sys.argv[1]), int(sys.argv[2]), mpi().COMM_WORLD, {}
    cell, comms = folder / "cell.xyz", (world.Split(world.rank // few), world)
    files = [folder / f"{comm.size}-{world.rank // comm.size}.h5" for comm in comms]
    for comm, file in zip(comms, files, strict=True):
        Matrix.identity(Layout(cell, block_size=_SIZES, comm=comm, repeat=_repeat(comm.size))).write(file)
    for name, jobs in (
        ("repeat=", [partial(_laid_out, cell, _repeat(comm.size), comm) for comm in comms]),
        ("a file", [partial(_laid_out, file, None, comm) for comm, file in zip(comms, files, strict=True)]),
    ):
        seconds = np.min([list(map(_seconds, jobs)) for _ in range(_ROUNDS)], axis=0)
        found[name] = (Team.of().reduce(np.column_stack([seconds, list(map(_bytes, jobs))])) / world.size).tolist()
    if world.rank == 0:
        print(json.dumps(found))


def run(options: argparse.Namespace) -> Rows:
    few, many = _RANKS
    with tempfile.TemporaryDirectory() as folder:
        with without_mpi():
            systems.water(_MOLECULES, options.seed).write(Path(folder, "cell.xyz"), parallel=False)
        found = launch.run_python(many, "-P", "-c", f"from {__name__} import count; count()", folder, few)
    for source, (on_few, on_many) in found.items():
        seconds, held, peak = np.subtract(on_many, on_few) / (3 * _MOLECULES * _CELLS**3 * (many - few))
        yield judged(f"from {source}: a rank's mean seconds on {few} ranks", on_few[0])
        yield judged("  µs more for each atom of the whole system", 1e6 * seconds, most=0.02)
        yield judged("  bytes more that are held for each", held, most=4)
        yield judged("  bytes more for each at the peak", peak, most=4)
