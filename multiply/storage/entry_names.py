"""Checking the names that a caller gives its entries."""

import numpy as np
from numpy.typing import ArrayLike

from multiply.storage.blocking import Blocking
from multiply.storage.distribution import Distribution
from multiply.storage.entries import Entries
from multiply.storage.inputs import indices
from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.blocks import images_between_wrapped
from shared.space import sites
from shared.space.geometry import Space

_ASTRAY = 0.01  # Å from an image of its atom, within which a displacement must end


def _shifts_from(displacements: ArrayLike, geometry: Space, i: Array, j: Array) -> Array:
    vectors = np.asarray(displacements)
    if len(i) and (vectors.shape != (len(i), 3) or vectors.dtype.kind not in "iuf"):
        raise InputError(f"displacements must be numbers of shape {len(i), 3}, not {vectors.dtype} of {vectors.shape}")
    moves = vectors.reshape(-1, 3) + geometry.given(i) - geometry.given(j)
    shifts = np.rint(moves @ np.linalg.inv(geometry.frame)) * geometry.pbc
    misses = moves - shifts @ geometry.frame
    if not np.abs(misses).max(initial=0) < _ASTRAY:
        distances = np.nan_to_num(np.linalg.norm(misses, axis=1), nan=np.inf)
        n = distances.argmax()
        raise InputError(
            f"the displacement from atom {i[n]} to atom {j[n]} ends {distances[n]:.3g} Å from any image of that atom. "
            "Check its unit and its sign"
        )
    return shifts.astype(np.int64) * (not geometry.gamma)


def checked(
    distribution: Distribution,
    sides: tuple[Blocking, Blocking],
    pairs: tuple[ArrayLike, ArrayLike],
    shifts: ArrayLike | None,
    displacements: ArrayLike | None,
    are_blocks: bool,
) -> Entries:
    """`pairs` are the rows and the columns, which count atoms if the entries are blocks, and otherwise orbitals.

    It is collective, and errors must be deferred.
    """
    (rows, columns), geometry, count, within = sides, distribution.geometry, np.size(pairs[0]), None
    i, j = (
        indices(name, given, (count,), 0, (len(geometry) if are_blocks else side.sizes.sum()) - 1)
        for name, given, side in zip(("rows", "columns"), pairs, sides, strict=True)
    )
    if not are_blocks:
        i, row = distribution.directory.atoms_of(rows.sizes, i)
        j, column = distribution.directory.atoms_of(columns.sizes, j)
    distribution.directory.learn(i, j)
    if not are_blocks:
        within = (row * columns.sizes[j] + column).astype(np.int32)

    if displacements is None:
        shift = np.zeros((count, 3), np.int64) if shifts is None else shifts
        shift = indices("shifts", shift, (count, 3), -(2**40), 2**40)
    elif shifts is None:
        shift = _shifts_from(displacements, geometry, i, j)
    else:
        raise InputError("give shifts or displacements, not both")
    if geometry.gamma and shift.any():
        raise InputError("a Γ-only layout has one block for each pair, so its entries take no shifts")
    keys = sites.keys(columns.places(j), images_between_wrapped(geometry, i, j, shift))
    return Entries(rows, columns, rows.places(i), keys, within)
