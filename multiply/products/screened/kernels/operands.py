"""The operands of a screened product, as compiled code sees them."""

from typing import NamedTuple

from multiply.storage.kernels.keyset import KeySet
from shared.base.arrays import Array
from shared.space.lattice import Lattice


class Listed(NamedTuple):
    """Rows of blocks, each with its site's key and the address of its values."""

    start: Array
    keys: Array
    addresses: Array


class SortedRows(NamedTuple):
    """Rows as in `Listed`, each in falling order of norm."""

    start: Array
    keys: Array
    addresses: Array
    norms: Array
    codes: Array  # a few bytes for each block, if the product's loop needs any


class Left(NamedTuple):
    """A, and how it meets B."""

    start: Array
    labels: Array
    addresses: Array
    reach: Array  # by block: how many of its row of B, in falling order of norm, pass the screen
    b_row: Array  # by label, like the next two
    translation: Array
    depth: Array
    places: Array  # by row, like the next
    heights: Array


class Sphere(NamedTuple):
    """A block is formed if its centres are within the cut-off plus their radii."""

    cutoff: float  # negative if there is none
    cell: Array
    lattice: Lattice
    row_centres: Array  # by row
    row_radii: Array
    known: KeySet  # the spots of the atoms that may be so near
    mask: int  # the bits of a place that are its spot
    centres: Array  # of those atoms, like the next
    radii: Array


class Operands(NamedTuple):
    a: Left
    b: Listed
    d: Listed
    mask: Listed
    is_masked: bool
    sphere: Sphere
    half: bool  # the other half is made of mirror images
    own_columns: KeySet  # the places of those whose rows this rank has
    has_others: bool  # whether any mirror images may belong to other ranks
    threshold: float
    factors: Array  # α, β and γ in α·A·B + β·D + γ·I
    widths: Array  # by band
    kernels: Array  # by class of n1, n3 and n2
    classes: Array  # for each of the three, the class of each size
