"""The solver's screened product. It also screens the inner orbitals of each triplet, and makes small tiles short."""

import math

import numpy as np

from multiply.codegen import forms, raw
from multiply.products.options import Options
from multiply.products.screened.exchange import sorted_rows
from multiply.products.screened.kernels.operands import SortedRows
from multiply.products.screened.product import Product, Terms, formed
from multiply.runtime.forking import Loop
from multiply.storage.blocking import Blocking
from multiply.tiles.kernels import by_orbitals, outer, shares
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array

# In thresholds. Rounding to bfloat16 changes a tile by 0.0016 of its norm, which is then under half a threshold.
_SHORT_UNDER = 256


class _ByOrbitals(Product):
    CODE_BYTES = shares.BYTES
    # In water, these shares of the threshold give a product the same error as the threshold does on whole triplets.
    TRIPLET_SHARE, ORBITAL_SHARE = 0.4, 0.08

    def __init__(self, a: Tiles, b: Tiles, terms: Terms, options: Options) -> None:
        self._a_shares, self._b_shares = a.shares(), b.shares()
        super().__init__(a.stored, b.stored, terms, options)

    def _sorted_rows(self) -> SortedRows:
        return sorted_rows(self.b, self.options.threads, self._b_shares, shares.MOST_LINES)

    def _kernels(self, blockings: tuple[Blocking, Blocking, Blocking]) -> tuple[Array, Array]:
        return np.empty(0, np.int64), np.empty(0, np.int64)

    def _loop(self, b_rows: SortedRows) -> tuple[Loop, tuple[object, ...]]:
        a, threshold, sizes = self.a, self.terms.threshold, tuple(self.b.pattern.columns.classes.tolist())
        short_under, (least, most) = float(_SHORT_UNDER * threshold), forms.SHORT_RANGE
        lines = by_orbitals.Lines(
            threshold=self.ORBITAL_SHARE * threshold / abs(self.terms.alpha),
            short_under=short_under if least < short_under < most else 0.0,
            scale=2.0 ** -math.frexp(threshold)[1],
            a_norms=a.norms(),
            a_shares=self._a_shares,
            b_norms=b_rows.norms,
            b_shares=b_rows.codes,
            kernels=outer.addresses(sizes, a.dtype),
            measures=shares.addresses(sizes, a.dtype),
            is_large=max(a.pattern.value_count, self.b.pattern.value_count) * a.dtype.itemsize > raw.IN_LAST_CACHE,
        )
        return by_orbitals.screen_rows, (lines,)


def product(a: Tiles, b: Tiles, terms: Terms, options: Options) -> Tiles:
    """All operands have one dtype."""
    c, c_shares, tally = formed(a.stored.distribution, lambda: _ByOrbitals(a, b, terms, options), have_met=False)
    return Tiles(c, c_shares, float(tally.flops.sum()))
