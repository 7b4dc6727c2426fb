"""The annealer's compiled inner loop.

T = max t is flat under nearly every move, so the chain samples a smooth stand-in, Σ exp(β·t), which
feels every rank and tends to the maximum as β grows. The best true T on the way is what is kept.
"""

from typing import NamedTuple

import numpy as np

from balance.annealer.ledger import GIVER, MEMORY, TAKER, TIME, Ledger, forget_changes, move, price
from balance.model.cost import Graph
from shared.base.arrays import Array
from shared.base.jit import inner, jit

_JUMPS = 0.02  # of the steps go to any rank, not to a neighbour
_WANDER = 4  # a swap's partner is fewer than this many partitions along the border
_MOST_TURNS = 10.0  # further steps that a partition of a slow rank may expect before the next one has its turn
_CAP_TOLL = 0.005  # of the overdraft, charged for passing the memory cap at all
_STEEPEST = 20.0  # exp(x) goes on as a straight line from here, so that it cannot overflow
_OVER_CAP = 1e6  # makes any split over the memory cap worse than any within it
_ROUNDING = 1e-12  # a smaller gain is not a new best


class Rules(NamedTuple):
    """Times are in seconds."""

    temperature: float
    softness: float  # 1/β
    reference: float  # the time at which a rank's weight is 1
    memory_cap: float
    overdraft: float  # time charged per cap's worth of memory over the cap
    migration: float  # added to T for each atom away from its old rank
    most_entries: int
    swaps: float  # the share of the steps; the rest are plain moves
    optimism: float  # the share of a partition's halo time that a step might at best save each rank


class Chain(NamedTuple):
    near_start: Array
    near: Array
    halo_time: Array  # of each partition alone
    old_owner: Array
    best_owner: Array
    best_score: Array
    random: Array


@inner
def _uniform(state: Array) -> float:
    """Draws from splitmix64. Its state is ours, so a seed gives the same chain whatever else draws numbers."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((z ^ z >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53)


@inner
def _pick(state: Array, start: Array, row: int) -> int:
    return int(start[row] + int(_uniform(state) * (start[row + 1] - start[row])))


@inner
def _charged(rules: Rules, time: float, memory: float) -> float:
    return time + rules.overdraft * (_CAP_TOLL + memory / rules.memory_cap - 1) if memory > rules.memory_cap else time


@inner
def _energy(rules: Rules, time: float, memory: float) -> float:
    x = (_charged(rules, time, memory) - rules.reference) / rules.softness
    return float(rules.softness * (np.exp(x) if x < _STEEPEST else np.exp(_STEEPEST) * (x - (_STEEPEST - 1))))


@inner
def _propose(ledger: Ledger, chain: Chain, rules: Rules, p: int) -> tuple[int, int]:
    """A rank to give p to, and a partition to take back or -1."""
    random, owner = chain.random, ledger.owner
    if _uniform(random) < _JUMPS or chain.near_start[p] == chain.near_start[p + 1]:  # pieces need not touch
        q = int(_uniform(random) * (len(chain.near_start) - 1))
    else:
        q = chain.near[_pick(random, chain.near_start, p)]
    b = owner[q]
    if b == owner[p] or (_uniform(random) > rules.swaps and ledger.members[owner[p]] > 1):
        return b, -1
    for _ in range(int(_uniform(random) * _WANDER)):  # wander along the border for the partner
        if chain.near_start[q] == chain.near_start[q + 1]:
            break
        other = chain.near[_pick(random, chain.near_start, q)]
        q = other if owner[other] == b else q
    return b, q


@inner
def _load(rules: Rules, ledger: Ledger, rank: int) -> float:
    """A rank's time for the purpose of keeping the best."""
    time, memory = ledger.time[rank], ledger.memory[rank]
    return float(_OVER_CAP * rules.overdraft * memory / rules.memory_cap if memory > rules.memory_cap else time)


@inner
def _leaving(graph: Graph, chain: Chain, partition: int, source: int, target: int) -> int:
    """How many more atoms would be away from their old rank."""
    old_owner = chain.old_owner[partition]
    return int(graph.atoms[partition] * (np.int64(target != old_owner) - np.int64(source != old_owner)))


@inner
def _hoped_rise(
    graph: Graph, ledger: Ledger, chain: Chain, rules: Rules, energy: Array, p: int, q: int, b: int
) -> float:
    """Returns the rise from the arithmetic alone, with the best that can be hoped of the messages."""
    a, work, hope = ledger.owner[p], graph.work[p], rules.optimism * chain.halo_time[p]
    if q >= 0:
        work -= graph.work[q]
    giver = _energy(rules, ledger.time[a] - work * ledger.slowness[a] - hope, 0.0)
    taker = _energy(rules, ledger.time[b] + work * ledger.slowness[b] - hope, 0.0)
    return float(giver + taker - energy[a] - energy[b])


@inner
def _quoted_rise(graph: Graph, ledger: Ledger, rules: Rules, energy: Array, p: int, q: int, b: int) -> float:
    """Returns the rise, which is exact for the two ranks."""
    a, time, memory, quote = ledger.owner[p], ledger.time, ledger.memory, ledger.quote
    price(graph, ledger, p, q, b)
    giver = _energy(rules, time[a] + quote[GIVER, TIME], memory[a] + quote[GIVER, MEMORY])
    taker = _energy(rules, time[b] + quote[TAKER, TIME], memory[b] + quote[TAKER, MEMORY])
    return float(giver + taker - energy[a] - energy[b])


@inner
def _try(graph: Graph, ledger: Ledger, rules: Rules, energy: Array, p: int, q: int, b: int, allowed: float) -> bool:
    """Make the step, and undo it if the rise over all ranks is more than is allowed."""
    a = ledger.owner[p]
    forget_changes(ledger)
    move(graph, ledger, p, b)
    if q >= 0:
        move(graph, ledger, q, a)
    rise = 0.0
    for rank in ledger.changed[1 : ledger.changed[0] + 1]:
        rise += _energy(rules, ledger.time[rank], ledger.memory[rank]) - energy[rank]
    if rise > allowed:
        if q >= 0:
            move(graph, ledger, q, b)
        move(graph, ledger, p, a)
    return not rise > allowed


@inner
def _note_unsaved(unsaved: Array, is_unsaved: Array, count: int, partition: int) -> int:
    if partition < 0 or is_unsaved[partition]:
        return count
    is_unsaved[partition], unsaved[count] = True, partition
    return count + 1


@jit
def halo_sums(graph: Graph, by_item: Array) -> Array:
    sums = np.zeros(len(graph.work))
    for partition in range(len(sums)):
        for item in graph.halo[graph.halo_start[partition] : graph.halo_start[partition + 1]]:
            sums[partition] += by_item[item]
    return sums


@jit
def run(graph: Graph, ledger: Ledger, chain: Chain, rules: Rules, steps: int) -> int:
    """Take steps, visiting the partitions in turn. Stops early when a table must grow; returns the steps left."""
    owner, ranks = ledger.owner, len(ledger.time)
    energy, load = np.empty(ranks), np.empty(ranks)
    for rank in range(ranks):
        energy[rank], load[rank] = _energy(rules, ledger.time[rank], ledger.memory[rank]), _load(rules, ledger, rank)
    slowest, away = load.argmax(), 0
    unsaved, unsaved_count = np.empty(len(owner), np.int64), len(owner)  # since the best was last copied
    is_unsaved = np.ones(len(owner), np.bool_)
    for partition in range(len(owner)):
        away += graph.atoms[partition] * (owner[partition] != chain.old_owner[partition])
        unsaved[partition] = partition
    if chain.best_score[0] == np.inf:  # the starting split is the first best
        chain.best_score[0] = load[slowest] + rules.migration * away

    moving = len(chain.near_start) - 1
    p = int(_uniform(chain.random) * moving)
    for step in range(steps):
        if _uniform(chain.random) * (1 + min(energy[owner[p]] / rules.softness, _MOST_TURNS)) < 1:
            p = p + 1 if p + 1 < moving else 0
        a = owner[p]
        b, q = _propose(ledger, chain, rules, p)
        if b == a:
            continue
        leaving = _leaving(graph, chain, p, a, b) + (_leaving(graph, chain, q, b, a) if q >= 0 else 0)
        allowed = -rules.temperature * np.log(1 - _uniform(chain.random)) - rules.migration * ranks * leaving

        # Three tests, each dearer and more exact than the last.
        if (
            _hoped_rise(graph, ledger, chain, rules, energy, p, q, b) > allowed
            or _quoted_rise(graph, ledger, rules, energy, p, q, b) > allowed
            or not _try(graph, ledger, rules, energy, p, q, b, allowed)
        ):
            continue

        away += leaving
        rescan, crowded = False, False
        for rank in ledger.changed[1 : ledger.changed[0] + 1]:
            energy[rank] = _energy(rules, ledger.time[rank], ledger.memory[rank])
            load[rank] = _load(rules, ledger, rank)
            rescan |= rank == slowest or load[rank] > load[slowest]
            crowded |= ledger.entries[rank] > rules.most_entries
        if rescan:
            slowest = load.argmax()

        unsaved_count = _note_unsaved(unsaved, is_unsaved, _note_unsaved(unsaved, is_unsaved, unsaved_count, p), q)
        score = load[slowest] + rules.migration * away
        if score < chain.best_score[0] * (1 - _ROUNDING):
            for partition in unsaved[:unsaved_count]:
                chain.best_owner[partition], is_unsaved[partition] = owner[partition], False
            chain.best_score[0], unsaved_count = score, 0
        if crowded:
            return steps - step - 1
    return 0
