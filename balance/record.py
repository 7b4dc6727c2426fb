"""Turning a split into the contents of a bundle file."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from balance import nodes
from balance.annealer.search import PLAIN_SPLITS
from balance.model.cost import Costs, Model
from shared.base.arrays import Array, starts
from shared.space.partitions import Partitions


def label_lists(partitions: Partitions, owner: Array, ranks: int) -> list[Array]:
    """Occupied partitions first. An empty one goes with the nearest occupied one, for atoms that move into it."""
    by_label = np.full(math.prod(partitions.grid), -1)
    by_label[partitions.labels] = owner
    empty = by_label < 0
    if empty.any():
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(
            empty.reshape(partitions.grid), partitions.widths, return_distances=False, return_indices=True
        )
        by_label = by_label.reshape(partitions.grid)[tuple(nearest)].ravel()
    return np.split(np.lexsort((empty, by_label)), starts(np.bincount(by_label, minlength=ranks))[1:-1])


def _brief(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.10g}") for value in values]


def _spread(costs: Costs) -> dict[str, float]:
    return {"T": costs.slowest, "max_over_mean": costs.slowest / costs.times.mean() if costs.slowest else 1.0}


def predictions(model: Model, owner: Array, ranks: int, history: dict[str, list[float]]) -> dict[str, Any]:
    costs, geometry = model.costs(owner, ranks), model.partitions.geometry
    per_rank = {name: _brief(getattr(costs, name)) for name in ("compute", "communication")}
    per_rank |= {
        name: np.rint(getattr(costs, name)).astype(np.int64).tolist() for name in ("flops", "fetched_bytes", "memory")
    }
    return {
        "structure": {
            "atoms": len(geometry),
            "cell": geometry.cell.tolist(),
            "pbc": geometry.pbc.tolist(),
            "span": model.partitions.span.tolist(),
        },
        "predicted": _spread(costs)
        | {
            "ideal": float(costs.compute.mean()),
            "lower_bound": model.lower_bound(ranks),
            "atoms": np.bincount(owner, model.partitions.counts, ranks).astype(np.int64).tolist(),
            "occupied_partitions": np.bincount(owner, minlength=ranks).tolist(),
        }
        | per_rank,
        "compared": {name: _spread(model.costs(split(model, ranks), ranks)) for name, split in PLAIN_SPLITS.items()},
        "connectivity": nodes.connectivity(costs.links, ranks),
        "links": {name: np.rint(column).astype(np.int64).tolist() for name, column in costs.links._asdict().items()},
        "history": {name: _brief(values) for name, values in history.items()},
    }
