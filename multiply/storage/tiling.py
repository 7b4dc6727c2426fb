"""Making tiles: the ranks do it together, or each makes them all. Calls are collective, with errors deferred."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.ranks.delivery import delivered, fetched, of_each_rank
from multiply.ranks.team import Team
from multiply.storage import given as sources
from multiply.storage.blocking import Blocking, Domain
from multiply.storage.curve import Stretch
from multiply.storage.directory import Directory
from multiply.storage.kernels.splitmix import checksum_by_line
from multiply.storage.kinds import BlockSizes
from multiply.storage.labelling import Split, labelled
from multiply.storage.pieces import KnownPieces, Pieces
from multiply.storage.tile_owners import tile_owners
from shared.base import memory
from shared.base.arrays import Array, run_starts, starts
from shared.space import sites, tiles
from shared.space.neighbours import site_positions
from shared.space.partitions import MOST_PER_AXIS, Grid

_BOND_TO_HYDROGEN = 1.6  # Å
_SPREAD_FROM = 1000  # tiles; fewer take less time to make than to share out
_BYTES_PER_PIECE = 500  # at the peak
_ATOMS_IN_A_PARTITION = 10  # of the automatic grid


class Groups(NamedTuple):
    """The pieces of some whole tiles, in order. Tiles and atoms go by their numbers."""

    tile: Array
    atom: Array
    in_atom: Array
    length: Array
    orbital: Array
    near: Array  # a point; the tile has the image of the atom that is nearest to it


class OnAtoms(NamedTuple):
    """What is tiled."""

    team: Team
    directory: Directory
    blocking: Blocking


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tiles, labelled as if they were atoms. It does not keep the atoms' layout alive."""

    among: Team
    domain: Domain
    directory: Directory
    blocking: Blocking
    of_atoms: Blocking
    pieces: KnownPieces
    largest_radius: float
    mean_radius: float
    first_radius: float  # the mean before the atoms moved

    def learn(self, places: Array, are_atoms: bool = False) -> None:
        """Learn from their owners of the pieces of the tiles or the atoms at these places."""
        if self.among.size == 1:
            return
        side = self.of_atoms if are_atoms else self.blocking
        missing = places[self.pieces.orbitals_in(places, are_atoms) < side.size_at(places)]

        def answer(asked: Array) -> tuple[Array, ...]:
            pieces, counts = self.pieces.of(asked, are_atoms)
            return counts, *pieces

        with self.directory.if_any_rank(len(missing) > 0) as is_needed:
            if is_needed:
                self.pieces.add(Pieces(*fetched(self.among, side.domain.owner_at(missing), answer, missing)))


def _anchors(on: OnAtoms, atoms: Array) -> Array:
    """A hydrogen's anchor is its nearest heavier atom; the others are their own.

    Where the elements are not known, the atoms with the fewest orbitals are taken for hydrogens.
    """
    known, sizes, anchors = on.blocking.domain.known, on.blocking.sizes, atoms.copy()
    elements = on.directory.given.kinds.elements

    def is_light(some: Array) -> Array:
        return elements[on.directory.given.kinds[some]] == 1 if elements.any() else sizes[some] == sizes.classes[0]

    has_both = (elements == 1).any() and (elements != 1).any() if elements.any() else len(sizes.classes) > 1
    if not (known.placed and has_both):
        return anchors
    on.directory.learn_within(_BOND_TO_HYDROGEN)
    light = np.flatnonzero(is_light(atoms))
    found = known.sites_within(atoms[light], _BOND_TO_HYDROGEN, lambda some: some)
    partners, rows = sites.places(found.halo), light[found.rows()]
    bonds = site_positions(known, partners, found.halo)[found.labels] - known.wrapped(atoms[rows])
    heavy = np.flatnonzero(~is_light(partners)[found.labels])
    heavy = heavy[np.lexsort((np.linalg.norm(bonds[heavy], axis=1), rows[heavy]))]
    nearest = heavy[run_starts(rows[heavy])[:-1]]
    anchors[rows[nearest]] = partners[found.labels[nearest]]
    return anchors


def _grouped(among: Team, on: OnAtoms, grid: Grid, size: int) -> Groups:
    """Returns the tiles of this rank's regions. Along the curve, each hydrogen comes just after its anchor."""
    known, by_atom = on.blocking.domain.known, on.blocking.sizes
    atoms = on.blocking.domain.atoms if among.size > 1 else np.arange(len(known))
    anchors = _anchors(on, atoms)
    ties = anchors << 32 | (atoms + 1) * (anchors != atoms)
    stretch = Stretch.of(among, known.subset(known.given(anchors)), grid, known.span, ties, atoms, by_atom[atoms])
    order = stretch.partitions.order.atoms[:]
    atoms, sizes, points = (
        stretch.columns[1][order],
        stretch.columns[2][order],
        stretch.partitions.geometry.wrapped(order),
    )

    along = starts(sizes)[:-1] + of_each_rank(among, [sizes.sum()])[: among.rank].sum()
    chosen, regions = tiles.regions_of(along, sizes, size)
    workers = regions * among.size // -(-by_atom.sum() // (size * tiles.TILES_IN_A_REGION))
    columns = (column.take(chosen, axis=0) for column in (along, atoms, sizes, points))
    regions, along, atoms, sizes, points = delivered(among, workers, regions, *columns)

    found, edges = [np.empty((0, 4), np.int64)], run_starts(regions).tolist()
    for own in map(slice, edges, edges[1:]):
        found.append(
            tiles.cut(regions[own.start], along[own], sizes[own], points[own], size) + np.array([0, own.start, 0, 0])
        )
    tile, which, in_atom, length = np.concatenate(found).T.copy()
    orbital = on.directory.first_orbitals(by_atom, atoms)[which] + in_atom
    return Groups(tile, atoms[which], in_atom, length, orbital, points.take(which, axis=0))


def _labelled(among: Team, on: OnAtoms, groups: Groups, grid: Grid, first_radius: float | None) -> Tiling:
    """Finds the tiles' centres and owners, and hands each piece to the owners of its tile and of its atom."""
    team, atoms, known = on.team, on.blocking.domain, on.blocking.domain.known
    on.directory.learn(groups.atom)
    start, places = run_starts(groups.tile), on.blocking.places(groups.atom)
    first, counts, numbers = start[:-1], np.diff(start), groups.tile[start[:-1]]
    wrapped, before = known.wrapped(groups.atom), starts(groups.length)
    cells = known.nearest_cells(groups.near - wrapped)
    points = wrapped + known.translations(cells)
    centres = known.subset(np.add.reduceat(points, first) / counts[:, None])
    arms = points - centres.positions.repeat(counts, axis=0)
    cells = (cells - centres.wraps().repeat(counts, axis=0)) * (not known.gamma)
    sites.check_reach(2 * int(np.abs(cells).max(initial=0)))

    atom_owners = atoms.owner_at(places)
    owners = tile_owners(among, team.size, first, atom_owners, groups.length, atoms.is_plain)
    given = sources.from_shares(among, centres, numbers, np.diff(before[start]), sources.Origin())
    salt = np.add.reduceat(checksum_by_line(groups.atom, groups.in_atom, groups.length), first)
    arrived, *columns = delivered(among, given.holders(numbers), numbers, owners, salt)
    in_slice, salt = (column[np.argsort(arrived)] for column in columns)
    domain, directory = labelled(given, Split(grid, given.share.span, by_atom=in_slice), team.rank, team.size, salt)
    directory.learn(numbers)
    blocking = Blocking(domain, BlockSizes(given.kinds, given.kinds.sizes))

    in_tile = before[:-1] - before[first].repeat(counts)
    pieces = Pieces(
        blocking.places(numbers).repeat(counts), in_tile, groups.length, places, groups.in_atom,
        sites.translation(cells), arms, groups.orbital, known.labels(groups.atom),
    )  # fmt: skip
    if among.size > 1:
        of_tile = owners.repeat(counts)
        also = np.flatnonzero(of_tile != atom_owners)
        chosen, ranks = np.append(np.arange(len(of_tile)), also), np.append(of_tile, atom_owners[also])
        pieces = Pieces(*delivered(among, ranks, *pieces.taken(chosen)))
    radii = np.maximum.reduceat(np.linalg.norm(arms, axis=1), first)
    (total,), (largest,) = among.sums_and_maxima([radii.sum()], [radii.max(initial=0)])
    mean = float(total) / given.kinds.count
    radius = mean if first_radius is None else first_radius
    return Tiling(among, domain, directory, blocking, on.blocking, KnownPieces(pieces), float(largest), mean, radius)


def _workers(on: OnAtoms, count: int) -> Team:
    return on.team if on.directory.is_spread or count >= _SPREAD_FROM else on.team.alone


def tiled(on: OnAtoms, size: int) -> Tiling:
    """Returns tiles of so many orbitals."""
    atoms, count = len(on.blocking.sizes), -(-on.blocking.sizes.sum() // size)
    among = _workers(on, count)
    memory.require(_BYTES_PER_PIECE * (atoms + count) / among.size, f"the {count:,} tiles of {atoms:,} atoms")
    grid = on.directory.automatic_grid()
    finer = np.rint(np.multiply(grid, (_ATOMS_IN_A_PARTITION * count / atoms) ** (1 / 3)))  # for about one tile each
    a, b, c = finer.clip(1, MOST_PER_AXIS).astype(int).tolist()
    return _labelled(among, on, _grouped(among, on, grid, size), (a, b, c), None)


def following(old: Tiling, old_atoms: Directory, on: OnAtoms) -> Tiling:
    """Returns the same groups of orbitals once the atoms have moved a little, however they have been wrapped."""
    among, known = _workers(on, len(old.blocking.sizes)), old.domain.known
    if among.size == 1 and old.among.size > 1:  # the old tiles are not all at hand
        among = on.team
    numbers = np.sort(old.domain.atoms) if among.size > 1 else np.arange(len(known))
    pieces, counts = old.pieces.of(old.blocking.places(numbers))
    old_atoms.learn_at(np.unique(pieces.atom))
    near = known.given(numbers).repeat(counts, axis=0) + pieces.arm
    groups = Groups(
        numbers.repeat(counts), old.of_atoms.atoms(pieces.atom), pieces.in_atom, pieces.length, pieces.orbital, near
    )
    return _labelled(among, on, groups, known.grid, old.first_radius)
