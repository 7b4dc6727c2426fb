"""What the readers of structures share."""

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.base.output import PathLike
from shared.formats.elements import MASSLESS
from shared.space.geometry import Geometry


def geometry_of(
    path: PathLike, positions: Array, numbers: Array, cell: Array | None = None, pbc: Array | None = None
) -> Geometry:
    """Periodic along all axes if it has a cell, unless `pbc` says otherwise. Massless sites are left out."""
    if (is_site := numbers == MASSLESS).any():
        doubt(f"{path}: {is_site.sum():,} massless sites are no atoms, and are left out")
    periodic = np.full(3, cell is not None) if pbc is None else pbc
    return Geometry(positions[~is_site], np.zeros((3, 3)) if cell is None else cell, periodic, numbers[~is_site])


def cell_from_parameters(path: PathLike, parameters: list[float] | None) -> Array | None:
    """Takes three lengths and three angles. Files of molecules have zeros or ones there."""
    from ase.geometry import cellpar_to_cell

    if parameters is None:
        return None
    if not any(parameters[:3]) or np.allclose(parameters[:3], 1):
        doubt(f"{path} has the {parameters[0]:g} Å placeholder cell; it is taken as a molecule with no cell")
        return None
    try:
        with np.errstate(all="ignore"):
            return np.asarray(cellpar_to_cell(parameters))
    except (AssertionError, ZeroDivisionError):
        raise InputError(f"no cell has the lengths and angles {parameters}") from None
