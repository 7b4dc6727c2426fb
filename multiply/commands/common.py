"""The flags and the set-up that the commands share."""

import argparse
import os
from collections.abc import Sequence

from multiply.commands import cross_checks
from multiply.commands.sources import Sources
from multiply.layout import Layout, layout_of
from multiply.matrix import Matrix, read_matrix
from multiply.ranks.team import Team
from multiply.storage import export, given
from multiply.storage.distribution import Distribution
from shared.base import ahead, cli
from shared.base.errors import whole
from shared.base.output import check_outputs
from shared.bundles import Bundles, load_bundles
from shared.formats.base import Conventions
from shared.formats.matrices import OpenFiles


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


def set_threads(options: argparse.Namespace) -> None:
    if options.threads is not None:
        os.environ["OMP_NUM_THREADS"] = str(whole("--threads", options.threads))


def make_layout(
    options: argparse.Namespace,
    source: str,
    files: OpenFiles,
    inputs: Sequence[str | None],
    report: str | None = None,
    matrices: Sequence[str | None] = (),
    remark: str = "",
    is_output_a_matrix: bool = True,
) -> tuple[Layout, Bundles | None]:
    """Rank 0 opens the structure and the bundles, and makes sure that the outputs can be written."""
    team = Team.of()
    if team.size > 1:
        ahead.expected.compile_common()

    def bundles_of() -> Bundles | None:
        check_outputs([options.output, report, *matrices], [source, options.bundles, *inputs])
        bundles = load_bundles(options.bundles)
        if bundles:
            bundles.check_ranks(team.size, source)
        return bundles

    how = given.Reading(options.block_size, options.repeat, options.gamma, Conventions.from_flags(options))
    atoms, bundles = given.from_path(team, source, how, files, bundles_of)
    if team.rank == 0:
        cli.say_read(options, atoms.description() + remark)
    distribution = Distribution.of(team, atoms, bundles, options.grid)
    for path in filter(None, (options.output if is_output_a_matrix else None, *matrices)):
        export.check_target(distribution, path, given=getattr(options, "output_format", None))
    return layout_of(distribution), bundles


def read_matrices(
    sources: Sources, layout: Layout, files: OpenFiles, threshold: float = 0.0
) -> tuple[list[Matrix], Matrix | None]:
    """Returns each spin's H, and S once it has been checked. Blocks under the threshold are dropped."""

    def read(path: str) -> Matrix:
        matrix = read_matrix(layout, path, files)
        return matrix.drop(threshold) if threshold else matrix

    h, s = [read(path) for path in sources.hamiltonians], read(sources.overlap) if sources.overlap else None
    if s is not None and layout.has_positions:
        cross_checks.check_overlap(s, str(sources.overlap))
    return h, s


def closing(options: argparse.Namespace, written: Sequence[str | None]) -> str:
    named = cli.typed(*filter(None, (options.bundles, options.report)))
    following = f"Next: python -m tools report {named} -o report.html"
    if not options.report:
        following = "Next: add --report run.json, and `python -m tools report` will draw each rank's times."
    return cli.closing([*written, options.report], following)


def check_outputs_again(outputs: Sequence[str | None]) -> None:
    """Call it once the matrices have been read, and so all the files beside them are known."""
    Team.of().from_first(lambda: check_outputs(outputs))
