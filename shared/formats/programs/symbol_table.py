"""All the datasets of an HDF5 group at once, straight from the file's bytes.

The HDF5 library takes about 100 µs to open a dataset, which is far longer than a solve takes for a block. This follows
version 1 of the B-trees, object headers and local heaps in The HDF Group's "HDF5 File Format Specification", which is
what h5py writes unless it is told otherwise. Anything else raises `Unusual`, and is left to the library.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shared.base.arrays import Array, in_parts, ranges, run_starts
from shared.base.jit import jit

# The types of header messages.
_DATASPACE, _LAYOUT, _CONTINUATION, _SYMBOL_TABLE, _MODIFIED = 0x01, 0x08, 0x10, 0x11, 0x12
_PREFIX = 16  # bytes of an object header before its messages
_CONTIGUOUS = b"\x03\x01"  # a layout's version and class
_DEEPEST = 64  # levels of a B-tree
_MOST_DIGITS = 12
_MINUS, _ZERO, _NINE = b"-09"
_SEPARATORS = tuple(b"[], _")


class Unusual(Exception):
    """The file is laid out in another way, or is damaged."""


def _require(condition: object) -> None:
    if not condition:
        raise Unusual


def _bytes_at(content: Array, addresses: Array, length: int) -> Array:
    _require(length <= len(content) and np.all((addresses >= 0) & (addresses <= len(content) - length)))
    return sliding_window_view(content, length)[addresses]


def _integers_at(content: Array, addresses: Array, size: int = 8) -> Array:
    return _bytes_at(content, addresses, size).view(f"<u{size}")[:, 0].astype(np.int64)


def _marked(content: Array, addresses: Array, mark: bytes) -> Array:
    _require(np.all(_bytes_at(content, addresses, len(mark)) == np.frombuffer(mark, np.uint8)))
    return addresses


def _messages(content: Array, header: int) -> Iterator[tuple[int, int, int]]:
    """The type, the offset from the header and the length of each."""
    _marked(content, np.array([header]), b"\x01\x00")
    offset, end = _PREFIX, _PREFIX + int(_integers_at(content, np.array([header + 8]), 4)[0])
    while offset < end:
        kind, length = _integers_at(content, header + offset + np.array([0, 2]), 2).tolist()
        yield kind, offset + 8, length
        offset += 8 + length


def _entries(content: Array, tree: Array) -> Array:
    """The address of each member's entry in the symbol table."""
    nodes = tree
    for _ in range(_DEEPEST):
        levels = _integers_at(content, _marked(content, nodes, b"TREE\x00") + 5, 1)
        counts = _integers_at(content, nodes + 6, 2)
        _require(counts.sum() <= len(content) // 16)
        nodes = _integers_at(content, np.repeat(nodes + 32, counts) + 16 * ranges(0 * counts, counts))
        if not levels.any():
            counts = _integers_at(content, _marked(content, nodes, b"SNOD\x01") + 6, 2)
            _require(counts.sum() <= len(content) // 40)
            return np.repeat(nodes + 8, counts) + 40 * ranges(0 * counts, counts)
    raise Unusual


@jit
def _parse_names(heap: Array, offsets: Array, numbers: Array) -> bool:
    """Whether each name is just so many whole numbers between separators. The heap ends with a zero."""
    for n in range(len(offsets)):
        at, found = offsets[n], 0
        while heap[at]:
            if heap[at] in _SEPARATORS:
                at += 1
                continue
            sign = -1 if heap[at] == _MINUS else 1
            at += sign < 0
            first, value = at, 0
            while _ZERO <= heap[at] <= _NINE:
                value, at = 10 * value + heap[at] - _ZERO, at + 1
            if not 0 < at - first <= _MOST_DIGITS or found == numbers.shape[1] or heap[at] == _MINUS:
                return False
            numbers[n, found], found = sign * value, found + 1
        if found < numbers.shape[1]:
            return False
    return True


def members(content: Array, group: int, numbers_in_a_name: int) -> tuple[Array, Array]:
    """The numbers in each one's name, and the address of its header. They are in the order of their names."""
    _marked(content, np.array([8]), b"\x00\x00\x00\x00\x00\x08\x08")  # the first superblock, with 8-byte addresses
    tables = [offset for kind, offset, _ in _messages(content, group) if kind == _SYMBOL_TABLE]
    _require(tables)
    tree, heap = np.split(_integers_at(content, group + tables[0] + np.array([0, 8])), 2)
    length, first = _integers_at(content, _marked(content, heap, b"HEAP\x00") + np.array([8, 24])).tolist()
    _require(length > 0)
    names = np.append(_bytes_at(content, np.array([first]), length), np.uint8(0))

    entries = _entries(content, tree)
    offsets, headers = _integers_at(content, entries), _integers_at(content, entries + 8)
    numbers = np.empty((len(entries), numbers_in_a_name), np.int64)
    _require(np.all((offsets >= 0) & (offsets < length)) and _parse_names(names, offsets, numbers))
    return numbers, headers


def _located(content: Array, headers: Array, model: int) -> tuple[Array, Array, Array]:
    """The shape, the address and the length of each dataset. In all else, each header must be the same as `model`."""
    messages = {kind: (offset, length) for kind, offset, length in _messages(content, model) if kind}
    _require(_CONTINUATION not in messages and messages.keys() >= {_DATASPACE, _LAYOUT})
    (space, space_length), (layout, _) = messages[_DATASPACE], messages[_LAYOUT]
    _marked(content, np.array([model + space]), b"\x01\x02")  # its version and its two dimensions
    _marked(content, np.array([model + layout]), _CONTIGUOUS)

    is_fixed = np.ones(max(map(sum, messages.values())) + 8, bool)  # with the start of the padding
    is_fixed[space + 8 : space + space_length] = is_fixed[layout + 2 : layout + 18] = False
    modified, modified_length = messages.get(_MODIFIED, (0, 0))
    is_fixed[modified : modified + modified_length] = False
    expected = _bytes_at(content, np.array([model]), len(is_fixed))
    fields = np.empty((len(headers), 4), np.int64)
    for part in in_parts(len(headers)):
        own = _bytes_at(content, headers[part], len(is_fixed))
        _require(not ((own != expected) & is_fixed).any())
        fields[part] = np.hstack([own[:, space + 8 : space + 24], own[:, layout + 2 : layout + 18]]).view("<i8")
    return fields[:, :2], fields[:, 2], fields[:, 3]


def datasets(content: Array, headers: Array, model: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """The order in which they are given, their values and their shapes. The header at `model` has this dtype."""
    shapes, addresses, lengths = _located(content, headers, model)
    _require(
        np.all((shapes > 0) & (shapes < 1 << 20)) and np.array_equal(lengths, shapes.prod(axis=1) * dtype.itemsize)
    )
    _require(lengths.sum() <= len(content))
    order = np.argsort(lengths, kind="stable")
    values = [
        _bytes_at(content, addresses[order[first:end]], int(lengths[order[first]])).view(dtype)
        for first, end in itertools.pairwise(run_starts(lengths[order]))
    ]
    return order, np.concatenate(values, axis=None), shapes[order]
