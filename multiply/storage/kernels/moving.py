"""The compiled loop that moves whole blocks between a caller's array and a matrix's."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from multiply.storage.kernels.placing import TRANSPOSED, turn
from shared.base.arrays import Array

BATCH = 256  # blocks in an item of the loop
_AHEAD = 8  # blocks, whose first lines are prefetched


class Moves(NamedTuple):
    """Blocks at offsets in two arrays. Each has this shape in its target, where it is row-major."""

    sources: Array
    targets: Array
    heights: Array
    widths: Array

    @classmethod
    def of(cls, sources: Array, targets: Array, heights: Array, widths: Array) -> "Moves":
        """Narrows the integers, as these lists are kept for every set of entries."""
        kind = np.uint32 if max(sources.max(initial=0), targets.max(initial=0)) < 1 << 32 else np.int64
        return cls(sources.astype(kind), targets.astype(kind), heights.astype(np.int16), widths.astype(np.int16))

    def back(self) -> "Moves":
        return Moves(self.targets, self.sources, self.widths, self.heights)


@threaded
def move(thread: int, batches: Array, moves: Moves, source: Array, target: Array, is_turned: bool, work: Array) -> None:
    """Sets each target to its source, transposed if need be, plus `work[0]` times what it held.

    The length of `work` is that of the largest block.
    """
    beta, turned, last = work[0], np.empty(len(work), work.dtype), len(moves.sources) - 1
    for batch in taken(batches, thread):
        for n in range(batch * BATCH, min(batch * BATCH + BATCH, last + 1)):
            height, width, soon = int(moves.heights[n]), int(moves.widths[n]), min(n + _AHEAD, last)
            raw.prefetch_bytes(raw.address(source, moves.sources[soon]), min(height * width * work.itemsize, 256))
            raw.prefetch_bytes(raw.address(target, moves.targets[soon]), min(height * width * work.itemsize, 256))
            block = raw.at(raw.address(source, moves.sources[n]), height * width, work)
            into = raw.at(raw.address(target, moves.targets[n]), height * width, work)
            if is_turned and beta == 0:
                turn(block, into, height, width, TRANSPOSED)
            elif beta == 0:
                raw.copy(block, into, False)
            else:
                if is_turned:
                    turn(block, turned, height, width, TRANSPOSED)
                    block = raw.at(raw.address(turned, 0), height * width, work)
                for m in range(len(into)):
                    into[m] = beta * into[m] + block[m]
