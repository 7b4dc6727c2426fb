"""Writing a file whole or not at all."""

import contextlib
import json
import os
import re
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from shared.base.errors import InputError

PathLike = str | os.PathLike[str]


def _is_stream(path: PathLike) -> bool:
    return Path(path).is_char_device() or Path(path).is_fifo()


def check_writable(path: PathLike) -> None:
    """Find out now, not after the long work."""
    target = Path(os.path.realpath(path))
    try:
        if _is_stream(path):
            return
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
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block ends without an error."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        if _is_stream(path):  # renaming would replace the device itself
            yield Path(path)
            return
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def to_json(document: Any) -> str:
    """Indented JSON, with each list of numbers on one line."""
    text = json.dumps(document, indent=1, allow_nan=False)
    return re.sub(r"\[\n[-+.,\deE\s]+\]", lambda m: "[" + " ".join(m[0][1:-1].split()) + "]", text) + "\n"
