"""python -m balance"""

import argparse
from dataclasses import replace

from _halomul import collect_garbage_seldom
from balance.api import METHODS, balance
from balance.jobs import usual_machine
from balance.model.machine import NOMINAL_NODES, Machine
from balance.summary import summary
from shared.base import cli
from shared.base.errors import InputError
from shared.base.output import check_outputs, to_json
from shared.bundles import load_bundles
from shared.formats.base import Conventions
from shared.sizes import DTYPES
from shared.system import load_system

_EXAMPLES = """examples:
  python -m balance protein.pdb --ranks 48 --ra 8.46 --rb 4.23 -o bundles.json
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


def main() -> None:
    options = _parser().parse_args()
    if not (source := options.structure or options.a):
        raise InputError("give a structure, or a matrix file with --a")
    check_outputs(
        [options.output, options.conquest, options.conquest_blocks],
        [source, options.a, options.b, options.machine, options.measured],
    )
    old = load_bundles(options.start)
    system = load_system(
        source, options.block_size, options.repeat, Conventions.from_flags(options), old, options.gamma
    )
    cli.say_read(options, system.description())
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
    if not (options.output or options.conquest or options.conquest_blocks or options.json):
        print("Nothing was written: give -o FILE to keep these bundles.")


if __name__ == "__main__":
    collect_garbage_seldom()
    cli.run(main)
