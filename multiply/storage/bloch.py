"""Between a distributed matrix and dense ones that a rank holds whole: Bloch sums, and the way back from a k-grid."""

from typing import NamedTuple

import numpy as np

from multiply.storage import inputs
from multiply.storage.distribution import Distribution
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.base.jit import jit
from shared.blocks import Blocks
from shared.space import sites
from shared.space.lattice import Lattice, nearest_images

_STACKED_BYTES = 1 << 26  # up to here the images are kept as dense matrices, and BLAS sums them
_SMALL = 128  # orbitals. A larger matrix with one image is not worth a second copy


class _Placed(NamedTuple):
    """Blocks in a stack of dense matrices."""

    i: Array
    j: Array
    layers: Array
    first: Array  # by atom: its first orbital


@jit
def _add_blocks(blocks: _Placed, values: Array, phases: Array, targets: Array, out: Array) -> None:
    """Those of each layer, times its phase, to the matrix of `out` that is its target."""
    offset = 0
    for n in range(len(blocks.i)):
        layer, left, width = (
            blocks.layers[n],
            blocks.first[blocks.j[n]],
            blocks.first[blocks.j[n] + 1] - blocks.first[blocks.j[n]],
        )
        for row in range(blocks.first[blocks.i[n]], blocks.first[blocks.i[n] + 1]):
            for column in range(width):
                out[targets[layer], row, left + column] += phases[layer] * values[offset + column]
            offset += width


@jit
def _take_blocks(blocks: _Placed, weights: Array, stack: Array, out: Array) -> None:
    offset = 0
    for n in range(len(blocks.i)):
        for row in range(blocks.first[blocks.i[n]], blocks.first[blocks.i[n] + 1]):
            for column in range(blocks.first[blocks.j[n]], blocks.first[blocks.j[n] + 1]):
                out[offset] = weights[n] * stack[blocks.layers[n], row, column]
                offset += 1


@jit
def _large_blocks(stack: Array, atom_of: Array, rows: Array, threshold: float, is_kept: Array) -> None:
    """Mark those with a value over the threshold, in these rows."""
    for layer in range(len(stack)):
        for row in rows:
            for column in range(len(atom_of)):
                value = stack[layer, row, column]
                if value.real**2 + value.imag**2 > threshold**2:
                    is_kept[layer, atom_of[row], atom_of[column]] = True


class BlochSums:
    """A square matrix, whole on every rank. Making one is collective, and using it sends no messages."""

    def __init__(self, stored: Stored) -> None:
        team, pattern = stored.distribution.team, stored.pattern
        size = int(team.reduce(stored.values.nbytes + 24 * len(pattern)))
        with team.together():
            memory.require(3 * size if team.size > 1 else 0, "the whole matrix on every rank")
        i = np.repeat(pattern.rows.primary_atoms, np.diff(pattern.start))
        j = pattern.columns.order.atoms[sites.places(pattern.halo)][pattern.labels]
        shares = team.share((i, j, sites.translations(pattern.halo)[pattern.labels], stored.values))
        i, j, translations, self._values = (
            shares[0] if team.size == 1 else map(np.concatenate, zip(*shares, strict=True))
        )

        translations, layers = np.unique(translations, return_inverse=True)
        self.blocks = _Placed(i, j, layers, starts(pattern.rows.sizes))
        self.images = sites.images(translations + sites.UNSHIFTED)  # by layer, between wrapped positions
        self.axes = np.abs(self.images).max(axis=0, initial=0) > 0  # along which the sums depend on k
        self.orbitals, self.is_real = int(self.blocks.first[-1]), stored.dtype.kind != "c"

        self._stack, count = None, len(self.images)
        dtype = np.result_type(stored.dtype, np.float64)
        if (count > 1 or self.orbitals <= _SMALL) and count * self.orbitals**2 * dtype.itemsize <= _STACKED_BYTES:
            stack = np.zeros((count, self.orbitals, self.orbitals), dtype)
            _add_blocks(self.blocks, self._values, np.ones(count), np.arange(count), stack)
            self._stack = stack.reshape(count, -1)

    def _phases(self, points: Array) -> Array:
        """By point and layer. A grid has few values along an axis, so few exponentials are needed."""
        phases = np.ones((len(points), len(self.images)), complex)
        for axis in np.flatnonzero(self.axes):
            values, of_point = np.unique(points[:, axis], return_inverse=True)
            phases *= np.exp(2j * np.pi * np.outer(values, self.images[:, axis]))[of_point]
        return phases

    def at(self, points: Array, real: bool = False) -> Array:
        """Σ exp(2πi k·image) block for each k, in double precision. `real` is a promise that they are."""
        phases = self._phases(points)
        phases = np.ascontiguousarray(phases.real) if real else phases
        out = np.zeros((len(points), self.orbitals, self.orbitals), phases.dtype)
        if self._stack is None:
            for own, matrix in zip(phases, out, strict=True):
                _add_blocks(self.blocks, self._values, own, np.zeros(len(own), np.int64), matrix[None])
        elif self.is_real and not real:
            out.real, out.imag = (np.concatenate([phases.real, phases.imag]) @ self._stack).reshape(2, *out.shape)
        else:
            np.matmul(phases, self._stack, out=out.reshape(len(points), -1))
        return out


class Supercell(NamedTuple):
    """A matrix that changes its sign from one supercell to the next, as one from a shifted k-grid does."""

    counts: Array  # cells along each axis
    axes: Array  # along which it repeats
    cells: tuple[Array, ...]  # by axis, those for which it is known, counted within the supercell
    stack: Array  # a dense matrix for each combination of those


def _kept_blocks(
    supercell: Supercell, first: Array, atoms: Array, threshold: float, patterns: list[BlochSums]
) -> _Placed:
    count = len(first) - 1
    atom_of = np.repeat(np.arange(count), np.diff(first))
    is_kept = np.zeros((len(supercell.stack), count, count), bool)
    if threshold < np.inf:
        _large_blocks(supercell.stack, atom_of, np.flatnonzero(np.isin(atom_of, atoms)), threshold, is_kept)
    for sums in patterns:
        places = [
            np.searchsorted(*pair) for pair in zip(supercell.cells, (sums.images % supercell.counts).T, strict=True)
        ]
        layers = np.ravel_multi_index(places, [len(cells) for cells in supercell.cells])
        is_kept[layers[sums.blocks.layers], sums.blocks.i, sums.blocks.j] = True
    layers, rows, j = np.nonzero(is_kept[:, atoms])
    return _Placed(atoms[rows], j, layers, first)


def _unfolded_blocks(distribution: Distribution, supercell: Supercell, kept: _Placed, dtype: np.dtype) -> Blocks:
    """Each in its nearest image of the supercell, or shared among those that are equally near."""
    geometry, weights, sizes = distribution.geometry, np.ones(len(kept.i)), np.diff(kept.first)
    shift = np.zeros((len(kept.i), 3), np.int64)
    if supercell.axes.any():
        cells = np.stack(np.meshgrid(*supercell.cells, indexing="ij"), axis=-1).reshape(-1, 3)
        separations = geometry.wrapped(kept.j) - geometry.wrapped(kept.i) + (cells @ geometry.cell)[kept.layers]
        ties, moves = nearest_images(
            Lattice.of(geometry.frame * supercell.counts[:, None], supercell.axes), separations
        )
        kept = _Placed(kept.i.repeat(ties), kept.j.repeat(ties), kept.layers.repeat(ties), kept.first)
        weights = (1 - 2 * (moves.sum(axis=1) % 2)) / np.repeat(ties, ties)
        shift = cells[kept.layers] + moves * supercell.counts
    if not geometry.is_wrapped:
        shift -= geometry.image_offsets(kept.i, kept.j)
    values = np.empty(int(sizes[kept.i] @ sizes[kept.j]), dtype)
    _take_blocks(kept, weights, supercell.stack, values)
    return Blocks(kept.i, kept.j, shift, values, sizes, sizes)


def unfolded(
    like: Stored,
    supercell: Supercell | None,
    atoms: Array,
    threshold: float,
    patterns: list[BlochSums],
    dtype: np.dtype,
) -> Stored:
    """With the blocks that hold a value over the threshold, or that are the nearest image of one of the patterns'.

    This rank gives the rows of `atoms`, and nothing if it has no supercell.
    """
    distribution, sizes = like.distribution, like.pattern.rows.sizes
    with distribution.team.together():
        blocks = Blocks.none(sizes, sizes, dtype)
        if supercell:
            kept = _kept_blocks(supercell, starts(sizes), atoms, threshold, patterns)
            blocks = _unfolded_blocks(distribution, supercell, kept, dtype)
    return inputs.from_list(distribution, blocks)
