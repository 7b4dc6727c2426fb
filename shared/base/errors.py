"""How bad or doubtful input is reported."""

import cmath
import math
import numbers
import warnings
from collections.abc import Collection
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The commands print the message and exit with 2."""


class FileError(InputError):
    """Its message already names the file."""


class LineError(InputError):
    """Its message begins with a line's number, and the file's name is still to be put before that."""


class Failure(RuntimeError):
    """A failure that its message explains, though the input was valid. The commands exit with 1."""


class InputWarning(UserWarning):
    """Input was open to doubt. The message says how it was taken."""


def doubt(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


in_command = ContextVar("in_command", default=False)


def argument(name: str) -> str:
    """Spells it as the user would give it: a keyword in the library, and a flag in a command."""
    return f"--{name.replace('_', '-')}" if in_command.get() else f"{name}="


def remedy(library: str, command: str) -> str:
    """Chooses between the library's remedy and the command's."""
    return command if in_command.get() else library


def _unwrapped(value: Any) -> Any:
    """The number in an array of no dimensions, which is what `np.load` makes of one."""
    return value.item() if getattr(value, "shape", None) == () else value


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    value = _unwrapped(value)
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if value < 0 or (value == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {value}")
    return float(value)


def finite(name: str, value: object) -> float | complex:
    value = _unwrapped(value)
    if not isinstance(value, numbers.Complex) or not cmath.isfinite(complex(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value) if isinstance(value, numbers.Real) else complex(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    value = _unwrapped(value)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def triple(name: str, value: Any) -> tuple[int, int, int]:
    """One count per axis."""
    try:
        a, b, c = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be three whole numbers, not {value!r}") from None
    return whole(name, a), whole(name, b), whole(name, c)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
