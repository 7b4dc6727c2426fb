"""Writing the files that a C or Fortran code builds, with the settings of this Python."""

import importlib.resources
import sys
import sysconfig
from pathlib import Path

from shared.base.errors import InputError
from shared.base.output import write_text
from shared.mixes import SILICON_RANGES, conquest_mix


def _shared_library() -> Path:
    variable = sysconfig.get_config_var
    folders = variable("LIBDIR"), variable("LIBPL"), Path(sys.base_prefix, "lib"), variable("PYTHONFRAMEWORKPREFIX")
    names = variable("INSTSONAME"), variable("LDLIBRARY"), f"libpython{variable('LDVERSION')}.so.1.0"
    for file in (Path(folder, name) for folder in filter(None, folders) for name in filter(None, names)):
        if file.suffix != ".a" and file.is_file():
            return file
    raise InputError(
        f"{sys.executable} has no shared library, so a program cannot embed it. Install that library (libpython3-dev "
        "on Debian, python3-devel on Red Hat), or make the environment from a Python built with --enable-shared"
    )


def _replayed_products() -> str:
    lines = [" ".join(map(str, (*product.radii, product.calls))) for product in conquest_mix(SILICON_RANGES)]
    return "\n".join(["halomul's replay: the ranges of A, B and C in bohr, and the number of calls", *lines, ""])


def write(folder: Path) -> list[str]:
    """Returns the names of the files."""
    library, include = _shared_library(), Path(sysconfig.get_config_var("INCLUDEPY"))
    if not (include / "Python.h").is_file():
        raise InputError(f"{include} has no Python.h: install python3-dev on Debian, or python3-devel on Red Hat")
    settings = {"PYTHON": sys.executable, "INCLUDE": include, "LIBRARY": library, "LIBRARY_FOLDER": library.parent}
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}") from None
    contents = {"replay.txt": _replayed_products()}
    for file in importlib.resources.files(__package__).joinpath("files").iterdir():
        content = file.read_text(encoding="utf-8")
        for name, value in settings.items():
            content = content.replace(f"@{name}@", str(value))
        contents[file.name] = content
    for name in contents:
        if (old := folder / name).exists() and "halomul" not in old.read_text(errors="replace")[:200]:
            raise InputError(f"{old} is not halomul's, and would be lost: name a new folder")
    for name, content in contents.items():
        write_text(folder / name, content)
    return sorted(contents)
