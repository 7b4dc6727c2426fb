"""python -m multiply bands: the levels along a path of k-points."""

import argparse
from typing import Any, NamedTuple

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import parse_path_string

from multiply import Matrix
from multiply.bands import Bands, band_structure, checkpoint
from multiply.bands.fermi import fermi_level
from multiply.bands.problem import Eigenproblem
from multiply.commands import spectra
from multiply.commands.sources import SPINS, energy
from multiply.commands.spectra import Given
from multiply.layout import distribution_of
from multiply.primitives import crossed_heights
from multiply.ranks.team import Team
from shared.base import cli
from shared.base.arrays import Array
from shared.base.errors import InputError, whole

_EXAMPLES = """examples:
  mpirun -n 8 python -m multiply bands hamiltonian.h5 --electrons 9748 --bands 40 --path GMKG -o bands.png
  python -m multiply bands Si.TSHS --kpoints 0,0,0 0.5,0,0.5 --window -10eV 2eV --json"""
_POINTS, _MORE_POINTS, _FEW_ORBITALS = 60, 300, 200  # along a path; and where points are cheap
_LISTED = 12  # the most points whose levels are printed


def _point(word: str) -> list[float]:
    try:
        x, y, z = (float(a) / float(b or 1) for a, _, b in (part.partition("/") for part in word.split(",")))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"expected a point such as 0.5,0,0 or 1/3,1/3,0, not {word!r}") from None
    return [x, y, z]


def _options(arguments: list[str]) -> argparse.Namespace:
    parser, group = spectra.parser_with_levels("bands", "Find the bands around the electron count.", _EXAMPLES)
    group.add_argument("--bands", type=int, default=40, metavar="N", help="half full and half empty (default 40)")
    group.add_argument("--fermi-level", type=energy, metavar="E", help="for the picture (default: it is found)")
    group = parser.add_argument_group("k-points")
    add = group.add_mutually_exclusive_group().add_argument
    add("--path", metavar="GMKG", help="through ASE's special points; a comma breaks it (default: the lattice's own)")
    add("--kpoints", type=_point, nargs="+", metavar="X,Y,Z", help="these points, in reduced coordinates")
    group.add_argument(
        "--points", type=int, metavar="N", help=f"along the path (default {_POINTS}, or more for a small cell)"
    )
    return spectra.parse(parser, arguments)


class Path(NamedTuple):
    points: Array
    distances: Array  # along it. They stand still where it is broken
    labels: list[tuple[float, str]]


def _path(options: argparse.Namespace, h: Matrix) -> Path:
    layout, geometry, crossed = h.layout, distribution_of(h.layout).geometry, np.isfinite(crossed_heights(h))
    if options.kpoints or layout.gamma or not layout.periodic:
        if options.path:
            raise InputError("a path needs periodic matrices that are known at every k, and these are known at Γ alone")
        points = np.array(options.kpoints or [(0.0, 0.0, 0.0)])
        distances = np.arange(len(points), dtype=float)
        names = [",".join(f"{x:.3g}" for x in k) if k.any() else "G" for k in points]
        return Path(points, distances, list(zip(distances.tolist(), names, strict=True))[:: len(points) // 6 + 1])
    # A slab is often given with a third periodic axis, across its vacuum.
    cell, pbc = Cell(geometry.frame), crossed if crossed.any() else geometry.pbc
    known = cell.bandpath(npoints=0, pbc=pbc, eps=1e-3).special_points
    named = [name for stretch in parse_path_string(options.path or "") for name in stretch]
    if options.path is not None and (len(named) < 2 or not set(named) <= set(known)):
        raise InputError(f"the path {options.path!r} must join some of this lattice's points: {', '.join(known)}")
    usual = _MORE_POINTS if h.shape[0] <= _FEW_ORBITALS else _POINTS
    count = usual if options.points is None else whole("--points", options.points)
    path = cell.bandpath(options.path, count, pbc=pbc, eps=1e-3)
    distances, places, names = path.get_linear_kpoint_axis()
    return Path(path.kpts, distances, list(zip(map(float, places), names, strict=True)))


def _listed(result: Bands) -> dict[str, Any]:
    """With two spins, `energies` has both in one rising list, and `spins` has them apart."""
    spins = [
        {
            "energies": [own[~np.isnan(own)].tolist() for own in energies],
            "first_band": [next(iter(numbers[~np.isnan(own)].tolist()), None) for own in energies],
            "full_bands": result.full and result.full[spin],
        }
        for spin, (energies, numbers) in enumerate(zip(result.energies, result.numbers, strict=True))
    ]
    if len(spins) == 1:
        return spins[0]
    return {
        "energies": [np.sort(own[~np.isnan(own)]).tolist() for own in np.hstack([*result.energies])],
        "spins": spins,
    }


def _summary(given: Given, result: Bands) -> list[str]:
    (factor, unit), lines = given.shown, list[str]()
    for spin, (energies, numbers) in enumerate(zip(result.energies * factor, result.numbers, strict=True)):
        name = f"spin {SPINS[spin]}: " if len(result.energies) > 1 else ""
        present = numbers[~np.isnan(energies).all(axis=0)]
        span = f"bands {present[0]:,} to {present[-1]:,}" if len(present) else "no levels"
        lines.append(f"{name}{span} at {len(energies)} k-points, by the {result.method} method; energies in {unit}")
        if result.full and {full := result.full[spin], full + 1} <= set(present.tolist()):
            top, bottom = energies[:, numbers == full].max(), energies[:, numbers == full + 1].min()
            between = f"a gap of {bottom - top:.4f}" if bottom >= top else f"an overlap of {top - bottom:.4f}"
            lines.append(
                f"band {full:,} reaches {top:.4f} and the next starts at {bottom:.4f}: {between} on these points"
            )
        if len(energies) <= _LISTED:
            header = ["band", *(",".join(f"{x:.3g}" for x in k) for k in result.kpoints)]
            rows = [[str(n), *(f"{e:.6f}".replace("nan", "") for e in energies[:, numbers == n].flat)] for n in present]
            lines.append(cli.table(header, rows))
    return lines


def main(arguments: list[str]) -> None:
    options, team = _options(arguments), Team.of()
    leaves_gamma = bool(options.path or np.any(options.kpoints or 0))
    given = spectra.read(options, "bands", not options.window, leaves_gamma)
    level: Any = given.sources.in_unit("--fermi-level", options.fermi_level)
    path, output = _path(options, given.h[0] if isinstance(given.h, tuple) else given.h), options.output or options.save
    kept = f"{output}.points" if output and not output.startswith("/dev/") else None
    result = band_structure(
        given.h, given.s, path.points, given.electrons, bands=options.bands, window=given.window, checkpoint=kept,
        **given.keywords,
    )  # fmt: skip
    summary = _summary(given, result)
    if level is None and options.output and given.electrons:
        problem, per_state = Eigenproblem(given.h, given.s, options.method, True), given.keywords["electrons_per_state"]
        level, error, kgrid = fermi_level(problem, given.electrons, per_state, **given.for_fermi)
        summary.append(spectra.fermi_line(given, level, error, kgrid))
    document = _listed(result) | {"kpoints": path.points.tolist(), "distances": path.distances.tolist()}
    document |= {"labels": path.labels, "fermi_level": level, "unit": given.sources.unit, "method": result.method}

    def write() -> None:
        if options.output:
            from multiply.commands import pictures

            pictures.draw_bands(options.output, path.distances, path.labels, result.energies, level, *given.shown)
        spectra.finish(
            options, document, summary, "" if output else "Next: -o bands.png draws them, and --save keeps them."
        )
        if kept:
            checkpoint.remove(kept)

    team.from_first(write)
