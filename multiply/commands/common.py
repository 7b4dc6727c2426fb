"""The flags and the set-up that the two commands share."""

import argparse
from collections.abc import Sequence

from multiply.layout import Layout
from multiply.ranks.team import Team
from multiply.storage import export
from multiply.storage.opening import opened_on_first
from shared.base import cli
from shared.base.output import check_outputs
from shared.bundles import Bundles, load_bundles
from shared.formats.base import Conventions
from shared.system import System, load_system


def add_layout_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    cli.add_json(parser)
    group = cli.add_structure_options(parser)
    either = group.add_mutually_exclusive_group()
    either.add_argument("--bundles", metavar="FILE", help="from `python -m balance` (default: a plain split)")
    either.add_argument(
        "--grid", type=int, nargs=3, metavar="N", help="partitions along each axis, for the plain split"
    )
    running = parser.add_argument_group("running")
    running.add_argument(
        "--threads", type=int, metavar="T", help="per rank (default: OMP_NUM_THREADS, or the rank's share of the cores)"
    )
    return running


def make_layout(
    options: argparse.Namespace,
    source: str,
    inputs: Sequence[str | None],
    report: str | None = None,
    matrices: Sequence[str | None] = (),
    remark: str = "",
) -> tuple[Layout, Bundles | None]:
    """Rank 0 reads the structure and the bundles, and makes sure that the outputs can be written."""
    team = Team.of()

    def load() -> tuple[System, Bundles | None]:
        check_outputs([options.output, report, *matrices], [source, options.bundles, *inputs])
        bundles = load_bundles(options.bundles)
        if bundles:
            bundles.check_ranks(team.size, source)
        system = load_system(
            source, options.block_size, options.repeat, Conventions.from_flags(options), bundles, options.gamma
        )
        cli.say_read(options, system.description() + remark)
        for path in filter(None, (options.output, *matrices)):
            export.check_target(path, system.geometry, given=getattr(options, "output_format", None))
        return system, bundles

    system, bundles = opened_on_first(team, source, load)
    return Layout(system, bundles, grid=options.grid), bundles
