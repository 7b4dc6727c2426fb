"""The finished k-points of a path, each in a file of its own, so that a run that was killed can go on."""

import contextlib
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from multiply.bands.slicing import Levels
from multiply.spectral.bloch import BlochSums
from multiply.storage.blocking import digest
from multiply.storage.kernels import splitmix
from shared.base.arrays import Array
from shared.base.output import PathLike, naming, replacing


def _checksum(matrix: BlochSums) -> int:
    """It does not depend on the order of the blocks, and so not on the ranks."""
    rows, columns, layers = matrix.elements()
    return splitmix.checksum(rows, columns, *matrix.images[layers].T, matrix.values.real, matrix.values.imag)


class Checkpoint:
    """A file is named after the matrices, the point and what was asked, so it never serves another problem."""

    def __init__(self, folder: PathLike, matrices: list[BlochSums]) -> None:
        self._folder, self._checksums = Path(folder), np.array([_checksum(matrix) for matrix in matrices])
        with naming(folder):
            self._folder.mkdir(exist_ok=True)

    def levels(self, asked: str, points: Array, solve: Callable[[Array], Iterator[Levels]]) -> Iterator[Levels]:
        for k in points:
            name = digest(self._checksums, k, np.frombuffer(asked.encode(), np.uint8)).hex()[:32]
            file, found = self._folder / f"point-{name}.npz", None
            with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(file) as old:
                found = Levels(int(old["first"]), old["energies"], old["states"])
            if found is None:
                (found,) = solve(k[None])
                with replacing(file) as scratch, open(scratch, "wb") as stream:
                    np.savez(stream, **found._asdict())
            yield found


def remove(folder: PathLike) -> None:
    """Anything else that lies in the folder stays."""
    for file in Path(folder).glob("point-*.npz"):
        file.unlink()
    with contextlib.suppress(OSError):
        Path(folder).rmdir()
