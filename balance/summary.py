"""What `python -m balance` prints."""

import textwrap
from typing import Any

from balance.model.machine import Machine
from shared.base import cli
from shared.base.memory import format_bytes
from shared.bundles import Bundles

METHOD_NAMES = {"hilbert": "Hilbert by atoms", "rcb": "bisection by work", "anneal": "annealed"}
NOMINAL = "Times are for a nominal machine; `halomul calibrate` measures yours."
_SLOW = 1.1
_LISTED = 8
_WORTH_A_FILE = 0.01


def is_nominal(bundles: Bundles) -> bool:
    """Older files do not say, but hold the default rate if they are."""
    kind = bundles.record.get("predicted", {}).get("times_are")
    return bool(
        kind == "nominal" if kind else bundles.record.get("machine", {}).get("flop_rate") == Machine().flop_rate
    )


def _derived(job: dict[str, Any]) -> list[str]:
    """What was taken from a CONQUEST run's input."""
    found, size = job["conquest"], job["block_size"]
    if not isinstance(size, int):
        size = (
            ", ".join(f"{name}={n}" for name, n in size.items())
            if isinstance(size, dict)
            else "/".join(map(str, sorted(set(size))))
        )
    lines = [f"Coordinates: {found['coordinates']}. Block sizes: {size}."]
    if "calls" in found:
        lines.append(
            "Ranges in bohr: "
            + ", ".join(f"{name} {reach:.4f}" for name, reach in found["ranges_in_bohr"].items())
            + "."
        )
        calls = ", ".join(f"{name} ×{count}" for name, count in found["calls"].items())
        lines += textwrap.wrap(
            f"Products: {calls}.".replace(" in ", "→").replace(" ×", "×"), 110, subsequent_indent="  "
        )
    return [
        *lines,
        "Times are for each call of the first product, with its share of the rest and of the other work.",
        "",
    ]


def _slow_ranks(slowness: list[float]) -> list[str]:
    slow = sorted(((factor, rank) for rank, factor in enumerate(slowness) if factor > _SLOW), reverse=True)
    listed = ", ".join(f"{rank} ({factor:.2f}×)" for factor, rank in slow[:_LISTED])
    more = " and more" if len(slow) > _LISTED else ""
    return [f"Ranks that took longer than their work explains: {listed}{more}."] if len(slow) else []


def grid_lines(bundles: Bundles) -> list[str]:
    """Reports on CONQUEST's integration grid, if that was modelled."""
    if not (grid := bundles.record.get("conquest_grid")):
        return []
    held, gain = grid["following_partitions"], 1 - grid["T_even"] / (grid["T_following"] or 1)
    line = f"With the partitions, a rank gets {min(held):,} to {max(held):,} blocks of the integration grid"
    if grid["file"]:
        return [f"{line}. {grid['file']} gives each {sum(held) // len(held):,}, which saves a modelled {gain:z.1%}."]
    if gain < _WORTH_A_FILE:
        return [f"{line}, which costs under {_WORTH_A_FILE:.0%}."]
    return [
        f"{line}, which T leaves out.",
        f"--conquest-blocks make_blk.dat evens that out, and would save a modelled {gain:.1%}.",
    ]


def _input_lines(ranks: int, partition_file: str | None, blocks_file: str | None) -> list[str]:
    lines = ["  General.PartitionMethod File", f"  IO.Partitions {partition_file}"] * bool(partition_file)
    lines += ["  Grid.ReadBlocks T", f"  IO.Blocks {blocks_file}"] * bool(blocks_file)
    heading = (
        f"Run CONQUEST on {ranks} ranks, with these lines in Conquest_input in place of any for the same keywords:"
    )
    return ["", heading, *lines] if lines else []


def summary(bundles: Bundles, partition_file: str | None = None) -> str:
    record = bundles.record
    predicted, links, search = record["predicted"], record["connectivity"], record["search"]

    def row(name: str, entry: dict[str, Any], chosen: bool = False) -> list[str]:
        spread = f"{entry['max_over_mean']:.3f}" if "max_over_mean" in entry else ""
        gain = f"{1 - predicted['T'] / entry['T']:z.1%}" if spread and not chosen and entry["T"] else ""
        return [
            name + (" (written)" if chosen else ""),
            f"{1e3 * entry['T']:.4g}",
            f"{entry['T'] / (predicted['ideal'] or 1):.3f}",
            spread,
            gain,
        ]

    rows = [row(METHOD_NAMES[name], entry) for name, entry in record["compared"].items() if name != search["method"]]
    rows += [row(METHOD_NAMES[search["method"]], predicted, True), row("lower bound", {"T": predicted["lower_bound"]})]
    lines = _derived(bundles.job) if "conquest" in bundles.job else []
    kernel = f"{len(bundles.job['also']) + 1} products" if bundles.job["also"] else f"{bundles.job['kernel']} kernel"
    lines += [
        f"{record['structure']['atoms']:,} atoms on {bundles.ranks:,} ranks; grid "
        f"{'×'.join(map(str, bundles.grid))} with "
        f"{sum(predicted['occupied_partitions']):,} occupied partitions; {kernel}",
        "",
        cli.table(["modelled", "T (ms)", "T/ideal", "max/mean", "time saved"], rows),
        "",
        f"A rank talks to {links['mean_degree']:.1f} others on average and {links['max_degree']} at most, "
        f"and holds up to {format_bytes(max(predicted['memory']))} of values.",
    ]
    if is_nominal(bundles):
        lines.append("Times are for CONQUEST's kernel on a nominal machine." if "conquest" in bundles.job else NOMINAL)
    if "T_range" in predicted:
        low, high = (1e3 * seconds for seconds in predicted["T_range"])
        lines.append(f"With the noise that the calibration saw, expect a product to take {low:.3g} to {high:.3g} ms.")
    lines += _slow_ranks(search.get("slowness", []))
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
    blocks_file = record.get("conquest_grid", {}).get("file")
    return "\n".join(lines + grid_lines(bundles) + _input_lines(bundles.ranks, partition_file, blocks_file))
