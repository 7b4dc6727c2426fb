"""What each function of halomul.h does. Arrays arrive as addresses, and are copied before a call returns."""

import ctypes
import os
import sys
import warnings
from typing import Any, cast

import numpy as np

from multiply import EntryMap, InputError, InputWarning, Layout, Matrix, product
from multiply.ranks.runtime import mpi
from multiply.ranks.team import Team
from multiply.solvers import ConvergenceError, Density, Step, density_matrix
from shared.base.arrays import Array
from shared.base.errors import one_of, whole
from shared.base.jit import compiling_notice
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.elements import HEAVIEST
from shared.space.geometry import Geometry

OK, BAD_INPUT, NOT_CONVERGED, FAILED = range(4)
_NUMBERS = "electrons", "electrons_down", "chemical_potential", "accuracy", "temperature", "cutoff"
_WHOLE_NUMBERS = "electrons_per_state", "gamma", "verbose"
_WORDS = "method", "bundles"
_RESULTS = "energy", "electrons", "chemical_potential", "error", "homo", "lumo", "entropy_term"


def _view(name: str, address: int, count: int, dtype: Any) -> Array:
    if not count:
        return np.empty(0, dtype)
    if not address:
        raise InputError(f"{name} is a null pointer")
    return np.frombuffer((ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address), dtype)


def _chosen(kind: str, name: str, known: dict[str, Any]) -> Any:
    if name not in known:
        raise InputError(f"there is no {kind} called {name!r} for these atoms; there are: {', '.join(known) or 'none'}")
    return known[name]


def _printable(error: Exception) -> str:
    return (str(error) or repr(error)).encode(errors="replace").decode()


class Host:
    """The state behind a handle. Its methods raise on all ranks or on none."""

    def __init__(self, fortran_comm: int) -> None:
        compiling_notice.is_wanted = False
        self._comm = mpi().Intracomm(mpi().Comm.f2py(fortran_comm))
        self._team, self._options = Team.of(self._comm), dict[str, Any]()
        self._layout: Layout | None = None
        self._entries: dict[str, tuple[EntryMap, Array | slice]] = {}  # with where the host has each value
        self._matrices: dict[str, Matrix] = {}
        self._result: Density | None = None  # for these atoms
        self._start: Density | None = None

    def call(self, name: str, arguments: tuple[Any, ...]) -> tuple[int, str]:
        """The status and the message. A call that succeeds leaves its warnings as the message."""
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                getattr(self, name)(*(os.fsdecode(each) if isinstance(each, bytes) else each for each in arguments))
            except Exception as error:
                kinds = (InputError, BAD_INPUT), (ConvergenceError, NOT_CONVERGED), (Exception, FAILED)
                return next(status for kind, status in kinds if isinstance(error, kind)), _printable(error)
        return OK, "\n".join(dict.fromkeys(str(doubt.message) for doubt in doubts if doubt.category is InputWarning))

    @property
    def _atoms(self) -> Layout:
        if self._layout is None:
            raise InputError("there are no atoms yet: call halomul_set_atoms first")
        return self._layout

    def set_option(self, name: str, value: float | str) -> None:
        with self._team.together() as same:
            same["the option"] = (
                one_of("the option", name, _WORDS if isinstance(value, str) else _NUMBERS + _WHOLE_NUMBERS),
                repr(value),
            )
            is_unset = value == "" or value != value
            if name in _WHOLE_NUMBERS and not is_unset:
                value = int(text.integers(np.array([value]), 0, 2, name)[0])
        self._options[name] = value
        if is_unset:
            del self._options[name]

    def set_atoms(self, count: int, positions: int, sizes: int, cell: int, periodic: int, numbers: int) -> None:
        with self._team.together():
            count = whole("the number of atoms", count)
            elements = _view("numbers", numbers, count, np.intc) if numbers else np.zeros(count)
            geometry = Geometry(
                _view("positions", positions, 3 * count, float).reshape(-1, 3).copy(),
                _view("cell", cell, 9, float).reshape(3, 3).copy() if cell else np.zeros((3, 3)),
                _view("periodic", periodic, 3, np.intc) != 0 if periodic else np.full(3, bool(cell)),
                text.integers(elements, 0, HEAVIEST, "an atomic number"),
            )
            by_atom = _view("orbitals", sizes, count, np.intc).astype(np.int64)
        gamma = bool(self._options["gamma"]) if "gamma" in self._options else None
        self._layout = Layout(geometry, self._options.get("bundles"), by_atom, self._comm, gamma=gamma)
        self._entries, self._matrices, self._result = {}, {}, None

    def set_entries(self, name: str, count: int, rows: int, columns: int, shifts: int, base: int, kind: int) -> None:
        """`kind` is 0 for single entries, 1 for row-major blocks and 2 for column-major ones."""
        with self._team.together() as same:
            same["the name"], layout, count = name, self._atoms, whole("the number of entries", count, 0)
            if base not in (0, 1):
                raise InputError(f"indices are counted from 0 or from 1, and not from {base}")
            last = (len(layout) if kind else int(layout.block_sizes.sum())) - 1 + base
            i, j = (
                text.integers(_view(what, address, count, np.intc), base, last, f"each of the {what}") - base
                for what, address in (("rows", rows), ("columns", columns))
            )
            shift = _view("shifts", shifts, 3 * count, np.intc).reshape(-1, 3) if shifts else None
            order = (
                Blocks(i, j, i, i, layout.block_sizes, layout.block_sizes).column_major() if kind == 2 else slice(None)
            )
        self._entries[name] = EntryMap(layout, i, j, shift, blocks=kind > 0), order

    def _host_values(self, entries: str, address: int, is_complex: int) -> tuple[EntryMap, Array | slice, Array]:
        entry_map, order = _chosen("set of entries", entries, self._entries)
        return entry_map, order, _view("values", address, len(entry_map), complex if is_complex else float)

    def set_matrix(self, name: str, entries: str, address: int, is_complex: int) -> None:
        with self._team.together() as same:
            same["the names"] = name, entries
            entry_map, order, values = self._host_values(entries, address, is_complex)
        self._matrices[name] = entry_map.matrix(values[order])

    def _matrix(self, name: str) -> Matrix:
        """W is made when it is first asked for."""
        if self._result and name not in self._matrices:
            spins = dict(zip(("W_up", "W_down"), self._result.spins, strict=False))
            if of_spin := ({"W": self._result} | spins).get(name):
                self._matrices[name] = of_spin.energy_weighted()
        return cast(Matrix, _chosen("matrix", name, self._matrices))

    def get_matrix(self, name: str, entries: str, address: int, is_complex: int) -> None:
        with self._team.together() as same:
            same["the names"] = name, entries
            entry_map, order, values = self._host_values(entries, address, is_complex)
        matrix = self._matrix(name)
        with self._team.together():
            if matrix.dtype.kind == "c" and not is_complex:
                raise InputError(f"{name} is complex, so it needs an array of complex numbers")
        values[order] = entry_map.values(matrix)

    def _say(self, step: Step) -> None:
        if self._options.get("verbose") and self._team.rank == 0:
            print(f"halomul: {step.stage} {step.iteration}, error {step.error:.2e}", file=sys.stdout, flush=True)

    def solve(self) -> None:
        options, h, down = self._options, self._matrix("H"), self._matrices.get("H_down")
        electrons = options.get("electrons")
        self._result = None
        for name in ("K", "K_up", "K_down", "W", "W_up", "W_down"):
            self._matrices.pop(name, None)
        self._result = self._start = result = density_matrix(
            (h, down) if down else h,
            self._matrices.get("S"),
            (options.get("electrons", 0), options["electrons_down"]) if "electrons_down" in options else electrons,
            start=self._start,
            monitor=self._say,
            **{name: options[name] for name in (*_NUMBERS[2:], "method", "electrons_per_state") if name in options},
        )
        self._matrices |= {"K": result.matrix} | {
            k: spin.matrix for k, spin in zip(("K_up", "K_down"), result.spins, strict=False)
        }

    def _solved(self) -> Density:
        if self._result is None:
            raise InputError("there is no result for these atoms: call halomul_solve first")
        return self._result

    def get_result(self, name: str, address: int) -> None:
        with self._team.together():
            name = one_of(
                "the result", "chemical_potential" if name == "fermi_level" else name, (*_RESULTS, "populations")
            )
            value = getattr(self._solved(), name)
            _view("value", address, np.size(value), float)[:] = np.nan if value is None else value

    def multiply(self, c: str, a: str, b: str, cutoff: float, threshold: float) -> None:
        with self._team.together() as same:
            same["the names"] = c, a, b
        self._matrices[c] = product(self._matrix(a), self._matrix(b), cutoff or None, threshold=threshold or None)
