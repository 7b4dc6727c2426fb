"""python -m balance"""

import argparse
from dataclasses import replace

from balance.api import METHODS, balance
from balance.model.machine import Machine
from balance.summary import summary
from shared.base import cli
from shared.base.errors import InputError
from shared.base.output import check_outputs, to_json
from shared.bundles import load_bundles
from shared.formats.conquest import Conventions
from shared.sizes import DTYPES
from shared.system import load_system

_EXAMPLES = """examples:
  python -m balance protein.pdb --ranks 48 --ra 8.46 --rb 4.23 -o bundles.json
  python -m balance moved.pdb --ranks 48 --start bundles.json -o new.json
  python -m balance coords.dat --ranks 64 --ra 8.46 --rb 4.23 --conquest make_prt.dat"""


def _parser() -> argparse.ArgumentParser:
    parser = cli.Parser(
        prog="python -m balance",
        description="Share atoms among ranks so that the slowest rank's product is quickest.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("structure", nargs="?", help="XYZ, PDB, CIF, POSCAR, CONQUEST coordinates, or a matrix file")
    parser.add_argument("--ranks", type=int, required=True, metavar="P", help="number of MPI ranks")
    parser.add_argument("-o", "--output", metavar="FILE", help="the bundle file to write")
    parser.add_argument("--conquest", metavar="FILE", help="also write CONQUEST's partition file (make_prt.dat)")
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
        "--migration",
        type=float,
        default=0.1,
        metavar="X",
        help="share of T that moving every atom must save (default 0.1)",
    )
    group.add_argument("--memory-cap", metavar="SIZE", help="most memory for one rank's values and halo, such as 2GB")
    group.add_argument(
        "--ranks-per-node", type=int, metavar="K", help="number the bundles so that heavy links stay inside a node"
    )

    group = parser.add_argument_group("machine")
    group.add_argument(
        "--machine", metavar="FILE", help="as written by `python -m tools calibrate`; the flags below override it"
    )
    group.add_argument("--flop-rate", type=float, metavar="F", help="useful flop/s of one rank (default 8e9)")
    group.add_argument("--bandwidth", type=float, metavar="B", help="bytes/s (default 5e9)")
    group.add_argument("--latency", type=float, metavar="L", help="seconds per halo rank (default 2e-6)")
    return parser


def main() -> None:
    options = _parser().parse_args()
    if not (source := options.structure or options.a):
        raise InputError("give a structure, or a matrix file with --a")
    check_outputs([options.output, options.conquest], [source, options.a, options.b, options.machine])
    old = load_bundles(options.start)
    if old and not (options.a or options.b or options.mix) and options.ra is None and options.rb is None:
        job = old.job  # the same products as last time
        options.ra, options.rb, options.rc = job.get("ra"), job.get("rb"), options.rc or job.get("rc")
        options.mix = [[entry.get(name) for name in ("ra", "rb", "rc", "weight")] for entry in job.get("also", [])]
    machine = (
        Machine.read(options.machine) if options.machine else Machine.of(old.record.get("machine", {}) if old else {})
    )
    given = {
        name: getattr(options, name)
        for name in ("flop_rate", "bandwidth", "latency")
        if getattr(options, name) is not None
    }
    passed_on = "ra rb rc a b mix dtype grid method seed effort time_limit memory_cap migration ranks_per_node conquest"
    result = balance(
        load_system(source, options.block_size, options.repeat, Conventions.from_flags(options), old),
        options.ranks,
        machine=replace(machine, **given),
        start=old,
        progress=True,
        **{name: getattr(options, name) for name in passed_on.split()},
    )
    if options.output:
        result.write(options.output)
    print(to_json(result.document()).rstrip() if options.json else summary(result))
    if not (options.output or options.conquest or options.json):
        print("Nothing was written: give -o FILE to keep these bundles.")


if __name__ == "__main__":
    cli.run(main)
