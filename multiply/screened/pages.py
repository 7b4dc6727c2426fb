"""Memory for a result whose size is not known until it has been formed."""

from typing import NamedTuple

import numpy as np

from multiply.kernels import raw
from multiply.kernels.buffers import idle_count, page_bytes, recycled
from multiply.kernels.emit import CACHE_LINE
from multiply.storage.parcels import Index, Listing
from shared.base import memory
from shared.base.arrays import Array
from shared.base.jit import callee, inner, jit

_MOST_SPARES = 32
_ROWS_AHEAD = 3  # that the spare pages can hold, as each pause lists a row again
# The entries of `Formed.state`. The first two are addresses in the page that is being filled. The addresses of the
# spare pages come last, and those are used from the end.
_NEXT, _END, _SPARES, _SPARE_BYTES, _BLOCK_BYTES, _BLOCKS, _NEEDED_BYTES, _NEEDED_BLOCKS, NANOSECONDS = range(9)
_FIRST_SPARE = NANOSECONDS + 1
_STATE_ENTRIES = 64  # with some cache lines between those of two threads


class Formed(NamedTuple):
    """Where compiled code leaves finished blocks. It goes on to a spare page by itself, even within a row.

    `Pages` has a line of each array for each thread.
    """

    places: Array
    keys: Array
    addresses: Array
    norms: Array
    shares: Array  # of the rows and columns of each, if they are tiles of the solver's
    state: Array


@callee
def of_thread(formed: Formed, thread: int) -> Formed:
    places, keys, addresses, norms, shares, state = formed
    return Formed(places[thread], keys[thread], addresses[thread], norms[thread], shares[thread], state[thread])


@jit
def _has_bytes(state: Array) -> bool:
    """Up to a block's worth may stay empty at the end of each page."""
    in_spares = state[_SPARES] * (state[_SPARE_BYTES] - state[_BLOCK_BYTES])
    return bool(state[_NEEDED_BYTES] <= max(state[_END] - state[_NEXT], in_spares))


@inner
def has_room(formed: Formed, blocks: int, size: int) -> bool:
    """For so many more blocks, of so many bytes in all. If not, `Pages.make_room` will know what is needed."""
    state = formed.state
    state[_NEEDED_BYTES], state[_NEEDED_BLOCKS] = size + blocks * CACHE_LINE, state[_BLOCKS] + blocks
    return _has_bytes(state) and state[_NEEDED_BLOCKS] <= len(formed.keys)


@inner
def next_address(formed: Formed, size: int) -> int:
    """For a block of so many bytes. One that is made of whole cache lines starts on one."""
    state = formed.state
    if size % CACHE_LINE == 0:
        state[_NEXT] += -state[_NEXT] % CACHE_LINE
    if state[_NEXT] + size > state[_END]:
        state[_SPARES] -= 1
        state[_NEXT] = state[_FIRST_SPARE + state[_SPARES]]
        state[_END] = state[_NEXT] + state[_SPARE_BYTES]
    return int(state[_NEXT])


@inner
def next_shares(formed: Formed) -> int:
    """Their address."""
    return raw.address(formed.shares, formed.state[_BLOCKS] * formed.shares.shape[1])


@inner
def keep(formed: Formed, address: int, size: int, place: int, key: int, norm: float) -> None:
    """The block that has been written at the next address."""
    n = formed.state[_BLOCKS]
    formed.places[n], formed.keys[n], formed.addresses[n], formed.norms[n] = place, key, address, norm
    formed.state[_BLOCKS] += 1
    formed.state[_NEXT] += size


class _ThreadPages:
    """The memory for the values of one thread's blocks."""

    def __init__(self, dtype: np.dtype, sharers: int, guess: int, state: Array) -> None:
        self._dtype, self._sharers, self._allowed, self._guess, self._state = dtype, sharers, 0, guess, state
        self.pages: list[Array] = []

    def make_room(self) -> None:
        state = self._state
        self.drop_spares()
        self.pages += (spares := self._new_pages(int(state[_NEEDED_BYTES]), int(state[_BLOCK_BYTES])))
        state[_SPARES], state[_SPARE_BYTES] = len(spares), spares[0].nbytes
        state[_FIRST_SPARE:][: len(spares)] = [page.ctypes.data for page in reversed(spares)]

    def drop_spares(self) -> None:
        del self.pages[len(self.pages) - self._state[_SPARES] :]
        self._state[_SPARES] = 0

    def _new_pages(self, row_bytes: int, block_bytes: int) -> list[Array]:
        """Coming back for each page would take time, so more are taken than a row needs if they lie idle."""
        so_far = sum(page.nbytes for page in self.pages)
        size = page_bytes(so_far, block_bytes + max(block_bytes, -(-row_bytes // _MOST_SPARES)))
        if so_far + max(size, row_bytes) > self._allowed:  # ask ahead, or a fixed figure would never refuse a page
            more = max(size, row_bytes, so_far // 2)
            with memory.shared_by(self._sharers):
                memory.require(more, f"the screened product, beyond the {memory.format_bytes(so_far)} that it has,")
            self._allowed = so_far + more
        for_rows = _ROWS_AHEAD * row_bytes // (size - block_bytes) + 1
        count = min(max(min((self._guess - so_far) // size, idle_count(size)), for_rows), _MOST_SPARES)
        return [recycled(size // self._dtype.itemsize, self._dtype) for _ in range(count)]


class Pages:
    """The finished blocks of all threads. `guess` is at their number and their bytes. None has over `block_bytes`."""

    def __init__(
        self, dtype: np.dtype, threads: int, on_node: int, share_bytes: int, block_bytes: int, guess: tuple[int, int]
    ) -> None:
        blocks, size = guess
        each = threads, blocks // threads
        places, keys, addresses = np.empty((3, *each), np.int64)
        shares, state = np.empty((*each, share_bytes), np.uint8), np.zeros((threads, _STATE_ENTRIES), np.int64)
        state[:, _BLOCK_BYTES] = block_bytes + CACHE_LINE
        state[:, _NEEDED_BYTES] = size > 0  # so that the first row need not pause for a page
        self.formed = Formed(places, keys, addresses, np.empty(each), shares, state)
        self._buffers: tuple[Array, ...] = (np.empty(0, dtype),)
        self._of_threads = [_ThreadPages(dtype, on_node * threads, size // threads, line) for line in state]

    def make_room(self) -> Formed:
        """For any row that was found not to fit."""
        *columns, state = self.formed
        needed, counts = max(state[:, _NEEDED_BLOCKS].tolist()), state[:, _BLOCKS].tolist()

        def longer(old: Array) -> Array:
            new = np.empty((len(old), 2 * needed, *old.shape[2:]), old.dtype)
            for thread, count in enumerate(counts):
                new[thread, :count] = old[thread, :count]
            return new

        if needed > columns[0].shape[1]:
            places, keys, addresses, norms, shares = map(longer, columns)
            self.formed = Formed(places, keys, addresses, norms, shares, state)
        is_short = [not _has_bytes(line) for line in state]
        if any(is_short):  # all threads wait meanwhile, so those that would be next are served too
            for pages, line, is_needed in zip(self._of_threads, state, is_short, strict=True):
                if is_needed or not line[_SPARES]:
                    pages.make_room()
        return self.formed

    @property
    def seconds(self) -> float:
        """Of arithmetic, averaged over the threads."""
        return sum(self.formed.state[:, NANOSECONDS].tolist()) / 1e9 / len(self._of_threads)

    def add(self, arrived: Listing) -> None:
        """Blocks that lie elsewhere. They are spread over the threads' lists, which all have the same room."""
        state, each = self.formed.state, -(-len(arrived.blocks.keys) // len(self._of_threads))
        state[:, _NEEDED_BLOCKS], state[:, _NEEDED_BYTES] = state[:, _BLOCKS] + each, 0
        columns = self.make_room()[:-1]
        for thread, first in enumerate(state[:, _BLOCKS].tolist()):
            share = [given[thread * each : (thread + 1) * each] for given in arrived.blocks]
            state[thread, _BLOCKS] = end = first + len(share[0])
            for column, more in zip(columns, share, strict=True):
                column[thread, first:end] = more
        self._buffers += arrived.buffers

    def finished(self) -> Listing:
        """With their norms and shares."""
        *columns, state = self.formed
        threads, room = columns[0].shape
        spans = [(thread * room, thread * room + count) for thread, count in enumerate(state[:, _BLOCKS].tolist())]
        for own in self._of_threads:
            own.drop_spares()
        pages = (page for own in self._of_threads for page in own.pages)
        blocks = Index(*(column.reshape(threads * room, *column.shape[2:]) for column in columns))
        return Listing(blocks, np.array(spans), (*self._buffers, *pages))
