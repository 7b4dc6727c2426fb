"""Letting one process of a node compile a function, which the others then load.

That saves memory and writes to the cache, and time too where processes outnumber cores. It is never needed for
correctness, so whatever goes wrong here, the process goes ahead and compiles.
"""

import contextlib
import fcntl
import functools
import os
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

_PATIENCE, _PAUSE = 120, 0.02  # seconds


def private_folder() -> Path | None:
    """This user's, among the node's temporary files. None if others could write there: it holds code."""
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"halomul-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


@functools.cache
def _lock_file() -> int | None:
    """It stays empty: a name stands for one byte beyond its end. Closing it would release all of the locks."""
    with contextlib.suppress(OSError):
        if folder := private_folder():
            return os.open(folder / "compiling", os.O_RDWR | os.O_CREAT, 0o600)
    return None


def _set(operation: int, name: str) -> bool:
    """Returns False only if another process holds the lock."""
    try:
        if (file := _lock_file()) is not None:
            fcntl.lockf(file, operation | fcntl.LOCK_NB * (operation != fcntl.LOCK_UN), 1, zlib.crc32(name.encode()))
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # a file system without locks
        pass
    return True


class Taken(BaseException):
    """Another process is compiling that. This is no failure, so no handler of failures should catch it."""


class _Turns:
    held = 0  # by this process, one within another
    waits = True
    core: int | None = None


@contextlib.contextmanager
def without_waiting() -> Iterator[None]:
    """Within it, the outermost `first_or_after` raises `Taken` in place of waiting."""
    _Turns.waits = False
    try:
        yield
    finally:
        _Turns.waits = True


def is_own_need() -> bool:
    """Whether the next turn is for a function that this process is about to call."""
    return _Turns.waits and not _Turns.held


@contextlib.contextmanager
def first_or_after(name: str, meanwhile: Callable[[], bool]) -> Iterator[None]:
    """The first process to come enters at once. Those that come later all enter when it has left.

    Until then they call `meanwhile`, which returns whether it found anything to do.
    """
    if _set(fcntl.LOCK_EX, name):
        _Turns.held += 1
        try:
            yield
        finally:
            _Turns.held -= 1
            _set(fcntl.LOCK_UN, name)
        return
    if not _Turns.waits and not _Turns.held:
        raise Taken
    deadline = time.monotonic() + _PATIENCE
    while not _set(fcntl.LOCK_SH, name) and time.monotonic() < deadline:
        if not (is_own_need() and meanwhile()):
            time.sleep(_PAUSE)
    _set(fcntl.LOCK_UN, name)
    yield


def _core_names() -> list[str]:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return [f"core {core}" for core in cores]


def take_core() -> int | None:
    """For the rest of its life, this process counts as using one of its cores. Returns which, if any was idle."""
    if _Turns.core is None:
        _Turns.core = next((n for n, name in enumerate(_core_names()) if _set(fcntl.LOCK_EX, name)), None)
    return _Turns.core


def idle_cores() -> int:
    """Counts those of this process's cores that no compiling process has taken."""
    others = [name for n, name in enumerate(_core_names()) if n != _Turns.core]
    return sum(_set(fcntl.LOCK_EX, name) and _set(fcntl.LOCK_UN, name) for name in others)
