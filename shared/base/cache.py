"""A disk cache of compiled code that many ranks and unlike nodes can share.

numba's own cache falls short in three ways. It misses a change to a function that a cached one
calls. It numbers a function's variants in one index, so two processes that compile different
variants at once can each end up with the other's code. And it fails where nothing is writable.
Here every variant has files of its own, in a folder named after the source and the processor. They also have
checksums, as numba would load damaged machine code and run it.
"""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from shared.base import ahead, numba_internals, turns
from shared.base.notice import compiling_notice

_COMPILED = "kernels", "codegen"  # folders


@functools.cache
def host_features() -> list[str]:
    """Returns the instruction sets that numba compiles for, as LLVM spells them."""
    if (chosen := numba.config.CPU_FEATURES) is not None:
        return str(chosen).split(",")
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on some processors
        listed = binding.get_host_cpu_features().flatten().split(",")
        return [name for name in listed if numba.config.ENABLE_AVX or not name.startswith("+avx")]
    return []


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    for variable in ("HALOMUL_CACHE", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable])
    with contextlib.suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "halomul"
    if private := turns.private_folder():
        yield private


@functools.cache
def _cache_folder(package: str) -> Path | None:
    root = Path(__file__).parents[2]
    files = sorted(path for name in {"shared", package} for path in (root / name).rglob("*.py"))
    texts = {path: path.read_bytes() for path in files}
    compiled = [text for path, text in texts.items() if b"shared.base.jit" in text or path.parent.name in _COMPILED]
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    name = f"{package}-{processor}-{_digest(compiled, host_features(), numba.__version__, sys.version)}"
    for candidate in _cache_roots():
        with contextlib.suppress(OSError):  # nothing is written to a warm cache, which thousands may share
            if not (candidate / name).is_dir():
                (candidate / name).mkdir(parents=True, exist_ok=True)
            if os.access(candidate / name, os.W_OK):
                return candidate / name
    return None


def attach(compiled: Any, function: Callable[..., Any], variant: object, turn: contextlib.ExitStack) -> None:
    """`variant` tells closures of one function apart. After a miss, `turn` must be closed once it has been compiled."""
    if not numba_internals.IS_USABLE or not (folder := _cache_folder(function.__module__.partition(".")[0])):
        return

    def path_of(signature: Any) -> Path:
        return folder / _digest((function.__module__, function.__qualname__, variant), str(signature))

    def on_miss(signature: Any) -> None:
        turns.take_core()
        if turns.is_own_need():
            ahead.expected.missed(function, signature)
        if variant is None:  # a generated kernel takes only a moment
            turn.enter_context(compiling_notice.shown(function.__name__))
        turn.enter_context(turns.first_or_after(str(path_of(signature)), ahead.expected.compile_one))

    numba_internals.attach_cache(compiled, path_of, on_miss)
