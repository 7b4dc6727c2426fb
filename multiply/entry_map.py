"""Between a caller's own distributed arrays and a `Matrix`."""

import numpy as np
from numpy.typing import ArrayLike

from multiply.layout import Layout, distribution_of, plans_of
from multiply.matrix import Matrix, stored_of, wrapped
from multiply.products import on_entries
from multiply.products.on_entries import Operand
from multiply.storage import entry_names
from multiply.storage.entries import EntryRoute
from multiply.storage.inputs import as_floats, common_dtype
from shared.base.arrays import Array
from shared.base.errors import InputError, finite, one_of
from shared.sizes import BlockSize, checked_dtype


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
        Whether `rows` and `columns` name atoms. Each entry is then a whole block.
    order : "C" or "F"
        Whether the values within a block are row-major or column-major.
    displacements : array, shape (n, 3), optional
        In place of `shifts`, the vector in Å from each row's atom to its column's.
    row_size, column_size : int, mapping or sequence, optional
        The block sizes along rows and columns, if they are not the layout's.

    Raises
    ------
    InputError
        If an index is out of range, a displacement leads to no image of its atom, or the layout is one of tiles.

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
        order: str = "C",
        displacements: ArrayLike | None = None,
        row_size: BlockSize | None = None,
        column_size: BlockSize | None = None,
    ) -> None:
        distribution = distribution_of(layout)
        with distribution.team.together() as same:
            if distribution.tiled:
                raise InputError("entries are named on the atoms' layout, and not on tiles")
            sides = distribution.blocking(row_size), distribution.blocking(column_size)
            same["the block sizes"] = [side.fingerprint for side in sides]
            same["whether the entries are blocks"] = bool(blocks) or not distribution.directory.is_spread
            is_column_major = one_of("order", order, ("C", "F")) == "F"
        with distribution.learning():
            entries = entry_names.checked(distribution, sides, (rows, columns), shifts, displacements, blocks)
            entries = entries._replace(is_column_major=is_column_major)
        self._layout, self._route = layout, EntryRoute(distribution, entries)
        self._number = next(distribution.entry_numbers)  # the same on every rank

    def __len__(self) -> int:
        return self._route.length

    def __repr__(self) -> str:
        return f"<EntryMap: rank {self._layout.rank} names {len(self):,} values>"

    def _flat(self, values: ArrayLike) -> Array:
        flat = as_floats(np.asarray(values)).reshape(-1)
        if len(flat) != len(self):
            raise InputError(f"this rank named {len(self):,} values, and has given {len(flat):,}")
        return flat

    def _room(self, out: Array | None, dtype: np.dtype) -> Array:
        if out is None:
            return np.zeros(len(self), dtype)
        if not (isinstance(out, np.ndarray) and out.flags.c_contiguous and out.flags.writeable and out.flags.aligned):
            raise InputError("out must be a contiguous array that can be written to")
        if checked_dtype(out.dtype) != out.dtype or not np.can_cast(dtype, out.dtype, "same_kind"):
            raise InputError(f"out holds {out.dtype}, but the values are {dtype}")
        return self._flat(out)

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
            flat = self._flat(values)
        return wrapped(self._layout, self._route.to_matrix(flat.astype(common_dtype(distribution, flat), copy=False)))

    def values(self, matrix: Matrix, out: Array | None = None) -> Array:
        """Read a matrix.

        Parameters
        ----------
        matrix : Matrix
            On the same atoms, with their block sizes. It may have any pattern.
        out : numpy.ndarray, optional
            A contiguous array to fill.

        Returns
        -------
        numpy.ndarray
            Its values on this rank's entries, with zeros where it has no block.

        Raises
        ------
        InputError
            If its block sizes are not those of the entries, or `out` does not fit.
        """
        distribution = self._route.distribution
        with distribution.team.together():
            stored_of(matrix)
        stored = stored_of(matrix if matrix.layout is self._layout else matrix.redistribute(self._layout))
        with distribution.team.together() as same:
            result, ours, theirs = self._room(out, stored.dtype), self._route.pattern, stored.pattern
            same["the dtype"] = result.dtype
            if not (ours.rows.matches(theirs.rows) and ours.columns.matches(theirs.columns)):
                raise InputError(f"the entries are for other block sizes than {matrix!r}")
        self._route.from_matrix(stored, result)
        return result if out is None else out

    def multiply(
        self,
        a_entries: "EntryMap",
        a: ArrayLike,
        b_entries: "EntryMap",
        b: ArrayLike,
        out: Array | None = None,
        *,
        alpha: complex = 1,
        beta: complex = 0,
        transpose: bool = False,
    ) -> Array:
        """Form C = α·A·B + β·C on these entries, from and to a caller's own arrays.

        The layout keeps the plan and the buffers, so a later call only copies and multiplies.

        Parameters
        ----------
        a_entries, b_entries : EntryMap
            The entries of A and of B, on this layout.
        a, b : array
            Their values.
        out : numpy.ndarray, optional
            The values of C, which are replaced. It must be contiguous, and it may be `a` or `b`.
        alpha, beta : number
            The factors. If β is 0, what `out` held does not matter.
        transpose : bool
            Whether B's transpose is taken. It is not conjugated.

        Returns
        -------
        numpy.ndarray
            The values of C.

        Raises
        ------
        InputError
            If the layouts, the block sizes or the lengths do not fit, or an entry of A or B was named twice.

        Examples
        --------
        >>> from ase.build import molecule
        >>> entries = EntryMap(Layout(molecule("H2"), block_size=1), [0, 0, 1], [0, 1, 1])
        >>> entries.multiply(entries, [1.0, 2.0, 3.0], entries, [1.0, 2.0, 3.0], transpose=True).tolist()
        [5.0, 6.0, 9.0]
        """
        team = self._route.distribution.team
        with team.together() as same:
            if not all(isinstance(own, EntryMap) and own._layout is self._layout for own in (a_entries, b_entries)):
                raise InputError("the entries of A and B must be maps on the same layout as those of C")
            a, b = a_entries._flat(a), b_entries._flat(b)
            alpha, beta = finite("alpha", alpha), finite("beta", beta)
            result = self._room(out, np.result_type(a, b, alpha, beta))
            same.update(dtype=result.dtype, transpose=bool(transpose))
            same["the entries"] = self._number, a_entries._number, b_entries._number
            for factor in (a_entries, b_entries):
                factor._route.require_distinct()
            left, right, mine = a_entries._route.pattern, b_entries._route.pattern, self._route.pattern
            inner, outer = (right.columns, right.rows) if transpose else (right.rows, right.columns)
            if not (left.columns.matches(inner) and left.rows.matches(mine.rows) and outer.matches(mine.columns)):
                raise InputError("the block sizes of A, B and C do not fit a product")
            a, b = a.astype(result.dtype, copy=False), b.astype(result.dtype, copy=False)
        b_route = b_entries._route.transposed if transpose else b_entries._route
        operands = Operand(a_entries._route, a), Operand(b_route, b), Operand(self._route, result)
        on_entries.multiply(plans_of(self._layout), *operands, alpha, beta)
        return result if out is None else out
