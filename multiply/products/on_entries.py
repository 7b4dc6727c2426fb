"""C = α·A·B + β·C on a caller's own arrays. Plans and buffers are kept, so a call only copies and multiplies."""

import mmap
from typing import NamedTuple

import numpy as np

from multiply.products.options import Options
from multiply.products.planned.cache import PlanCache
from multiply.products.planned.product import Buffers, Call, PlannedProduct
from multiply.runtime.buffers import OVERRUN
from multiply.storage.entries import EntryRoute
from multiply.storage.stored import Stored
from shared.base.arrays import Array


class Operand(NamedTuple):
    route: EntryRoute
    values: Array

    def stored(self, values: Array) -> Stored:
        return Stored(self.route.distribution, self.route.pattern, values)

    def needs_no_copy(self) -> bool:
        """The kernels may load a vector past the last value, which is harmless within its page of memory."""
        is_padded = -(self.values.ctypes.data + self.values.nbytes) % mmap.PAGESIZE >= OVERRUN
        return self.route.is_in_order and is_padded


class _Kept:
    """A plan, with its threads' scratch space."""

    def __init__(self, a: Operand, b: Operand, c: Operand) -> None:
        team = c.route.distribution.team
        options = Options(team.default_threads(), pattern=c.route.pattern)
        self.plan = PlannedProduct(team, a.stored(a.values), b.stored(b.values), options)
        with team.together():
            self.scratches = [self.plan.schedule.path.scratch() for _ in range(options.threads)]
        self.index_bytes = self.plan.index_bytes


def multiply(plans: PlanCache, a: Operand, b: Operand, c: Operand, alpha: complex, beta: complex) -> None:
    """The arrays are of one dtype. Sets of entries that have the same blocks share a plan."""
    operands, dtype = (a, b, c), c.values.dtype
    key = "entries", dtype, *(plans.name(operand.route.blank) for operand in operands)
    kept = plans.get(key, lambda: _Kept(a, b, c))
    plan = kept.plan
    with c.route.distribution.team.together():
        is_copied = [not operand.needs_no_copy() for operand in operands]
        is_copied[2] |= any(np.may_share_memory(c.values, factor.values) for factor in (a, b))
        lengths = [own.route.pattern.value_count * copied for own, copied in zip(operands, is_copied, strict=True)]
        most_spare = max(operand.route.spare_length for operand in operands)
        *copies, spare, fetched, packed = plans.workspace(
            [*lengths, most_spare, plan.schedule.buffer_length, plan.fetcher.packed_length], dtype
        )
    values = [copy if copied else own.values for own, copy, copied in zip(operands, copies, is_copied, strict=True)]
    for n, factor in enumerate((a, b)):
        if is_copied[n]:
            factor.route.fill(factor.values, values[n], spare)
    call = Call(values[0], values[1], c.stored(values[2]), Buffers(fetched, packed, kept.scratches))
    plan.run(call, alpha, 0 if is_copied[2] else beta)
    if is_copied[2]:
        c.route.read(values[2], c.values, spare, beta)
