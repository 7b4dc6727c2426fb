"""Finding a ScaLAPACK that was built for the MPI in use.

The host's own comes first, then the one that HALOMUL_SCALAPACK names, the system's, and that of the `mkl` wheel.
"""

import contextlib
import ctypes
import functools
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from multiply.primitives import blas, mpi_in_use
from multiply.solvers.diagonalise import elpa
from shared.base.errors import InputError

VARIABLE = "HALOMUL_SCALAPACK"
_OPEN_MPI_MARKS = b"ompi_mpi_", b"libmpi_mpifh"  # its predefined objects in C, and its library for Fortran


class Library(NamedTuple):
    routines: ctypes.CDLL
    is_mkl: bool
    elpa: ctypes.CDLL | None


class _Origin(ctypes.Structure):
    """What dladdr fills in."""

    _fields_ = (("file", ctypes.c_char_p), ("rest", ctypes.c_void_p * 3))


def _is_open_mpi() -> bool:
    return mpi_in_use()[0] == "Open MPI"


def _file_of(function: object) -> str:
    origin = _Origin()
    ctypes.CDLL(None).dladdr(function, ctypes.byref(origin))
    return os.fsdecode(origin.file or b"")


def _is_for_open_mpi(path: str | Path) -> bool:
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return any(content.find(mark) >= 0 for mark in _OPEN_MPI_MARKS)


def _elpa_beside(scalapack: Path) -> ctypes.CDLL | None:
    """Only one of the same installation is taken, as ELPA also needs the Fortran library of this very MPI."""
    for file in sorted(scalapack.parent.glob("libelpa*.so*")):
        with contextlib.suppress(OSError):
            if _is_for_open_mpi(file) == _is_open_mpi() and elpa.is_usable(routines := ctypes.CDLL(str(file))):
                return routines
    return None


def _checked(routines: ctypes.CDLL, name: str) -> Library:
    """No call that uses MPI is made, as one with the handles of another MPI would crash."""
    if not (hasattr(routines, "pdsyevd_") and hasattr(routines, "blacs_gridinit_")):
        raise InputError(f"{name} lacks ScaLAPACK or its BLACS. {VARIABLE} takes several files, with colons between")
    is_for_open_mpi = _is_for_open_mpi(_file_of(routines.blacs_gridinit_))
    if is_for_open_mpi != _is_open_mpi():
        kind = "Open MPI" if is_for_open_mpi else "MPICH or one of its kind"
        raise InputError(f"{name} was built for {kind}, but this program runs on {mpi_in_use()[0]}")
    # A build with 64-bit integers would read each number together with the next.
    numbers = (ctypes.c_int32 * 10)(10, 1, 4, 1, 0, 0, 0, 0, 2, 0)
    if routines.numroc_(*(ctypes.byref(numbers, 8 * n) for n in range(5))) != 6:
        raise InputError(f"{name} has 64-bit integers: name a ScaLAPACK with 32-bit ones")
    file = Path(_file_of(routines.pdsyevd_))
    return Library(routines, "mkl" in file.name, _elpa_beside(file))


def _loaded(files: list[str]) -> Library:
    """Several files need each other's symbols, so those are made global."""
    blas.cache_clear()
    ctypes.CDLL(mpi_in_use()[1], os.RTLD_NOW | os.RTLD_GLOBAL)  # so that it finds this MPI before any other
    try:
        if len(files) == 1:
            return _checked(ctypes.CDLL(files[0]), files[0])
        opener = ctypes.CDLL(None).dlopen  # ctypes itself would resolve every symbol at once
        opener.restype = ctypes.c_void_p
        for file in files:
            if not opener(os.fsencode(file), os.RTLD_LAZY | os.RTLD_GLOBAL):
                ctypes.CDLL(file)  # which says why
    except OSError as error:
        raise InputError(f"ScaLAPACK could not be loaded: {error}") from None
    return _checked(ctypes.CDLL(None), files[-1])


def _candidates() -> Iterator[list[str]]:
    own = Path(sys.prefix, "lib")
    yield from ([str(file)] for file in own.glob("libscalapack.so"))
    for name in ("scalapack-openmpi" if _is_open_mpi() else "scalapack-mpich", "scalapack"):
        yield from ([f"lib{name}.so{version}"] for version in ("", ".2.2", ".2.1", ".2"))
    blacs = "blacs_openmpi_lp64" if _is_open_mpi() else "blacs_intelmpi_lp64"
    parts = "core", "sequential", "intel_lp64", blacs, "scalapack_lp64"
    for folder in (own, *(Path(root, "lib") for root in filter(None, [os.environ.get("MKLROOT")]))):
        files = [str(file) for part in parts for file in sorted(folder.glob(f"libmkl_{part}.so*"))[:1]]
        if len(files) == len(parts):
            yield files


@functools.cache
def found() -> Library | None:
    """Sends no messages. A library that was named must fit, while any other that does not is passed over."""
    named = os.environ.get(VARIABLE, "")
    if named.lower() == "none":
        return None
    if hasattr(host := ctypes.CDLL(None), "pdsyevd_"):
        with contextlib.suppress(InputError, OSError):
            return _checked(host, "the program's own ScaLAPACK")
    if named:
        return _loaded(named.split(":"))
    for files in _candidates():
        with contextlib.suppress(InputError):
            return _loaded(files)
    return None
