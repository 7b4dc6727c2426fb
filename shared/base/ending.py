"""Steps that must come after the program's own exit functions, which may still use us."""

import atexit
import functools
import weakref
from collections.abc import Callable


class _LastSteps(list[Callable[[], None]]):
    """`atexit` lets go of its arguments only when all its functions have run, whenever those were registered."""

    def __del__(self) -> None:
        for step in reversed(self):
            step()


@functools.cache
def _last_steps() -> "weakref.ref[_LastSteps]":
    atexit.register(len, steps := _LastSteps())
    return weakref.ref(steps)


def last_of_all(step: Callable[[], None]) -> None:
    """It runs before the steps that were given earlier."""
    if (steps := _last_steps()()) is not None:
        steps.append(step)
