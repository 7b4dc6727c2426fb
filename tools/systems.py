"""Example structures, at the paper's silicon density."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

from shared.base import memory
from shared.pairs import SILICON_DENSITY

LATTICE = 5.46  # Å
_WATER_SPACING = 3.1  # Å, as in the liquid
_WATER_MOLECULE = np.array([[0, 0, -0.39], [0, 0.757, 0.196], [0, -0.757, 0.196]])


def random_box(atoms: int, seed: int = 0, shape: Any = (1, 1, 1)) -> Atoms:
    """Uniformly random atoms in a periodic box with edges in these proportions."""
    memory.require(200 * atoms, f"{atoms:,} atoms")
    edges = np.array(shape) * (atoms / SILICON_DENSITY / np.prod(shape)) ** (1 / 3)
    return Atoms(
        numbers=np.full(atoms, 14),
        positions=np.random.default_rng(seed).random((atoms, 3)) * edges,
        cell=edges,
        pbc=True,
    )


def crystal(cells: Any, rattle: float = 0.0, seed: int = 0) -> Atoms:
    """Diamond silicon in cubic cells of 8 atoms."""
    memory.require(1600 * np.prod(np.broadcast_to(cells, 3), dtype=float), f"{cells} cells")
    atoms = bulk("Si", a=LATTICE, cubic=True).repeat(cells)
    atoms.positions += np.random.default_rng(seed).normal(0, rattle, (len(atoms), 3))
    return atoms


def slab(cells: Any, rattle: float = 0.1, seed: int = 0) -> Atoms:
    """A crystal under as much vacuum."""
    atoms = crystal(cells, rattle, seed)
    atoms.cell[2] *= 2
    return atoms


def cluster(atoms: int, rattle: float = 0.1, seed: int = 0) -> Atoms:
    """A ball cut from the crystal, with no cell."""
    block = crystal(int((atoms / 4) ** (1 / 3)) + 2, rattle, seed)
    distance = np.linalg.norm(block.positions - block.cell.sum(axis=0) / 2, axis=1)
    return Atoms(numbers=np.full(atoms, 14), positions=block.positions[np.sort(np.argsort(distance)[:atoms])])


def wire(length: int, seed: int = 0) -> Atoms:
    """Three cells across and `length` along, periodic along the wire only."""
    atoms = crystal((3, 3, length), 0.1, seed)
    atoms.pbc = (False, False, True)
    return atoms


def porous(atoms: int, seed: int = 0) -> Atoms:
    """About this many random atoms, on one side of a gyroid surface."""
    box = random_box(2 * atoms, seed)
    angles = 4 * np.pi * box.get_scaled_positions()
    return box[(np.sin(angles) * np.cos(np.roll(angles, 1, axis=1))).sum(axis=1) > 0]


def water(molecules: int, seed: int = 0) -> Atoms:
    """Molecules placed at random, at the density of the liquid."""
    random, edge = np.random.default_rng(seed), (molecules / 0.0334) ** (1 / 3)
    bonds = random.normal(size=(molecules, 3, 3))
    bonds *= np.array([0, 0.96, 0.96])[:, None] / np.linalg.norm(bonds, axis=2, keepdims=True)
    positions = (edge * random.random((molecules, 1, 3)) + bonds).reshape(-1, 3)
    return Atoms(numbers=np.tile([8, 1, 1], molecules), positions=positions, cell=[edge] * 3, pbc=True)


def liquid_water(molecules: int, seed: int = 0) -> Atoms:
    """Returns whole molecules that keep apart: they are turned at random, on the shaken points of a cubic grid."""
    from scipy.spatial.transform import Rotation

    memory.require(600 * molecules, f"{molecules:,} molecules")
    random, side = np.random.default_rng(seed), int(np.ceil(molecules ** (1 / 3) - 1e-9))
    points = np.column_stack(np.unravel_index(np.sort(random.permutation(side**3)[:molecules]), (side,) * 3))
    centres = _WATER_SPACING * (points + 0.5 + random.uniform(-0.04, 0.04, points.shape))
    arms = _WATER_MOLECULE @ Rotation.from_quat(random.normal(size=(molecules, 4))).as_matrix()
    positions = (centres[:, None] + arms).reshape(-1, 3)
    return Atoms(numbers=np.tile([8, 1, 1], molecules), positions=positions, cell=[_WATER_SPACING * side] * 3, pbc=True)
