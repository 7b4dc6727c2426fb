"""halomul inside a Fortran program."""

import argparse
import subprocess
import tempfile
from pathlib import Path

from multiply.embed import kit
from shared.base.errors import Failure
from tools.bench import Rows, judged

_CELLS, _SHARE = 2, 1.0  # 64 atoms, and all the calls of a self-consistent run
_MOST_SECONDS = 1800


def _make(folder: str, *arguments: str) -> str:
    done = subprocess.run(
        ["make", "-s", "-C", folder, *arguments], capture_output=True, text=True, timeout=_MOST_SECONDS, check=False
    )
    if done.returncode:
        raise Failure(f"the replay could not be built or run: {(done.stdout + done.stderr)[-1000:]}")
    return done.stdout


def replay(options: argparse.Namespace) -> Rows:
    """The products of a run of CONQUEST, on one rank and one thread. A short run first fills the compile cache."""
    with tempfile.TemporaryDirectory() as folder:
        kit.write(Path(folder))
        for share in (1e-6, _SHARE):
            printed = _make(folder, "run_replay", "RANKS=1", "OMP_NUM_THREADS=1", f"REPLAY={_CELLS} {share}")
    in_all, products, transfers = map(float, printed.partition("transfers:")[2].split()[:3])
    yield judged("products (s)", products)
    yield judged("transfers, over the products", transfers / products, most=1 / 3)
    yield judged("naming, planning and the calls themselves, over the products", (in_all - transfers) / products - 1)
