"""Turning a split into a bundle file, and a bundle file into a summary."""

import math
from typing import Any

import numpy as np

from balance import nodes
from balance.cost import Costs, Model
from balance.search import PLAIN_SPLITS
from shared import cli
from shared.arrays import Array, starts
from shared.bundles import Bundles
from shared.memory import format_bytes
from shared.partitions import Partitions

METHOD_NAMES = {"hilbert": "Hilbert by atoms", "rcb": "bisection by work", "anneal": "annealed"}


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


def _brief(values: Any) -> list[float]:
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
        "links": dict(
            zip(("rank", "halo_rank", "bytes"), np.rint(costs.links.T).astype(np.int64).tolist(), strict=True)
        ),
        "history": {name: _brief(values) for name, values in history.items()},
    }


def summary(bundles: Bundles) -> str:
    record = bundles.record
    predicted, links, search = record["predicted"], record["connectivity"], record["search"]

    def row(name: str, entry: dict[str, Any], chosen: bool = False) -> list[str]:
        spread = f"{entry['max_over_mean']:.3f}" if "max_over_mean" in entry else ""
        gain = f"{1 - predicted['T'] / entry['T']:.1%}" if spread and not chosen and entry["T"] else ""
        return [
            name + " (written)" * chosen,
            f"{1e3 * entry['T']:.4g}",
            f"{entry['T'] / (predicted['ideal'] or 1):.3f}",
            spread,
            gain,
        ]

    rows = [row(METHOD_NAMES[name], entry) for name, entry in record["compared"].items() if name != search["method"]]
    rows += [row(METHOD_NAMES[search["method"]], predicted, True), row("lower bound", {"T": predicted["lower_bound"]})]
    lines = [
        f"{record['structure']['atoms']:,} atoms on {bundles.ranks:,} ranks; grid "
        f"{'×'.join(map(str, bundles.grid))} with "
        f"{sum(predicted['occupied_partitions']):,} occupied partitions; {bundles.job['kernel']} kernel",
        "",
        cli.table(["modelled", "T (ms)", "T/ideal", "max/mean", "time saved"], rows),
        "",
        f"A rank talks to {links['mean_degree']:.1f} others on average and {links['max_degree']} at most, "
        f"and holds up to {format_bytes(max(predicted['memory']))} of values.",
    ]
    if "on_node_share" in links:
        lines.append(
            f"{links['on_node_share']:.1%} of the bytes stay within a node of {links['ranks_per_node']} ranks."
        )
    if "migrated_share" in search:
        lines.append(
            f"{search['migrated_share']:.1%} of the atoms change rank; the old bundles would take "
            f"{1e3 * search['old_T']:.4g} ms."
        )
    if search["interrupted"]:
        lines.append("Interrupted: these are the best bundles found so far.")
    return "\n".join(lines)
