"""Finding a plan again when the same patterns come back, in bounded memory."""

import hashlib
import itertools
from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol, TypeVar, cast

import numpy as np

from multiply.products.options import Options
from multiply.products.planned.product import Call, PlannedProduct
from multiply.ranks.team import ANY_RANK, Team
from multiply.runtime.buffers import OVERRUN, allocate
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array

_MOST_PLANS = 48  # the LNV solver cycles through about a dozen, and CONQUEST through twice as many
_MEMORY_SHARE = 0.1
_MOST_STEPS = 1000


class Sized(Protocol):
    @property
    def index_bytes(self) -> int: ...


S = TypeVar("S", bound=Sized)


class PlanCache:
    """All ranks must hit, miss and evict alike, so a key holds only what they all know.

    That is why patterns have names. A name takes a reduction. A step on named patterns gives the same pattern every
    time, so its result is named without one when it recurs. An error that catches the ranks at different places
    begins a new epoch of the team, in which no earlier name is valid.
    """

    def __init__(self, team: Team) -> None:
        self._team, self._epoch = team, team.epoch
        self._plans: OrderedDict[object, tuple[Sized, float]] = OrderedDict()  # with its share of the memory
        self._results: dict[object, bytes] = {}  # the name of each step's result
        self._workspace = np.empty(0, np.uint8)

    def __len__(self) -> int:
        return len(self._plans)

    def _forget_earlier_epochs(self) -> None:
        if self._epoch != self._team.epoch:
            self._epoch, self._plans, self._results = self._team.epoch, OrderedDict(), {}

    def _digest(self, own: object) -> bytes:
        """Returns one digest of what each rank gives."""
        mine = np.frombuffer(hashlib.sha256(repr((self._team.rank, own)).encode()).digest(), np.int64)
        return self._team.reduce(mine, "BXOR").tobytes()

    def _is_named(self, matrix: Stored) -> bool:
        return matrix.pattern_name is not None and matrix.pattern_name[0] == self._team.epoch

    def name(self, matrix: Stored) -> object:
        if not self._is_named(matrix):
            matrix.pattern_name = self._team.epoch, self._digest(matrix.pattern.fingerprint)
        return matrix.pattern_name

    def derived(self, result: Stored, step: object, *operands: Stored) -> Stored:
        """Name the result of a step that the operands' patterns decide, if those have names."""
        self._forget_earlier_epochs()
        if all(map(self._is_named, operands)):
            key = step, *map(self.name, operands)
            if len(self._results) > _MOST_STEPS:
                self._results.clear()
            if key not in self._results:
                self._results[key] = self._digest(result.pattern.fingerprint)
            result.pattern_name = self._epoch, self._results[key]
        return result

    def get(self, key: object, make: Callable[[], S]) -> S:
        self._forget_earlier_epochs()
        plans = self._plans
        if key not in plans:
            plan = make()
            with memory.shared_by(self._team.on_node):
                share = plan.index_bytes / max(memory.available(), 1)
            plans[key] = plan, float(self._team.reduce(share, "MAX"))
            while len(plans) > _MOST_PLANS or (len(plans) > 1 and sum(s for _, s in plans.values()) > _MEMORY_SHARE):
                plans.popitem(last=False)
        plans.move_to_end(key)
        return cast(S, plans[key][0])

    def workspace(self, lengths: list[int], dtype: np.dtype) -> list[Array]:
        """Returns arrays that last until the next call. They share one buffer, which grows to the largest need."""
        sizes = [length * dtype.itemsize for length in lengths]
        firsts = list(itertools.accumulate((size + -size % OVERRUN + OVERRUN for size in sizes), initial=0))
        if firsts[-1] > len(self._workspace):
            self._workspace = np.empty(0, np.uint8)
            memory.require(firsts[-1], "the copies of a product's matrices")
            self._workspace = allocate(firsts[-1], np.uint8)
        return [self._workspace[first : first + size].view(dtype) for first, size in zip(firsts, sizes, strict=False)]

    def _key(self, operands: list[Stored], options: Options, budgets: bytes | None) -> object:
        dtypes = operands[0].dtype, operands[1].dtype
        return *map(self.name, operands), dtypes, options.cutoff, options.kernel, budgets

    def prepared(self, operands: list[Stored], options: Options, same: dict[str, object]) -> Call | None:
        """Allocate for a product whose plan can be found with no message, and so spare it a second collective.

        Call it inside the `together` that checks the arguments. `operands` are A, B and perhaps C's pattern.
        """
        key = self._key(operands, options, None) if all(map(self._is_named, operands)) else None
        same.update({"which matrices are multiplied": key, ANY_RANK: options.budget is not None})
        if options.budget is not None or key not in self._plans:
            return None
        plan = cast(PlannedProduct, self._plans[key][0])
        return plan.prepare(operands[0], operands[1], plan.buffers(options.threads))

    def product(self, operands: list[Stored], options: Options, same: dict[str, object], call: Call | None) -> Stored:
        """A·B by a recent plan if one fits. `call` is what `prepared` gave. An idle plan keeps its index alone."""
        (a, b, *_), budgets = operands, None
        if same[ANY_RANK]:  # receive budgets may differ from rank to rank
            budgets, call = self._digest(options.budget), None
        plan = self.get(self._key(operands, options, budgets), lambda: PlannedProduct(self._team, a, b, options))
        if call is None:
            with self._team.together():
                call = plan.prepare(a, b, plan.buffers(options.threads))
        plan.run(call)
        return self.derived(call.c, ("product", options.cutoff), *operands)
