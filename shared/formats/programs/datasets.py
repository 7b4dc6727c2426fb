"""HDF5 files with a dataset for each block, as DeepH's older layout and DeePTB have them."""

import contextlib
import functools
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shared.base.arrays import Array, starts
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.programs import symbol_table
from shared.formats.programs.base import HDF5_MARK

_MOST_CACHE = 1 << 27  # bytes, which is all that HDF5 allows
_NUMBERS = 5  # in the name of a block: its two atoms and its shift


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


def first_in(group: Any) -> str:
    """Iterating over a group would count all its members first."""
    name = group.id.links.iterate(bytes)[0]
    return name.decode(errors="replace") if name else ""


def first_name(path: Path, head: bytes) -> str:
    """Returns the name of the first dataset, with its group. It is empty if this is no HDF5 file."""
    if not head.startswith(HDF5_MARK):
        return ""
    with contextlib.suppress(InputError), opened(path) as file:
        name = first_in(file)
        return f"{name}/{first_in(file[name])}" if name and hasattr(file[name], "keys") else name
    return ""


class Share(NamedTuple):
    """Some of the blocks of a group."""

    names: Array  # the five numbers in each
    values: Array
    shapes: Array
    all_names: Array  # of the whole group


def _numbers_in(names: list[str]) -> Array:
    numbers = text.numbers(re.sub(r"[\[\],_]", " ", " ".join(names)))
    if len(numbers) != _NUMBERS * len(names):
        raise InputError("the name of a dataset is not that of a block")
    return text.integers(numbers, -(2**40), 2**40, "a number in a block's name").reshape(-1, _NUMBERS)


def _one_by_one(group: Any, part: int, parts: int) -> Share:
    """h5py's plain interface takes several times as long for each dataset."""
    from h5py import h5d, h5s

    every, blocks = list(group), []
    for name in every[part::parts]:
        dataset = h5d.open(group.id, name.encode())
        blocks.append(block := np.empty(dataset.shape, dataset.dtype))
        if block.ndim != 2 or block.dtype.kind not in "fc":
            raise InputError(f"the dataset {name} is not a block of numbers")
        dataset.read(h5s.ALL, h5s.ALL, block)
    names, shapes = _numbers_in(every), np.array([block.shape for block in blocks], np.int64).reshape(-1, 2)
    values = np.concatenate(blocks, axis=None) if blocks else np.empty(0, np.float32)
    return Share(names[part::parts], values, shapes, names)


def _all_at_once(path: Path, group: Any, part: int, parts: int) -> Share:
    from h5py import h5o, h5t

    with text.seekable(path) as stream:
        is_unzipped = isinstance(stream, io.BytesIO)
        content = np.frombuffer(stream.read(), np.uint8) if is_unzipped else np.asarray(np.memmap(stream, mode="r"))
    names, headers = symbol_table.members(content, h5o.get_info(group.id).addr, _NUMBERS)
    first: Any = group[first_in(group)] if len(headers) >= parts else None
    # The values are taken as they lie, so HDF5 must have nothing to convert.
    if (
        getattr(first, "ndim", 0) != 2
        or first.dtype.kind not in "fc"
        or first.id.get_type() != h5t.py_create(first.dtype)
    ):
        raise symbol_table.Unusual
    own = np.arange(part, len(headers), parts)  # the same share as the library's way, which another rank may take
    own = own[np.argsort(headers[own])]
    order, values, shapes = symbol_table.datasets(content, headers[own], h5o.get_info(first.id).addr, first.dtype)
    return Share(names[own[order]], values.astype(values.dtype.newbyteorder("="), copy=False), shapes, names)


def read(path: Path, group: Any, part: int, parts: int) -> Share:
    """One of `parts` disjoint shares of an open group of this file."""
    try:
        return _all_at_once(path, group, part, parts)
    except symbol_table.Unusual:
        return _one_by_one(group, part, parts)


def write(group: Any, names: list[str], blocks: Blocks) -> None:
    """h5py's plain interface takes several times as long for each dataset."""
    from h5py import h5d, h5p, h5s, h5t

    # A group's names are one entry of this cache. If that does not fit, it is written out again for every dataset.
    cache = group.file.id.get_mdc_config()
    cache.set_initial_size, cache.initial_size, cache.min_size, cache.max_size = 1, *[_MOST_CACHE] * 3
    group.file.id.set_mdc_config(cache)
    kind, settings = h5t.py_create(blocks.values.dtype), h5p.create(h5p.DATASET_CREATE)
    settings.set_obj_track_times(False)
    space_of = functools.cache(h5s.create_simple)
    shapes = zip(blocks.heights[blocks.i].tolist(), blocks.widths[blocks.j].tolist(), strict=True)
    for name, shape, (first, end) in zip(names, shapes, itertools.pairwise(starts(blocks.sizes)), strict=True):
        dataset = h5d.create(group.id, name.encode(), kind, space_of(shape), settings)
        dataset.write(h5s.ALL, h5s.ALL, blocks.values[first:end], kind)
