"""Squaring a real density matrix with a threshold, beside the plain product and scipy's."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from multiply import Layout, Matrix, Plan, product
from multiply.matrix import stored_of
from multiply.products.options import Options
from multiply.products.screened.product import Terms, screened_product
from multiply.solvers import density_matrix
from tools import launch
from tools.bench import Rows, data_folder
from tools.bench.yardsticks import gemm_rate
from tools.emulate import quickest

_THRESHOLD = 1e-5
_REPEAT = 3, 3, 3
_SAMPLED = 64  # rows whose exact square is the reference


def _write_density(folder: Path, path: Path) -> None:
    """Writes K of one cell, without the atom blocks that the threshold would drop."""
    layout = Layout(folder / "H.h5")
    h, s = (Matrix.read(layout, folder / f"{name}.h5") for name in "HS")
    density_matrix(h, s, 512, accuracy=1e-7, method="screened").matrix.drop(_THRESHOLD).write(path)


class _Reference:
    """Some rows of the square at k = 0, by scipy in double precision."""

    def __init__(self, k: Any) -> None:
        self._picks = sparse.eye_array(k.shape[0], format="csr")[:: k.shape[0] // _SAMPLED]
        self._rows = (self._picks @ k @ k).toarray()

    def error(self, square: Any) -> str:
        """The square is symmetric, so its columns serve."""
        return f"{np.abs((square @ self._picks.T.toarray()).T - self._rows).max():.1e}"


def _screened(k: Matrix, dtype: str, hermitian: bool, reference: _Reference, path: Path) -> dict[str, Any]:
    atoms, tiles = k.astype(dtype), k.layout.tiled(dtype=dtype)
    tiled, terms = atoms.redistribute(tiles), Terms(_THRESHOLD, hermitian=hermitian)

    def seconds(threads: int) -> float:
        return quickest(lambda: product(tiled, tiled, threshold=_THRESHOLD, hermitian=hermitian, threads=threads), 3)

    rounds = [(seconds(1), seconds(2), 1 / gemm_rate(1, dtype=dtype)) for _ in range(4)]
    one, two, per_flop = np.min(rounds, axis=0)
    tallies = [screened_product(stored_of(tiled), stored_of(tiled), terms, Options(1))[1] for _ in range(5)]
    square, flops = product(tiled, tiled, threshold=_THRESHOLD, hermitian=hermitian), tallies[0].flops.sum()
    row = {
        "K·K": f"tiles of {tiles.block_sizes.max()}, {dtype}" + (", Hermitian" if hermitian else ""),
        "ms": 1e3 * one,
        "largest error": reference.error(square),
        "GFLOP executed": flops / 1e9,
        "of gemm": flops * per_flop / one,
        "not arithmetic": 1 - min(tally.arithmetic for tally in tallies) / one,
        "2 threads": one / two,
    }
    if hermitian:
        return row
    flags = "--repeat", *_REPEAT, "--tiles", "--threshold", _THRESHOLD, "--dtype", dtype
    runs = [[max(launch.real_product(str(path), ranks, *flags)["total_time"]) for ranks in (1, 2)] for _ in range(3)]
    row["2 ranks"] = np.divide(*np.min(runs, axis=0))
    row["to tiles (ms)"] = 1e3 * quickest(lambda: atoms.redistribute(tiles), 3)
    row["back (ms)"] = 1e3 * quickest(lambda: square.redistribute(k.layout), 3)
    met = row["of gemm"] >= 0.45 and row["not arithmetic"] < 1 / 3 and min(row["2 threads"], row["2 ranks"]) >= 1.7
    return row | {"met": bool(met and max(row["to tiles (ms)"], row["back (ms)"]) < row["ms"])}


def run(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as scratch:
        _write_density(data_folder(options, "hamiltonians/water-sz"), path := Path(scratch, "K.h5"))
        k = Matrix.read(Layout(path, repeat=_REPEAT), path)
        folded = k.to_scipy()
        reference = _Reference(folded)
        for dtype, hermitian in (("float64", False), ("float32", False), ("float64", True), ("float32", True)):
            yield _screened(k, dtype, hermitian, reference, path)

    def row(name: str, action: Any) -> dict[str, Any]:
        results: list[Any] = []
        seconds = quickest(lambda: results.append(action()), 1)
        return {"K·K": name, "ms": 1e3 * seconds, "largest error": reference.error(results[0])}

    product(k.drop(0.1), k.drop(0.1), threshold=_THRESHOLD)  # compile
    yield row("atom blocks, screened", lambda: product(k, k, threshold=_THRESHOLD, threads=1))
    plan = Plan(k, k, threads=1)
    yield row("atom blocks, plain, already planned", lambda: plan(k, k))
    yield row("scipy CSR", lambda: folded @ folded)
