"""The first-order change θ of a projector X when F changes a little: density-matrix perturbation theory.

With A = |F − μ| and G the part of the change that joins occupied to empty states, A·θ + θ·A = −G. That is
solved by Richardson's iteration on Chebyshev's nodes. Every product has a small factor, so screening leaves little.
See Niklasson and Challacombe, doi:10.1103/PhysRevLett.92.193001.
"""

import math
from typing import NamedTuple

import numpy as np

from multiply import Matrix
from multiply.solvers import constants
from multiply.solvers.progress import Progress
from multiply.solvers.screened.spectrum import Spectrum
from multiply.solvers.zone import Edges
from multiply.tile_algebra import TileAlgebra

_MOST_STEPS = 12  # beyond which purifying afresh is quicker


class Response(NamedTuple):
    theta: Matrix
    remainder: float  # a bound on the longest row of what the iteration has left undone


def response(
    algebra: TileAlgebra,
    f: Matrix,
    x: Matrix,
    change: Matrix,
    spectrum: Spectrum,
    edges: Edges,
    threshold: float,
    progress: Progress,
) -> Response | None:
    """None if it would take too many steps."""
    gap, mu = edges.gap, edges.middle
    size = algebra.moments(change).longest_row
    if size == 0:
        return Response(change, 0.0)
    low, high = gap, 2 * max(spectrum.high - mu, mu - spectrum.low)
    # The occupied and the empty block hold only noise, which must not grow, but need not shrink.
    rate = (math.sqrt(high / low) - 1) / (math.sqrt(high / low) + 1)
    share = min(constants.RESOLUTION, threshold * gap / size)  # of θ, which is at most size / gap, that may be left
    steps = max(math.ceil(math.log(share) / math.log(max(rate, 0.1))), 1)
    if steps > _MOST_STEPS:
        return None

    threshold = min(threshold, constants.RESOLUTION * size / spectrum.width)
    screen = threshold * gap
    half = algebra.product(change, x, screen)
    coupling = algebra.product(x, half, screen, -2, (1, algebra.plus_adjoint(half)), hermitian=True)
    rough = constants.ROUGHNESS * gap
    distance = algebra.product(
        f, x, rough, -2, (1, algebra.sum((1, f), (2 * mu, x), threshold=rough)), -mu, hermitian=True
    )

    nodes = (high + low) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(steps) + 0.5) / steps)
    first, *rest = (nodes[n // 2 if n % 2 else -1 - n // 2] for n in range(steps))  # in turns, so that nothing swells
    theta = algebra.sum((-1 / first, coupling))
    for node in rest:
        step = algebra.product(distance, theta, threshold, -2 / node, (1, theta))
        theta = algebra.plus_adjoint(step, 0.5, (-1 / node, coupling))
    progress.step("response", size / gap, theta)
    return Response(theta, 2 * rate**steps * algebra.moments(theta).longest_row)
