"""Sorting atoms that are spread over the ranks into partitions, along the curve. Every call is collective."""

from dataclasses import dataclass

import numpy as np

from multiply.ranks.delivery import delivered, of_each_rank
from multiply.ranks.team import Team
from shared.base.arrays import Array, distinct, find, ranges
from shared.space.geometry import Geometry
from shared.space.partitions import Grid, Partitions, curve_keys, grid_for

_SAMPLES = 8  # from each rank, for the ends of the stretches
_BEYOND = np.iinfo(np.int64).max


def automatic_grid(team: Team, share: Geometry, atoms: int, ranks: int) -> Grid:
    """Returns that of so many atoms, of which each rank has a share."""

    def count_of(labels: Array) -> int:
        return int(team.reduce(len(distinct(delivered(team, labels % team.size, labels)[0]))))

    return grid_for(share, atoms, count_of, ranks)


def _ends(team: Team, keys: Array) -> Array:
    """Cuts the curve by regular sampling. Ranks sample at different steps, in case they all have the same spread."""
    steps = (np.arange(_SAMPLES) + (team.rank + 0.5) / team.size) / _SAMPLES
    own = np.sort(keys)[(steps * len(keys)).astype(int)] if len(keys) else np.full(_SAMPLES, _BEYOND)
    samples = np.sort(of_each_rank(team, own), axis=None)
    return samples[np.searchsorted(samples, _BEYOND) * np.arange(1, team.size) // team.size]


@dataclass(frozen=True, eq=False)
class Stretch:
    """The atoms in one rank's stretch of the curve. It has whole partitions, whoever owns them."""

    partitions: Partitions
    columns: list[Array]  # what came with the atoms, in the order of the partitions' geometry
    ends: Array  # the curve key before which each rank's stretch ends, but for the last

    @classmethod
    def of(cls, team: Team, share: Geometry, grid: Grid, span: Array, ties: Array, *more: Array) -> "Stretch":
        """Atoms that are equally far along go in the order of `ties`, which is the first of the columns."""
        positions, columns, ends = share.positions, [ties, *more], np.empty(0, np.int64)
        if team.size > 1:
            own = Partitions(share, grid, span)
            ends = _ends(team, keys := own.keys[own.of_atom[:]])
            positions, *columns = delivered(team, np.searchsorted(ends, keys, side="right"), positions, *columns)
        if (np.diff(columns[0]) < 0).any():
            order = np.argsort(columns[0])
            positions, *columns = (column.take(order, axis=0) for column in (positions, *columns))
        return cls(
            Partitions(share if positions is share.positions else share.subset(positions), grid, span), columns, ends
        )

    def holders(self, labels: Array) -> tuple[Array, Array]:
        """Returns the rank whose stretch has each of these partitions, and its curve key. Sends no messages."""
        keys = curve_keys(np.column_stack(np.unravel_index(labels, self.partitions.grid)), self.partitions.grid)
        return np.searchsorted(self.ends, keys, side="right"), keys

    def atoms_in(self, keys: Array) -> tuple[Array, Array]:
        """Returns how many atoms each of these partitions has, and which they are here. Sends no messages."""
        found = find(self.partitions.keys, keys)
        counts = np.append(self.partitions.counts, 0)[found]
        return counts, self.partitions.order.atoms[ranges(self.partitions.start[found], counts)]
