"""The seeded problems of the accuracy benchmark, by family. Energies are in hartree."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from numpy.random import Generator

from shared.base.arrays import Array
from tools.models import Model, bonded, dimerised_chain, orthogonal

EV = 1 / units.Hartree
_BOND = 2.0  # Å
_HOPPING = 3 * EV  # the root of the sum of squares over an orbital's bonds


@dataclass(frozen=True, eq=False)
class Case:
    model: Model
    accuracy: float
    repeat: tuple[int, ...] = (1, 1, 1)
    temperature: float = 0.0
    chemical_potential: float | None = None
    dtype: str | None = None
    follows: bool = False  # it starts from the result of the case before it
    spacing: float = 0.0  # Å: the supercell of a k-grid that resolves its Fermi surface, if refining could miss that


def _lattice(rng: Generator, dimensions: int) -> Atoms:
    """Two sublattices, of boron and of nitrogen, whose nearest neighbours are each other's."""
    if dimensions == 1:
        return Atoms("BN", [[0, 0, 0], [1.6, 1.2, 0]], cell=[3.2, 0, 0], pbc=[True, False, False])
    if dimensions == 2:
        side = math.sqrt(3) * _BOND
        honeycomb = [[side, 0, 0], [side / 2, 1.5 * _BOND, 0], [0, 0, 0]], [side / 2, _BOND / 2, 0]
        square = [[_BOND, _BOND, 0], [-_BOND, _BOND, 0], [0, 0, 0]], [_BOND, 0, 0]
        cell, second = honeycomb if rng.random() < 0.6 else square
        return Atoms("BN", [[0, 0, 0], second], cell=cell, pbc=[True, True, False])
    if rng.random() < 0.5:
        return bulk("BN", "zincblende", a=4 * _BOND / math.sqrt(3))
    return bulk("BN", "rocksalt", a=2 * _BOND)


def _noise(rng: Generator, size: int, is_complex: bool) -> Array:
    """A random block whose rows have a norm of about 1."""
    values = rng.normal(size=(2, size, size)) / math.sqrt(size)
    return (values[0] + 1j * values[1]) / math.sqrt(2) if is_complex else values[0]


@dataclass(frozen=True, eq=False)
class _Solid:
    """Random bonds between the sublattices and weaker ones within them, so that band edges lie at any k."""

    atoms: Atoms
    size: int
    seed: int
    is_complex: bool = False
    overlap: float = 0.0  # between bonded atoms, as a share
    dependence: float = 1.0  # the least eigenvalue of an atom's own S
    disorder: float = 1.0  # the random share of a bond. With little of it, the bonds alone open no gap
    potential: Array = field(default_factory=lambda: np.zeros(1))  # by atom

    def model(self, splitting: float) -> Model:
        """The sublattices' own energies differ by the splitting, which opens the gap."""
        rng, atoms, size = np.random.default_rng(self.seed), self.atoms, self.size
        sizes, dtype = np.full(len(atoms), size), complex if self.is_complex else float
        own = splitting * (6 - atoms.numbers) / 2 + self.potential - 0.3

        def hopping(i: int, j: int, distance: float) -> Array:
            if distance == 0:
                return own[i] * np.eye(size)
            noise = _noise(rng, size, self.is_complex)
            if atoms.numbers[i] == atoms.numbers[j]:
                return 0.02 * _HOPPING * self.disorder * noise
            return 0.5 * _HOPPING * (self.disorder * noise - math.sqrt(1 - self.disorder**2) * np.eye(size))

        def mixing(i: int, j: int, distance: float) -> Array:
            if distance:
                return self.overlap / 2 * _noise(rng, size, self.is_complex)
            rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
            return (rotation * np.geomspace(1, math.sqrt(self.dependence), size)) @ rotation.T

        model = orthogonal(atoms, sizes, bonded(atoms, sizes, 1.75 * _BOND, hopping, dtype), sizes.sum())
        if not self.overlap:
            return model
        between = bonded(atoms, sizes, 1.1 * _BOND, lambda i, j, d: mixing(i, j, d) if d else np.eye(size), dtype)
        return model.in_basis(between).in_basis(bonded(atoms, sizes, 0.1, mixing, dtype))

    def splitting_for(self, gap: float) -> float:
        """Finds it by the secant method. Where the bonds alone open a wider gap, that is the gap."""
        plain, splitting = replace(self, overlap=0.0), gap + 2 * EV
        for _ in range(4):
            homo, lumo = plain.model(splitting).edges
            if abs(lumo - homo - gap) < 0.1 * gap:
                break
            splitting = max(splitting + gap - (lumo - homo), 0)
        return splitting

    def with_gap(self, gap: float) -> Model:
        return self.model(self.splitting_for(gap))


def _solid(rng: Generator, dimensions: int, is_complex: bool = False) -> _Solid:
    """Chains and sheets may have several unlike pairs of atoms in their cell."""
    atoms = _lattice(rng, dimensions)
    atoms = atoms.repeat(np.where(atoms.pbc, rng.integers(1, {1: 5, 2: 3, 3: 2}[dimensions], 3), 1).tolist())
    size = int(rng.choice({1: [1, 2, 4], 2: [1, 2, 3], 3: [2, 4]}[dimensions]))
    overlap = float(rng.choice([0, 0.1, 0.15] if dimensions < 3 else [0, 0.05]))
    return _Solid(atoms, size, int(rng.integers(1 << 30)), is_complex, overlap, _log_uniform(rng, 0.01, 1))


def _cluster(rng: Generator, is_complex: bool = False) -> _Solid:
    lattice = _lattice(rng, int(rng.integers(1, 4)))
    block = lattice.repeat(np.where(lattice.pbc, round(400 ** (1 / lattice.pbc.sum())), 1).tolist())
    pairs = block.positions.reshape(-1, 2, 3).mean(axis=1)
    nearest = np.argsort(np.linalg.norm(pairs - pairs.mean(axis=0), axis=1), kind="stable")[: rng.integers(3, 70)]
    chosen = block[(2 * nearest[:, None] + [0, 1]).ravel()]
    size, overlap = int(rng.choice([1, 2, 4, 5])), float(rng.choice([0, 0.1, 0.2]))
    atoms = Atoms(chosen.numbers, chosen.positions)
    return _Solid(atoms, size, int(rng.integers(1 << 30)), is_complex, overlap, _log_uniform(rng, 1e-3, 1))


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _repeat(rng: Generator, atoms: Atoms) -> tuple[int, ...]:
    """Repeats to cells of 3 to 30 Å. A crystal is long along one axis only, or it would take minutes."""
    lengths = np.array([_log_uniform(rng, 3, 30)] * 3)
    if atoms.pbc.all():
        lengths[1:] = 3
    counts = np.maximum(np.rint(lengths / np.maximum(atoms.cell.lengths(), 1)), 1)
    return tuple(np.where(atoms.pbc, counts, 1).astype(int).tolist())


def _case(rng: Generator, solid: _Solid, gaps: tuple[float, float]) -> Case:
    """`gaps` is the range, in eV."""
    is_far_reaching = solid.atoms.pbc.all() or (solid.atoms.pbc.sum() == 2 and gaps[0] < 1)
    accuracies = [1e-4, 1e-5] if is_far_reaching else [1e-4, 1e-5, 1e-5, 1e-7]
    model = solid.with_gap(EV * _log_uniform(rng, *gaps))
    return Case(model, float(rng.choice(accuracies)), _repeat(rng, solid.atoms))


def _narrow(rng: Generator, dimensions: int, gaps: tuple[float, float]) -> Case:
    """Bonds are drawn until they allow so narrow a gap."""
    while True:
        case = _case(rng, replace(_solid(rng, dimensions), disorder=_log_uniform(rng, 0.02, 1)), gaps)
        homo, lumo = case.model.edges
        if gaps[0] < (lumo - homo) / EV < gaps[1]:
            return case


def _any_solid(rng: Generator, is_complex: bool = False) -> _Solid:
    dimensions = int(rng.integers(3))
    return _solid(rng, dimensions, is_complex) if dimensions else _cluster(rng, is_complex)


def _heated(rng: Generator) -> Iterator[Case]:
    """Insulators and metals, from 100 K for a molecule and from 2,000 K for a sheet."""
    solid = _any_solid(rng)
    temperature = units.kB * EV * _log_uniform(rng, (100, 300, 2000)[solid.atoms.pbc.sum()], 6000)
    case = replace(_case(rng, solid, (0.1, 6)), temperature=temperature)
    if rng.random() < 0.5:
        case = replace(case, model=replace(case.model, electrons=case.model.electrons * rng.uniform(0.6, 1.3)))
    if rng.random() < 0.2:
        case = replace(case, chemical_potential=case.model.answer(1e-4, temperature).chemical_potential)
    yield replace(case, accuracy=max(case.accuracy, 1e-6))


def _semimetal(rng: Generator) -> Iterator[Case]:
    """Two bands whose edges lie at unlike k, and overlap by up to 0.4 eV or just fail to. Some are doped."""
    dimensions, hopping = int(rng.choice([2, 2, 3])), rng.uniform(1, 4, 2) * EV
    cell = np.diag(rng.uniform(3, 4.5, 3)) + np.tril(rng.uniform(-1.5, 1.5, (3, 3)), -1)
    atoms = Atoms("BN", [[0, 0, 0], [0.4, 0.3, 1.2]], cell=cell, pbc=[True, True, dimensions == 3])
    h: dict[tuple[int, ...], Array] = {(0, 0, 0): np.zeros((2, 2))}
    for shift in [*np.eye(3, dtype=int)[:dimensions], np.array([1, 1, 0]), np.array([1, -1, 0])]:
        block = np.diag(hopping * rng.uniform(-1, 1, 2)) / dimensions + rng.choice([0, 0.03]) * EV * _noise(
            rng, 2, False
        )
        h[tuple(shift.tolist())], h[tuple((-shift).tolist())] = block, block.T
    splitting, wanted = 30 * EV, rng.uniform(-0.4, 0.1) * EV
    for _ in range(4):
        h[0, 0, 0] = np.diag([-splitting / 2, splitting / 2]) - 0.1 * np.eye(2)
        homo, lumo = orthogonal(atoms, np.ones(2, int), h, 2).edges
        splitting += wanted - (lumo - homo)
    model = orthogonal(atoms, np.ones(2, int), h, 2 if rng.random() < 0.8 else rng.uniform(1.8, 2.0))
    temperature = units.kB * EV * _log_uniform(rng, (300, 900)[dimensions - 2], 1500)
    repeat = tuple(np.where(atoms.pbc, rng.choice([1, 1, 2]), 1).tolist())
    yield Case(model, 1e-5, repeat, temperature, spacing=(1500, 270)[dimensions - 2])


def _walk(rng: Generator) -> Iterator[Case]:
    """Steps as in self-consistency, or a gap that narrows, or a chain whose bonds change places."""
    kind, solid = int(rng.integers(3)), _any_solid(rng)
    if kind == 0:
        first, sites = rng.uniform(0.02, 0.045), 2 * int(rng.integers(2, 13))
        displacements = [u for u in np.linspace(first, -rng.uniform(0.01, 0.02), 7) if abs(u) > 0.0035]
        models = [dimerised_chain(u, sites) for u in displacements]
    elif kind == 1:
        splitting, sizes = solid.splitting_for(EV * _log_uniform(rng, 1, 5)), [0, 3e-3, 5e-4, 1e-4, 1e-5]
        potentials = np.cumsum([rng.normal(0, size, len(solid.atoms)) for size in sizes], axis=0)
        models = [replace(solid, potential=potential).model(splitting) for potential in potentials]
    else:
        splitting = solid.splitting_for(EV * _log_uniform(rng, 0.8, 1.5))
        models = [solid.model(splitting - 0.04 * EV * step) for step in range(6)]
    repeat = _repeat(rng, models[0].atoms) if kind else (1, 1, 1)
    for step, model in enumerate(models):
        yield Case(model, 1e-5, repeat, follows=step > 0)


FAMILIES: dict[str, Callable[[Generator], Iterator[Case] | list[Case]]] = {
    "molecules": lambda rng: [_case(rng, _cluster(rng), (0.2, 8))],
    "chains, wide gap": lambda rng: [_case(rng, _solid(rng, 1), (1, 8))],
    "chains, narrow gap": lambda rng: [_narrow(rng, 1, (0.1, 0.5))],
    "sheets, wide gap": lambda rng: [_case(rng, _solid(rng, 2), (1.5, 8))],
    "sheets, narrow gap": lambda rng: [_narrow(rng, 2, (0.2, 0.8))],
    "crystals": lambda rng: [_case(rng, _solid(rng, 3), (4, 10))],
    "temperatures": _heated,
    "walks": _walk,
    "float32": lambda rng: [replace(_case(rng, _any_solid(rng), (1, 8)), dtype="float32")],
    "complex": lambda rng: [_case(rng, _any_solid(rng, is_complex=True), (0.5, 8))],
    "semimetals": _semimetal,
}


def cases(family: str, seed: int) -> list[Case]:
    """One case, or the steps of one walk."""
    return list(FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed])))
