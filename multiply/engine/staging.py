"""Cutting a fetch into stages that fit the receive budget, and each stage into messages."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.engine.halo import HaloRows
from shared.base.arrays import Array, run_starts, starts
from shared.base.errors import InputError
from shared.base.memory import format_bytes
from shared.space import sites

_LONG_STRETCH = 1 << 17  # bytes; copying this much costs more than a message of its own


@dataclass(frozen=True, eq=False)
class Message:
    """Rows from one rank. Each stretch, (first packet, end packet), is contiguous in that rank's values."""

    rank: int
    stretches: Array
    first_value: int  # in the receive buffer
    end_value: int


@dataclass(frozen=True)
class Stage:
    """A range of X's halo labels whose rows of Y are all in memory at once."""

    first_label: int
    end_label: int
    messages: list[Message]


class _Stretches(NamedTuple):
    """Runs of fetched packets that follow each other at one owner, and are needed in one stage."""

    first: Array  # among the fetched packets
    packets: Array
    values: Array
    owner: Array
    stage: Array
    alone: Array  # 0 for the short ones, which share a message; a long one has a number of its own


def plan_stages(rows: HaloRows, itemsize: int, budget: int | None) -> tuple[list[Stage], Array, int]:
    """The stages, the offset of each own and fetched row, and the length of the receive buffer.

    With several stages the buffer has two halves: one fills while the other is multiplied.
    """
    blocking, packets = rows.y.rows, rows.packets
    row_offset = starts((rows.heights * (rows.counts @ rows.y.columns.classes))[rows.own_rows :])
    packet_rows = blocking.packet_start[packets + 1] - blocking.packet_start[packets]
    offset = row_offset[starts(packet_rows)]
    cuts, half = _fit_budget(offset, itemsize, budget)

    stretches = _stretches(rows, offset, cuts, itemsize)
    order = np.lexsort((stretches.alone, stretches.owner, stretches.stage))
    landing = np.empty(len(order), np.int64)
    landing[order] = starts(stretches.values[order])[:-1]
    landing += stretches.stage % 2 * half - offset[cuts][stretches.stage]

    stages = _stages(rows, cuts, stretches, order, landing)
    moved = np.repeat(np.repeat(landing - offset[stretches.first], stretches.packets), packet_rows)
    return stages, np.concatenate([rows.y.table.offset[:-1], row_offset[:-1] + moved]), half * min(len(stages), 2)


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
    stage_of, owners = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts)), rows.y.rows.packet_owner[rows.packets]
    runs = run_starts(stage_of, owners, rows.packets - np.arange(len(rows.packets)))
    first, values = runs[:-1], np.diff(offset[runs])
    alone = np.where(values * itemsize >= _LONG_STRETCH, first + 1, 0)
    return _Stretches(first, np.diff(runs), values, owners[first], stage_of[first], alone)


def _stages(rows: HaloRows, cuts: list[int], stretches: _Stretches, order: Array, landing: Array) -> list[Stage]:
    """`order` is that in which the stretches land, and `landing` is where."""
    halo, first_packet = rows.x.halo, rows.packets[stretches.first]
    edges = np.searchsorted(sites.places(halo), rows.y.rows.packet_start[rows.packets[cuts[1:-1]]])
    stages = [Stage(low, high, []) for low, high in itertools.pairwise([0, *edges.tolist(), len(halo)])]
    limits = np.column_stack([first_packet, first_packet + stretches.packets])
    messages = run_starts(stretches.alone[order], stretches.owner[order], stretches.stage[order])
    for low, high in itertools.pairwise(messages):
        members, head = order[low:high], order[low]
        begin, length = int(landing[head]), int(stretches.values[members].sum())
        message = Message(int(stretches.owner[head]), limits[members], begin, begin + length)
        stages[stretches.stage[head]].messages.append(message)
    return stages
