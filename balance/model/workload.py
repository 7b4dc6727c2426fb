"""What each atom's row of a product costs, counted from the real (i, k, j) triplets.

Rows are visited a few thousand at a time, so memory does not grow with the neighbour lists.
"""

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from balance.model.operands import Cutoff, Operand
from balance.workers import Workers
from shared.base import memory
from shared.base.arrays import Array, distinct
from shared.base.jit import jit
from shared.pairs import choose_kernel
from shared.space import sites
from shared.space.lattice import Lattice, nearest_squared
from shared.space.neighbours import Neighbours, row_sums, site_positions, sums_within, within
from shared.space.partitions import Partitions

T = TypeVar("T")

_PAIRS_AT_A_TIME = 4e6
_ONE = 1 << 32


@dataclass(frozen=True, eq=False)
class Workload:
    """One product. The arrays are by atom, and sizes count values, not bytes."""

    weight: float
    kernel: str
    x: Operand  # whose halo is fetched: A, or C for the minimal kernel
    flops: Array
    triplets: Array
    c_blocks: Array
    streamed: Array  # its rows of A and C
    fetched: Array  # the atom's row of B, or for the minimal kernel its column
    stored: Array  # its rows of A, B and C


def _chunks(operand: Operand, partitions: Partitions) -> list[slice]:
    """Cuts the order of the atoms, between partitions."""
    start = partitions.start
    step = int(_PAIRS_AT_A_TIME / (operand.blocks_per_row(partitions) + 1)) + 1
    cuts = distinct(np.r_[start[np.searchsorted(start, np.arange(0, start[-1], step))], start[-1]])
    return [*itertools.starmap(slice, itertools.pairwise(cuts))]


def in_chunks(
    workers: Workers, operand: Operand, partitions: Partitions, visit: Callable[[Array, Neighbours], T], label: str
) -> list[T]:
    """Visits every row. The function takes a chunk's atoms and their rows."""

    def visited(chunk: slice) -> T:
        atoms = partitions.order.atoms[chunk]
        return visit(atoms, operand.rows(partitions, atoms))

    return workers.mapped(visited, _chunks(operand, partitions), label)


def halo_atoms(partitions: Partitions, found: Neighbours) -> Array:
    return partitions.order.atoms[sites.places(found.halo)]


def _row_totals(workers: Workers, operand: Operand, partitions: Partitions, name: str, *more: Array) -> Array:
    """Blocks and orbitals along each row, and its sums of any further numbers by atom."""
    totals = np.zeros((2 + len(more), len(partitions.geometry)), np.int64)

    def add(atoms: Array, found: Neighbours) -> None:
        columns = halo_atoms(partitions, found)
        sums = (row_sums(found.start, found.labels, by_atom[columns]) for by_atom in (operand.widths, *more))
        totals[:, atoms] = np.diff(found.start), *sums

    def add_unlisted(chunk: slice) -> None:
        atoms = partitions.order.atoms[chunk]
        totals[:, atoms] = sums_within(partitions, atoms, operand.reach, operand.widths)

    if isinstance(operand, Cutoff) and not more and not partitions.geometry.gamma:
        workers.mapped(add_unlisted, _chunks(operand, partitions), f"counting the blocks of {name}")
    else:
        in_chunks(workers, operand, partitions, add, f"counting the blocks of {name}")
    return totals


def _column_heights(workers: Workers, operand: Operand, partitions: Partitions) -> Array:
    heights, lock = np.zeros(len(partitions.geometry), np.int64), threading.Lock()

    def add(atoms: Array, found: Neighbours) -> None:
        by_site = np.bincount(found.labels, operand.heights[atoms][found.rows()], len(found.halo))
        with lock:
            np.add.at(heights, halo_atoms(partitions, found), by_site.astype(np.int64))

    in_chunks(workers, operand, partitions, add, "counting the columns of B")
    return heights


@jit
def _kept_products(
    start: Array,
    labels: Array,
    centres: Array,
    points: Array,
    depths: Array,
    b_rows: Array,
    b_start: Array,
    steps: Array,
    widths: Array,
    lattice: Lattice,
    cutoff: float,
) -> Array:
    """Σ n3·n2 over each row's triplets whose j lies within the cut-off of i, and their number.

    `steps` go from k to j.
    """
    totals = np.zeros((2, len(centres)), np.int64)
    for row in range(len(centres)):
        for site in labels[start[row] : start[row + 1]]:
            x, y, z = (
                points[site, 0] - centres[row, 0],
                points[site, 1] - centres[row, 1],
                points[site, 2] - centres[row, 2],
            )
            kept = 0  # one sum carries both a count and a width
            blocks = range(np.uint64(b_start[b_rows[site]]), np.uint64(b_start[b_rows[site] + 1]))
            if len(lattice.steps) == 1:  # apart, as only this loop can be vectorised
                for n in blocks:
                    squared = (x + steps[0, n]) ** 2 + (y + steps[1, n]) ** 2 + (z + steps[2, n]) ** 2
                    kept += (_ONE + widths[n]) * within(squared, cutoff)
            else:
                for n in blocks:
                    squared = nearest_squared(lattice, x + steps[0, n], y + steps[1, n], z + steps[2, n])
                    kept += (_ONE + widths[n]) * within(squared, cutoff)
            totals[0, row] += depths[site] * (kept % _ONE)
            totals[1, row] += kept // _ONE
    return totals


def _truncated(a_rows: Neighbours, atoms: Array, b: Operand, cutoff: float, partitions: Partitions) -> Array:
    geometry, k = partitions.geometry, halo_atoms(partitions, a_rows)
    needed = distinct(k)
    memory.require(80 * len(needed) * b.blocks_per_row(partitions), "counting the triplets")
    b_rows = b.rows(partitions, needed)
    j = halo_atoms(partitions, b_rows)
    steps = site_positions(geometry, j, b_rows.halo)[b_rows.labels] - geometry.wrapped(needed)[b_rows.rows()]
    return _kept_products(
        a_rows.start,
        a_rows.labels,
        geometry.wrapped(atoms),
        site_positions(geometry, k, a_rows.halo),
        b.heights[k],
        np.searchsorted(needed, k),
        b_rows.start,
        np.ascontiguousarray(steps.T),
        b.widths[j][b_rows.labels],
        geometry.summed_images,
        cutoff,
    )


def count(
    workers: Workers, partitions: Partitions, a: Operand, b: Operand, rc: float | None, weight: float
) -> Workload:
    """Any partitions serve: they only order the visit."""
    c = Cutoff(a.heights, b.widths, a.reach + b.reach if rc is None else rc)
    for operand in (a, b, c):  # at once, rather than after the first has been counted
        memory.require(200 * operand.blocks_per_row(partitions), f"the neighbours within a {operand.reach:g} Å cut-off")
    b_blocks, b_widths = _row_totals(workers, b, partitions, "B")
    b_values = b.heights * b_widths
    a_blocks, a_widths, flops, triplets = _row_totals(workers, a, partitions, "A", b_values, b_blocks)
    c_blocks, c_widths = _row_totals(workers, c, partitions, "C")
    kernel = choose_kernel(a_blocks.sum(), c_blocks.sum())  # as `multiply` chooses
    # Between cut-offs the same triplets can be found from the shorter of A and C.
    is_mirrored = kernel == "minimal" and isinstance(a, Cutoff) and isinstance(b, Cutoff)
    walked, limit = (c, a.reach) if is_mirrored else (a, c.reach)

    def truncate(atoms: Array, found: Neighbours) -> None:
        flops[atoms], triplets[atoms] = _truncated(found, atoms, b, limit, partitions)

    if limit < walked.reach + b.reach - 1e-9:
        in_chunks(workers, walked, partitions, truncate, "counting the triplets")
    elif is_mirrored:
        flops, triplets = _row_totals(workers, c, partitions, "C again", b_values, b_blocks)[2:]

    streamed = a.heights * (a_widths + c_widths)
    return Workload(
        weight=weight,
        kernel=kernel,
        x=c if kernel == "minimal" else a,
        flops=2 * a.heights * flops,
        triplets=triplets.copy(),
        c_blocks=c_blocks.copy(),
        streamed=streamed,
        fetched=b.widths * _column_heights(workers, b, partitions) if kernel == "minimal" else b_values,
        stored=streamed + b_values,
    )
