"""Writing SIESTA's .DM, through sisl."""

from pathlib import Path

import numpy as np

from shared.base.arrays import Array, starts
from shared.blocks import Blocks
from shared.formats import sisl_files


def _components(spins: list[Blocks], supercell: Array, offsets: Array) -> list[object]:
    """A matrix over orbitals and images for each of sisl's components. Complex values are the operator's spinors."""
    from scipy import sparse

    image_of = np.zeros(supercell, np.int64)
    image_of[tuple(offsets.T)] = np.arange(len(offsets))
    found = []
    for blocks in spins:
        (block, row, column), first = blocks.elements(), starts(blocks.heights)
        rows = first[blocks.i][block] + row
        columns = (first[blocks.j] + first[-1] * image_of[tuple(blocks.shift.T)])[block] + column
        found.append(sparse.csr_matrix((blocks.values, (rows, columns)), (first[-1], first[-1] * len(offsets))))
    if found[0].dtype.kind != "c":
        return [matrix.astype(float) for matrix in found]
    up, across, back, down = (found[0][b::2, a::2].conj().astype(complex) for a in (0, 1) for b in (0, 1))
    return [up.real, down.real, across.real, across.imag, up.imag, down.imag, back.real, back.imag]


def write(path: Path, spins: list[Blocks]) -> None:
    """The file has no atoms, so stand-ins serve."""
    supercell = 2 * np.max([np.abs(blocks.shift).max(axis=0, initial=0) for blocks in spins], axis=0) + 1
    with sisl_files.using() as siesta:
        import sisl

        orbitals = int(spins[0].heights.sum()) // (2 if spins[0].values.dtype.kind == "c" else 1)
        lattice = sisl.Lattice([orbitals, 1, 1], nsc=supercell)
        geometry = sisl.Geometry(np.outer(np.arange(orbitals), [1, 0, 0]), sisl.Atom(1), lattice)
        matrix = sisl.DensityMatrix.fromsp(geometry, _components(spins, supercell, lattice.sc_off))
        siesta.dmSileSiesta(str(path), "w").write_density_matrix(matrix)
