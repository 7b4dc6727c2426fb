"""How every figure looks, and how it is saved."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from shared.base.errors import one_of
from shared.base.output import PathLike, check_writable, replacing

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW, GREY = PALETTE = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999",
)  # fmt: skip
INK = "#222222"


def styled(changes: dict[str, Any] | None = None) -> Any:
    settings: Any = {
        "text.parse_math": False,  # a $ in a file's name is a $
        "font.size": 9.5,
        "axes.titlesize": 10.5,
        "axes.titleweight": "bold",
        "axes.titlelocation": "left",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "legend.frameon": False,
        "legend.fontsize": 8.5,
        "figure.constrained_layout.use": True,
        "savefig.dpi": 130,
    }
    return matplotlib.rc_context(settings | (changes or {}))


def picture_format(path: PathLike, *others: str) -> str:
    kind = one_of(f"the extension of {path}", Path(path).suffix.lower()[1:], (*others, "png", "pdf", "svg"))
    check_writable(path)
    return kind


def save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=picture_format(path))
