"""Cutting a fetch into stages that fit the receive budget, and each stage into messages."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.products.planned.halo import HaloRows
from shared.base.arrays import Array, ranges, run_starts, starts
from shared.base.errors import InputError
from shared.base.memory import format_bytes
from shared.space import sites

_LONG_STRETCH = 1 << 17  # bytes; copying this much costs more than a message of its own


@dataclass(frozen=True, eq=False)
class Message:
    """Blocks from one rank. A stretch of its values is given by a row's place, an offset from there and a length."""

    rank: int
    stretches: Array
    first_value: int  # in the receive buffer
    end_value: int


@dataclass(frozen=True)
class Stage:
    """A range of A's halo labels whose rows of B are all in memory at once."""

    first_label: int
    end_label: int
    messages: list[Message]


class _Stretches(NamedTuple):
    """Runs of fetched packets that follow each other at one owner, and are needed in one stage."""

    first: Array  # among the fetched packets
    values: Array
    owner: Array
    stage: Array
    alone: Array  # 0 for the short ones, which share a message; a long one has a number of its own


class _Pieces(NamedTuple):
    """What each of those runs takes from its owner's values, as a `Message` names it."""

    start: Array
    table: Array


def plan_stages(
    rows: HaloRows, wanted: Array | None, itemsize: int, budget: int | None
) -> tuple[list[Stage], Array, int]:
    """The stages, the offset of each block of the own and fetched rows, and the length of the receive buffer.

    `wanted` says which of those blocks are used, if not all. With several stages the buffer has two
    halves: one fills while the other is multiplied.
    """
    own, places = len(rows.b), rows.fetched.places
    sizes, row_start = rows.fetched_sizes(), rows.start[rows.own_rows :] - own
    block_offset = starts(sizes if wanted is None else sizes * wanted[own:])
    row_offset = block_offset[row_start]
    offset = row_offset[rows.packet_start]
    cuts, half = _fit_budget(offset, itemsize, budget)

    stretches = _stretches(rows, offset, cuts, itemsize)
    order = np.lexsort((stretches.alone, stretches.owner, stretches.stage))
    landing = np.empty(len(order), np.int64)
    landing[order] = starts(stretches.values[order])[:-1]
    landing += stretches.stage % 2 * half - offset[cuts][stretches.stage]

    first_rows = np.append(rows.packet_start[stretches.first], len(places))
    if wanted is None:
        whole = np.column_stack([places[first_rows[:-1]], np.zeros_like(landing), stretches.values])
        pieces = _Pieces(np.arange(len(whole) + 1), whole)
    else:
        pieces = _wanted_pieces(places, row_start, sizes, wanted[own:], first_rows)
    moved = np.repeat(landing - offset[stretches.first], np.diff(row_start[first_rows]))
    offsets = np.concatenate([rows.b.block_offsets()[:-1], block_offset[:-1] + moved])
    return _stages(rows, cuts, stretches, pieces, order, landing), offsets, half * min(len(cuts) - 1, 2)


def _wanted_pieces(places: Array, row_start: Array, sizes: Array, wanted: Array, first_rows: Array) -> _Pieces:
    """The runs of wanted blocks within each row."""
    row_of, offset = np.repeat(np.arange(len(places)), np.diff(row_start)), starts(sizes)
    edges = run_starts(row_of, wanted)
    first, end = edges[:-1][wanted[edges[:-1]]], edges[1:][wanted[edges[:-1]]]
    rows = row_of[first]
    table = np.column_stack([places[rows], offset[first] - offset[row_start[rows]], offset[end] - offset[first]])
    return _Pieces(np.searchsorted(rows, first_rows), table)


def _fit_budget(offset: Array, itemsize: int, budget: int | None) -> tuple[list[int], int]:
    """The first packet of each stage, and the most values in one."""
    packets = len(offset) - 1
    if budget is None or offset[-1] * itemsize <= budget:
        return [0, packets], int(offset[-1])
    half, largest = budget // itemsize // 2, int(np.diff(offset).max())
    if largest > half:
        raise InputError(
            f"a receive budget of {format_bytes(budget)} cannot hold two halo partitions: "
            f"allow {2 * largest * itemsize:,} bytes or more, or use a finer grid"
        )
    cuts = [0]
    while cuts[-1] < packets:
        cuts.append(int(np.searchsorted(offset, offset[cuts[-1]] + half, side="right")) - 1)
    return cuts, half


def _stretches(rows: HaloRows, offset: Array, cuts: list[int], itemsize: int) -> _Stretches:
    stage_of, first_rows = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts)), rows.packet_start[:-1]
    owners = rows.owners[first_rows]
    runs = run_starts(stage_of, owners, rows.fetched.rows[first_rows] - first_rows)
    first, values = runs[:-1], np.diff(offset[runs])
    alone = np.where(values * itemsize >= _LONG_STRETCH, first + 1, 0)
    return _Stretches(first, values, owners[first], stage_of[first], alone)


def _stages(
    rows: HaloRows, cuts: list[int], stretches: _Stretches, pieces: _Pieces, order: Array, landing: Array
) -> list[Stage]:
    """`order` is that in which the stretches land, and `landing` is where."""
    halo, piece_counts = rows.a.halo, np.diff(pieces.start)
    edges = np.searchsorted(sites.places(halo), rows.fetched.places[rows.packet_start[cuts[1:-1]]])
    stages = [Stage(low, high, []) for low, high in itertools.pairwise([0, *edges.tolist(), len(halo)])]
    messages = run_starts(stretches.alone[order], stretches.owner[order], stretches.stage[order])
    for low, high in itertools.pairwise(messages):
        members, head = order[low:high], order[low]
        begin, length = int(landing[head]), int(stretches.values[members].sum())
        if length:
            table = pieces.table[ranges(pieces.start[members], piece_counts[members])]
            stages[stretches.stage[head]].messages.append(
                Message(int(stretches.owner[head]), table, begin, begin + length)
            )
    return stages
