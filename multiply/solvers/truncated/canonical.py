"""Palser and Manolopoulos's canonical purification, in a non-orthogonal basis: doi:10.1103/PhysRevB.58.12704.

With c = Tr(P² − P³) / Tr(P − P²), a step is P ← ((1 + c)·P² − P³) / c if c ≥ ½, and otherwise
P ← ((1 − 2c)·P + (1 + c)·P² − P³) / (1 − c). Here P² stands for PSP, and Tr(P) for Tr(PS).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiply import Matrix, product
from multiply.primitives import trace_products
from multiply.solvers.common import Monitor, Step, precision, trace_product
from multiply.solvers.truncated import constants


@dataclass(frozen=True)
class Setup:
    h: Matrix
    s: Matrix
    t: Matrix  # S⁻¹, approximately
    cutoff: float | None
    states: float  # occupied
    electrons_per_state: int
    monitor: Monitor

    def report(self, stage: str, iteration: int, error: float, energy: float, states: float) -> None:
        self.monitor(
            Step(stage, iteration, error, self.electrons_per_state * energy, self.electrons_per_state * states)
        )


@dataclass(frozen=True)
class Purified:
    matrix: Matrix
    chemical_potential: float
    width: float  # of the spectrum, by Gershgorin's bounds


def _weights(c: float) -> tuple[float, float, float]:
    """Returns the weights of P, PSP and PSPSP in the cubic whose fixed points are 0, c and 1."""
    return (0, (1 + c) / c, -1 / c) if c >= 0.5 else ((1 - 2 * c) / (1 - c), (1 + c) / (1 - c), -1 / (1 - c))


def _half_filled_level(fixed_points: list[float]) -> float:
    """The starting occupation that these steps have taken to ½."""
    start = np.linspace(0, 1, 200_001)
    occupation: Any = start
    for c in fixed_points:
        occupation = np.polynomial.polynomial.polyval(occupation, (0, *_weights(c)))
    return float(start[np.abs(occupation - 0.5).argmin()])


def purify(setup: Setup, tolerance: float) -> Purified:
    """Each step keeps Tr(PS) and lowers Tr(PH). It stops when truncation makes the energy rise.

    It also stops once truncation has stalled it, with less than `tolerance` for each state gained in a step.
    """
    h, s, t, cutoff = setup.h, setup.s, setup.t, setup.cutoff
    th = t @ h
    tht = product(th, t, cutoff).symmetrised()
    (low, high), orbitals = th.gershgorin(), trace_product(t, s)
    mean, filling = trace_product(tht, s) / orbitals, setup.states / orbitals
    slope = min(filling / max(high - mean, 1e-300), (1 - filling) / max(mean - low, 1e-300), 1e100)
    p = (filling + slope * mean) * t - slope * tht
    del th, tht

    fixed_points: list[float] = []
    energy, least = trace_product(p, h), math.inf
    for iteration in range(constants.MOST_PURIFYING_STEPS):
        ps = p @ s
        psp = product(ps, p, cutoff).symmetrised()
        pspsp = product(ps, psp, cutoff).symmetrised()
        excess = psp - p
        first, second, third, off, size = trace_products(
            (p, s), (psp, s), (pspsp, s), (excess, excess), (p, p)
        ).tolist()
        del excess
        error = math.sqrt(off / size)
        setup.report("purification", iteration, error, energy, first)
        if error < 16 * precision(p):
            break
        # Near the end c is 0/0, while McWeeny's step, c = ½, keeps the trace to second order.
        c = (second - third) / (first - second) if abs(first - second) > 1e3 * precision(p) * first else 0.5
        if not 0 < c < 1:
            break
        x, y, z = _weights(c)
        following = x * p + y * psp + z * pspsp
        lowered = trace_product(following, h)
        if not lowered < energy and not error < min(least / 2, 1e-4):
            break
        if cutoff is not None and least / 2 < error < constants.STALLED and energy - lowered < tolerance * setup.states:
            break
        p, energy, least = following, lowered, error
        fixed_points.append(c)
    return Purified(p, mean + (filling - _half_filled_level(fixed_points)) / slope, high - low)
