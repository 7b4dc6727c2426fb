"""Refusing work that cannot fit in memory, before any of it is allocated."""

import contextlib
import contextvars
import os
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from shared.base import limits
from shared.base.errors import InputError

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_ALWAYS_FITS = 1 << 24  # below this, asking the system costs more than the allocation
_TRUSTED_SHARE, _TRUSTED_SECONDS = 1 / 8, 1.0  # of the room that the system reported, before it is asked again
on_shortage: list[Callable[[], None]] = []  # each frees memory that was only being kept for reuse
_sharers = contextvars.ContextVar("sharers", default=1)


class OutOfMemory(InputError):
    CAUSE = "it ran out of memory"


@dataclass
class _Reading:
    """The system's last answer. Asking takes as long as a small step of a solver."""

    room: int = 0
    sharers: int = 0
    expires: float = 0.0
    asked_since: float = 0.0  # bytes, as many small requests add up

    def covers(self, size: float) -> bool:
        self.asked_since += size
        is_valid = _sharers.get() <= self.sharers and time.monotonic() < self.expires
        return self.asked_since <= max(_ALWAYS_FITS, _TRUSTED_SHARE * self.room if is_valid else 0)

    def renew(self) -> int:
        self.room, self.sharers, self.asked_since = available(), _sharers.get(), 0.0
        self.expires = time.monotonic() + _TRUSTED_SECONDS
        return self.room


_reading = _Reading()


def parse_bytes(name: str, value: float | str) -> int:
    """A positive size such as 2e9, "500M", "2GB" or "1.5GiB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d\d?)?) *([kmgt]?)(i?)b?", str(value).strip().lower())
    if match:
        number, prefix, binary = match.groups()
        size = int(float(number) * (1024 ** list(_UNITS).index(prefix) if binary else _UNITS[prefix]))
        if size > 0:
            return size
    raise InputError(f"{name} must be a positive size such as 500MB or 2GiB, not {value!r}")


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


@contextlib.contextmanager
def shared_by(processes: int) -> Iterator[None]:
    """In this block, so many processes of the node allocate at once, and each may take its share only."""
    token = _sharers.set(processes)
    try:
        yield
    finally:
        _sharers.reset(token)


def available() -> int:
    """Bytes that this process may still allocate."""
    if override := os.environ.get("HALOMUL_MEMORY"):
        return parse_bytes("HALOMUL_MEMORY", override)
    room = limits.on_node() // _sharers.get()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        room = min(room, address_space - (limits.kilobytes("/proc/self/status", "VmSize") or 0))
    return max(room, 0)


def require(size: float, what: str) -> None:
    reading, is_covered = _reading, _reading.covers(size)
    if is_covered and size <= _ALWAYS_FITS:  # even a look at the environment would slow a solver's steps
        return
    if "HALOMUL_MEMORY" in os.environ:  # a fixed figure does not fall with use
        reading, is_covered = _Reading(), size <= _ALWAYS_FITS
    if is_covered:
        return
    if size > reading.renew():
        for free in on_shortage:
            free()
        reading.renew()
    if not size <= reading.room:
        raise OutOfMemory(
            f"{what} would take about {format_bytes(min(size, 1e300))} of memory, and "
            f"{format_bytes(reading.room)} is available to this process (HALOMUL_MEMORY overrides that figure)"
        )
    reading.room -= int(size)


def peak() -> int:
    """The most memory that this process has held."""
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return limits.kilobytes("/proc/self/status", "VmHWM") or usage  # ru_maxrss also counts the parent before exec
