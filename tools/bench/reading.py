"""Reading H from each program's format, beside the solve. The files are made here, from periodic water."""

import argparse
import itertools
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from multiply import Layout, Matrix
from multiply.layout import distribution_of
from multiply.matrix import stored_of
from shared.base.arrays import Array, starts
from shared.blocks import Blocks
from shared.formats.programs import datasets
from tools.bench import Rows, data_folder
from tools.bench.solver import timed, water

_REPEATS = 2, 4, 8  # 1,536 to 98,304 atoms
_MOST_DATASETS = 1.5e6  # HDF5 takes minutes to write more


def _lines(form: str, *columns: Array) -> str:
    return (form * len(columns[0])) % tuple(itertools.chain(*zip(*(c.tolist() for c in columns), strict=True)))


def _elements(blocks: Blocks) -> tuple[Array, Array, Array]:
    """The block, the row and the column of each value."""
    (block, row, column), first = blocks.elements(), starts(blocks.heights)
    return block, first[blocks.i][block] + row, first[blocks.j][block] + column


def _deeptb(path: Path, h: Matrix, blocks: Blocks) -> None:
    names = _lines("%d_%d_%d_%d_%d ", blocks.i, blocks.j, *blocks.shift.T).split()
    with h5py.File(path, "w") as file:
        datasets.write(file.create_group("0"), names, blocks)


def _abacus(path: Path, h: Matrix, blocks: Blocks) -> None:
    (block, rows, columns), size = _elements(blocks), h.shape[0]
    shifts, image = np.unique(blocks.shift, axis=0, return_inverse=True)
    with path.open("w") as file:
        file.write(f"STEP: 0\nMatrix Dimension of H(R): {size}\nMatrix number of H(R): {len(shifts)}\n")
        for number, (x, y, z) in enumerate(shifts):
            own = image[block] == number
            csr = sparse.csr_array((blocks.values[own], (rows[own], columns[own])), (size, size))
            arrays = _lines(" %.8e", csr.data), _lines(" %d", csr.indices), _lines(" %d", csr.indptr)
            file.write("\n".join([f"{x} {y} {z} {csr.nnz}", *arrays, ""]))


def _cp2k(path: Path, h: Matrix, blocks: Blocks) -> None:
    """The upper triangle at Γ."""
    upper = sparse.triu(h.to_scipy(), format="csr").tocoo()
    lines = _lines("%8d%8d%22.13E\n", upper.row + 1, upper.col + 1, upper.data)
    path.write_text(lines.replace("E-", "E-0").replace("E+", "E+0"))


def _dftb(path: Path, h: Matrix, blocks: Blocks) -> None:
    blocks = blocks.selected(np.flatnonzero(blocks.j >= blocks.i))
    atoms, values = len(blocks.heights), iter(_lines("%.15E ", blocks.values).split())
    neighbours = np.bincount(blocks.i, minlength=atoms)
    names = _lines("%d 0 %d %d %d %d\n", blocks.i + 1, blocks.j + 1, *blocks.shift.T).splitlines()
    with path.open("w") as file:
        file.write(f"# NATOM\n{atoms}\n# IATOM NNEIGH NORB\n")
        file.write(_lines("%d %d %d\n", np.arange(atoms) + 1, neighbours, np.asarray(blocks.heights)))
        for name, size in zip(names, blocks.sizes.tolist(), strict=True):
            numbers = " ".join(itertools.islice(values, size))
            file.write(f"# IATOM1 INEIGH IATOM2F ICELL(1) ICELL(2) ICELL(3)\n{name}\n# MATRIX\n{numbers}\n")


def _elsi(path: Path, h: Matrix, blocks: Blocks) -> None:
    csc, fields = h.to_scipy().tocsc(), np.zeros(16, "<i8")
    fields[[0, 3, 5]] = 170915, h.shape[0], csc.nnz
    parts = fields, csc.indptr[:-1].astype("<i8") + 1, csc.indices.astype("<i4") + 1, csc.data
    path.write_bytes(b"".join(part.tobytes() for part in parts))


_WRITERS: dict[str, Callable[[Path, Matrix, Blocks], None]] = {
    "halomul": lambda path, h, _: h.write(path),
    "DeepH, newer layout": lambda path, h, _: h.write(path, format="deeph"),
    "DeepH, older layout": lambda path, h, _: h.write(path, format="deeph-old"),
    "DeePTB": _deeptb,
    "ABACUS": _abacus,
    "CP2K, text": _cp2k,
    "DFTB+": _dftb,
    "ELSI": _elsi,
}
_WITH_A_DATASET_FOR_EACH_BLOCK = "DeepH, older layout", "DeePTB"
_AT_GAMMA = "CP2K, text", "ELSI"


def _read(name: str, h: Matrix, layout: Layout, solve_seconds: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        _WRITERS[name](path := Path(folder, "H.h5"), h, stored_of(h).blocks())
        times = []
        for _ in range(2):
            began = time.perf_counter()
            found = Matrix.read(layout, path)
            times.append(time.perf_counter() - began)
        size = path.stat().st_size
    expected = h.redistribute(layout)
    is_right = (found - expected).norm() < 1e-7 * expected.norm()
    row = {"format": name, "atoms": len(layout), "MB": size / 1e6, "seconds": min(times)}
    return row | {"over the solve": min(times) / solve_seconds, "met": bool(is_right and min(times) < solve_seconds)}


def run(options: argparse.Namespace) -> Rows:
    """Times it on one core, with the file in the system's cache."""
    folder = data_folder(options, "hamiltonians/water-sz")
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        timed(*water(folder, 2), 512 * 8)
        for repeat in _REPEATS:
            h, s = water(folder, repeat)
            seconds, geometry = timed(h, s, 512 * repeat**3)[1], distribution_of(h.layout).directory.whole()
            # Inside the cell, all the programs count shifts alike.
            inside = replace(geometry, positions=geometry.wrapped())
            layout, at_gamma = (Layout(inside, block_size=h.row_sizes, gamma=gamma) for gamma in (False, True))
            h = h.redistribute(layout)
            for name in _WRITERS:
                if name not in _WITH_A_DATASET_FOR_EACH_BLOCK or len(stored_of(h).pattern) < _MOST_DATASETS:
                    yield _read(name, h, at_gamma if name in _AT_GAMMA else layout, seconds)
