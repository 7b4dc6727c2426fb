"""Opening files on rank 0, without leaving it to parse a whole CONQUEST dump; and checking the other ranks' copies."""

import contextlib
import hashlib
import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from multiply.ranks.team import Team
from shared.base.errors import InputError
from shared.formats import dump
from shared.formats.matrices import OpenFiles, split_name

T = TypeVar("T")


def _surveys(team: Team, path: Path) -> dict[Path, dump.Survey]:
    """Returns all of them on rank 0. A faulty file is left for that rank to read again and report."""

    def listed() -> tuple[list[Path], int]:
        with contextlib.suppress(InputError, OSError):
            geometry, ranks = dump.read_info(dump.paths(path)[1])
            return dump.rank_files(path, ranks), len(geometry)
        return [], 0

    (files, atoms), own = team.from_first(listed), {}
    with team.together(), contextlib.suppress(InputError, OSError):
        for file in files[team.rank :: team.size]:
            own[file] = dump.survey(file, atoms)
    return {file: found for share in team.collect(own) for file, found in share.items()}


def opened_on_first(team: Team, name: object, files: OpenFiles, open_it: Callable[[], T]) -> T:
    """Calls `Team.from_first` for a step that opens this file through `files`."""
    path = split_name(os.fspath(name))[0] if isinstance(name, str | os.PathLike) else Path()
    if dump.NAME.fullmatch(path.name) and path not in files.surveys:
        files.surveys[path] = _surveys(team, path)
    return team.from_first(open_it)


def _stamp(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None


def _digest(path: Path) -> str | None:
    with contextlib.suppress(OSError), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def check_copies(team: Team, paths: list[Path]) -> None:
    """Checks that the files which this rank is to read are the ones that rank 0 has under those names.

    Files of one size and age are taken to be the same. Only otherwise are their contents compared.
    """
    if team.size == 1:
        return
    host = socket.gethostname()
    with team.together():
        stamps = {path: _stamp(path) for path in paths}
        if missing := [path for path, stamp in stamps.items() if stamp is None]:
            raise InputError(f"{missing[0]} cannot be found on the host {host}: all ranks must see the same files")
    seen = team.collect(stamps)
    doubted = team.from_first(lambda: {path for own in seen for path, stamp in own.items() if stamp != _stamp(path)})
    if not doubted:
        return
    digests = team.from_first(lambda: {path: _digest(path) for path in doubted})
    with team.together():
        for path in doubted.intersection(paths):
            if team.rank and _digest(path) != digests[path]:
                raise InputError(f"{path} on the host {host} differs from rank 0's: one of the copies is out of date")
