"""Blocks that hold the sum over periodic images, and the one image that each must have come from."""

import itertools
from dataclasses import replace

import numpy as np

from shared.base import errors
from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.blocks import Blocks
from shared.space.geometry import Geometry

_AMBIGUOUS, _DOUBTFUL = 1.005, 1.03  # a second image's distance over the matrix's range


def unfolded(geometry: Geometry, blocks: Blocks, axes: Array, remedy: str) -> Blocks:
    """Each in its nearest image along these axes, provided that no other lies within the matrix's range.

    At Γ they stay as they are.
    """
    axes = axes & geometry.pbc
    if geometry.gamma or not axes.any() or not len(blocks):
        return blocks
    from ase.geometry import minkowski_reduce

    reduced, to_cell = (array[axes] for array in map(np.asarray, minkowski_reduce(geometry.frame, axes)))
    direct = geometry.separations(blocks.i, blocks.j, blocks.shift)
    centre = -np.rint(direct @ np.linalg.pinv(reduced)).astype(np.int64)
    best, second, steps = np.full(len(blocks), np.inf), np.full(len(blocks), np.inf), centre.copy()
    for step in itertools.product((-1, 0, 1), repeat=len(reduced)):
        distance = np.linalg.norm(direct + (centre + step) @ reduced, axis=1)
        steps[distance < best] = centre[distance < best] + step
        best, second = np.minimum(best, distance), np.minimum(second, np.maximum(best, distance))
    # Blocks that run right up to half the cell have almost surely gone on beyond it.
    n = second.argmin()
    rivals = (
        f"the matrix reaches {best.max():.3f} Å, and atom {blocks.j[n]} lies both {best[n]:.3f} Å and "
        f"{second[n]:.3f} Å from atom {blocks.i[n]}"
    )
    if second[n] < _AMBIGUOUS * best.max():
        gamma = errors.remedy("the layout gamma=True", "--gamma")
        raise InputError(f"periodic images are ambiguous: {rivals}. {remedy}. For the answer at Γ, give {gamma}")
    if second[n] < _DOUBTFUL * best.max():
        doubt(f"the nearest images are taken, but others are close: {rivals}")
    return replace(blocks, shift=blocks.shift + steps @ to_cell)
