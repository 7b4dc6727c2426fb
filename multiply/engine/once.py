"""A plain product with no explicit plan: a recent one serves if it fits. An idle plan keeps its index alone."""

from typing import cast

from multiply.engine.options import Options
from multiply.engine.planned import PlannedProduct
from multiply.engine.reuse import PlanCache
from multiply.storage.stored import Stored


class Once:
    """Make it inside the `together` that checks the arguments. With a known plan, that is the only collective.

    Threads and budgets may differ from rank to rank, so the ranks vote on whether all have found their plan.
    """

    def __init__(self, plans: PlanCache, a: Stored, b: Stored, options: Options, mask: Stored | None = None) -> None:
        self._plans, self._options, self._team = plans, options, a.home.team
        self._operands = (a, b) if mask is None else (a, b, mask)
        self._key = plans.known_key(self._description(*map(plans.known_name, self._operands)))
        planned = cast(PlannedProduct | None, plans.find(self._key))
        self._call = planned.prepare(a, b) if planned else None
        self._team.vote(self._key if planned else None)

    def _description(self, *names: object) -> tuple[object, ...]:
        (a, b, *_), options = self._operands, self._options
        return names, a.dtype, b.dtype, options.threads, options.cutoff, options.kernel, options.budget

    def run(self) -> Stored:
        plans, team, (a, b, *_), options = self._plans, self._team, self._operands, self._options
        call, self._call = self._call if team.is_unanimous else None, None
        key = self._key if call else plans.key(self._description(*map(plans.name, self._operands)))
        planned = plans.get(key, lambda: PlannedProduct(team, a, b, options))
        if call is None:
            with team.together():
                call = planned.prepare(a, b)
        planned.run(call)
        return plans.derived(call.c, ("product", options.cutoff), *self._operands)
