"""Compilation with numba, through a disk cache that many ranks and unlike nodes can share.

numba's own cache falls short in three ways. It misses a change to a function that a cached one
calls. It numbers a function's variants in one index, so two processes that compile different
variants at once can each end up with the other's code. And it fails where nothing is writable.
Here every variant has files of its own, in a folder named after the source and the processor.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import caching, event

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def host_features() -> str:
    """The instruction sets that numba compiles for, as LLVM spells them."""
    chosen = numba.config.CPU_FEATURES
    return str(numba.core.codegen.get_host_cpu_features() if chosen is None else chosen)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    for variable in ("HALOMUL_CACHE", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable])
    with contextlib.suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "halomul"
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"halomul-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:  # code is loaded from here
            yield private


@functools.cache
def _cache_folder(package: str) -> Path | None:
    root = Path(__file__).parents[2]
    files = sorted(path for name in {"shared", package} for path in (root / name).rglob("*.py"))
    texts = {path: path.read_bytes() for path in files}
    compiled = [text for path, text in texts.items() if b"shared.base.jit" in text or path.parent.name == "kernels"]
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    name = f"{package}-{processor}-{_digest(compiled, host_features(), numba.__version__, sys.version)}"
    for candidate in _cache_roots():
        with contextlib.suppress(OSError):
            (candidate / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=candidate / name).close()
            return candidate / name
    return None


class _VariantCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any], folder: Path, variant: object) -> None:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = before
        self._folder, self._variant = str(folder), (function.__module__, function.__qualname__, variant)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()

    def _select(self, signature: Any) -> None:
        name = _digest(self._variant, str(signature))
        self._cache_file = caching.IndexDataCacheFile(self._folder, name, source_stamp=0)

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._select(signature)
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged entry is compiled again and replaced
            with contextlib.suppress(OSError):
                self._cache_file.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        self._select(signature)
        with contextlib.suppress(OSError):  # a full disk costs the next run time, no more
            super().save_overload(signature, data)


def _with_cache(compiled: Any, function: Callable[..., Any], variant: object = None) -> Any:
    folder = _cache_folder(function.__module__.partition(".")[0])
    if folder is not None:
        compiled._cache = _VariantCache(function, folder, variant)
    return compiled


def jit(function: F) -> F:
    """Compile on first use. Compiled code releases the GIL and checks no bounds."""
    return cast(F, _with_cache(numba.njit(nogil=True, error_model="numpy")(function), function))


def summing(function: F) -> F:
    """An `inner` function whose sums may be reordered, so that they can be vectorised."""
    return inner(function, fastmath={"reassoc", "contract"})


def inner(function: F, **options: object) -> F:
    """A helper for other compiled functions, which LLVM folds into its callers."""
    options |= {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    template = dispatcher.get_call_template

    def widened(arguments: Any, keywords: Any) -> Any:
        """Or it would be compiled again for every constant and every width of integer that it is given."""
        return template([numba.int64 if isinstance(a, numba.types.Integer) else a for a in arguments], keywords)

    dispatcher.get_call_template = widened
    return cast(F, dispatcher)


def c_function(function: Callable[..., Any], signature: Any, variant: object) -> Any:
    """Compile now, with the C calling convention. `variant` tells closures of one function apart."""
    from numba.core.ccallback import CFunc

    compiled = _with_cache(CFunc(function, (signature.args, signature.return_type), {}, {}), function, variant)
    compiled.compile()
    return compiled


class _CompilerClock(event.TimingListener):
    """Adds up the time spent compiling or loading compiled code."""

    def seconds(self) -> float:
        return float(self.duration) if self.done else 0.0


compiler_clock = _CompilerClock()
event.register("numba:compiler_lock", compiler_clock)
