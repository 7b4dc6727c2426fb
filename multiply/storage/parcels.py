"""Blocks and their index as one message, for a pattern that is used once.

A rank's *parcel* has a head, a record for each block, their codes, and then their values. The values and
the next parcel start on cache lines, which are the lines of the message.
"""

from typing import NamedTuple

import numpy as np

from multiply.codegen import forms, raw
from multiply.codegen.emit import CACHE_LINE
from multiply.ranks.neighbours import Message
from multiply.runtime import buffers
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from multiply.runtime.threads import run, worthwhile
from multiply.storage.blocking import Blocking
from multiply.storage.kernels import keyset
from multiply.storage.kernels.placing import PREFETCHED
from multiply.storage.kernels.rows import Owners, owner_at
from shared.base.arrays import Array
from shared.base.jit import inner, jit
from shared.space.sites import BAND_BITS, band_of

_PLACE, _KEY, _REAL, _OFFSET, _RECORD = range(5)  # the words of a record, and their number
_BLOCKS, _VALUE_BYTES, _HEAD = range(3)  # and those that come before the records
_WORD = 8
_AHEAD = 4  # blocks that are prefetched


class Index(NamedTuple):
    """An index, by block. Each carries a real number and a few bytes, whose meaning is the sender's."""

    places: Array
    keys: Array
    addresses: Array
    reals: Array
    codes: Array


class Listing(NamedTuple):
    """The blocks of an index that lie within some spans, each of which is a first one and an end."""

    blocks: Index
    spans: Array
    buffers: tuple[Array, ...]  # what the addresses point into

    @classmethod
    def of(cls, blocks: Index, *buffers: Array) -> "Listing":
        return cls(blocks, keyset.whole(blocks.keys), buffers)


@jit
def by_owner(places: Array, spans: Array, owners: Owners, rank: int, ranks: int) -> tuple[Array, Array]:
    """Returns other ranks' places within the spans, in the order of their owners, and how many each owner has."""
    counts, of_place, place, owner = np.zeros(ranks, np.int64), np.empty(len(places), np.int32), -1, 0
    for first, end in spans:
        for n in range(first, end):
            if places[n] != place:
                place, owner = places[n], owner_at(owners, places[n])
            of_place[n] = owner
            counts[owner] += 1
    counts[rank] = 0
    chosen, cursor = np.empty(counts.sum(), np.int64), np.cumsum(counts) - counts
    for first, end in spans:
        for n in range(first, end):
            if of_place[n] != rank:
                chosen[cursor[of_place[n]]] = n
                cursor[of_place[n]] += 1
    return chosen, counts


@inner
def _lines(size: int) -> int:
    return -(-size // CACHE_LINE)


@inner
def _parts(parcel: int, count: int, code_bytes: int, words: Array) -> tuple[Array, int, int]:
    """The records of the parcel at this address, and the addresses of its codes and of its values."""
    records = raw.at(parcel + _HEAD * _WORD, count * _RECORD, words)
    codes = raw.address(records, len(records))
    return records, codes, parcel + CACHE_LINE * _lines(codes + count * code_bytes - parcel)


@jit
def _laid_out(
    index: Index, chosen: Array, counts: Array, heights: Array, widths: Array, like: Array
) -> tuple[Array, Array, Array]:
    """Returns the bytes of each block; and for each rank, the bytes of its values and the lines of its parcel."""
    sizes, first = np.empty(len(chosen), np.int64), 0
    value_bytes, lines = np.zeros(len(counts), np.int64), np.zeros(len(counts), np.int64)
    for rank, count in enumerate(counts):
        for n in range(first, first + count):
            values = heights[index.places[chosen[n]] >> BAND_BITS] * widths[band_of(index.keys[chosen[n]])]
            sizes[n] = forms.size(values, forms.form_of(index.addresses[chosen[n]]), like)
            value_bytes[rank] += sizes[n]
        lines[rank] = _lines(_parts(0, count, index.codes.shape[1], counts)[2] + value_bytes[rank]) if count else 0
        first += count
    return sizes, value_bytes, lines


@jit
def _write_index(
    index: Index, chosen: Array, sizes: Array, counts: Array, value_bytes: Array, message: Array
) -> tuple[Array, Array]:
    """Returns the address of each block's values, and where they belong in the message."""
    code_bytes, bits, parcel, n = index.codes.shape[1], index.reals.view(np.int64), raw.address(message, 0), 0
    sources, targets = np.empty((2, len(chosen)), np.int64)
    for rank in counts.nonzero()[0]:
        head = raw.at(parcel, _HEAD, counts)
        head[_BLOCKS], head[_VALUE_BYTES] = counts[rank], value_bytes[rank]
        records, codes, values = _parts(parcel, counts[rank], code_bytes, counts)
        offset = 0
        for own in range(counts[rank]):
            block, record = chosen[n], records[own * _RECORD :]
            record[_PLACE], record[_KEY], record[_REAL] = index.places[block], index.keys[block], bits[block]
            record[_OFFSET] = forms.address_of(offset, forms.form_of(index.addresses[block]))
            sources[n], targets[n] = forms.memory_of(index.addresses[block]), values + offset
            raw.copy_bytes(raw.address(index.codes, block * code_bytes), codes + own * code_bytes, code_bytes)
            offset, n = offset + sizes[n], n + 1
        parcel = values + CACHE_LINE * _lines(value_bytes[rank])
    return sources, targets


@threaded
def _copy_values(thread: int, blocks: Array, sources: Array, targets: Array, sizes: Array) -> None:
    for n in taken(blocks, thread):
        soon = min(n + _AHEAD, len(sources) - 1)
        raw.prefetch_bytes(sources[soon], min(sizes[soon], PREFETCHED))
        raw.copy_bytes(sources[n], targets[n], sizes[n])


@jit
def unpacked(message: Array, lines: Array, code_bytes: int, before: int) -> tuple[Index, int]:
    """Lists the blocks after room for so many others. Also returns the bytes of the values, which stay in place."""
    parcels = raw.address(message, 0) + CACHE_LINE * (np.cumsum(lines) - lines)[lines > 0]
    total, value_bytes, n = before, 0, before
    for parcel in parcels:
        head = raw.at(parcel, _HEAD, lines)
        total, value_bytes = total + head[_BLOCKS], value_bytes + head[_VALUE_BYTES]
    places, keys, addresses, bits = np.empty((4, total), np.int64)
    codes = np.empty((total, code_bytes), np.uint8)
    for parcel in parcels:
        count = raw.at(parcel, _HEAD, lines)[_BLOCKS]
        records, own_codes, values = _parts(parcel, count, code_bytes, lines)
        raw.copy_bytes(own_codes, raw.address(codes, n * code_bytes), count * code_bytes)
        for own in range(count):
            record = records[own * _RECORD :]
            places[n], keys[n], bits[n] = record[_PLACE], record[_KEY], record[_REAL]
            addresses[n], n = values + record[_OFFSET], n + 1
    return Index(places, keys, addresses, bits.view(np.float64), codes), value_bytes


class Packer:
    """Packs the `chosen` blocks, of which so many go to each rank in turn."""

    def __init__(
        self, index: Index, chosen: Array, counts: Array, blockings: tuple[Blocking, Blocking], dtype: np.dtype
    ) -> None:
        self._index, self._chosen, self._counts = index, chosen, counts
        sides, like = (blockings[0].size_in_band, blockings[1].size_in_band), np.empty(0, dtype)
        self.sizes, self._value_bytes, self._lines = _laid_out(index, chosen, counts, *sides, like)

    def packed(self, what: str, threads: int) -> Message:
        """`what` names it if the memory is refused."""
        size = CACHE_LINE * sum(self._lines.tolist())
        message = buffers.for_message(size, np.dtype(np.uint8), what)
        addresses = _write_index(self._index, self._chosen, self.sizes, self._counts, self._value_bytes, message)
        run(_copy_values, len(self.sizes), worthwhile(threads, size // _WORD), *addresses, self.sizes)
        return Message(message.reshape(-1, CACHE_LINE), self._lines)
