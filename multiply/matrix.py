"""The distributed matrix. It is a public face, and leaves the work to `operations`, `storage` and the products."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from multiply import operations
from multiply.layout import Layout, distribution_of, plans_of
from multiply.products.options import Options
from multiply.ranks.team import Team
from multiply.storage import algebra, export, inputs, reductions
from multiply.storage.stored import Stored
from multiply.tiles import convert
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError, positive
from shared.base.output import PathLike
from shared.formats.matrices import OpenFiles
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
        """Returns a matrix with just these blocks. Any rank may give any block, but each is given only once.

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
        """Returns the matrix in a file, in the file's unit. One for a cell of a repeated layout is repeated too.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        path : path
            FILE, or FILE:NAME for one of several matrices in it. docs/formats.md lists the formats.

        Raises
        ------
        InputError
            If the file is damaged, or is for other atoms.
        """
        return read_matrix(layout, path, OpenFiles(), cls)

    @classmethod
    def from_scipy(
        cls,
        layout: Layout,
        matrix: "sparse.sparray | sparse.spmatrix | Array | None",
        *,
        row_size: BlockSize | None = None,
        column_size: BlockSize | None = None,
    ) -> "Matrix":
        """Returns the blocks that hold an entry of rank 0's array, each in its nearest image.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        matrix : scipy sparse array or numpy array
            The values, in the order of the orbitals. Other ranks may give None.
        row_size, column_size : int, mapping or sequence, optional
            Block heights and widths, given as `block_size` is for a `Layout`. The default is the layout's.

        Raises
        ------
        InputError
            If the shape does not fit the atoms, or a pair has two images within the range of the matrix.
        """
        distribution = distribution_of(layout)
        given = (distribution.tiled.blocking.sizes,) * 2 if distribution.tiled else (row_size, column_size)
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
        """Returns a block of zeros for every pair and image within a cut-off, to be filled through `values`.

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

        Raises
        ------
        InputError
            If the layout has no positions, or the matrix would not fit in memory.
        """
        return wrapped(layout, operations.zeros(distribution_of(layout), cutoff, dtype, row_size, column_size), cls)

    @classmethod
    def identity(
        cls, layout: Layout, dtype: DTypeLike = np.float64, *, block_size: BlockSize | None = None
    ) -> "Matrix":
        """Returns the identity matrix, which has the blocks (i, i, 0) only.

        Parameters
        ----------
        layout : Layout
            The atoms and the ranks.
        dtype : dtype
            float32, float64, complex64 or complex128.
        block_size : int, mapping or sequence, optional
            The default is the layout's.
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
        return pattern.rows.sizes.sum(), pattern.columns.sizes.sum()

    @property
    def row_sizes(self) -> Array:
        """The block height of each atom."""
        return np.asarray(self._stored.pattern.rows.sizes)

    @property
    def column_sizes(self) -> Array:
        """The block width of each atom."""
        return np.asarray(self._stored.pattern.columns.sizes)

    @property
    def values(self) -> Array:
        """This rank's values, flat and writable in place: row-major blocks in the order of `to_blocks`."""
        return self._stored.expose().view()

    def __repr__(self) -> str:
        return self._stored.description()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """`to_scipy()` as a dense array. All ranks must ask for it."""
        if copy is False:
            raise ValueError("a Matrix cannot be seen as an array without a copy")
        with self._team.together():
            memory.require(math.prod(self.shape) * self.dtype.itemsize, f"a dense array of shape {self.shape}")
        return np.asarray(self.to_scipy().toarray(), dtype)

    def to_blocks(self) -> tuple[Array, Array, Array, Array | list[Array]]:
        """Returns a copy of this rank's rows as `i, j, shift, blocks`, which `from_blocks` takes.

        `blocks` is a list if their sizes differ. Other ranks need not make the call.
        """
        return export.to_user(self._stored)

    def to_scipy(self, k: ArrayLike = (0, 0, 0), *, gather: bool = True) -> "sparse.csr_array":
        """Returns the Bloch sum Σ exp(2πi k·shift) block(i, j, shift) as a `csr_array`, in the order of the orbitals.

        Parameters
        ----------
        k : three floats
            In units of the reciprocal cell vectors.
        gather : bool
            Whether every rank gets all rows, or only its own.

        Raises
        ------
        InputError
            If it would not fit in memory.
        """
        point = operations.checked_point(self._stored, k, gather)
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

    def astype(self, dtype: DTypeLike) -> "Matrix":
        """Returns a copy with values of another type.

        Parameters
        ----------
        dtype : dtype
            float32, float64, complex64 or complex128.

        Raises
        ------
        InputError
            If imaginary parts would be lost.
        """
        return self._like(operations.converted(self._stored, dtype))

    def copy(self) -> "Matrix":
        """Returns a copy, which has values of its own."""
        return self.astype(self.dtype)

    __copy__ = copy

    def __deepcopy__(self, memo: object) -> "Matrix":
        return self.copy()

    def _plus(self, other: "Matrix", factor: float) -> "Matrix":
        with self._team.together():
            result = algebra.added(self._stored, partner(self, other), factor)
        return self._like(plans_of(self._layout).derived(result, "union", self._stored, stored_of(other)))

    def __add__(self, other: "Matrix") -> "Matrix":
        return self._plus(other, 1)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self._plus(other, -1)

    def _scaled(self, operation: np.ufunc, number: complex) -> "Matrix":
        with self._team.together() as same:
            if isinstance(number, Matrix):
                raise InputError("* and / take a number; the product of two matrices is a @ b")
            return self._like(operations.scaled(self._stored, operation, number, same))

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
            return operations.times_vectors(self._stored, other)
        with self._team.together() as same:
            same.update(agree_on_factors(self, other))
            operands, options = [self._stored, stored_of(other)], Options(self._team.default_threads())
            call = plans_of(self._layout).prepared(operands, options, same)
        return self._like(plans_of(self._layout).product(operands, options, same, call))

    def apply(self, vectors: ArrayLike) -> Array:
        """Returns this rank's part of the matrix times vectors. Unlike `@`, it needs them whole on no rank.

        Parameters
        ----------
        vectors : array
            A vector, or one in each column. It has a line for each orbital of the atoms in `layout.primary`.
        """
        return operations.times_vectors(self._stored, np.asarray(vectors), are_whole=False)

    def conj(self) -> "Matrix":
        """Returns the complex conjugate."""
        with self._team.together():
            return self._like(operations.conjugated(self._stored))

    @property
    def T(self) -> "Matrix":
        """The transpose. Its block (i, j, s) is the transpose of block (j, i, −s)."""
        return self._like(operations.transposed(self._stored, plans_of(self._layout), conjugate=False))

    @property
    def H(self) -> "Matrix":
        """The conjugate transpose."""
        return self._like(operations.transposed(self._stored, plans_of(self._layout), conjugate=True))

    def symmetrised(self) -> "Matrix":
        """Returns the Hermitian part (M + Mᴴ) / 2. The rows and the columns must have the same block sizes."""
        self._stored.require_square("symmetrising")
        result = stored_of(self + self.H)
        result.values *= 0.5
        return self._like(result)

    def restrict(self, cutoff: float | None = None, pattern: "Matrix | None" = None) -> "Matrix":
        """Returns the matrix without some of its blocks. Give just one of the two arguments.

        Parameters
        ----------
        cutoff : float, optional
            Keep the pairs within this distance, in Å.
        pattern : Matrix, optional
            Keep the blocks that this matrix also has.
        """
        if self._stored.distribution.tiled:  # its pattern may have come from an equal layout
            self._stored.distribution.learn(self._stored.pattern)
        with self._team.together() as same:
            if (cutoff is None) == (pattern is None):
                raise InputError("restrict takes either cutoff= or pattern=")
            others = [] if pattern is None else [sibling(self, pattern, "pattern")]
            result, step = operations.restricted(self._stored, cutoff, others, same)
        return self._like(plans_of(self._layout).derived(result, step, self._stored, *others))

    def drop(self, threshold: float) -> "Matrix":
        """Returns the matrix without its small blocks.

        Parameters
        ----------
        threshold : float
            The least Frobenius norm that is kept, in the unit of the values.
        """
        with self._team.together() as same:
            same["the threshold"] = least = positive("the threshold", threshold, or_zero=True)
            return self._like(algebra.without_small_blocks(self._stored, least))

    def redistribute(self, layout: Layout) -> "Matrix":
        """Returns the same values on tiles, on atoms or on other bundles.

        Atom blocks that are wholly zero do not come back from tiles.

        Parameters
        ----------
        layout : Layout
            Any layout of the same atoms and ranks.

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
        """Returns the sum of the element-wise products for one cell, with no conjugate. Tr(AB) is `a.dot(b.T)`.

        Parameters
        ----------
        other : Matrix
            It has the same layout and block sizes, and any pattern.
        """
        with self._team.together():
            own = algebra.row_dots(self._stored, partner(self, other)).sum()
        return self._team.reduce(own).item()

    def trace(self) -> Scalar:
        """Returns the trace for one cell, over the blocks (i, i, 0)."""
        self._stored.require_square("a trace")
        return self._team.reduce(algebra.trace(self._stored)).item()

    def diagonal(self) -> Array:
        """Returns all of the diagonal of the blocks (i, i, 0) on every rank, in the order of the orbitals."""
        self._stored.require_square("a diagonal")
        stored, result = self._stored, np.zeros(self.shape[0], self.dtype)
        result[stored.distribution.own_orbitals(stored.pattern.rows)] = algebra.diagonal(stored)
        return self._team.reduce(result)

    def norm(self) -> float:
        """Returns the Frobenius norm over all blocks, those of periodic images too."""
        return math.sqrt(self._team.reduce(algebra.squared_norm(self._stored)))

    def gershgorin(self) -> tuple[float, float]:
        """Returns Gershgorin's lower and upper bounds on the real parts of the eigenvalues at any k-point."""
        self._stored.require_square("Gershgorin's theorem")
        return reductions.gershgorin(self._stored)


def _from_atoms(layout: Layout, stored: Stored, kind: type[Matrix]) -> Matrix:
    distribution = distribution_of(layout)
    return wrapped(layout, convert.to_tiles(stored, distribution) if distribution.tiled else stored, kind)


# The rest of the package looks behind a matrix through these alone. They are not public.


def read_matrix(layout: Layout, path: PathLike, files: OpenFiles, kind: type[Matrix] = Matrix) -> Matrix:
    return _from_atoms(layout, inputs.from_file(distribution_of(layout).of_atoms, path, files), kind)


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
    """Returns the `sibling`, provided that it has the same block sizes too."""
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
