"""ELPA's eigensolver, which takes a matrix in ScaLAPACK's layout: Marek et al., doi:10.1088/0953-8984/26/21/213201."""

import ctypes
from typing import TYPE_CHECKING

import numpy as np

from multiply.solvers.common import ConvergenceError
from multiply.solvers.diagonalise import constants
from multiply.spectral.block_cyclic import BlockCyclic
from shared.base.arrays import Array

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


def is_usable(routines: ctypes.CDLL) -> bool:
    """Starts it, if it is of 2022 or later."""
    return hasattr(routines, "elpa_eigenvectors_a_h_a_d") and not routines.elpa_init(constants.ELPA_INTERFACE)


def eigh(routines: ctypes.CDLL, comm: "Comm", layout: BlockCyclic, matrix: Array, vectors: Array, kept: int) -> Array:
    """Returns all the levels, and fills in so many vectors. It needs both triangles, and overwrites them."""
    error, levels = ctypes.c_int(), np.empty(layout.size)
    routines.elpa_allocate.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(routines.elpa_allocate(ctypes.byref(error)))
    row, column = divmod(comm.rank, layout.shape[1])
    settings = {
        "na": layout.size,
        "nev": max(kept, 1),
        "local_nrows": matrix.shape[1],
        "local_ncols": matrix.shape[0],
        "nblk": layout.block,
        "mpi_comm_parent": comm.py2f(),
        "process_row": row,
        "process_col": column,
    }
    for name, value in settings.items():
        routines.elpa_set_integer(handle, name.encode(), value, ctypes.byref(error))
    if not (failure := routines.elpa_setup(handle)):
        routines.elpa_set_integer(handle, b"solver", constants.ELPA_SOLVER, ctypes.byref(error))
        solve = routines["elpa_eigenvectors_a_h_a_" + ("dc" if matrix.dtype.kind == "c" else "d")]
        solve(handle, *(ctypes.c_void_p(own.ctypes.data) for own in (matrix, levels, vectors)), ctypes.byref(error))
        failure = error.value
    routines.elpa_deallocate(handle, ctypes.byref(error))
    if comm.allreduce(abs(failure)):
        raise ConvergenceError("ELPA's eigensolver failed")
    comm.Bcast(levels)
    return levels
