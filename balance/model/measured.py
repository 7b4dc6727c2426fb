"""What a run measured, in place of what the radii predict."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from balance.model.cost import Model
from shared import run_file
from shared.base.arrays import Array, find
from shared.base.errors import InputError
from shared.base.output import PathLike
from shared.bundles import Bundles, numbers, read_document
from shared.formats import text

_NOISE = 0.02  # a rank within this of the usual speed is taken to have it
_LEAST_SHARE = 0.02  # of the mean work; a rank with less says nothing of its speed


@dataclass(frozen=True, eq=False)
class Measured:
    labels: Array  # of the occupied partitions, ascending
    seconds_per_atom: Array  # by partition, at the usual speed
    slowness: Array  # by rank, over the usual
    fetched_bytes: float  # by all ranks

    @classmethod
    def of(cls, source: PathLike | Mapping[str, Any], old: Bundles) -> "Measured":
        """`source` is a run file, or what `Layout.measured` returns. The run must have used `old`'s grid and ranks."""
        is_file = not isinstance(source, Mapping)
        run = (
            dict(source) if isinstance(source, Mapping) else read_document(source, {run_file.FORMAT: run_file.VERSION})
        )
        with text.reading(str(source) if is_file else "the measurement"):
            if (run.get("ranks"), run.get("grid")) != (old.ranks, list(old.grid)):
                raise InputError(
                    f"it is for {run.get('ranks')} ranks and the grid {run.get('grid')}, but {old.source} has "
                    f"{old.ranks} and {list(old.grid)}: run with those bundles"
                )
            if not all(isinstance(run.get(name), dict) for name in ("partitions", "measured")):
                raise InputError("it holds no work by partition: measure again with this release")
            labels = numbers(run["partitions"].get("labels"), "labels").ravel()
            atoms, work = (_amounts(run["partitions"], name, len(labels)) for name in ("atoms", "work"))
            done, seconds, fetched = (
                _amounts(run["measured"], name, old.ranks) for name in ("work", "work_time", "work_bytes")
            )
            if not (work.any() and (done * seconds).any() and atoms.all()):
                raise InputError("no product was measured")
        usual, slowness = _speeds(done, seconds)
        order = np.argsort(labels)
        return cls(labels[order], (usual * work / atoms)[order], slowness, float(fetched.sum()))

    def apply(self, model: Model, owner: Array) -> None:
        """`owner` is the split that was measured. Atoms in a partition that was then empty do the mean work."""
        partitions = model.partitions
        per_atom = np.append(self.seconds_per_atom, self.seconds_per_atom.mean())[find(self.labels, partitions.labels)]
        predicted = model.costs(owner, len(self.slowness)).fetched_bytes.sum()
        model.adopt(per_atom * partitions.counts, self.slowness, self.fetched_bytes / predicted if predicted else 1.0)


def _amounts(section: dict[str, Any], name: str, length: int) -> Array:
    values = numbers(section.get(name), name, (length,)).astype(float)
    if (values < 0).any():
        raise InputError(f"{name!r} must not be negative")
    return values


def _speeds(work: Array, seconds: Array) -> tuple[float, Array]:
    """The usual seconds for a unit of work, which are the lower median's, and each rank's over those."""
    is_known = (work > _LEAST_SHARE * work.mean()) & (seconds > 0)
    paces = seconds / np.where(is_known, work, 1)
    usual = float(np.quantile(paces[is_known], 0.5, method="lower")) if is_known.any() else seconds.sum() / work.sum()
    return usual, np.where(is_known & (np.abs(paces / usual - 1) > _NOISE), paces / usual, 1.0)
