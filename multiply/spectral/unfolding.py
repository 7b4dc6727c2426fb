"""From a rank's rows of dense matrices, which a k-grid gives by cell, back to blocks."""

from typing import NamedTuple

import numpy as np

from multiply.runtime.buffers import allocate
from multiply.spectral.bloch import BlochSums, Placed
from multiply.storage import inputs
from multiply.storage.kernels.rows import Rows
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, distinct, starts
from shared.base.jit import jit
from shared.blocks import Blocks
from shared.space import sites
from shared.space.geometry import Space
from shared.space.lattice import Lattice, nearest_images
from shared.space.neighbours import Neighbours


@jit
def _take_blocks(blocks: Placed, weights: Array, stack: Array, out: Array) -> None:
    offset = 0
    for n in range(len(blocks.i)):
        for row in range(blocks.top[blocks.i[n]], blocks.top[blocks.i[n] + 1]):
            for column in range(blocks.first[blocks.j[n]], blocks.first[blocks.j[n] + 1]):
                out[offset] = weights[n] * stack[blocks.layers[n], row, column]
                offset += 1


@jit
def _take_rows(rows: Rows, tops: Array, lefts: Array, matrix: Array, out: Array) -> None:
    """Takes where each row and each site of the halo begins in the dense matrix."""
    offset = 0
    for row in range(len(tops)):
        for label in rows.labels[rows.start[row] : rows.start[row + 1]]:
            for line in range(tops[row], tops[row] + rows.heights[row]):
                for column in range(lefts[label], lefts[label] + rows.widths[label]):
                    out[offset] = matrix[line, column]
                    offset += 1


@jit
def _large_blocks(stack: Array, row_of: Array, atom_of: Array, threshold: float, is_kept: Array) -> None:
    """Marks those with a value over the threshold."""
    for layer in range(len(stack)):
        for line, row in enumerate(row_of):
            for column, atom in enumerate(atom_of):
                value = stack[layer, line, column]
                is_kept[layer, row, atom] |= value.real**2 + value.imag**2 > threshold**2


class Supercell(NamedTuple):
    """A matrix from a k-grid. It changes its sign from one supercell to the next, where the grid is shifted."""

    counts: Array  # cells along each axis
    is_shifted: Array
    axes: Array  # along which it repeats
    cells: tuple[Array, ...]  # by axis, those for which it is known, counted within the supercell
    stack: Array  # a dense matrix for each combination of those

    def layers(self, images: Array) -> Array:
        places = [np.searchsorted(*pair) for pair in zip(self.cells, (images % self.counts).T, strict=True)]
        return np.ravel_multi_index(places, [len(cells) for cells in self.cells])

    def signs(self, moves: Array) -> Array:
        """Takes moves by whole supercells."""
        return 1.0 - 2 * (moves[:, self.is_shifted].sum(axis=1) % 2)

    def blocks(self, geometry: Space, placed: Placed, images: Array, weights: Array, dtype: np.dtype) -> Blocks:
        sizes = np.diff(placed.first)
        shift = images - geometry.image_offsets(placed.i, placed.j)
        values = np.empty(int(sizes[placed.i] @ sizes[placed.j]), dtype)
        _take_blocks(placed, weights, self.stack, values)
        return Blocks(placed.i, placed.j, shift, values, sizes, sizes)


def _kept(supercell: Supercell, atoms: Array, threshold: float, patterns: list[BlochSums]) -> Array:
    """Returns which blocks are kept, by layer, by each of these atoms and by any atom."""
    sizes = np.diff(patterns[0].blocks.first)
    is_kept = np.zeros((len(supercell.stack), len(atoms), len(sizes)), bool)
    if threshold < np.inf:
        row_of, atom_of = np.repeat(np.arange(len(atoms)), sizes[atoms]), np.repeat(np.arange(len(sizes)), sizes)
        _large_blocks(supercell.stack, row_of, atom_of, threshold, is_kept)
    for sums in patterns:
        layers, rows = supercell.layers(sums.images)[sums.blocks.layers], np.searchsorted(atoms, sums.blocks.i)
        is_kept[layers, rows, sums.blocks.j] = True
    return is_kept


def _at_gamma(like: Stored, matrix: Array, is_kept: Array, placed: Placed, dtype: np.dtype) -> Stored:
    """With one layer, the blocks can be taken in the order in which they are stored, and need no names."""
    side = like.pattern.rows
    places = np.sort(side.places(np.arange(len(side.sizes))))
    own, atoms = side.primary_atoms, side.atoms(places)
    start = starts(np.count_nonzero(is_kept, axis=1)[rows := np.searchsorted(np.sort(own), own)])
    labels = np.empty(start[-1], np.uint32)
    for n, row in enumerate(rows):
        labels[start[n] : start[n + 1]] = np.flatnonzero(is_kept[row].take(atoms))
    pattern = Pattern(side, side, Neighbours.trimmed(start, labels, sites.keys(places)))
    memory.require(pattern.value_count * dtype.itemsize, f"a matrix of {len(pattern):,} blocks")
    values = allocate(pattern.value_count, dtype)
    _take_rows(pattern.table, placed.top[own], placed.first[pattern.halo_atoms()], matrix, values)
    return Stored(like.distribution, pattern, values)


def _nearest_blocks(geometry: Space, supercell: Supercell, kept: Placed, dtype: np.dtype) -> Blocks:
    """Gives each to its nearest image of the supercell, or shares it among those that are equally near."""
    cells = np.stack(np.meshgrid(*supercell.cells, indexing="ij"), axis=-1).reshape(-1, 3)
    separations = geometry.wrapped(kept.j) - geometry.wrapped(kept.i) + (cells @ geometry.cell)[kept.layers]
    ties, moves = nearest_images(Lattice.of(geometry.frame * supercell.counts[:, None], supercell.axes), separations)
    kept = kept._replace(i=kept.i.repeat(ties), j=kept.j.repeat(ties), layers=kept.layers.repeat(ties))
    weights, images = supercell.signs(moves) / np.repeat(ties, ties), cells[kept.layers] + moves * supercell.counts
    return supercell.blocks(geometry, kept, images, weights, dtype)


def _periodic_blocks(geometry: Space, supercell: Supercell, patterns: list[BlochSums], dtype: np.dtype) -> Blocks:
    images = np.unique(np.concatenate([np.zeros((1, 3), np.int64), *(sums.images for sums in patterns)]), axis=0)
    shape, names = (len(geometry), len(geometry), len(images)), []
    for sums in patterns:
        numbers = np.searchsorted(sites.translation(images), sites.translation(sums.images))
        names.append(np.ravel_multi_index((sums.blocks.i, sums.blocks.j, numbers[sums.blocks.layers]), shape))
    i, j, image = map(np.ascontiguousarray, np.unravel_index(distinct(np.concatenate(names)), shape))
    placed = patterns[0].blocks._replace(i=i, j=j, layers=supercell.layers(images)[image])
    return supercell.blocks(geometry, placed, images[image], supercell.signs(images // supercell.counts)[image], dtype)


def unfolded(
    like: Stored, supercell: Supercell, threshold: float | None, patterns: list[BlochSums], dtype: np.dtype
) -> Stored:
    """Returns the blocks with a value over the threshold, and the nearest images of the patterns' blocks.

    With no threshold it returns the patterns' blocks themselves, be they the nearest or not. The supercell and the
    patterns have this rank's rows. Every rank must know all the atoms.
    """
    distribution, atoms, placed = like.distribution, np.sort(like.pattern.rows.primary_atoms), patterns[0].blocks
    with distribution.team.together():
        if threshold is None:
            blocks = _periodic_blocks(distribution.geometry, supercell, patterns, dtype)
        elif supercell.axes.any():
            layers, rows, j = np.nonzero(_kept(supercell, atoms, threshold, patterns))
            kept = placed._replace(i=atoms[rows], j=j, layers=layers)
            blocks = _nearest_blocks(distribution.geometry, supercell, kept, dtype)
        else:
            return _at_gamma(like, supercell.stack[0], _kept(supercell, atoms, threshold, patterns)[0], placed, dtype)
    return inputs.from_list(distribution, blocks)
