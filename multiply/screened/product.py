"""α·A·B + β·D without the triplets and blocks that are too small to matter. Nothing is planned ahead.

This is on-the-fly filtering, as in VandeVondele, Borštnik and Hutter, doi:10.1021/ct200897x.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from multiply.kernels import bfloat16, lists, outer, raw, shares
from multiply.kernels.buffers import PAGE_BYTES
from multiply.options import Options
from multiply.ranks.threads import even_ranges, falling_ranges, share_out
from multiply.screened import by_orbitals, loops
from multiply.screened.exchange import BLOCKS_PER_THREAD, Halo, HaloRequest, SortedRows, sorted_rows
from multiply.screened.loops import Left, Listed, Operands, Sphere
from multiply.screened.pages import NANOSECONDS, Finished, Formed, Pages
from multiply.storage import algebra
from multiply.storage.assembly import Assembly, to_owners
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, run_starts, starts
from shared.base.errors import InputError
from shared.space import sites
from shared.space.neighbours import require_positions, row_sums

_CHUNKS_PER_THREAD = 16  # while a halo travels
_SCRATCH_BYTES = 100  # for each triplet of a row
_MANY_TARGETS = 30_000  # from which a closer bound is worth finding, to keep a row's hash table in cache
_VALUE_WORK = 100  # the flops that take as long as finding, measuring and placing a value of the result
# Of the threshold, for a triplet and for one of its inner orbitals. In water, these give a product the same error as
# the threshold does on whole triplets.
_TRIPLET_SHARE, _ORBITAL_SHARE = 0.4, 0.08
_NOTHING = np.empty(0, np.int64)

_RowLoop = Callable[[Array, Formed, Formed, Array], int]


@dataclass(frozen=True)
class Terms:
    """C = α·A·B + β·D + γ·I. With `hermitian`, the caller promises that C is."""

    threshold: float = 0.0
    alpha: complex = 1
    beta: complex = 1
    plus: Stored | None = None
    gamma: float = 0
    hermitian: bool = False
    by_orbitals: bool = False  # for the solver's tiles: the inner orbitals of each triplet are screened too
    short_under: float = 0  # thresholds. Such tiles of a lesser norm are held in bfloat16

    @property
    def for_triplets(self) -> float:
        return self.threshold * (_TRIPLET_SHARE if self.by_orbitals else 1)

    def shared(self) -> tuple[object, ...]:
        """What all ranks must give alike."""
        return self.threshold, self.alpha, self.beta, self.plus and self.plus.dtype, self.hermitian


@dataclass
class Tally:
    """What one rank did."""

    flops: Array  # executed, by row
    arithmetic: float = 0.0  # seconds, averaged over the threads
    waited: float = 0.0
    fetched_bytes: int = 0
    halo_ranks: int = 0


def _listed(pattern: Pattern | None, rows: int, addresses: Array = _NOTHING) -> Listed:
    if pattern is None:
        return Listed(np.zeros(rows + 1, np.int64), _NOTHING, _NOTHING)
    return Listed(pattern.start, pattern.keys(), addresses)


def _sphere(a: Stored, b: Stored, cutoff: float | None) -> Sphere:
    geometry = a.distribution.geometry
    if cutoff is None:
        return Sphere(
            -1.0, geometry.cell, geometry.summed_images, geometry.cell, np.empty(0), geometry.cell, np.empty(0)
        )
    require_positions(geometry)
    rows, columns, radii = a.pattern.rows.primary_atoms, b.pattern.columns.order.atoms[:], a.distribution.radii
    return Sphere(
        cutoff,
        geometry.cell,
        geometry.summed_images,
        geometry.wrapped(rows),
        radii[rows],
        geometry.wrapped(columns),
        radii[columns],
    )


class _Product:
    """One rank's part. All operands have one dtype."""

    def __init__(self, a: Stored, b: Stored, terms: Terms, options: Options) -> None:
        self.a, self.b, self.terms, self.options = a, b, terms, options
        self.tally = Tally(np.zeros(len(a.pattern.rows.primary), np.int64))
        self._own, self._factors = sorted_rows(b, options.threads, terms.by_orbitals), abs(terms.alpha) * a.norms()
        each = a.dtype, a.distribution.team.on_node * options.threads, shares.BYTES * terms.by_orbitals
        larger = max(sum(buffer.nbytes for buffer in factor.buffers()) for factor in (a, b))
        blocks, size = 2 * max(len(a.pattern), len(b.pattern)) // options.threads, larger // options.threads
        # For each thread: its pages for this rank's rows, and those for mirror images in the rows of other ranks.
        self._pages = [(Pages(*each, blocks, size), Pages(*each)) for _ in range(options.threads)]
        # A row of B serves all the images of its atom.
        places = sites.places(a.pattern.halo)
        runs = run_starts(places)
        self._b_places, self._b_of_label = places[runs[:-1]], np.repeat(np.arange(len(runs) - 1), np.diff(runs))
        self._b_of_block = self._b_of_label[a.pattern.labels]
        self._buffers = a.buffers(), b.buffers(), terms.plus and terms.plus.buffers()

    def request(self, first: int, end: int) -> tuple[HaloRequest, Array]:
        """For a range of A's rows. Also returns which rows of B it is for."""
        blocks = slice(*self.a.pattern.start[[first, end]])
        largest = loops.largest_by(self._b_of_block[blocks], self._factors[blocks], len(self._b_places))
        wanted = np.flatnonzero(largest >= 0)
        return HaloRequest(self.b, self._own, self._b_places[wanted], largest[wanted], self.terms.for_triplets), wanted

    def rounds(self, row_bytes: Array, budget: int) -> list[int]:
        """Cuts between ranges of A's rows, each of which fetches no more than the budget."""
        start, cuts, held, total = self.a.pattern.start, [0], np.zeros(len(row_bytes), bool), 0
        for row in range(len(start) - 1):
            needed = np.unique(self._b_of_block[start[row] : start[row + 1]])
            if (alone := row_bytes[needed].sum()) > budget:
                raise InputError(
                    f"a receive budget of {memory.format_bytes(budget)} cannot hold what one row of A needs of B: "
                    f"allow {alone:,} bytes or more"
                )
            total += row_bytes[needed[~held[needed]]].sum()
            if total > budget:
                cuts.append(row)
                held[:], total = False, alone
            held[needed] = True
        return [*cuts, len(start) - 1]

    def waits(self) -> Array:
        """Whether each row of A needs a row of B from another rank."""
        is_remote = ~self.b.pattern.rows.is_own_at[self._b_places[self._b_of_label]]
        return row_sums(self.a.pattern.start, self.a.pattern.labels, is_remote.astype(np.int64)) > 0

    def multiply(self, rows: Array, halo: Halo, wanted: Array, progress: Callable[[], bool] | None = None) -> None:
        """Form these rows. `progress` gives MPI a turn now and then."""
        if not len(rows):
            return
        threads, b_row = self.options.threads, np.zeros(len(self._b_places), np.int64)
        b_row[wanted] = np.where(halo.row_of < len(halo.rows.start) - 1, halo.row_of, 0)
        reach, visits = self._reach(rows, halo.rows, b_row)
        operands, flops = self._operands(halo.rows, b_row, reach), self.tally.flops
        screen_rows = self._row_loops(operands, halo.rows, int(visits.max()))

        def form(chunk: tuple[int, int], thread: int) -> None:
            left, (own, others) = rows[slice(*chunk)], self._pages[thread]
            while (done := screen_rows[thread](left, own.formed, others.formed, flops)) < len(left):
                left = left[done:]
                own.make_room()
                others.make_room()

        work = starts(visits + 1)
        chunks = even_ranges(work, _CHUNKS_PER_THREAD * threads) if progress else falling_ranges(work, threads)
        share_out(form, chunks, threads, progress or bool)

    def _row_loops(self, operands: Operands, b_rows: SortedRows, triplets: int) -> list[_RowLoop]:
        """One for each thread, with scratch space for rows of at most so many triplets."""
        a, columns, terms, threads = self.a, self.b.pattern.columns, self.terms, self.options.threads
        targets = triplets + 1 + sum(int(np.diff(part.start).max(initial=0)) for part in (operands.d, operands.mask))
        memory.require(_SCRATCH_BYTES * targets * threads, f"listing a row's {triplets:,} triplets")
        if targets > _MANY_TARGETS:
            targets = min(targets, self._most_sites(operands))
        block_bytes = a.pattern.rows.classes[-1] * columns.classes[-1] * a.dtype.itemsize
        scratch = [loops.scratch(triplets, targets, block_bytes) for _ in range(threads)]
        if not terms.by_orbitals:
            return [partial(loops.screen_rows, operands, work) for work in scratch]
        short_under = float(terms.short_under * terms.threshold)
        lines = by_orbitals.Lines(
            threshold=_ORBITAL_SHARE * terms.threshold / abs(terms.alpha),
            short_under=short_under if bfloat16.LEAST < short_under < bfloat16.MOST else 0.0,
            scale=2.0 ** -np.frexp(terms.threshold)[1].item(),
            a_norms=a.norms(),
            a_shares=a.shares(),
            b_norms=b_rows.norms,
            b_shares=b_rows.shares,
            kernels=outer.addresses(tuple(columns.classes.tolist()), a.dtype),
            measures=shares.addresses(tuple(columns.classes.tolist()), a.dtype),
            is_large=max(a.pattern.value_count, self.b.pattern.value_count) * a.dtype.itemsize > raw.IN_LAST_CACHE,
        )
        sizes = int(np.diff(a.pattern.start).max()), block_bytes, targets, a.dtype
        return [partial(by_orbitals.screen_rows, operands, lines, work, by_orbitals.packed(*sizes)) for work in scratch]

    def _most_sites(self, operands: Operands) -> int:
        """That a row of C could have."""
        pbc, reached = self.a.distribution.geometry.pbc, sites.farthest(self.a.pattern.halo)
        cells = max(
            reached + sites.farthest(operands.b.keys), *map(sites.farthest, (operands.d.keys, operands.mask.keys))
        )
        return len(operands.widths) * (2 * cells + 1) ** int(pbc.sum())

    def _reach(self, rows: Array, b_rows: SortedRows, b_row: Array) -> tuple[Array, Array]:
        """How many blocks of B each block in these rows of A meets, and each row."""
        reach, visits = np.zeros(len(self._factors), np.int64), np.empty(len(rows), np.int64)
        start, threads = self.a.pattern.start, self.options.threads
        screen = b_row[self._b_of_block], self._factors, b_rows.start, b_rows.norms, self.terms.for_triplets, reach

        def find(part: tuple[int, int], _: int) -> None:
            loops.find_reach_by_row(rows[slice(*part)], start, *screen, visits[slice(*part)])

        blocks = starts(np.diff(start)[rows] + 1)
        share_out(find, even_ranges(blocks, min(threads, blocks[-1] // BLOCKS_PER_THREAD + 1)), threads)
        return reach, visits

    def _operands(self, b_rows: SortedRows, b_row: Array, reach: Array) -> Operands:
        a, terms, pattern, mask = self.a, self.terms, self.a.pattern, self.options.pattern
        blockings, rows = (pattern.rows, pattern.columns, self.b.pattern.columns), len(pattern.rows.primary)
        if a.distribution.geometry.pbc.any():
            sites.check_reach(sites.farthest(pattern.halo) + sites.farthest(b_rows.keys))
        rare = frozenset[int]().union(*(blocking.rare_sizes for blocking in blockings))
        return Operands(
            a=Left(
                start=pattern.start,
                labels=pattern.labels,
                addresses=a.addresses(),
                reach=reach,
                b_row=b_row[self._b_of_label],
                translation=sites.translations(pattern.halo),
                depth=pattern.table.widths,
                places=pattern.rows.primary,
                heights=pattern.table.heights,
            ),
            b=Listed(*b_rows[:3]),
            d=_listed(None, rows) if terms.plus is None else _listed(terms.plus.pattern, rows, terms.plus.addresses()),
            mask=_listed(None if mask is None else mask.with_blockings(blockings[0], blockings[2]), rows),
            is_masked=mask is not None,
            sphere=_sphere(a, self.b, self.options.cutoff),
            half=terms.hermitian,
            is_own=blockings[2].is_own_at,
            has_others=a.distribution.team.size > 1,
            threshold=terms.threshold,
            factors=np.array([terms.alpha, terms.beta, terms.gamma], a.dtype),
            widths=blockings[2].size_at.stored,
            kernels=_NOTHING
            if terms.by_orbitals
            else lists.addresses(*(tuple(blocking.classes.tolist()) for blocking in blockings), a.dtype, rare),
            classes=np.array([blocking.class_of_size for blocking in blockings]),
        )

    def finished(self) -> tuple[list[Finished], list[Finished]]:
        """By thread: the blocks of this rank's rows, and the mirror images for other ranks."""
        self.tally.arithmetic = sum(own.formed.state[NANOSECONDS] for own, _ in self._pages) / 1e9 / len(self._pages)
        return [own.finished() for own, _ in self._pages], [others.finished() for _, others in self._pages]


def _multiply_in_rounds(product: _Product) -> None:
    team, tally, budget = product.a.distribution.team, product.tally, product.options.budget
    waits, cuts = product.waits(), [0, len(tally.flops)]
    request, wanted = product.request(*cuts)
    if budget is not None:
        cuts = product.rounds(request.row_bytes(), budget)
        cuts += cuts[-1:] * (int(team.reduce(len(cuts), "MAX")) - len(cuts))
    for first, end in itertools.pairwise(cuts):
        if len(cuts) > 2:
            request, wanted = product.request(first, end)
        rows = np.arange(first, end)
        product.multiply(rows[~waits[rows]], request.start(), wanted, request.progress if team.size > 1 else None)
        halo = request.finish()
        product.multiply(rows[waits[rows]], halo, wanted)
        tally.waited += halo.waited
        tally.fetched_bytes += halo.fetched_bytes
        tally.halo_ranks = max(tally.halo_ranks, halo.owners)
        del halo


def _screened_product(a: Stored, b: Stored, terms: Terms, options: Options) -> tuple[Stored, Tally]:
    distribution, rows, columns = a.distribution, a.pattern.rows, b.pattern.columns
    dtype = np.result_type(a.dtype, b.dtype, (terms.plus or a).dtype, terms.alpha, terms.beta)

    def operand(given: Stored) -> Stored:
        return (given if terms.by_orbitals else given.widened()).converted(dtype)

    product = _Product(operand(a), operand(b), replace(terms, plus=terms.plus and operand(terms.plus)), options)
    _multiply_in_rounds(product)
    (own, others), tally = product.finished(), product.tally
    del product
    if terms.hermitian and distribution.team.size > 1:
        arrived, lines = to_owners(Finished.joined(*others).blocks, distribution, rows, columns, dtype)
        own.append(Finished(arrived, (lines,)))
    (places, keys, addresses, norms, known_shares), pages = Finished.joined(*own)
    del own, others
    c: Stored = Assembly(rows, columns, places, keys).in_place(
        distribution, addresses, pages, norms, known_shares if terms.by_orbitals else None
    )
    del places, keys, addresses, norms, known_shares, pages
    if options.cutoff is not None and distribution.tiled:
        c = algebra.without_small_blocks(algebra.within(c, options.cutoff), terms.threshold)
    elif c.pattern.value_count * dtype.itemsize < PAGE_BYTES / 4:  # too small to keep a page for
        c = Stored(distribution, c.pattern, c.values, c.known_norms, known_shares=c.known_shares)
    return c, tally


def screened_product(
    a: Stored, b: Stored, terms: Terms, options: Options, have_met: bool = False
) -> tuple[Stored, Tally]:
    """With `have_met`, the last call of all ranks was a collective."""
    with a.distribution.account.timing(), a.distribution.team.deferring_if_not_yet(have_met):
        c, tally = _screened_product(a, b, terms, options)
    a.distribution.charge(
        a.pattern.rows, tally.flops, tally.flops + _VALUE_WORK * np.diff(c.pattern.table.offset), tally.arithmetic
    )
    return c, tally
