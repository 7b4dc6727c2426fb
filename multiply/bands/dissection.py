"""An order of the atoms that keeps a sparse factor small: George's nested dissection, doi:10.1137/0710032."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from multiply.bands import constants
from shared.base.arrays import Array, distinct, ranges, starts

_DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, -1, 0]]).T


class Front(NamedTuple):
    """Columns of the factor that have the same rows below them."""

    columns: slice
    rows: Array

    @property
    def values(self) -> int:
        width = self.columns.stop - self.columns.start
        return width * (width + 1) // 2 + width * len(self.rows)


def _cut(graph: sparse.csr_array, fractional: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Returns two parts that do not touch, and the separator. The graph's own order serves atoms with no positions."""
    orders = [*np.argsort(fractional @ _DIRECTIONS, axis=0, kind="stable").T, reverse_cuthill_mckee(graph, True)]
    is_left = len(sizes) // 2 > np.argsort(orders, axis=1).T
    separates = ~is_left & (graph @ is_left.astype(np.float32) > 0)
    best = int((sizes @ separates).argmin())
    left, separator = is_left[:, best], np.flatnonzero(separates[:, best])
    along = reverse_cuthill_mckee(graph[separator][:, separator], True) if len(separator) else separator
    return np.flatnonzero(left), np.flatnonzero(~left & ~separates[:, best]), separator[along]


def dissected(graph: sparse.csr_array, fractional: Array, sizes: Array) -> tuple[Array, list[Front]]:
    """Returns the atoms in their new order, and the fronts by orbitals in that order. The graph is symmetric."""
    parts: list[Array] = []
    spans: list[tuple[int, int, int]] = []  # of a part's atoms: where its subtree starts, where it does, and its end

    def visit(atoms: Array, own: sparse.csr_array, first: int) -> int:
        end = first + len(atoms)
        if len(atoms) > 1 and sizes[atoms].sum() > constants.LEAF:
            *halves, separator = _cut(own, fractional[atoms], sizes[atoms])
            middle = first
            for half in halves:
                middle = visit(atoms[half], own[half][:, half], middle)
            atoms = atoms[separator]
        if len(atoms):
            parts.append(atoms)
            spans.append((first, end - len(atoms), end))
        return end

    visit(np.arange(len(sizes)), graph, 0)
    order = np.concatenate(parts)
    ordered, orbital, fronts = graph[order][:, order], starts(sizes[order]), []
    for subtree, first, end in spans:
        touched = ordered.indices[ordered.indptr[subtree] : ordered.indptr[end]]
        later = distinct(touched[touched >= end])
        fronts.append(Front(slice(int(orbital[first]), int(orbital[end])), ranges(orbital[later], sizes[order[later]])))
    return order, fronts
