"""The solver's own type of matrix. Its small tiles are short, so it is never handed to a user."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.runtime.threads import run
from multiply.storage import algebra, reductions
from multiply.storage.assembly import transposed
from multiply.storage.kernels.measuring import farthest_spans, summed_moments
from multiply.storage.stored import Stored
from multiply.tiles.kernels import shares
from shared.base.arrays import Array
from shared.space import sites


class Moments(NamedTuple):
    """Figures of a matrix X. The first three have their meaning if it is Hermitian."""

    trace: float
    square: float  # Tr(X²)
    worst: float  # the largest |X − X²| on the diagonal, averaged over a tile
    mean_row: float  # the RMS of the norms of the rows
    longest_row: float  # that within the tile where it is largest
    fill: float  # values stored for each orbital
    cells: int  # how many away its farthest block lies
    flops: float  # of the product that formed it, on all ranks


@dataclass(eq=False)
class Tiles:
    """A square matrix on tiles. It never changes, so each of its figures takes one reduction at most."""

    stored: Stored
    known_shares: Array | None = None
    flops: float = 0.0  # of the product that formed it, on this rank
    _moments: Moments | None = None
    _reach: Array | None = None

    def shares(self) -> Array:
        """Returns those of each tile's rows and columns in its squared norm. Sends no messages."""
        if self.known_shares is None:
            stored, pattern = self.stored, self.stored.pattern
            kernels = shares.addresses(tuple(pattern.columns.classes.tolist()), stored.dtype)
            tiles, like = (stored.addresses(), pattern.block_shapes(), stored.norms()), np.empty(0, stored.dtype)
            found = np.empty((len(pattern), shares.BYTES), np.uint8)
            run(shares.measure_all, len(pattern), stored.threads(), *tiles, kernels, like, found)
            self.known_shares = found
        return self.known_shares

    @property
    def H(self) -> "Tiles":
        return Tiles(transposed(self.stored, conjugate=True))

    def gershgorin(self) -> tuple[float, float]:
        return reductions.gershgorin(self.stored)

    def diagonal_factor(self) -> tuple["Tiles", float]:
        factor, distance = reductions.diagonal_factor(self.stored)
        return Tiles(factor), distance

    @property
    def moments(self) -> Moments:
        return self._moments or self._measured()[0]

    def _measured(self, *compared: float) -> tuple[Moments, Array]:
        """Returns the moments, and the maxima of some more values from the same reduction."""
        pattern, orbitals = self.stored.pattern, self.stored.pattern.rows.sizes.sum()
        trace, square, *most = summed_moments(algebra.row_moments(self.stored), pattern.table.heights)
        sums, maxima = self.stored.distribution.team.sums_and_maxima(
            [trace, square, pattern.value_count, self.flops], [*most, sites.farthest(pattern.halo), *compared]
        )
        (trace, square, values, flops), (worst, longest, cells) = sums.tolist(), maxima[:3].tolist()
        rows = math.sqrt(square / orbitals), math.sqrt(longest)
        self._moments = Moments(trace, square, worst, *rows, values / orbitals, int(cells), flops)
        return self._moments, maxima[3:]

    @property
    def reach(self) -> Array:
        """The most cells between the centres of a block's two tiles, by axis; 0 if no block crosses a face."""
        if self._reach is None:
            self._reach = self._measured_reach()
        return self._reach

    def _measured_reach(self) -> Array:
        pattern, geometry = self.stored.pattern, self.stored.distribution.geometry
        if not geometry.pbc.any():
            return np.zeros(3)
        self.stored.distribution.directory.learn_at(sites.atoms_of(pattern.halo)[0])
        images = sites.images(pattern.halo)
        ends = geometry.fractional(pattern.halo_atoms()) + images
        spans = farthest_spans(pattern.start, pattern.labels, geometry.fractional(pattern.rows.primary_atoms), ends)
        own = spans, np.abs(images.T, order="C").max(axis=1, initial=0)
        farthest, crossed = self._measured(*np.ravel(own).tolist())[1].reshape(2, 3)
        return np.where(crossed > 0, np.maximum(farthest, 1e-9), 0)


def trace_products(*pairs: tuple[Tiles, Tiles]) -> Array:
    """Returns the real part of Tr(AᴴB) for each pair, in one reduction."""
    return reductions.trace_products(*((a.stored, b.stored) for a, b in pairs))
