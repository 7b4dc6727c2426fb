"""Memory for a result whose size is not known until it has been formed."""

from typing import NamedTuple

import numpy as np

from multiply.kernels import raw
from multiply.kernels.buffers import idle_count, page_bytes, recycled
from multiply.kernels.emit import CACHE_LINE
from multiply.storage.parcels import Index
from shared.base import memory
from shared.base.arrays import Array
from shared.base.jit import inner, jit

_MOST_SPARES = 16
# The entries of `Formed.state`. The first two are addresses in the page that is being filled. The addresses of the
# spare pages come last, and those are used from the end.
_NEXT, _END, _SPARES, _SPARE_BYTES, _BLOCKS, _NEEDED_BYTES, _NEEDED_BLOCKS, NANOSECONDS, _FIRST_SPARE = range(9)


class Formed(NamedTuple):
    """Where compiled code leaves finished blocks. It goes on to a spare page by itself, even within a row."""

    places: Array
    keys: Array
    addresses: Array
    norms: Array
    shares: Array  # of the rows and columns of each, if they are tiles of the solver's
    state: Array


@jit
def _has_bytes(state: Array) -> bool:
    return bool(state[_NEEDED_BYTES] <= max(state[_END] - state[_NEXT], state[_SPARE_BYTES] if state[_SPARES] else 0))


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


class Pages:
    """One thread's finished blocks."""

    def __init__(self, dtype: np.dtype, sharers: int, share_bytes: int, blocks: int = 0, size: int = 0) -> None:
        """`blocks` and `size` are guesses at their number and their bytes."""
        self._dtype, self._sharers, self._allowed, self._guess = dtype, sharers, 0, size
        self._pages = [np.empty(0, dtype)]
        places, keys, addresses = np.empty((3, blocks), np.int64)
        shares, state = np.empty((blocks, share_bytes), np.uint8), np.zeros(_FIRST_SPARE + _MOST_SPARES, np.int64)
        self.formed = Formed(places, keys, addresses, np.empty(blocks), shares, state)

    def make_room(self) -> None:
        """For the row that was found not to fit."""
        places, keys, addresses, norms, shares, state = self.formed

        def longer(old: Array) -> Array:
            new = np.empty((2 * state[_NEEDED_BLOCKS], *old.shape[1:]), old.dtype)
            new[: state[_BLOCKS]] = old[: state[_BLOCKS]]
            return new

        if state[_NEEDED_BLOCKS] > len(keys):
            self.formed = Formed(longer(places), longer(keys), longer(addresses), longer(norms), longer(shares), state)
        if not _has_bytes(state):
            self._drop_spares()
            self._pages += (spares := self._new_pages(2 * int(state[_NEEDED_BYTES])))
            state[_SPARES], state[_SPARE_BYTES] = len(spares), spares[0].nbytes
            state[_FIRST_SPARE:][: len(spares)] = [page.ctypes.data for page in reversed(spares)]

    def _drop_spares(self) -> None:
        del self._pages[len(self._pages) - self.formed.state[_SPARES] :]
        self.formed.state[_SPARES] = 0

    def _new_pages(self, least: int) -> list[Array]:
        """Coming back for each page would take time, so several are taken if they lie idle."""
        so_far = sum(page.nbytes for page in self._pages)
        size = page_bytes(so_far, least)
        if so_far + size > self._allowed:  # asking the system takes time, so ask for several pages at once
            more = max(size, so_far // 2)
            with memory.shared_by(self._sharers):
                memory.require(more, f"the screened product, beyond the {memory.format_bytes(so_far)} that it has,")
            self._allowed = so_far + more
        count = max(min((self._guess - so_far) // size, idle_count(size), _MOST_SPARES), 1)
        return [recycled(size // self._dtype.itemsize, self._dtype) for _ in range(count)]

    def finished(self) -> "Finished":
        self._drop_spares()
        count = self.formed.state[_BLOCKS]
        return Finished(Index(*(column[:count] for column in self.formed[:-1])), tuple(self._pages))


class Finished(NamedTuple):
    blocks: Index  # with their norms and shares
    pages: tuple[Array, ...]

    @classmethod
    def joined(cls, *lists: "Finished") -> "Finished":
        if len(lists) == 1:
            return lists[0]
        blocks, pages = zip(*lists, strict=True)
        return cls(Index(*map(np.concatenate, zip(*blocks, strict=True))), sum(pages, ()))
