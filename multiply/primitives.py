"""What the solvers need of any matrix beyond the public interface. `tile_algebra` has more, for tiles.

None of it is promised to users. Every call is collective unless it says otherwise.
"""

from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import ArrayLike

from multiply.layout import Layout, distribution_of, layout_of
from multiply.matrix import Matrix, partner, stored_of, wrapped
from multiply.storage import algebra, bloch
from multiply.storage.blocking import digest
from multiply.tiles import convert
from shared.base.arrays import Array
from shared.base.errors import InputError


def total(layout: Layout, values: ArrayLike, operation: str = "SUM") -> Array:
    """Over the ranks."""
    return distribution_of(layout).team.reduce(values, operation)


def on_atoms(matrix: Matrix) -> Matrix:
    stored = stored_of(matrix)
    return (
        wrapped(layout_of(stored.distribution.of_atoms), convert.to_atoms(stored))
        if stored.distribution.tiled
        else matrix
    )


def agreeing(layout: Layout) -> AbstractContextManager[dict[str, object]]:
    """A block that sends no messages, raises on all ranks or none, and fills a dict that they must share."""
    return distribution_of(layout).team.together()


def check_alike(matrix: Matrix, other: Matrix, name: str) -> None:
    """That both are square, with the same layout and block sizes. Sends no messages."""
    pattern = partner(matrix, other, name).pattern
    if not pattern.rows.matches(pattern.columns):
        raise InputError(f"H and S need the same block sizes along rows and columns, unlike {other!r}")


def fill(matrix: Matrix) -> float:
    """The values that this rank stores for each of its orbitals. Sends no messages."""
    pattern = stored_of(matrix).pattern
    return pattern.value_count / max(int(pattern.table.heights.sum()), 1)


def checksum(matrix: Matrix) -> bytes:
    """Of this rank's rows. Sends no messages."""
    stored = stored_of(matrix)
    return stored.distribution.domain.fingerprint + stored.pattern.fingerprint + digest(stored.values)


def trace_products(*pairs: tuple[Matrix, Matrix]) -> Array:
    """Tr(AB) for each pair of Hermitian matrices, which needs no transpose, in one reduction."""
    team = distribution_of(pairs[0][0].layout).team
    with team.together():
        own = [algebra.row_dots(stored_of(a), partner(a, b), conjugate=True).sum().real for a, b in pairs]
    return team.reduce(own)


def traces_by_atom(a: Matrix, b: Matrix) -> Array:
    """Each atom's share of Tr(AB), for a Hermitian B."""
    left, team = stored_of(a), distribution_of(a.layout).team
    with team.together():
        result = np.zeros(len(a.layout))
        result[left.pattern.rows.primary_atoms] = algebra.row_dots(stored_of(b), left, conjugate=True).real
    return team.reduce(result)


def diagonal_factor(s: Matrix) -> tuple[Matrix, float]:
    """The block-diagonal Z that makes ZᴴSZ's diagonal blocks the identity, and how far its values are from I's.

    That distance is infinite if a block is not positive definite.
    """
    stored = stored_of(s)
    with stored.distribution.team.together():
        factor, distance = algebra.diagonal_factor(stored)
    return wrapped(s.layout, factor), float(total(s.layout, distance, "MAX"))


def rescale(matrix: Matrix, factor: float) -> None:
    """In place, and in double precision, so that a factor within rounding of 1 still tells. Sends no messages."""
    stored = stored_of(matrix)
    np.multiply(stored.values, np.float64(factor), out=stored.values, casting="same_kind")
    stored.known_norms = None


def longest_row(matrix: Matrix) -> float:
    """The largest RMS of the norms of the rows within a block."""
    stored = stored_of(matrix)
    squares = algebra.row_moments(stored)[1] / stored.pattern.table.heights
    return float(np.sqrt(total(matrix.layout, squares.max(initial=0), "MAX")))


class BlochSums(bloch.BlochSums):
    def __init__(self, matrix: Matrix) -> None:
        super().__init__(stored_of(matrix))
