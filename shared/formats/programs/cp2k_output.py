"""What CP2K's main output has printed of one run. At PRINT_LEVEL LOW that is neither the atoms nor their orbitals."""

import re
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.formats import text
from shared.formats.base import Printed
from shared.formats.conquest import BOHR
from shared.formats.elements import HEAVIEST

MARK = r"^ CP2K\| version"
_NUMBER = r"[ \t]*(-?\d+\.\d+)"
_STEP = re.compile(r"^ (?:(?:OPT|MD)\| Step number|STEP NUMBER\s*=|-+\s*Informations at step =)\s*(\d+)", re.M)
_ENERGY = re.compile(r"^ ENERGY\| Total FORCE_EVAL.*?(\S+)$", re.M)
_ATOM = re.compile(rf"^\s*\d+\s+(\d+)\s+\S+\s+(\d+){_NUMBER * 4}", re.M)
_LEVEL = re.compile(rf"^ MO\|\s+\d+{_NUMBER}{_NUMBER}{_NUMBER}\s*$", re.M)


def runs_in(path: Path) -> list["Output"]:
    """`cp2k -o` appends, so a file may hold several."""
    content = text.read_text(path)
    starts = [found.start() for found in re.finditer(r"PROGRAM STARTED AT", content)] or [0]
    return [Output(path, content[first:end]) for first, end in zip(starts, [*starts[1:], None], strict=True)]


class Output:
    def __init__(self, path: Path, content: str) -> None:
        self.path, self.content = path, content
        self.started = self._after("PROGRAM STARTED AT")
        self.project, self.run_type = self._after(r"GLOBAL\| Project name"), self._after(r"GLOBAL\| Run type")
        self.input_name = Path(self._after(r"CP2K\| Input file name")).name
        self.has_k_points = "BRILLOUIN|" in content or "periodic images" in content
        self.is_smeared = "Smear method:" in content or "Electronic entropic energy" in content
        self.is_restricted_open = bool(re.search(r"ROKS scheme|Spin restricted open", content))
        self.is_embedded = bool(re.search(r"^ QMMM\|", content, re.M))

    def _after(self, label: str) -> str:
        found = re.search(rf"{label}[ \t]*(.*)", self.content)
        return found[1].strip() if found else ""

    def steps(self) -> set[int]:
        return {0, *(int(found[1]) for found in _STEP.finditer(self.content))}

    def until(self, step: int) -> str:
        """All that was printed up to the last energy of a step, after which its number is printed."""
        marks = [found for found in _STEP.finditer(self.content) if int(found[1]) == step]
        if end := marks[-1] if marks else _ENERGY.search(self.content) if step == 0 else None:
            return self.content[: end.end()]
        return self.content

    def energy(self, step: int) -> float | None:
        found = _ENERGY.findall(self.until(step))
        return float(found[-1]) if found and step in self.steps() else None

    def cell(self, step: int) -> tuple[Array, Array] | None:
        """Returns the cell and its periodic axes. The vectors have three decimals, but lengths and angles have six."""
        from ase.geometry import cellpar_to_cell
        from scipy.linalg import orthogonal_procrustes

        content = self.until(step)
        rows = re.findall(rf"^ CELL\| Vector [abc] \[(\w+)\]:{_NUMBER * 3}.*={_NUMBER}", content, re.M)[-3:]
        angles = re.findall(rf"^ CELL\| Angle .*:{_NUMBER}", content, re.M)[-3:]
        if len(rows) < 3 or len(angles) < 3:
            return None
        table = np.array([row[1:] for row in rows], float) * _unit(rows[0][0])
        cell = cellpar_to_cell([*table[:, 3], *map(float, angles)])
        if not np.allclose(cell, table[:, :3], rtol=0, atol=6e-4):
            cell = cell @ orthogonal_procrustes(cell, table[:, :3])[0]
        axes = self._after(r"CELL\| Periodicity") or "XYZ"
        return cell, np.array([axis in axes for axis in "XYZ"])

    def later_cell(self, step: int, first: Array) -> Array | None:
        """Dynamics prints only the lengths of the vectors, which is enough while the cell keeps its shape."""
        if step not in self.steps():
            return None
        if self.run_type == "CELL_OPT":
            found = self.cell(step)
            return found[0] if found else None
        printed = re.search(r"MD\| Cell lengths \[ang\](.*)", self.content[len(self.until(step)) :])
        factors = text.numbers(printed[1]) / np.linalg.norm(first, axis=1) if printed else None
        return first * factors[0] if factors is not None and np.ptp(factors) < 1e-6 else None

    def _table(self) -> tuple[Array, float] | None:
        """Returns each atom's kind, element, position and charge, and the unit of length."""
        found = re.search(r"ATOMIC COORDINATES IN (\w+)\s+Atom\s+Kind.*\s+((?:[ \t]*\d.*\n)+)", self.content)
        return (np.array(_ATOM.findall(found[2]), float), _unit(found[1])) if found else None

    def first_atoms(self) -> tuple[Array, Array] | None:
        """Returns their positions and elements."""
        if (found := self._table()) is None:
            return None
        table, unit = found
        if len(table) != self.atoms():
            raise InputError("its list of atoms is cut short")
        return unit * table[:, 2:5], text.integers(table[:, 1], 0, HEAVIEST, "an atomic number")

    def atoms(self) -> float | None:
        return text.last_number("- Atoms:", self.content)

    def sizes(self) -> Array | None:
        """A kind's first basis is that of the orbitals."""
        kinds = re.split(r"^\s*\d+\. Atomic kind:", self.content.partition("TOTAL NUMBERS")[0], flags=re.M)[1:]
        counts = [re.search(r"Number of spherical basis functions:\s*(\d+)", kind) for kind in kinds]
        sizes = np.array([int(count[1]) if count else 0 for count in counts])
        found = self._table()
        return sizes[found[0][:, 0].astype(int) - 1] if found and len(sizes) and sizes.all() else None

    def spins(self) -> int | None:
        counts = self.first_counts()
        stated = text.last_number(r"DFT\| Number of spin states", self.content)
        return int(stated) if stated else len(counts) or None

    def first_counts(self) -> tuple[float, ...]:
        """The electrons, in all or by spin, as the run began."""
        counts = [float(count) for count in re.findall(r"^ Number of electrons:\s*(\d+)", self.content, re.M)[:2]]
        return tuple(counts[: 2 if re.search(r"^ Spin 2\s*\n\s*Number of electrons", self.content, re.M) else 1])

    def electrons(self) -> float | None:
        """The linear-scaling methods print no count."""
        table, charge = self._table(), text.last_number(r"DFT\| Charge", self.content)
        if counts := self.first_counts():
            return sum(counts)
        return float(table[0][:, 5].sum()) - charge if table and charge is not None else None

    def unpaired(self) -> float | None:
        counts, multiplicity = self.first_counts(), text.last_number(r"DFT\| Multiplicity", self.content)
        return counts[0] - counts[1] if len(counts) == 2 else multiplicity - 1 if multiplicity else None

    def shifts(self, step: int) -> Array | None:
        return shifts_in(self.until(step))

    def printed(self, step: int) -> Printed:
        """The band energy is the sum over the levels of &PRINT/&MO, if the run has those."""
        last = self.until(step).rpartition("SCF WAVEFUNCTION OPTIMIZATION")[2]
        by_spin = re.findall(rf"# Total charge and spin{_NUMBER * 2}", last)
        electrons = tuple(map(float, by_spin[-1])) if by_spin else tuple(filter(None, [self.electrons()]))
        grid = re.search(r"K-Point grid\s+(\d+)\s+(\d+)\s+(\d+)", self.content)
        return Printed(
            self.path.name,
            self._band_energy(last, sum(electrons)) if step in self.steps() else None,
            electrons,
            text.last_number("Electronic entropic energy:", last) or 0.0,
            tuple(map(int, grid.groups())) if grid else (1, 1, 1),
        )

    def _band_energy(self, last: str, electrons: float) -> float | None:
        weights = dict(re.findall(rf"^ BRILLOUIN\|\s+(\d+){_NUMBER}", self.content, re.M)) or {"1": "1"}
        sums = {}  # a table that is printed again replaces the earlier one
        for spin, point, table in re.findall(
            r"MO\| (\w*) ?EIGENVALUES AND OCCUPATION NUMBERS(?:.*POINT (\d+))?.*\n((?: MO\|(?! \w* ?EIGEN).*\n)+)", last
        ):
            levels = np.array(_LEVEL.findall(table), float).reshape(-1, 3)
            weight = float(weights.get(point or "1", 0))
            sums[spin, point] = weight * levels[:, 0] @ levels[:, 2], weight * levels[:, 2].sum()
        energy, count = np.sum([(0, 0), *sums.values()], axis=0)
        # The weights have few digits, and the user may have asked for only some of the levels.
        return float(energy * electrons / count) if count and abs(count / electrons - 1) < 1e-3 else None


def _unit(name: str) -> float:
    if name.lower() not in ("angstrom", "bohr"):
        raise InputError(f"its lengths are in {name}, which is not understood")
    return BOHR if name.lower() == "bohr" else 1.0


def shifts_in(content: str) -> Array | None:
    """The last table of the images of H and S. It has three places for an image's number."""
    tables = re.findall(r"CSR write\|\s*(\d+) periodic images.*\n.*\n((?:[ \t]*[\d*][-*\d \t]+(?:\n|$))+)", content)
    if not tables:
        return None
    found = [(int(count), text.numbers(table.replace("***", "0"))) for count, table in tables[-2:]]  # of H and of S
    count = found[-1][0]
    if (numbers := next((own for stated, own in found[::-1] if len(own) == 4 * stated == 4 * count), None)) is None:
        raise InputError(f"its table of {count} periodic images is cut short")
    return numbers.reshape(-1, 4)[:, 1:].astype(np.int64)
