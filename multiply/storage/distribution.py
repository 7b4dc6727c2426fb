"""Atoms spread over a team: what stands behind a `Layout`."""

import weakref

import numpy as np

from multiply.ranks.team import Team
from multiply.storage.blocking import Blocking, Domain, digest
from multiply.storage.pattern import Pattern
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import positive
from shared.bundles import Bundles
from shared.space import splits
from shared.space.neighbours import expected_neighbours
from shared.space.partitions import Counts, Partitions, automatic_grid
from shared.system import System


def _plain_split(partitions: Partitions, ranks: int) -> Array:
    if len(partitions) < ranks:
        return np.arange(len(partitions))
    return splits.bisect(partitions.boxes * partitions.widths, partitions.counts, ranks)


def domain_of(team: Team, system: System, bundles: Bundles | None, grid: Counts | None) -> Domain:
    """By the bundles, or else by bisection."""
    geometry = system.geometry
    if bundles:
        partitions = bundles.partitions(geometry)
        return Domain(partitions, bundles.owners()[partitions.labels], team.rank)
    partitions = Partitions(geometry, automatic_grid(geometry, team.size) if grid is None else grid)
    return Domain(partitions, _plain_split(partitions, team.size), team.rank)


class Distribution:
    """Nothing here sends a message. Blockings and patterns are shared for as long as a matrix uses them."""

    def __init__(self, team: Team, system: System, domain: Domain) -> None:
        self.team, self.system, self.domain = team, system, domain
        self.geometry = system.geometry
        self._blockings: weakref.WeakValueDictionary[bytes, Blocking] = weakref.WeakValueDictionary()
        self._patterns: weakref.WeakValueDictionary[tuple[Blocking, Blocking, float], Pattern]
        self._patterns = weakref.WeakValueDictionary()
        self.default = self.blocking(system.sizes)

    def blocking(self, block_size: sizes.BlockSize | None) -> Blocking:
        if block_size is None:
            return self.default
        by_atom = sizes.per_atom(block_size, self.geometry.numbers)
        key = digest(by_atom)
        return self._blockings.get(key) or self._blockings.setdefault(key, Blocking(self.domain, by_atom))

    def expected_bytes(self, rows: Blocking, columns: Blocking, cutoff: float, dtype: np.dtype) -> float:
        per_orbital = expected_neighbours(self.geometry, positive("the cut-off", cutoff)) * columns.sizes.mean()
        return float(per_orbital * rows.size_at[rows.primary].sum() * dtype.itemsize)

    def within(self, rows: Blocking, columns: Blocking, cutoff: float, dtype: np.dtype) -> Pattern:
        """Every pair within the cut-off."""
        key = (rows, columns, positive("the cut-off", cutoff))
        if (pattern := self._patterns.get(key)) is None:
            memory.require(self.expected_bytes(rows, columns, cutoff, dtype), f"a matrix with a {cutoff:g} Å cut-off")
            pattern = self._patterns[key] = Pattern.within(rows, columns, cutoff)
        return pattern

    def same_as(self, other: "Distribution") -> bool:
        return self is other or (self.team is other.team and self.domain.fingerprint == other.domain.fingerprint)
