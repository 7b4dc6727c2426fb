"""Diagonalising at Γ, beside the bare calls of LAPACK on one rank and of ScaLAPACK on two."""

import argparse
import itertools
import json
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy
from ase.build import bulk

from multiply import Layout, Matrix
from multiply.commands.product import radial
from multiply.ranks.team import Team
from multiply.solvers import density_matrix
from multiply.solvers.diagonalise import constants, library, scalapack
from tools import launch
from tools.bench import Rows

_ORBITALS = {"float64": 2000, "complex128": 1300}
_TEMPERATURE, _ROUNDS = 0.01, 3
_MOST_TIME, _MOST_MATRICES, _MOST_TIME_ON_TWO = 1.15, 5, 1.2


def _metal(orbitals: int, block_size: int, dtype: str) -> tuple[Matrix, Matrix]:
    """A disordered crystal of about so many orbitals, which is half full."""
    atoms = bulk("Cu").repeat(int(np.ceil((orbitals / block_size) ** (1 / 3))))[: orbitals // block_size]
    atoms.rattle(0.1)
    layout = Layout(atoms, block_size=block_size, gamma=True)
    h = radial(layout, 4.0, np.dtype(dtype)).symmetrised()
    h.values[:] *= np.cos(np.arange(len(h.values)) ** 2.0)
    h = h.symmetrised()
    return h, Matrix.identity(layout, dtype) + 0.3 / max(map(abs, h.gershgorin())) * h


def _solve(h: Matrix, s: Matrix) -> None:
    density_matrix(h, s, h.shape[0], temperature=_TEMPERATURE, accuracy=1e-5, method="diagonalise")


def _by_eigh(h: Any, s: Any) -> None:
    dense = h.toarray("F"), s.toarray("F")
    levels, vectors = scipy.linalg.eigh(*dense, overwrite_a=True, overwrite_b=True, driver="gvd", check_finite=False)
    filled = scipy.special.expit((np.median(levels) - levels) / _TEMPERATURE)
    scaled = vectors[:, filled > 1e-14] * np.sqrt(filled[filled > 1e-14])
    scaled @ (scaled.T if scaled.dtype.kind == "f" else scaled.conj().T)


def _seconds(work: Callable[..., None], *arguments: Any) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def on_ranks() -> None:
    """A program for two ranks, which are made to use ScaLAPACK whether or not it pays."""
    (h, s), call, bare = _metal(int(sys.argv[1]), 1, sys.argv[2]), scalapack.call, [0.0]

    def timed_call(*arguments: Any) -> None:
        bare[0] += _seconds(call, *arguments)

    with (
        mock.patch.object(scalapack, "call", timed_call),
        mock.patch.multiple(constants, SCALAPACK_POWER=9, COLUMN_WAIT=0),
    ):
        _solve(h, s)
        bare[0] = 0
        seconds = _seconds(_solve, h, s)
    if Team.of().rank == 0:
        print(json.dumps({"halomul (s)": seconds, "bare calls (s)": bare[0]} if library.found() else {}))


def run(options: argparse.Namespace) -> Rows:
    for (dtype, orbitals), block_size in itertools.product(_ORBITALS.items(), (1, 13)):
        h, s = _metal(orbitals, block_size, dtype)
        sparse = h.to_scipy(), s.to_scipy()
        ours, bare = np.min([(_seconds(_solve, h, s), _seconds(_by_eigh, *sparse)) for _ in range(_ROUNDS)], axis=0)
        tracemalloc.start()
        _solve(h, s)
        matrices = tracemalloc.get_traced_memory()[1] / (h.shape[0] ** 2 * h.dtype.itemsize)
        tracemalloc.stop()
        row = {"ranks": 1, "dtype": dtype, "orbitals": h.shape[0], "on an atom": block_size}
        row |= {"halomul (s)": ours, "bare calls (s)": bare, "ratio": ours / bare, "dense matrices": matrices}
        yield row | {"met": bool(ours <= _MOST_TIME * bare and matrices <= _MOST_MATRICES)}
    for dtype, orbitals in _ORBITALS.items():
        if times := launch.run_python(2, "-P", "-c", f"from {__name__} import on_ranks; on_ranks()", orbitals, dtype):
            ratio = times["halomul (s)"] / times["bare calls (s)"]
            row = {"ranks": 2, "dtype": dtype, "orbitals": orbitals, "on an atom": 1}
            yield row | times | {"ratio": ratio, "met": ratio <= _MOST_TIME_ON_TWO}
