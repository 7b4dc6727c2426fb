"""Finding a plan again when the same patterns come back, in bounded memory."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol, TypeVar, cast

import numpy as np

from multiply.ranks.team import Team
from shared.base import memory

_MOST_PLANS = 24  # the LNV solver cycles through about a dozen
_MEMORY_SHARE = 0.1


class Sized(Protocol):
    @property
    def index_bytes(self) -> int: ...


S = TypeVar("S", bound=Sized)


class PlanCache:
    """Keys and sizes are reduced over the ranks, so all of them hit, miss and evict alike."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._entries: OrderedDict[bytes, tuple[Sized, float]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, description: tuple[object, ...], make: Callable[[], S]) -> S:
        team = self._team
        mine = np.frombuffer(hashlib.sha256(repr((team.rank, description)).encode()).digest(), np.int64)
        key = team.reduce(mine, "BXOR").tobytes()
        if key not in self._entries:
            plan = make()
            with memory.shared_by(team.on_node):
                share = plan.index_bytes / max(memory.available(), 1)
            self._entries[key] = plan, float(team.reduce(share, "MAX"))
            while len(self) > 1 and (
                len(self) > _MOST_PLANS or sum(s for _, s in self._entries.values()) > _MEMORY_SHARE
            ):
                self._entries.popitem(last=False)
        self._entries.move_to_end(key)
        return cast(S, self._entries[key][0])
