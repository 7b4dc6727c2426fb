"""The density solver on a real Hamiltonian: energy against cut-off, and time per atom against size."""

import argparse
import contextlib
import time

import numpy as np

from multiply import Layout, Matrix
from multiply.solvers import Step, density_matrix
from shared.base.errors import InputError
from tools.bench import Rows

_CUTOFFS, _ATOMS = (6, 8, 10, 12, 14), (250, 1000, 2500)
_TIMED_CUTOFF = 7.0
_TIMED_THRESHOLD = 1e-2  # shortens H and S so that the largest case fits in a few GB


class _Enough(Exception):
    pass


def _matrices(path: str, repeat: int = 1, threshold: float = 0) -> tuple[Matrix, Matrix]:
    layout = Layout(path, repeat=(repeat,) * 3)
    return Matrix.read(layout, f"{path}:H").drop(threshold), Matrix.read(layout, f"{path}:S").drop(threshold)


def _iteration_times(h: Matrix, s: Matrix, electrons: float) -> dict[str, float]:
    """The median iteration of each stage. The count of iterations is the unit cell's, whatever the size."""
    times: dict[str, list[float]] = {}

    def monitor(step: Step) -> None:
        times.setdefault(step.stage, []).append(time.perf_counter())
        if step.stage == "LNV" and step.iteration == 2:
            raise _Enough

    with contextlib.suppress(_Enough):
        density_matrix(h, s, electrons, _TIMED_CUTOFF, monitor=monitor)
    return {stage: float(np.median(np.diff(stamps))) for stage, stamps in times.items() if len(stamps) > 1}


def run(options: argparse.Namespace) -> Rows:
    if not options.hamiltonian or not options.electrons:
        raise InputError("this benchmark needs --hamiltonian, a SIESTA file, and --electrons")
    h, s = _matrices(options.hamiltonian)
    for cutoff in _CUTOFFS:
        began = time.perf_counter()
        result = density_matrix(h, s, options.electrons, cutoff)
        yield {
            "atoms": len(h.layout),
            "cut-off": cutoff,
            "energy": f"{result.energy:.4f}",
            "idempotency": result.idempotency,
            "seconds": time.perf_counter() - began,
        }
    for atoms in _ATOMS:
        repeat = round((atoms / len(h.layout)) ** (1 / 3))
        times = _iteration_times(
            *_matrices(options.hamiltonian, repeat, _TIMED_THRESHOLD), options.electrons * repeat**3
        )
        count = len(h.layout) * repeat**3
        yield {"atoms": count, "cut-off": int(_TIMED_CUTOFF)} | {
            f"{stage} (ms/atom/step)": 1e3 * seconds / count for stage, seconds in times.items()
        }
