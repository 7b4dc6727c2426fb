"""Geometry, partitions, neighbours, the pair-count formulas and the file formats."""

from shared.base.errors import InputError, InputWarning

__version__ = "0.1.0"
__all__ = ["InputError", "InputWarning", "__version__"]
