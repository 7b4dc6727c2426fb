"""The `balance` function."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from balance import nodes, record
from balance.annealer.anneal import Goal
from balance.annealer.search import PLAIN_SPLITS, Search, candidate_grids, without_empty_ranks
from balance.model.cost import Model
from balance.model.job import Job
from balance.model.machine import Machine
from shared.base.errors import InputError, doubt, one_of, positive, whole
from shared.base.memory import format_bytes, parse_bytes
from shared.base.output import PathLike, check_writable, write_text
from shared.bundles import Bundles, load_bundles
from shared.formats.conquest import cell_lengths, partition_file
from shared.sizes import BlockSize
from shared.space.partitions import Partitions, check_grid
from shared.system import load_system

METHODS = ("anneal", *PLAIN_SPLITS)


def balance(
    structure: Any, ranks: int, ra: float | None = None, rb: float | None = None, rc: float | None = None,
    *, a: PathLike | None = None, b: PathLike | None = None, mix: Sequence[Any] = (),
    block_size: BlockSize | None = None, dtype: Any = None, repeat: Any = None, grid: Any = None,
    method: str = "anneal", seed: int = 0, effort: float = 1.0, time_limit: float | None = None,
    machine: Machine | PathLike | None = None, memory_cap: float | str | None = None,
    start: Bundles | PathLike | None = None, migration: float = 0.1, ranks_per_node: int | None = None,
    conquest: PathLike | None = None, progress: bool = False,
) -> Bundles:  # fmt: skip
    """Group partitions into one bundle per rank so that the slowest rank's product is quickest.

    The arguments are those of `python -m balance`. `structure` is an `ase.Atoms` or a path, and
    `mix` lists further products as (ra, rb, rc or None, weight). `Layout` accepts the result, and
    its `write` makes the bundle file.
    """
    deadline = None if time_limit is None else time.monotonic() + positive("the time limit", time_limit)
    ranks, method, old = whole("ranks", ranks), one_of("method", method, METHODS), load_bundles(start)
    goal = Goal(
        ranks,
        math.inf if memory_cap is None else parse_bytes("the memory cap", memory_cap),
        positive("migration", migration, or_zero=True) if old else 0.0,
    )
    search = Search(goal, whole("seed", seed, least=0), positive("effort", effort), deadline, progress)
    machine = machine if isinstance(machine, Machine) else Machine() if machine is None else Machine.read(machine)
    per_node = None if ranks_per_node is None else whole("ranks per node", ranks_per_node)
    grid = None if grid is None else check_grid(grid)
    if (ra is not None and a is not None) or (rb is not None and b is not None):
        raise InputError("give each factor as a cut-off or as a file, not both")
    if old and (old.ranks != ranks or grid not in (None, old.grid) or method != "anneal"):
        raise InputError(f"starting from {old.source} means annealing on its own {old.ranks} ranks and grid {old.grid}")

    system = load_system(structure, block_size, repeat, bundles=old)
    geometry = system.geometry
    if ranks > len(geometry):
        raise InputError(
            f"{ranks:,} ranks cannot each have an atom: this structure can serve at most {len(geometry):,}"
        )
    if conquest is not None:
        cell_lengths(geometry)
        check_writable(conquest)
        if system.repeat != (1, 1, 1):
            doubt(f"the atom ids in {conquest} are the supercell's: whole cells in turn, the last axis fastest")
    job = Job(system, ra if a is None else a, rb if b is None else b, rc, mix, dtype)

    notes: dict[str, Any] = {"method": method, "seed": seed}
    with search.interruptible():
        if old:
            model = next(_models(job, machine, [old.partitions(geometry)], ranks))
            home = old.owners()[model.partitions.labels]
            owner = search.anneal(model, without_empty_ranks(home, ranks), home=home)
            notes["migrated_share"] = float(model.partitions.counts[owner != home].sum() / len(geometry))
            notes["old_T"] = model.costs(home, ranks).slowest
        else:
            grids = [grid] if grid else candidate_grids(geometry, ranks)
            models = _models(job, machine, [Partitions(geometry, shape) for shape in grids], ranks)
            model, owner = search.choose_model(models, PLAIN_SPLITS.get(method))
            if method == "anneal":
                annealed = search.anneal(model, search.plain_start(model))
                owner = min(annealed, owner, key=lambda split: search.score(model, split))

    costs = model.costs(owner, ranks)
    if costs.memory.max() > goal.memory_cap:
        raise InputError(
            f"no bundles were found within the memory cap of {format_bytes(goal.memory_cap)}: the best needs "
            f"{format_bytes(costs.memory.max())} on one rank and {format_bytes(costs.memory.mean())} on average. "
            "Raise it, or use more ranks"
        )
    numbers = None
    if per_node and not old:  # renumbering old bundles would move their atoms
        numbers = nodes.numbering(costs.links, ranks, per_node)
        owner = numbers[owner]
    document = {"job": job.record(), "machine": asdict(machine), "search": notes | {"interrupted": search.interrupted}}
    document |= record.predictions(model, owner, ranks, search.history)
    document["structure"]["name"] = Path(system.name).name
    if per_node:
        share = nodes.on_node_share(costs.links, per_node, numbers)
        document["connectivity"] |= {"ranks_per_node": per_node, "on_node_share": share}
    result = Bundles(model.partitions.grid, record.label_lists(model.partitions, owner, ranks), document)
    if conquest is not None:
        write_text(conquest, partition_file(geometry, result.grid, result.bundles))
    return result


def _models(job: Job, machine: Machine, candidates: list[Partitions], ranks: int) -> Iterator[Model]:
    most = max(candidates, key=len)
    if len(most) < ranks:
        raise InputError(
            f"the grid {most.grid} has {len(most):,} occupied partitions, so it can serve at most {len(most):,} ranks, "
            f"not {ranks:,}: use a finer grid"
        )
    return (job.model(partitions, machine) for partitions in candidates if len(partitions) >= ranks)
