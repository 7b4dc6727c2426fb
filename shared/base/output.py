"""Writing a file whole or not at all."""

import contextlib
import json
import os
import re
import secrets
import signal
import socket
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from shared.base.errors import InputError

PathLike = str | os.PathLike[str]

_SCRATCH = re.compile(r"\.(?P<name>.+)\.(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{8}\.part")
_HOUR = 3600
_unfinished: list[Path] = []
_inputs: ContextVar[set[str] | None] = ContextVar("inputs", default=None)


@contextlib.contextmanager
def guarding_inputs() -> Iterator[None]:
    """Encloses a command. No file that it has read or found can then be written."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: PathLike) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs.add(os.path.realpath(path))


def allow_update(path: PathLike, output: PathLike) -> None:
    """Marks an input that has been read, and that this output may replace."""
    if (inputs := _inputs.get()) and os.path.realpath(path) == os.path.realpath(output):
        inputs.discard(os.path.realpath(path))


def _is_stream(path: PathLike) -> bool:
    return Path(path).is_char_device() or Path(path).is_fifo()


def check_writable(path: PathLike) -> None:
    """Find out now, not after the long work."""
    target = Path(os.path.realpath(path))
    try:
        if _is_stream(path):
            return
        if str(target) in (_inputs.get() or ()):
            raise InputError(f"cannot write {path}: this command also uses that file, as an input")
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None] = ()) -> None:
    """Each output can be written, and would destroy neither an input nor another output."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in outputs:
        if path is not None:
            check_writable(path)
            if os.path.realpath(path) in taken and not _is_stream(path):
                raise InputError(f"cannot write {path}: this command also uses that file for something else")
            taken.add(os.path.realpath(path))


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Errors in this block name the file that the user asked for, and not its scratch file."""
    try:
        yield
    except OSError as error:
        if getattr(error, "names_output", False):
            raise
        named = OSError(error.errno, f"cannot write {path}: {error.strerror or error}")
        vars(named)["names_output"] = True  # a class of our own would hide the one that the errno chooses
        raise named from None


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _remove_leftovers(target: Path) -> None:
    """The scratch files of killed jobs: at once if their process is known to be gone, or else once they are old."""
    with contextlib.suppress(OSError):
        for name in os.listdir(target.parent):
            if found := _SCRATCH.fullmatch(name):
                with contextlib.suppress(OSError):
                    age = time.time() - (file := target.with_name(name)).stat().st_mtime
                    is_dead = found["host"] == _host() and not _is_running(int(found["process"]))
                    if is_dead or age > (_HOUR if found["name"] == target.name[:100] else 24 * _HOUR):
                        file.unlink()


@contextlib.contextmanager
def _removed_if_terminated(scratch: Path) -> Iterator[None]:
    """A batch system sends SIGTERM, which would end Python with no cleaning up. A program's own handler is kept."""

    def terminated(number: int, _: object) -> None:
        for path in _unfinished:
            path.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_ours = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    )
    if is_ours:
        signal.signal(signal.SIGTERM, terminated)
    _unfinished.append(scratch)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
        _unfinished.remove(scratch)
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block ends without an error."""
    check_writable(path)
    if _is_stream(path):  # renaming would replace the device itself
        with naming(path):
            yield Path(path)
        return
    target = Path(os.path.realpath(path))
    _remove_leftovers(target)
    scratch = target.with_name(f".{target.name[:100]}.{_host()}-{os.getpid()}-{secrets.token_hex(4)}.part")
    with naming(path), _removed_if_terminated(scratch):
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def to_json(document: Any) -> str:
    """Indented JSON, with each list of numbers on one line."""
    text = json.dumps(document, indent=1, allow_nan=False)
    return re.sub(r"\[\n[-+.,\deE\s]+\]", lambda m: "[" + " ".join(m[0][1:-1].split()) + "]", text) + "\n"
