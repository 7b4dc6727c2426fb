"""One core's useful rate over a whole `plan(a, b, out=c)` call, beside dgemm and other sparse libraries."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from multiply import Layout, Matrix, Plan
from multiply.commands.product import radial
from multiply.products.planned import choice
from shared.formats.conquest import BOHR
from shared.mixes import conquest_mix
from shared.system import load_system
from tools import systems
from tools.bench import CROSS_OVER, LS, MINIMAL, WATER, WIDE, Rows
from tools.bench.yardsticks import gemm_rate, memory_bandwidth
from tools.emulate import Radii, quickest

_LEAST_ROUNDS, _LEAST_SECONDS = 4, 6  # on a shared machine, other jobs slow memory for seconds at a time
_SHORT: Radii = (7.0, 5.0, 12.0)
_SILICON_RANGES = {"L": 11, "S": 10.36, "H": 10.36, "T": 9.607, "AP": 9.983}  # bohr, for a 4.8 bohr basis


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
    rounds, end = list[tuple[float, float]](), time.monotonic() + _LEAST_SECONDS
    while len(rounds) < _LEAST_ROUNDS or time.monotonic() < end:
        rounds.append(
            (
                plan.flops / quickest(lambda: plan(a, b, out=c), 3),
                gemm_rate(dtype=dtype if dtype == "complex128" else "float64"),
            )
        )
    rate, dgemm = np.max(rounds, axis=0)
    value_bytes = sum(matrix.values.nbytes for matrix in (a, b, c))
    row = {
        "case": name,
        "path": plan.path,
        "ms": 1e3 * plan.flops / rate,
        "GFLOP/s": rate / 1e9,
        "dgemm": dgemm / 1e9,
        "of dgemm": rate / dgemm,
        "memory's limit": plan.flops / value_bytes * memory_bandwidth() / dgemm,  # if each value moved but once
        "index/values": plan.index_bytes / value_bytes,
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
    yield _aimed(_case("4×4 LS", large, 4, LS, peers=True), 0.45)
    yield _aimed(_case("4×4 WIDE", large, 4, WIDE, peers=True), 0.45)
    yield _aimed(_case("4×4 minimal", large, 4, MINIMAL), 0.45)
    yield _aimed(_case("4×4 cross-over", large, 4, CROSS_OVER), 0.45)
    for radii in (8.0, 8.0, 12.0), (11.0, 11.0, 11.0):
        yield _aimed(_case("4×4 {:g}, {:g}, {:g}".format(*radii), small, 4, radii), 0.45)
    for size in range(5, 27) if options.all_sizes else (5, 6, 7, 8, 9, 13, 18, 26):
        yield _aimed(
            _case(f"{size}×{size}", small, size, _SHORT, peers=size == 9), {7: 0.6, 9: 0.65, 13: 0.7}.get(size, 0.5)
        )
    for size in 9, 13:
        yield _case(f"{size}×{size} minimal", small, size, (12.0, 5.0, 7.0))

    water = options.water or systems.water(696, options.seed)
    label = "water" if options.water else "model water"
    yield _aimed(_case(f"{label} O=13 H=5", water, {"O": 13, "H": 5}, WATER), 0.55)
    yield _aimed(_case(f"{label} O=9 H=4", water, {"O": 9, "H": 4}, WATER), 0.45)
    yield _aimed(_case(f"{label} O=4 H=1", water, {"O": 4, "H": 1}, WATER, peers=True), 0.30)
    if options.protein:
        elements = load_system(options.protein).geometry.numbers
        yield _aimed(_case("protein, minimal basis", options.protein, np.where(elements == 1, 1, 4), WATER), 0.30)

    double, single = (_case(f"8×8 {dtype}", small, 8, _SHORT, dtype) for dtype in ("float64", "float32"))
    yield double
    yield single | {"target": "1.5× float64", "met": bool(single["GFLOP/s"] >= 1.5 * double["GFLOP/s"])}
    for size, least in (4, 0.45), (9, 0.65):
        yield _aimed(_case(f"{size}×{size} complex128, of zgemm", small, size, _SHORT, "complex128"), least)
    yield _case("8×8 complex64 (a flop is 4 real ones)", small, 8, _SHORT, "complex64")


def conquest(options: argparse.Namespace) -> Rows:
    """The products of a CONQUEST run on 1,000 atoms of silicon, and their mean, weighted by calls."""
    atoms, mix = systems.crystal(5), conquest_mix({name: BOHR * reach for name, reach in _SILICON_RANGES.items()})
    rows = [_case(product.name, atoms, 4, product.radii) | {"calls": product.calls} for product in mix]
    seconds = np.array([row["ms"] * row["calls"] for row in rows])
    for row, share in zip(rows, seconds / seconds.sum(), strict=True):
        yield {name: value for name, value in row.items() if value is not None} | {"share of time": share}
    rate, dgemm = np.average([row["GFLOP/s"] for row in rows], weights=seconds), max(row["dgemm"] for row in rows)
    yield {"case": "the whole mix", "GFLOP/s": rate, "dgemm": dgemm, "of dgemm": rate / dgemm}


def _path_times(layout: Layout, radii: Radii) -> dict[str, float]:
    """Times the model's best candidate of each kind, from the one that it prefers."""
    a, b, kinds = radial(layout, radii[0], "float64"), radial(layout, radii[1], "float64"), dict[str, choice.Choice]()
    with mock.patch.object(choice, "quickest", wraps=choice.quickest) as asked:
        c = Plan(a, b, radii[2], threads=1)(a, b)
    for found in sorted(choice.candidates(*asked.call_args.args), key=lambda found: found.cycles):
        kinds.setdefault(found.path + " of columns" * bool(found.form and found.form.of_columns), found)
    calls = {}
    for kind, found in kinds.items():
        with mock.patch.object(choice, "quickest", return_value=found):
            calls[kind] = partial(Plan(a, b, radii[2], threads=1), a, b, out=c)
    rounds = [[quickest(call, 1) for call in calls.values()] for _ in range(4)]
    return dict(zip(calls, np.min(rounds, axis=0).tolist(), strict=True))


def paths(options: argparse.Namespace) -> Rows:
    """How often the cycle model picks the quickest path, on radii that are drawn at random."""
    random, losses = np.random.default_rng(options.seed), []
    for size in (2, 4, 4, 4, 4, 4, 4, 5, 7, 8, 9, 13):
        ra, rb = random.uniform(4, 9 if size < 7 else 7, 2)
        radii = ra, rb, random.uniform(min(ra, rb), ra + rb)
        times = _path_times(Layout(systems.random_box(800, options.seed), block_size=size), radii)
        chosen, best = next(iter(times)), min(times, key=times.__getitem__)
        losses.append(times[chosen] / times[best])
        name = f"{size}×{size}, " + ", ".join(f"{radius:.1f}" for radius in radii)
        yield {"case": name, "chosen": chosen, "quickest": best, "over the quickest": losses[-1]}
    within = f"{sum(loss <= 1.05 for loss in losses)} of {len(losses)} within 5%"
    yield {"case": "all", "chosen": within, "over the quickest": float(np.mean(losses))}
