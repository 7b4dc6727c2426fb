"""The products that a rank has done on some atoms' matrices, for a run file or for the balancer."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from multiply.ranks.team import Team, traffic
from shared import run_file
from shared.base.arrays import Array
from shared.base.jit import compiler_clock
from shared.space.partitions import Partitions

_DENSE_WORK, _NOMINAL_RATE = 1e6, 1e10  # flops for each atom and k-point; flop/s


def _clock() -> float:
    """It stands still while code is compiled, and while the rank waits for others."""
    return time.perf_counter() - compiler_clock.seconds() - traffic.waited


class Account:
    def __init__(self, atoms: int) -> None:
        self.flops, self.arithmetic_time = 0, 0.0
        self.work = np.zeros(atoms)  # by atom, in flops or what takes as long; a tile's is shared among its orbitals
        self.work_time, self.fetched_bytes = 0.0, 0

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        began, received = _clock(), traffic.received_bytes
        yield
        self.work_time += max(_clock() - began, 0)
        self.fetched_bytes += traffic.received_bytes - received

    def add_dense(self, atoms: Array, points: int, seconds: float) -> None:
        """Enter a diagonalisation. No bundles would change its time, so every atom gets the same nominal work."""
        self.arithmetic_time += seconds
        self.work[atoms] += points * _DENSE_WORK
        self.work_time += len(atoms) * points * _DENSE_WORK / _NOMINAL_RATE

    def clear(self) -> None:
        """Start again to measure work."""
        self.work[:], self.work_time, self.fetched_bytes = 0, 0.0, 0

    def document(self, team: Team, partitions: Partitions, figures: dict[str, Any], calls: int = 1) -> dict[str, Any]:
        """What `balance` takes as `measured`, for one of so many calls, with more figures. Only rank 0's is whole."""
        work = np.bincount(partitions.of_atom[:], self.work, len(partitions))
        touched = np.flatnonzero(work)
        totals = {"work": float(work.sum()), "work_time": self.work_time, "work_bytes": self.fetched_bytes}
        mine = {name: total / calls for name, total in totals.items()} | figures
        numbers, amounts, by_rank = zip(*team.collect((touched, work[touched], mine)), strict=True)
        total = np.bincount(np.concatenate(numbers), np.concatenate(amounts), len(partitions))
        return {
            "format": run_file.FORMAT,
            "version": run_file.VERSION,
            "ranks": team.size,
            "grid": list(partitions.grid),
            "partitions": {
                "labels": partitions.labels.tolist(),
                "atoms": partitions.counts.tolist(),
                "work": np.rint(total / calls).astype(np.int64).tolist(),
            },
            "measured": {name: [own[name] for own in by_rank] for name in mine},
        }
