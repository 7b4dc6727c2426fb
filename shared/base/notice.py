"""Saying once why a first run is slow, and showing a terminal which kernel it waits for."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from shared.base import ahead

_NOTICE = "halomul is compiling its kernels, which takes up to a minute. Later runs reuse them."
_ERASE_LINE = "\r\x1b[K"


def _is_terminal(stream: Any) -> bool:
    with contextlib.suppress(AttributeError, ValueError):
        return bool(stream.isatty())
    return False


class _Notice:
    is_wanted: bool | None = None  # None stands for a terminal alone
    _has_spoken = _is_showing = False

    @contextlib.contextmanager
    def shown(self, kernel: str) -> Iterator[None]:
        is_wanted = any(map(_is_terminal, (sys.stdout, sys.stderr))) if self.is_wanted is None else self.is_wanted
        if is_wanted and not self._has_spoken:
            self._has_spoken = True
            print(_NOTICE, file=sys.stderr)
        if not is_wanted or self._is_showing or not _is_terminal(sys.stderr):
            yield
            return
        self._is_showing = True
        print(f"  {ahead.expected.progress()}{kernel}", end="", file=sys.stderr, flush=True)
        try:
            yield
        finally:
            self._is_showing = False
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)


compiling_notice = _Notice()
