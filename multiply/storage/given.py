"""The atoms that a layout is made of, from any source, in equal slices by their numbers. Every call is collective."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from multiply.ranks.delivery import delivered
from multiply.ranks.team import Team
from multiply.storage.blocking import digest
from multiply.storage.kinds import Kinds
from multiply.storage.opening import check_copies, opened_on_first
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.base.output import PathLike
from shared.bundles import Bundles
from shared.formats import text
from shared.formats.base import Conventions
from shared.formats.matrices import MatrixFile, OpenFiles, format_in, is_matrix_file, split_name
from shared.space.geometry import Geometry, Subset
from shared.space.partitions import Counts, Grid
from shared.space.sites import PLACE_BITS
from shared.system import System, chosen_gamma, chosen_repeat, described, load_system

_ONCE = 1, 1, 1


class Origin(NamedTuple):
    """Where the atoms came from."""

    name: str = "atoms"
    format: str = "given"
    sizes_given: bool = True
    repeat: Grid = _ONCE
    cell: Geometry | None = None  # if it is repeated
    is_from_shares: bool = False  # the user gave each rank only some


@dataclass(frozen=True, eq=False)
class Given:
    among: Team  # the ranks that have a slice each. If that is this rank alone, it has all the atoms
    share: Geometry  # this rank's slice, in the span of them all
    kinds: Kinds
    origin: Origin

    @property
    def first(self) -> int:
        return self.kinds.count * self.among.rank // self.among.size

    @property
    def atoms(self) -> Array:
        return self.first + np.arange(len(self.share))

    def holders(self, atoms: Array) -> Array:
        """Returns the rank whose slice has each."""
        return holders(self.among, self.kinds.count, atoms)

    def description(self) -> str:
        origin, kinds = self.origin, self.kinds
        counts = kinds.counts // math.prod(origin.repeat)
        by_element = np.bincount(kinds.elements, counts).astype(np.int64)
        cell = self.share if origin.cell is None else origin.cell
        return described(origin.name, origin.format, cell, by_element, int(counts @ kinds.sizes), origin.repeat)


def holders(team: Team, count: int, atoms: Array) -> Array:
    return ((atoms + 1) * team.size - 1) // count


def _of_slices(
    team: Team, count: int, share: Geometry, by_atom: Array, origin: Origin, numbers: Array | None = None
) -> Given:
    """With `numbers`, those and the sizes are for one period of the atoms."""
    if count > 1 << PLACE_BITS:
        raise InputError(f"a layout may have {1 << PLACE_BITS:,} atoms, not {count:,}")
    kinds = Kinds(team, count, share.numbers if numbers is None else numbers, by_atom, numbers is not None)
    if isinstance(share, Subset):
        farthest = share.farthest() if share.pbc.all() else team.reduce(share.farthest(), "MAX")
        share = replace(share, whole_span=share.span_to(farthest))
    return Given(team, share, kinds, origin)


def _bare(like: Geometry, positions: Array, numbers: Array | None = None) -> Subset:
    numbers = np.broadcast_to(0, len(positions)) if numbers is None else numbers
    return Subset(positions, like.cell, like.pbc, numbers, like.placed, like.gamma)


def from_system(team: Team, system: System) -> Given:
    """Every rank has the system. They share a supercell out, and otherwise each keeps all the atoms."""
    cell, origin = system.cell, Origin(system.name, system.format, system.sizes_given)
    if system.repeat == _ONCE:
        return _of_slices(team.alone, len(cell), cell, system.listed_sizes, origin)
    with team.deferring_if_not_yet():
        positions = cell.in_supercell(system.repeat, team.rank, team.size)
        share = replace(_bare(cell, positions), cell=cell.supercell(system.repeat))
        period = np.lcm(len(cell), len(system.listed_sizes))
        numbers, by_atom = (np.resize(listed, period) for listed in (cell.numbers, system.listed_sizes))
        return _of_slices(team, len(system), share, by_atom, origin._replace(repeat=system.repeat, cell=cell), numbers)


def from_shares(team: Team, share: Geometry, atoms: Array, by_atom: Array, origin: Origin) -> Given:
    """Each rank has any of the atoms, and their numbers. Errors must be deferred."""
    count = int(team.reduce(len(atoms)))
    if not count:
        raise InputError("the structure has no atoms")
    atoms = text.integers(atoms, 0, count - 1, f"each index of the {count:,} atoms")
    ranks = holders(team, count, atoms)
    atoms, *columns = delivered(team, ranks, atoms, share.positions, share.numbers, by_atom)
    order = np.argsort(atoms)
    if len(twice := np.flatnonzero(np.diff(atoms[order]) == 0)):
        raise InputError(f"each atom is given by one rank, but atom {atoms[order[twice[0]]]} is given more than once")
    if team.size > 1:
        team.meet()  # a slice that lacks an atom must hear of that fault before it goes on
    positions, numbers, by_atom = (column.take(order, axis=0) for column in columns)
    return _of_slices(team, count, _bare(share, positions, numbers), by_atom, origin)


def from_user(
    team: Team,
    structure: Any,
    indices: ArrayLike,
    block_size: sizes.BlockSize | None,
    gamma: bool | None,
    bundles: Bundles | None,
) -> Given:
    """Takes this rank's `ase.Atoms`, with the number that each has among all."""
    with team.together() as same:
        try:
            arrays = (
                np.array(structure.positions, float),
                np.array(structure.cell, float),
                np.array(structure.pbc, bool),
            )
            share = Subset(*arrays, np.array(structure.numbers, np.int64))
        except AttributeError:
            raise InputError(
                f"with indices, the structure must be an ase.Atoms, not a {type(structure).__name__}"
            ) from None
        share.check()
        share, atoms = replace(share, gamma=chosen_gamma(share, gamma, bundles)), np.asarray(indices)
        if atoms.shape != (len(share),) or (len(atoms) and atoms.dtype.kind not in "iu"):
            raise InputError(f"indices must be a whole number for each of this rank's {len(share):,} atoms")
        usual = bundles.job.get("block_size") if bundles else None
        if block_size is None and sizes.is_by_atom(usual):
            by_atom = sizes.repeating(sizes.listed(usual, len(usual)), atoms.astype(np.int64))  # type: ignore[arg-type]
        else:
            by_atom = sizes.per_atom(
                next(spec for spec in (block_size, usual, sizes.DEFAULT) if spec is not None), share.numbers
            )
        origin = Origin(sizes_given=block_size is not None or usual is not None, is_from_shares=True)
        same["the cell"], same["whether block sizes are given"] = (digest(share.cell, share.pbc), share.gamma), origin
    with team.deferring_if_not_yet():
        return from_shares(team, share, atoms, by_atom, origin)


def _from_own_file(team: Team, file: MatrixFile, gamma: bool) -> Given:
    assert file.outline
    check_copies(team, [file.path])
    with team.deferring_if_not_yet():
        with text.reading(file.path):
            found = file.own_reader.atoms(file.outline, team.rank, team.size)
        share = replace(found.geometry, gamma=gamma)
        return _of_slices(team, file.outline.atoms, share, found.heights, Origin(file.name, file.kind))


class Reading(NamedTuple):
    """How a file is to be read, as for `load_system`."""

    block_size: sizes.BlockSize | None
    repeat: Counts | None
    gamma: bool | None
    conventions: Conventions | None = None


def from_path(
    team: Team, path: PathLike, how: Reading, files: OpenFiles, bundles_of: Callable[[], Bundles | None]
) -> tuple[Given, Bundles | None]:
    """Rank 0 loads the bundles and opens the file.

    Each rank reads its own slice of one of our files. Rank 0 deals out the atoms of a structure file. Other programs'
    matrices need all the atoms wherever they are read, so every rank gets those.
    """
    kept: list[System] = []

    def opened() -> tuple[System | tuple[MatrixFile, bool], bool, Bundles | None]:
        bundles = bundles_of()
        is_matrix = is_matrix_file(path) and not (how.conventions and how.conventions.format)
        if team.size > 1 and is_matrix and not os.path.isdir(path) and format_in(split_name(path)[0]) == "hdf5":
            file = files.matrix(path)
            if file.outline and chosen_repeat(file.outline.atoms, how.repeat, bundles) == _ONCE:
                return (file, chosen_gamma(file.outline.cell, how.gamma, bundles)), False, bundles
        with memory.shared_by(team.on_node if is_matrix else 1):
            system = load_system(path, how.block_size, how.repeat, how.conventions, bundles, how.gamma, files)
        if is_matrix or team.size == 1 or system.repeat != _ONCE:
            return system, False, bundles
        kept.append(system)
        none = _bare(system.cell, np.empty((0, 3)))
        return replace(system, cell=none, listed_sizes=np.empty(0, np.int64), run=None), True, bundles

    found, is_dealt, bundles = opened_on_first(team, path, files, opened)
    if not isinstance(found, System):
        return _from_own_file(team, *found), bundles
    if not is_dealt:
        return from_system(team, found), bundles
    system = kept.pop() if kept else found
    origin = Origin(system.name, system.format, system.sizes_given)
    with team.deferring_if_not_yet():
        return from_shares(team, system.cell, np.arange(len(system.cell)), system.listed_sizes, origin), bundles
