"""Finding a plan again when the same patterns come back, in bounded memory."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol, TypeVar, cast

import numpy as np

from multiply.ranks.team import Team
from multiply.storage.stored import Name, Stored
from shared.base import memory

_MOST_PLANS = 24  # the LNV solver cycles through about a dozen
_MEMORY_SHARE = 0.1
_MOST_RECIPES = 1000


class Sized(Protocol):
    @property
    def index_bytes(self) -> int: ...


S = TypeVar("S", bound=Sized)


class PlanCache:
    """All ranks must hit, miss and evict alike, so a key is made of what they all know.

    A pattern's name takes a reduction. A step on named patterns gives the same pattern every time, so
    its result is named without one when it recurs.
    """

    def __init__(self, team: Team) -> None:
        self._team = team
        self._entries: OrderedDict[object, tuple[Sized, float]] = OrderedDict()
        self._names: dict[object, Name | None] = {}
        self._keys: dict[object, bytes] = {}
        self._upsets = team.upsets

    def __len__(self) -> int:
        return len(self._entries)

    def agreed(self, own: object) -> bytes:
        """A digest of what each rank gives."""
        mine = np.frombuffer(hashlib.sha256(repr((self._team.rank, own)).encode()).digest(), np.int64)
        return self._team.reduce(mine, "BXOR").tobytes()

    def known_key(self, description: object) -> bytes | None:
        """The last one that this rank's description was part of."""
        return self._keys.get(description)

    def key(self, description: object) -> bytes:
        self._recover()
        if len(self._keys) > _MOST_RECIPES:
            self._keys.clear()
        self._keys[description] = self.agreed(description)
        return self._keys[description]

    def known_name(self, matrix: Stored) -> Name | None:
        name = matrix.pattern_name
        return name if name and name.upsets == self._team.upsets else None

    def name(self, matrix: Stored) -> Name:
        name = self.known_name(matrix) or Name(self._team.upsets, self.agreed(matrix.pattern.fingerprint))
        matrix.pattern_name = name
        return name

    def derived(self, result: Stored, step: object, *operands: Stored) -> Stored:
        """Name the result of a step that the operands' patterns decide, if those have names."""
        self._recover()
        names = tuple(map(self.known_name, operands))
        if None not in names:
            if len(self._names) > _MOST_RECIPES:
                self._names.clear()
            result.pattern_name = self._names.get((step, names))
            self._names[step, names] = self.name(result)
        return result

    def _recover(self) -> None:
        if self._upsets != self._team.upsets:
            self._entries, self._names, self._keys, self._upsets = OrderedDict(), {}, {}, self._team.upsets

    def find(self, key: object) -> Sized | None:
        """Sends no messages, and changes nothing."""
        return self._entries[key][0] if key in self._entries else None

    def get(self, key: object, make: Callable[[], S]) -> S:
        team = self._team
        self._recover()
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
