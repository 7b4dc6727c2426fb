"""Recomputing sampled rows of a product by a route that shares nothing with the plan.

It starts from blocks as users name them, and uses no haloes, labels or generated code.
"""

import itertools

import numpy as np

from multiply.storage.distribution import Distribution
from multiply.storage.stored import Stored
from shared.base.arrays import Array, starts
from shared.base.errors import Failure
from shared.space.geometry import Geometry, Space
from shared.space.lattice import shortest
from shared.space.neighbours import TOLERANCE

SAMPLED_ROWS = 16  # shared out evenly, and rounded up to at least one on each rank
Cutoffs = tuple[float | None, float | None, float | None]
_ROUNDING = {4: 2e-4, 8: 1e-12}  # allowed, over the largest term, by the bytes of a real
Row = tuple[Array, Array]  # a name (j, shift, orbital) for each column, and the columns


def _row(matrix: Stored, atom: int) -> Row:
    blocking = matrix.pattern.rows
    number = int(blocking.row_of(blocking.places(np.array([atom])))[0])
    blocks = matrix.blocks(number, number + 1)
    block, r, c = blocks.elements()
    first = starts(blocks.widths[blocks.j])
    panel = np.zeros((blocks.heights[atom], first[-1]), np.result_type(matrix.dtype, np.float64))
    panel[r, first[block] + c] = blocks.values
    return np.column_stack([blocks.j[block], blocks.shift[block], c])[r == 0], panel


def _distances(geometry: Space, atom: int, names: Array) -> Array:
    separations = geometry.separations(np.array([atom]), names[:, 0], names[:, 1:4])
    return np.linalg.norm(shortest(geometry.summed_images, separations), axis=1)


def _sites_within(share: Geometry, point: Array, cutoff: float) -> int:
    """Counts them by trying every atom in every image."""
    direct = share.positions - point
    direct -= np.rint(direct @ np.linalg.inv(share.frame)) * share.pbc @ share.cell
    reach = np.floor(cutoff / share.heights + 0.5).astype(int) * share.pbc
    images = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach)))) @ share.cell
    by_atom = np.zeros(len(direct), np.int64)
    for part in np.array_split(images, min(len(images) * len(direct) // 1_000_000 + 1, len(images))):
        by_atom += (np.linalg.norm(direct + part[:, None], axis=2) < cutoff - TOLERANCE).sum(axis=0)
    return int(np.count_nonzero(by_atom) if share.gamma else by_atom.sum())


def _expected_sites(distribution: Distribution, sample: list[int], cutoffs: Cutoffs) -> dict[int, list[int]]:
    """Returns the counts for each of this rank's sampled atoms. Ranks that have a slice of the atoms count in that."""
    given, own = distribution.directory.given, np.array(sample, np.int64)
    atoms, points = given.among.spread(lambda *_: own), given.among.spread(lambda *_: distribution.geometry.given(own))
    counts = [[_sites_within(given.share, point, cutoff) if cutoff else 0 for cutoff in cutoffs] for point in points]
    return dict(zip(atoms.tolist(), given.among.reduce(counts).tolist(), strict=True))


def _check_pattern(geometry: Space, atom: int, names: Array, cutoff: float, expected: int, what: str) -> None:
    stored = names[names[:, 4] == 0]
    distance = _distances(geometry, atom, stored)
    if len(stored) != expected or (distance >= cutoff).any():
        raise Failure(
            f"check failed: row {atom} of {what} has {len(stored)} blocks, and {expected} sites lie within {cutoff:g} Å"
        )


def _row_error(
    geometry: Space, atom: int, rows: tuple[Row, dict[int, Row], Row], cutoff: float | None, threshold: float
) -> tuple[float, float]:
    """The largest error, and the most by which one exceeds what screening explains; both over the largest term.

    Whatever the blocks were, a skipped triplet holds only products under the threshold, and a dropped block
    only values under it.
    """
    (a_names, a), b_rows, (c_names, c) = rows
    names, terms, slack = [c_names], [-c], [np.zeros(c.shape)]
    for first in np.flatnonzero(a_names[:, 4] == 0):
        b_names, b = b_rows[a_names[first, 0]]
        left = a[:, first : first + len(b)]
        names.append(b_names + np.r_[0, a_names[first, 1:4], 0])
        terms.append(left @ b)
        if threshold:
            products = np.abs(left[:, :, None] * b)
            slack.append((products * (products < threshold)).sum(axis=1))
    every, term = np.concatenate(names), np.concatenate(terms, axis=1)
    if not len(every):
        return 0.0, 0.0
    from_zero = every - every.min(axis=0)
    numbers = np.ravel_multi_index(tuple(from_zero.T), from_zero.max(axis=0) + 1)
    _, sample, column = np.unique(numbers, return_index=True, return_inverse=True)
    difference, allowed = np.zeros((len(sample), len(c)), term.dtype), np.full((len(sample), len(c)), threshold)
    np.add.at(difference, column, term.T)
    if threshold:
        np.add.at(allowed, column, np.concatenate(slack, axis=1).T)
    error = np.nan_to_num(np.abs(difference), nan=np.inf)
    if cutoff is not None:
        distance = _distances(geometry, atom, every[sample])
        error[(distance >= cutoff - TOLERANCE) & (sample >= len(c_names))] = 0
        error[(distance >= cutoff) & (sample < len(c_names))] = np.inf
    scale = np.nan_to_num(np.abs(term).max()) or 1
    return float(error.max() / scale), float((error - allowed).max() / scale)


def check(a: Stored, b: Stored, c: Stored, cutoffs: Cutoffs, threshold: float | None = None) -> tuple[int, float]:
    """Returns the rows checked and their largest relative error, or raises Failure.

    Where a cut-off made a matrix's pattern, the pattern is checked too. With a threshold, even of zero, C
    may lack blocks.
    """
    team, geometry, domain, own = (
        a.distribution.team,
        a.distribution.geometry,
        a.distribution.domain,
        np.sort(a.pattern.rows.primary_atoms),
    )
    sample = np.random.default_rng(team.rank).permutation(own)[: -(-SAMPLED_ROWS // team.size)].tolist()
    a_rows = {atom: _row(a, atom) for atom in sample}
    needed = np.unique(np.concatenate([np.empty(0, np.int64), *(names[:, 0] for names, _ in a_rows.values())]))
    owners, expected = domain.owner_at(geometry.spots(needed)), _expected_sites(a.distribution, sample, cutoffs)

    worst = 0.0
    for turn in range(int(team.reduce(len(sample), "MAX"))):  # one row's share of B at a time
        mine = sample[turn : turn + 1]
        wanted = np.isin(needed, a_rows[mine[0]][0][:, 0] if mine else [])
        asked = team.comm.alltoall([needed[wanted & (owners == rank)].tolist() for rank in range(team.size)])
        answers = team.comm.alltoall([{k: _row(b, k) for k in atoms} for atoms in asked])
        b_rows = {k: row for answer in answers for k, row in answer.items()}
        a.distribution.directory.learn(needed, *(names[:, 0] for names, _ in b_rows.values()))
        with team.together():
            for atom in mine:
                c_row = _row(c, atom)
                rows = a_rows[atom], _row(b, atom), c_row
                for name, row, cutoff, count in zip("ABC", rows, cutoffs, expected[atom], strict=True):
                    if cutoff is not None and (name != "C" or threshold is None):
                        _check_pattern(geometry, atom, row[0], cutoff, count, name)
                error, excess = _row_error(geometry, atom, (a_rows[atom], b_rows, c_row), cutoffs[2], threshold or 0.0)
                if excess > _ROUNDING[np.finfo(c.dtype).dtype.itemsize]:
                    raise Failure(f"check failed: row {atom} of C is wrong by {error:.2g} of its largest value")
                worst = max(worst, error)
    return int(team.reduce(len(sample))), float(team.reduce(worst, "MAX"))
