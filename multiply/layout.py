"""The atoms, and which rank holds the rows of each."""

import os
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from multiply.codegen import target
from multiply.products.planned.cache import PlanCache
from multiply.ranks.team import Team
from multiply.storage import given
from multiply.storage.blocking import digest
from multiply.storage.distribution import Distribution
from shared import sizes
from shared.base.arrays import Array
from shared.base.errors import InputError, whole
from shared.base.output import PathLike
from shared.bundles import Bundles, load_bundles
from shared.formats.matrices import OpenFiles
from shared.space.partitions import Counts, Grid
from shared.system import Structure, load_system

if TYPE_CHECKING:
    import ase
    from mpi4py.MPI import Intracomm


class Layout:
    """Atoms, and the rank that holds the rows of each. Make a new layout whenever the atoms move.

    Parameters
    ----------
    structure : ase.Atoms or path
        The atoms, with lengths in Å. A path names a structure file, or a matrix file that has atoms.
    bundles : Bundles or path, optional
        The result of `balance`, or a bundle file. Without it, the atoms are split by bisection.
    block_size : int, mapping or sequence, optional
        Orbitals on each atom: one number, a number for each element, or a number for each atom. A matrix file has its
        own. The default is that of the bundles, or else 4.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks. The default is all of them.
    repeat : three ints, optional
        Make a supercell. The default is that of the bundles.
    grid : three ints, optional
        Partitions along each axis, if there are no bundles.
    gamma : bool, optional
        Whether matrices hold only their sums over periodic images, as in a calculation at Γ. Every pair then has one
        block, and cut-offs go by the nearest image. The default is that of a matrix file or the bundles, or else False.
    primary : array of int, optional
        The atoms whose rows this rank is to hold, in place of bundles. A host code names those that it has, so that
        its values never move between ranks.
    indices : array of int, optional
        For atoms that are spread over the ranks in any way: the number that each of this rank's has among all. The
        structure and a `block_size` by atom are then this rank's alone, and every rank gives the cell.

    Raises
    ------
    InputError
        If a file cannot be read, or the bundles were made for another cell or number of ranks.

    Examples
    --------
    >>> from ase.build import bulk
    >>> layout = Layout(bulk("Si", cubic=True), block_size=4, repeat=(2, 1, 1))
    >>> len(layout), layout.periodic
    (16, True)
    """

    def __init__(
        self,
        structure: Structure,
        bundles: Bundles | PathLike | None = None,
        block_size: sizes.BlockSize | None = None,
        comm: "Intracomm | None" = None,
        *,
        repeat: Counts | None = None,
        grid: Counts | None = None,
        gamma: bool | None = None,
        primary: ArrayLike | None = None,
        indices: ArrayLike | None = None,
    ) -> None:
        team, from_file = Team.of(comm), isinstance(structure, str | os.PathLike)

        def bundles_of() -> Bundles | None:
            chosen = load_bundles(bundles)
            if chosen and grid is not None:
                raise InputError("give bundles or a grid, not both: the bundles have their own grid")
            if chosen:
                chosen.check_ranks(team.size, getattr(structure, "name", str(structure) if from_file else "STRUCTURE"))
            return chosen

        with team.together() as same:
            if primary is not None and bundles is not None:
                raise InputError("give bundles or the primary set, not both")
            if indices is not None and (from_file or repeat is not None):
                raise InputError("indices are for atoms that are spread over the ranks, and not for a file or a repeat")
            same["whether a primary set is given"], same["whether indices are given"] = primary is None, indices is None
            same["the structure"] = str(structure) if from_file else None
            same["the options"] = repr((bundles, block_size, repeat, grid, gamma)) if from_file else repr(grid)
            chosen = None if from_file else bundles_of()
            of_bundles = chosen and digest(np.array(chosen.grid), *chosen.bundles)
            if not from_file and indices is None:
                system = load_system(structure, block_size, repeat, bundles=chosen, gamma=gamma)
                cell = system.cell
                of_atoms = digest(cell.positions, cell.cell, np.r_[cell.pbc, cell.gamma, system.repeat])
                same["the block sizes"] = digest(system.listed_sizes)
            same["the atoms or the bundles"] = of_bundles, None if from_file or indices is not None else of_atoms
        if isinstance(structure, str | os.PathLike):
            atoms, chosen = given.from_path(
                team, structure, given.Reading(block_size, repeat, gamma), OpenFiles(), bundles_of
            )
        elif indices is None:
            atoms = given.from_system(team, system)
        else:
            atoms = given.from_user(team, structure, indices, block_size, gamma, chosen)
        self._distribution, self._plans = Distribution.of(team, atoms, chosen, grid, primary), PlanCache(team)

    def tiled(
        self, size: int | None = None, dtype: DTypeLike = np.float64, *, block_size: sizes.BlockSize | None = None
    ) -> "Layout":
        """A layout whose blocks are tiles: compact groups of orbitals. `Matrix.redistribute` goes there and back.

        Parameters
        ----------
        size : int, optional
            Orbitals in a tile. The default suits this processor.
        dtype : dtype
            The values that the default size is chosen for.
        block_size : int, mapping or sequence, optional
            That of the matrices to be tiled, if it is not this layout's.

        Returns
        -------
        Layout
            It has a tile in place of each atom.

        Raises
        ------
        InputError
            If the size or the dtype is not supported.
        """
        with self._distribution.team.together() as same:
            atoms, tiled = self._distribution.of_atoms, self._distribution.tiled
            blocking = tiled.blocking if tiled and block_size is None else atoms.blocking(block_size)
            chosen = target.tile_size(sizes.checked_dtype(dtype)) if size is None else whole("the tile size", size)
            if chosen > sizes.LARGEST:
                raise InputError(f"the tile size must be at most {sizes.LARGEST}, not {chosen}")
            same["the tile size"], same["the block sizes"] = chosen, blocking.fingerprint
        return layout_of(atoms.tiles(blocking, chosen))

    def atoms(self, *, gather: bool = True) -> "ase.Atoms":
        """The atoms, with their positions as they were given.

        Parameters
        ----------
        gather : bool
            Whether every rank gets all of them, for which all must make the call. Otherwise it gets those of `primary`.

        Returns
        -------
        ase.Atoms
            It has the elements, the positions, the cell and the periodic axes.
        """
        from ase import Atoms

        distribution = self._distribution
        geometry, kinds, own = distribution.geometry, distribution.kinds, self.primary
        if gather:
            whole = distribution.directory.whole()
            return Atoms(whole.numbers, whole.positions, cell=geometry.cell, pbc=geometry.pbc)
        return Atoms(kinds.elements[kinds[own]], geometry.given(own), cell=geometry.cell, pbc=geometry.pbc)

    def deferred_errors(self) -> AbstractContextManager[None]:
        """A block in which the ranks do not check on each other at every call, so `2 * a` and `a + b` send nothing.

        Returns
        -------
        context manager
            An exception on any rank leaves the block on all of them. Catch it outside the block, not within.
        """
        return self._distribution.team.deferring()

    def measured(self) -> dict[str, Any]:
        """The work of the products and solves since the last call, and how long each rank took over it.

        Returns
        -------
        dict
            The same on every rank. Pass it to `balance` as `measured`, with this layout's bundles as `start`.
        """
        distribution = self._distribution.of_atoms
        whole_on_first = distribution.account.document(distribution.team, distribution.domain, {})
        distribution.account.clear()
        return distribution.team.from_first(lambda: whole_on_first)

    @property
    def rank(self) -> int:
        """This process's number, from 0."""
        return self._distribution.team.rank

    @property
    def ranks(self) -> int:
        """The number of processes."""
        return self._distribution.team.size

    @property
    def grid(self) -> Grid:
        """The number of partitions along each axis."""
        return self._distribution.geometry.grid

    @property
    def primary(self) -> Array:
        """The atoms whose rows this rank holds, ascending."""
        return np.sort(self._distribution.default.primary_atoms)

    @property
    def block_sizes(self) -> Array:
        """The default block size of every atom."""
        return np.asarray(self._distribution.default.sizes)

    @property
    def has_positions(self) -> bool:
        """Whether the atoms have positions. Those of a plain matrix have none, so cut-offs mean nothing there."""
        return self._distribution.geometry.placed

    @property
    def periodic(self) -> bool:
        """Whether any axis is periodic."""
        return bool(self._distribution.geometry.pbc.any())

    @property
    def gamma(self) -> bool:
        """Whether matrices hold only their sums over periodic images."""
        return self._distribution.geometry.gamma

    def __len__(self) -> int:
        return len(self._distribution.geometry)

    def __repr__(self) -> str:
        blocking, kind = self._distribution.default, "tiles" if self._distribution.tiled else "atoms"
        return (
            f"<Layout: {len(self):,} {kind}, blocks of {blocking.sizes}, grid "
            f"{'×'.join(map(str, self.grid))}; rank {self.rank} of {self.ranks} holds {len(blocking.primary):,}>"
        )


# The rest of the package looks behind a layout through these alone. They are not public.


def layout_of(distribution: Distribution) -> Layout:
    layout = object.__new__(Layout)
    layout._distribution, layout._plans = distribution, PlanCache(distribution.team)
    return layout


def distribution_of(layout: Layout) -> Distribution:
    if not isinstance(layout, Layout):
        raise InputError(f"the first argument must be a Layout, not a {type(layout).__name__}")
    return layout._distribution


def plans_of(layout: Layout) -> PlanCache:
    return layout._plans
