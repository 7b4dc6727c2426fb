"""How far a K is from the exact density matrix, measured with random vectors on H, S and K themselves.

Let P be the projector nearest K. The energy is off by Tr((K − P)H), which is of first order and is sampled
as Hutchinson does, and by P's rotation from the occupied space, which is at most ‖[P, H]‖² / (2·gap). Z serves
only to weigh these small residuals, so its own error does not matter.
"""

import math
from dataclasses import dataclass

import numpy as np

from multiply import Matrix
from multiply.solvers.screened.factor import Factor
from multiply.solvers.screened.spectrum import Lanczos, Probes
from multiply.tile_algebra import TileAlgebra, total
from shared.base.arrays import Array

_SAMPLES = 8000  # orbitals times columns that are wanted, within the limits below
_COLUMNS = 8, 32
_SIGMAS = 3
_LANCZOS_STEPS = 12
_ROUGHNESS = 1e-3


@dataclass(frozen=True)
class Audit:
    """For the whole cell, with one electron in each state."""

    energies: Array  # by column, a sample of Tr((K − P)H)
    states: Array  # and of Tr((K − P)S)
    commutator: float  # ‖[K, H]‖², in the orthonormal basis
    idempotency: float  # ‖K − K²‖
    worst_commutator: float  # the longest row of each, in the basis of the orbitals
    worst_idempotency: float

    def first_order(self, level: float) -> float:
        """A bound on Tr((K − P)H) once the count has been mended, by adding or taking states of this energy."""
        samples = self.energies - level * self.states
        return float(abs(samples.mean()) + _SIGMAS * samples.std(ddof=1) / math.sqrt(len(samples)))


def audit(algebra: TileAlgebra, h: Matrix, s: Matrix, k: Matrix, factor: Factor) -> Audit:
    probes = Probes(algebra, int(np.clip(8 * round(_SAMPLES / algebra.orbitals / 8), *_COLUMNS)), seed=2, corners=False)
    times_h, times_s, times_k, times_z, times_adjoint = map(probes.operator, (h, s, k, factor.z, factor.adjoint))

    u = times_z(probes.vectors)
    su = times_s(u)
    ksu, khu = times_k(su), times_k(times_h(u))
    sksu, skhu = times_s(ksu), times_s(khu)
    defect, weighted_defect = ksu - times_k(sksu), khu - times_k(skhu)  # (K − KSK) times S·u and H·u
    reflected = su - 2 * sksu  # K − P is (I − 2KS)(K − KSK), to second order
    commutator = times_adjoint(skhu - times_h(ksu))

    longest = [(np.abs(rows) ** 2).mean(axis=1).max(initial=0) for rows in (times_z(commutator), defect)]
    return Audit(
        probes.dots(reflected, weighted_defect),
        probes.dots(reflected, defect),
        float(probes.dots(commutator, commutator).mean()),
        math.sqrt(abs(probes.dots(defect, times_s(defect)).mean())),
        *np.sqrt(total(algebra.tiles, longest, "MAX")).tolist(),
    )


@dataclass(frozen=True)
class Rotation:
    """A closer look at [K, H], for when the gap is far less than the energies that its elements span."""

    commutator: float  # the part of ‖[K, H]‖² that joins occupied to empty states
    mean_gap: float  # harmonic, over that part
    rms_gap: float  # likewise, of the squares


def rotation(
    algebra: TileAlgebra,
    h: Matrix,
    s: Matrix,
    k: Matrix,
    factor: Factor,
    f: Matrix,
    x: Matrix,
    edges: tuple[float, float],
) -> Rotation:
    """Each element is taken to start at the HOMO. Where it ends is found by Gauss's quadrature."""
    probes = Probes(algebra, seed=3, corners=False)
    times_h, times_s, times_k, times_x = map(probes.operator, (h, s, k, x))
    u = probes.operator(factor.z)(times_x(probes.vectors))
    commutator = probes.operator(factor.adjoint)(times_s(times_k(times_h(u))) - times_h(times_k(times_s(u))))
    commutator -= times_x(commutator)
    sizes = probes.dots(commutator, commutator)
    levels, weights, _ = Lanczos(probes, probes.operator(f, _ROUGHNESS), commutator).run(_LANCZOS_STEPS).ritz()
    gaps, weights = np.maximum(levels, edges[1]) - edges[0], weights * (sizes / (sizes.sum() or 1))[:, None]
    inverse, squared = (float((weights / gaps**power).sum()) or math.inf for power in (1, 2))
    return Rotation(2 * float(sizes.mean()), max(1 / inverse, gaps.min()), max(squared**-0.5, gaps.min()))
