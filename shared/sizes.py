"""Block sizes, given for all atoms, by element or by atom; and the types that blocks may hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from shared.base.arrays import Array, distinct
from shared.base.errors import InputError, whole

BlockSize = int | str | Mapping[str, int] | Sequence[int] | Array

DTYPES = ("float32", "float64", "complex64", "complex128")
DEFAULT = 4
LARGEST = 1024


def checked_dtype(dtype: DTypeLike) -> np.dtype:
    if isinstance(dtype, np.dtype) and dtype.char in "fdFD" and dtype.isnative:  # its name takes 10 µs to find
        return dtype
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = repr(dtype)
    if name not in DTYPES:
        raise InputError(f"the dtype must be one of {', '.join(DTYPES)}, not {name}")
    return np.dtype(name)


def _parse(text: str) -> int | dict[str, int]:
    try:
        if "=" not in text:
            return int(text)
        pairs = [item.split("=") for item in text.split(",")]
        table = {element.strip().capitalize(): int(size) for element, size in pairs}
    except ValueError:
        raise InputError(f"a block size reads like 4 or H=1,O=4, not {text!r}") from None
    if len(table) < len(pairs):
        raise InputError(f"the block size {text!r} names an element twice")
    return table


def is_by_atom(block_size: object) -> bool:
    is_listed = isinstance(block_size, Sequence | np.ndarray) and not isinstance(block_size, str)
    return is_listed and getattr(block_size, "shape", None) != ()


def _checked(sizes: Array) -> Array:
    if len(sizes) and (sizes.min() < 1 or sizes.max() > LARGEST):
        raise InputError(f"block sizes must lie between 1 and {LARGEST}, not from {sizes.min()} to {sizes.max()}")
    return sizes.astype(np.int64)


def listed(by_atom: Any, atoms: int) -> Array:
    """Checks a list for so many atoms, or for one cell of them."""
    sizes = np.array(
        by_atom, dtype=None if isinstance(by_atom, np.ndarray) or all(map(np.isscalar, by_atom)) else object
    )
    if not atoms and not sizes.size:
        return np.empty(0, np.int64)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or not 0 < len(sizes) <= atoms or atoms % len(sizes):
        raise InputError(f"block sizes by atom must be {atoms} whole numbers, not {len(sizes)} of {sizes.dtype}")
    return _checked(sizes)


def per_atom(block_size: BlockSize, numbers: Array) -> Array:
    """The size on each atom. A list for one cell of a supercell is repeated."""
    if is_by_atom(block_size):
        period = listed(block_size, len(numbers))
        return np.tile(period, len(numbers) // max(len(period), 1))
    spec: Any = _parse(block_size) if isinstance(block_size, str) else block_size
    if not isinstance(spec, Mapping):
        return _checked(np.full(len(numbers), whole("the block size", spec)))
    from ase.data import chemical_symbols

    table = {str(name).capitalize(): whole(f"the block size of {name}", n) for name, n in spec.items()}
    elements = distinct(numbers)
    symbols = [chemical_symbols[z] for z in elements]
    if missing := [symbol for symbol in symbols if symbol not in table]:
        raise InputError(f"no block size is given for {', '.join(missing)}; the structure has {', '.join(symbols)}")
    return _checked(np.array([table[symbol] for symbol in symbols]))[np.searchsorted(elements, numbers)]


def repeating(period: Array, atoms: Array) -> Array:
    """Returns the entries for these atoms of a list that repeats."""
    if len(period) == 1:
        return np.full(np.shape(atoms), period[0])
    return period[atoms if np.max(atoms, initial=0) < len(period) else atoms % len(period)]


def shortest(sizes: Array, numbers: Array) -> int | dict[str, int] | list[int]:
    """The briefest spelling that `per_atom` turns back into these sizes."""
    if sizes.min() == sizes.max():
        return int(sizes[0])
    from ase.data import chemical_symbols

    kinds = distinct(numbers * (LARGEST + 1) + sizes).tolist()
    table = {chemical_symbols[kind // (LARGEST + 1)]: kind % (LARGEST + 1) for kind in kinds}
    return table if len(table) == len(kinds) else sizes.tolist()


def describe(sizes: Array) -> str:
    return "/".join(map(str, distinct(sizes)))
