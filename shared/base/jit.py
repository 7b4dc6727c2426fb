"""Compilation with numba. Use these in place of its decorators. They leave the user's own functions alone."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from shared.base import cache, numba_internals
from shared.base.numba_internals import IS_USABLE, OF_CALLEE, OF_INNER, OPTIONS

F = TypeVar("F", bound=Callable[..., Any])


class _CompilerClock:
    """Adds up the time spent compiling or loading our functions. They are compiled one at a time."""

    _lock, _seconds = threading.RLock(), 0.0

    def seconds(self) -> float:
        return self._seconds

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with self._lock:
            origin = time.perf_counter() - self._seconds  # so that one compilation within another counts once
            try:
                yield
            finally:
                self._seconds = time.perf_counter() - origin


compiler_clock = _CompilerClock()


@contextlib.contextmanager
def _enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own functions. Ours work on raw addresses, and cannot run as Python."""
    before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = before


def _dispatcher(function: Callable[..., Any], **options: object) -> Any:
    with _enabled():
        return numba.njit(error_model="numpy", **OPTIONS, **options)(function)


def _cached(compiled: Any, function: Callable[..., Any], variant: object = None) -> Any:
    compile_now, turn = compiled.compile, contextlib.ExitStack()

    def compile_in_turn(*signature: Any) -> Any:
        with compiler_clock.running(), _enabled(), turn:  # numba compiles its own library as it goes
            return compile_now(*signature)

    cache.attach(compiled, function, variant, turn)
    compiled.compile = compile_in_turn
    return compiled


def jit(function: F) -> F:
    """Compiles on first use. Compiled code releases the GIL and checks no bounds."""
    return cast(F, _cached(_dispatcher(function, nogil=True), function))


def jit_as(original: Callable[..., Any], function: F) -> F:
    """Compiles a closure over the `original`, whose name it takes. Its own would be the same for all closures."""
    function.__module__, function.__qualname__ = original.__module__, original.__qualname__
    return jit(function)


def callee(function: F) -> F:
    """Only other compiled functions can call it. Unlike an `inner` function, it may allocate."""
    return cast(F, _dispatcher(function, **OF_CALLEE))


def anywhere(function: F) -> F:
    """It stays a Python function, which compiled functions can call too."""
    return cast(F, register_jitable(error_model="numpy")(function))


def summing(function: F) -> F:
    """Makes an `inner` function whose sums may be reordered, so that they can be vectorised."""
    return inner(function, fastmath={"reassoc", "contract"})


def inner(function: F, **options: object) -> F:
    """Makes a helper for other compiled functions, which LLVM folds into its callers."""
    dispatcher = _dispatcher(function, **OF_INNER, **options)
    if IS_USABLE:
        numba_internals.widen_integers(dispatcher)
    return cast(F, dispatcher)


def c_function(function: Callable[..., Any], signature: Any, variant: object) -> Any:
    """Compiles now, with the C calling convention. `variant` tells closures of one function apart."""
    if not IS_USABLE:
        with compiler_clock.running(), _enabled():
            return numba.cfunc(signature)(function)
    compiled = _cached(numba_internals.uncompiled_c_function(function, signature), function, variant)
    compiled.compile()
    return compiled
