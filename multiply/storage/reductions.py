"""Figures of a whole matrix, from each rank's share in `algebra`. Every call is collective."""

import numpy as np

from multiply.storage import algebra
from multiply.storage.kernels import measuring
from multiply.storage.stored import Stored
from shared.base.arrays import Array


def trace_products(*pairs: tuple[Stored, Stored]) -> Array:
    """Returns Tr(AB) for each pair of Hermitian matrices, which needs no transpose, in one reduction."""
    team = pairs[0][0].distribution.team
    with team.together():
        own = [algebra.row_dots(a, b, conjugate=True).sum().real for a, b in pairs]
    return team.reduce(own)


def gershgorin(a: Stored) -> tuple[float, float]:
    """Returns the least of Re aᵢᵢ − Σⱼ |aᵢⱼ| and the most of Re aᵢᵢ + Σⱼ |aᵢⱼ|, where j is not i."""
    centres = algebra.diagonal(a).astype(np.result_type(a.dtype, np.float64))
    radii = measuring.absolute_row_sums(a.pattern.table, a.values) - np.abs(centres)
    own = np.max([radii - centres.real, radii + centres.real], axis=1, initial=-np.inf)
    below, above = a.distribution.team.reduce(own, "MAX").tolist()
    return -below, above


def diagonal_factor(s: Stored) -> tuple[Stored, float]:
    """Returns the block-diagonal Z that makes ZᴴSZ's diagonal blocks the identity, and how far it is from I.

    That distance is infinite if a block is not positive definite.
    """
    with s.distribution.team.together():
        factor, distance = algebra.diagonal_factor(s)
    return factor, float(s.distribution.team.reduce(distance, "MAX"))
