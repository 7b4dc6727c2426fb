"""python -m balance"""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from _halomul import collect_garbage_seldom
from balance.api import METHODS, balance
from balance.jobs import usual_machine
from balance.model.machine import NOMINAL_NODES, Machine
from balance.summary import summary
from shared.base import ahead, cli
from shared.base.errors import Failure, one_of
from shared.base.output import allow_update, check_outputs, guarding_inputs, to_json
from shared.bundles import Bundles, load_bundles
from shared.formats.base import Conventions
from shared.formats.matrices import is_matrix_file
from shared.sizes import DTYPES
from shared.system import load_system

_PICTURES = "html", "png", "pdf", "svg"
_FOR_THE_RUN = "a", "b", "format", "units", "coordinates", "species"  # the flags that a bundle file does not stand for
_EXAMPLES = """examples:
  python -m balance protein.pdb --ranks 48 --ra 8.46 --rb 4.23 -o bundles.json --picture load.png
  python -m balance moved.pdb --start bundles.json --measured run.json -o new.json
  python -m balance Conquest_input --ranks 64 --conquest make_prt.dat --conquest-blocks make_blk.dat"""


def _parser() -> argparse.ArgumentParser:
    parser = cli.Parser(
        prog="python -m balance",
        description="Share atoms among ranks so that the slowest rank's product is quickest.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("structure", nargs="?", help="a structure file, a Conquest_input or a matrix file")
    parser.add_argument("--ranks", type=int, metavar="P", help="number of MPI ranks (default: those of --start)")
    parser.add_argument("-o", "--output", metavar="FILE", help="the bundle file to write")
    parser.add_argument("--conquest", metavar="FILE", help="also write CONQUEST's partition file (make_prt.dat)")
    parser.add_argument("--conquest-blocks", metavar="FILE", help="also even out its integration grid (make_blk.dat)")
    parser.add_argument("--picture", metavar="FILE", help="also draw the load spread, as .html, .png, .pdf or .svg")
    cli.add_json(parser)
    cli.add_product(parser).add_argument(
        "--mix", type=float, nargs=4, action="append", default=[], metavar=("RA", "RB", "RC", "WEIGHT"),
        help="a further product, done WEIGHT times as often as the first; may be repeated",
    )  # fmt: skip
    cli.add_structure_options(parser).add_argument("--dtype", choices=DTYPES, help="of the values (default float64)")

    group = parser.add_argument_group("search")
    group.add_argument(
        "--grid", type=int, nargs=3, metavar="N", help="partitions along each axis (default: chosen by cost)"
    )
    group.add_argument("--method", choices=METHODS, default="anneal", help="default anneal")
    group.add_argument("--seed", type=int, default=0, help="fixes the result, unless there is a time limit")
    budget = group.add_mutually_exclusive_group()
    budget.add_argument("--effort", type=float, default=1.0, metavar="X", help="take X times the usual number of steps")
    budget.add_argument(
        "--time-limit", type=float, metavar="S", help="search for S seconds; Ctrl-C also keeps the best so far"
    )
    group.add_argument("--start", metavar="FILE", help="rebalance from these bundles, after atoms have moved")
    group.add_argument(
        "--measured", metavar="FILE", help="with --start: go by the work and the ranks' speeds in this run file"
    )
    group.add_argument(
        "--migration",
        type=float,
        default=0.1,
        metavar="X",
        help="share of T that moving every atom must save (default 0.1)",
    )
    group.add_argument("--memory-cap", metavar="SIZE", help="most memory for one rank's values and halo, such as 2GB")
    group.add_argument(
        "--ranks-per-node", type=int, metavar="K", help="price messages within and between nodes of K ranks apart"
    )

    group = parser.add_argument_group("machine")
    group.add_argument(
        "--machine", metavar="FILE", help="as written by `python -m tools calibrate`; the flags below override it"
    )
    group.add_argument("--flop-rate", type=float, metavar="F", help="useful flop/s of one rank (default 8e9)")
    group.add_argument("--bandwidth", type=float, metavar="B", help="bytes/s (default 5e9)")
    group.add_argument("--latency", type=float, metavar="L", help="seconds per halo rank (default 2e-6)")
    group.add_argument("--node-bandwidth", type=float, metavar="B", help="within a node (default 1e10)")
    group.add_argument("--node-latency", type=float, metavar="L", help="within a node (default 4e-7)")
    group.add_argument("--link-bandwidth", type=float, metavar="B", help="for all of a node's ranks (default 1.25e10)")
    return parser


def _machine(options: argparse.Namespace, usual: Machine) -> Machine:
    machine = Machine.read(options.machine) if options.machine else usual
    if options.flop_rate is not None:  # which then stands for all of a triplet's time
        machine = replace(machine, flop_rate=options.flop_rate, triplet_time=0, byte_time=0)
    network = {name: getattr(options, name) for name in ("bandwidth", "latency", *NOMINAL_NODES)}
    return replace(machine, **{name: value for name, value in network.items() if value is not None})


def _require(options: argparse.Namespace, source: str | None, knows_products: bool) -> None:
    a, b = (options.a if options.ra is None else options.ra), (options.b if options.rb is None else options.rb)
    missing = ["a structure, or a matrix file"] * (source is None)
    missing += ["--ranks P, the number of MPI ranks"] * (options.ranks is None and not options.start)
    if not (a is None and b is None and (knows_products or options.mix)):
        missing += cli.missing_factors(a, b)
    example = cli.typed(source or "slab.xyz", "--ranks", options.ranks or 4) + " --ra 8.46 --rb 4.23" * (
        not knows_products
    )
    cli.require("arguments are missing", missing, f"python -m balance {example} -o bundles.json")


def _draw(result: Bundles, bundle_file: str | None, picture: str) -> None:
    """Runs the report command, as `tools` lies above this package."""
    with tempfile.TemporaryDirectory() as folder:
        if not bundle_file:
            result.write(bundle_file := os.path.join(folder, "bundles.json"))
        command = [sys.executable, "-m", "_halomul", "report", f"--output={picture}", "--", bundle_file]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise Failure(f"{picture} could not be drawn: {done.stderr.strip().removeprefix('error: ')}")


def _following(options: argparse.Namespace, source: str, result: Bundles) -> str:
    if options.conquest or options.conquest_blocks:
        return "Next: add the lines above to Conquest_input, and run CONQUEST."
    if not options.output:
        return (
            "The bundles were not kept" if options.picture else "Nothing was written"
        ) + ": give -o FILE to keep them."
    flags = [word for name in _FOR_THE_RUN if (given := getattr(options, name)) for word in (f"--{name}", given)]
    run = cli.typed(source, *flags, "--bundles", options.output, "--report", "run.json")
    return f"Next: mpirun -n {result.ranks} python -m multiply {run}"


@guarding_inputs()
def main() -> None:
    options, ahead.expected.command = _parser().parse_args(), "balance"
    if not (source := options.structure or options.a):
        _require(options, None, bool(options.start))
    if options.picture:
        one_of(f"the extension of {options.picture}", Path(options.picture).suffix.lower()[1:], _PICTURES)
    outputs = [options.output, options.conquest, options.conquest_blocks, options.picture]
    check_outputs(outputs, [source, options.a, options.b, options.machine, options.measured])
    old = load_bundles(options.start)
    if options.start and options.output:
        allow_update(options.start, options.output)
    system = load_system(
        source, options.block_size, options.repeat, Conventions.from_flags(options), old, options.gamma
    )
    check_outputs(outputs)  # now that the files beside the structure are known
    cli.say_read(options, system.description())
    _require(options, source, bool(old or system.run or is_matrix_file(system.name)))
    passed_on = "ra rb rc a b mix dtype grid method seed effort time_limit memory_cap migration ranks_per_node conquest"
    result = balance(
        system,
        options.ranks,
        machine=_machine(options, usual_machine(system, old, options.ranks_per_node)),
        measured=options.measured,
        start=old,
        progress=True,
        conquest_blocks=options.conquest_blocks,
        **{name: getattr(options, name) for name in passed_on.split()},
    )
    if options.output:
        result.write(options.output)
    print(to_json(result.document()).rstrip() if options.json else summary(result, options.conquest))
    if options.picture:
        _draw(result, options.output, options.picture)
    if not options.json:
        print(cli.closing(outputs, _following(options, source, result)))


if __name__ == "__main__":
    collect_garbage_seldom()
    cli.run(main)
