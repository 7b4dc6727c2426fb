"""python -m multiply dos: the density of states and the Fermi level."""

import argparse
import re
from typing import Any

from multiply.bands import density_of_states
from multiply.commands import spectra
from multiply.commands.sources import energy
from multiply.ranks.team import Team

_EXAMPLES = """examples:
  python -m multiply dos hamiltonian.h5 --electrons 9748 --temperature 300K -o dos.png
  python -m multiply dos slab.TSHS --window -inf inf --atoms surface=0-15 molecule=64,65 --save dos.json"""


def _part(word: str) -> tuple[str, list[int]]:
    name, _, atoms = word.rpartition("=")
    if not re.fullmatch(r"\d+(-\d+)?(,\d+(-\d+)?)*", atoms):
        raise argparse.ArgumentTypeError(f"expected atoms such as 0-15,20 or surface=0-15, not {word!r}")
    spans = [[int(end) for end in span.split("-")] for span in atoms.split(",")]
    return name or atoms, [atom for span in spans for atom in range(span[0], span[-1] + 1)]


def _options(arguments: list[str]) -> argparse.Namespace:
    parser, group = spectra.parser_with_levels("dos", "Find the density of states and the Fermi level.", _EXAMPLES)
    add = group.add_argument
    add(
        "--broadening",
        type=energy,
        metavar="E",
        help="a Gaussian's standard deviation (default: by the window and grid)",
    )
    add("--accuracy", type=energy, metavar="E", help="of the Fermi level (default: about 5 meV)")
    add("--atoms", type=_part, nargs="+", metavar="NAME=0-15,20", help="parts, counted from 0 (default: by element)")
    return spectra.parse(parser, arguments)


def main(arguments: list[str]) -> None:
    options = _options(arguments)
    given = spectra.read(options, "dos", True, leaves_gamma=max(options.kgrid or [1]) > 1)
    settings: dict[str, Any] = {
        name: given.sources.in_unit(f"--{name}", getattr(options, name)) for name in ("broadening", "accuracy")
    }
    parts = options.atoms and dict(options.atoms)
    result = density_of_states(
        given.h,
        given.s,
        given.electrons,
        window=given.window,
        parts=parts,
        **settings,
        **given.for_fermi,
        **given.keywords,
    )
    factor, unit = given.shown
    low, high = factor * result.energies[[0, -1]]
    summary = [
        spectra.fermi_line(given, result.fermi_level, result.fermi_error, result.kgrid),
        f"density of states from {low:.3f} to {high:.3f} {unit}, broadened by {factor * result.broadening:.2g}, "
        f"by the {result.method} method",
    ]
    figures = "fermi_level", "fermi_error", "kgrid", "broadening", "roughness", "method"
    document = {name: getattr(result, name) for name in figures}
    document |= {"energies": result.energies.tolist(), "total": result.total.tolist()}
    document |= {"parts": {name: own.tolist() for name, own in result.parts.items()}, "unit": given.sources.unit}
    following = "" if options.output or options.save else "Next: -o dos.png draws it, and --save keeps it."
    if result.method == "sparse" and not given.window:
        following += "\nThese are the bands near the Fermi level. --window -inf inf takes the whole spectrum."

    def write() -> None:
        if options.output:
            from multiply.commands import pictures

            pictures.draw_density(options.output, result, bool(given.window), factor, unit)
        spectra.finish(options, document, summary, following.strip())

    Team.of().from_first(write)
