"""What the three commands have in common: flags, warnings, and how errors end them."""

import argparse
import codecs
import io
import os
import re
import shlex
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from shared import __version__
from shared.base.errors import Failure, InputError, InputWarning, in_command

_PLAIN = {
    "→": "->", "×": "x", "·": "*", "Å": "A", "Γ": "Gamma", "η": "eta", "µ": "u", "μ": "mu", "≥": ">=", "≤": "<=",
    "°": " deg", "–": "-", "−": "-", "±": "+-", "²": "^2", "³": "^3",
}  # fmt: skip


def _as_typed(text: str) -> str:
    """Puts commands in the form by which this one was started."""
    return (
        re.sub(r"python\s+-m\s+(tools\s+|multiply\s+(?=density|bands|dos))?", "halomul ", text)
        if sys.argv[:1] == ["halomul"]
        else text
    )


def _in_plain_letters(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_PLAIN.get(sign, "?") for sign in error.object[error.start : error.end]), error.end


def _spell_out_signs() -> None:
    """Where the terminal's encoding lacks them."""
    codecs.register_error("halomul", _in_plain_letters)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="halomul")


class Parser(argparse.ArgumentParser):
    """Raises on bad flags, so that under MPI one rank can speak for all."""

    def __init__(self, **kwargs: Any) -> None:
        _spell_out_signs()
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **kwargs)
        self.add_argument("--version", action="version", version=f"halomul {__version__}")

    def error(self, message: str) -> NoReturn:
        example = next((line.strip() for line in (self.epilog or "").split("\n")[1:]), "")
        advice = f". For example: {example}" if example and not example.endswith("--help") else ""
        raise InputError(message + _as_typed(f" (see {self.prog} --help){advice}"))

    def parse_args(self, *arguments: Any, **options: Any) -> Any:
        in_command.set(True)  # messages name flags from here on
        return super().parse_args(*arguments, **options)

    def format_help(self) -> str:
        return _as_typed(super().format_help())


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the results as JSON instead of a table")


def add_structure_options(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("structure")
    group.add_argument(
        "--format", type=str.lower, metavar="NAME", help="of the structure, such as xyz, pdb or lammps-data"
    )
    group.add_argument("--block-size", metavar="SIZE", help="orbitals per atom: 4 (the default) or H=1,O=4")
    group.add_argument(
        "--repeat", type=int, nargs=3, metavar="N", help="make a supercell; matrices from files are repeated too"
    )
    group.add_argument(
        "--gamma", action="store_true", default=None, help="matrices hold only sums over periodic images, as at Γ"
    )
    group.add_argument("--units", choices=("bohr", "angstrom"), type=str.lower, help="of a CONQUEST coordinate file")
    group.add_argument(
        "--coordinates", choices=("fractional", "cartesian"), type=str.lower, help="of a CONQUEST coordinate file"
    )
    group.add_argument(
        "--species", metavar="O,H", help="of a CONQUEST coordinate file, in order; all three override Conquest_input"
    )
    return group


def add_product(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group(
        "the product C = A·B",
        "A matrix file is ours, Matrix Market's or another program's; FILE:NAME picks one of several.",
    )
    for name in "ab":
        either = group.add_mutually_exclusive_group()
        either.add_argument(f"--r{name}", type=float, metavar="R", help=f"cut-off of {name.upper()}, in Å")
        either.add_argument(f"--{name}", metavar="FILE", help=f"take {name.upper()} from a matrix file")
    group.add_argument("--rc", type=float, metavar="R", help="cut-off of C, in Å (default: keep everything)")
    return group


def say_read(options: argparse.Namespace, line: str) -> None:
    """JSON keeps the standard output to itself."""
    print(line, file=sys.stderr if options.json else sys.stdout, flush=True)


def require(what: str, missing: list[str], example: str) -> None:
    """Name all the arguments that are missing at once."""
    if missing:
        listed = "; and ".join(filter(None, ("; ".join(missing[:-1]), missing[-1])))
        raise InputError(f"{what}: give {listed}. For example: {_as_typed(example)}")


def missing_factors(a: object, b: object) -> list[str]:
    return [
        f"--r{name} R, the cut-off of {name.upper()} in Å, or --{name} FILE"
        for name, given in zip("ab", (a, b), strict=True)
        if given is None
    ]


def typed(*words: object) -> str:
    """Quotes the words as a shell needs them."""
    return shlex.join(map(str, words))


def closing(written: Sequence[str | None], following: str) -> str:
    """The last lines of a command: the files that it wrote, and what to do next."""
    files = [name for name in written if name]
    listed = " and ".join(filter(None, (", ".join(files[:-1]), *files[-1:])))
    return (f"Wrote {listed}.\n" if files else "") + _as_typed(following)


def print_warnings(speak: bool = True) -> None:
    """Show doubts about the input as plain lines, each once."""
    usual, said = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *where)
        elif speak and str(message) not in said:
            said.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show  # type: ignore[assignment]
    warnings.simplefilter("always", InputWarning)


def explain(error: BaseException) -> tuple[str, int]:
    """What to print, and the exit status."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 130
    if isinstance(error, MemoryError):
        return f"error: out of memory. {error}", 1
    if isinstance(error, InputError | OSError | Failure):
        return f"error: {error}", 2 if isinstance(error, InputError) else 1
    return "".join(traceback.format_exception(error)).rstrip(), 1


def run(main: Callable[[], None]) -> NoReturn:
    """Run a command that has no other ranks to think of."""
    print_warnings()
    try:
        main()
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        message, status = explain(error)
        print(message, file=sys.stderr)
        sys.exit(status)
    sys.exit(0)


def table(header: list[str], rows: list[list[str]]) -> str:
    """Columns of text: the first flush left, the rest flush right."""
    widths = [max(len(row[n]) for row in [header, *rows]) for n in range(len(header))]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in [header, *rows]
    )
