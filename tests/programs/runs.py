"""Running the real programs on tiny inputs, and halomul on what they wrote. `make programs` installs them."""

import json
import os
import re
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from ase import Atoms
from support import ROOT, finish, python, start

from multiply import Layout, Matrix

PROGRAMS = Path(os.environ.get("HALOMUL_PROGRAMS", ROOT / ".programs")).absolute()

WATER = Atoms("OH2", [(2, 2, 2), (2.76, 2.59, 2), (1.24, 2.59, 2.1)], cell=[5, 5, 5], pbc=True)
# In a skewed cell, with one atom given outside it.
CHAIN = Atoms("H2", [(0.3, 0.2, 0.1), (-1.5, 0.4, 0.1)], cell=[(2.6, 0, 0), (0.7, 6.5, 0), (0, 0, 6.5)], pbc=True)


def chain_on_faces(fraction):
    """Its first atom has this fraction of each cell vector, which a program may wrap either way."""
    atoms = CHAIN.copy()
    atoms.positions += fraction * atoms.cell.sum(axis=0) - atoms.positions[0]
    return atoms


def rows(table):
    return "\n".join(" ".join(f"{number:.14f}" for number in row) for row in table)


def run(package, *command, env=None, may_fail=False):
    """In the working folder. Returns what it printed."""
    programs = PROGRAMS / package / "bin"
    assert programs.is_dir(), f"{programs} is missing: run `make programs`"
    settings = {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}", "OMP_NUM_THREADS": "1"} | (env or {})
    done = finish(start([programs / command[0], *command[1:]], settings), 300)
    assert may_fail or done.returncode == 0, done.stdout[-1500:] + done.stderr[:600]
    return done.stdout


def numbers_after(label, content):
    return [float(word) for word in re.findall(rf"{label}\s*(-?\d+\.?\d*)", content)]


class Solved(NamedTuple):
    figures: dict
    warnings: str
    atoms: Atoms  # as they are stored with K


def solve(source=".", *flags):
    done = python("-m", "multiply", "density", source, "--json", "-o", "K.h5", *flags)
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    with h5py.File("K.up.h5" if figures["spin_electrons"] else "K.h5") as file:
        atoms = Atoms(file["numbers"][:], file["positions"][:], cell=file["cell"][:], pbc=file["pbc"][:])
    return Solved(figures, "".join(re.findall(r"^warning:.*\n", done.stderr, re.M)), atoms)


def assert_agrees(solved, energy, electrons, tolerance=1e-5):
    """`electrons` is a count, or a pair for two spins."""
    assert not solved.warnings
    assert solved.figures["energy"] == pytest.approx(energy, abs=tolerance)
    assert (solved.figures["spin_electrons"] or solved.figures["electrons"]) == pytest.approx(electrons, abs=1e-4)


def overlaps_by_distance(path):
    """Of the first orbitals of pairs of hydrogen atoms."""
    from shared.formats.matrices import MatrixFile

    header = MatrixFile(path).header
    i, j, shift, blocks = Matrix.read(Layout(path), header.overlap).to_blocks()
    distances = np.linalg.norm(header.geometry.separations(i, j, shift), axis=1)
    order = np.argsort(distances)
    return distances[order], np.array([block[0, 0].real for block in blocks])[order]


def assert_overlap_falls_with_distance(path):
    """A wrong shift leaves the band energy as it is, but not this."""
    _, overlaps = overlaps_by_distance(path)
    large = overlaps[: np.flatnonzero(overlaps > 1e-3)[-1] + 1]
    assert len(large) > 5 and np.diff(large).max() < 1e-4


def assert_has_atoms_of_its_step(path, first, run_static, tolerance=1e-5):
    """The atoms have moved, and a static run on those that halomul found writes the same S."""
    solved, moved = solve(path), overlaps_by_distance(path)
    assert abs(solved.atoms.get_distance(0, 1, mic=True) - first.get_distance(0, 1, mic=True)) > 0.005
    Path("static").mkdir()
    os.chdir("static")
    run_static(solved.atoms)
    for ours, theirs in zip(moved, overlaps_by_distance("."), strict=True):
        assert ours[:4] == pytest.approx(theirs[:4], abs=tolerance)
    return solved
