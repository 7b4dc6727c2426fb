"""How far a K is from the exact density matrix at zero temperature, measured on H, S and K themselves.

Let P be the projector nearest K. The energy is off by Tr((K − P)H), which is of first order and is sampled with
random vectors as by Hutchinson, doi:10.1080/03610919008812866. It is also off by the rotation of P's subspace away
from the occupied one, which costs at most ‖[P, H]‖² / (2·gap). Z serves only to weigh these small residuals, so its
own error does not matter. docs/accuracy.md has the derivation.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal
from multiply.spectral.constants import ROUGHNESS
from multiply.spectral.lanczos import Lanczos, Probes
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array


def upper_bound(samples: Array) -> float:
    """Bounds the size of their mean, with a margin for their scatter."""
    return float(abs(samples.mean()) + constants.SIGMAS * samples.std(ddof=1) / math.sqrt(len(samples)))


@dataclass(frozen=True)
class Residuals:
    """The residuals of the whole cell, with one electron in each state."""

    energies: Array  # by column, a sample of Tr((K − P)H)
    states: Array  # and of Tr((K − P)S)
    idempotency: float  # ‖K − K²‖
    worst_idempotency: float  # its longest row, in the basis of the orbitals
    rotation_energy: float
    worst_angle: float  # the longest row of the rotation
    rotation: float  # its norm


class _Samples(NamedTuple):
    by_column: Array  # this rank's share of Tr((K − P)H), Tr((K − P)S), ‖[K, H]‖² and ‖K − K²‖²
    by_row: Array  # the last two
    levels: Array  # the empty ones that the commutator leads to, by Gauss's quadrature
    weights: Array


def _sampled(basis: Orthonormal, k: Tiles, x: Tiles, probes: Probes) -> _Samples:
    exact = basis.h, basis.s, k, basis.factor.z, basis.factor.adjoint
    halo, (times_h, times_s, times_k, times_z, times_adjoint, times_x, times_f) = probes.operators(
        *((matrix, 0) for matrix in exact), (x, ROUGHNESS), (basis.f, ROUGHNESS)
    )
    (u,) = halo.extended(times_z(*halo.extended(probes.vectors)))
    su, hu = halo.extended(times_s(u), times_h(u))
    ksu, khu = halo.extended(times_k(su), times_k(hu))
    sksu, skhu = times_s(ksu), times_s(khu)
    sksu, skhu, difference = halo.extended(sksu, skhu, skhu - times_h(ksu))
    # (K − KSK) times S·u and H·u; and K − P is (I − 2KS)(K − KSK), to second order.
    defect, weighted_defect = halo.own(ksu) - times_k(sksu), halo.own(khu) - times_k(skhu)
    reflected, commutator = halo.own(su - 2 * sksu), times_adjoint(difference)
    whole_defect, whole_commutator = halo.extended(defect, commutator)
    pairs = (reflected, weighted_defect), (reflected, defect), (commutator, commutator), (defect, times_s(whole_defect))
    by_row = [(np.abs(rows) ** 2).mean(axis=1) for rows in (times_z(whole_commutator), defect)]

    lanczos = Lanczos(probes, halo, times_f, commutator - times_x(whole_commutator))
    levels, shares = lanczos.run(constants.AUDIT_STEPS).quadrature()
    weights = shares * lanczos.lengths[0][:, None] ** 2
    by_column = np.concatenate([probes.own_dots(*pair) for pair in pairs])
    return _Samples(by_column, np.array(by_row), levels, weights)


def _transition_energies(batches: list[_Samples], homo: float, gap: float) -> tuple[float, float]:
    """Returns the harmonic means of ΔE and of ΔE² over the commutator's elements. Each ΔE starts at the HOMO."""
    energies = np.maximum(np.concatenate([batch.levels for batch in batches]) - homo, gap)
    weights = np.concatenate([batch.weights for batch in batches]) + 1e-300
    inverse, inverse_square = (float(np.average(energies**-power, weights=weights)) for power in (1, 2))
    return 1 / inverse, inverse_square**-0.5


def usual_columns(orbitals: int) -> int:
    return min(round(constants.AUDIT_SAMPLES / orbitals), constants.MOST_AUDIT_COLUMNS)


def residuals(basis: Orthonormal, k: Tiles, x: Tiles, homo: float, gap: float, columns: int) -> Residuals:
    algebra = basis.algebra
    batches = [_sampled(basis, k, x, probes) for probes in Probes.for_averages(algebra, k, 2, columns)]
    by_column = np.concatenate([batch.by_column for batch in batches], axis=1)
    by_row = np.mean([batch.by_row for batch in batches], axis=0)
    sums, maxima = algebra.team.sums_and_maxima(by_column.ravel().tolist(), by_row.max(axis=1, initial=0).tolist())
    energies, states, commutators, defects = sums.reshape(by_column.shape)
    worst_commutator, worst_defect = np.sqrt(maxima).tolist()
    for_energy, for_angle = _transition_energies(batches, homo, gap)
    for_angle = min(for_angle, constants.MOST_SPAN * gap)
    return Residuals(
        energies,
        states,
        math.sqrt(abs(defects.mean())),
        worst_defect,
        float(commutators.mean()) / (2 * max(for_energy / constants.QUADRATURE_MARGIN, gap)),
        worst_commutator / for_angle,
        math.sqrt(commutators.mean()) / for_angle,
    )
