"""Fused products and sums of `Tiles`. Every call is collective unless it says otherwise."""

import math
from functools import cached_property

import numpy as np

from multiply.codegen import target
from multiply.products.options import Options
from multiply.products.screened.product import Terms
from multiply.ranks.delivery import delivered
from multiply.storage import algebra, inputs
from multiply.storage.assembly import assemble, assemble_own, in_place
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution
from multiply.storage.parcels import Index, Listing
from multiply.storage.stored import Stored
from multiply.tiles import convert
from multiply.tiles.matrix import Tiles
from multiply.tiles.product import product
from shared.base.arrays import Array, starts
from shared.space import sites

# Thresholds are given for tiles of this size. Smaller ones leave out more: in water, tiles of 16 had the same errors
# at two thirds of the threshold.
_USUAL_TILE = 24
_LOOSENED = 1.25  # tiles are made anew once moving atoms have spread them by this much


class TileAlgebra:
    """Square matrices of one dtype on one set of tiles."""

    def __init__(self, distribution: Distribution, dtype: np.dtype) -> None:
        self.distribution, self.dtype, self.team = distribution, dtype, distribution.team
        self._blocking, self.threads = distribution.default, distribution.team.default_threads()
        self.orbitals, self.count = self._blocking.sizes.sum(), len(self._blocking.sizes)
        self.tile_size = int(self._blocking.classes[-1])
        self._tightening = target.tile_size(dtype) / _USUAL_TILE
        self.is_single, self.rounding = np.finfo(dtype).bits == 32, float(np.finfo(dtype).eps)

    def following(self, matrix: Stored) -> "TileAlgebra | None":
        """Returns the same tiles for the atoms of another matrix, if those are these atoms moved a little."""
        old, before, geometry = self.distribution.tiled, self.distribution.geometry, matrix.distribution.geometry
        assert old
        if not (
            matrix.distribution.team is self.team
            and matrix.pattern.rows.matches(old.blocking)
            and np.array_equal(geometry.pbc, before.pbc)
            and geometry.gamma == before.gamma
        ):
            return None
        if matrix.distribution is self.distribution.of_atoms:
            return TileAlgebra(self.distribution, self.dtype)
        new = matrix.distribution.tiles_following(old)
        assert new.tiled
        if new.tiled.tiling.mean_radius > _LOOSENED * old.tiling.first_radius + 0.1:
            return None
        return TileAlgebra(new, self.dtype)

    def carried(self, matrix: Tiles) -> Tiles:
        """Takes over a matrix of the algebra that this one follows, or of any that is on the very same atoms."""
        stored = matrix.stored
        if stored.distribution is self.distribution and stored.dtype == self.dtype:
            return matrix
        if stored.distribution.of_atoms is self.distribution.of_atoms:
            return self._assembled(convert.coo_tiles(convert.to_atoms(stored), self.distribution, self.dtype))
        stored.distribution.directory.learn_at(sites.atoms_of(stored.pattern.halo)[0])
        return Tiles(inputs.from_list(self.distribution, stored.blocks()))

    def _assembled(self, coo: CooBlocks, is_own: bool = False) -> Tiles:
        where = self.distribution, self._blocking, self._blocking, self.dtype, self.threads
        if not is_own:
            return Tiles(assemble(coo, *where))
        with self.team.together():
            return Tiles(assemble_own(coo, *where))

    def hermitian_part(self, on_atoms: Stored) -> Tiles:
        half = convert.coo_tiles(on_atoms, self.distribution, self.dtype).weighted(0.5)
        return self._assembled(CooBlocks.joined(half, half.mirrored(conjugate=True)))

    def to_atoms(self, matrix: Tiles, dtype: np.dtype, threshold: float, h: Stored, s: Stored) -> Stored:
        """Returns the atom blocks of H and S, and any others with a value over the threshold."""
        stored = convert.to_atoms(matrix.stored, dtype, float(threshold), (h.pattern, s.pattern))
        return Stored(h.distribution, stored.pattern, stored.values)

    def identity(self) -> Tiles:
        return Tiles(algebra.identity(self.distribution, self._blocking, self.dtype))

    def product(
        self,
        a: Tiles,
        b: Tiles,
        threshold: float,
        alpha: float = 1,
        plus: tuple[float, Tiles] | None = None,
        shift: float = 0,
        hermitian: bool = False,
    ) -> Tiles:
        """Returns alpha·A·B, plus a multiple of a matrix, plus shift·I."""
        beta, addend = (float(plus[0]), plus[1].stored) if plus and plus[0] else (1, None)
        terms = Terms(float(threshold) * self._tightening, float(alpha), beta, addend, float(shift), hermitian)
        return product(a, b, terms, Options(self.threads))

    def work(self, matrix: Tiles) -> float:
        """Returns the flops for each orbital that forming it would have taken on tiles of the usual size."""
        return matrix.moments.flops / self.orbitals / math.sqrt(self._tightening)  # as measured on tiles of 16 and 24

    def sum(self, *terms: tuple[float, Tiles], shift: float = 0, threshold: float = 0) -> Tiles:
        """Adds multiples of matrices and of I, in one pass. Tiles that would add less than the threshold do not."""
        terms += ((shift, self.identity()),) if shift else ()
        return self._assembled(CooBlocks.joined(*(_scaled_blocks(*term, threshold) for term in terms)), is_own=True)

    def shifted(self, matrix: Tiles, shift: float) -> Tiles:
        """Returns M + shift·I, which shares M's memory off the diagonal."""
        coo, where = CooBlocks.of(matrix.stored), (self.distribution, self._blocking, self._blocking)
        is_off = coo.keys != sites.keys(coo.places)
        on = self._assembled(CooBlocks.joined(coo[~is_off], _scaled_blocks(shift, self.identity(), 0)), True).stored
        coo = CooBlocks.joined(coo[is_off], CooBlocks.of(on))
        norms = np.append(matrix.stored.norms()[is_off], on.norms())
        blocks = Index(coo.places, coo.keys, coo.sources.addresses, norms, np.empty((len(norms), 0), np.uint8))
        return Tiles(in_place(Listing.of(blocks, *coo.buffers), *where, self.threads)[0])

    def diagonal_tiles(self, matrix: Tiles) -> Tiles:
        coo = CooBlocks.of(matrix.stored)
        return self._assembled(coo[coo.keys == sites.keys(coo.places)], is_own=True)

    def plus_adjoint(self, matrix: Tiles, weight: float = 1, *more: tuple[float, Tiles], threshold: float = 0) -> Tiles:
        """Returns weight·(M + Mᴴ) plus multiples of other matrices, with a threshold as in `sum`."""
        coo, others = _scaled_blocks(weight, matrix, threshold), (_scaled_blocks(*term, threshold) for term in more)
        return self._assembled(CooBlocks.joined(coo, *others, coo.mirrored(conjugate=True)))

    def minus_adjoint(self, matrix: Tiles) -> Tiles:
        """Returns M − Mᴴ."""
        coo = CooBlocks.of(matrix.stored)
        return self._assembled(CooBlocks.joined(coo, coo.weighted(-1.0).mirrored(conjugate=True)))

    @cached_property
    def own_orbitals(self) -> Array:
        """The orbital that each line of this rank's share of a vector stands for. Sends no messages."""
        return self.distribution.own_orbitals(self._blocking)

    @cached_property
    def own_tiles(self) -> Array:
        """Where each of this rank's tiles starts in its share of a vector, and the last one ends. Sends no messages."""
        return starts(self._blocking.size_at(self._blocking.primary))

    def summed_by_atom(self, lines: Array) -> tuple[Array, Array]:
        """Takes a line for each of this rank's orbitals. Returns the sums within each atom, and the atoms' places."""
        pieces, _ = self.distribution.own_pieces
        places, which = np.unique(pieces.atom.repeat(pieces.length), return_inverse=True)
        return _sums(which, len(places), lines), places

    def summed_over_ranks(self, places: Array, lines: Array) -> Array:
        """Takes a line for some atoms on each rank. Returns the sums for those that this rank owns, in any order."""
        places, lines = delivered(self.team, self.distribution.of_atoms.domain.owner_at(places), places, lines)
        places, which = np.unique(places, return_inverse=True)
        return _sums(which, len(places), lines)


def _sums(groups: Array, count: int, lines: Array) -> Array:
    sums = np.zeros((count, lines.shape[1]))
    np.add.at(sums, groups, lines)
    return sums


def _scaled_blocks(weight: float, matrix: Tiles, threshold: float) -> CooBlocks:
    coo = CooBlocks.of(matrix.stored).weighted(float(weight))
    return coo[~(abs(weight) * matrix.stored.norms() < threshold)] if threshold else coo
