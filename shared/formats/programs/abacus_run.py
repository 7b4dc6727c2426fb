"""What ABACUS's log, INPUT and STRU say of one step's atoms, orbitals and electrons."""

import re
import time
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.formats import elements, text
from shared.formats.base import Printed
from shared.formats.companions import Companions
from shared.formats.conquest import BOHR
from shared.formats.programs.base import Run, understanding
from shared.formats.structures import stru
from shared.space.geometry import Geometry

_STEP = re.compile(r"STEP OF (?:RELAXATION|ION RELAXATION|MOLECULAR DYNAMICS)\s*:\s*(\d+)|RELAX CELL\s*:", re.I)
_ATOMS = re.compile(
    r"^\s*(DIRECT|CARTESIAN) COORDINATES.*\n\s*atom\s.*\n((?:[ \t]*[A-Za-z]\S*(?:[ \t]+\S+){3,}.*\n)+)", re.M
)
_VECTORS = re.compile(r"^ ?Lattice vectors:.*\n((?:.*\n){3})", re.M)
_SAME_PLACE = 1e-3  # Å; the log has six digits of the cell


def _number(settings: dict[str, str], name: str) -> float:
    if not text.is_number(word := settings.get(name, "0")):
        raise InputError(f"{name} in INPUT must be a number, not {word!r}")
    return float(word)


def _last_run(log: Path) -> str:
    """Restarted dynamics appends to its log."""
    return text.read_text(log).rpartition("Start Time is ")[2]


def _started(log: Path) -> time.struct_time:
    found = re.match(r"(.*\d{4})", _last_run(log))
    try:
        return time.strptime(found[1] if found else "")
    except ValueError:
        return time.gmtime(0)


class Files:
    """A run writes in OUT.suffix, or in a folder within that. The INPUT there is the one that ABACUS understood."""

    def __init__(self, companions: Companions) -> None:
        self._companions = companions
        self._depth = int(companions.folder.resolve().parent.name.startswith("OUT."))
        path = companions.find("INPUT", above=self._depth + 1)
        self.settings = stru.settings_in(path) if path else {}
        output = companions.folder.resolve().parents[0] if self._depth else companions.folder.resolve()
        if output.name.startswith("OUT.") and path and path.resolve().parent != output:
            is_own = output.name == f"OUT.{self.settings.get('suffix', 'ABACUS')}"
            self.settings = self.settings if is_own else {}
        self.log_path = self._log_path()
        self.log = _last_run(self.log_path) if self.log_path else ""

    def find(self, name: str) -> Path | None:
        return self._companions.find(name, above=self._depth + 1)

    def _log_path(self) -> Path | None:
        """Each kind of calculation has its own, so an earlier run's may still be there."""
        logs = self._companions.all_like("running_*.log", self._depth)
        logs = sorted(logs, key=_started) if len(logs) > 1 else logs
        own = [log for log in logs if log.name.startswith(f"running_{self.settings.get('calculation', 'scf')}.")]
        if self.settings.get("out_mat_hs2", "").lower() in ("0", "false"):
            doubt(f"the last run in {self._companions.folder} wrote no H, so the files beside H may not be its own")
            own = [log for log in logs if log not in own]
        chosen = own if own and self.settings else logs
        return self._companions.use(chosen[-1]) if chosen else None

    def until_end_of(self, step: int) -> tuple[str, str, int | None]:
        """The log before this step, the step's own part, and the step's number there."""
        marks = [mark for mark in _STEP.finditer(self.log) if mark[1]]
        if step >= len(marks):
            return ("", "", None) if step else (self.log, self.log, None)
        end = marks[step + 1].start() if step + 1 < len(marks) else len(self.log)
        return self.log[: marks[step].start()], self.log[marks[step].start() : end], int(marks[step][1])


def _sizes(log: str) -> Array | None:
    kinds = re.findall(r"atom label(.*?)number of atoms? for this type\s*=\s*(\d+)", log, re.S | re.I)
    shells = [re.findall(r"L=(\d+), number of zeta\s*=\s*(\d+)", said, re.I) for said, _ in kinds]
    sizes = [sum((2 * int(momentum) + 1) * int(zetas) for momentum, zetas in own) for own in shells]
    return np.repeat(sizes, [int(atoms) for _, atoms in kinds]) if sizes and all(sizes) else None


def _geometry(rows: list[list[str]], scale: Array, cell: Array) -> Geometry:
    """Each row has a label and three coordinates."""
    numbers = [elements.of_label(re.sub(r"^tau[cd]_", "", words[0])) for words in rows]
    points = np.array([words[1:4] for words in rows], float) @ scale
    return Geometry(points, cell, np.ones(3, bool), np.array(numbers))


def _last_in_log(log: str) -> Geometry | None:
    atoms, vectors = _ATOMS.findall(log), _VECTORS.findall(log)
    constant = text.last_number(r"UNIT =", log) or text.last_number(r"lattice constant \(Bohr\)\s*=", log)
    if not (atoms and vectors and constant):
        return None
    (kind, table), scale = atoms[-1], constant * BOHR * np.eye(3)
    cell = text.numbers(vectors[-1]).reshape(3, 3) @ scale
    return _geometry([line.split() for line in table.splitlines()], cell if kind == "DIRECT" else scale, cell)


def _in_dump(dump: str, step: int) -> Geometry | None:
    frames = [frame for frame in dump.split("MDSTEP:")[1:] if int(frame.split(maxsplit=1)[0]) == step]
    if not frames:
        return None
    head, _, table = frames[-1].partition("INDEX")
    constant = float(head.partition("LATTICE_CONSTANT:")[2].split()[0])
    cell = constant * np.array(head.partition("LATTICE_VECTORS")[2].split()[:9], float).reshape(3, 3)
    return _geometry([line.split()[1:] for line in table.splitlines()[1:] if line.strip()], np.eye(3), cell)


def _is_same(given: Geometry, printed: Geometry) -> bool:
    if len(given) != len(printed) or not np.allclose(given.cell, printed.cell, rtol=0, atol=_SAME_PLACE):
        return False
    cells = (given.positions - printed.positions) @ np.linalg.inv(given.cell)
    return bool(np.abs((cells - np.rint(cells)) @ given.cell).max() < _SAME_PLACE)


def _atoms_of_later_step(files: Files, step: int) -> Geometry:
    """STRU has the first atoms, and STRU_ION_D those of the step that would come next."""
    before, own, number = files.until_end_of(step)
    is_dynamics = "DYNAMICS" in own[:40].upper() or (not files.log and files.settings.get("calculation") == "md")
    found, source = None, files.find("MD_dump") if is_dynamics else files.log_path
    if source:
        with understanding(source):
            found = _in_dump(text.read_text(source), number or step) if is_dynamics else _last_in_log(before)
    if found is None:
        wanted = "MD_dump" if is_dynamics else "log"
        raise InputError(f"it is of step {step} of a moving run, and no {wanted} beside it has that step's atoms")
    return found


def _add_atoms(run: Run, files: Files, step: int) -> None:
    """STRU has more digits than the log, and keeps the atoms where the user put them. But it may have been edited."""
    printed = None
    if files.log_path:
        with understanding(files.log_path):
            run.sizes, printed = _sizes(files.log), _last_in_log(files.until_end_of(0)[0])
    with run.finding_atoms():
        if path := files.find(Path(files.settings.get("stru_file", "STRU")).name):
            with understanding(path):
                run.geometry, sizes = stru.parse(path, text.read_text(path))
            run.sizes = sizes if run.sizes is None else run.sizes
    if printed and not (run.geometry and _is_same(run.geometry, printed)):
        run.geometry = printed
    if step:
        with run.finding_atoms():
            run.geometry = _atoms_of_later_step(files, step)


def _electrons(files: Files) -> float | None:
    """The log has a count only if ABACUS worked one out. It has the neutral one first."""
    if (final := text.last_number(r"nelec now:?\s*=", files.log)) is not None:
        return final
    neutral = text.last_number(r"Autoset (?:the )?number of electrons:?\s*=", files.log)
    count = neutral or _number(files.settings, "nelec")
    return count + _number(files.settings, "nelec_delta") if count else None


def _moment(files: Files, own: str) -> float | None:
    """Even a `nupdown` of 0 may fix it, which only the log's two Fermi levels show."""
    if (stated := _number(files.settings, "nupdown")) or "E_Fermi_up" not in own:
        return stated or None
    return round(text.last_number(r"total magnetism \(Bohr mag/cell\)\s*=", own) or 0, 3)


def _grid(files: Files) -> tuple[int, ...]:
    path = files.find(Path(files.settings.get("kpoint_file", "KPT")).name)
    found = (
        re.search(r"^\s*(?:Gamma|MP)\b.*\s+(\d+)\s+(\d+)\s+(\d+)", text.read_text(path), re.M | re.I) if path else None
    )
    counts = tuple(map(int, found.groups())) if found else (1, 1, 1)
    return counts if re.search(rf"nkstot\s*=\s*{np.prod(counts)}\b", files.log) else (1, 1, 1)


def read(files: Files, step: int) -> Run:
    """Steps are counted from 0. `spins` is ABACUS's `nspin`, and so 4 for spinors."""
    run, own = Run(), files.until_end_of(step)[1]
    _add_atoms(run, files, step)
    stated = text.last_number(r"^\s*nspin\s*=", files.log) or files.settings.get("nspin", "1" * bool(files.settings))
    run.spins = int(stated) if stated in (1, 2, 4, "1", "2", "4") else None
    with run.finding_electrons():
        run.moment = _moment(files, own) if run.spins == 2 else None
        run.electrons = _electrons(files)
        if files.log_path and (energy := text.last_number(r"^\s*E_band", own)) is not None:
            entropy_term, counts = text.last_number(r"E_entropy\(-TS\)", own), filter(None, [run.electrons])
            run.printed = Printed(files.log_path.name, energy, tuple(counts), entropy_term or 0.0, _grid(files))
    return run
