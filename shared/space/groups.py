"""Points in compact groups of one size."""

import numpy as np

from shared.base.arrays import Array
from shared.base.jit import inner, jit

_PARTNERS = 12  # the nearest groups, with which each may trade
_SWEEPS = 4


def _bisected(points: Array, size: int) -> Array:
    """An order in which each run of `size` points is compact. Points at one spot stay together, in order."""
    order, edges = np.arange(len(points)), np.array([0, len(points)])
    while (lengths := np.diff(edges)).max() > size:
        here, part = points[order], np.repeat(np.arange(len(lengths)), lengths)
        here -= (np.add.reduceat(here, edges[:-1]) / lengths[:, None])[part]
        spread = np.add.reduceat(here * here, edges[:-1])
        order = order[np.lexsort((here[np.arange(len(here)), spread.argmax(axis=1)[part]], part))]
        edges = np.union1d(edges, edges[:-1] + -(-lengths // size) // 2 * size)
    return order


@inner
def _centre(points: Array, order: Array, size: int, group: int, centres: Array) -> None:
    members = order[group * size : (group + 1) * size]
    for axis in range(3):
        total = 0.0
        for member in members:
            total += points[member, axis]
        centres[group, axis] = total / len(members)


@jit
def _trade(points: Array, order: Array, size: int, pairs: Array, centres: Array) -> None:
    """Let each pair of groups share out their points again, across the line between their centres."""
    members, along = np.empty(2 * size, np.int64), np.empty(2 * size)
    for first, second in pairs:
        count, traded = 0, False
        for group in (first, second):
            for member in order[group * size : (group + 1) * size]:
                position = 0.0
                for axis in range(3):
                    position += points[member, axis] * (centres[second, axis] - centres[first, axis])
                n = count  # an insertion sort, which is stable, and quick as most points stay
                while n and along[n - 1] > position:
                    members[n], along[n] = members[n - 1], along[n - 1]
                    n -= 1
                members[n], along[n] = member, position
                traded |= n < size <= count
                count += 1
        if traded:
            for n in range(count):
                order[first * size + n if n < size else (second - 1) * size + n] = members[n]
            _centre(points, order, size, first, centres)
            _centre(points, order, size, second, centres)


def _tightened(points: Array, order: Array, size: int) -> Array:
    """Bisection leaves some groups long and thin. This is Lloyd's algorithm, on two at a time so that sizes hold."""
    from scipy.spatial import KDTree

    edges = np.r_[np.arange(0, len(order), size), len(order)]
    centres = np.add.reduceat(points[order], edges[:-1]) / np.diff(edges)[:, None]
    near = KDTree(centres).query(centres, range(1, min(_PARTNERS + 1, len(centres)) + 1))[1]
    pairs = np.column_stack([np.repeat(np.arange(len(near)), near.shape[1]), near.ravel()])
    for _ in range(_SWEEPS):
        _trade(points, order, size, pairs[pairs[:, 0] < pairs[:, 1]], centres)
    return order[np.lexsort((order, np.arange(len(order)) // size))]


def compact_order(points: Array, size: int) -> Array:
    """An order in which each run of `size` points is a compact group. Only the last may be short."""
    return _tightened(points, _bisected(points, size), size)
