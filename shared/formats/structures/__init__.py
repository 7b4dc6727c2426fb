"""Structure files. `reader` tells their formats apart, and each of the others reads a family."""

from shared.formats.structures.by_ase import from_atoms
from shared.formats.structures.reader import FORMATS, Read, read, read_structure

__all__ = ["FORMATS", "Read", "from_atoms", "read", "read_structure"]
