"""The broad density of states of a large cell, from Chebyshev moments of S⁻¹H on random vectors.

See Weiße, Wellein, Alvermann and Fehske, doi:10.1103/RevModPhys.78.275.
"""

import math

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from multiply.bands import constants
from multiply.bands.factors import Factor
from multiply.bands.pencil import Pencil
from multiply.solvers import ConvergenceError
from shared.base.arrays import Array


def bounds(pencil: Pencil, overlap: Factor) -> tuple[float, float]:
    """Returns energies a little beyond the ends of the spectrum."""
    h, s = pencil.matrix(pencil.h), pencil.matrix(pencil.s)
    solve = LinearOperator(s.shape, lambda vector: overlap.solve(vector.reshape(-1, 1)), dtype=pencil.dtype)
    start = np.random.default_rng(0).normal(size=pencil.size).astype(pencil.dtype)
    low, high = (eigsh(h, 1, s, None, end, start, tol=3e-3, Minv=solve)[0][0] for end in ("SA", "LA"))
    margin = 0.02 * (high - low) + 0.01 * max(abs(low), abs(high))
    return low - margin, high + margin


def weighted_nodes(
    pencil: Pencil, overlap: Factor, groups: sparse.csr_array, broadening: float, probes: int, seed: int
) -> tuple[Array, Array]:
    """Returns energies, and their weights by group of orbitals, which stand for the levels once they are broadened."""
    low, high = bounds(pencil, overlap)
    centre, half = (high + low) / 2, (high - low) / 2
    count = math.ceil(constants.GAUSSIAN_REACH * half / broadening) + 2
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (pencil.size, probes))
    moments, previous, current = np.empty((count, groups.shape[0])), 0 * signs, signs.astype(pencil.dtype)
    for order in range(count):
        moments[order] = groups @ (signs * current.real).mean(axis=1)
        scaled = (overlap.solve(pencil.times(current)[0]) - centre * current) / half
        previous, current = current, (2 if order else 1) * scaled - previous
    if not np.abs(moments[:, 0]).max() < 2 * pencil.size:
        raise ConvergenceError("the Chebyshev moments grew without bound, as a level lies outside the range found")
    nodes = np.cos(np.pi * (np.arange(2 * count) + 0.5) / (2 * count))
    return centre + half * nodes, fft.dct(moments, 3, 2 * count, axis=0) / (2 * count)
