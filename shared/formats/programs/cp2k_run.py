"""Finding the run of CP2K that wrote a matrix, and that step's atoms. What it printed goes before what it was asked."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.formats import elements, text
from shared.formats.companions import Companions, is_backup
from shared.formats.programs import cp2k_output
from shared.formats.programs.base import Run, understanding
from shared.formats.programs.cp2k_asked import Input
from shared.formats.programs.cp2k_output import Output
from shared.space.geometry import Geometry

Source = TypeVar("Source", Input, Output)

_NAME = re.compile(r"(?:(.*)-)?(?:KS|S|HCORE|P)_SPIN_\d(_[RK]_\d+)?(?:-([\d_]+))?(?:_l)?\.csr(?:\.gz)?")
_STATIC = "ENERGY", "ENERGY_FORCE", "WAVEFUNCTION_OPTIMIZATION", "WFN_OPT", ""
_MOVING = "GEO_OPT", "GEOMETRY_OPTIMIZATION", "CELL_OPT", "MD", "MOLECULAR_DYNAMICS"
_SAME_ENERGY = 1e-5  # Ha, between a frame and the last point of its step's line search


class Name(NamedTuple):
    """What the name of a matrix's file says, such as x-KS_SPIN_1_R_7-1_4.csr."""

    prefix: str | None  # the project, and perhaps a FILENAME after it
    has_k_points: bool
    step: int | None

    @classmethod
    def of(cls, path: Path) -> "Name":
        if not (found := _NAME.fullmatch(path.name)):
            return cls(None, False, None)
        levels = (found[3] or "").split("_")
        return cls(found[1], bool(found[2]), int(levels[1]) if len(levels) == 2 and levels[1] else None)


def _of_project(sources: list[Source], name: Name) -> list[Source]:
    exact = [source for source in sources if source.project == name.prefix]
    return exact or [source for source in sources if (name.prefix or "").startswith(f"{source.project}-")]


def _of_only_project(sources: list[Source], name: Name) -> list[Source]:
    """Finds the sources for a matrix that has been renamed."""
    if len({source.project for source in sources}) != 1:
        return []
    if name.prefix:
        doubt(
            f"{sources[0].path} is for the project {sources[0].project}, and is taken to be that of {name.prefix} too"
        )
    return sources


def outputs_beside(companions: Companions) -> list[Output]:
    """Returns the runs in the order in which they were started."""
    files = sorted(companions.marked(cp2k_output.MARK), key=lambda file: not is_backup(file))
    return sorted((run for file in files for run in cp2k_output.runs_in(file)), key=lambda run: run.started)


def last_step(outputs: list[Output], name: Name) -> int | None:
    """Returns that of the last run of this project."""
    own = _of_project(outputs, name)
    return max(own[-1].steps()) if own else None


def _inputs_beside(companions: Companions, name: Name, output: Output | None) -> list[Input]:
    """A file that cannot be parsed is passed over, unless its name says that it is the one."""
    found = []
    for file in companions.marked(r"(?i)^\s*(&GLOBAL|&FORCE_EVAL|@INCLUDE)"):
        is_named = file.name in (f"{name.prefix}.inp", output and output.input_name)
        if is_named or not (is_backup(file) or re.search(r"\.restart", file.name) or text.suffix(file) == ".out"):
            with contextlib.nullcontext() if is_named else contextlib.suppress(InputError):
                found.append(Input(file))
    return [given for given in found if given.is_whole]


def _only_input(inputs: list[Input], name: Name, output: Output | None) -> Input | None:
    for wanted in (output and output.input_name, f"{name.prefix}.inp"):
        inputs = [given for given in inputs if given.path.name.removesuffix(".gz") == wanted] or inputs
    inputs = [given for given in inputs if text.suffix(given.path) in (".inp", ".in")] or inputs
    if len(inputs) > 1:
        raise InputError(f"any of {', '.join(given.path.name for given in inputs)} could be its input")
    return inputs[0] if inputs else None


class Sources:
    def __init__(self, companions: Companions, name: Name) -> None:
        self._companions, self._name, self.step = companions, name, name.step or 0
        self._input: Input | None = None
        self._fault = ""
        outputs = outputs_beside(companions)
        self.output = self._writer(_of_project(outputs, name))
        try:
            inputs = _inputs_beside(companions, name, self.output)
            own = _of_project(inputs, name)
            if not (own or self.output):
                self.output = self._writer(_of_only_project(outputs, name))
                own = _of_only_project(inputs, name)
            self._input = _only_input(own, name, self.output)
        except InputError as error:
            self._fault = str(error)
        for source in (self.output, self._input):
            if source:
                companions.use(source.path)

    def _writer(self, runs: list[Output]) -> Output | None:
        """The last run that wrote a file of this name. A run that failed at its input wrote none."""
        runs = [run for run in runs if run.atoms() and run.has_k_points == self._name.has_k_points]
        return next((run for run in reversed(runs) if self.step in run.steps()), runs[-1] if runs else None)

    @property
    def input(self) -> Input | None:
        """Raises if there is one that could not be used."""
        if self._fault:
            raise InputError(self._fault)
        return self._input

    @contextlib.contextmanager
    def printing(self) -> Iterator[None]:
        with understanding(self.output.path) if self.output else contextlib.nullcontext():
            yield

    def shifts(self) -> Array:
        """The table may also have been cut out of the output."""
        with self.printing():
            if self.output and (found := self.output.shifts(self.step)) is not None:
                return found
        for file in self._companions.marked(r"\A\s*\w+ CSR write\|"):
            with text.reading(self._companions.use(file)):
                if (found := cp2k_output.shifts_in(text.read_text(file))) is not None:
                    return found
        raise InputError("it holds one periodic image: put CP2K's main output, which lists their shifts, beside it")

    def _first_atoms(self) -> Geometry | None:
        output = self.output
        with self.printing():
            if output and output.is_embedded:
                raise InputError("a QM/MM run is not understood")
            atoms, cell = (output.first_atoms(), output.cell(0)) if output else (None, None)
        if atoms and cell:
            return Geometry(atoms[0], *cell, atoms[1])
        given = self.input.geometry() if self.input else None
        if given and output and len(given) != output.atoms():
            raise InputError(f"its input has {len(given)} atoms, and {output.path.name} has {output.atoms():g}")
        return given

    def _run_type(self) -> str:
        return self.output.run_type if self.output else self._input.run_type if self._input else ""

    def _project(self) -> str:
        source = self.output or self._input
        return source.project if source else str(self._name.prefix)

    def _frame(self) -> tuple[Array, Array]:
        """This step's positions and elements. A second run appends to the trajectory."""
        pattern = rf"^\s*(\d+)\s*\n\s*i =\s*{self.step},.*E =\s*(\S+).*\n"
        if path := self._companions.find(f"{self._project()}-pos-1.xyz", f"{self._project()}-*pos-1.xyz"):
            with understanding(path):
                if frames := list(re.finditer(pattern, content := text.read_text(path), re.M)):
                    count, energy = int(frames[-1][1]), self.output and self.output.energy(self.step)
                    if energy and abs(energy - float(frames[-1][2])) > _SAME_ENERGY:
                        doubt(f"H is from a trial point of step {self.step}, and {path} has only that step's result")
                    lines = content[frames[-1].end() :].split("\n", count)[:count]
                    positions = text.table(lines, text.line_at(content, frames[-1].end()), count, 3, skip=1)
                    return positions, np.array([elements.of_label(line.split()[0]) for line in lines])
        raise InputError(f"it is of step {self.step}, and no {self._project()}-pos-1.xyz beside it has that step")

    def _cell(self, first: Array) -> Array:
        """Returns this step's cell, which is not the first in a cell optimisation or at constant pressure."""
        content = self.output.content if self.output else ""
        has_barostat = self._input.has_barostat if self._input else False
        if self._run_type() != "CELL_OPT" and not has_barostat and "MD| Cell lengths" not in content:
            return first
        if path := self._companions.find(f"{self._project()}-1.cell"):
            with understanding(path):
                table = text.numbers(re.sub(r"#.*", "", text.read_text(path))).reshape(-1, 12)
            if len(rows := table[table[:, 0] == self.step]):
                return rows[-1, 2:11].reshape(3, 3)
        with self.printing():
            if self.output and (found := self.output.later_cell(self.step, first)) is not None:
                return found
        raise InputError(f"its cell changes, and no {self._project()}-1.cell beside it has step {self.step}")

    def geometry(self) -> Geometry | None:
        run_type = self._run_type()
        if run_type not in _STATIC + _MOVING or (run_type in _MOVING and self._name.step is None):
            raise InputError(f"the atoms of a {run_type} run move, and its name does not say which step it is of")
        if not self.step:
            return self._first_atoms()
        positions, numbers = self._frame()
        with self.printing():
            cell = self.output.cell(0) if self.output else None
        if (cell := cell or (self.input.cell() if self.input else None)) is None:
            return None
        return Geometry(positions, self._cell(cell[0]), cell[1], numbers)

    def sizes(self) -> Array | None:
        with self.printing():
            if self.output and (printed := self.output.sizes()) is not None:
                return printed
        with contextlib.suppress(InputError):  # the cause is named with the atoms
            return self.input.sizes() if self.input else None
        return None

    def spins(self) -> int | None:
        printed = self.output.spins() if self.output else None
        return printed or (self._input.spins if self._input else None)

    def electrons(self) -> float | None:
        with self.printing():
            if self.output and (printed := self.output.electrons()):
                return printed
        return self.input.electrons() if self.input else None

    def moment(self, electrons: float | None) -> float | None:
        """The output does not say whether a smeared run fixed it."""
        unpaired = self.output.unpaired() if self.output else self._input.unpaired(electrons) if self._input else None
        if self._input and (not self.output or self._input.is_smeared == self.output.is_smeared):
            return self._input.moment(unpaired)
        return None if self.output and self.output.is_smeared else unpaired

    def run(self) -> Run:
        run = Run(sizes=self.sizes(), spins=self.spins())
        with run.finding_atoms():
            run.geometry = self.geometry()
        with run.finding_electrons():
            run.electrons = self.electrons()
        if run.spins == 2:
            run.moment = self.moment(run.electrons)
        if (source := self.output or self._input) and source.is_restricted_open:
            run.unfit = "the orbitals of a ROKS run are not those of each spin's H"
        with self.printing():
            run.printed = self.output.printed(self.step) if self.output else None
        return run
