"""Filling the compile cache, by running small problems of the kinds that a job will meet."""

from functools import partial

import numpy as np

from multiply import EntryMap, Layout, Matrix, product
from multiply.codegen import target
from multiply.solvers import density_matrix
from multiply.tiles.kernels import outer, shares
from tools import huckel, systems
from tools.calibrate import stand_in


def _solves(dtype: np.dtype) -> None:
    for atoms in (
        systems.liquid_water(27),
        systems.liquid_water(729),
    ):  # a short cell needs complex vectors, and a long one not
        h, s = (matrix.astype(dtype) for matrix in huckel.matrices(atoms))
        solve = partial(density_matrix, overlap=s, electrons=huckel.electrons(atoms), accuracy=1e-3, method="screened")
        solve(1.0001 * h, start=solve(h)).energy_weighted()
    h, s = (matrix.astype(dtype) for matrix in huckel.matrices(systems.liquid_water(8)))
    density_matrix(h, s, 64, accuracy=1e-3, method="diagonalise").energy_weighted()
    EntryMap(h.layout, [0], [0]).values(h)


def _last_tiles(dtype: np.dtype) -> None:
    """The orbitals that are left over make a tile of any width."""
    single = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
    size = target.tile_size(single)
    for width in range(1, size + 1):
        outer.addresses((width, size), single)
        shares.addresses((width, size), single)


def _products(block_size: str, dtype: np.dtype) -> None:
    layout = Layout(stand_in(block_size))
    a = Matrix.zeros(layout, 3.0, dtype)
    product(a, a), product(a, a, cutoff=3.0), product(a, a, threshold=0)


def fill_cache(block_size: str | None, dtype: np.dtype) -> None:
    _solves(dtype)
    _last_tiles(dtype)
    if block_size:
        _products(block_size, dtype)
