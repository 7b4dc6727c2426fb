"""The products of a linear-scaling run of CONQUEST 1.4, and how often it calls each."""

from collections.abc import Mapping
from typing import NamedTuple

# The ranges of A, B and C, and the calls in a self-consistent run on silicon. A compound name adds its ranges.
_PRODUCTS = (
    ("L", "S", "LS", 250),
    ("L", "H", "LH", 48),
    ("LS", "S", "SLS", 177),
    ("SLS", "LS", "L", 177),
    ("LS", "L", "LSL", 117),
    ("LSL", "LS", "H", 69),
    ("LH", "S", "LSL", 94),
    ("LSL", "LS", "L", 95),
    ("T", "L", "TL", 181),
    ("TL", "T", "L", 181),
    ("T", "S", "TS", 15),
    ("TS", "T", "T", 14),
    ("T", "H", "TH", 1),
    ("TH", "T", "L", 1),
    ("AP", "AP", "H", 24),
    ("H", "AP", "AP", 1),
    ("LH", "L", "SLS", 1),
    ("SLS", "LS", "S", 1),
)
SILICON_RANGES = {"L": 16.0, "S": 10.36, "H": 10.36, "T": 9.607, "AP": 9.983}  # bohr, in that run


class Product(NamedTuple):
    name: str
    radii: tuple[float, float, float]
    calls: int


def conquest_mix(ranges: Mapping[str, float]) -> list[Product]:
    """Takes the ranges of L, S, H, T and AP. Products with the same radii are counted as one."""
    found: dict[tuple[float, float, float], Product] = {}
    for a, b, c, calls in _PRODUCTS:
        ra, rb, rc = (
            round(ranges[name] if name in ranges else sum(ranges[part] for part in name), 9) for name in (a, b, c)
        )
        first = found.get((ra, rb, rc), Product(f"{a}·{b} in {c}", (ra, rb, rc), 0))
        found[first.radii] = first._replace(calls=first.calls + calls)
    return list(found.values())
