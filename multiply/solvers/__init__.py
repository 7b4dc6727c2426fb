"""Linear-scaling solvers, written on the public matrix interface.

H and S are Hermitian. K describes one spin, as in CONQUEST: the electron count is 2·Tr(KS).
"""

from multiply.solvers.common import ConvergenceError, Step
from multiply.solvers.density import Density, density_matrix
from multiply.solvers.inverse import inverse, inverse_sqrt
from multiply.solvers.observables import band_energy, electron_count, mcweeny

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
