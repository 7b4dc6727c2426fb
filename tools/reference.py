"""The library's reference page, from its docstrings. `make reference` writes it, and a test keeps it current."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import balance
import multiply
from multiply import bands, solvers
from shared import pairs

_PREFACE = """# Reference

This page has every public name of the library. It is made from the docstrings, so `help()` says the same.
[The library](library.md) and [solvers](solvers.md) explain how the parts work together.
"""


def _signature(thing: Any) -> str:
    """Leaves out the types, which the descriptions give in words."""
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return ""
    parameters = [
        parameter.replace(
            annotation=parameter.empty,
            default=_Named(parameter.default)
            if callable(parameter.default) and parameter.default is not parameter.empty
            else parameter.default,
        )
        for name, parameter in inspect.signature(thing).parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


class _Named:
    """A default that is a function or a type, shown without its address."""

    def __init__(self, thing: Any) -> None:
        self._name = str(thing.__name__)

    def __repr__(self) -> str:
        return self._name


def _section(title: str, text: str) -> str:
    if title == "Examples":
        return f"```pycon\n{text}\n```"
    items = []
    for head, words in re.findall(r"^(\S.*)((?:\n +.*)*)", text, re.M):
        name, colon, kind = head.partition(" : ")
        items.append(f"- `{name}`{f' ({kind})' if colon else ''}: {' '.join(words.split())}")
    return "\n".join([f"{title}:", "", *items])


def _entry(level: int, name: str, thing: Any) -> str:
    summary, *parts = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(thing.__doc__ or ""))
    call = [f"`{name}{signature}`"] if (signature := _signature(thing)) else []
    return "\n\n".join([f"{'#' * level} {name}", *call, summary, *map(_section, parts[::2], parts[1::2])])


def _entries(name: str, thing: Any) -> Iterator[str]:
    yield _entry(3, name, thing)
    for attribute, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_code = inspect.isfunction(member) or isinstance(member, property | classmethod)
        if is_code and (attribute == "__call__" or not attribute.startswith("_")):
            yield _entry(4, f"{name}.{attribute}", getattr(thing, attribute))


def page() -> str:
    parts = [_PREFACE.rstrip()]
    for module in (multiply, solvers, bands, balance, pairs):
        own = [name for name, f in inspect.getmembers(module, inspect.isfunction) if f.__module__ == module.__name__]
        parts.append(f"## `{module.__name__}`")
        for name in getattr(module, "__all__", own):
            if not name.startswith("_"):
                parts += _entries(name, getattr(module, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
