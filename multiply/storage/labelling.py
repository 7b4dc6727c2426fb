"""Labelling atoms as the paper does, by partition and place within it, and giving each an owner.

The ranks that share the given atoms do it together, so that each works on its share alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from multiply.ranks.delivery import delivered, of_each_rank
from multiply.ranks.team import Team
from multiply.storage import curve
from multiply.storage.blocking import Domain, digest
from multiply.storage.curve import Stretch
from multiply.storage.directory import Directory
from multiply.storage.given import Given, holders
from multiply.storage.kernels.rows import Owners
from multiply.storage.kernels.splitmix import checksum
from multiply.storage.known import Known
from shared.base import memory
from shared.base.arrays import Array, run_starts
from shared.base.errors import InputError
from shared.bundles import Bundles, span_for
from shared.formats import text
from shared.space import splits
from shared.space.partitions import Counts, Grid, Partitions, check_grid
from shared.space.sites import BAND_BITS

_BYTES_PER_ATOM = 200  # of a rank's slice, at the peak
_ENOUGH_ATOMS = 12  # for each rank, from which the automatic grid does not depend on the ranks


class Split(NamedTuple):
    """The partitions, and who is to own their atoms. If nobody is named, they are bisected."""

    grid: Grid
    span: Array
    is_automatic: bool = False
    by_label: Array | None = None
    by_atom: Array | None = None  # of the given slice


def owners_named(team: Team, given: Given, primary: ArrayLike) -> Array:
    """Returns the rank of each atom of the given slice, from those that each rank has named as its own."""
    count = given.kinds.count
    with team.deferring_if_not_yet():
        own = text.integers(np.ravel(primary), 0, count - 1, "each atom of the primary set")
        atoms, ranks = delivered(team, holders(team, count, own), own, np.full(len(own), team.rank))
        first, end = (count * rank // team.size for rank in (team.rank, team.rank + 1))
        claims = np.bincount(atoms - first, minlength=end - first)
        if len(bad := np.flatnonzero(claims != 1)):
            raise InputError(
                f"each atom's rows belong to one rank, but atom {first + bad[0]} is named {claims[bad[0]]} times"
            )
        owners = ranks[np.argsort(atoms)]
        return owners if given.among is team else team.spread(lambda *_: owners)


def split_of(given: Given, ranks: int, bundles: Bundles | None, grid: Counts | None) -> Split:
    share, count = given.share, given.kinds.count
    if bundles:
        return Split(check_grid(bundles.grid), span_for(bundles, share, count), by_label=bundles.owners())
    if grid is not None:
        return Split(check_grid(grid), share.span)
    return Split(
        curve.automatic_grid(given.among, share, count, ranks), share.span, is_automatic=count >= _ENOUGH_ATOMS * ranks
    )


def _plain_split(among: Team, partitions: Partitions, before: int, in_all: int, ranks: int) -> Array:
    if in_all < ranks:
        return before + np.arange(len(partitions))
    return splits.bisect(partitions.boxes, partitions.widths, partitions.counts, ranks, reduce=among.reduce)


def labelled(given: Given, split: Split, rank: int, ranks: int, salt: Array | None = None) -> tuple[Domain, Directory]:
    """Makes this rank's view. Errors must be deferred, unless it has all the atoms.

    `salt` has whatever else tells each given atom from another at the same position.
    """
    among, share, count = given.among, given.share, given.kinds.count
    memory.require(_BYTES_PER_ATOM * len(share), f"the layout of {count:,} atoms")
    named = [] if split.by_atom is None else [split.by_atom]
    stretch = Stretch.of(among, share, split.grid, split.span, given.atoms, given.kinds.in_slice, *named)
    partitions, (atoms, kinds, *named) = stretch.partitions, stretch.columns
    lengths = of_each_rank(among, [len(atoms), len(partitions)])
    first, partitions_before = lengths[: among.rank].sum(axis=0).tolist()
    spots, along = first + partitions.order.places[:], partitions.order.atoms[:]
    labels = partitions.labels.repeat(partitions.counts)

    if named:
        owners = named[0][along]
    elif split.by_label is not None:
        owners = split.by_label[labels]
    else:
        owners = _plain_split(among, partitions, partitions_before, lengths[:, 1].sum(), ranks).repeat(
            partitions.counts
        )
    runs = run_starts(owners)[:-1]
    start, of_run = among.spread(lambda *_: np.array([first + runs, owners[runs]], np.int32).T).T
    mask = (1 << max((count - 1).bit_length(), BAND_BITS)) - 1

    listed = atoms[along], spots[along], partitions.geometry.given(along), kinds[along], labels
    own_sums = checksum(*listed[:2], *listed[2].T, labels, owners), 0 if salt is None else checksum(given.atoms, salt)
    fingerprint = digest(among.reduce(own_sums, "BXOR"), share.cell, np.r_[share.pbc, share.gamma, share.placed])
    known = Known(share, count, split.grid, split.span).shared((fingerprint, rank))
    if among.size == 1:
        if not known.is_complete:
            known.set_all(share, spots, partitions)
        own = np.flatnonzero(owners == rank)
        own_atoms, own_spots, labels, in_slice = listed[0][own], own, labels[own], spots
    else:
        own_atoms, own_spots, positions, own_kinds, labels = delivered(among, owners, *listed)
        known.add(own_atoms, own_spots, positions)
        given.kinds.add(own_atoms, own_kinds)
        arrived, arrived_spots = delivered(among, given.holders(atoms), atoms, spots)
        in_slice = arrived_spots[np.argsort(arrived)]

    is_plain = split.by_label is None
    domain = Domain(
        known, Owners(start.copy(), of_run.copy(), mask), rank, own_spots, own_atoms, labels, fingerprint, is_plain
    )
    if not split.is_automatic:
        return domain, Directory(given, in_slice, domain, None, None)
    return domain, Directory(given, in_slice, domain, split.grid, replace(stretch, columns=[atoms, spots, kinds]))
