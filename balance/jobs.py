"""Where a job comes from: the caller's products, or else old bundles' or a CONQUEST run's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from balance.model import conquest
from balance.model.job import Job
from balance.model.machine import NOMINAL_NODES, Machine, Overheads
from shared.base.errors import InputError, positive
from shared.base.output import PathLike
from shared.bundles import Bundles
from shared.formats.matrices import is_matrix_file
from shared.system import System


class Products(NamedTuple):
    """The products, as `Job` takes them."""

    a: float | PathLike | None
    b: float | PathLike | None
    rc: float | None
    mix: Sequence[Any]


def usual_machine(system: System, old: Bundles | None, ranks_per_node: int | None = None) -> Machine:
    """Returns the machine to take when none is given."""
    if old and old.record.get("machine"):
        return Machine.of(old.record["machine"])
    machine = conquest.machine_for(system) if system.run else Machine()
    return replace(machine, **NOMINAL_NODES) if ranks_per_node else machine


def _inherited(given: Products, job: dict[str, Any]) -> Products:
    a, b = (job.get(f"r{name}") or job.get(name) for name in "ab")
    mix = [[entry.get(name) for name in ("ra", "rb", "rc", "weight")] for entry in job.get("also", [])]
    return Products(a, b, given.rc or job.get("rc"), mix)


def _old_overheads(old: Bundles | None) -> Overheads:
    section = old.job.get("overheads", {}) if old else {}
    if not isinstance(section, dict):
        raise InputError("'overheads' must be an object")
    return Overheads(*(positive(name, section.get(name, 0), or_zero=True) for name in Overheads._fields))


def job_for(
    system: System, given: Products, dtype: DTypeLike | None, machine: Machine, old: Bundles | None
) -> tuple[Job, dict[str, Any]]:
    """Also returns what was derived from a CONQUEST run, for the bundle file."""
    has_factors, run = given.a is not None or given.b is not None, system.run
    if not run:
        if old and not (has_factors or given.mix):
            is_own = is_matrix_file(system.name) and not old.job.get("ra")
            given, dtype = given if is_own else _inherited(given, old.job), dtype or old.job.get("dtype")
        return Job(system, *given, dtype, _old_overheads(old)), {}

    derived: dict[str, Any] = {"coordinates": run.coordinate_file.name}
    if has_factors:
        return Job(system, *given, dtype, conquest.overheads(machine)), {"conquest": derived}
    ranges = conquest.ranges(run, system)
    first, *rest = products = conquest.products(run, ranges)
    mix = [*((*product.radii, product.calls / first.calls) for product in rest), *given.mix]
    derived |= {"ranges_in_bohr": ranges, "calls": {product.name: product.calls for product in products}}
    overheads = conquest.overheads(machine, ranges["S"], first.calls)
    return Job(system, *first.radii[:2], given.rc or first.radii[2], mix, dtype, overheads), {"conquest": derived}
