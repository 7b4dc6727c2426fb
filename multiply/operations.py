"""The checks and the steps behind a `Matrix`'s methods. A function that takes `same` is called inside `together`."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from multiply.products.planned.cache import PlanCache
from multiply.spectral.operators import times_own_vectors, times_whole_vectors
from multiply.storage import algebra, assembly
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution
from multiply.storage.stored import Stored
from shared.base.arrays import Array
from shared.base.errors import InputError, finite, positive
from shared.sizes import BlockSize, checked_dtype


def zeros(distribution: Distribution, cutoff: float, dtype: DTypeLike, *sizes: BlockSize | None) -> Stored:
    with distribution.team.together() as same:
        kind, (rows, columns) = checked_dtype(dtype), map(distribution.blocking, sizes)
        same.update(cutoff=positive("the cut-off", cutoff), dtype=kind, sizes=(rows.fingerprint, columns.fingerprint))
        if not distribution.directory.is_spread:
            return Stored.zeros(distribution, distribution.within(rows, columns, cutoff, kind), kind)
        distribution.require_room(rows, columns, cutoff, kind)
    distribution.learn_within(cutoff)
    with distribution.team.together():
        return Stored.zeros(distribution, distribution.within(rows, columns, cutoff, kind), kind)


def _named_like(a: Stored, result: Stored) -> Stored:
    result.pattern_name = a.pattern_name
    return result


def converted(a: Stored, dtype: DTypeLike) -> Stored:
    with a.distribution.team.together() as same:
        same["the dtype"] = kind = checked_dtype(dtype)
        if a.dtype.kind == "c" and kind.kind != "c":
            raise InputError(f"converting {a.dtype} to {kind} would lose the imaginary parts")
        return _named_like(a, algebra.copied(a, a.pattern, kind))


def scaled(a: Stored, operation: np.ufunc, number: complex, same: dict[str, object]) -> Stored:
    factor = finite("the factor", number)
    if operation is np.divide and factor == 0:
        raise InputError("cannot divide a matrix by zero")
    same["the dtype"] = dtype = np.result_type(a.dtype, factor)
    return _named_like(a, algebra.mapped(a, dtype, operation, factor))


def conjugated(a: Stored) -> Stored:
    return _named_like(a, algebra.mapped(a, a.dtype, np.conjugate))


def transposed(a: Stored, plans: PlanCache, conjugate: bool) -> Stored:
    if a.distribution.tiled:  # blocks are few and patterns seldom recur, so keeping the route would not pay
        result = assembly.transposed(a, conjugate)
        a.distribution.learn(result.pattern)
        return result
    mirrored, pattern = CooBlocks.of(a).mirrored(conjugate), a.pattern
    where = a.distribution, pattern.columns, pattern.rows, mirrored.places, mirrored.keys
    route = plans.get(("transpose", plans.name(a)), lambda: assembly.Route(*where))
    result = route(a.distribution, mirrored.sources, a.dtype)
    shared_pattern = pattern if pattern.matches(result.pattern) else result.pattern
    return plans.derived(Stored(a.distribution, shared_pattern, result.values), "transpose", a)


def restricted(a: Stored, cutoff: float | None, like: list[Stored], same: dict[str, object]) -> tuple[Stored, object]:
    """Keeps the blocks within the cut-off, or else those that another matrix has too. Also names that step."""
    if not like:
        same["the cut-off"] = reach = positive("the cut-off", cutoff)
        return algebra.within(a, reach), ("within", reach)
    kept = a.pattern.intersection(like[0].pattern.with_blockings(a.pattern.rows, a.pattern.columns))
    return algebra.copied(a, kept, a.dtype), "intersection"


def times_vectors(a: Stored, vectors: Array, are_whole: bool = True) -> Array:
    shape, columns = (a.pattern.rows.sizes.sum(), a.pattern.columns.sizes.sum()), a.pattern.columns
    lines = shape[1] if are_whole else int(columns.size_at(columns.primary).sum())
    with a.distribution.team.together() as same:
        if vectors.ndim not in (1, 2) or len(vectors) != lines or vectors.dtype.kind not in "biufc":
            raise InputError(
                f"a matrix of shape {shape} multiplies arrays of numbers with {lines} rows"
                f"{'' if are_whole else ' on this rank'}, not {vectors.dtype} of shape {vectors.shape}"
            )
        if vectors.dtype.kind in "fc":
            checked_dtype(np.result_type(a.dtype, vectors.dtype))
        same["the vectors' shape and dtype"] = vectors.shape[1:], vectors.dtype
    times = times_whole_vectors if are_whole else times_own_vectors
    result = times(a, np.asarray(vectors if vectors.ndim == 2 else vectors[:, None]))
    return result if vectors.ndim == 2 else result[:, 0]


def checked_point(a: Stored, k: ArrayLike, gather: bool) -> Array:
    with a.distribution.team.together() as same:
        point = np.asarray(k)
        if point.shape != (3,) or point.dtype.kind not in "iuf" or not np.isfinite(point).all():
            raise InputError(f"k must be three real numbers, not {k!r}")
        if point.any() and a.distribution.geometry.gamma:
            raise InputError("a matrix of a Γ-only layout holds sums over images, so it is known at k = 0 alone")
        same.update(k=point.astype(float).tolist(), gather=bool(gather))
    return point
