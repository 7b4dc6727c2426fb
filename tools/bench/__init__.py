"""Benchmarks. Each suite yields rows: dicts from column heading to value. Speed targets live here."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from shared.base.errors import InputError
from tools.emulate import Radii

Rows = Iterator[dict[str, Any]]

LS: Radii = (8.46, 4.23, 12.69)  # the paper's L·S
WIDE: Radii = (6.0, 10.0, 16.0)  # the paper's efficiency test
MINIMAL: Radii = (12.69, 4.23, 8.46)
CROSS_OVER: Radii = (8.46, 8.46, 8.46)
WATER: Radii = (6.0, 5.0, 11.0)


def radius_flags(radii: Radii) -> tuple[object, ...]:
    return "--ra", radii[0], "--rb", radii[1], "--rc", radii[2]


def judged(what: str, value: float, least: float | None = None, most: float | None = None) -> dict[str, Any]:
    met = (least is None or value >= least) and (most is None or value <= most)
    target = " and ".join(f"{sign} {bound:g}" for sign, bound in (("≥", least), ("≤", most)) if bound is not None)
    return {"figure": what, "value": value, "target": target, "met": met if target else None}


def data_folder(options: argparse.Namespace, name: str) -> Path:
    if not options.data or not Path(options.data, name).is_dir():
        raise InputError(f"this benchmark needs --data, a folder of real inputs that holds {name}")
    return Path(options.data, name)
