"""Forces and stress beside finite differences of the energy, and dynamics at constant energy beside LAPACK."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from multiply import InputWarning, Matrix
from multiply.solvers import Density, density_matrix
from shared.base.arrays import Array
from tools import huckel, systems
from tools.bench import Rows
from tools.tight_binding import MAGNESIA, SILICON, Derivatives, Follower, Material, TightBinding, verlet

USUAL = 1e-5 * units.Hartree
PROMISED_FORCE = 1e-4 * units.Hartree / units.Bohr  # at that accuracy
METHODS: dict[str, dict[str, Any]] = {
    "diagonalise": {"accuracy": USUAL},
    "screened": {"accuracy": USUAL},
    "lnv": {"cutoff": 5.0, "tolerance": 1e-11},
    "purification": {"cutoff": 5.0, "tolerance": 1e-11},
}
_STEP = 1e-3
_POINTS = 7  # along an axis, for a cell of eight atoms
_MD_STEPS, _TIMED_STEPS = 500, 12
_WARM_TARGET = 0.6


class Differences(NamedTuple):
    force: float  # along a random displacement of unit length, in eV/Å
    stress: float  # along a random strain of unit norm, in GPa


def errors_of(material: Material, method: str) -> Differences:
    """The reference is LAPACK's energy on a fine k-grid. Within a cut-off it is the method's own energy."""
    atoms, options = material.crystal(1, rattle=0.05), METHODS[method] | {"method": method}
    random = np.random.default_rng(0)
    move, strain = random.normal(size=(len(atoms), 3)), np.eye(3) + random.normal(size=(3, 3))
    move, strain = move / np.linalg.norm(move), (strain + strain.T) / np.linalg.norm(strain + strain.T)

    def found(own: Atoms, is_reference: bool) -> Derivatives:
        model = TightBinding(material, own, gamma=False)
        if is_reference and "cutoff" not in options:
            return model.by_lapack(_POINTS)
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return model.derivatives(model.solve(**options))

    def slope(move: Array | float, strain: Array | float) -> float:
        energies = []
        for step in (_STEP, -_STEP):
            own = atoms.copy()
            own.set_cell(atoms.cell @ (np.eye(3) + step * strain), scale_atoms=True)
            own.positions += step * move
            energies.append(found(own, is_reference=True).energy)
        return (energies[0] - energies[1]) / (2 * _STEP)

    ours = found(atoms, is_reference=False)
    stress = (ours.stress * strain).sum() - slope(0, strain) / atoms.get_volume()
    return Differences(abs((ours.forces * move).sum() + slope(move, 0)), abs(stress) / units.GPa)


def by_differences() -> Rows:
    for material, method in itertools.product((MAGNESIA, SILICON), METHODS):
        force, stress = errors_of(material, method)
        met = None if method == "purification" else bool(force < PROMISED_FORCE)
        yield {"crystal": material.formula, "method": method, "force (eV/Å)": force, "stress (GPa)": stress, "met": met}


def _conservation(
    material: Material, repeat: int, derivatives: Callable[[TightBinding], Derivatives]
) -> dict[str, Any]:
    atoms, began = material.crystal(repeat), time.perf_counter()
    steps = itertools.islice(verlet(material, atoms, derivatives), _MD_STEPS)
    energies = 1e3 * np.array([energy for *_, energy in steps]) / len(atoms)
    return {
        "drift (meV/atom/ps)": np.polyfit(np.arange(_MD_STEPS) / 1e3, energies, 1)[0],
        "noise (meV/atom)": np.diff(energies).std(),
        "largest jump": np.abs(np.diff(energies)).max(),
        "s/step": (time.perf_counter() - began) / _MD_STEPS,
    }


def conservation(options: argparse.Namespace) -> Rows:
    """216 atoms in steps of 1 fs. The noise is the RMS of the change in the total energy from step to step."""
    for material in (MAGNESIA, SILICON):
        yield {"crystal": material.formula, "accuracy (eV)": "LAPACK"} | _conservation(
            material, 3, TightBinding.by_lapack
        )
        for accuracy in (10 * USUAL, USUAL, USUAL / 100):
            follower = Follower(accuracy=accuracy, method="screened")
            yield {"crystal": material.formula, "accuracy (eV)": accuracy} | _conservation(material, 3, follower)


def _crystal_steps(material: Material, repeat: int) -> Iterator[tuple[Matrix, Matrix, float]]:
    for model, *_ in verlet(material, material.crystal(repeat), Follower(accuracy=USUAL, method="screened")):
        yield *model.matrices(), model.electrons


def _water_steps(molecules: int) -> Iterator[tuple[Matrix, Matrix, float]]:
    """The model has no forces, so each coordinate vibrates as at 600 K, with a period of 10 to 200 fs."""
    atoms, random = systems.liquid_water(molecules), np.random.default_rng(0)
    masses, centres = atoms.get_masses()[:, None], atoms.positions.copy()
    frequencies = random.uniform(0.03, np.where(masses < 2, 0.65, 0.12), centres.shape)
    amplitudes = np.sqrt(2 * 600 * units.kB / masses) * units.fs / frequencies
    phases = random.uniform(0, 2 * np.pi, centres.shape)
    for femtoseconds in itertools.count(0, 0.5):
        atoms.positions = centres + amplitudes * np.sin(frequencies * femtoseconds + phases)
        h, s = huckel.matrices(atoms, gamma=True)
        yield h.drop(1e-6), s.drop(1e-7), huckel.electrons(atoms)


def starts(options: argparse.Namespace) -> Rows:
    """A step of dynamics with W, from the last result and from nothing. The first two steps are not counted."""
    cases = {"water": _water_steps(600), "MgO": _crystal_steps(MAGNESIA, 5), "Si": _crystal_steps(SILICON, 4)}
    for name, steps in cases.items():
        last: Density | None = None
        seconds = []
        for h, s, electrons in itertools.islice(steps, _TIMED_STEPS):
            for start in (None, last):
                began = time.perf_counter()
                last = density_matrix(h, s, electrons, accuracy=USUAL, method="screened", start=start)
                last.energy_weighted()
                seconds.append(time.perf_counter() - began)
        cold, warm = np.reshape(seconds, (-1, 2))[2:].mean(axis=0)
        row = {"system": name, "atoms": len(h.layout), "cold (s)": cold, "warm (s)": warm, "warm/cold": warm / cold}
        yield row | {"met": bool(warm <= _WARM_TARGET * cold)}
