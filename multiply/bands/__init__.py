"""Bands, the Fermi level and the density of states, also of cells that are too large to diagonalise."""

from multiply.bands.dos import DensityOfStates, density_of_states
from multiply.bands.structure import Bands, band_structure

__all__ = ["Bands", "DensityOfStates", "band_structure", "density_of_states"]
