"""The nearest periodic image of a separation, in any cell."""

import itertools
from typing import NamedTuple

import numpy as np

from shared.base.arrays import Array
from shared.base.jit import inner, jit

_TIE = 1e-6  # Å² by which the squared distances of two equally near images may differ


class Lattice(NamedTuple):
    """In a Minkowski-reduced cell, the nearest image lies within one step of the rounded coordinates."""

    vectors: Array  # with zeros for the open axes
    inverse: Array
    cells: Array  # each of those vectors, in the vectors of the given cell
    steps: Array  # to the neighbouring images, in the reduced vectors
    inside: float  # a squared distance under which no other image can be as near

    @classmethod
    def of(cls, frame: Array, axes: Array) -> "Lattice":
        """Makes the lattice of the cell vectors along these axes. With none, a separation is its own nearest image."""
        if not axes.any():
            return cls(np.zeros((3, 3)), np.zeros((3, 3)), np.zeros((3, 3), np.int64), np.zeros((1, 3)), np.inf)
        from ase.geometry import minkowski_reduce

        reduced, cells = (np.asarray(array) * axes[:, None] for array in minkowski_reduce(frame, axes))
        steps = np.array(list(itertools.product(*((0, -1, 1) if axis else (0,) for axis in axes))), float)
        shortest = np.linalg.norm(reduced[axes], axis=1).min()
        inverse = np.ascontiguousarray(np.linalg.pinv(reduced))
        return cls(reduced, inverse, cells.astype(np.int64), steps, float((0.499 * shortest) ** 2))


@inner
def _moved(lattice: Lattice, x: float, y: float, z: float, step: int) -> tuple[float, float, float, float]:
    """The reduced vectors that lead to one of the near images, and its squared distance."""
    inverse, vectors = lattice.inverse, lattice.vectors
    a = lattice.steps[step, 0] - np.rint(x * inverse[0, 0] + y * inverse[1, 0] + z * inverse[2, 0])
    b = lattice.steps[step, 1] - np.rint(x * inverse[0, 1] + y * inverse[1, 1] + z * inverse[2, 1])
    c = lattice.steps[step, 2] - np.rint(x * inverse[0, 2] + y * inverse[1, 2] + z * inverse[2, 2])
    x += a * vectors[0, 0] + b * vectors[1, 0] + c * vectors[2, 0]
    y += a * vectors[0, 1] + b * vectors[1, 1] + c * vectors[2, 1]
    z += a * vectors[0, 2] + b * vectors[1, 2] + c * vectors[2, 2]
    return a, b, c, x * x + y * y + z * z


@inner
def nearest_squared(lattice: Lattice, x: float, y: float, z: float) -> float:
    """The squared length of the shortest image of a separation."""
    least = x * x + y * y + z * z
    for step in range(len(lattice.steps)):
        if least < lattice.inside:
            break
        least = min(least, _moved(lattice, x, y, z, step)[3])
    return least


@jit
def _find_nearest(lattice: Lattice, separations: Array, counts: Array, moves: Array) -> int:
    """Fills `moves` for as long as there is room, and returns the room that is needed."""
    found = 0
    for n in range(len(separations)):
        x, y, z = separations[n, 0], separations[n, 1], separations[n, 2]
        least, first = nearest_squared(lattice, x, y, z), found
        for step in range(len(lattice.steps)):
            a, b, c, squared = _moved(lattice, x, y, z, step)
            if squared < least + _TIE:
                if found < len(moves):
                    moves[found, 0], moves[found, 1], moves[found, 2] = a, b, c
                found += 1
                if least < lattice.inside:
                    break
        counts[n] = found - first
    return found


def _reduced_moves(lattice: Lattice, separations: Array) -> tuple[Array, Array]:
    counts, room, needed = np.empty(len(separations), np.int64), -1, 2 * len(separations)
    while room < needed:
        room, moves = needed, np.empty((needed, 3), np.int64)
        needed = _find_nearest(lattice, np.ascontiguousarray(separations), counts, moves)
    return counts, moves[:needed]


def nearest_images(lattice: Lattice, separations: Array) -> tuple[Array, Array]:
    """How many images of each separation are equally near, and the cells to add to reach each in turn."""
    counts, moves = _reduced_moves(lattice, separations)
    return counts, moves @ lattice.cells


def shortest(lattice: Lattice, separations: Array) -> Array:
    """The nearest image of each."""
    counts, moves = _reduced_moves(lattice, separations)
    return separations + moves[np.cumsum(counts) - counts] @ lattice.vectors
