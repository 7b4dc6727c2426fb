"""Blocks in coordinate (COO) form: in any order, on any rank, and known by the addresses of their values."""

from dataclasses import dataclass, replace

import numpy as np

from multiply.storage.kernels.placing import ADJOINT, TRANSPOSED, Sources
from multiply.storage.stored import Stored
from shared.base.arrays import Array
from shared.space import sites


@dataclass(frozen=True, eq=False)
class CooBlocks:
    """Block n belongs in the row at `places[n]`, at the site `keys[n]`. Blocks for one position add up."""

    places: Array
    keys: Array
    sources: Sources
    buffers: tuple[Array, ...]  # what the addresses point into

    @classmethod
    def plain(cls, places: Array, keys: Array, addresses: Array, *buffers: Array) -> "CooBlocks":
        return cls(places, keys, Sources.plain(addresses), buffers)

    @classmethod
    def of(cls, a: Stored) -> "CooBlocks":
        pattern = a.pattern
        places = np.repeat(pattern.rows.primary, np.diff(pattern.start))
        return cls.plain(places, pattern.keys(), a.addresses(), *a.buffers())

    @classmethod
    def joined(cls, *lists: "CooBlocks") -> "CooBlocks":
        places, keys = np.concatenate([coo.places for coo in lists]), np.concatenate([coo.keys for coo in lists])
        buffers = sum((coo.buffers for coo in lists), ())
        return cls(places, keys, Sources.joined(*(coo.sources for coo in lists)), buffers)

    def __getitem__(self, chosen: Array) -> "CooBlocks":
        return CooBlocks(self.places[chosen], self.keys[chosen], self.sources.selected(chosen), self.buffers)

    def weighted(self, weights: float | Array) -> "CooBlocks":
        return replace(self, sources=self.sources._replace(weights=self.sources.weights * weights))

    def mirrored(self, conjugate: bool) -> "CooBlocks":
        """The transpose or the adjoint of blocks that have not been turned."""
        turns = np.full(len(self.keys), ADJOINT if conjugate else TRANSPOSED, np.int8)
        keys = sites.mirrored(self.places, self.keys)
        return CooBlocks(sites.places(self.keys), keys, self.sources._replace(turns=turns), self.buffers)
