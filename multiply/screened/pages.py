"""Memory for a result whose size is not known until it has been formed."""

import numpy as np

from multiply.kernels.buffers import allocate, page_bytes, recycled
from multiply.screened import loops
from multiply.screened.loops import Page
from shared.base import memory
from shared.base.arrays import Array


def _page(values: Array, blocks: int, lines: int) -> Page:
    places, keys, addresses = np.empty((3, blocks), np.int64)
    return Page(
        values, places, keys, addresses, np.empty(blocks), np.empty((blocks, lines), np.float32), np.zeros(5, np.int64)
    )


class Pages:
    """One thread's finished blocks."""

    def __init__(self, dtype: np.dtype, sharers: int, lines: int) -> None:
        """Each block has room for the shares of so many lines."""
        self._dtype, self._sharers, self._lines, self._allowed = dtype, sharers, lines, 0
        self.pages = [_page(allocate(0, dtype), 0, lines)]

    @property
    def last(self) -> Page:
        return self.pages[-1]

    def turn(self) -> None:
        """Start a page that the row which did not fit the last one will."""
        values, blocks = (int(self.last.state[n]) for n in (loops.NEEDED_VALUES, loops.NEEDED_BLOCKS))
        so_far = sum(page.values.nbytes for page in self.pages)
        size = page_bytes(so_far, 2 * values * self._dtype.itemsize)
        if so_far + size > self._allowed:  # asking the system takes time, so ask for several pages at once
            more = max(size, so_far // 2)
            with memory.shared_by(self._sharers):
                memory.require(more, f"the screened product, beyond the {memory.format_bytes(so_far)} that it has,")
            self._allowed = so_far + more
        length = size // self._dtype.itemsize
        most_blocks = 2 * blocks * (length // max(values, 1) + 1)
        self.pages.append(_page(recycled(length, self._dtype), most_blocks, self._lines))
