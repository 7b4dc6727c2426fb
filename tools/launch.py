"""Running our own commands on real ranks, from a tool that is not itself under MPI."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from balance import Bundles, Machine
from multiply.ranks.launcher import usable_cores
from shared.base.errors import Failure, InputError
from shared.formats.structures.by_ase import without_mpi


def cores() -> int:
    return len(usable_cores())


def run_json(ranks: int, *arguments: object, bound: bool = False) -> Any:
    """The output of `halomul ... --json`. With `bound`, each rank keeps to a core."""
    return run_python(ranks, "-m", "_halomul", *arguments, "--json", bound=bound)


def run_python(ranks: int, *arguments: object, bound: bool = False) -> Any:
    """What it prints, which is JSON."""
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}")
    if ranks > 1 and not launcher:
        raise InputError("no mpiexec was found. Load the site's MPI module, or run `pip install mpich`")
    prefix = [str(launcher), "-n", str(ranks), *("--bind-to", "core") * bound] * (ranks > 1)
    command = [*prefix, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=dict(os.environ), stdin=subprocess.DEVNULL)
    if done.returncode:
        raise Failure(f"{' '.join(command)} failed:\n{done.stderr.strip()}")
    return json.loads(done.stdout)


def reported(ranks: int, *arguments: object, bound: bool = False) -> Any:
    """The run file of `python -m ...`."""
    with tempfile.TemporaryDirectory() as folder:
        run_json(ranks, *arguments, "--report", path := Path(folder, "run.json"), bound=bound)
        return json.loads(path.read_text())


def real_product(atoms: Any, ranks: int, *flags: object, bundles: Bundles | None = None, threads: int = 1) -> Any:
    """The measurements by rank of `python -m multiply`, on a file's path or on atoms."""
    with tempfile.TemporaryDirectory() as folder:
        structure, bundle_file = atoms, Path(folder, "bundles.json")
        if not isinstance(atoms, str):
            with without_mpi():
                atoms.write(structure := Path(folder, "atoms.xyz"), parallel=False)
        if bundles:
            bundles.write(bundle_file)
        flags += ("--bundles", bundle_file) * bool(bundles)
        return run_json(ranks, "multiply", structure, "--threads", threads, "--calls", 7, *flags)["measured"]


def machine_for(path: str | None, *flags: object) -> Machine:
    """The machine in this file, or else this one, calibrated now."""
    return Machine.read(path) if path else Machine.of(run_json(min(cores(), 2), "calibrate", *flags))
