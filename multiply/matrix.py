"""The distributed matrix. It checks arguments, and leaves the work to `storage` and `engine`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from multiply.layout import Layout, distribution_of, plans_of
from multiply.options import Options
from multiply.ranks.team import Team
from multiply.storage import algebra, export, inputs
from multiply.storage.assembly import Route, assemble
from multiply.storage.coo import CooBlocks
from multiply.storage.stored import Stored
from multiply.tiles import convert
from multiply.vectors import times_whole_vectors
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError, finite, positive
from shared.base.memory import format_bytes
from shared.base.output import PathLike
from shared.sizes import BlockSize, checked_dtype

if TYPE_CHECKING:
    from scipy import sparse

Scalar = float | complex  # as the matrix is real or complex


class Matrix:
    """A sparse matrix of atom blocks, whose row i is held by the rank that owns atom i.

    A block (i, j, shift) joins atom i to the image of atom j at `r[j] + shift @ cell`. Make a matrix with
    `from_blocks`, `read`, `from_scipy`, `zeros` or `identity`. It has the operators `+`, `-`, `*` and `/`, and `@` with
    a matrix or a numpy array. All ranks must make every call, except `to_blocks` and the plain attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from ase.build import molecule
    >>> a = Matrix.from_scipy(Layout(molecule("H2"), block_size=1), np.array([[1.0, 2.0], [2.0, 0.0]]))
    >>> np.asarray(a @ a - 2 * a).tolist()
    [[3.0, -2.0], [-2.0, 4.0]]
    """

    __array_ufunc__ = None  # so that a numpy scalar times a matrix comes to __rmul__
    _layout: Layout
    _stored: Stored

    def __init__(self) -> None:
        raise TypeError("make a Matrix with from_blocks, read, from_scipy, zeros or identity")

    @classmethod
    def from_blocks(
        cls,
        layout: Layout,
        i: ArrayLike,
        j: ArrayLike,
        shift: ArrayLike | None,
        blocks: Array | Sequence[ArrayLike],
        *,
        row_size: BlockSize | None = None,
        column_size: BlockSize | None = None,
    ) -> "Matrix":
        """A matrix from a list of blocks. Any rank may give any block, but each is given only once.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        i, j : arrays of n ints
            The atoms of each block's row and column, counted from 0.
        shift : (n, 3) array of ints, or None
            The cells by which atom j is moved. None stands for zeros. A Γ-only layout sums the blocks of a pair.
        blocks : (n, rows, columns) array, or list of arrays
            The values. Rectangular blocks bring their own sizes.
        row_size, column_size : int, mapping or sequence, optional
            Block heights and widths, given as `block_size` is for a `Layout`. They state the sizes outright.

        Returns
        -------
        Matrix
            It has exactly these blocks.

        Raises
        ------
        InputError
            If an index is out of range, a block has the wrong shape, or a block is given twice.
        """
        return wrapped(
            layout, inputs.from_user(distribution_of(layout), i, j, shift, blocks, (row_size, column_size)), cls
        )

    @classmethod
    def read(cls, layout: Layout, path: PathLike) -> "Matrix":
        """A matrix from a file. A file for one cell of a repeated layout is repeated too.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        path : path
            FILE, or FILE:NAME for one of several matrices in it. docs/formats.md lists the formats.

        Returns
        -------
        Matrix
            Its values keep the file's unit.

        Raises
        ------
        InputError
            If the file is damaged, or is for other atoms.
        """
        return _from_atoms(layout, inputs.from_file(distribution_of(layout).of_atoms, path), cls)

    @classmethod
    def from_scipy(
        cls,
        layout: Layout,
        matrix: "sparse.sparray | sparse.spmatrix | Array | None",
        *,
        row_size: BlockSize | None = None,
        column_size: BlockSize | None = None,
    ) -> "Matrix":
        """A matrix from rank 0's array, in the order of the orbitals. Each block takes its nearest image.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        matrix : scipy sparse array or numpy array
            The values. Other ranks may give None.
        row_size, column_size : int, mapping or sequence, optional
            Block heights and widths, given as `block_size` is for a `Layout`. The default is the layout's.

        Returns
        -------
        Matrix
            It has every block that holds an entry.

        Raises
        ------
        InputError
            If the shape does not fit the atoms, or a pair has two images within the range of the matrix.
        """
        distribution = distribution_of(layout)
        given = (distribution.tiled.tiling.atom_sizes,) * 2 if distribution.tiled else (row_size, column_size)
        return _from_atoms(layout, inputs.from_scipy(distribution.of_atoms, matrix, given), cls)

    @classmethod
    def zeros(
        cls,
        layout: Layout,
        cutoff: float,
        dtype: DTypeLike = np.float64,
        *,
        row_size: BlockSize | None = None,
        column_size: BlockSize | None = None,
    ) -> "Matrix":
        """A block of zeros for every pair within a cut-off, to be filled through `values`.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        cutoff : float
            In Å.
        dtype : dtype
            float32, float64, complex64 or complex128.
        row_size, column_size : int, mapping or sequence, optional
            Block heights and widths, given as `block_size` is for a `Layout`. The default is the layout's.

        Returns
        -------
        Matrix
            It has a block for each image of a pair.

        Raises
        ------
        InputError
            If the layout has no positions, or the matrix would not fit in memory.
        """
        distribution = distribution_of(layout)
        with distribution.team.together() as same:
            kind, rows, columns = (
                checked_dtype(dtype),
                distribution.blocking(row_size),
                distribution.blocking(column_size),
            )
            same.update(
                cutoff=positive("the cut-off", cutoff), dtype=kind, sizes=(rows.fingerprint, columns.fingerprint)
            )
            return wrapped(
                layout, Stored.zeros(distribution, distribution.within(rows, columns, cutoff, kind), kind), cls
            )

    @classmethod
    def identity(
        cls, layout: Layout, dtype: DTypeLike = np.float64, *, block_size: BlockSize | None = None
    ) -> "Matrix":
        """The identity matrix.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        dtype : dtype
            float32, float64, complex64 or complex128.
        block_size : int, mapping or sequence, optional
            The default is the layout's.

        Returns
        -------
        Matrix
            It has the blocks (i, i, 0) only.
        """
        distribution = distribution_of(layout)
        with distribution.team.together() as same:
            kind, blocking = checked_dtype(dtype), distribution.blocking(block_size)
            same.update(dtype=kind, sizes=blocking.fingerprint)
            return wrapped(layout, algebra.identity(distribution, blocking, kind), cls)

    @property
    def layout(self) -> Layout:
        """The atoms and the ranks."""
        return self._layout

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return self._stored.dtype

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, in orbitals."""
        pattern = self._stored.pattern
        return int(pattern.rows.sizes.sum()), int(pattern.columns.sizes.sum())

    @property
    def row_sizes(self) -> Array:
        """The block height of each atom."""
        return self._stored.pattern.rows.sizes.copy()

    @property
    def column_sizes(self) -> Array:
        """The block width of each atom."""
        return self._stored.pattern.columns.sizes.copy()

    @property
    def values(self) -> Array:
        """This rank's values, flat and writable in place: row-major blocks in the order of `to_blocks`."""
        return self._stored.expose().view()

    def __repr__(self) -> str:
        pattern = self._stored.pattern
        return (
            f"<Matrix: {self.shape[0]:,}×{self.shape[1]:,} {self.dtype} in blocks of "
            f"{sizes.describe(pattern.rows.sizes)}×"
            f"{sizes.describe(pattern.columns.sizes)}; rank {self._layout.rank} holds {len(pattern):,} blocks in "
            f"{len(pattern.rows.primary):,} rows, {format_bytes(pattern.value_count * self.dtype.itemsize)}>"
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """`to_scipy()` as a dense array. All ranks must ask for it."""
        if copy is False:
            raise ValueError("a Matrix cannot be seen as an array without a copy")
        with self._team.together():
            memory.require(math.prod(self.shape) * self.dtype.itemsize, f"a dense array of shape {self.shape}")
        return np.asarray(self.to_scipy().toarray(), dtype)

    def to_blocks(self) -> tuple[Array, Array, Array, Array | list[Array]]:
        """A copy of this rank's rows. Other ranks need not call it.

        Returns
        -------
        i, j, shift, blocks
            As `from_blocks` takes them. `blocks` is a list if their sizes differ.
        """
        return export.to_user(self._stored)

    def to_scipy(self, k: ArrayLike = (0, 0, 0), *, gather: bool = True) -> "sparse.csr_array":
        """The Bloch sum Σ exp(2πi k·shift) block(i, j, shift).

        Parameters
        ----------
        k : three floats
            In units of the reciprocal cell vectors.
        gather : bool
            Whether every rank gets all rows, or only its own.

        Returns
        -------
        scipy.sparse.csr_array
            In the order of the orbitals.

        Raises
        ------
        InputError
            If it would not fit in memory.
        """
        with self._team.together() as same:
            point = np.asarray(k)
            if point.shape != (3,) or point.dtype.kind not in "iuf" or not np.isfinite(point).all():
                raise InputError(f"k must be three real numbers, not {k!r}")
            if point.any() and self._layout.gamma:
                raise InputError("a matrix of a Γ-only layout holds sums over images, so it is known at k = 0 alone")
            same.update(k=point.astype(float).tolist(), gather=bool(gather))
        return export.to_scipy(convert.to_atoms(self._stored), point, gather)

    def write(self, path: PathLike, *, spin_down: "Matrix | None" = None, format: str | None = None) -> None:
        """Write a file, whole or not at all.

        Parameters
        ----------
        path : path
            Its name chooses the format; docs/formats.md lists them.
        spin_down : Matrix, optional
            A second spin, for a format that holds two.
        format : "deeph" or "deeph-old", optional
            One of DeepH's layouts, which a name cannot choose.

        Raises
        ------
        InputError
            If the format cannot hold this matrix, a value is not finite, or the file cannot be written.
        """
        with self._team.together():
            spins = [self._stored] if spin_down is None else [self._stored, partner(self, spin_down)]
        export.write([convert.to_atoms(spin) for spin in spins], path, format)

    @property
    def _team(self) -> Team:
        return self._stored.distribution.team

    def _like(self, stored: Stored) -> "Matrix":
        return wrapped(self._layout, stored)

    def _on_same_pattern(self, stored: Stored) -> "Matrix":
        stored.pattern_name = self._stored.pattern_name
        return self._like(stored)

    def _derived(self, stored: Stored, step: object, *others: Stored) -> "Matrix":
        return self._like(plans_of(self._layout).derived(stored, step, self._stored, *others))

    def _require_square(self, what: str) -> None:
        if not self._stored.pattern.rows.matches(self._stored.pattern.columns):
            raise InputError(f"{what} needs the same block sizes along rows and columns, unlike {self!r}")

    def astype(self, dtype: DTypeLike) -> "Matrix":
        """A copy with values of another type.

        Parameters
        ----------
        dtype : dtype
            float32, float64, complex64 or complex128.

        Returns
        -------
        Matrix
            It has the same blocks.

        Raises
        ------
        InputError
            If imaginary parts would be lost.
        """
        with self._team.together() as same:
            same["the dtype"] = kind = checked_dtype(dtype)
            if self.dtype.kind == "c" and kind.kind != "c":
                raise InputError(f"converting {self.dtype} to {kind} would lose the imaginary parts")
            return self._on_same_pattern(algebra.copied(self._stored, self._stored.pattern, kind))

    def copy(self) -> "Matrix":
        """A copy.

        Returns
        -------
        Matrix
            It has values of its own.
        """
        return self.astype(self.dtype)

    __copy__ = copy

    def __deepcopy__(self, memo: object) -> "Matrix":
        return self.copy()

    def _plus(self, other: "Matrix", factor: float) -> "Matrix":
        with self._team.together():
            result = algebra.added(self._stored, partner(self, other), factor)
        return self._derived(result, "union", stored_of(other))

    def __add__(self, other: "Matrix") -> "Matrix":
        return self._plus(other, 1)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self._plus(other, -1)

    def _scaled(self, operation: np.ufunc, number: complex) -> "Matrix":
        with self._team.together() as same:
            if isinstance(number, Matrix):
                raise InputError("* and / take a number; the product of two matrices is a @ b")
            factor = finite("the factor", number)
            if operation is np.divide and factor == 0:
                raise InputError("cannot divide a matrix by zero")
            same["the dtype"] = dtype = np.result_type(self.dtype, factor)
            return self._on_same_pattern(algebra.mapped(self._stored, dtype, operation, factor))

    def __mul__(self, factor: complex) -> "Matrix":
        return self._scaled(np.multiply, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Matrix":
        return self._scaled(np.divide, divisor)

    def __neg__(self) -> "Matrix":
        return self * -1

    @overload
    def __matmul__(self, other: "Matrix") -> "Matrix": ...

    @overload
    def __matmul__(self, other: Array) -> Array: ...

    def __matmul__(self, other: "Matrix | Array") -> "Matrix | Array":
        """With an array, which is a vector or has one in each column, every rank gives and gets all of it."""
        if isinstance(other, np.ndarray):
            with self._team.together() as same:
                same.update(self._agree_on_vectors(other))
            result = times_whole_vectors(self._stored, np.asarray(other if other.ndim == 2 else other[:, None]))
            return result if other.ndim == 2 else result[:, 0]
        with self._team.together() as same:
            same.update(agree_on_factors(self, other))
            operands, options = [self._stored, stored_of(other)], Options(self._team.default_threads())
            call = plans_of(self._layout).prepared(operands, options, same)
        return self._like(plans_of(self._layout).product(operands, options, same, call))

    def _agree_on_vectors(self, vectors: Array) -> dict[str, object]:
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[1] or vectors.dtype.kind not in "biufc":
            raise InputError(
                f"a matrix of shape {self.shape} multiplies arrays of numbers with {self.shape[1]} rows, not "
                f"{vectors.dtype} of shape {vectors.shape}"
            )
        if vectors.dtype.kind in "fc":
            checked_dtype(np.result_type(self.dtype, vectors.dtype))
        return {"the vectors' shape and dtype": (vectors.shape, vectors.dtype)}

    def conj(self) -> "Matrix":
        """The complex conjugate.

        Returns
        -------
        Matrix
            It has the same blocks.
        """
        with self._team.together():
            return self._on_same_pattern(algebra.mapped(self._stored, self.dtype, np.conjugate))

    def _transposed(self, conjugate: bool) -> Stored:
        stored, plans = self._stored, plans_of(self._layout)
        mirrored, pattern = CooBlocks.of(stored).mirrored(conjugate), stored.pattern

        def new_route() -> Route:
            return Route(self._team, pattern.columns, pattern.rows, mirrored.places, mirrored.keys)

        if stored.distribution.tiled:  # blocks are few and patterns seldom recur, so keeping the route would not pay
            threads = self._team.default_threads()
            return assemble(mirrored, stored.distribution, pattern.columns, pattern.rows, self.dtype, threads)
        route = plans.get(("transpose", plans.name(stored)), new_route)
        result = route(stored.distribution, mirrored.sources, self.dtype)
        shared_pattern = pattern if pattern.matches(result.pattern) else result.pattern
        return plans.derived(Stored(stored.distribution, shared_pattern, result.values), "transpose", stored)

    @property
    def T(self) -> "Matrix":
        """The transpose. Its block (i, j, s) is the transpose of block (j, i, −s)."""
        return self._like(self._transposed(conjugate=False))

    @property
    def H(self) -> "Matrix":
        """The conjugate transpose."""
        return self._like(self._transposed(conjugate=True))

    def symmetrised(self) -> "Matrix":
        """The Hermitian part.

        Returns
        -------
        Matrix
            (M + Mᴴ) / 2.

        Raises
        ------
        InputError
            If the block sizes of the rows and the columns differ.
        """
        self._require_square("symmetrising")
        result = stored_of(self + self.H)
        result.values *= 0.5
        return self._like(result)

    def restrict(self, cutoff: float | None = None, pattern: "Matrix | None" = None) -> "Matrix":
        """The matrix without some of its blocks.

        Parameters
        ----------
        cutoff : float, optional
            Keep the pairs within this distance, in Å.
        pattern : Matrix, optional
            Keep the blocks that this matrix also has.

        Returns
        -------
        Matrix
            No block is added.

        Raises
        ------
        InputError
            Unless just one of the two arguments is given.
        """
        with self._team.together() as same:
            if (cutoff is None) == (pattern is None):
                raise InputError("restrict takes either cutoff= or pattern=")
            mine = self._stored.pattern
            if pattern is None:
                same["the cut-off"] = reach = positive("the cut-off", cutoff)
                result = algebra.within(self._stored, reach)
            else:
                theirs = sibling(self, pattern, "pattern").pattern
                kept = mine.intersection(theirs.with_blockings(mine.rows, mine.columns))
                result = algebra.copied(self._stored, kept, self.dtype)
        if pattern is None:
            return self._derived(result, ("within", reach))
        return self._derived(result, "intersection", stored_of(pattern))

    def drop(self, threshold: float) -> "Matrix":
        """The matrix without its small blocks.

        Parameters
        ----------
        threshold : float
            The least Frobenius norm that is kept, in the unit of the values.

        Returns
        -------
        Matrix
            The other blocks are unchanged.
        """
        with self._team.together() as same:
            same["the threshold"] = least = positive("the threshold", threshold, or_zero=True)
            return self._like(algebra.without_small_blocks(self._stored, least))

    def redistribute(self, layout: Layout) -> "Matrix":
        """The same matrix on tiles, on atoms or on other bundles.

        Parameters
        ----------
        layout : Layout
            Any layout of the same atoms and ranks.

        Returns
        -------
        Matrix
            No value is changed. Atom blocks that are wholly zero do not come back from tiles.

        Raises
        ------
        InputError
            If the atoms, the block sizes or the ranks differ.
        """
        with self._team.together():
            if distribution_of(layout).team is not self._team:
                raise InputError("the two layouts must be on the same communicator")
        return wrapped(layout, convert.moved(self._stored, distribution_of(layout)))

    def dot(self, other: "Matrix") -> Scalar:
        """The sum of the element-wise products, with no conjugate. Tr(AB) is `a.dot(b.T)`.

        Parameters
        ----------
        other : Matrix
            It has the same layout and block sizes, and any pattern.

        Returns
        -------
        float or complex
            The sum for one cell.
        """
        with self._team.together():
            own = algebra.row_dots(self._stored, partner(self, other)).sum()
        return self._team.reduce(own).item()

    def trace(self) -> Scalar:
        """The trace, over the blocks (i, i, 0).

        Returns
        -------
        float or complex
            The trace for one cell.
        """
        self._require_square("a trace")
        return self._team.reduce(algebra.trace(self._stored)).item()

    def diagonal(self) -> Array:
        """The diagonal of the blocks (i, i, 0).

        Returns
        -------
        numpy.ndarray
            In the order of the orbitals. Every rank gets all of it.
        """
        self._require_square("a diagonal")
        stored, result = self._stored, np.zeros(self.shape[0], self.dtype)
        result[stored.distribution.own_orbitals(stored.pattern.rows)] = algebra.diagonal(stored)
        return self._team.reduce(result)

    def norm(self) -> float:
        """The Frobenius norm.

        Returns
        -------
        float
            It covers all blocks, those of periodic images too.
        """
        return math.sqrt(self._team.reduce(algebra.squared_norm(self._stored)))

    def gershgorin(self) -> tuple[float, float]:
        """Gershgorin's bounds on the real parts of the eigenvalues.

        Returns
        -------
        low, high : floats
            They hold at every k-point.
        """
        self._require_square("Gershgorin's theorem")
        low, high = algebra.gershgorin(self._stored)
        below, above = self._team.reduce([-low, high], "MAX")
        return float(-below), float(above)


def _from_atoms(layout: Layout, stored: Stored, kind: type[Matrix]) -> Matrix:
    distribution = distribution_of(layout)
    return wrapped(layout, convert.to_tiles(stored, distribution) if distribution.tiled else stored, kind)


# The rest of the package looks behind a matrix through these alone. They are not public.


def wrapped(layout: Layout, stored: Stored, kind: type[Matrix] = Matrix) -> Matrix:
    matrix = object.__new__(kind)
    matrix._layout, matrix._stored = layout, stored
    return matrix


def stored_of(matrix: Matrix, name: str = "the operand") -> Stored:
    if not isinstance(matrix, Matrix):
        raise InputError(f"{name} must be a Matrix, not a {type(matrix).__name__}")
    return matrix._stored


def sibling(matrix: Matrix, other: Matrix, name: str = "the other operand") -> Stored:
    """What stands behind `other`, provided that it has the same layout."""
    theirs = stored_of(other, name)
    if not theirs.distribution.same_as(stored_of(matrix).distribution):
        raise InputError(f"{name} has another layout; redistribute() moves a matrix between layouts")
    return theirs


def partner(matrix: Matrix, other: Matrix, name: str = "the other operand") -> Stored:
    """The same, provided that it has the same block sizes too."""
    mine, theirs = stored_of(matrix).pattern, sibling(matrix, other, name)
    if not (mine.rows.matches(theirs.pattern.rows) and mine.columns.matches(theirs.pattern.columns)):
        raise InputError(f"the block sizes differ: {matrix!r} and {other!r}")
    return theirs


def agree_on_factors(a: Matrix, b: Matrix) -> dict[str, object]:
    """Check that A·B is defined. Returns what all ranks must see alike."""
    left, right = stored_of(a, "a").pattern, sibling(a, b, "b").pattern
    if not left.columns.matches(right.rows):
        raise InputError(f"the block sizes of A's columns and B's rows differ: {a!r} and {b!r}")
    blockings = left.rows.fingerprint, right.rows.fingerprint, right.columns.fingerprint
    return {"dtypes": (a.dtype, b.dtype), "the block sizes": blockings}
