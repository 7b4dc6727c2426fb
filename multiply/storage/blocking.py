"""Who owns which atom, and the order in which a matrix stores its rows or columns."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from multiply.storage.kernels import keyset
from multiply.storage.kernels.keyset import KeySet
from multiply.storage.kernels.rows import Owners
from multiply.storage.kinds import BlockSizes
from multiply.storage.known import Known
from shared.base.arrays import Array, run_starts
from shared.base.errors import InputError
from shared.sizes import LARGEST
from shared.space.sites import BAND_BITS, PLACE_BITS


def digest(*arrays: Array) -> bytes:
    state = hashlib.sha256()
    for array in arrays:
        state.update(repr(array.shape).encode())
        state.update(np.ascontiguousarray(array).data)
    return state.digest()


@dataclass(frozen=True, eq=False)
class Domain:
    """One rank's view of the bundles. It needs no MPI, so any rank's view can be built anywhere."""

    known: Known
    owners: Owners
    rank: int
    spots: Array  # of the primary set, ascending
    atoms: Array  # likewise
    labels: Array  # and those of their partitions
    fingerprint: bytes
    is_plain: bool = False  # nobody has chosen the bundles, so tiles may be shared out more evenly than the atoms are

    def owner_at(self, places: Array) -> Array:
        """Takes spots, or the places of any blocking."""
        spots = (places & self.owners.mask).astype(self.owners.start.dtype)  # or else numpy would widen the whole table
        return self.owners.ranks[np.searchsorted(self.owners.start, spots, side="right") - 1].astype(np.int64)


class Blocking:
    """A block size on every atom, and the order of atoms that goes with it.

    Atoms are placed by size class, then partition, then sequence number: a place is the number of the class, and below
    it the bits of the atom's spot. So a place tells an atom's size and owner, even to a rank that does not know the
    atom. The order does not depend on the bundles, and rows are stored and summed in it: that is why the bits of a
    product do not depend on the number of ranks.
    """

    def __init__(self, domain: Domain, sizes: BlockSizes) -> None:
        self.domain, self.sizes, self.classes, self.fingerprint = domain, sizes, sizes.classes, sizes.fingerprint
        stride = domain.owners.mask + 1
        if stride * len(self.classes) > 1 << PLACE_BITS:
            raise InputError(
                f"{len(sizes):,} atoms may have at most {(1 << PLACE_BITS) // stride} different block sizes"
            )
        self.class_of_size = np.searchsorted(self.classes, np.arange(LARGEST + 1))
        self.size_in_band = self.classes.repeat(stride >> BAND_BITS)
        self._first_place = stride * self.class_of_size
        places = self._first_place[sizes[domain.atoms]] + domain.spots
        self.in_domain = np.argsort(places, kind="stable")  # where the domain has each row's atom
        self.primary, self.primary_atoms = places[self.in_domain], domain.atoms[self.in_domain]

    def places(self, atoms: Array) -> Array:
        """Takes known atoms."""
        if len(atoms) > 2 * len(self.sizes) and self.domain.known.is_complete:
            return self.places(np.arange(len(self.sizes)))[atoms]
        return self._first_place[self.sizes[atoms]] + self.domain.known.spots(atoms)

    def atoms(self, places: Array) -> Array:
        """Takes the places of known atoms."""
        return self.domain.known.atoms_at(places & self.domain.owners.mask)

    def size_at(self, places: Array) -> Array:
        return self.size_in_band[places >> BAND_BITS]

    @cached_property
    def rows(self) -> KeySet:
        """It numbers the places of the primary set."""
        return keyset.of(self.primary)

    def row_of(self, places: Array) -> Array:
        """Primary labels; `len(primary)` for another rank's atom."""
        return keyset.numbers(self.rows, places)

    def is_own(self, places: Array) -> Array:
        return self.row_of(places) < len(self.primary)

    @cached_property
    def packet_start(self) -> Array:
        """The first row of each *packet*, which is the unit that is fetched.

        It is the atoms of one size in one partition that follow each other on this rank; mostly simply the partition.
        """
        domain = self.domain
        runs = (domain.spots - np.arange(len(domain.spots)))[self.in_domain]
        return run_starts(self.size_at(self.primary), domain.labels[self.in_domain], runs)

    @property
    def class_shares(self) -> Array:
        """The share of the atoms that each size has."""
        return self.sizes.counts / len(self.sizes)

    @cached_property
    def rare_sizes(self) -> frozenset[int]:
        """The sizes that one atom alone has among others, as the last tile does."""
        counts = self.sizes.counts
        return frozenset(self.classes[counts == 1].tolist() if counts.max() > 1 else ())

    def matches(self, other: "Blocking") -> bool:
        return self is other or self.fingerprint == other.fingerprint
