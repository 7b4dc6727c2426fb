"""What the files beside a SIESTA matrix say: its own figures, and whether it fixed the spin.

With Spin.Fix each spin has its own Fermi level. SIESTA then adds (E_F,up − E_F,down)·S to the spin-down H that it
writes, and stores E_F,up alone. Only its NetCDF file is left as it is.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.formats import sisl_files, text
from shared.formats.base import Printed
from shared.formats.companions import Companions, is_backup

_START = r"reinit: System Label:"
_SAME_LEVEL = 1e-4  # eV, between two copies of one Fermi level
_RIGID = 0.02  # eV, by which the levels of the last H may differ from those of the step before


class Run:
    """`fermi_level` is the matrix's own, which tells this run's files from those of an earlier one."""

    def __init__(self, path: Path, fermi_level: float | None) -> None:
        self.companions, self._label, self._fermi_level = Companions(path), path.stem, fermi_level
        self._output_name, self._output = self._last_output()

    def _is_own(self, level: float | None) -> bool:
        return level is None or self._fermi_level is None or abs(level - self._fermi_level) < _SAME_LEVEL

    def _last_output(self) -> tuple[str, str]:
        files = self.companions.marked(r"WELCOME TO SIESTA")
        for file in sorted(files, key=lambda file: (is_backup(file), -file.stat().st_mtime)):
            for run in reversed(re.split(_START, text.read_text(file))[1:]):
                level = text.last_number(r"^siesta:\s+Fermi(?:_up)? =", run)
                if run.split()[:1] == [self._label] and self._is_own(level):
                    return self.companions.use(file).name, run
        return "", ""

    def printed(self) -> Printed | None:
        output = self._output
        if (energy := text.last_number(r"^siesta:\s+Band Struct\. =", output)) is None:
            return None
        total, free = (text.last_number(rf"^siesta: {name}\s*=", output) or 0.0 for name in ("Etot", "FreeEng"))
        rows = np.array(re.findall(r"^siesta: k-grid:\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)\s", output, re.M)[-3:], int)
        is_plain = rows.shape == (3, 3) and np.count_nonzero(rows) == 3 and np.diag(rows).all()
        electrons = filter(None, [text.last_number("^Total number of electrons:", output)])
        grid = tuple(np.abs(np.diag(rows)).tolist()) if is_plain else (1, 1, 1)
        return Printed(self._output_name, energy, tuple(electrons), free - total, grid)

    def _asked(self) -> Callable[..., object] | None:
        """A look-up in the input with this label."""
        files = sorted(self.companions.all_like("*.fdf"), key=lambda file: file.stem != self._label)
        with sisl_files.using() as siesta:
            for file in files:
                given = siesta.fdfSileSiesta(str(file))
                if str(given.get("SystemLabel", "siesta")) == self._label:
                    self.companions.use(file)
                    return given.get
        return None

    def fixed_moment(self) -> tuple[bool, float | None]:
        """Whether any file says, and the moment if it was fixed."""
        if found := re.search(r"redata: Fix the spin of the system\s*=\s*(\w)", self._output):
            moment = text.last_number(r"redata: Total spin of the system \(spin value\)\s*=", self._output)
            return True, (moment or 0.0) if found[1] == "T" else None
        if not (get := self._asked()):
            return False, None
        with sisl_files.using():
            is_fixed = get("Spin.Fix", get("FixSpin", False))
            return True, float(str(get("Spin.Total", get("TotalSpin", 0.0)))) if is_fixed else None

    def shift_of_spin_down(self, levels_at: Callable[[Array], Array] | None) -> float:
        """E_F,up − E_F,down. `levels_at` gives those of the stored spin-down H at a k in 1/bohr, if there is an H."""
        up, down = (text.last_number(rf"^siesta:\s+Fermi_{spin} =", self._output) for spin in ("up", "dn"))
        if up is not None and down is not None:
            return up - down
        if levels_at and (path := self.companions.find(f"{self._label}.EIG")):
            with text.reading(path):
                return self._shift_from_levels(path, levels_at)
        raise InputError(
            "with Spin.Fix, SIESTA shifts what it writes for spin down by an amount that it does not store. Put the "
            f"run's output{f' or {self._label}.EIG' if levels_at else ''} beside it"
        )

    def _shift_from_levels(self, path: Path, levels_at: Callable[[Array], Array]) -> float:
        """An EIG file has the true levels. Those at its first k-point are enough."""
        lines = text.read_text(path).strip().split("\n", 2)
        bands, spins, points = text.integers(text.table(lines[1:2], 2, 1, 3)[0], 1, 2**31, "a count")
        printed = text.numbers("".join(lines[2:]))[1 + bands : 1 + 2 * bands]
        if spins != 2 or len(printed) < bands or not self._is_own(text.table(lines[:1], 1, 1, 1).item()):
            raise InputError("it is cut short, or is of another run")
        listed = self.companions.find(f"{self._label}.KP")
        if not listed and points > 1:
            raise InputError(f"its k-points are in {self._label}.KP, which is not there")
        k = text.table(text.read_text(listed).split("\n")[1:2], 2, 1, 3, skip=1)[0] if listed else np.zeros(3)
        differences = (levels_at(k)[:bands] - printed)[: (bands + 1) // 2]
        if np.ptp(differences) > _RIGID:
            raise InputError("its levels are not those of this H")
        return float(differences.mean())
