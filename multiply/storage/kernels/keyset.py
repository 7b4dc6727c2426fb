"""A hash table that numbers site keys in the order that it meets them, for compiled code."""

from typing import NamedTuple

import numpy as np

from shared.base.arrays import Array, inverse
from shared.base.jit import anywhere, inner, jit
from shared.space.neighbours import looked_up

_FREE = -1


class KeySet(NamedTuple):
    table: Array  # the number of the key in each slot
    keys: Array  # by number
    slots: Array  # by number


@anywhere
def empty(most: int) -> KeySet:
    slots = 2
    while slots <= 2 * most + 1:
        slots *= 2
    return KeySet(np.full(slots, _FREE, np.int32), np.empty(most + 1, np.int64), np.empty(most + 1, np.int32))


@inner
def _first_slot(key: int, mask: np.uint64) -> np.uint64:
    mixed = np.uint64(key) ^ np.uint64(key) >> np.uint64(29)
    return mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32) & mask


@inner
def find(keyset: KeySet, key: int) -> int:
    """The key's number in a set that is full. If it is absent, that is the number of keys held."""
    table, mask = keyset.table, np.uint64(len(keyset.table) - 1)
    slot = _first_slot(key, mask)
    while table[slot] != _FREE:
        if keyset.keys[np.uint32(table[slot])] == key:
            return int(table[slot])
        slot = slot + np.uint64(1) & mask
    return len(keyset.keys) - 1


@inner
def holds(keyset: KeySet, key: int) -> bool:
    return find(keyset, key) < len(keyset.keys) - 1


@inner
def number(keyset: KeySet, count: int, key: int) -> int:
    """The key's number. That is `count`, the number of keys held, if it is new."""
    table, mask = keyset.table, np.uint64(len(keyset.table) - 1)
    slot = _first_slot(key, mask)
    while table[slot] != _FREE:
        if keyset.keys[np.uint32(table[slot])] == key:
            return int(table[slot])
        slot = slot + np.uint64(1) & mask
    table[slot], keyset.keys[count], keyset.slots[count] = count, key, slot
    return count


@inner
def clear(keyset: KeySet, count: int) -> None:
    for n in range(count):
        keyset.table[keyset.slots[n]] = _FREE


@inner
def _number_all(keyset: KeySet, keys: Array, spans: Array, numbers: Array) -> int:
    """Returns how many are distinct, or -1 if the set is too small."""
    count = 0
    for span in range(len(spans)):
        for n in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            numbers[n] = found = number(keyset, count, keys[n])
            count += found == count
            if count == len(keyset.keys):
                return -1
    return count


@jit
def numbered(keys: Array, spans: Array) -> tuple[Array, Array]:
    """The distinct keys within the `spans`, each of which is a first one and an end; and each key's number."""
    numbers, most = np.empty(len(keys), np.uint32), 4000
    for span in range(len(spans)):
        most += (spans[span, 1] - spans[span, 0]) // 8
    while True:
        keyset = empty(most)
        count = _number_all(keyset, keys, spans, numbers)
        if count >= 0:
            return keyset.keys[:count], numbers
        most *= 8


@jit
def _look_up(keyset: KeySet, keys: Array, are_new: bool) -> Array:
    found = np.empty(len(keys), np.int64)
    for n, key in enumerate(keys):
        found[n] = number(keyset, n, key) if are_new else find(keyset, key)
    return found


def of(keys: Array) -> KeySet:
    """Returns the full set of these keys, which are all different."""
    _look_up(keyset := empty(len(keys)), keys, True)
    return keyset


def numbers(keyset: KeySet, keys: Array) -> Array:
    """Calls `find` for each."""
    return _look_up(keyset, np.require(keys, np.int64, ["C", "W"]), False)


def distinct(keys: Array) -> Array:
    """Returns them in any order."""
    return numbered(keys, whole(keys))[0]


def labelled(keys: Array) -> tuple[Array, Array]:
    """The distinct keys, ascending, and each key's place among them."""
    found, of_key = numbered(keys, whole(keys))
    order = found.argsort()
    return found[order], looked_up(inverse(order).astype(np.uint32), of_key)


def whole(keys: Array) -> Array:
    """The one span that has them all."""
    return np.array([[0, len(keys)]])
