"""Everything around the kernel: two cores, planning, start-up, memory, and growth with size."""

import argparse
import os
import tempfile
from unittest import mock

import numpy as np

from multiply import Layout, Matrix, Plan
from multiply.commands.product import radial
from shared.pairs import SILICON_DENSITY
from tools import launch, systems
from tools.bench import CROSS_OVER, LS, MINIMAL, WIDE, Rows, judged, radius_flags
from tools.bench.yardsticks import gemm_rate
from tools.emulate import Radii, quickest

_OTHERS = {"WIDE": WIDE, "minimal": MINIMAL, "cross-over": CROSS_OVER}


def _two_cores(atoms: object) -> Rows:
    rounds = [
        [
            max(launch.real_product(atoms, ranks, *radius_flags(WIDE), threads=threads)["total_time"])
            for ranks, threads in ((1, 1), (1, 2), (2, 1))
        ]
        for _ in range(3)
    ]
    one, threads, ranks = np.min(rounds, axis=0)
    yield judged("WIDE: gain from 2 threads", one / threads, least=1.8)
    yield judged("WIDE: gain from 2 ranks", one / ranks, least=1.8)
    yield judged("dgemm: gain from 2 threads", gemm_rate(5, 2) / gemm_rate(5, 1))


def _planning(atoms: object, name: str, radii: Radii) -> Rows:
    def replan() -> Plan:
        layout = Layout(atoms)
        return Plan(Matrix.zeros(layout, radii[0]), Matrix.zeros(layout, radii[1]), radii[2], threads=1)

    layout = Layout(atoms)
    a, b, plan = radial(layout, radii[0]), radial(layout, radii[1]), replan()
    c = plan(a, b)
    products = quickest(replan, 3) / quickest(lambda: plan(a, b, out=c), 3)
    yield judged(f"{name}: layout, neighbours and plan, in products", products, most=5)


def _bytes_per_atom(radii: Radii) -> float:
    return 128 * SILICON_DENSITY * 4 / 3 * np.pi * sum(radius**3 for radius in radii) + 3 * 128


def _starting() -> Rows:
    def command() -> None:
        launch.real_product(systems.crystal(2), 1, *radius_flags(LS))

    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, HALOMUL_CACHE=cache):
        yield judged("a small product from a cold cache (s)", quickest(command, 1), most=30)
        yield judged("the same from a warm cache (s)", quickest(command, 3), most=2)


def _growth(seed: int) -> Rows:
    interpreter = launch.real_product(systems.crystal(1), 1, "--ra", 1, "--rb", 1)["peak_memory"][0]
    for name, radii in _OTHERS.items():
        peak = launch.real_product(systems.random_box(8192, seed), 1, *radius_flags(radii))["peak_memory"][0]
        share = (peak - interpreter) / 8192 / _bytes_per_atom(radii)
        yield judged(f"{name}: peak memory less the interpreter, over the values", share, most=1.5)
    per_atom = _bytes_per_atom(LS)
    small, large = (
        launch.real_product(systems.random_box(count, seed), 1, *radius_flags(LS)) for count in (4096, 40960)
    )
    extra = [(run["peak_memory"][0] - interpreter) / run["atoms"][0] for run in (small, large)]
    yield judged("LS: peak memory less the interpreter, over the values", extra[0] / per_atom, most=1.5)
    pair = launch.real_product(systems.random_box(4096, seed), 2, *radius_flags(LS))
    values = per_atom * np.array(pair["atoms"]) + pair["fetched_bytes"]
    yield judged(
        "the same on 2 ranks, with the halo", ((np.array(pair["peak_memory"]) - interpreter) / values).max(), most=1.5
    )
    yield judged(
        "LS: time per atom, 40,960 over 4,096", large["total_time"][0] / small["total_time"][0] / 10, 0.85, 1.15
    )
    yield judged("LS: memory per atom, 40,960 over 4,096", extra[1] / extra[0], 0.85, 1.15)


def run(options: argparse.Namespace) -> Rows:
    atoms = systems.random_box(4096, options.seed)
    if launch.cores() > 1:
        yield from _two_cores(atoms)
    for name, radii in ({"LS": LS} | _OTHERS).items():
        yield from _planning(atoms, name, radii)
    yield from _starting()
    yield from _growth(options.seed)
