"""Between a caller's own distributed arrays and a `Matrix`."""

import numpy as np
from numpy.typing import ArrayLike

from multiply.layout import Layout, distribution_of
from multiply.matrix import Matrix, stored_of, wrapped
from multiply.storage.entries import Entries, EntryRoute
from multiply.storage.inputs import as_floats, common_dtype, indices
from shared.base.arrays import Array, starts
from shared.base.errors import InputError


class EntryMap:
    """The entries that each rank of a host code holds, in its own order. Make one for each geometry.

    Values go straight to the ranks that own their rows, and come back the same way. Nothing is gathered.

    Parameters
    ----------
    layout : Layout
        The atoms and their block sizes.
    rows, columns : arrays of int
        This rank's entries, counted from 0. Orbitals are numbered atom by atom. Any rank may name any entry.
    shifts : array of int, shape (n, 3), optional
        The cells by which each column's atom is moved. The default is none.
    blocks : bool
        Whether `rows` and `columns` name atoms. Each entry is then a whole block, in row-major order.

    Raises
    ------
    InputError
        If an index is out of range, or the layout is one of tiles.

    Examples
    --------
    >>> from ase.build import molecule
    >>> entries = EntryMap(Layout(molecule("H2"), block_size=1), [1, 0, 0], [0, 1, 0])
    >>> a = entries.matrix([2.0, 3.0, 1.0])
    >>> entries.values(a @ a).tolist()
    [2.0, 3.0, 7.0]
    """

    def __init__(
        self,
        layout: Layout,
        rows: ArrayLike,
        columns: ArrayLike,
        shifts: ArrayLike | None = None,
        *,
        blocks: bool = False,
    ) -> None:
        distribution = distribution_of(layout)
        sizes = distribution.default.sizes
        with distribution.team.together():
            if distribution.tiled:
                raise InputError("entries are named on the atoms' layout, and not on tiles")
            count, first = np.size(rows), starts(sizes)
            last = len(sizes) - 1 if blocks else int(first[-1]) - 1
            rows, columns = (indices(*given, (count,), 0, last) for given in (("rows", rows), ("columns", columns)))
            shift = indices("shifts", np.zeros((count, 3)) if shifts is None else shifts, (count, 3), -(2**40), 2**40)
            if blocks:
                entries = Entries(rows, columns, shift, np.zeros(count, np.int64), sizes[rows] * sizes[columns])
            else:
                i, j = (np.searchsorted(first, orbitals, side="right") - 1 for orbitals in (rows, columns))
                within = (rows - first[i]) * sizes[j] + columns - first[j]
                entries = Entries(i, j, shift, within, np.ones(count, np.int64))
        self._layout, self._route = layout, EntryRoute(distribution, entries)

    def __len__(self) -> int:
        return self._route.length

    def __repr__(self) -> str:
        return f"<EntryMap: rank {self._layout.rank} names {len(self):,} values>"

    def matrix(self, values: ArrayLike) -> Matrix:
        """Make a matrix.

        Parameters
        ----------
        values : array
            One for each of this rank's entries, or each block's one after another.

        Returns
        -------
        Matrix
            It is zero wherever no rank has an entry.

        Raises
        ------
        InputError
            If the number of values is wrong, or an entry was named twice.
        """
        distribution = self._route.distribution
        with distribution.team.together():
            flat = as_floats(np.asarray(values)).reshape(-1)
            if len(flat) != len(self):
                raise InputError(f"this rank named {len(self):,} values, and has given {len(flat):,}")
        return wrapped(self._layout, self._route.to_matrix(flat.astype(common_dtype(distribution, flat), copy=False)))

    def values(self, matrix: Matrix) -> Array:
        """Read a matrix.

        Parameters
        ----------
        matrix : Matrix
            On the same atoms, with their block sizes. It may have any pattern.

        Returns
        -------
        numpy.ndarray
            Its values on this rank's entries, with zeros where it has no block.

        Raises
        ------
        InputError
            If its block sizes are not the layout's.
        """
        distribution = self._route.distribution
        with distribution.team.together():
            stored_of(matrix)
        stored = stored_of(matrix if matrix.layout is self._layout else matrix.redistribute(self._layout))
        with distribution.team.together() as same:
            same["the dtype"] = stored.dtype
            if not all(side.matches(distribution.default) for side in (stored.pattern.rows, stored.pattern.columns)):
                raise InputError(f"the entries are for the layout's block sizes, unlike {matrix!r}")
        return self._route.from_matrix(stored)
