"""The first-order change θ of a projector X when F changes a little.

With A = |F − μ| and G the part of the change that joins occupied to empty states, A·θ + θ·A = −G. That is
solved by Richardson's iteration on Chebyshev's nodes. Every product has a small factor, so screening leaves little.
"""

import math

import numpy as np

from multiply import Matrix
from multiply.solvers.progress import Progress
from multiply.solvers.screened.spectrum import Spectrum
from multiply.tile_algebra import TileAlgebra

RESOLUTION = 0.02  # a change is found to this share of itself, however small it is
_MOST_STEPS = 8  # beyond which purifying afresh is quicker
_ROUGH = 3e-3  # the threshold for A, over the gap


def response(
    algebra: TileAlgebra,
    f: Matrix,
    x: Matrix,
    change: Matrix,
    spectrum: Spectrum,
    edges: tuple[float, float],
    threshold: float,
    progress: Progress,
) -> Matrix | None:
    """None if it would take too many steps."""
    gap, mu = edges[1] - edges[0], sum(edges) / 2
    size = algebra.norms(change)[1]
    if size == 0:
        return change
    low, high = gap, 2 * max(spectrum.high - mu, mu - spectrum.low)
    threshold = min(threshold, RESOLUTION * size / spectrum.width)
    # The occupied and the empty block hold only noise, which must not grow, but need not shrink.
    rate = (math.sqrt(high / low) - 1) / (math.sqrt(high / low) + 1)
    steps = max(math.ceil(math.log(threshold * spectrum.width / size) / math.log(max(rate, 0.1))), 1)
    if steps > _MOST_STEPS:
        return None

    screen = threshold * gap
    half = algebra.product(change, x, screen)
    coupling = algebra.product(x, half, screen, -2, (1, algebra.plus_adjoint(half)), hermitian=True)
    rough = _ROUGH * gap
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
    return theta
