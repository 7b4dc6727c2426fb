"""The one place where a user's file becomes text, however it was saved."""

import codecs
import contextlib
import gzip
import io
import math
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import FileError, InputError, LineError
from shared.base.output import PathLike, note_input

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# 1.0D+00, and 0.1-100, where Fortran has dropped the letter to fit three digits
_FORTRAN_NUMBER = re.compile(r"(?<![\w.])(\d+\.\d*|\.\d+|\d+(?=[dD][-+]))(?:[dD]([-+]?\d+)|([-+]\d{3}))(?![\w.])")


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while reading it."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}") from None


def reason(error: Exception) -> str:
    """What another library said, in brackets, unless that would mean nothing to a user."""
    is_internal = isinstance(
        error, LookupError | TypeError | AttributeError | StopIteration | AssertionError | NameError
    )
    said = str(error).strip().partition("\n")[0][:200]
    return "" if is_internal or not said or re.search("invalid literal|unpack|shape|broadcast", said) else f" ({said})"


def suffix(path: PathLike) -> str:
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def read_bytes(path: PathLike) -> bytes:
    """The file's content, unzipped if need be."""
    note_input(path)
    with reading(path):
        memory.require(4 * Path(path).stat().st_size, "reading it")
        data = Path(path).read_bytes()
        if data.startswith(b"\x1f\x8b"):
            try:
                with gzip.open(io.BytesIO(data)) as packed:
                    pieces = []
                    while piece := packed.read(1 << 26):
                        pieces.append(piece)
                        memory.require(4 * sum(map(len, pieces)), "unzipping it")
                data = b"".join(pieces)
            except (EOFError, OSError, zlib.error):
                raise InputError("the gzip stream is cut short or damaged") from None
        if not data or data.isspace():
            raise InputError("the file is empty")
        return data


def head(path: Path, size: int = 4096) -> bytes:
    """The first bytes of a plain file, unzipped if need be. Empty if they cannot be read."""
    with contextlib.suppress(OSError, EOFError, zlib.error, ValueError):
        if path.is_file():  # a pipe can be read but once
            with path.open("rb") as stream:
                is_zipped = stream.peek(2).startswith(b"\x1f\x8b")
                return gzip.GzipFile(fileobj=stream).read(size) if is_zipped else stream.read(size)
    return b""


def decode_head(data: bytes) -> str:
    """Empty if it is no text."""
    try:
        return decode(data)
    except InputError:
        return ""


def seekable(path: Path) -> BinaryIO:
    """The file, or its content if it is zipped."""
    note_input(path)
    with path.open("rb") as stream:
        is_zipped = stream.read(2) == b"\x1f\x8b"
    return io.BytesIO(read_bytes(path)) if is_zipped else path.open("rb")


def decode(data: bytes) -> str:
    """Text with plain line ends and spaces. Lines keep their numbers."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(data) > 3:  # UTF-16 with no mark
        encoding = "utf-16-le" if data[1] == data[3] == 0 else "utf-16-be" if data[0] == data[2] == 0 else encoding
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"the {encoding} text is cut short or damaged") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")  # only comments can be affected
    if "\0" in text:
        raise InputError("this is not a text file")
    for odd, plain in (
        ("\r\r\n", "\n"),
        ("\r\n", "\n"),
        ("\r", "\n"),
        ("\xa0", " "),
        ("\ufeff", ""),
        ("\u2212", "-"),
        ("\x1a", ""),
    ):
        text = text.replace(odd, plain)
    if not text.strip():
        raise InputError("the file is empty")
    return text


def read_text(path: PathLike) -> str:
    with reading(path):
        return decode(read_bytes(path))


def plain_numbers(text: str) -> str:
    """Respell Fortran's exponents."""
    if not re.search(r"[\d.](?:[dD][-+\d]|[-+]\d\d\d)", text):
        return text
    return _FORTRAN_NUMBER.sub(lambda m: f"{m[1]}e{m[2] or m[3]}", text)


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def is_number(word: str) -> bool:
    try:
        return math.isfinite(float(word)) and "_" not in word
    except ValueError:
        return False


def check_lines(lines: Sequence[str], first_number: int, columns: Sequence[int], exact: bool = False) -> None:
    """Name the first line that lacks finite numbers in these columns. Slow: for explaining a failure."""
    for number, line in enumerate(lines, first_number):
        words = line.split()
        if words and (len(words) <= max(columns) or (exact and len(words) > len(columns))):
            raise LineError(f"line {number}: expected {max(columns) + 1} fields, found {line.strip()[:80]!r}")
        if bad := [words[n] for n in columns if words and not is_number(words[n])]:
            raise LineError(f"line {number}: {bad[0][:40]!r} is not a finite number")


def table(
    lines: Sequence[str], first_number: int, rows: int, columns: int, exact: bool = False, skip: int = 0
) -> Array:
    """The numbers after `skip` words in `rows` lines, blank lines aside. With `exact`, lines hold nothing else."""
    wanted = range(skip, skip + columns)
    with warnings.catch_warnings(action="ignore"):
        try:
            result = np.loadtxt(lines, usecols=None if exact else wanted, ndmin=2, comments=None)
        except ValueError:
            result = np.full((1, 1), np.nan)
    if len(result) and (result.shape[1] != columns or not np.isfinite(result).all()):
        check_lines(lines, first_number, wanted, exact)
        raise LineError(f"line {first_number} onwards: expected lines of {columns} numbers")
    if len(result) != rows:
        fault = "the file is cut short" if len(result) < rows else "the file is too long"
        raise LineError(f"line {first_number + len(lines) - 1}: {fault}: expected {rows} entries, found {len(result)}")
    return result.reshape(rows, columns)


def numbers(content: str) -> Array:
    """All the words of a text, which must be finite numbers, however they are spread over its lines."""
    for respelt in (str, plain_numbers):  # respelling is slow, and seldom needed
        with contextlib.suppress(ValueError, DeprecationWarning), warnings.catch_warnings(action="error"):
            found = np.fromstring(respelt(content), sep=" ") if content.strip() else np.empty(0)
            if np.isfinite(found).all():
                return found
    words = (word[0] for word in re.finditer(r"\S+", plain_numbers(content)))
    raise InputError(f"{next((word for word in words if not is_number(word)), '')[:40]!r} is not a finite number")


def integers(numbers: Array, low: int, high: int, what: str) -> Array:
    if len(bad := np.flatnonzero(~((numbers >= low) & (numbers <= high) & (numbers == np.floor(numbers))))):
        raise InputError(f"{what} must be a whole number from {low} to {high}, not {numbers.flat[bad[0]]:g}")
    return numbers.astype(np.int64)


def last_number(pattern: str, content: str) -> float | None:
    """The number after the last place where this expression fits."""
    found = re.findall(rf"{pattern}[ \t]*([-+]?\d*\.?\d+(?:E[-+]?\d+)?)", content, re.I | re.M)
    return float(found[-1]) if found else None
