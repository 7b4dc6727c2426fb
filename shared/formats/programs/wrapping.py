"""Shifts between atoms that a program first wrapped into its cell.

Which way an atom on a face was wrapped depends on the program's last bit, and on its version. So that is read from the
matrix: the large blocks of a pair of atoms lie around their nearest image.
"""

import itertools
from dataclasses import replace

import numpy as np

from shared.base.arrays import Array, starts
from shared.blocks import Blocks
from shared.space.geometry import Geometry

_ON_A_FACE = 0.05  # Å; positions that were printed with few digits may be this far off
_STEPS = np.array(sorted(itertools.product((0, -1, 1), repeat=3), key=np.count_nonzero))


def between_given_atoms(blocks: Blocks, geometry: Geometry, lowest: float = 0.0) -> Blocks:
    """The program's atoms have fractional coordinates from `lowest` on."""
    fractional = geometry.positions @ np.linalg.inv(geometry.frame) - lowest
    is_on_face = (np.abs(fractional - np.rint(fractional)) * geometry.heights < _ON_A_FACE) & geometry.pbc
    wraps = np.where(is_on_face, np.rint(fractional), np.floor(fractional)).astype(np.int64) * geometry.pbc
    blocks = _unwrapped(blocks, wraps)
    if not (len(blocks) and is_on_face.any()):
        return blocks
    return _unwrapped(blocks, _further_wraps(blocks, geometry, is_on_face))


def _unwrapped(blocks: Blocks, wraps: Array) -> Blocks:
    return replace(blocks, shift=blocks.shift + wraps[blocks.i] - wraps[blocks.j])


def _pairs(blocks: Blocks, geometry: Geometry, is_doubtful: Array) -> tuple[Array, Array, Array, Array]:
    """Returns the pairs with a doubtful atom: i, j, their blocks' squared norm, and their weighted mean separation."""
    weights = np.add.reduceat(np.abs(blocks.values) ** 2, starts(blocks.sizes)[:-1])
    chosen = (blocks.i < blocks.j) & (is_doubtful[blocks.i] | is_doubtful[blocks.j]) & (weights > 0)
    i, j, weights = blocks.i[chosen], blocks.j[chosen], weights[chosen]
    _, first, pair = np.unique(i * len(geometry) + j, return_index=True, return_inverse=True)
    totals, moments = np.bincount(pair, weights), np.zeros((len(first), 3))
    np.add.at(moments, pair, weights[:, None] * geometry.separations(i, j, blocks.shift[chosen]))
    return i[first], j[first], totals, moments / totals[:, None]


def _further_wraps(blocks: Blocks, geometry: Geometry, is_on_face: Array) -> Array:
    """Finds them by atom and axis. They spread from the atoms that are not in doubt, along the strongest pairs."""
    i, j, weights, separations = _pairs(blocks, geometry, np.asarray(is_on_face.any(axis=1)))
    may_step = is_on_face[i] | is_on_face[j]
    steps, least = np.zeros((len(i), 3), np.int64), np.full(len(i), np.inf)
    for step in _STEPS:
        distances = np.linalg.norm(separations - step @ geometry.cell, axis=1)
        is_nearer = (distances < least - _ON_A_FACE) & may_step[:, step != 0].all(axis=1)
        steps[is_nearer], least[is_nearer] = step, distances[is_nearer]
    by_axis = (_along_strongest(i, j, weights, steps[:, axis], is_on_face[:, axis]) for axis in range(3))
    return np.column_stack(list(by_axis))


def _along_strongest(i: Array, j: Array, weights: Array, steps: Array, is_free: Array) -> Array:
    """Numbers by atom, 0 for those that are not free, which differ by `steps` along a maximum spanning tree."""
    import networkx

    result, fixed = np.zeros(len(is_free), np.int64), -1
    if not steps.any():
        return result
    graph, node = networkx.Graph(), np.where(is_free, np.arange(len(is_free)), fixed)
    for pair in np.argsort(weights):  # of an atom's pairs with fixed atoms, the strongest comes last and stays
        if (first := int(node[i[pair]])) != (second := int(node[j[pair]])):
            graph.add_edge(first, second, weight=weights[pair], to={second: steps[pair], first: -steps[pair]})
    tree = networkx.maximum_spanning_tree(graph)
    for part in networkx.connected_components(tree):
        for parent, child in networkx.bfs_edges(tree, min(part)):
            result[child] = (0 if parent == fixed else result[parent]) + tree[parent][child]["to"][child]
    return result
