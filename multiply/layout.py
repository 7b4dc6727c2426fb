"""The atoms, and which rank holds the rows of each."""

import os
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from multiply.kernels import target
from multiply.planned.cache import PlanCache
from multiply.ranks.team import Team
from multiply.storage.distribution import Distribution, domain_of
from multiply.storage.opening import opened_on_first
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError, whole
from shared.base.output import PathLike
from shared.bundles import Bundles, load_bundles
from shared.space.partitions import Counts, Grid
from shared.system import Structure, System, load_system

if TYPE_CHECKING:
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
    ) -> None:
        team, from_file = Team.of(comm), isinstance(structure, str | os.PathLike)

        def load() -> tuple[System, Bundles | None]:
            chosen = load_bundles(bundles)
            if chosen and grid is not None:
                raise InputError("give bundles or a grid, not both: the bundles have their own grid")
            if chosen:
                chosen.check_ranks(team.size, getattr(structure, "name", str(structure) if from_file else "STRUCTURE"))
            with memory.shared_by(team.on_node):  # every rank is going to hold it
                return load_system(structure, block_size, repeat, bundles=chosen, gamma=gamma), chosen

        with team.together() as same:
            same["the structure"] = str(structure) if from_file else None
            same["the options"] = repr((bundles, block_size, repeat, grid, gamma)) if from_file else None
        loaded = opened_on_first(team, structure, load) if from_file else None
        with team.together() as same:
            system, chosen = loaded or load()
            self._distribution = Distribution(team, system, domain_of(team, system, chosen, grid))
            same["the atoms or the bundles"] = self._distribution.domain.fingerprint
            same["the block sizes"] = self._distribution.default.fingerprint
        self._plans = PlanCache(team)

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
        whole_on_first = distribution.account.document(distribution.team, distribution.domain.partitions, {})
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
        return self._distribution.domain.partitions.grid

    @property
    def primary(self) -> Array:
        """The atoms whose rows this rank holds, ascending."""
        return np.sort(self._distribution.default.primary_atoms)

    @property
    def block_sizes(self) -> Array:
        """The default block size of every atom."""
        return self._distribution.default.sizes.copy()

    @property
    def has_positions(self) -> bool:
        """False for a layout made from a plain matrix, where cut-offs mean nothing."""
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
            f"<Layout: {len(self):,} {kind}, blocks of {sizes.describe(blocking.sizes)}, grid "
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
