"""The file of H in a run's folder."""

from pathlib import Path

from shared.base.errors import InputError
from shared.formats import dump, programs, siesta_elements, sisl_files, text

_LISTED = 6


def _siesta_preference(file: Path) -> int | None:
    """Least for the file that says most: an HSX file names the elements, unless it is so old that it has no cell."""
    if (suffix := text.suffix(file)) == ".hsx":
        with text.reading(file):
            return 3 if siesta_elements.is_old_hsx(file) else 0
    return 1 if suffix == ".tshs" else 2 if "SPARSE" in sisl_files.netcdf_groups(file) else None


def _candidates(folder: Path) -> list[Path]:
    found = []
    for reader in programs.READERS.values():
        named = {file for name in reader.HAMILTONIANS for end in ("", ".gz") for file in folder.glob(name + end)}
        if files := [file for file in sorted(named) if reader.recognises(file, text.head(file))]:
            found += reader.one_for_each_run(files)
    files = sorted(file for file in folder.iterdir() if file.is_file() and file.stat().st_size)
    of_siesta = {file: rank for file in files if (rank := _siesta_preference(file)) is not None}
    found += {file.stem: file for file in sorted(of_siesta, key=of_siesta.__getitem__, reverse=True)}.values()
    found += sorted({dump.paths(file)[0] for file in files if file.name[0] == "H" and dump.NAME.fullmatch(file.name)})
    return found + [file for file in files if file.name in ("H.h5", "H.mtx") or file.name.endswith(".H.h5")]


def hamiltonian_in(folder: Path) -> Path:
    """Finds H of its last step, and of the first spin. The folder must hold one run."""
    with text.reading(folder):
        found = _candidates(folder)
    if not found:
        raise InputError(f"{folder} is a folder, and no file in it is named like a program's H: name the file")
    if len(found) > 1:
        names = ", ".join(str(file.relative_to(folder)) for file in found[:_LISTED]) + ", …" * (len(found) > _LISTED)
        raise InputError(f"{folder} holds the H of {len(found)} runs: name one of {names}")
    return found[0]
