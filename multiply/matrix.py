"""The distributed matrix, and its algebra apart from products."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from multiply.kernels import blockwise
from multiply.layout import Layout
from multiply.storage import assemble, export
from multiply.storage.pattern import Pattern
from multiply.storage.routing import Route
from shared import sizes
from shared.base.arrays import Array, ranges, starts
from shared.base.errors import InputError, positive
from shared.base.memory import format_bytes
from shared.base.output import PathLike
from shared.sizes import checked_dtype


def _checked(layout: Layout) -> Layout:
    if not isinstance(layout, Layout):
        raise InputError(f"the first argument must be a Layout, not a {type(layout).__name__}")
    return layout


def checked_factor(name: str, value: Any) -> float | complex:
    if not isinstance(value, numbers.Complex) or not np.isfinite(complex(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value) if isinstance(value, numbers.Real) else complex(value)


class Matrix:
    """Blocks (i, j, shift) on an explicit pattern, with row i held by the rank that owns atom i.

    Make one with `from_blocks`, `read`, `from_scipy`, `zeros` or `identity`. Operations return new
    matrices. All ranks must make every call, except `to_blocks` and the plain attributes.
    """

    __array_ufunc__ = None  # so that a numpy scalar times a matrix comes to __rmul__
    _layout: Layout
    _pattern: Pattern
    _values: Array

    def __init__(self) -> None:
        raise TypeError("make a Matrix with from_blocks, read, from_scipy, zeros or identity")

    @classmethod
    def _of(cls, layout: Layout, pattern: Pattern, values: Array) -> "Matrix":
        matrix = object.__new__(cls)
        matrix._layout, matrix._pattern, matrix._values = layout, pattern, values
        return matrix

    @classmethod
    def _zeros_on(cls, layout: Layout, pattern: Pattern, dtype: np.dtype) -> "Matrix":
        return cls._of(layout, pattern, assemble.zeros(layout, pattern, dtype))

    @classmethod
    def from_blocks(
        cls, layout: Layout, i: Any, j: Any, shift: Any, blocks: Any,
        *, row_size: sizes.BlockSize | None = None, column_size: sizes.BlockSize | None = None,
    ) -> "Matrix":  # fmt: skip
        """Each block is given once, by any rank, at separation `r[j] + shift @ cell - r[i]`.

        `blocks` is an (n, rows, columns) array, or a list of arrays when sizes differ. Rectangular
        blocks bring their own sizes; `row_size` and `column_size` state them outright.
        """
        return cls._of(layout, *assemble.from_user(_checked(layout), i, j, shift, blocks, (row_size, column_size)))

    @classmethod
    def read(cls, layout: Layout, path: PathLike) -> "Matrix":
        """Read FILE or FILE:NAME. A file for one cell of a repeated layout is tiled."""
        return cls._of(layout, *assemble.from_file(_checked(layout), path))

    @classmethod
    def from_scipy(
        cls, layout: Layout, matrix: Any,
        *, row_size: sizes.BlockSize | None = None, column_size: sizes.BlockSize | None = None,
    ) -> "Matrix":  # fmt: skip
        """Rank 0's matrix, in orbital order. Each block takes its nearest image, which must be unambiguous."""
        with _checked(layout)._team.together():
            rows, columns = layout._blocking(row_size), layout._blocking(column_size)
        return cls._of(layout, *assemble.from_scipy(layout, matrix, rows, columns))

    @classmethod
    def zeros(
        cls, layout: Layout, cutoff: float, dtype: DTypeLike = np.float64,
        *, row_size: sizes.BlockSize | None = None, column_size: sizes.BlockSize | None = None,
    ) -> "Matrix":  # fmt: skip
        """A block of zeros for every pair within the cut-off, to be filled through `values`."""
        with _checked(layout)._team.together() as same:
            kind, rows, columns = checked_dtype(dtype), layout._blocking(row_size), layout._blocking(column_size)
            same.update(
                cutoff=positive("the cut-off", cutoff), dtype=kind, sizes=(rows.fingerprint, columns.fingerprint)
            )
            return cls._zeros_on(layout, layout._within(rows, columns, cutoff, kind), kind)

    @classmethod
    def identity(
        cls, layout: Layout, dtype: DTypeLike = np.float64, *, block_size: sizes.BlockSize | None = None
    ) -> "Matrix":
        with _checked(layout)._team.together() as same:
            kind, blocking = checked_dtype(dtype), layout._blocking(block_size)
            same.update(dtype=kind, sizes=blocking.fingerprint)
            result = cls._zeros_on(layout, Pattern.diagonal(blocking), kind)
            result._values[result._pattern.diagonal_offsets()[1]] = 1
            return result

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def dtype(self) -> np.dtype:
        return self._values.dtype

    @property
    def shape(self) -> tuple[int, int]:
        """In orbitals."""
        return int(self._pattern.rows.sizes.sum()), int(self._pattern.columns.sizes.sum())

    @property
    def row_sizes(self) -> Array:
        return self._pattern.rows.sizes.copy()

    @property
    def column_sizes(self) -> Array:
        return self._pattern.columns.sizes.copy()

    @property
    def values(self) -> Array:
        """This rank's values, flat and writable in place: row-major blocks in the order of `to_blocks`."""
        return self._values.view()

    def __repr__(self) -> str:
        pattern = self._pattern
        return (
            f"<Matrix: {self.shape[0]:,}×{self.shape[1]:,} {self.dtype} in blocks of "
            f"{sizes.describe(pattern.rows.sizes)}×"
            f"{sizes.describe(pattern.columns.sizes)}; rank {self._layout.rank} holds {len(pattern):,} blocks in "
            f"{len(pattern.rows.primary):,} rows, {format_bytes(self._values.nbytes)}>"
        )

    def to_blocks(self) -> tuple[Array, Array, Array, Array | list[Array]]:
        """A copy of this rank's rows, as `from_blocks` takes them."""
        pattern = self._pattern
        i, j, shift = pattern.named()
        values = self._values.copy()
        if len(pattern.rows.classes) == len(pattern.columns.classes) == 1:
            return i, j, shift, values.reshape(len(i), pattern.rows.classes[0], pattern.columns.classes[0])
        pieces = np.split(values, pattern.block_offsets()[1:-1])
        return (
            i,
            j,
            shift,
            [piece.reshape(height, -1) for piece, height in zip(pieces, pattern.rows.sizes[i], strict=False)],
        )

    def to_scipy(self, k: Any = (0, 0, 0), *, gather: bool = True) -> Any:
        """Σ exp(2πi k·shift) block(i, j, shift) as a CSR array, with k in reciprocal cell vectors.

        Every rank gets the whole matrix; with `gather=False`, only its own rows are filled.
        """
        team = self._layout._team
        with team.together() as same:
            point = np.asarray(k)
            if point.shape != (3,) or point.dtype.kind not in "iuf" or not np.isfinite(point).all():
                raise InputError(f"k must be three real numbers, not {k!r}")
            same.update(k=point.astype(float).tolist(), gather=bool(gather))
            own = self._pattern.blocks(self._values).folded(point)
        if not gather:
            return own
        first, *rest = team.gather(own)
        return sum(rest, first)

    def write(self, path: PathLike, *, spin_down: "Matrix | None" = None) -> None:
        """Write .h5, .mtx or a CONQUEST dump, whole or not at all. Only a dump takes a second spin."""
        with self._layout._team.together():
            spins = [self]
            if spin_down is not None:
                both = self._pattern.union(self._partner(spin_down)._pattern)
                spins = [spin._on(both, spin.dtype) for spin in (self, spin_down)]
        export.write(self._layout, spins[0]._pattern, [spin._values for spin in spins], path)

    def _sibling(self, other: Any, name: str = "the other operand") -> "Matrix":
        if not isinstance(other, Matrix):
            raise InputError(f"{name} must be a Matrix, not a {type(other).__name__}")
        if not self._layout._same_as(other._layout):
            raise InputError(f"{name} has another layout; redistribute() moves a matrix between layouts")
        return other

    def _partner(self, other: Any) -> "Matrix":
        mine, theirs = self._pattern, self._sibling(other)._pattern
        if not (mine.rows.matches(theirs.rows) and mine.columns.matches(theirs.columns)):
            raise InputError(f"the block sizes differ: {self!r} and {other!r}")
        return other

    def _require_square(self, what: str) -> None:
        if not self._pattern.rows.matches(self._pattern.columns):
            raise InputError(f"{what} needs the same block sizes along rows and columns, unlike {self!r}")

    def _as(self, dtype: np.dtype) -> Array:
        """The values in this dtype, copied only if need be. Sends no messages, like `_on` and `_add`."""
        if dtype == self.dtype:
            return self._values
        values = assemble.zeros(self._layout, self._pattern, dtype)
        values[:] = self._values
        return values

    def _add(self, other: "Matrix", factor: float) -> None:
        mine, theirs, values = self._pattern, other._pattern, other._as(self.dtype)
        blockwise.add_matching(
            theirs.table, values, np.array([factor], self.dtype), theirs.relabelling(mine), mine.table, self._values
        )

    def _on(self, pattern: Pattern, dtype: np.dtype) -> "Matrix":
        result = Matrix._zeros_on(self._layout, pattern, dtype)
        if pattern is self._pattern:
            result._values[:] = self._values
        else:
            result._add(self, 1)
        return result

    def _mapped(self, dtype: np.dtype, function: Callable[..., Any], *arguments: Any) -> "Matrix":
        result = Matrix._zeros_on(self._layout, self._pattern, dtype)
        function(self._values, *arguments, out=result._values)
        return result

    def astype(self, dtype: DTypeLike) -> "Matrix":
        with self._layout._team.together() as same:
            same["the dtype"] = kind = checked_dtype(dtype)
            if self.dtype.kind == "c" and kind.kind != "c":
                raise InputError(f"converting {self.dtype} to {kind} would lose the imaginary parts")
            return self._on(self._pattern, kind)

    def copy(self) -> "Matrix":
        return self.astype(self.dtype)

    __copy__ = copy

    def __deepcopy__(self, memo: Any) -> "Matrix":
        return self.copy()

    def _plus(self, other: Any, factor: float) -> "Matrix":
        with self._layout._team.together():
            result = self._on(
                self._pattern.union(self._partner(other)._pattern), np.result_type(self.dtype, other.dtype)
            )
            result._add(other, factor)
            return result

    def __add__(self, other: "Matrix") -> "Matrix":
        return self._plus(other, 1)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self._plus(other, -1)

    def _scaled(self, operation: np.ufunc, number: Any) -> "Matrix":
        with self._layout._team.together() as same:
            if isinstance(number, Matrix):
                raise InputError("* and / take a number; the product of two matrices is a @ b")
            factor = checked_factor("the factor", number)
            if operation is np.divide and factor == 0:
                raise InputError("cannot divide a matrix by zero")
            same["the dtype"] = dtype = np.result_type(self.dtype, factor)
            return self._mapped(dtype, operation, factor)

    def __mul__(self, factor: complex) -> "Matrix":
        return self._scaled(np.multiply, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Matrix":
        return self._scaled(np.divide, divisor)

    def __neg__(self) -> "Matrix":
        return self * -1

    def __matmul__(self, other: "Matrix") -> "Matrix":
        from multiply.plan import product

        return product(self, other)

    def conj(self) -> "Matrix":
        with self._layout._team.together():
            return self._mapped(self.dtype, np.conjugate)

    @property
    def T(self) -> "Matrix":
        """Block (i, j, s) of the result is the transpose of block (j, i, −s)."""
        layout, mine = self._layout, self._pattern
        route = layout._plans.get(("transpose", mine.fingerprint), lambda: Route.transposing(layout._team, mine))
        pattern, values = assemble.routed(layout, route, self._values)
        blockwise.transpose_blocks(values, pattern.table, pattern.rows.classes[-1] * pattern.columns.classes[-1])
        return Matrix._of(layout, mine if mine.matches(pattern) else pattern, values)

    @property
    def H(self) -> "Matrix":
        """The conjugate transpose."""
        result = self.T
        if self.dtype.kind == "c":
            np.conjugate(result._values, out=result._values)
        return result

    def symmetrised(self) -> "Matrix":
        """(M + Mᴴ) / 2."""
        self._require_square("symmetrising")
        result = self + self.H
        result._values *= 0.5
        return result

    def restrict(self, cutoff: float | None = None, pattern: "Matrix | None" = None) -> "Matrix":
        """The blocks that lie within the cut-off, or that another matrix also has."""
        with self._layout._team.together() as same:
            if (cutoff is None) == (pattern is None):
                raise InputError("restrict takes either cutoff= or pattern=")
            mine = self._pattern
            if cutoff is not None:
                same["the cut-off"] = reach = positive("the cut-off", cutoff)
                return self._on(mine.restricted(reach), self.dtype)
            theirs = self._sibling(pattern, "pattern")._pattern.with_blockings(mine.rows, mine.columns)
            return self._on(mine.intersection(theirs), self.dtype)

    def _squared_norms(self, offsets: Array) -> Array:
        reals = self._values.view(self._values.real.dtype)
        return blockwise.squared_norms(reals, offsets * (self.dtype.itemsize // reals.itemsize))

    def drop(self, threshold: float) -> "Matrix":
        """Without the blocks whose Frobenius norm is under the threshold."""
        with self._layout._team.together() as same:
            same["the threshold"] = least = positive("the threshold", threshold, or_zero=True)
            small = np.sqrt(self._squared_norms(self._pattern.block_offsets())) < least
            return self._on(self._pattern.selected(~small), self.dtype)

    def redistribute(self, layout: Layout) -> "Matrix":
        """The same matrix on other bundles of the same atoms and the same ranks."""
        with self._layout._team.together():
            if _checked(layout)._team is not self._layout._team:
                raise InputError("the two layouts must be on the same communicator")
            blocks = self._pattern.blocks(self._values).moved(self._layout._system.geometry, layout._system.geometry)
        return Matrix._of(layout, *assemble.from_list(layout, blocks))

    def dot(self, other: "Matrix") -> Any:
        """The sum of element-wise products, with no conjugate: Tr(AB) is `a.dot(b.T)`."""
        with self._layout._team.together():
            mine, theirs = self._pattern, self._partner(other)._pattern
            dtype = np.result_type(self.dtype, other.dtype)
            sums = np.zeros(len(mine.rows.primary), np.result_type(dtype, np.float64))
            blockwise.dot_matching(
                mine.table, self._as(dtype), mine.relabelling(theirs), theirs.table, other._as(dtype), sums
            )
        return self._layout._team.reduce(sums.sum()).item()

    def trace(self) -> Any:
        """The trace per cell: over the blocks (i, i, 0)."""
        self._require_square("a trace")
        diagonal = self._values[self._pattern.diagonal_offsets()[1]]
        return self._layout._team.reduce(diagonal.sum(dtype=np.result_type(self.dtype, np.float64))).item()

    def norm(self) -> float:
        """The Frobenius norm over all blocks."""
        return math.sqrt(self._layout._team.reduce(self._squared_norms(self._pattern.table.offset).sum()))

    def gershgorin(self) -> tuple[float, float]:
        """Bounds on the real parts of the eigenvalues, at every k-point."""
        self._require_square("Gershgorin's theorem")
        table = self._pattern.table
        rows, offsets = self._pattern.diagonal_offsets()
        centres = np.zeros(table.heights.sum(), np.result_type(self.dtype, np.float64))
        centres[ranges(starts(table.heights)[rows], table.heights[rows])] = self._values[offsets]
        radii = blockwise.absolute_row_sums(table, self._values) - np.abs(centres)
        extremes = [np.max(radii + sign * centres.real, initial=-np.inf) for sign in (-1, 1)]
        low, high = self._layout._team.reduce(extremes, "MAX")
        return float(-low), float(high)
