"""HDF5 files with a dataset for each block, as DeepH's older layout and DeePTB have them."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.formats import text
from shared.formats.programs.base import HDF5_MARK


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with text.seekable(path) as stream, h5py.File(stream, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"the file is cut short or damaged ({error})") from None


def first_name(path: Path, head: bytes) -> str:
    """Of the first dataset, with its group. Empty if this is no HDF5 file."""
    if not head.startswith(HDF5_MARK):
        return ""
    with contextlib.suppress(InputError), opened(path) as file:
        name = next(iter(file), "")
        return f"{name}/{next(iter(file[name]), '')}" if name and hasattr(file[name], "keys") else name
    return ""


def numbers_in(names: list[str]) -> Array:
    """The five in each name."""
    numbers = text.numbers(re.sub(r"[\[\],_]", " ", " ".join(names)))
    if len(numbers) != 5 * len(names):
        raise InputError("the name of a dataset is not that of a block")
    return text.integers(numbers, -(2**40), 2**40, "a number in a block's name").reshape(-1, 5)


def read(group: Any, names: list[str]) -> tuple[Array, Array]:
    """The values and the shapes. h5py's plain interface takes several times as long for each dataset."""
    from h5py import h5d, h5s

    blocks = []
    for name in names:
        dataset = h5d.open(group.id, name.encode())
        blocks.append(block := np.empty(dataset.shape, dataset.dtype))
        if block.ndim != 2 or block.dtype.kind not in "fc":
            raise InputError(f"the dataset {name} is not a block of numbers")
        dataset.read(h5s.ALL, h5s.ALL, block)
    shapes = np.array([block.shape for block in blocks], np.int64).reshape(-1, 2)
    return np.concatenate(blocks, axis=None) if blocks else np.empty(0, np.float32), shapes
