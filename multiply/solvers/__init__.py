"""Linear-scaling solvers, written on the public matrix interface, `multiply.primitives` and `multiply.tiles.algebra`.

H and S are Hermitian. K describes one spin, as in CONQUEST: the electron count is 2·Tr(KS).
"""

from multiply.solvers.common import ConvergenceError, Step
from multiply.solvers.density import density_matrix
from multiply.solvers.observables import band_energy, electron_count, mcweeny
from multiply.solvers.result import Density
from multiply.solvers.truncated.inverse import inverse, inverse_sqrt

__all__ = [
    "ConvergenceError",
    "Density",
    "Step",
    "band_energy",
    "density_matrix",
    "electron_count",
    "inverse",
    "inverse_sqrt",
    "mcweeny",
]
