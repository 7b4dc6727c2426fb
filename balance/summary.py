"""What `python -m balance` prints."""

from typing import Any

from shared.base import cli
from shared.base.memory import format_bytes
from shared.bundles import Bundles

METHOD_NAMES = {"hilbert": "Hilbert by atoms", "rcb": "bisection by work", "anneal": "annealed"}


def summary(bundles: Bundles) -> str:
    record = bundles.record
    predicted, links, search = record["predicted"], record["connectivity"], record["search"]

    def row(name: str, entry: dict[str, Any], chosen: bool = False) -> list[str]:
        spread = f"{entry['max_over_mean']:.3f}" if "max_over_mean" in entry else ""
        gain = f"{1 - predicted['T'] / entry['T']:z.1%}" if spread and not chosen and entry["T"] else ""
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
