"""One core's useful rate over a whole `plan(a, b, out=c)` call, beside dgemm and other sparse libraries."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from multiply import Layout, Matrix, Plan
from multiply.commands.product import radial
from shared.formats.conquest import BOHR
from shared.mixes import conquest_mix
from tools import systems
from tools.bench import CROSS_OVER, LS, MINIMAL, WATER, WIDE, Rows
from tools.emulate import Radii, quickest

_DGEMM_SIZE = 1500
_SHORT: Radii = (7.0, 5.0, 12.0)
_SILICON_RANGES = {"L": 11, "S": 10.36, "H": 10.36, "T": 9.607, "AP": 9.983}  # bohr, for a 4.8 bohr basis


def gemm_rate(repeats: int = 1, threads: int = 1, dtype: str = "float64") -> float:
    left, right, out = np.ones((3, _DGEMM_SIZE, _DGEMM_SIZE), dtype)
    with threadpool_limits(threads):
        return 2 * _DGEMM_SIZE**3 / quickest(lambda: np.matmul(left, right, out=out), repeats)


def _mkl() -> Callable[[Any, Any], Any] | None:
    try:
        from sparse_dot_mkl import dot_product_mkl
    except ImportError:
        return None
    return dot_product_mkl


def _peer_times(a: Matrix, b: Matrix, size: Any) -> dict[str, float]:
    """Peers have no images, so they multiply at k = 0. A and B are short enough that this is the same work."""
    left, right = (sparse.csr_matrix(matrix.to_scipy()) for matrix in (a, b))
    times = {"scipy CSR": quickest(lambda: left @ right, 1)}
    if isinstance(size, int):
        left, right = left.tobsr((size, size)), right.tobsr((size, size))
        times["scipy BSR"] = quickest(lambda: left @ right, 2)
    if mkl := _mkl():
        with threadpool_limits(1):
            times["MKL"] = quickest(lambda: mkl(left, right), 2)
    return times


def _case(
    name: str, atoms: Any, size: Any, radii: Radii, dtype: str = "float64", peers: bool = False
) -> dict[str, Any]:
    layout = Layout(atoms, block_size=size)
    a, b = radial(layout, radii[0], dtype), radial(layout, radii[1], dtype)
    plan = Plan(a, b, radii[2], threads=1)
    c = plan(a, b)
    rounds = [(plan.flops / quickest(lambda: plan(a, b, out=c), 3), gemm_rate()) for _ in range(4)]
    rate, dgemm = np.max(rounds, axis=0)
    row = {
        "case": name,
        "path": plan.path,
        "ms": 1e3 * plan.flops / rate,
        "GFLOP/s": rate / 1e9,
        "dgemm": dgemm / 1e9,
        "of dgemm": rate / dgemm,
        "index/values": plan.index_bytes / sum(matrix.values.nbytes for matrix in (a, b, c)),
        "target": None,
        "met": None,
    }
    return row | {
        f"× {peer}": seconds * rate / plan.flops for peer, seconds in (_peer_times(a, b, size) if peers else {}).items()
    }


def _aimed(row: dict[str, Any], least: float) -> dict[str, Any]:
    return row | {"target": f"{least:.2f}", "met": bool(row["of dgemm"] >= least)}


def run(options: argparse.Namespace) -> Rows:
    large, small = systems.random_box(4096, options.seed), systems.random_box(1000, options.seed)
    yield _aimed(_case("4×4 LS", large, 4, LS, peers=True), 0.50)
    yield _aimed(_case("4×4 WIDE", large, 4, WIDE, peers=True), 0.56)
    yield _aimed(_case("4×4 minimal", large, 4, MINIMAL), 0.48)
    yield _aimed(_case("4×4 cross-over", large, 4, CROSS_OVER), 0.50)
    for radii in (8.0, 8.0, 12.0), (11.0, 11.0, 11.0):
        yield _aimed(_case("4×4 {:g}, {:g}, {:g}".format(*radii), small, 4, radii), 0.50)
    for size in range(5, 27) if options.all_sizes else (5, 6, 7, 8, 9, 13, 18, 26):
        yield _aimed(_case(f"{size}×{size}", small, size, _SHORT, peers=size == 9), 0.60 if size in (9, 13) else 0.50)
    for size in 9, 13:
        yield _case(f"{size}×{size} minimal", small, size, (12.0, 5.0, 7.0))

    water = options.water or systems.water(696, options.seed)
    label = "water" if options.water else "model water"
    yield _aimed(_case(f"{label} O=13 H=5", water, {"O": 13, "H": 5}, WATER), 0.45)
    yield _aimed(_case(f"{label} O=4 H=1", water, {"O": 4, "H": 1}, WATER, peers=True), 0.22)

    double, single = (_case(f"8×8 {dtype}", small, 8, _SHORT, dtype) for dtype in ("float64", "float32"))
    yield double
    yield single | {"target": "1.5× float64", "met": bool(single["GFLOP/s"] >= 1.5 * double["GFLOP/s"])}
    for dtype in ("complex128", "complex64"):
        yield _case(f"8×8 {dtype} (a flop is 4 real ones)", small, 8, _SHORT, dtype)


def conquest(options: argparse.Namespace) -> Rows:
    """The products of a CONQUEST run on 1,000 atoms of silicon, and their mean, weighted by calls."""
    atoms, mix = systems.crystal(5), conquest_mix({name: BOHR * reach for name, reach in _SILICON_RANGES.items()})
    rows = [_case(product.name, atoms, 4, product.radii) | {"calls": product.calls} for product in mix]
    seconds = np.array([row["ms"] * row["calls"] for row in rows])
    for row, share in zip(rows, seconds / seconds.sum(), strict=True):
        yield {name: value for name, value in row.items() if value is not None} | {"share of time": share}
    rate, dgemm = np.average([row["GFLOP/s"] for row in rows], weights=seconds), max(row["dgemm"] for row in rows)
    yield {"case": "the whole mix", "GFLOP/s": rate, "dgemm": dgemm, "of dgemm": rate / dgemm}
