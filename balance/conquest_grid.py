"""CONQUEST's integration grid. Its blocks cost time even in vacuum, and by default follow the partitions."""

from pathlib import Path
from typing import Any

import numpy as np

from balance.model import conquest
from balance.model.job import Job
from shared.base import memory
from shared.base.arrays import Array, ranges, starts
from shared.base.errors import InputError, argument
from shared.base.output import PathLike, check_writable, write_text
from shared.bundles import Bundles
from shared.formats.conquest import blocks_file, cell_lengths, wrapped
from shared.space.splits import hilbert_index
from shared.system import System

_USUAL_BLOCK = 4  # points along each axis
_BYTES_PER_BLOCK = 200


def _shape(system: System) -> tuple[Array, Array]:
    """The blocks along each axis, and the points along each axis of a block."""
    run = system.run
    sides = np.array(
        [int(run.number(f"Grid.InBlock{axis}")) or _USUAL_BLOCK if run else _USUAL_BLOCK for axis in "XYZ"]
    )
    return np.array(conquest.grid_points(run, system)) // sides, sides


def check(system: System, path: PathLike) -> None:
    """Makes sure, before the annealing, that the file can be made."""
    if not system.run:
        raise InputError(
            f"{argument('conquest_blocks')} needs the run's grid, so give its Conquest_input as the structure"
        )
    counts, sides = _shape(system)
    if (counts * sides != (points := conquest.grid_points(system.run, system))).any():
        raise InputError(f"blocks of {sides.tolist()} points do not divide the grid of {points}, as they must")
    memory.require(_BYTES_PER_BLOCK * float(np.prod(counts)), f"{np.prod(counts):,} integration blocks")
    check_writable(path)


def _partitions_along(counts: Array, bundles: Bundles) -> list[Array]:
    """Returns, by axis, the partition that holds each block's centre."""
    return [
        (2 * np.arange(count) + 1) * parts // (2 * count) for count, parts in zip(counts, bundles.grid, strict=True)
    ]


def evened(system: System, counts: Array, bundles: Bundles) -> Array:
    """The rank of each block. Ranks with too many give up those farthest from any atom, to ranks that lie near them."""
    from scipy.spatial import KDTree

    owner = bundles.owners().reshape(bundles.grid)[np.ix_(*_partitions_along(counts, bundles))].ravel()
    held, lengths = np.bincount(owner, minlength=bundles.ranks), cell_lengths(system.geometry)
    share = np.full(bundles.ranks, len(owner) // bundles.ranks)
    share[np.argsort(-held, kind="stable")[: len(owner) % bundles.ranks]] += 1

    boxes = np.indices(tuple(counts)).reshape(3, -1).T
    atoms = KDTree(wrapped(system.geometry)[0].clip(0) % lengths, boxsize=lengths)
    farthest_first = np.lexsort((-atoms.query((boxes + 0.5) * lengths / counts)[0], owner))
    given = farthest_first[ranges(starts(held)[:-1], np.maximum(held - share, 0))]

    along = hilbert_index(boxes)
    takers = np.argsort(np.bincount(owner, along, bundles.ranks) / np.maximum(held, 1), kind="stable")
    owner[given[np.argsort(along[given])]] = np.repeat(takers, np.maximum(share - held, 0)[takers])
    return owner


def balanced(job: Job, bundles: Bundles, path: PathLike | None) -> dict[str, Any]:
    """The grid's load, for the bundle file. With a path, the blocks are evened out and written."""
    counts, sides = _shape(job.system)
    by_axis = [
        np.bincount(own, minlength=n) for own, n in zip(_partitions_along(counts, bundles), bundles.grid, strict=True)
    ]
    held = np.bincount(bundles.owners(), np.einsum("i,j,k->ijk", *by_axis).ravel(), bundles.ranks)
    block_time = conquest.point_time(job.overheads) * float(np.prod(sides))
    # The time for each orbital was measured with the grid's in it, so only a rank's excess is new.
    times = np.add(*(bundles.record["predicted"][name] for name in ("compute", "communication")))
    following = np.maximum(times + block_time * (held - held.mean()), 0)
    found = {
        "blocks": counts.tolist(),
        "block_time": block_time,
        "following_partitions": held.astype(np.int64).tolist(),
        "T_following": float(following.max()),
        "T_even": float(times.max()),
        "file": None,
    }
    if path is not None:
        write_text(path, blocks_file(counts, evened(job.system, counts, bundles), bundles.ranks))
        found["file"] = str(Path(path))
    return found
