"""The atoms, and which rank holds the rows of each."""

import os
import weakref
from typing import Any

import numpy as np

from multiply.engine.reuse import PlanCache
from multiply.ranks.team import Team
from multiply.storage.blocking import Blocking, Domain, digest
from multiply.storage.pattern import Pattern
from shared import sizes
from shared.base.arrays import Array
from shared.base.errors import InputError, positive
from shared.bundles import Bundles, load_bundles
from shared.space import splits
from shared.space.neighbours import expected_neighbours
from shared.space.partitions import Grid, Partitions, automatic_grid
from shared.system import System, load_system


def _plain_split(partitions: Partitions, ranks: int) -> Array:
    if len(partitions) < ranks:
        return np.arange(len(partitions))
    return splits.bisect(partitions.boxes * partitions.widths, partitions.counts, ranks)


class Layout:
    """Atoms spread over the ranks of `comm` (all of them by default).

    `structure` is an `ase.Atoms`, a structure file or a matrix file. `bundles` is a bundle file or
    the result of `balance`; without it the atoms are split by bisection on `grid`. `block_size` is a
    number, a mapping by element or a list by atom. It and `repeat` default to the bundles' own, and a
    matrix file brings its own sizes. Make a new layout whenever the atoms move.
    """

    def __init__(
        self,
        structure: Any,
        bundles: Any = None,
        block_size: sizes.BlockSize | None = None,
        comm: Any = None,
        *,
        repeat: Any = None,
        grid: Any = None,
    ) -> None:
        self._team = team = Team.of(comm)
        from_file = isinstance(structure, str | os.PathLike)

        def load() -> tuple[System, Bundles | None]:
            chosen = load_bundles(bundles)
            if chosen and grid is not None:
                raise InputError("give bundles or a grid, not both: the bundles have their own grid")
            if chosen:
                chosen.check_ranks(team.size, getattr(structure, "name", str(structure) if from_file else "STRUCTURE"))
            return load_system(structure, block_size, repeat, bundles=chosen), chosen

        with team.together() as same:
            same["the structure"] = str(structure) if from_file else None
            same["the options"] = repr((bundles, block_size, repeat, grid)) if from_file else None
        loaded = team.from_first(load) if from_file else None
        with team.together() as same:
            self._system, chosen = loaded or load()
            geometry = self._system.geometry
            if chosen:
                partitions = chosen.partitions(geometry)
                owners = chosen.owners()[partitions.labels]
            else:
                partitions = Partitions(geometry, automatic_grid(geometry, team.size) if grid is None else grid)
                owners = _plain_split(partitions, team.size)
            self._domain = Domain(partitions, owners, team.rank)
            self._blockings: weakref.WeakValueDictionary[bytes, Blocking] = weakref.WeakValueDictionary()
            self._default = self._blocking(self._system.sizes)
            same["the atoms or the bundles"] = self._domain.fingerprint
            same["the block sizes"] = self._default.fingerprint
        self._patterns: weakref.WeakValueDictionary[Any, Pattern] = weakref.WeakValueDictionary()
        self._plans = PlanCache(team)

    @property
    def rank(self) -> int:
        return self._team.rank

    @property
    def ranks(self) -> int:
        return self._team.size

    @property
    def grid(self) -> Grid:
        return self._domain.partitions.grid

    @property
    def primary(self) -> Array:
        """The atoms whose rows this rank holds, ascending."""
        return np.sort(self._default.primary_atoms)

    @property
    def block_sizes(self) -> Array:
        """The default block size of every atom."""
        return self._default.sizes.copy()

    @property
    def has_positions(self) -> bool:
        """False for a layout made from a plain matrix, where cut-offs mean nothing."""
        return self._system.geometry.placed

    @property
    def periodic(self) -> bool:
        """Whether any axis is."""
        return bool(self._system.geometry.pbc.any())

    def __len__(self) -> int:
        return len(self._system.geometry)

    def __repr__(self) -> str:
        return (
            f"<Layout: {len(self):,} atoms, blocks of {sizes.describe(self._default.sizes)}, grid "
            f"{'×'.join(map(str, self.grid))}; rank {self.rank} of {self.ranks} holds {len(self._default.primary):,}>"
        )

    def _blocking(self, block_size: sizes.BlockSize | None) -> Blocking:
        if block_size is None:
            return self._default
        by_atom = sizes.per_atom(block_size, self._system.geometry.numbers)
        key = digest(by_atom)
        return self._blockings.get(key) or self._blockings.setdefault(key, Blocking(self._domain, by_atom))

    def _expected_bytes(self, rows: Blocking, columns: Blocking, cutoff: float, dtype: np.dtype) -> float:
        per_orbital = expected_neighbours(self._system.geometry, positive("the cut-off", cutoff)) * columns.sizes.mean()
        return float(per_orbital * rows.size_at[rows.primary].sum() * dtype.itemsize)

    def _within(self, rows: Blocking, columns: Blocking, cutoff: float, dtype: np.dtype) -> Pattern:
        """Every pair within the cut-off. Sends no messages."""
        key = (rows, columns, positive("the cut-off", cutoff))
        if (pattern := self._patterns.get(key)) is None:
            self._team.require_memory(
                self._expected_bytes(rows, columns, cutoff, dtype), f"a matrix with a {cutoff:g} Å cut-off"
            )
            pattern = self._patterns[key] = Pattern.within(rows, columns, cutoff)
        return pattern

    def _same_as(self, other: "Layout") -> bool:
        return self is other or (self._team is other._team and self._domain.fingerprint == other._domain.fingerprint)
