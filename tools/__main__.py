"""python -m tools"""

import argparse
import sys
from collections.abc import Callable

from _halomul import collect_garbage_seldom
from shared.base import cli
from shared.pairs import SILICON_DENSITY
from tools import commands


def _parser() -> cli.Parser:
    parser = cli.Parser(
        prog="python -m tools",
        description="Reports, benchmarks and example inputs.",
        epilog="example:\n  python -m tools report --help",
    )
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, action: Callable[[argparse.Namespace], None], purpose: str, example: str
    ) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", epilog=f"example:\n  {example}"
        )
        sub.set_defaults(action=action)
        cli.add_json(sub)
        return sub

    def radii(sub: argparse.ArgumentParser, required: bool) -> None:
        for name, usual in (("a", 8.46), ("b", 4.23)):
            sub.add_argument(
                f"--r{name}",
                type=float,
                default=usual,
                required=required,
                metavar="R",
                help=f"cut-off of {name.upper()}, in Å" + (f" (default {usual})" if not required else ""),
            )
        sub.add_argument("--rc", type=float, metavar="R", help="cut-off of C, in Å (default: their sum)")

    def machine(sub: argparse.ArgumentParser) -> None:
        sub.add_argument(
            "--machine", metavar="FILE", help="prices the emulated messages (default: calibrate this machine first)"
        )

    sub = command(
        "report",
        commands.report,
        "draw the load spread of bundle files and runs",
        "python -m tools report bundles.json run.json -o report.html",
    )
    sub.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="bundle files, each followed by its run if there is one; several are compared",
    )
    sub.add_argument("-o", "--output", metavar="FILE", help=".html, .png, .pdf or .svg")
    sub.add_argument("--csv", metavar="FILE", help="every rank's figures, in seconds and bytes")

    sub = command(
        "example",
        commands.example,
        "write an example structure of silicon or water, and H and S for it",
        "python -m tools example water --atoms 3000 --matrices",
    )
    sub.add_argument("kind", choices=commands.EXAMPLES)
    sub.add_argument("--atoms", type=int, metavar="N", help="about this many (default: 4096, 1728, 12288, 2000, 3000)")
    sub.add_argument("--seed", type=int, default=0)
    sub.add_argument("-o", "--output", metavar="FILE", help="default KIND.xyz")
    sub.add_argument("--matrices", action="store_true", help="for water or crystal: also write NAME.H.h5 and NAME.S.h5")

    sub = command("embed", commands.embed, "write the C and Fortran interface", "python -m tools embed halomul-kit")
    sub.add_argument("folder", metavar="DIR", help="it is made if need be")

    sub = command("compile", commands.precompile, "fill the compile cache before a job", "python -m tools compile")
    sub.add_argument("--block-size", metavar="SIZE", help="also compile products of these blocks: 4 or H=1,O=4")
    sub.add_argument("--complex", action="store_true", help="for complex matrices")

    sub = command(
        "pairs",
        commands.pair_counts,
        "print the paper's pair-count estimates and the kernel they favour",
        "python -m tools pairs 8.46 4.23 12.69",
    )
    for name in "abc":
        sub.add_argument(f"r{name}", type=float, metavar=f"R{name.upper()}", help=f"cut-off of {name.upper()}, in Å")
    sub.add_argument("--density", type=float, default=SILICON_DENSITY, help="atoms per Å³ (default: silicon's)")

    sub = command(
        "calibrate",
        commands.calibrate,
        "measure this machine for the balancer",
        "mpirun -n 2 python -m tools calibrate slab.xyz -o machine.json",
    )
    sub.add_argument("structure", nargs="?", help="the atoms that you will balance (default: random ones)")
    radii(sub, required=False)
    sub.add_argument("--ranks", type=int, metavar="P", help="that you will balance for (default: as many as now)")
    cli.add_structure_options(sub)
    sub.add_argument("-o", "--output", metavar="FILE", help="the file for `python -m balance --machine`")

    sub = command(
        "scaling",
        commands.scaling,
        "emulate a structure on many ranks, to learn how many are worth asking for",
        "python -m tools scaling protein.pdb --ra 8.46 --rb 4.23 --ranks 1 16 64 256",
    )
    sub.add_argument("structure")
    radii(sub, required=True)
    sub.add_argument("--ranks", type=int, nargs="+", metavar="P", help="default: powers of 4, down to 8 atoms per rank")
    machine(sub)
    sub.add_argument("-o", "--output", metavar="FILE", help="also draw it: .png, .pdf or .svg")
    cli.add_structure_options(sub)

    sub = command(
        "bench",
        commands.bench,
        "run benchmarks, on an otherwise idle machine",
        "python -m tools bench paper -o scaling.png",
    )
    sub.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(commands.SUITES)} (default: the first two)"
    )
    sub.add_argument("--seed", type=int, default=0, help="of the random structures")
    sub.add_argument("--all-sizes", action="store_true", help="kernels: every block size from 5 to 26")
    sub.add_argument("--data", metavar="FOLDER", help="the folder of real inputs, for the suites that use them")
    sub.add_argument("--water", metavar="FILE", help="kernels, predictions: a box of water, in place of the model one")
    sub.add_argument("--protein", metavar="FILE", help="balance, predictions: a protein to include")
    sub.add_argument("--hamiltonian", metavar="FILE", help="density: a SIESTA .TSHS or .HSX file")
    sub.add_argument("--electrons", type=float, metavar="N", help="density: in that file's cell")
    machine(sub)
    sub.add_argument("-o", "--output", metavar="FILE", help="paper: the scaling figures (default scaling.png)")
    return parser


def main() -> None:
    options = _parser().parse_args()
    options.action(options)


if __name__ == "__main__":
    collect_garbage_seldom()
    if sys.argv[1:2] == ["calibrate"]:
        from multiply.commands import launch

        launch.run(main)
    cli.run(main)
