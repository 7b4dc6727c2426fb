"""The pictures of bands and of the density of states. Energies are multiplied by a factor, to be in the named unit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from multiply.bands import DensityOfStates
from multiply.commands.sources import SPINS
from shared import style
from shared.base.arrays import Array

_SHOWN = 15  # eV on each side of the Fermi level, as deep and high levels would squeeze the rest
_FOR_A_TALK = {"font.size": 14, "legend.fontsize": 12, "savefig.dpi": 200}


def _from_fermi(level: Any, factor: float, unit: str) -> tuple[float, Array, str]:
    """Returns the zero of energy, the Fermi levels from there, and the label of the axis."""
    if level is None:
        return 0.0, np.empty(0), f"E ({unit})"
    return float(np.mean(level)), factor * (np.ravel(level) - np.mean(level)), f"E − E$_F$ ({unit})"


def _near_zero(limits: tuple[float, float], unit: str) -> tuple[float, float]:
    is_cut = unit == "eV" and limits[0] < _SHOWN and limits[1] > -_SHOWN
    return (max(limits[0], -_SHOWN), min(limits[1], _SHOWN)) if is_cut else limits


def draw_bands(
    path: str, distances: Array, labels: list[tuple[float, str]], energies: Array, level: Any, factor: float, unit: str
) -> None:
    zero, fermi_levels, name = _from_fermi(level, factor, unit)
    breaks, names = np.flatnonzero(np.diff(distances) == 0) + 1, dict[float, list[str]]()
    for place, label in labels:
        names.setdefault(place, []).append("Γ" if label == "G" else label)
    with style.styled(_FOR_A_TALK):
        figure = Figure((7, 5))
        axes = figure.subplots()
        for spin, own in enumerate(factor * (energies - zero)):
            look: dict[str, Any] = {
                "color": (style.BLUE, style.RED)[spin],
                "linestyle": ("-", "--")[spin],
                "linewidth": 1.4,
            }
            look |= {"marker": "_", "markersize": 60} if len(distances) == 1 else {}
            if own.size:
                axes.plot(np.insert(distances, breaks, np.nan), np.insert(own, breaks, np.nan, axis=0), **look)
            axes.plot([], [], color=look["color"], linestyle=look["linestyle"], label=f"spin {SPINS[spin]}")
        for own in fermi_levels:
            axes.axhline(own, color=style.INK, linestyle=":", linewidth=1)
        axes.set_xticks(list(names), ["|".join(dict.fromkeys(own)) for own in names.values()])
        axes.grid(axis="x", color=style.GREY, linewidth=0.6)
        axes.margins(x=0)
        axes.spines[:].set_visible(True)
        axes.set_ylabel(name, parse_math=True)
        axes.set_ylim(_near_zero(axes.get_ylim(), unit) if level is not None else axes.get_ylim())
        if len(energies) > 1:
            figure.legend(loc="outside upper right", ncols=2)
        style.save(figure, path)


def draw_density(path: str, result: DensityOfStates, is_all_shown: bool, factor: float, unit: str) -> None:
    """Spin down is drawn below the axis."""
    zero, fermi_levels, name = _from_fermi(result.fermi_level, factor, unit)
    energies = factor * (result.energies - zero)
    low, high = energies[[0, -1]] if is_all_shown else _near_zero((energies[0], energies[-1]), unit)
    shown = (energies >= low) & (energies <= high)
    with style.styled(_FOR_A_TALK):
        figure = Figure((7.5, 4.5))
        axes = figure.subplots()
        for number, (label, by_spin) in enumerate([("total", result.total), *result.parts.items()]):
            colour = style.PALETTE[(number - 1) % len(style.PALETTE)] if number else style.INK
            for spin, curve in enumerate(by_spin[:, shown] / factor):
                axes.plot(
                    energies[shown], (-1) ** spin * curve, color=colour, linewidth=1.5, label=None if spin else label
                )
                if not number:
                    axes.fill_between(energies[shown], (-1) ** spin * curve, color=style.GREY, alpha=0.2, linewidth=0)
        for own in fermi_levels:
            axes.axvline(own, color=style.INK, linestyle=":", linewidth=1)
        axes.set_xlabel(name, parse_math=True)
        axes.set(xlim=(low, high), ylabel=f"states in the cell / {unit}")
        if len(result.total) == 1:
            axes.set_ylim(bottom=0)
        else:
            axes.margins(y=0.12)
        for which, height in zip(SPINS, (0.93, 0.03), strict=True) if len(result.total) > 1 else ():
            axes.text(0.02, height, f"spin {which}", transform=axes.transAxes)
        if result.parts:
            figure.legend(loc="outside right upper")
        style.save(figure, path)
