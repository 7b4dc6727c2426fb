"""The `balance` function."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from balance import conquest_grid, nodes, record
from balance.annealer.anneal import Goal
from balance.annealer.search import PLAIN_SPLITS, Search, candidate_grids, without_empty_ranks
from balance.jobs import Products, job_for, usual_machine
from balance.model.conquest import machine_for
from balance.model.cost import Costs, Model
from balance.model.job import Job
from balance.model.machine import Machine, knows_nodes
from balance.model.measured import Measured
from balance.workers import Workers
from shared.base.arrays import Array
from shared.base.errors import InputError, argument, doubt, one_of, positive, whole
from shared.base.memory import format_bytes, parse_bytes
from shared.base.output import PathLike, check_writable, write_text
from shared.bundles import Bundles, load_bundles
from shared.formats.conquest import cell_lengths, partition_file
from shared.sizes import BlockSize
from shared.space.partitions import Counts, Grid, Partitions, check_grid
from shared.system import Structure, System, load_system

METHODS = ("anneal", *PLAIN_SPLITS)
_MODEL_ERROR = 0.1  # of T, which `halomul bench predictions` checks
_ModelOf = Callable[[list[Partitions]], Iterator[Model]]


class _Split(NamedTuple):
    model: Model
    owner: Array  # the rank of each occupied partition
    notes: dict[str, Any]  # on the search, for the bundle file


def balance(
    structure: Structure,
    ranks: int | None = None,
    ra: float | None = None,
    rb: float | None = None,
    rc: float | None = None,
    *,
    a: PathLike | None = None,
    b: PathLike | None = None,
    mix: Sequence[Sequence[float | None]] = (),
    block_size: BlockSize | None = None,
    dtype: DTypeLike | None = None,
    repeat: Counts | None = None,
    grid: Counts | None = None,
    method: str = "anneal",
    seed: int = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    machine: Machine | PathLike | None = None,
    memory_cap: float | str | None = None,
    start: Bundles | PathLike | None = None,
    migration: float = 0.1,
    ranks_per_node: int | None = None,
    conquest: PathLike | None = None,
    progress: bool = False,
    measured: PathLike | Mapping[str, Any] | None = None,
    gamma: bool | None = None,
    conquest_blocks: PathLike | None = None,
) -> Bundles:
    """Group partitions into one bundle for each rank, so that the slowest rank's product is as quick as can be.

    It uses no MPI, and gives every caller the same answer unless there is a time limit.

    Parameters
    ----------
    structure : ase.Atoms or path
        The atoms, as for a `Layout`. A Conquest_input also gives the cut-offs and the block sizes.
    ranks : int, optional
        The default is that of `start`.
    ra, rb, rc : float, optional
        The cut-offs of A, B and C in C = A·B, in Å. Without `rc`, C keeps everything.
    a, b : path, optional
        A matrix file whose pattern takes the place of `ra` or `rb`.
    mix : sequence of (ra, rb, rc or None, weight)
        Further products, each with its number of calls for one call of the first.
    block_size : int, mapping or sequence, optional
        Orbitals on each atom, as for a `Layout`.
    dtype : dtype, optional
        The type of the values. The default is float64.
    repeat : three ints, optional
        Balance a supercell.
    grid : three ints, optional
        Partitions along each axis. The default is the best of several that are tried.
    method : "anneal", "hilbert" or "rcb"
        Simulated annealing, or a plain split along a Hilbert curve or by bisection.
    seed : int
        For the annealer's random numbers.
    effort : float
        A factor on the number of annealing steps.
    time_limit : float, optional
        Anneal for this many seconds instead.
    machine : Machine or path, optional
        The constants of the cost model. The default is a nominal machine.
    memory_cap : float or str, optional
        The most memory for one rank's matrices, in bytes or as "2GB".
    start : Bundles or path, optional
        Earlier bundles, which are improved without moving many atoms.
    migration : float
        What moving all the atoms away from `start` would cost, as a share of the ideal time.
    ranks_per_node : int, optional
        Consecutive ranks that share a node. Messages within and between nodes are then priced apart. If the machine
        has no figures for that, the ranks are only numbered so that neighbours share a node.
    conquest : path, optional
        Also write CONQUEST's partition file.
    progress : bool
        Show a progress bar.
    measured : dict or path, optional
        A run file, or what `Layout.measured` returns, for a run on `start`.
    gamma : bool, optional
        Whether every pair has one block, as for a `Layout`.
    conquest_blocks : path, optional
        Also write CONQUEST's file of integration blocks, which evens out its work on the grid.

    Returns
    -------
    Bundles
        A `Layout` takes it, and its `write` makes the bundle file.

    Raises
    ------
    InputError
        If a file cannot be read, the arguments conflict, or no bundles fit the memory cap.

    Examples
    --------
    >>> from ase.build import bulk
    >>> bundles = balance(bulk("Si", cubic=True).repeat(3), ranks=4, ra=6.0, rb=4.0, effort=0.05)
    >>> bundles.ranks, sum(bundles.record["predicted"]["atoms"])
    (4, 216)
    """
    deadline = None if time_limit is None else time.monotonic() + positive("the time limit", time_limit)
    method, old = one_of("method", method, METHODS), load_bundles(start)
    if not old and measured is not None:
        raise InputError(f"{argument('measured')} needs {argument('start')}, the bundles that were run")
    if not old and ranks is None:
        raise InputError(f"give {argument('ranks')}")
    ranks = whole("ranks", old.ranks if old and ranks is None else ranks)
    goal = Goal(
        ranks,
        math.inf if memory_cap is None else parse_bytes("the memory cap", memory_cap),
        positive("migration", migration, or_zero=True) if old else 0.0,
    )
    search = Search(goal, whole("seed", seed, least=0), positive("effort", effort), deadline, Workers(progress))
    machine = machine if isinstance(machine, Machine | None) else Machine.read(machine)
    ranks_per_node = (
        old.record.get("connectivity", {}).get("ranks_per_node") if old and ranks_per_node is None else ranks_per_node
    )
    per_node = None if ranks_per_node is None else whole("ranks per node", ranks_per_node)
    grid = None if grid is None else check_grid(grid)
    if (ra is not None and a is not None) or (rb is not None and b is not None):
        raise InputError("give each factor as a cut-off or as a file, not both")
    if old and (old.ranks != ranks or grid not in (None, old.grid) or method != "anneal"):
        raise InputError(f"starting from {old.source} means annealing on its own {old.ranks} ranks and grid {old.grid}")

    system = load_system(structure, block_size, repeat, bundles=old, gamma=gamma)
    _check_system(system, ranks, conquest)
    if conquest_blocks is not None:
        conquest_grid.check(system, conquest_blocks)
    machine, timed = (
        machine or usual_machine(system, old, per_node),
        Measured.of(measured, old) if old and measured is not None else None,
    )
    products = Products(ra if a is None else a, rb if b is None else b, rc, mix)
    job, derived = job_for(system, products, dtype, machine, old)
    priced = per_node if per_node and knows_nodes(machine) else 1
    job.workers = search.workers
    model_of = partial(job.models, machine=machine, ranks_per_node=priced)
    with search.interruptible():
        split = (
            _rebalance(system, model_of, search, old, timed)
            if old
            else _split_afresh(system, model_of, search, grid, method)
        )

    costs = split.model.costs(split.owner, ranks)
    _check_memory(costs, goal.memory_cap)
    numbers = None
    if per_node and not old and priced == 1:  # renumbering old bundles would move their atoms
        numbers = nodes.numbering(costs.links, ranks, per_node)
        split = split._replace(owner=numbers[split.owner])
    result = _bundles(job, machine, search, method, split)
    result.record["job"] |= derived
    result.record["predicted"]["times_are"] = _kind_of_times(machine, system, timed)
    if machine.noise and not timed:
        result.record["predicted"]["T_range"] = [
            costs.slowest * factor for factor in (1 - _MODEL_ERROR, 1 + _MODEL_ERROR + machine.noise)
        ]
    if per_node:
        share = nodes.on_node_share(costs.links, per_node, numbers)
        result.record["connectivity"] |= {"ranks_per_node": per_node, "on_node_share": share}
    if system.run or conquest_blocks is not None:
        result.record["conquest_grid"] = conquest_grid.balanced(job, result, conquest_blocks)
    if conquest is not None:
        write_text(conquest, partition_file(system.geometry, result.grid, result.bundles))
    return result


def _kind_of_times(machine: Machine, system: System, timed: Measured | None) -> str:
    if timed:
        return "measured"
    return "nominal" if machine.flop_rate in (Machine().flop_rate, machine_for(system).flop_rate) else "modelled"


def _check_system(system: System, ranks: int, conquest: PathLike | None) -> None:
    atoms = len(system.geometry)
    if ranks > atoms:
        raise InputError(f"{ranks:,} ranks cannot each have an atom: this structure can serve at most {atoms:,}")
    if conquest is not None:
        cell_lengths(system.geometry)
        check_writable(conquest)
        if system.repeat != (1, 1, 1):
            doubt(f"the atom ids in {conquest} are the supercell's: whole cells in turn, the last axis fastest")


def _split_afresh(system: System, model_of: _ModelOf, search: Search, grid: Grid | None, method: str) -> _Split:
    geometry, ranks = system.geometry, search.goal.ranks
    grids = [grid] if grid else candidate_grids(geometry, ranks)
    models = _models(model_of, search.workers.mapped(partial(Partitions, geometry), grids), ranks)
    model, owner = search.choose_model(models, PLAIN_SPLITS.get(method))
    if method == "anneal":
        annealed = search.anneal(model, search.plain_start(model))
        owner = min(annealed, owner, key=lambda split: search.score(model, split))
    return _Split(model, owner, {})


def _rebalance(system: System, model_of: _ModelOf, search: Search, old: Bundles, timed: Measured | None) -> _Split:
    geometry = system.geometry
    model = next(_models(model_of, [old.partitions(geometry)], old.ranks))
    old_owner = old.owners()[model.partitions.labels]
    if timed:
        timed.apply(model, old_owner)
    owner = search.anneal(model, without_empty_ranks(old_owner, old.ranks), old_owner=old_owner)
    migrated = float(model.partitions.counts[owner != old_owner].sum() / len(geometry))
    notes: dict[str, Any] = {"migrated_share": migrated, "old_T": model.costs(old_owner, old.ranks).slowest}
    return _Split(model, owner, notes | ({"slowness": timed.slowness.round(4).tolist()} if timed else {}))


def _check_memory(costs: Costs, cap: float) -> None:
    if costs.memory.max() > cap:
        raise InputError(
            f"no bundles were found within the memory cap of {format_bytes(cap)}: the best needs "
            f"{format_bytes(costs.memory.max())} on one rank and {format_bytes(costs.memory.mean())} on average. "
            "Raise it, or use more ranks"
        )


def _bundles(job: Job, machine: Machine, search: Search, method: str, split: _Split) -> Bundles:
    ranks, partitions = search.goal.ranks, split.model.partitions
    notes = {"method": method, "seed": search.seed} | split.notes | {"interrupted": search.interrupted}
    document = {"job": job.record(), "machine": asdict(machine), "search": notes}
    document |= record.predictions(split.model, split.owner, ranks, search.history)
    document["structure"]["name"] = Path(job.system.name).name
    return Bundles(partitions.grid, record.label_lists(partitions, split.owner, ranks), document)


def _models(model_of: _ModelOf, candidates: list[Partitions], ranks: int) -> Iterator[Model]:
    most = max(candidates, key=len)
    if len(most) < ranks:
        raise InputError(
            f"the grid {most.grid} has {len(most):,} occupied partitions, so it can serve at most {len(most):,} ranks, "
            f"not {ranks:,}: use a finer grid"
        )
    return model_of([partitions for partitions in candidates if len(partitions) >= ranks])
