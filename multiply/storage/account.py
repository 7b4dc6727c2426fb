"""The products that a rank has done on some atoms' matrices, for a run file or for the balancer."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from multiply.ranks.team import Team, traffic
from multiply.storage.blocking import Domain
from shared import run_file
from shared.base.arrays import Array, run_starts
from shared.base.jit import compiler_clock

_DENSE_WORK, _NOMINAL_RATE = 1e6, 1e10  # flops for each atom and k-point; flop/s


def _clock() -> float:
    """It stands still while code is compiled, and while the rank waits for others."""
    return time.perf_counter() - compiler_clock.seconds() - traffic.waited


class Account:
    def __init__(self) -> None:
        self.flops, self.arithmetic_time = 0, 0.0
        self.transfer_time = 0.0  # to and from a caller's own arrays
        self._work: dict[bytes, tuple[Array, Array]] = {}  # labels and amounts, for the atoms and for each set of tiles
        self.work_time, self.fetched_bytes = 0.0, 0

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        began, received = _clock(), traffic.received_bytes
        yield
        self.work_time += max(_clock() - began, 0)
        self.fetched_bytes += traffic.received_bytes - received

    def work_in(self, domain: Domain, labels: Array) -> Array:
        """Returns the work of this rank's atoms or pieces, which lie in these partitions, for adding to.

        It is in flops, or what takes as long.
        """
        if domain.fingerprint not in self._work:
            self._work[domain.fingerprint] = labels, np.zeros(len(labels))
        return self._work[domain.fingerprint][1]

    def add_dense(self, domain: Domain, points: int, seconds: float) -> None:
        """Enter a diagonalisation. No bundles would change its time, so every atom gets the same nominal work."""
        self.arithmetic_time += seconds
        self.work_in(domain, domain.labels)[:] += points * _DENSE_WORK
        self.work_time += len(domain.atoms) * points * _DENSE_WORK / _NOMINAL_RATE

    def clear(self) -> None:
        """Start again to measure work."""
        self._work, self.work_time, self.fetched_bytes = {}, 0.0, 0

    def _by_partition(self, team: Team, domain: Domain, calls: int) -> dict[str, list[int]]:
        """Lists the occupied partitions along the curve. Only rank 0 gets them all."""
        runs = run_starts(domain.labels)
        own = domain.labels[runs[:-1]], domain.spots[runs[:-1]], np.diff(runs)
        labels, amounts = map(np.concatenate, zip((own[0], np.zeros(len(own[0]))), *self._work.values(), strict=True))
        touched, which = np.unique(labels, return_inverse=True)
        shares = team.collect((*own, touched, np.bincount(which, amounts, len(touched))))
        if team.rank:
            return {}
        labels, spots, counts, touched, work = map(np.concatenate, zip(*shares, strict=True))
        labels, first, which = np.unique(labels, return_index=True, return_inverse=True)
        atoms, work = np.bincount(which, counts), np.bincount(np.searchsorted(labels, touched), work, len(labels))
        along, columns = np.argsort(spots[first]), {"labels": labels, "atoms": atoms, "work": work / calls}
        return {name: np.rint(column[along]).astype(np.int64).tolist() for name, column in columns.items()}

    def document(
        self, team: Team, domain: Domain, figures: dict[str, Any], calls: int = 1, by_partition: bool = True
    ) -> dict[str, Any]:
        """What `balance` takes as `measured`, for one of so many calls, with more figures. Only rank 0's is whole."""
        work = sum(float(amounts.sum()) for _, amounts in self._work.values())
        totals = {"work": float(work), "work_time": self.work_time, "work_bytes": self.fetched_bytes}
        mine = {name: total / calls for name, total in totals.items()} | figures
        by_rank = team.collect(mine)
        return {
            "format": run_file.FORMAT,
            "version": run_file.VERSION,
            "ranks": team.size,
            "grid": list(domain.known.grid),
            "partitions": self._by_partition(team, domain, calls) if by_partition else {},
            "measured": {name: [own[name] for own in by_rank] for name in mine},
        }
