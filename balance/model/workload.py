"""What each atom's row of a product costs, counted from the real (i, k, j) triplets.

Rows are visited a few thousand at a time, so memory does not grow with the neighbour lists.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from balance.model.operands import Cutoff, Operand
from shared.base import memory
from shared.base.arrays import Array, distinct
from shared.base.jit import jit
from shared.pairs import choose_kernel
from shared.space import sites
from shared.space.lattice import Lattice, nearest_squared
from shared.space.neighbours import Neighbours, row_sums, site_positions, within
from shared.space.partitions import Partitions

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


def in_chunks(operand: Operand, partitions: Partitions) -> Iterator[tuple[Array, Neighbours]]:
    """Every row, in partition order; each chunk is whole partitions."""
    atoms, start = partitions.order.atoms[:], partitions.start
    step = int(_PAIRS_AT_A_TIME / (operand.blocks_per_row(partitions) + 1)) + 1
    cuts = distinct(np.r_[start[np.searchsorted(start, np.arange(0, len(atoms), step))], len(atoms)])
    for first, end in itertools.pairwise(cuts):
        yield atoms[first:end], operand.rows(partitions, atoms[first:end])


def halo_atoms(partitions: Partitions, found: Neighbours) -> Array:
    return partitions.order.atoms[sites.places(found.halo)]


def _row_totals(operand: Operand, partitions: Partitions) -> tuple[Array, Array]:
    """Blocks and orbitals along each row."""
    blocks, widths = np.zeros((2, len(partitions.geometry)), np.int64)
    for atoms, found in in_chunks(operand, partitions):
        blocks[atoms] = np.diff(found.start)
        widths[atoms] = row_sums(found.start, found.labels, operand.widths[halo_atoms(partitions, found)])
    return blocks, widths


def _column_heights(operand: Operand, partitions: Partitions) -> Array:
    heights = np.zeros(len(partitions.geometry), np.int64)
    for atoms, found in in_chunks(operand, partitions):
        by_site = np.bincount(found.labels, operand.heights[atoms][found.rows()], len(found.halo))
        np.add.at(heights, halo_atoms(partitions, found), by_site.astype(np.int64))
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
    geometry, order = partitions.geometry, partitions.order
    k = halo_atoms(partitions, a_rows)
    needed = distinct(k)
    memory.require(80 * len(needed) * b.blocks_per_row(partitions), "counting the triplets")
    b_rows = b.rows(partitions, needed)
    steps = site_positions(geometry, order, b_rows.halo)[b_rows.labels] - geometry.wrapped(needed)[b_rows.rows()]
    return _kept_products(
        a_rows.start,
        a_rows.labels,
        geometry.wrapped(atoms),
        site_positions(geometry, order, a_rows.halo),
        b.heights[k],
        np.searchsorted(needed, k),
        b_rows.start,
        np.ascontiguousarray(steps.T),
        b.widths[halo_atoms(partitions, b_rows)][b_rows.labels],
        geometry.summed_images,
        cutoff,
    )


def count(partitions: Partitions, a: Operand, b: Operand, rc: float | None, weight: float) -> Workload:
    """Any partitions serve: they only order the visit."""
    c = Cutoff(a.heights, b.widths, a.reach + b.reach if rc is None else rc)
    for operand in (a, b, c):  # at once, rather than after the first has been counted
        memory.require(200 * operand.blocks_per_row(partitions), f"the neighbours within a {operand.reach:g} Å cut-off")
    (a_blocks, a_widths), (b_blocks, b_widths), (c_blocks, c_widths) = (_row_totals(x, partitions) for x in (a, b, c))
    kernel = choose_kernel(a_blocks.sum(), c_blocks.sum())  # as `multiply` chooses
    # Between cut-offs the same triplets can be found from the shorter of A and C.
    is_mirrored = kernel == "minimal" and isinstance(a, Cutoff) and isinstance(b, Cutoff)
    walked, limit = (c, a.reach) if is_mirrored else (a, c.reach)

    totals = np.zeros((2, len(partitions.geometry)), np.int64)
    for atoms, found in in_chunks(walked, partitions):
        if limit < walked.reach + b.reach - 1e-9:
            totals[:, atoms] = _truncated(found, atoms, b, limit, partitions)
        else:
            k = halo_atoms(partitions, found)
            totals[:, atoms] = [row_sums(found.start, found.labels, of[k]) for of in (b.heights * b_widths, b_blocks)]

    b_values, streamed = b.heights * b_widths, a.heights * (a_widths + c_widths)
    return Workload(
        weight=weight,
        kernel=kernel,
        x=c if kernel == "minimal" else a,
        flops=2 * a.heights * totals[0],
        triplets=totals[1],
        c_blocks=c_blocks,
        streamed=streamed,
        fetched=b.widths * _column_heights(b, partitions) if kernel == "minimal" else b_values,
        stored=streamed + b_values,
    )
