"""Vectors that are spread over the ranks as a matrix's rows are: their inner products, and their halo."""

import numpy as np

from multiply.ranks.neighbours import Message
from multiply.ranks.team import runs_of, traffic
from multiply.runtime.threads import run, worthwhile
from multiply.spectral.kernels import vector_loops
from multiply.storage import parcels
from multiply.storage.distribution import Distribution
from multiply.storage.kernels import keyset
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, distinct, ranges, run_totals, starts
from shared.space import sites


def _as_reals(dtype: np.dtype, *arrays: Array) -> tuple[Array, ...]:
    """Complex vectors are twice as many real ones."""
    real = np.finfo(dtype).dtype
    return tuple([np.ascontiguousarray(array, dtype).view(real) for array in arrays])


def _in_parts(reals: Array, threads: int) -> tuple[int, int]:
    """Returns the number of parts for `vector_loops`, and the threads that they are worth."""
    return -(-len(reals) // vector_loops.LINES_IN_PART), worthwhile(threads, 2 * reals.size)


def column_dots(left: Array, *rights: Array, threads: int) -> Array:
    """Returns this rank's share of Re(leftᴴ·right) for each right side and column, in double precision."""
    sides = _as_reals(np.result_type(left, *rights), left, *rights)
    parts, threads = _in_parts(sides[0], threads)
    sums = np.zeros((parts, len(rights), left.shape[1]))
    run(vector_loops.dots, parts, threads, sides[0], sides[1:], sums)
    return np.add.reduce(sums)


def lanczos_step(previous: Array, scaled: Array, applied: Array, factors: Array, threads: int) -> tuple[Array, Array]:
    """Runs `vector_loops.lanczos_step` on vectors of any dtype."""
    dtype, given = applied.dtype, _as_reals(applied.dtype, previous, scaled, applied)
    out = np.empty_like(given[0]), np.empty_like(given[0])
    run(vector_loops.lanczos_step, *_in_parts(given[0], threads), given, factors, out)
    return out[0].view(dtype), out[1].view(dtype)


class VectorHalo:
    """The lines of other ranks that some matrices need. An *extended* array has this rank's lines, and then those."""

    def __init__(self, distribution: Distribution, *patterns: Pattern) -> None:
        self._team, self._blocking = team, blocking = distribution.team, patterns[0].columns
        sizes = blocking.size_at
        self._own_start = starts(sizes(blocking.primary))
        places = distinct(np.concatenate([sites.places(pattern.halo) for pattern in patterns]))
        self._remote = remote = places[~blocking.is_own(places)]
        by_owner, counts = parcels.by_owner(remote, keyset.whole(remote), blocking.domain.owners, team.rank, team.size)
        asked, asked_counts = remote, counts
        if team.size > 1:
            with team.deferring_if_not_yet():
                asked, asked_counts = distribution.neighbours.exchange(Message(remote[by_owner], counts))
        self._sent = ranges(self._own_start[blocking.row_of(asked)], sizes(asked))
        remote_start = starts(sizes(remote[by_owner]))
        self._to, self._from = (
            runs_of(run_totals(sizes(asked), asked_counts)),
            runs_of(np.diff(remote_start[starts(counts)])),
        )
        self._own_lines, self._lines = int(self._own_start[-1]), int(self._own_start[-1] + remote_start[-1])
        self._remote_first = np.zeros(len(remote) + 1, np.int64)
        self._remote_first[by_owner] = self._own_lines + remote_start[:-1]

    def first_lines(self, places: Array) -> Array:
        """Returns where these rows begin in an extended array."""
        rows, remote_first = self._blocking.row_of(places), self._remote_first[np.searchsorted(self._remote, places)]
        return np.where(rows < len(self._blocking.primary), self._own_start[rows], remote_first)

    def own(self, extended: Array) -> Array:
        return extended[: self._own_lines]

    def extended(self, *arrays: Array) -> list[Array]:
        """Extends all the arrays in one step."""
        if self._team.size == 1:
            return [*arrays]
        extended, requests, own_lines = [], [], self._own_lines
        for own in arrays:
            extended.append(whole := np.empty((self._lines, own.shape[1]), own.dtype))
            requests += self._team.begin_swap(own.take(self._sent, axis=0), self._to, whole[own_lines:], self._from)
            whole[:own_lines] = own
        self._team.end_swap(requests)
        return extended

    def extended_beside_sums(self, vectors: Array, terms: Array) -> tuple[Array, Array]:
        """Extends the vectors, and sums these terms over the ranks in the same step."""
        if self._team.size == 1:
            return vectors, terms
        sums = self._team.begin_reduction(terms, "SUM")
        (extended,) = self.extended(vectors)
        self._team.end_reduction()
        traffic.overlapped += 1
        return extended, sums
