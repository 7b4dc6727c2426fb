"""Memory for a result whose size is not known until it has been formed."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.codegen.emit import CACHE_LINE
from multiply.runtime import buffers
from multiply.storage.parcels import Index, Listing
from shared.base import memory
from shared.base.arrays import Array
from shared.base.jit import anywhere, callee, inner

_MOST_SPARES = 32
_ROWS_AHEAD = 3  # that the spare pages can hold, as each pause lists a row again
# The entries of `Formed.state`. The first two are addresses in the page that is being filled. The addresses of the
# spare pages come last, and those are used from the end.
_NEXT, _END, _SPARES, _SPARE_BYTES, _BLOCK_BYTES, _BLOCKS, _NEEDED_BYTES, _NEEDED_BLOCKS, NANOSECONDS = range(9)
_FIRST_SPARE = NANOSECONDS + 1
_STATE_ENTRIES = 64  # with some cache lines between those of two threads


class Formed(NamedTuple):
    """Where compiled code leaves finished blocks. It goes on to a spare page by itself, even within a row.

    `Pages` has an equal part of each array for each thread.
    """

    places: Array
    keys: Array
    addresses: Array
    norms: Array
    codes: Array  # a few bytes for each, if the loop leaves any
    state: Array


@callee
def of_thread(formed: Formed, thread: int) -> Formed:
    places, keys, addresses, norms, codes, state = formed
    room = len(keys) // len(state)
    own = slice(thread * room, (thread + 1) * room)
    return Formed(places[own], keys[own], addresses[own], norms[own], codes[own], state[thread])


@anywhere
def _has_bytes(state: Array | list[int]) -> bool:
    """Up to a block's worth may stay empty at the end of each page."""
    in_spares = state[_SPARES] * (state[_SPARE_BYTES] - state[_BLOCK_BYTES])
    return bool(state[_NEEDED_BYTES] <= max(state[_END] - state[_NEXT], in_spares))


@inner
def has_room(formed: Formed, blocks: int, size: int) -> bool:
    """Says whether so many more blocks and bytes fit. If not, `Pages.make_room` will know what is needed."""
    state = formed.state
    state[_NEEDED_BYTES], state[_NEEDED_BLOCKS] = size + blocks * CACHE_LINE, state[_BLOCKS] + blocks
    return _has_bytes(state) and state[_NEEDED_BLOCKS] <= len(formed.keys)


@inner
def next_address(formed: Formed, size: int) -> int:
    """Finds room for a block of so many bytes. One that is made of whole cache lines starts on one."""
    state = formed.state
    if size % CACHE_LINE == 0:
        state[_NEXT] += -state[_NEXT] % CACHE_LINE
    if state[_NEXT] + size > state[_END]:
        state[_SPARES] -= 1
        state[_NEXT] = state[_FIRST_SPARE + state[_SPARES]]
        state[_END] = state[_NEXT] + state[_SPARE_BYTES]
    return int(state[_NEXT])


@inner
def next_codes(formed: Formed) -> int:
    """Returns the address of the next block's codes."""
    return raw.address(formed.codes, formed.state[_BLOCKS] * formed.codes.shape[1])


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
        self._spares: list[buffers.Mapping] = []
        self.pages: list[Array] = []

    def make_room(self, row_bytes: int, block_bytes: int) -> None:
        """Coming back for each page would take time, so more are taken than a row needs if they lie idle."""
        self.settle()
        so_far = sum(page.nbytes for page in self.pages)
        size = buffers.page_bytes(so_far, block_bytes + max(block_bytes, -(-row_bytes // _MOST_SPARES)))
        self._ask_for(max(size, row_bytes), so_far)
        for_rows, guessed = _ROWS_AHEAD * row_bytes // (size - block_bytes) + 1, (self._guess - so_far) // size
        self._spares = buffers.mappings(size, min(for_rows, _MOST_SPARES), min(guessed, _MOST_SPARES))[::-1]
        self._state[_SPARES], self._state[_SPARE_BYTES] = len(self._spares), size
        self._state[_FIRST_SPARE : _FIRST_SPARE + len(self._spares)] = [spare.address for spare in self._spares]

    def _ask_for(self, size: int, so_far: int) -> None:
        if so_far + size > self._allowed:  # ask ahead, or a fixed figure would never refuse a page
            more = max(size, so_far // 2)
            with memory.shared_by(self._sharers):
                memory.require(more, f"the screened product, beyond the {memory.format_bytes(so_far)} that it has,")
            self._allowed = so_far + more

    def settle(self) -> None:
        """Keep the spare pages that have been used, and give back the others."""
        unused, count = self._state.item(_SPARES), self._state.item(_SPARE_BYTES) // self._dtype.itemsize
        self.pages += [buffers.leased(spare, count, self._dtype) for spare in self._spares[unused:]]
        if unused:
            buffers.give_back(*self._spares[:unused])
        self._spares, self._state[_SPARES] = [], 0


def _columns(blocks: int, code_bytes: int) -> tuple[Array, Array, Array, Array, Array]:
    places, keys, addresses = (np.empty(blocks, np.int64) for _ in range(3))
    return places, keys, addresses, np.empty(blocks), np.empty((blocks, code_bytes), np.uint8)


class Pages:
    """The finished blocks of all threads. `guess` is at their number and their bytes. None has over `block_bytes`."""

    def __init__(
        self, dtype: np.dtype, threads: int, on_node: int, code_bytes: int, block_bytes: int, guess: tuple[int, int]
    ) -> None:
        blocks, size = guess
        self._room, state = blocks // threads, np.zeros((threads, _STATE_ENTRIES), np.int64)
        state[:, _BLOCK_BYTES] = block_bytes + CACHE_LINE
        state[:, _NEEDED_BYTES] = size > 0  # so that the first row need not pause for a page
        self.formed = Formed(*_columns(threads * self._room, code_bytes), state)
        self._buffers: tuple[Array, ...] = (np.empty(0, dtype),)
        self._of_threads = [_ThreadPages(dtype, on_node * threads, size // threads, state[n]) for n in range(threads)]

    def _spans(self) -> list[tuple[int, int]]:
        """The first block and the end of each thread's."""
        counts = self.formed.state[:, _BLOCKS].tolist()
        return [(thread * self._room, thread * self._room + count) for thread, count in enumerate(counts)]

    def _lengthen_to(self, blocks: int) -> None:
        """Makes room for so many blocks of each thread."""
        if blocks > self._room:
            spans, self._room = self._spans(), 2 * blocks
            longer = Formed(*_columns(len(spans) * self._room, self.formed.codes.shape[1]), self.formed.state)
            for old, new in zip(self.formed[:-1], longer, strict=False):
                for thread, (first, end) in enumerate(spans):
                    new[thread * self._room :][: end - first] = old[first:end]
            self.formed = longer

    def make_room(self) -> Formed:
        """Provides for any row that was found not to fit."""
        lines = self.formed.state[:, :_FIRST_SPARE].tolist()
        self._lengthen_to(max(line[_NEEDED_BLOCKS] for line in lines))
        if not all(map(_has_bytes, lines)):  # all threads wait meanwhile, so those that would be next are served too
            for pages, line in zip(self._of_threads, lines, strict=True):
                if not _has_bytes(line) or not line[_SPARES]:
                    pages.make_room(line[_NEEDED_BYTES], line[_BLOCK_BYTES])
        return self.formed

    @property
    def seconds(self) -> float:
        """The time of arithmetic, averaged over the threads."""
        return sum(self.formed.state[:, NANOSECONDS].tolist()) / 1e9 / len(self._of_threads)

    def add(self, arrived: Listing) -> None:
        """Blocks that lie elsewhere. They are spread over the threads' lists, which all have the same room."""
        each = -(-len(arrived.blocks.keys) // len(self._of_threads))
        self._lengthen_to(max(end - first for first, end in self._spans()) + each)
        for thread, (_, end) in enumerate(self._spans()):
            share = [given[thread * each : (thread + 1) * each] for given in arrived.blocks]
            self.formed.state[thread, _BLOCKS] += len(share[0])
            for column, more in zip(self.formed[:-1], share, strict=True):
                column[end : end + len(more)] = more
        self._buffers += arrived.buffers

    def finished(self) -> Listing:
        """Returns the blocks with their norms and codes."""
        for own in self._of_threads:
            own.settle()
        pages = [page for own in self._of_threads for page in own.pages]
        return Listing(Index(*self.formed[:-1]), np.array(self._spans()), (*self._buffers, *pages))
