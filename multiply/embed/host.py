"""What each function of halomul.h does. Arrays arrive as addresses, and none is kept after a call returns."""

import ctypes
import os
import sys
import warnings
from typing import Any, cast

import numpy as np

from _halomul import collect_garbage_seldom
from multiply import EntryMap, InputError, InputWarning, Layout, Matrix, product
from multiply.layout import distribution_of
from multiply.primitives import of_all_atoms, of_some_atoms
from multiply.ranks.launcher import mpi
from multiply.ranks.team import Team
from multiply.solvers import ConvergenceError, Density, Step, density_matrix
from shared.base.arrays import Array
from shared.base.errors import one_of, whole
from shared.base.notice import compiling_notice
from shared.formats import text
from shared.formats.conquest import BOHR
from shared.formats.elements import HEAVIEST
from shared.sizes import LARGEST
from shared.space.geometry import Geometry, Subset

Addresses = tuple[int, ...]
OK, BAD_INPUT, NOT_CONVERGED, FAILED = range(4)
_NUMBERS = "electrons", "electrons_down", "chemical_potential", "accuracy", "temperature", "cutoff", "tolerance"
_WHOLE_NUMBERS = "electrons_per_state", "gamma", "verbose"
_WORDS = "method", "bundles", "length_unit"
_LENGTH_UNITS = {"angstrom": 1.0, "bohr": BOHR}
_RESULTS = "energy", "electrons", "chemical_potential", "error", "homo", "lumo", "entropy_term"
_BY_ATOM = "populations", "own_populations"
_TIMES = {"transfer_time": "transfer_time", "product_time": "arithmetic_time"}  # and their names in the account


def _view(name: str, address: int, count: int, dtype: Any) -> Array:
    if not count:
        return np.empty(0, dtype)
    if not address:
        raise InputError(f"{name} is a null pointer")
    return np.frombuffer((ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address), dtype)


def _counted(name: str, address: int, count: int, base: int, end: int) -> Array:
    """Returns indices from 0, which lie before `end`."""
    if base not in (0, 1):
        raise InputError(f"indices are counted from 0 or from 1, and not from {base}")
    return text.integers(_view(name, address, count, np.intc), base, end - 1 + base, f"each of the {name}") - base


def _chosen(kind: str, name: str, known: dict[str, Any]) -> Any:
    if name not in known:
        raise InputError(f"there is no {kind} called {name!r} for these atoms; there are: {', '.join(known) or 'none'}")
    return known[name]


def _spin_names(name: str) -> tuple[str, str, str]:
    return name, f"{name}_up", f"{name}_down"


def _printable(error: Exception) -> str:
    return (str(error) or repr(error)).encode(errors="replace").decode()


class Host:
    """The state behind a handle. Its methods raise on all ranks or on none."""

    def __init__(self, fortran_comm: int) -> None:
        compiling_notice.is_wanted = False
        collect_garbage_seldom()
        self._comm = mpi().Intracomm(mpi().Comm.f2py(fortran_comm))
        self._team, self._options = Team.of(self._comm), dict[str, Any]()
        self._layout: Layout | None = None
        self._entries: dict[str, EntryMap] = {}
        self._primary: Array | None = None
        self._indices: Array | None = None  # of the atoms that this rank gave, unless it gave all
        self._matrices: dict[str, Matrix] = {}
        self._result: Density | None = None  # for these atoms
        self._start: Density | None = None
        self._is_l_given = False  # since the last solve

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
            if name == "length_unit" and not is_unset:
                one_of("the unit of length", value, _LENGTH_UNITS)
            if name in _WHOLE_NUMBERS and not is_unset:
                value = int(text.integers(np.array([value]), 0, 2, name)[0])
        self._options[name] = value
        if is_unset:
            del self._options[name]

    @property
    def _length_unit(self) -> float:
        return _LENGTH_UNITS[self._options.get("length_unit", "angstrom")]

    def set_kgrid(self, counts: int, shift: int) -> None:
        self._options["kgrid"] = _view("counts", counts, 3, np.intc).tolist() if counts else None
        self._options["kshift"] = _view("shift", shift, 3, float).tolist() if counts and shift else None

    def set_rows(self, count: int, atoms: int, base: int) -> None:
        with self._team.together():
            self._primary = None if count < 0 else _counted("rows", atoms, count, base, np.iinfo(np.intc).max)

    def _given(self, count: int, addresses: Addresses) -> tuple[Array, ...]:
        """Returns the positions, the cell, the periodic axes, the elements and the block sizes."""
        positions, sizes, cell, periodic, numbers = addresses
        elements = _view("numbers", numbers, count, np.intc) if numbers else np.zeros(count)
        return (
            _view("positions", positions, 3 * count, float).reshape(-1, 3) * self._length_unit,
            _view("cell", cell, 9, float).reshape(3, 3) * self._length_unit if cell else np.zeros((3, 3)),
            _view("periodic", periodic, 3, np.intc) != 0 if periodic else np.full(3, bool(cell)),
            text.integers(elements, 0, HEAVIEST, "an atomic number"),
            _view("orbitals", sizes, count, np.intc).astype(np.int64),
        )

    def _lay_out(self, geometry: Geometry, by_atom: Array, indices: Array | None) -> None:
        gamma, bundles = (
            bool(self._options["gamma"]) if "gamma" in self._options else None,
            self._options.get("bundles"),
        )
        self._layout = Layout(
            geometry, bundles, by_atom, self._comm, gamma=gamma, primary=self._primary, indices=indices
        )
        self._entries, self._matrices, self._result, self._is_l_given, self._indices = {}, {}, None, False, indices

    def set_atoms(self, count: int, *addresses: int) -> None:
        with self._team.together():
            positions, cell, periodic, elements, by_atom = self._given(whole("the number of atoms", count), addresses)
            geometry = Geometry(positions, cell, periodic, elements)
        self._lay_out(geometry, by_atom, None)

    def set_own_atoms(self, count: int, atoms: int, base: int, *addresses: int) -> None:
        with self._team.together():
            positions, cell, periodic, elements, by_atom = self._given(
                whole("the number of atoms", count, 0), addresses
            )
            indices = _counted("atoms", atoms, count, base, np.iinfo(np.intc).max)
        self._lay_out(Subset(positions, cell, periodic, elements), by_atom, indices)

    def set_entries(self, name: str, count: int, rows: int, columns: int, shifts: int, base: int) -> None:
        with self._team.together() as same:
            same["the name"], layout, count = name, self._atoms, whole("the number of entries", count, 0)
            orbitals = distribution_of(layout).default.sizes.sum()
            i, j = _counted("rows", rows, count, base, orbitals), _counted("columns", columns, count, base, orbitals)
            shift = _view("shifts", shifts, 3 * count, np.intc).reshape(-1, 3) if shifts else None
        self._entries[name] = EntryMap(layout, i, j, shift)

    def set_blocks(
        self, name: str, count: int, pairs: Addresses, images: Addresses, orbitals: Addresses, base: int, order: int
    ) -> None:
        """The addresses are of the rows and columns, of shifts and displacements, and of each side's block sizes."""
        with self._team.together() as same:
            same["the name"], layout, count = name, self._atoms, whole("the number of entries", count, 0)
            i = _counted("rows", pairs[0], count, base, len(layout))
            j = _counted("columns", pairs[1], count, base, len(layout))
            given = [
                text.integers(_view("orbitals", own, len(layout), np.intc), 0, LARGEST, "a number of orbitals")
                if own
                else None
                for own in orbitals
            ]
            # An atom may have no projectors, say. Its blocks have no values, so they can be left out.
            has_values = [
                by_atom[atoms] > 0 for by_atom, atoms in zip(given, (i, j), strict=True) if by_atom is not None
            ]
            kept = slice(None) if np.all(has_values) else np.all(has_values, axis=0)
            heights, widths = (None if by_atom is None else np.maximum(by_atom, 1) for by_atom in given)
            shifts = _view("shifts", images[0], 3 * count, np.intc).reshape(-1, 3)[kept] if images[0] else None
            vectors = _view("displacements", images[1], 3 * count, float).reshape(-1, 3)[kept] if images[1] else None
        self._entries[name] = EntryMap(
            layout,
            i[kept],
            j[kept],
            shifts,
            blocks=True,
            order="F" if order else "C",
            displacements=None if vectors is None else vectors * self._length_unit,
            row_size=heights,
            column_size=widths,
        )

    def _host_values(self, entries: str, address: int, is_complex: int) -> tuple[EntryMap, Array]:
        entry_map = _chosen("set of entries", entries, self._entries)
        return entry_map, _view("values", address, len(entry_map), complex if is_complex else float)

    def set_matrix(self, name: str, entries: str, address: int, is_complex: int) -> None:
        with self._team.together() as same:
            same["the names"] = name, entries
            entry_map, values = self._host_values(entries, address, is_complex)
        self._matrices[name] = entry_map.matrix(values)
        self._is_l_given |= name in _spin_names("L")

    def multiply_arrays(
        self, names: tuple[bytes, ...], addresses: Addresses, factors: Addresses, transpose: int, is_complex: int
    ) -> None:
        """The names and the addresses are those of A, B and C, and the factors are α and β."""
        with self._team.together():
            a, b, (c_entries, c) = (
                self._host_values(os.fsdecode(name or b""), address, is_complex)
                for name, address in zip(names, addresses, strict=True)
            )
            alpha, beta = (
                _view("a factor", own, 1, c.dtype).item() if own else usual
                for own, usual in zip(factors, (1, 0), strict=True)
            )
        c_entries.multiply(*a, *b, c, alpha=alpha, beta=beta, transpose=bool(transpose))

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
            entry_map, values = self._host_values(entries, address, is_complex)
        matrix = self._matrix(name)
        with self._team.together():
            if matrix.dtype.kind == "c" and not is_complex:
                raise InputError(f"{name} is complex, so it needs an array of complex numbers")
        entry_map.values(matrix, values)

    def _say(self, step: Step) -> None:
        if self._options.get("verbose") and self._team.rank == 0:
            print(f"halomul: {step.stage} {step.iteration}, error {step.error:.2e}", file=sys.stdout, flush=True)

    def _given_l(self) -> Matrix | tuple[Matrix, Matrix] | None:
        """An L that was set since the last solve comes before that solve's result."""
        if not (self._is_l_given and "cutoff" in self._options):
            return None
        mean, up, down = map(self._matrices.get, _spin_names("L"))
        return (up, down) if up and down else mean

    def solve(self) -> None:
        options, h, down = dict(self._options), self._matrix("H"), self._matrices.get("H_down")
        electrons, start = options.get("electrons"), self._given_l() or self._start
        if "cutoff" in options:
            options["cutoff"] *= self._length_unit
        self._result, self._is_l_given = None, False
        for name in (*_spin_names("K"), *_spin_names("W")):
            self._matrices.pop(name, None)
        passed = *_NUMBERS[2:], "method", "electrons_per_state", "kgrid", "kshift"
        self._result = self._start = result = density_matrix(
            (h, down) if down else h,
            self._matrices.get("S"),
            (options.get("electrons", 0), options["electrons_down"]) if "electrons_down" in options else electrons,
            start=start,
            monitor=self._say,
            gather=False,
            **{name: options[name] for name in passed if name in options},
        )
        for k, auxiliary, own in zip(_spin_names("K"), _spin_names("L"), (result, *result.spins), strict=False):
            self._matrices[k] = own.matrix
            if "cutoff" in options:
                self._matrices[auxiliary] = own.auxiliary

    def _solved(self) -> Density:
        if self._result is None:
            raise InputError("there is no result for these atoms: call halomul_solve first")
        return self._result

    def _populations(self, are_own: bool) -> Array:
        own = self._solved().own_populations
        if are_own and self._indices is not None:
            return of_some_atoms(self._atoms, own, self._indices)
        return of_all_atoms(self._atoms, own)

    def get_result(self, name: str, address: int) -> None:
        with self._team.together() as same:
            name = "chemical_potential" if name == "fermi_level" else name
            same["whether it is populations"] = (
                one_of("the result", name, (*_RESULTS, *_BY_ATOM, *_TIMES)) in _BY_ATOM and name
            )
        if name in _TIMES:
            value = getattr(distribution_of(self._atoms).account, _TIMES[name])
        else:
            value = self._populations(name == "own_populations") if name in _BY_ATOM else getattr(self._solved(), name)
        with self._team.together():
            _view("value", address, np.size(value), float)[:] = np.nan if value is None else value

    def multiply(self, c: str, a: str, b: str, cutoff: float, threshold: float) -> None:
        with self._team.together() as same:
            same["the names"] = c, a, b
        self._matrices[c] = product(
            self._matrix(a), self._matrix(b), cutoff * self._length_unit or None, threshold=threshold or None
        )
