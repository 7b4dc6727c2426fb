"""Points in compact groups of one size."""

import numpy as np

from shared.base.arrays import Array, ranges, run_starts
from shared.base.jit import inner, jit

_PARTNERS = 12  # the nearest groups, with which each may trade
_SWEEPS = 4


def _bisected(points: Array, size: int) -> Array:
    """An order in which each run of `size` points is compact. Points at one spot stay together, in order."""
    order, edges = np.arange(len(points)), np.array([0, len(points)])
    while (lengths := np.diff(edges)).max() > size:
        here, part = points.take(order, axis=0), np.repeat(np.arange(len(lengths)), lengths)
        here -= (np.add.reduceat(here, edges[:-1]) / lengths[:, None]).repeat(lengths, axis=0)
        spread = np.add.reduceat(here * here, edges[:-1])
        along = here[np.arange(len(here)), spread.argmax(axis=1)[part]]
        runs = run_starts(part, along)  # the orbitals of an atom are sorted as one
        in_order = np.lexsort((along[runs[:-1]], part[runs[:-1]]))
        order = order[ranges(runs[in_order], np.diff(runs)[in_order])]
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


@inner
def _slot(first: int, second: int, size: int, n: int) -> int:
    """Where the order has member n of two groups."""
    return first * size + n if n < size else (second - 1) * size + n


@inner
def _sort_along(members: Array, along: Array, count: int) -> None:
    """An insertion sort, which is stable, and quick as most points stay."""
    for done in range(1, count):
        member, position, n = members[done], along[done], done
        while n and along[n - 1] > position:
            members[n], along[n] = members[n - 1], along[n - 1]
            n -= 1
        members[n], along[n] = member, position


@jit
def _trade(points: Array, order: Array, size: int, pairs: Array, centres: Array) -> None:
    """Let each pair of groups share out their points again, across the line between their centres."""
    members, along = np.empty(2 * size, np.int64), np.empty(2 * size)
    for first, second in pairs:
        x, y, z = (
            centres[second, 0] - centres[first, 0],
            centres[second, 1] - centres[first, 1],
            centres[second, 2] - centres[first, 2],
        )
        count, last_of_first, first_of_second = size + min(size, len(order) - second * size), -np.inf, np.inf
        for n in range(count):
            members[n] = member = np.uint64(order[np.uint64(_slot(first, second, size, n))])
            along[n] = position = points[member, 0] * x + points[member, 1] * y + points[member, 2] * z
            if n < size:
                last_of_first = max(last_of_first, position)
            else:
                first_of_second = min(first_of_second, position)
        if last_of_first > first_of_second:
            _sort_along(members, along, count)
            for n in range(count):
                order[_slot(first, second, size, n)] = members[n]
            _centre(points, order, size, first, centres)
            _centre(points, order, size, second, centres)


def _centres_and_pairs(placed: Array, size: int) -> tuple[Array, Array]:
    """Returns the centres of the groups, and the pairs of those that are near each other."""
    from scipy.spatial import KDTree

    edges = np.r_[np.arange(0, len(placed), size), len(placed)]
    centres = np.add.reduceat(placed, edges[:-1]) / np.diff(edges)[:, None]
    near = KDTree(centres).query(centres, range(1, min(_PARTNERS + 1, len(centres)) + 1))[1]
    pairs = np.column_stack([np.repeat(np.arange(len(near)), near.shape[1]), near.ravel()])
    return centres, pairs[pairs[:, 0] < pairs[:, 1]]


def compact_order(points: Array, size: int) -> Array:
    """An order in which each run of `size` points is a compact group. Only the last may be short.

    Bisection leaves some groups long and thin. Lloyd's algorithm then works on two at a time, so that sizes hold.
    """
    order = _bisected(points, size)
    centres, pairs = _centres_and_pairs(points.take(order, axis=0), size)
    for _ in range(_SWEEPS):
        _trade(points, order, size, pairs, centres)
    return order[np.lexsort((order, np.arange(len(order)) // size))]
