"""Compiling the kernels that a job will call, before it calls them.

`kernels.json` lists the kernels of some usual jobs, the largest first, and `make reference` writes it. A process that
misses a kernel in the cache expects all those that every job with that kernel calls too. Ranks compile them while they
would wait for one another, and helper processes do so on idle cores. A list that is out of date costs only time.
"""

import atexit
import contextlib
import functools
import importlib
import json
import os
import select
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from numba import types

from shared.base import turns

LIST = Path(__file__).with_name("kernels.json")
_MOST_HELPERS = 3  # more would only wait for the largest kernel
_IDLE = 20  # seconds, after which a helper ends


class Kernel(NamedTuple):
    name: str  # module:function
    jobs: list[str]
    arguments: list[Any]


def name_of(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


def _named(name: str) -> Any:
    module, attribute = name.split(":")
    return getattr(importlib.import_module(module), attribute)


def spelled(kind: Any) -> Any:
    """One of numba's types, for JSON."""
    if isinstance(kind, types.BaseNamedTuple):
        return {name_of(kind.instance_class): list(map(spelled, kind))}
    if isinstance(kind, types.BaseTuple):
        return list(map(spelled, kind))
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    return str(kind)


def _type(spelling: Any) -> Any:
    if isinstance(spelling, dict):
        [(name, fields)] = spelling.items()
        return types.BaseTuple.from_types(list(map(_type, fields)), _named(name))
    if isinstance(spelling, list):
        return types.BaseTuple.from_types(list(map(_type, spelling)))
    scalar, *array = spelling.split()
    dtype = types.boolean if scalar == "bool" else getattr(types, scalar)
    return types.Array(dtype, int(array[0]), array[1], readonly=len(array) > 2) if array else dtype


@functools.cache
def listed() -> list[Kernel]:
    with contextlib.suppress(OSError, ValueError):
        return [Kernel(*entry) for entry in json.loads(LIST.read_text())]
    return []


def resolved(kernel: Kernel) -> tuple[Any, tuple[Any, ...]]:
    """Returns its dispatcher and its signature."""
    return _named(kernel.name), tuple(map(_type, kernel.arguments))


def _is_loaded(kernel: Kernel) -> bool:
    module, function = kernel.name.split(":")
    signatures = getattr(getattr(sys.modules.get(module), function, None), "signatures", [])
    return any(list(map(spelled, signature)) == kernel.arguments for signature in signatures)


class _Expected:
    """Kernels go by their numbers in the list."""

    def __init__(self) -> None:
        self.numbers, self._tried = set[int](), set[int]()
        self.command = ""  # with which the names of the possible jobs begin
        self._helpers: list[subprocess.Popen[bytes]] = []

    def _coming_with(self, number: int) -> set[int]:
        known = listed()[number].jobs
        jobs = {job for job in known if job.startswith(self.command)} or set(known)
        return {n for n, kernel in enumerate(listed()) if jobs <= set(kernel.jobs)}

    def compile_one(self) -> bool:
        """The largest that no other process is compiling. Returns whether there was any left to try."""
        if not (left := self.numbers - self._tried):
            return False
        self._tried.add(number := min(left))
        with contextlib.suppress(Exception, turns.Taken), turns.without_waiting():
            dispatcher, signature = resolved(listed()[number])
            dispatcher.compile(signature)
        return True

    def compile_common(self) -> None:
        """Take a share of the kernels that all this command's jobs call.

        Ranks would otherwise wait in MPI while the first reads the input, and keep their cores from any helper.
        """
        jobs = {job for kernel in listed() for job in kernel.jobs if job.startswith(self.command)}
        self.numbers |= {n for n, kernel in enumerate(listed()) if jobs <= set(kernel.jobs)}
        while self.compile_one():
            pass

    def progress(self) -> str:
        """It counts the kernels that this process has reached, as it does not know which others are done."""
        reached = sum(_is_loaded(listed()[number]) for number in self.numbers)
        return f"kernel {reached + 1} of about {len(self.numbers)}: " if reached < len(self.numbers) else ""

    def _start_helpers(self) -> None:
        """In a compiled host, the executable is not Python."""
        if not Path(sys.executable or "").name.lower().startswith("python"):
            return
        program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import help_out; help_out()"
        for _ in range(min(turns.idle_cores(), _MOST_HELPERS)):
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen([sys.executable, "-c", program], 0, None, subprocess.PIPE, quiet, quiet)
            atexit.register(_end, helper)
            self._helpers.append(helper)

    def missed(self, function: Any, signature: Any) -> None:
        """This process has not found a kernel in the cache."""
        wanted = name_of(function), list(map(spelled, signature)) if isinstance(signature, tuple) else None
        number = next((n for n, kernel in enumerate(listed()) if (kernel.name, kernel.arguments) == wanted), None)
        is_first_on_node = turns.take_core() == 0
        if number is None:
            return
        self._tried.add(number)
        new = self._coming_with(number) - self.numbers
        self.numbers |= new
        if not new or not is_first_on_node:
            return
        with contextlib.suppress(OSError):
            self._helpers = [helper for helper in self._helpers if helper.poll() is None]
            if not self._helpers:
                self._start_helpers()
            for helper in self._helpers:
                assert helper.stdin
                helper.stdin.write(b"".join(n.to_bytes(2) for n in self.numbers - self._tried))


def _end(helper: "subprocess.Popen[bytes]") -> None:
    with helper:
        helper.kill()


expected = _Expected()


def help_out() -> None:
    """A helper's life. Its input has the numbers of kernels, and ends when the parent does."""
    is_busy = False
    while turns.take_core() is not None:
        if select.select([0], [], [], 0 if is_busy else _IDLE)[0]:
            if not (message := os.read(0, 2)):
                return
            expected.numbers.add(int.from_bytes(message))
            is_busy = True
        elif is_busy:
            is_busy = expected.compile_one()
        else:
            return
