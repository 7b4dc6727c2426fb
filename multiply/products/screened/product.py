"""α·A·B + β·D without the triplets and blocks that are too small to matter. Nothing is planned ahead.

This is on-the-fly filtering, as in VandeVondele, Borštnik and Hutter, doi:10.1021/ct200897x.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multiply.codegen import lists
from multiply.products.options import Options
from multiply.products.screened.exchange import Halo, HaloRequest, sorted_rows
from multiply.products.screened.kernels import loops, reach, requests
from multiply.products.screened.kernels.loops import Results, RowSizes
from multiply.products.screened.kernels.operands import Left, Listed, Operands, SortedRows, Sphere
from multiply.products.screened.pages import Pages
from multiply.runtime.buffers import PAGE_BYTES
from multiply.runtime.forking import Loop
from multiply.runtime.threads import INDEX_VALUES, run, run_with_pauses, worthwhile
from multiply.storage import algebra
from multiply.storage.assembly import in_place, to_owners
from multiply.storage.blocking import Blocking
from multiply.storage.distribution import Distribution
from multiply.storage.kernels import keyset
from multiply.storage.parcels import Listing
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.space import sites
from shared.space.neighbours import longest_run, looked_up, require_positions, row_sums

_SCRATCH_BYTES = 100  # for each triplet of a row
_MANY_TARGETS = 30_000  # from which a closer bound is worth finding, to keep a row's hash table in cache
_VALUE_WORK = 100  # the flops that take as long as finding, measuring and placing a value of the result
_NOTHING, _NO_KEYS = np.empty(0, np.int64), keyset.empty(0)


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


def _listed(pattern: Pattern | None, rows: int, addresses: Array = _NOTHING) -> Listed:
    if pattern is None:
        return Listed(np.zeros(rows + 1, np.int64), _NOTHING, _NOTHING)
    return Listed(pattern.start, pattern.keys(), addresses)


def _sphere(a: Stored, cutoff: float | None) -> Sphere:
    distribution, geometry = a.distribution, a.distribution.geometry
    cell, lattice, mask = geometry.cell, geometry.summed_images, distribution.domain.owners.mask
    if cutoff is None:
        return Sphere(-1.0, cell, lattice, cell, np.empty(0), _NO_KEYS, mask, cell, np.empty(0))
    require_positions(geometry)
    rows, known = a.pattern.rows.primary_atoms, geometry.atoms
    of_known = keyset.of(geometry.spots(known)), mask, geometry.wrapped(known), distribution.radii(known)
    return Sphere(cutoff, cell, lattice, geometry.wrapped(rows), distribution.radii(rows), *of_known)


class Product:
    """One rank's part. All operands have one dtype. A subclass may bring a loop over rows of its own."""

    CODE_BYTES = 0  # that the loop leaves with each block of C
    TRIPLET_SHARE = 1.0  # of the threshold

    def __init__(self, a: Stored, b: Stored, terms: Terms, options: Options) -> None:
        self.a, self.b, self.terms, self.options = a, b, terms, options
        self.tally = Tally(np.zeros(len(a.pattern.rows.primary), np.int64))
        self._own, self._factors = self._sorted_rows(), abs(terms.alpha) * a.norms()
        self._least = self.TRIPLET_SHARE * terms.threshold
        team, blocks = a.distribution.team, max(len(a.pattern), len(b.pattern))
        size = max(sum(buffer.nbytes for buffer in factor.buffers()) for factor in (a, b))
        self._threads = max(min(options.threads, len(self.tally.flops)), 1)
        self._block_bytes = int(a.pattern.rows.classes[-1] * b.pattern.columns.classes[-1]) * a.dtype.itemsize
        kind = a.dtype, self._threads, team.on_node, self.CODE_BYTES, self._block_bytes
        self._pages = Pages(*kind, (2 * blocks, size))
        self._images = Pages(*kind, (blocks, 1)) if terms.hermitian and team.size > 1 else None  # in other ranks' rows
        # A row of B serves all the images of its atom.
        self._b_places, self._b_of_label = sites.atoms_of(a.pattern.halo)
        self._buffers = a.buffers(), b.buffers(), terms.plus and terms.plus.buffers()

    def _sorted_rows(self) -> SortedRows:
        return sorted_rows(self.b, self.options.threads)

    def _loop(self, b_rows: SortedRows) -> tuple[Loop, tuple[object, ...]]:
        """Returns the loop, and the arguments that it takes after the operands."""
        return loops.screen_rows, ()

    def _kernels(self, blockings: tuple[Blocking, Blocking, Blocking]) -> tuple[Array, Array]:
        """Returns those for whole triplets, and the class of each size."""
        heights, depths, widths = (tuple(blocking.classes.tolist()) for blocking in blockings)
        rare = frozenset[int]().union(*(blocking.rare_sizes for blocking in blockings))
        classes = np.array([blocking.class_of_size for blocking in blockings])
        return lists.addresses(heights, depths, widths, self.a.dtype, rare), classes

    @cached_property
    def _is_remote(self) -> Array:
        """Whether another rank has each row of B."""
        return ~self.b.pattern.rows.is_own(self._b_places)

    def request(self, first: int, end: int) -> HaloRequest:
        """Asks for the halo of a range of A's rows."""
        pattern, largest = self.a.pattern, _NOTHING
        if self.a.distribution.team.size > 1:
            blocks = slice(pattern.start[first], pattern.start[end])
            largest = requests.largest_by(pattern.labels[blocks], self._b_of_label, self._factors[blocks])
        return HaloRequest(self.b, self._own, self._b_places, largest, self._least)

    def rounds(self, row_bytes: Array, budget: int) -> list[int]:
        """Cuts between ranges of A's rows, each of which fetches no more than the budget."""
        start, cuts, held, total = self.a.pattern.start, [0], np.zeros(len(row_bytes), bool), 0
        for row in range(len(start) - 1):
            needed = np.unique(self._b_of_label[self.a.pattern.labels[start[row] : start[row + 1]]])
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

    @cached_property
    def waits(self) -> Array:
        """Whether each row of A needs a row of B from another rank."""
        by_label = self._is_remote[self._b_of_label].astype(np.int64)
        return row_sums(self.a.pattern.start, self.a.pattern.labels, by_label) > 0

    def multiply(self, rows: Array, halo: Halo, progress: Callable[[], bool] | None = None) -> None:
        """Form these rows. `progress` gives MPI a turn now and then."""
        if not len(rows):
            return
        operands = self._operands(halo.rows, halo.row_of)
        most = self._row_sizes(operands, self._find_reach(rows, operands.a, halo.rows))
        loop, more = self._loop(halo.rows)

        def arguments() -> tuple[object, ...]:
            own = self._pages.make_room()
            others = self._images.make_room() if self._images else own
            return rows, operands, *more, most, Results(own, others, self.tally.flops)

        run_with_pauses(loop, len(rows), self._threads, arguments, progress)

    def _find_reach(self, rows: Array, a: Left, b_rows: SortedRows) -> int:
        """How many blocks of B each block in these rows of A meets. Returns the most triplets that a row has."""
        threads = worthwhile(self._threads, INDEX_VALUES * len(self._factors))
        visits = np.zeros(threads, np.int64)
        screen = self._factors, b_rows.start, b_rows.norms, self._least
        run(reach.find_reach_of_rows, len(rows), threads, rows, a, *screen, visits)
        return int(max(visits.tolist()))

    def _row_sizes(self, operands: Operands, triplets: int) -> RowSizes:
        targets = triplets + 1 + longest_run(operands.d.start) + longest_run(operands.mask.start)
        memory.require(_SCRATCH_BYTES * targets * self._threads, f"listing a row's {triplets:,} triplets")
        if targets > _MANY_TARGETS:
            targets = min(targets, self._most_sites(operands))
        return RowSizes(triplets, targets, longest_run(self.a.pattern.start), self._block_bytes)

    def _most_sites(self, operands: Operands) -> int:
        """Returns the most sites that a row of C could have."""
        pbc, reached = self.a.distribution.geometry.pbc, sites.farthest(self.a.pattern.halo)
        cells = max(
            reached + sites.farthest(operands.b.keys), *map(sites.farthest, (operands.d.keys, operands.mask.keys))
        )
        return len(self.a.distribution.geometry) * (2 * cells + 1) ** int(pbc.sum())

    def _operands(self, b_rows: SortedRows, b_row: Array) -> Operands:
        a, terms, pattern, mask = self.a, self.terms, self.a.pattern, self.options.pattern
        blockings, rows = (pattern.rows, pattern.columns, self.b.pattern.columns), len(pattern.rows.primary)
        if a.distribution.geometry.pbc.any():
            sites.check_reach(sites.farthest(pattern.halo) + sites.farthest(b_rows.keys))
        kernels, classes = self._kernels(blockings)
        return Operands(
            a=Left(
                start=pattern.start,
                labels=pattern.labels,
                addresses=a.addresses(),
                reach=np.zeros(len(pattern), np.int64),
                b_row=looked_up(b_row, self._b_of_label),
                translation=sites.translations(pattern.halo),
                depth=pattern.table.widths,
                places=pattern.rows.primary,
                heights=pattern.table.heights,
            ),
            b=Listed(*b_rows[:3]),
            d=_listed(None, rows) if terms.plus is None else _listed(terms.plus.pattern, rows, terms.plus.addresses()),
            mask=_listed(None if mask is None else mask.with_blockings(blockings[0], blockings[2]), rows),
            is_masked=mask is not None,
            sphere=_sphere(a, self.options.cutoff),
            half=terms.hermitian,
            own_columns=blockings[2].rows,
            has_others=a.distribution.team.size > 1,
            threshold=terms.threshold,
            factors=np.array([terms.alpha, terms.beta, terms.gamma], a.dtype),
            widths=blockings[2].size_in_band,
            kernels=kernels,
            classes=classes,
        )

    def finished(self) -> Listing:
        """The blocks of this rank's rows, once the mirror images have gone to their owners."""
        a = self.a
        self.tally.arithmetic = self._pages.seconds
        if self._images:
            where = a.distribution, a.pattern.rows, self.b.pattern.columns
            self._pages.add(to_owners(self._images.finished(), *where, a.dtype, self._threads))
        return self._pages.finished()


def _multiply_in_rounds(product: Product) -> None:
    team, tally, budget = product.a.distribution.team, product.tally, product.options.budget
    cuts = [0, len(tally.flops)]
    request = product.request(*cuts)
    if budget is not None:
        cuts = product.rounds(request.row_bytes(), budget)
        cuts += cuts[-1:] * (int(team.reduce(len(cuts), "MAX")) - len(cuts))
    for first, end in itertools.pairwise(cuts):
        if len(cuts) > 2:
            request = product.request(first, end)
        rows = np.arange(first, end)
        request.start(product.options.threads)
        if not request.has_arrived():  # within a node it mostly has, and one pass over the rows is then quicker
            waits = product.waits[rows]
            product.multiply(rows[~waits], request.at_hand(), request.progress)
            rows = rows[waits]
        halo = request.finish()
        product.multiply(rows, halo)
        tally.waited += halo.waited
        tally.fetched_bytes += halo.fetched_bytes
        tally.halo_ranks = max(tally.halo_ranks, halo.owners)
        del halo


def _formed(product: Product) -> tuple[Stored, Array, Tally]:
    _multiply_in_rounds(product)
    distribution, rows, columns = product.a.distribution, product.a.pattern.rows, product.b.pattern.columns
    blocks, tally, threshold, options = product.finished(), product.tally, product.terms.threshold, product.options
    del product
    c, codes = in_place(blocks, distribution, rows, columns, options.threads)
    del blocks
    if options.cutoff is not None and distribution.tiled:
        return algebra.without_small_blocks(algebra.within(c, options.cutoff), threshold), codes, tally
    if c.pattern.value_count * c.dtype.itemsize < PAGE_BYTES / 4:  # too small to keep a page for
        return Stored(distribution, c.pattern, c.values, c.known_norms), codes, tally
    return c, codes, tally


def formed(distribution: Distribution, begin: Callable[[], Product], have_met: bool) -> tuple[Stored, Array, Tally]:
    """Returns C and the codes of its blocks. With `have_met`, the last call of all ranks was a collective."""
    with distribution.account.timing(), distribution.team.deferring_if_not_yet(have_met):
        c, codes, tally = _formed(begin())
    work = tally.flops + _VALUE_WORK * np.diff(c.pattern.table.offset)
    distribution.charge(c.pattern.rows, tally.flops, work, tally.arithmetic)
    return c, codes, tally


def screened_product(
    a: Stored, b: Stored, terms: Terms, options: Options, have_met: bool = False
) -> tuple[Stored, Tally]:
    dtype = np.result_type(a.dtype, b.dtype, (terms.plus or a).dtype, terms.alpha, terms.beta)

    def begin() -> Product:
        plus = terms.plus and terms.plus.converted(dtype)
        return Product(a.converted(dtype), b.converted(dtype), replace(terms, plus=plus), options)

    a.distribution.learn_within(options.cutoff)
    c, _, tally = formed(a.distribution, begin, have_met)
    a.distribution.learn(c.pattern)
    return c, tally
