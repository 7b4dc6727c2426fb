"""One round of balancing from measurement, on two real ranks."""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from balance import balance
from multiply.ranks.launcher import usable_cores
from shared.base.errors import InputError
from shared.formats.structures.by_ase import without_mpi
from tools import launch, systems
from tools.bench import CROSS_OVER, Rows, data_folder, judged
from tools.chemistry import Molecule, crystallite

_VACUUM = 4.0  # Å between the crystallite and the water
_TRIES = 5


@contextlib.contextmanager
def _rival_on(core: int) -> Iterator[None]:
    """A process that takes half of a core's time."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            os.sched_setaffinity(rival.pid, {core})
            yield
        finally:
            rival.kill()


def _excess(run: Any) -> float:
    """The slowest rank's time over that of an even finish at the same speeds. Noise that hits both ranks cancels."""
    work, seconds = (np.array(run["measured"][name]) for name in ("work", "work_time"))
    return float(seconds.max() * (work / seconds).sum() / work.sum())


def _round(name: str, structure: Path, bundles: Path, command: list[object], least: float | None) -> Rows:
    """Balances by the median of three runs. Runs before and after then take turns, so both meet the same noise."""

    def run(path: Path) -> Any:
        return launch.reported(2, *command, "--bundles", path, "--threads", 1, bound=True)

    new = balance(structure, start=bundles, measured=sorted((run(bundles) for _ in range(3)), key=_excess)[1])
    new.write(after := bundles.with_name("after.json"))
    pairs = [(run(bundles), run(after)) for _ in range(_TRIES)]
    before, later = np.median([list(map(_excess, pair)) for pair in pairs], axis=0)
    ratio = np.median([max(now["measured"]["total_time"]) / max(old["measured"]["total_time"]) for old, now in pairs])
    yield judged(f"{name}: slowest rank over an even finish, before", before)
    yield judged(f"{name}: the same after one round", later)
    yield judged(f"{name}: share of the possible gain", (before - later) / (before - 1), least)
    yield judged(f"{name}: whole time after, over before", ratio)
    yield judged(f"{name}: share of the atoms that moved", new.record["search"]["migrated_share"])


def _mid_gap(molecule: Molecule) -> float:
    return float(molecule.exact.levels[molecule.electrons // 2 - 1 :][:2].mean())


def _side_by_side(left: Molecule, right: Molecule) -> Molecule:
    """They do not interact, and the right one's levels are shifted so that they share a gap."""
    moved = right.atoms.copy()
    moved.positions += left.atoms.positions.mean(axis=0) - moved.positions.mean(axis=0)
    moved.positions[:, 0] += left.atoms.positions[:, 0].max() - moved.positions[:, 0].min() + _VACUUM
    right = replace(right, h=right.h + (_mid_gap(left) - _mid_gap(right)) * right.s)
    h, s = scipy.linalg.block_diag(left.h, right.h), scipy.linalg.block_diag(left.s, right.s)
    return Molecule(left.atoms + moved, np.r_[left.sizes, right.sizes], h, s, left.electrons + right.electrons)


def run(options: argparse.Namespace) -> Rows:
    if launch.cores() < 2 or not hasattr(os, "sched_setaffinity"):
        raise InputError("this benchmark needs two cores that processes can be bound to")
    water = Molecule.read(data_folder(options, "hamiltonians") / "water900.npz")
    with tempfile.TemporaryDirectory() as folder:
        atoms, h, s, bundles = (Path(folder, name) for name in ("atoms.xyz", "H.h5", "S.h5", "bundles.json"))
        with without_mpi():
            systems.random_box(3000, options.seed).write(atoms, parallel=False)
        balance(atoms, 2, *CROSS_OVER).write(bundles)
        with _rival_on(sorted(usable_cores())[1]):
            yield from _round("a rank at half speed", atoms, bundles, ["multiply", atoms, "--calls", 10], 0.8)

        both = _side_by_side(water, Molecule.by_tight_binding(crystallite("C", 150)))
        for matrix, path in zip(both.matrices(), (h, s), strict=True):
            matrix.write(path)
        balance(h, 2, *CROSS_OVER).write(bundles)
        solve = ["multiply", "density", h, "--overlap", s, "--electrons", both.electrons, "--accuracy", 1e-5]
        solve += ["--method", "screened"]
        yield from _round("diamond beside water", h, bundles, solve, None)
