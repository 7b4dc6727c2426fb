"""Where the balancer learns a matrix's pattern: from a cut-off, or from a file."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from shared.base.arrays import Array
from shared.base.output import PathLike
from shared.blocks import images_between_wrapped
from shared.formats.matrices import MatrixFile
from shared.formats.text import reading
from shared.space import sites
from shared.space.lattice import shortest
from shared.space.neighbours import Neighbours, expected_neighbours, find_neighbours
from shared.space.partitions import Partitions
from shared.system import System


class Operand(Protocol):
    heights: Array
    widths: Array
    reach: float  # no block is longer

    def blocks_per_row(self, partitions: Partitions) -> float: ...

    def rows(self, partitions: Partitions, atoms: Array) -> Neighbours:
        """Sites are keyed in `partitions.order`."""


@dataclass(eq=False)
class Cutoff:
    heights: Array
    widths: Array
    reach: float

    def blocks_per_row(self, partitions: Partitions) -> float:
        return expected_neighbours(partitions.geometry, self.reach)

    def rows(self, partitions: Partitions, atoms: Array) -> Neighbours:
        return find_neighbours(partitions, partitions.order, atoms, self.reach)


class FromFile:
    def __init__(self, spec: PathLike, system: System) -> None:
        file = MatrixFile(spec)
        atoms = file.atoms(system.cell, system.geometry, system.sizes)
        blocks = file.blocks(atoms)
        with reading(file.path):
            blocks.check_distinct()
        self.dtype = blocks.values.dtype
        self._blocks = replace(blocks, values=np.empty(0))
        self._repeat = (1, 1, 1) if atoms.geometry is system.geometry else system.repeat
        self.heights, self.widths = (np.resize(sizes, len(system.geometry)) for sizes in (atoms.heights, atoms.widths))
        separations = atoms.geometry.separations(blocks.i, blocks.j, blocks.shift)
        if self._repeat == (1, 1, 1):
            separations = shortest(atoms.geometry.summed_images, separations)
        self.reach = float(np.linalg.norm(separations, axis=1).max(initial=0)) + 1e-6

    def blocks_per_row(self, partitions: Partitions) -> float:
        return len(self._blocks) / len(self._blocks.heights)

    def rows(self, partitions: Partitions, atoms: Array) -> Neighbours:
        i, j, shift, _ = self._blocks.repeated(self._repeat, atoms)
        by_atom = np.argsort(atoms)
        keys = sites.keys(partitions.order.places[j], images_between_wrapped(partitions.geometry, i, j, shift))
        found = Neighbours.from_pairs(len(atoms), by_atom[np.searchsorted(atoms[by_atom], i)], keys)[0]
        return found.at_gamma() if partitions.geometry.gamma else found
