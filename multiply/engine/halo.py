"""The rows of Y that a rank needs: where they live, how they are named in transit, where they land.

Nothing here sends a message, and no table here grows with the whole system.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from multiply.kernels.indexing import class_counts
from multiply.storage.blocking import Blocking
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, distinct, ranges, run_starts, starts
from shared.base.errors import InputError
from shared.base.memory import format_bytes
from shared.space import sites

_LONG_STRETCH = 1 << 17  # bytes; copying this much costs more than a message of its own


def remote_packets(x: Pattern) -> Array:
    """The packets of other ranks that hold an atom of X's halo: each once, however many its images."""
    blocking = x.columns
    packets = distinct(blocking.packet_of(sites.places(x.halo)))
    return packets[blocking.packet_owner[packets] != blocking.domain.rank]


def packet_places(blocking: Blocking, packets: Array) -> Array:
    first = blocking.packet_start[packets]
    return ranges(first, blocking.packet_start[packets + 1] - first)


def _boxes(blocking: Blocking, places: Array) -> Array:
    partitions = blocking.domain.partitions
    return partitions.boxes[partitions.of_atom[blocking.order.atoms[places]]]


def encode(y: Pattern, rows: Array) -> tuple[Array, Array]:
    """The length of each of these rows, and each neighbour as a partition offset and a sequence number."""
    partitions = y.rows.domain.partitions
    places = sites.places(y.halo)
    atoms = y.columns.order.atoms[places]
    by_site = np.empty((len(atoms), 4), np.int32)
    by_site[:, :3] = _boxes(y.columns, places) + sites.images(y.halo) * partitions.grid
    by_site[:, 3] = partitions.order.places[atoms] - partitions.start[partitions.of_atom[atoms]]
    lengths = y.start[rows + 1] - y.start[rows]
    neighbours = by_site[y.labels[ranges(y.start[rows], lengths)]]
    neighbours[:, :3] -= np.repeat(_boxes(y.rows, y.rows.primary[rows]).astype(np.int32), lengths, axis=0)
    return lengths, neighbours


def _decode(y: Pattern, places: Array, lengths: Array, neighbours: Array) -> Array:
    """The site keys that `encode` stood for, in the rows of the atoms at `places`."""
    partitions = y.rows.domain.partitions
    origins = np.repeat(_boxes(y.rows, places).astype(np.int32), lengths, axis=0)
    images, boxes = np.divmod(neighbours[:, :3] + origins, np.array(partitions.grid, np.int32))
    atoms = partitions.order.atoms[partitions.start[partitions.numbered(boxes)] + neighbours[:, 3]]
    return sites.keys(y.columns.order.places[atoms], images)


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


class HaloRows:
    """The rank's own rows of Y, then the fetched ones, and which of them each site of X's halo needs."""

    def __init__(self, x: Pattern, y: Pattern, packets: Array, lengths: Array, neighbours: Array) -> None:
        self.x, self.y, self.packets = x, y, packets
        places = packet_places(y.rows, packets)
        fetched = _decode(y, places, lengths, neighbours)
        self.keys = np.concatenate([y.halo[y.labels], fetched])
        self.start = starts(np.concatenate([np.diff(y.start), lengths]))
        self.heights = y.rows.size_at[np.concatenate([y.rows.primary, places])]
        self.own_rows = len(y.rows.primary)

        needed = sites.places(x.halo)
        own = y.rows.row_of(needed)
        self.of_site = np.where(own < self.own_rows, own, self.own_rows + np.searchsorted(places, needed))

        classes = y.columns.classes
        in_class = np.searchsorted(classes, y.columns.size_at[sites.places(self.keys)])
        self.counts = class_counts(self.start, in_class, len(classes))
        sites.check_reach(
            sum(int(np.abs(sites.images(k)).max(initial=0)) for k in (x.halo, np.r_[y.halo, distinct(fetched)]))
        )

    def stages(self, itemsize: int, budget: int | None) -> tuple[list[Stage], Array, int]:
        """Split the fetch to fit the budget. Also returns each row's offset, and the buffer's length.

        With several stages the buffer has two halves: one fills while the other is multiplied.
        """
        blocking, packets = self.y.rows, self.packets
        row_offset = starts((self.heights * (self.counts @ self.y.columns.classes))[self.own_rows :])
        packet_rows = blocking.packet_start[packets + 1] - blocking.packet_start[packets]
        offset = row_offset[starts(packet_rows)]
        cuts, half = _fit_budget(offset, itemsize, budget)
        stage_of, owners = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts)), blocking.packet_owner[packets]

        # A long stretch travels alone, straight from the owner's matrix. Short ones share a message.
        runs = run_starts(stage_of, owners, packets - np.arange(len(packets)))
        first, lengths = runs[:-1], np.diff(offset[runs])
        alone = np.where(lengths * itemsize >= _LONG_STRETCH, first + 1, 0)
        order = np.lexsort((alone, owners[first], stage_of[first]))
        landing = np.empty(len(first), np.int64)
        landing[order] = starts(lengths[order])[:-1]
        landing += stage_of[first] % 2 * half - offset[cuts][stage_of[first]]

        edges = np.searchsorted(sites.places(self.x.halo), blocking.packet_start[packets[cuts[1:-1]]])
        stages = [Stage(low, high, []) for low, high in itertools.pairwise([0, *edges.tolist(), len(self.x.halo)])]
        stretches = np.column_stack([packets[first], packets[first] + np.diff(runs)])
        for low, high in itertools.pairwise(run_starts(alone[order], owners[first[order]], stage_of[first[order]])):
            members = order[low:high]
            begin, packet = int(landing[members[0]]), first[members[0]]
            stages[stage_of[packet]].messages.append(
                Message(int(owners[packet]), stretches[members], begin, begin + int(lengths[members].sum()))
            )
        moved = np.repeat(np.repeat(landing - offset[first], np.diff(runs)), packet_rows)
        return stages, np.concatenate([self.y.table.offset[:-1], row_offset[:-1] + moved]), half * min(len(stages), 2)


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
