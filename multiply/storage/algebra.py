"""One rank's share of the algebra apart from products. Nothing here sends a message."""

import itertools

import numpy as np

from multiply.runtime.threads import run, share_out, worthwhile
from multiply.storage.blocking import Blocking
from multiply.storage.distribution import Distribution
from multiply.storage.kernels import blockwise, measuring, placing
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base.arrays import Array, ranges, run_starts, starts

_FACTOR_VALUES = 20  # that take as long to read as one of a block takes to factorise


def identity(distribution: Distribution, blocking: Blocking, dtype: np.dtype) -> Stored:
    result = Stored.zeros(distribution, Pattern.diagonal(blocking), dtype)
    result.values[result.pattern.diagonal_offsets()[1]] = 1
    return result


def add_into(target: Stored, source: Stored, factor: complex) -> None:
    """Adds to the blocks that the target has."""
    blockwise.add_matching(
        source.pattern.table,
        source.values_as(target.dtype),
        np.array([factor], target.dtype),
        source.pattern.relabelling(target.pattern),
        target.pattern.table,
        target.values,
    )


def copied(a: Stored, pattern: Pattern, dtype: np.dtype) -> Stored:
    """Copies to another pattern: blocks that it lacks are lost, and those that it adds are zero."""
    result = Stored.zeros(a.distribution, pattern, dtype)
    if pattern is a.pattern:
        result.values[:] = a.values
    else:
        add_into(result, a, 1)
    return result


def added(a: Stored, b: Stored, factor: float) -> Stored:
    result = copied(a, a.pattern.union(b.pattern), np.result_type(a.dtype, b.dtype))
    add_into(result, b, factor)
    return result


def mapped(a: Stored, dtype: np.dtype, function: np.ufunc, *arguments: complex) -> Stored:
    result = Stored.zeros(a.distribution, a.pattern, dtype)
    function(a.values, *arguments, out=result.values)
    return result


def without_small_blocks(a: Stored, threshold: float) -> Stored:
    return copied(a, a.pattern.selected(~(a.norms() < threshold)), a.dtype)


def within(a: Stored, cutoff: float) -> Stored:
    """Returns the matrix without the pairs of atoms beyond the cut-off."""
    result = copied(a, a.distribution.restricted(a.pattern, cutoff), a.dtype)
    a.distribution.trim(result.pattern, result.values, cutoff)
    return result


def rescale(a: Stored, factor: float) -> None:
    offsets = a.pattern.table.offset
    run(blockwise.scale, len(offsets) - 1, a.threads(), a.values, offsets, factor)
    a.known_norms = None


def squared_row_norms(a: Stored) -> Array:
    squares = np.empty(len(a.pattern.rows.primary))
    run(measuring.squared_norms, len(squares), a.threads(), a.values, a.pattern.table.offset, squares)
    return squares


def row_checksums(a: Stored) -> Array:
    sums, offsets = np.empty(len(a.pattern.rows.primary), np.uint64), a.pattern.table.offset * (a.dtype.itemsize // 4)
    run(measuring.checksums, len(sums), a.threads(), a.values.view(np.uint32), offsets, sums)
    return sums


def squared_norm(a: Stored) -> float:
    return float(squared_row_norms(a).sum())


def row_dots(a: Stored, b: Stored, conjugate: bool = False) -> Array:
    """With `conjugate`, A's values are conjugated first."""
    dtype = np.result_type(a.dtype, b.dtype)
    a, b, sums = (
        a.converted(dtype),
        b.converted(dtype),
        np.zeros(len(a.pattern.rows.primary), np.result_type(dtype, float)),
    )
    arguments = a.addressed(), a.pattern.relabelling(b.pattern), b.addressed(), conjugate, sums
    run(measuring.dot_matching, len(sums), a.threads(), *arguments)
    return sums


def trace(a: Stored) -> complex:
    return a.values[a.pattern.diagonal_offsets()[1]].sum(dtype=np.result_type(a.dtype, np.float64))


def row_moments(a: Stored) -> Array:
    """Each row's trace, and its squared norm."""
    pattern, moments = a.pattern, np.empty((2, len(a.pattern.rows.primary)))
    arguments = a.addressed(), pattern.halo, pattern.rows.primary, a.norms(), moments
    run(measuring.row_moments, moments.shape[1], a.threads(), *arguments)
    return moments


def diagonal(a: Stored) -> Array:
    """Returns it for the orbitals of this rank's rows, in their order."""
    heights = a.pattern.table.heights
    rows, offsets = a.pattern.diagonal_offsets()
    result = np.zeros(heights.sum(), a.dtype)
    result[ranges(starts(heights)[rows], heights[rows])] = a.values[offsets]
    return result


def _on_site(a: Stored) -> Stored:
    """Returns its diagonal blocks."""
    result, places = Stored.zeros(a.distribution, Pattern.diagonal(a.pattern.rows), a.dtype), a.pattern.rows.primary
    addresses, zeros = np.empty(len(places), np.int64), np.zeros(a.pattern.rows.classes[-1] ** 2, a.dtype)
    run(measuring.diagonal_addresses, len(places), a.threads(), a.addressed(), a.pattern.halo, places, addresses)
    placing.copy_from(np.where(addresses, addresses, zeros.ctypes.data), result.pattern.table.offset, result.values)
    return result


def diagonal_factor(s: Stored) -> tuple[Stored, float]:
    """The inverse adjoint of each diagonal block's Cholesky factor, and the most that a value differs from I's."""
    result, distances = _on_site(s), [0.0]
    table, threads = result.pattern.table, worthwhile(s.threads(), _FACTOR_VALUES * result.pattern.value_count)

    def invert(blocks: Array, _: int) -> None:
        lower = np.linalg.cholesky(blocks.astype(np.result_type(s.dtype, np.float64)))
        blocks[:] = np.linalg.inv(lower).conj().transpose(0, 2, 1)
        distances.append(np.abs(blocks - np.eye(blocks.shape[1])).max())

    parts = []
    for first, end in itertools.pairwise(run_starts(table.heights)):  # rows are in order of size
        blocks = result.values[table.offset[first] : table.offset[end]].reshape(end - first, table.heights[first], -1)
        parts += np.array_split(blocks, min(threads, len(blocks)))
    try:
        share_out(invert, parts, threads, bool)
    except np.linalg.LinAlgError:
        return result, np.inf
    return result, max(distances)
