"""Every rank's time, kept exact as partitions move, at the cost of one halo list per move.

Each rank has a table of counts, which is hashed if a place for every key would be too much. Under an
item's number it counts the rank's partitions that need the item. Under a higher key it counts the items
that the rank fetches from one other rank in one product. A cost appears when a count leaves zero and
goes when it returns.
"""

from typing import NamedTuple

import numpy as np

from balance.model.cost import Graph, slowness_of
from shared.base.arrays import Array
from shared.base.jit import inner, jit

COUNT, KEY = 0, 1  # the columns of a table's slot; one that is not hashed needs no key
GIVER, TAKER = 0, 1  # the rows of a quote: the rank that gives up a partition, and the one that gets it
TIME, MEMORY = 0, 1  # its columns
MOST_UNHASHED = 1 << 25  # slots over all ranks
_GOLDEN = 0x9E3779B1  # 2³² over the golden ratio, which scatters consecutive keys


class Ledger(NamedTuple):
    owner: Array  # by partition
    members: Array  # by rank, like the next five
    slowness: Array
    node: Array
    time: Array
    memory: Array
    entries: Array
    table: Array  # rank × slot × (COUNT, KEY); a count of 0 is a free slot
    # Scratch. `changed` lists, after its length, the ranks whose `stamp` is the current `clock`.
    clock: Array
    stamp: Array
    changed: Array
    visited: Array
    marked: Array
    crossing: Array
    link_change: Array
    link_list: Array
    quote: Array


def open_ledger(graph: Graph, owner: Array, ranks: int) -> Ledger:
    products, slots = len(graph.latency), 1 << (2 * headroom(graph)).bit_length()
    keys = len(graph.item_time) + products * ranks
    is_hashed = ranks * keys > MOST_UNHASHED
    while True:
        ledger = Ledger(
            owner=owner.copy(),
            members=np.bincount(owner, minlength=ranks),
            slowness=slowness_of(graph, ranks),
            node=np.arange(ranks) // graph.ranks_per_node,
            time=np.zeros(ranks),
            memory=np.zeros(ranks),
            entries=np.zeros(ranks, np.int64),
            table=np.zeros((ranks, slots, 2) if is_hashed else (ranks, keys, 1), np.int32),
            clock=np.ones(1, np.int64),
            stamp=np.zeros(ranks, np.int64),
            changed=np.zeros(ranks + 1, np.int64),
            visited=np.zeros(ranks, np.int64),
            marked=np.zeros(len(graph.item_time), np.int8),
            crossing=np.zeros((headroom(graph), 2), np.int64),
            link_change=np.zeros((2, products * ranks), np.int64),
            link_list=np.zeros((2, 2 * headroom(graph)), np.int64),
            quote=np.zeros((2, 2)),
        )
        if _enter_all(graph, ledger, min(slots // 3, slots - 2 * headroom(graph)) if is_hashed else 0):
            return ledger
        slots *= 2


def headroom(graph: Graph) -> int:
    """The most entries that one step can add to a table."""
    return 2 * int(np.diff(graph.halo_start).max()) + 4 * len(graph.latency)


@jit
def _enter_all(graph: Graph, ledger: Ledger, most_entries: int) -> bool:
    for partition in range(len(ledger.owner)):
        _enrol(graph, ledger, partition, 1)
        if ledger.entries[ledger.owner[partition]] > most_entries:
            return False
    return True


@inner
def _home(table: Array, key: int) -> int:
    return (key * _GOLDEN >> 12 ^ key * _GOLDEN >> 29) & table.shape[1] - 1


@inner
def _slot(table: Array, rank: int, key: int) -> int:
    row, slot = np.uint64(rank), _home(table, key)
    while (table[row, np.uint64(slot), KEY] != key) & (table[row, np.uint64(slot), COUNT] != 0):
        slot = slot + 1 & table.shape[1] - 1
    return slot


@inner
def _count(table: Array, rank: int, key: int) -> int:
    slot = key if table.shape[2] == 1 else _slot(table, rank, key)
    return int(table[np.uint64(rank), np.uint64(slot), COUNT])


@inner
def _bump(ledger: Ledger, rank: int, key: int, change: int) -> bool:
    """Returns whether the count left zero or came to it."""
    table, mask = ledger.table, ledger.table.shape[1] - 1
    if table.shape[2] == 1:
        before = table[np.uint64(rank), np.uint64(key), COUNT]
        table[np.uint64(rank), np.uint64(key), COUNT] = before + change
        return bool((before == 0) | (before + change == 0))
    slot = _slot(table, rank, key)
    before = table[rank, slot, COUNT]
    table[rank, slot, KEY], table[rank, slot, COUNT] = key, before + change
    if before + change == 0:  # close the gap, so that probes never have to pass dead entries
        later = slot + 1 & mask
        while table[rank, later, COUNT]:
            if later - _home(table, table[rank, later, KEY]) & mask >= later - slot & mask:
                table[rank, slot, KEY], table[rank, slot, COUNT] = table[rank, later, KEY], table[rank, later, COUNT]
                table[rank, later, COUNT], slot = 0, later
            later = later + 1 & mask
    elif before:
        return False
    ledger.entries[rank] += change
    return True


@inner
def _link(graph: Graph, ledger: Ledger, item: int, source: int) -> int:
    return int(graph.item_product[item] * len(ledger.time) + source)


@inner
def _note(ledger: Ledger, rank: int) -> None:
    if ledger.stamp[rank] != ledger.clock[0]:
        ledger.stamp[rank] = ledger.clock[0]
        ledger.changed[0] += 1
        ledger.changed[ledger.changed[0]] = rank


@inner
def _share_node(graph: Graph, ledger: Ledger, rank: int, other: int) -> bool:
    return bool(graph.ranks_per_node > 1 and ledger.node[rank] == ledger.node[other])


@inner
def _item_time(graph: Graph, ledger: Ledger, rank: int, item: int, source: int) -> float:
    return float(graph.node_item_time[item] if _share_node(graph, ledger, rank, source) else graph.item_time[item])


@inner
def _latency(graph: Graph, ledger: Ledger, rank: int, product: int, source: int) -> float:
    return float(graph.node_latency[product] if _share_node(graph, ledger, rank, source) else graph.latency[product])


@inner
def _fetch(graph: Graph, ledger: Ledger, rank: int, item: int, source: int, sign: int) -> None:
    if source != rank:
        ledger.time[rank] += sign * _item_time(graph, ledger, rank, item, source)
        if _share_node(graph, ledger, rank, source):  # a third rank's time then depends on who has the item
            _note(ledger, rank)
        ledger.memory[rank] += sign * graph.item_bytes[item]
        if _bump(ledger, rank, len(graph.item_time) + _link(graph, ledger, item, source), sign):
            ledger.time[rank] += sign * _latency(graph, ledger, rank, graph.item_product[item], source)
            _note(ledger, rank)


@inner
def _enrol(graph: Graph, ledger: Ledger, partition: int, sign: int) -> None:
    rank = ledger.owner[partition]
    _note(ledger, rank)
    ledger.time[rank] += sign * graph.work[partition] * ledger.slowness[rank]
    ledger.memory[rank] += sign * graph.stored[partition]
    for n in range(graph.halo_start[partition], graph.halo_start[partition + 1]):
        item = graph.halo[n]
        if _bump(ledger, rank, item, sign):
            _fetch(graph, ledger, rank, item, ledger.owner[graph.item_partition[item]], sign)


@inner
def forget_changes(ledger: Ledger) -> None:
    ledger.clock[0] += 1
    ledger.changed[0] = 0


@jit
def move(graph: Graph, ledger: Ledger, partition: int, target: int) -> None:
    """Give a partition to another rank. Third ranks that fetch it may gain or lose a halo rank."""
    source = ledger.owner[partition]
    _enrol(graph, ledger, partition, -1)
    for item in range(partition, len(graph.item_time), len(ledger.owner)):
        for visit in (1, 0):  # the second pass clears the marks of the first
            for n in range(graph.user_start[item], graph.user_start[item + 1]):
                rank = ledger.owner[graph.users[n]]
                if visit and graph.users[n] != partition and not ledger.visited[rank]:
                    _fetch(graph, ledger, rank, item, source, -1)
                    _fetch(graph, ledger, rank, item, target, 1)
                    ledger.visited[rank] = 1
                elif not visit:
                    ledger.visited[rank] = 0
    ledger.owner[partition] = target
    ledger.members[source] -= 1
    ledger.members[target] += 1
    _enrol(graph, ledger, partition, 1)


@inner
def _relink(graph: Graph, ledger: Ledger, side: int, item: int, source: int, change: int) -> None:
    link = _link(graph, ledger, item, source)
    ledger.link_change[side, link] += change
    ledger.link_list[side, 0] += 1
    ledger.link_list[side, ledger.link_list[side, 0]] = link


@inner
def _quote_item(
    graph: Graph, ledger: Ledger, side: int, rank: int, item: int, change: int, source: int, new_source: int
) -> None:
    count = _count(ledger.table, rank, item)
    before, after = (count > 0) & (source != rank), (count + change > 0) & (new_source != rank)
    if before != after or (before and source != new_source):
        sign = np.int64(after) - np.int64(before)
        paid = before * _item_time(graph, ledger, rank, item, source)
        ledger.quote[side, TIME] += after * _item_time(graph, ledger, rank, item, new_source) - paid
        ledger.quote[side, MEMORY] += sign * graph.item_bytes[item]
        if before:
            _relink(graph, ledger, side, item, source, -1)
        if after:
            _relink(graph, ledger, side, item, new_source, 1)


@inner
def _quote_latency(graph: Graph, ledger: Ledger, side: int, rank: int) -> None:
    for n in range(1, ledger.link_list[side, 0] + 1):
        link = ledger.link_list[side, n]
        change = ledger.link_change[side, link]
        if change != 0:
            count = _count(ledger.table, rank, len(graph.item_time) + link)
            if count == 0 or count + change == 0:
                product, source = divmod(link, len(ledger.time))
                ledger.quote[side, TIME] += _latency(graph, ledger, rank, product, source) * (1 if count == 0 else -1)
            ledger.link_change[side, link] = 0
    ledger.link_list[side, 0] = 0


@inner
def _list_crossings(graph: Graph, ledger: Ledger, p: int, q: int, b: int) -> int:
    """The items that the step would move, or take a count of to or from zero, each with its change for p's rank.

    They are few among many, so they are found without a branch. Returns how many there are.
    """
    a, table, in_q, found = ledger.owner[p], ledger.table, ledger.marked, 0
    q_first, q_end = (graph.halo_start[q], graph.halo_start[q + 1]) if q >= 0 else (0, 0)
    for n in range(np.uint64(q_first), np.uint64(q_end)):
        in_q[graph.halo[n]] = 1
    for n in range(np.uint64(graph.halo_start[p]), np.uint64(graph.halo_start[p + 1])):
        item = graph.halo[n]
        own_partition, is_shared = graph.item_partition[item], in_q[item]
        in_q[item], ledger.crossing[np.uint64(found), 0], ledger.crossing[np.uint64(found), 1] = 0, item, is_shared - 1
        crosses = (_count(table, a, item) == 1) | (_count(table, b, item) == 0)
        found += (crosses & (is_shared == 0)) | (own_partition == p) | (own_partition == q)
    for n in range(np.uint64(q_first), np.uint64(q_end)):
        item = graph.halo[n]
        own_partition, is_new = graph.item_partition[item], in_q[item]
        in_q[item], ledger.crossing[np.uint64(found), 0], ledger.crossing[np.uint64(found), 1] = 0, item, 1
        crosses = (_count(table, a, item) == 0) | (_count(table, b, item) == 1)
        found += (crosses | (own_partition == p) | (own_partition == q)) & (is_new == 1)
    return found


@inner
def price(graph: Graph, ledger: Ledger, p: int, q: int, b: int) -> None:
    """Quote giving p to rank b and, unless q is -1, taking q back. Nothing moves.

    `ledger.quote` becomes the time and memory added to p's rank and to b.
    """
    a, quote, work, stored = ledger.owner[p], ledger.quote, graph.work[p], graph.stored[p]
    if q >= 0:
        work, stored = work - graph.work[q], stored - graph.stored[q]
    quote[GIVER, TIME], quote[GIVER, MEMORY] = -work * ledger.slowness[a], -stored
    quote[TAKER, TIME], quote[TAKER, MEMORY] = work * ledger.slowness[b], stored
    for n in range(_list_crossings(graph, ledger, p, q, b)):
        item, change = ledger.crossing[n, 0], ledger.crossing[n, 1]
        own_partition = graph.item_partition[item]
        source = ledger.owner[own_partition]
        new_source = b if own_partition == p else a if own_partition == q else source
        _quote_item(graph, ledger, GIVER, a, item, change, source, new_source)
        _quote_item(graph, ledger, TAKER, b, item, -change, source, new_source)
    _quote_latency(graph, ledger, GIVER, a)
    _quote_latency(graph, ledger, TAKER, b)
