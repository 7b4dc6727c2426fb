"""halomul COMMAND: the same programs as `python -m` runs, whatever files the working folder holds."""

import runpy
import sys
from pathlib import Path

from _halomul import ROOT, collect_garbage_seldom, require_own

_COMMANDS = {
    "balance": ("balance", "share the atoms out among the ranks"),
    "multiply": ("multiply", "multiply two matrices, under mpirun"),
    "density": ("multiply", "find the density matrix from H and S, under mpirun"),
    "bands": ("multiply", "find the bands around the electron count, also of a large cell"),
    "dos": ("multiply", "find the density of states and the Fermi level"),
    "report": ("tools", "draw bundle files and runs"),
    "example": ("tools", "write an example structure, and H and S for it"),
    "embed": ("tools", "write the C and Fortran interface"),
    "compile": ("tools", "fill the compile cache before a job"),
    "pairs": ("tools", "print the paper's pair-count estimates"),
    "calibrate": ("tools", "measure this machine for the balancer, under mpirun"),
    "scaling": ("tools", "emulate a structure on many ranks"),
    "bench": ("tools", "run benchmarks"),
}
_USAGE = "usage: halomul COMMAND [--help]\n\n" + "\n".join(f"  {n:<10} {text}" for n, (_, text) in _COMMANDS.items())


def main() -> None:
    if (here := Path.cwd().resolve()) != ROOT:  # an empty entry in PYTHONPATH brings it in
        sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != here]
    command = "".join(sys.argv[1:2])
    if command in ("-h", "--help"):
        print(_USAGE)
        return
    if command not in (*_COMMANDS, "--version"):
        print(
            f"error: {f'there is no command {command!r}' if command else 'give a command'}\n{_USAGE}", file=sys.stderr
        )
        sys.exit(2)
    package = _COMMANDS[command][0] if command in _COMMANDS else "tools"
    try:
        require_own("shared", *(("tools", "balance", "multiply") if package == "tools" else (package,)))
    except ImportError as error:
        sys.exit(f"error: {error}")
    collect_garbage_seldom()
    sys.argv[:] = ["halomul", *sys.argv[1 + (command == package) :]]
    runpy.run_module(package, run_name="__main__")


if __name__ == "__main__":
    main()
