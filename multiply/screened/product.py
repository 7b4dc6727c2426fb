"""α·A·B + β·D without the triplets and blocks that are too small to matter. Nothing is planned ahead.

This is on-the-fly filtering, as in VandeVondele, Borštnik and Hutter, doi:10.1021/ct200897x.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from multiply.kernels import lists
from multiply.kernels.buffers import real_of, recycled
from multiply.options import Options
from multiply.ranks.threads import even_ranges, share_out
from multiply.screened import loops
from multiply.screened.exchange import BLOCKS_PER_THREAD, Halo, HaloRequest, SortedRows, sorted_rows
from multiply.screened.loops import Left, Listed, Operands, Page, Sphere
from multiply.storage import algebra
from multiply.storage.assembly import assemble, assemble_own
from multiply.storage.coo import CooBlocks
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, run_starts, starts
from shared.base.errors import InputError
from shared.space import sites
from shared.space.neighbours import require_positions

_PAGE_BYTES = 6 << 20
_CHUNKS_PER_THREAD = 16
_SCRATCH_BYTES = 100  # for each triplet of a row
_VALUE_WORK = 100  # the flops that take as long as finding, measuring and placing a value of the result
_NOTHING = np.empty(0, np.int64)


@dataclass(frozen=True)
class Terms:
    """C = α·A·B + β·D + γ·I. With `hermitian`, the caller promises that C is."""

    threshold: float = 0.0
    alpha: complex = 1
    beta: complex = 1
    plus: Stored | None = None
    gamma: float = 0
    hermitian: bool = False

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


class _Pages:
    """One thread's finished blocks."""

    def __init__(self, dtype: np.dtype, sharers: int) -> None:
        self._dtype, self._sharers = dtype, sharers
        self.pages = [Page(np.empty(0, dtype), _NOTHING, _NOTHING, _NOTHING, np.zeros(5, np.int64))]

    def turn(self) -> None:
        """Start a page that the row which did not fit the last one will. Pages grow with the result."""
        values, blocks = (int(self.pages[-1].state[n]) for n in (loops.NEEDED_VALUES, loops.NEEDED_BLOCKS))
        so_far = sum(page.values.nbytes for page in self.pages)
        length = max(4 * values, max(_PAGE_BYTES, so_far // 2) // self._dtype.itemsize)
        with memory.shared_by(self._sharers):
            memory.require(so_far + 2 * length * self._dtype.itemsize, "the screened product, and its sorted copy,")
        names = np.empty((3, blocks * (length // max(values, 1)) + blocks), np.int64)
        self.pages.append(Page(recycled(length, self._dtype), names[0], names[1], names[2], np.zeros(5, np.int64)))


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
    rows, columns, radii = a.pattern.rows.primary_atoms, b.pattern.columns.order.atoms, a.distribution.radii
    return Sphere(
        cutoff,
        geometry.cell,
        geometry.summed_images,
        geometry.wrapped[rows],
        radii[rows],
        geometry.wrapped[columns],
        radii[columns],
    )


class _Product:
    """One rank's part. All operands have one dtype."""

    def __init__(self, a: Stored, b: Stored, terms: Terms, options: Options) -> None:
        self.a, self.b, self.terms, self.options = a, b, terms, options
        self.tally = Tally(np.zeros(len(a.pattern.rows.primary), np.int64))
        self._own, self._factors = sorted_rows(b, options.threads), abs(terms.alpha) * a.norms()
        self._pages = [_Pages(a.dtype, a.distribution.team.on_node * options.threads) for _ in range(options.threads)]
        # A row of B serves all the images of its atom.
        places = sites.places(a.pattern.halo)
        runs = run_starts(places)
        self._b_places, self._b_of_label = places[runs[:-1]], np.repeat(np.arange(len(runs) - 1), np.diff(runs))
        self._b_of_block = self._b_of_label[a.pattern.labels]

    def request(self, first: int, end: int) -> tuple[HaloRequest, Array]:
        """For a range of A's rows. Also returns which rows of B it is for."""
        blocks = slice(*self.a.pattern.start[[first, end]])
        largest = loops.largest_by(self._b_of_block[blocks], self._factors[blocks], len(self._b_places))
        wanted = np.flatnonzero(largest >= 0)
        return HaloRequest(self.b, self._own, self._b_places[wanted], largest[wanted], self.terms.threshold), wanted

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

    def multiply(self, first: int, end: int, fetched_rows: Halo, wanted: Array) -> None:
        """Call it inside `together`."""
        pattern, threads = self.a.pattern, self.options.threads
        b_row = np.zeros(len(self._b_places), np.int64)
        b_row[wanted] = fetched_rows.row_of
        reach = self._reach(pattern.start[first : end + 1], fetched_rows.rows, b_row)
        operands = self._operands(fetched_rows.rows, b_row, reach)
        work = starts(reach)[pattern.start[first : end + 1]]
        triplets = int(np.diff(work).max(initial=0))
        targets = triplets + 1 + sum(int(np.diff(part.start).max(initial=0)) for part in (operands.d, operands.mask))
        memory.require(_SCRATCH_BYTES * targets * threads, f"listing a row's {triplets:,} triplets")
        scratches = [loops.scratch(triplets, targets) for _ in range(threads)]

        def form(chunk: tuple[int, int], thread: int) -> None:
            row, stop, pages = first + chunk[0], first + chunk[1], self._pages[thread]
            while (
                row := loops.screen_rows(operands, row, stop, scratches[thread], pages.pages[-1], self.tally.flops)
            ) < stop:
                pages.turn()

        share_out(form, even_ranges(work, _CHUNKS_PER_THREAD * threads if threads > 1 else 1), threads)
        self.tally.waited += fetched_rows.waited
        self.tally.fetched_bytes += fetched_rows.fetched.nbytes
        self.tally.halo_ranks = max(self.tally.halo_ranks, fetched_rows.owners)

    def _reach(self, start: Array, b_rows: SortedRows, b_row: Array) -> Array:
        """For each block in these rows of A, how many blocks of B it meets."""
        reach, threads = np.zeros(len(self._factors), np.int64), self.options.threads

        def find(part: tuple[int, int], _: int) -> None:
            blocks = slice(start[part[0]], start[part[1]])
            rows, factors = b_row[self._b_of_block[blocks]], self._factors[blocks]
            loops.find_reach(rows, factors, b_rows.start, b_rows.norms, self.terms.threshold, reach[blocks])

        share_out(find, even_ranges(start, min(threads, len(reach) // BLOCKS_PER_THREAD + 1)), threads)
        return reach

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
            threshold=terms.threshold,
            factors=np.array([terms.alpha, terms.beta, terms.gamma], a.dtype),
            real=real_of(a.dtype),
            widths=blockings[2].size_at,
            kernels=lists.addresses(*(tuple(blocking.classes.tolist()) for blocking in blockings), a.dtype, rare),
            classes=np.array([blocking.class_of_size for blocking in blockings]),
        )

    def coo(self) -> CooBlocks:
        pages = [page for own in self._pages for page in own.pages]
        self.tally.arithmetic = sum(page.state[loops.NANOSECONDS] for page in pages) / 1e9 / len(self._pages)
        names = (np.concatenate([page[n][: page.state[loops.BLOCKS]] for page in pages]) for n in (1, 2, 3))
        return CooBlocks.plain(*names, *(page.values for page in pages))


def _with_mirror_images(half: CooBlocks) -> CooBlocks:
    """A block on the diagonal is its own image, and becomes the mean of the two."""
    half = half.weighted(np.where(half.keys == sites.keys(half.places), 0.5, 1.0))
    return CooBlocks.joined(half, half.mirrored(conjugate=True))


def _multiply_in_rounds(product: _Product) -> None:
    team, rows, budget = product.a.distribution.team, len(product.tally.flops), product.options.budget
    request, wanted = product.request(0, rows)
    cuts = [0, rows]
    if budget is not None:
        with team.together():
            cuts = product.rounds(request.bytes, budget)
        cuts += [rows] * (int(team.reduce(len(cuts), "MAX")) - len(cuts))
    for first, end in itertools.pairwise(cuts):
        if len(cuts) > 2:
            request, wanted = product.request(first, end)
        fetched_rows = request.fetch()
        with team.together():
            product.multiply(first, end, fetched_rows, wanted)
        del fetched_rows


def _screened_product(a: Stored, b: Stored, terms: Terms, options: Options) -> tuple[Stored, Tally]:
    distribution, rows, columns = a.distribution, a.pattern.rows, b.pattern.columns
    dtype = np.result_type(a.dtype, b.dtype, (terms.plus or a).dtype, terms.alpha, terms.beta)
    with distribution.team.together():
        terms = replace(terms, plus=terms.plus and terms.plus.converted(dtype))
        product = _Product(a.converted(dtype), b.converted(dtype), terms, options)
    _multiply_in_rounds(product)
    coo, tally = product.coo(), product.tally
    del product
    if terms.hermitian:
        c = assemble(_with_mirror_images(coo), distribution, rows, columns, dtype, options.threads)
    with distribution.team.together():
        if not terms.hermitian:
            c = assemble_own(coo, distribution, rows, columns, dtype, options.threads)
        if options.cutoff is not None and distribution.tiled:
            del coo
            c = algebra.without_small_blocks(algebra.within(c, options.cutoff), terms.threshold)
    return c, tally


def screened_product(a: Stored, b: Stored, terms: Terms, options: Options) -> tuple[Stored, Tally]:
    with a.distribution.account.timing():
        c, tally = _screened_product(a, b, terms, options)
    a.distribution.charge(
        a.pattern.rows, tally.flops, tally.flops + _VALUE_WORK * np.diff(c.pattern.table.offset), tally.arithmetic
    )
    return c, tally
