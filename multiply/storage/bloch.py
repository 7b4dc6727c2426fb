"""A whole matrix on every rank, to be made dense at any k."""

from typing import NamedTuple

import numpy as np

from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.base.jit import jit
from shared.space import sites


class Placed(NamedTuple):
    """Blocks, and where each lies in the dense matrix."""

    rows: Array  # the first orbital, like the next
    columns: Array
    heights: Array
    widths: Array
    translations: Array  # between wrapped positions, as in `sites`


def placed(stored: Stored) -> Placed:
    """This rank's blocks."""
    pattern = stored.pattern
    columns = starts(pattern.columns.sizes)[pattern.columns.order.atoms[sites.places(pattern.halo)]]
    rows = np.repeat(starts(pattern.rows.sizes)[pattern.rows.primary_atoms], np.diff(pattern.start))
    translations = sites.translations(pattern.halo)[pattern.labels]
    return Placed(rows, columns[pattern.labels], *pattern.block_shapes(), translations)


@jit
def _add_blocks(blocks: Placed, values: Array, image_of: Array, phases: Array, out: Array) -> None:
    for point in range(len(out)):
        offset = 0
        for n in range(len(blocks.rows)):
            phase, width = phases[point, image_of[n]], blocks.widths[n]
            for row in range(blocks.rows[n], blocks.rows[n] + blocks.heights[n]):
                source, target = values[offset : offset + width], out[point, row, blocks.columns[n] :]
                for column in range(width):
                    target[column] += phase * source[column]
                offset += width


class BlochSums:
    """Making one is collective. `at` sends no messages."""

    def __init__(self, stored: Stored) -> None:
        team = stored.distribution.team
        size = int(team.reduce(stored.values.nbytes + 48 * len(stored.pattern)))
        with team.together():
            memory.require(3 * size if team.size > 1 else 0, "the whole matrix on every rank")
        shares = team.share((*placed(stored), stored.values))
        *blocks, self._values = shares[0] if team.size == 1 else map(np.concatenate, zip(*shares, strict=True))
        self._blocks, self.orbitals = Placed(*blocks), int(stored.pattern.rows.sizes.sum())
        translations, self._image_of = np.unique(self._blocks.translations, return_inverse=True)
        self._images = sites.images(translations + sites.UNSHIFTED)
        self.axes = np.abs(self._images).max(axis=0, initial=0) > 0  # along which the sums depend on k

    def at(self, points: Array) -> Array:
        """Σ exp(2πi k·image) block for each k, in double precision. It is real where it can be."""
        phases = np.exp(2j * np.pi * points @ self._images.T)
        if self._values.dtype.kind != "c" and not (2 * points[:, self.axes] % 1).any():
            phases = np.ascontiguousarray(phases.real)
        out = np.zeros((len(points), self.orbitals, self.orbitals), phases.dtype)
        _add_blocks(self._blocks, self._values, self._image_of, phases, out)
        return out
