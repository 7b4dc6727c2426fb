"""Tables whose lines each go to a rank of their own. Columns hold int64 or float64, with one value or more a line."""

from collections.abc import Callable, Sequence

import numpy as np

from multiply.ranks.team import Team
from shared.base.arrays import Array, inverse


def _packed(columns: Sequence[Array]) -> Array:
    return np.column_stack([each.view(np.int64) if each.dtype == float else each.astype(np.int64) for each in columns])


def _unpacked(lines: Array, like: Sequence[Array]) -> list[Array]:
    columns, first = [], 0
    for each in like:
        column = lines[:, first : first + each.shape[1]] if each.ndim == 2 else lines[:, first]
        columns.append(np.ascontiguousarray(column).view(float if each.dtype == float else np.int64))
        first += each.shape[1] if each.ndim == 2 else 1
    return columns


def delivered(team: Team, ranks: Array, *columns: Array) -> list[Array]:
    """Returns the lines that arrive, in the order of their senders. On one rank, `ranks` is not looked at."""
    if team.size == 1:
        return [*columns]
    lines = _packed(columns).take(np.argsort(ranks, kind="stable"), axis=0)
    return _unpacked(team.exchange(lines, np.bincount(ranks, minlength=team.size))[0], columns)


def consulted(team: Team, ranks: Array, answer: Callable[..., Sequence[Array]], *columns: Array) -> list[Array]:
    """Returns what its rank answers to each line. The function takes columns, and gives others that are as long."""
    if team.size == 1:
        return [*answer(*columns)]
    order, counts = np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=team.size)
    asked, asked_counts = team.exchange(_packed(columns).take(order, axis=0), counts)
    answers = answer(*_unpacked(asked, columns))
    sent = np.ascontiguousarray(_packed(answers))
    team.swap(sent, asked_counts, received := np.empty((len(order), sent.shape[1]), np.int64), counts)
    return _unpacked(received.take(inverse(order), axis=0), answers)


def fetched(team: Team, ranks: Array, answer: Callable[[Array], Sequence[Array]], wanted: Array) -> list[Array]:
    """The same for answers of any length. The function gives how many lines each has, and then their columns."""
    askers, asked = delivered(team, ranks, np.full(len(wanted), team.rank), wanted)
    counts, *columns = answer(asked)
    return delivered(team, askers.repeat(counts), *columns)


def of_each_rank(team: Team, own: Sequence[int] | Array) -> Array:
    """Returns a few whole numbers of every rank, in one step."""
    table = np.zeros((team.size, len(own)), np.int64)
    table[team.rank] = own
    return team.reduce(table)
