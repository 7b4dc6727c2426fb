"""H and S for the examples, in eV: extended Hückel theory on single Gaussians. See Hoffmann, doi:10.1063/1.1734456.

The model is only good enough to have the sparsity, the gap and the conditioning of a real minimal basis.
"""

from pathlib import Path
from typing import Any

import numpy as np

from multiply import Layout, Matrix
from multiply.layout import distribution_of
from multiply.matrix import stored_of
from shared.base.arrays import Array
from shared.formats import hdf5

BLOCK_SIZE = {"H": 1, "O": 4, "Si": 4}
# By atomic number: the valence electrons; the s and p levels in eV; their exponents in 1/Å².
_ELEMENTS = {1: (1, -13.6, 0, 1.6, 1), 8: (6, -32.3, -14.8, 1.9, 2.4), 14: (4, -17.3, -9.2, 0.6, 0.65)}
_WOLFSBERG_HELMHOLZ = 1.75
_LEAST_OVERLAP = 1e-7


def electrons(atoms: Any) -> int:
    return sum(_ELEMENTS[number][0] for number in atoms.numbers.tolist())


def _overlaps(separations: Array, left: Array, right: Array) -> Array:
    """Returns the overlaps of normalised s, px, py and pz Gaussians with these exponents, for each pair of atoms."""
    a, b, is_p = left[:, :, None], right[:, None, :], np.arange(4) > 0
    along = np.pad(separations, ((0, 0), (1, 0)))
    product = (2 * np.sqrt(a * b) / (a + b)) ** 1.5 * np.exp(
        -a * b / (a + b) * (separations**2).sum(axis=1)[:, None, None]
    )
    from_left = np.where(is_p[:, None], 2 * np.sqrt(a) * b / (a + b) * along[:, :, None], 1)
    from_right = np.where(is_p, -2 * np.sqrt(b) * a / (a + b) * along[:, None, :], 1)
    return product * (from_left * from_right + np.diag(is_p) * 2 * np.sqrt(a * b) / (a + b))


def matrices(atoms: Any, **options: Any) -> tuple[Matrix, Matrix]:
    """Returns H and S for hydrogen, oxygen and silicon. `options` are for the layout."""
    layout = Layout(atoms, block_size=BLOCK_SIZE, **options)
    geometry, table = distribution_of(layout).directory.whole(), np.zeros((max(_ELEMENTS) + 1, 5))
    table[list(_ELEMENTS)] = list(_ELEMENTS.values())
    levels, exponents = (table[geometry.numbers][:, columns] for columns in ([1, 2, 2, 2], [3, 4, 4, 4]))
    reach = np.sqrt(-2 * np.log(_LEAST_OVERLAP) / exponents[:, 0].min())
    h, s = Matrix.zeros(layout, reach), Matrix.zeros(layout, reach)
    pattern = stored_of(s).pattern
    for rows in pattern.row_ranges():
        (i, j, shift), values = pattern.named(*rows), slice(*pattern.table.offset[list(rows)])
        separations = geometry.separations(i, j, shift)
        overlaps = _overlaps(separations, exponents[i], exponents[j])
        factors = np.where(separations.any(axis=1), _WOLFSBERG_HELMHOLZ, 1)[:, None, None]
        has_row, has_column = (np.arange(4) < layout.block_sizes[atom][:, None] for atom in (i, j))
        exists = has_row[:, :, None] & has_column[:, None, :]
        s.values[values] = overlaps[exists]
        h.values[values] = (factors * overlaps * (levels[i][:, :, None] + levels[j][:, None, :]) / 2)[exists]
    return h, s


def write(atoms: Any, h_path: str, s_path: str) -> None:
    """The file of H names that of S, the electrons and the unit, so that `halomul density` needs nothing else."""
    for matrix, path in zip(matrices(atoms), (h_path, s_path), strict=True):
        matrix.drop(_LEAST_OVERLAP).write(path)
    with open(h_path, "r+b") as stream, hdf5.library().File(stream, "r+") as file:
        file.attrs.update(overlap=Path(s_path).name, electrons=electrons(atoms), energy_unit="eV")
