"""What `bands` and `dos` share: their flags, their matrices and their results."""

import argparse
import re
from typing import Any, NamedTuple

from multiply import Matrix
from multiply.bands.problem import METHODS
from multiply.commands import common, launch, sources
from multiply.commands.sources import IN_EV, Energy, Sources, energy
from multiply.ranks.team import Team
from multiply.storage.opening import opened_on_first
from shared.base import cli
from shared.base.errors import InputError
from shared.base.output import to_json, write_text
from shared.formats.matrices import OpenFiles


def parser_with_levels(command: str, description: str, examples: str) -> tuple[cli.Parser, Any]:
    """Returns also the group of flags that say which levels are wanted."""
    parser = cli.Parser(prog=f"python -m multiply {command}", description=description, epilog=examples)
    sources.add_files(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="draw a picture, as .png, .pdf or .svg")
    parser.add_argument("--save", metavar="FILE", help="write the numbers, as --json prints them")
    group = parser.add_argument_group("levels", "An energy is in H's unit, or has its own, as in -2eV or 300K.")
    sources.add_electrons(group)
    add = group.add_argument
    add("--window", type=energy, nargs=2, metavar=("LOW", "HIGH"), help="take the levels between these energies")
    add("--temperature", type=energy, default=Energy(0.0), metavar="E", help="kT, for the Fermi level")
    add(
        "--kgrid", type=int, nargs=3, metavar="N", help="a grid through Γ, for the Fermi level (default: it is refined)"
    )
    add("--method", choices=METHODS, help="LAPACK, or spectrum slicing (default: by the size of the cell)")
    sources.add_conventions(group)
    return parser, group


def parse(parser: cli.Parser, arguments: list[str]) -> argparse.Namespace:
    """argparse would take -2eV or -0.5,0,0 for a flag, but not with a space before it."""
    common.add_layout_options(parser)
    return launch.parse(parser, [f" {word}" if re.match(r"-(\.?\d|inf)", word) else word for word in arguments])


class Given(NamedTuple):
    sources: Sources
    h: Any  # a matrix, or a pair of them
    s: Matrix | None
    electrons: Any  # None, a number or a pair
    window: Any
    keywords: dict[str, Any]  # for both library functions
    for_fermi: dict[str, Any]

    @property
    def shown(self) -> tuple[float, str]:
        """The factor to the unit in which energies are shown, and its name."""
        return (IN_EV[self.sources.unit], "eV") if self.sources.unit else (1.0, "units of H")


def read(options: argparse.Namespace, command: str, is_counted: bool, leaves_gamma: bool = False) -> Given:
    """With `leaves_gamma`, a file of sums over images is read as the nearest images, if its cell is large enough."""
    common.set_threads(options)
    team, files, name = Team.of(), OpenFiles(), options.hamiltonian
    if picture := options.output:
        from shared import style

        team.from_first(lambda: style.picture_format(picture))
    found = opened_on_first(team, name, files, lambda: Sources.of(options, files.matrix(name), command, is_counted))
    window = options.window and [found.in_unit("--window", end) for end in options.window]
    for_fermi = {"temperature": found.in_unit("--temperature", options.temperature), "kgrid": options.kgrid}
    if found.header.is_gamma and not options.gamma:
        options.gamma = not (options.repeat or leaves_gamma)
    source, written = options.structure or found.file, [options.output, options.save]
    layout, _ = common.make_layout(options, source, files, found.paths, options.save, (), found.remark(), False)
    h, s = common.read_matrices(found, layout, files)
    common.check_outputs_again(written)
    counts = [count * found.cells_in(h[0]) for count in found.electrons or ()]
    if len(counts) > len(h):
        raise InputError("two electron counts need an H for each spin: give their sum, or --spin-down")
    per_state = options.electrons_per_state or found.header.electrons_per_state
    keywords = {"electrons_per_state": per_state, "method": options.method, "progress": True}
    hamiltonian, electrons = (tuple(own) if len(own) > 1 else next(iter(own), None) for own in (h, counts))
    return Given(found, hamiltonian, s, electrons, window, keywords, for_fermi)


def fermi_line(given: Given, level: Any, error: float, kgrid: tuple[int, ...]) -> str:
    factor, unit = given.shown
    levels = " and ".join(f"{factor * own:.4f}" for own in (level if isinstance(level, tuple) else [level]))
    return (
        f"Fermi level {levels} {unit}, within about {factor * error:.1e}, from the {'×'.join(map(str, kgrid))} k-grid"
    )


def finish(options: argparse.Namespace, document: dict[str, Any], summary: list[str], following: str) -> None:
    """Rank 0 alone calls it."""
    if options.save:
        write_text(options.save, to_json(document))
    closing = cli.closing([options.output, options.save], following)
    print((to_json(document) if options.json else "\n".join([*summary, closing])).rstrip())
