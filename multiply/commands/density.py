"""python -m multiply density: the density matrix from H and S."""

import operator
from collections import defaultdict
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from multiply import Layout, Matrix
from multiply.commands import common, cross_checks, launch, measure, runfile
from multiply.commands.sources import SPINS, Energy, Sources, add_conventions, add_electrons, add_files, energy
from multiply.primitives import padded, total
from multiply.ranks.team import Team
from multiply.solvers import Density, Step, density_matrix
from multiply.solvers.density import METHODS
from multiply.storage import export
from multiply.storage.opening import opened_on_first
from shared.base import ahead, cli
from shared.base.errors import Failure, doubt
from shared.base.output import to_json, write_text
from shared.formats.matrices import OpenFiles

_EXAMPLES = """examples:
  mpirun -n 2 python -m multiply density Si.TSHS --accuracy 1meV -o K.h5 --report solve.json
  python -m multiply density hamiltonian.h5 --electrons 46 --temperature 300K
  python -m multiply density H.mtx --overlap S.mtx --electrons 10 -o K.mtx"""
_ENERGIES = "accuracy", "temperature", "chemical_potential", "tolerance"


def _parser() -> cli.Parser:
    parser = cli.Parser(
        prog="python -m multiply density",
        description="Find the density matrix K. K is for one spin: there are 2·Tr(KS) electrons.",
        epilog=_EXAMPLES,
    )
    add_files(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="write K as .h5, .mtx, SIESTA's .DM or a CONQUEST dump")
    add("--output-format", choices=export.FORMATS, help="write the matrices in DeepH's newer or older layout")
    add("--energy-weighted", metavar="FILE", help="write the energy-weighted density matrix, for forces")
    add(
        "--check",
        action="store_true",
        help="also diagonalise, and fail unless the two energies agree; for small systems",
    )
    add("--report", metavar="FILE", help="write the steps and each rank's times, for `python -m tools report`")

    group = parser.add_argument_group("solver", "An energy is in H's unit, or has its own, as in 1meV or 300K.")
    either = group.add_mutually_exclusive_group()
    add_electrons(either)
    either.add_argument("--chemical-potential", type=energy, metavar="E", help="fill the states below E instead")
    add = group.add_argument
    add(
        "--accuracy",
        type=energy,
        metavar="E",
        help="of the band energy for each atom (default: 1e-5; a molecule to rounding)",
    )
    add(
        "--temperature",
        type=energy,
        default=Energy(0.0),
        metavar="E",
        help="kT, for Fermi–Dirac occupations; a metal needs one",
    )
    add(
        "--threshold",
        type=float,
        default=0.0,
        metavar="X",
        help="first drop the blocks of H and S whose norm is under X",
    )
    add(
        "--method",
        choices=METHODS,
        help="diagonalise or screened (default: the quicker); within a cut-off, lnv (default) or purification",
    )
    add_conventions(group)

    add = parser.add_argument_group(
        "within a cut-off", "lnv purifies and then minimises; purification stops there."
    ).add_argument
    add("--cutoff", type=float, metavar="R", help="range of L, in Å; a periodic system needs one")
    add(
        "--tolerance",
        type=energy,
        default=Energy(1e-6),
        metavar="E",
        help="energy per state left to gain (default 1e-6)",
    )
    add(
        "--idempotency", type=float, default=0.1, metavar="X", help="fail if K is further from idempotent (default 0.1)"
    )
    add("--auxiliary", metavar="FILE", help="write L too; CONQUEST restarts from Lmatrix2.i00")
    common.add_layout_options(parser)
    return parser


class _Log:
    """The monitor. It prints each step, and keeps this rank's time for each stage."""

    def __init__(self, layout: Layout, unit: str, speaks: bool) -> None:
        self._unit, self._speaks, self.meter = unit, speaks, measure.Meter(layout)
        self.steps: list[dict[str, Any]] = []
        self.busy: dict[str, float] = defaultdict(float)

    def __call__(self, step: Step) -> None:
        if step.remark:
            if self._speaks:
                print(step.remark, flush=True)
            return
        figures = self.meter.figures()
        self.busy[step.stage] += figures["total_time"] - figures["wait_time"] - sum(self.busy.values())
        known = {name: value for name, value in vars(step).items() if name != "remark"}
        self.steps.append(known | {"error": min(step.error, 1e300), "seconds": figures["total_time"]})
        if self._speaks:
            parts = [
                f"{step.stage:<12} {step.iteration:3d}  error {step.error:8.2e}",
                "" if step.fill is None else f"  fill {step.fill:7.0f}",
                "" if step.energy is None else f"  energy {step.energy:.8f}{self._unit}",
                "" if step.electrons is None else f"  electrons {step.electrons:.6f}",
            ]
            print("".join(parts), flush=True)


def _names(path: str, spins: int, given: str | None) -> list[str]:
    """Two spins share a CONQUEST dump or a .DM file; otherwise K.h5 becomes K.up.h5 and K.down.h5."""
    if spins == 1 or export.kind_of(path, given) in export.WITH_TWO_SPINS:
        return [path]
    return [str(Path(path).with_suffix(f".{spin}{Path(path).suffix}")) for spin in SPINS]


def _write(path: str, matrices: list[Matrix], given: str | None, like: Matrix, per_state: int) -> None:
    """SIESTA and DeepH expect the blocks of S, and a .DM file counts both spins."""
    kind, names = export.kind_of(path, given), _names(path, len(matrices), given)
    if kind in ("dm", *export.FORMATS):
        matrices = [
            (per_state if kind == "dm" else 1) * padded(matrix, like).restrict(pattern=like) for matrix in matrices
        ]
    if len(names) < len(matrices):
        matrices[0].write(path, spin_down=matrices[1], format=given)
    else:
        for name, matrix in zip(names, matrices, strict=True):
            matrix.write(name, format=given)


def _checked(result: Density, solve_with: "partial[Density]", unit: str) -> dict[str, float]:
    """How far the result is from that of LAPACK."""
    exact = solve_with(method="diagonalise", cutoff=None)
    difference = abs(result.energy - exact.energy) / len(result.matrix.layout)
    allowed = max(solve_with.keywords["accuracy"] or 0, result.error or 0) + (exact.error or 0)
    if not difference <= allowed:
        raise Failure(
            f"check failed: diagonalising differs by {difference:.1e}{unit} for each atom, and {allowed:.1e} is allowed"
        )
    charge = np.abs(result.own_populations - exact.own_populations).max(initial=0)
    return {"energy": difference, "charge": float(total(result.matrix.layout, charge, "MAX"))}


def _populations(result: Density) -> list[float]:
    """Only rank 0 gets them all."""
    shares = Team.of().collect((result.matrix.layout.primary, result.own_populations))
    atoms, populations = map(np.concatenate, zip(*shares, strict=True))
    return [*np.round(populations[np.argsort(atoms)], 10).tolist()]


def _summary(result: Density, cells: int, unit: str, seconds: float) -> str:
    per_cell = f" ({result.energy / cells:.8f}{unit} for each of {cells:,} cells)" if cells > 1 else ""
    error = "" if result.error is None else f", within about {result.error:.1e}{unit} for each atom"
    lines = [f"\nmethod {result.method}: {result.reason}", f"band energy {result.energy:.8f}{unit}{per_cell}{error}"]
    if result.entropy_term:
        lines.append(
            f"-TS {result.entropy_term:.8f}{unit}; free energy {result.energy + result.entropy_term:.8f}{unit}"
        )
    if result.spins:
        up, down = (spin.electrons for spin in result.spins)
        lines.append(f"spin up {up:.6f}; spin down {down:.6f}; moment {up - down:.6f}")
    if edges := [
        f"{name} {edge:.4f}{unit}" for name, edge in (("HOMO", result.homo), ("LUMO", result.lumo)) if edge is not None
    ]:
        lines.append("; ".join(edges) + ("" if result.method == "diagonalise" else " (estimates)"))
    lines.append(
        f"electrons {result.electrons:.6f}; chemical potential {result.chemical_potential:.4f}{unit}; "
        f"{result.idempotency:.1e} from idempotent; {seconds:.1f} s, compiling aside"
    )
    return "\n".join(lines)


def main(arguments: list[str]) -> None:
    options = launch.parse(_parser(), arguments)
    ahead.expected.command = "density"
    common.set_threads(options)
    team, files, given = Team.of(), OpenFiles(), options.hamiltonian
    sources = opened_on_first(
        team, given, files, lambda: Sources.of(options, files.matrix(given), "density", not options.chemical_potential)
    )
    header = sources.header
    energies = {name: sources.in_unit(f"--{name.replace('_', '-')}", getattr(options, name)) for name in _ENERGIES}
    options.gamma = True if header.is_gamma and not options.repeat else options.gamma
    source, outputs = options.structure or sources.file, [options.auxiliary, options.energy_weighted]
    layout, _ = common.make_layout(options, source, files, sources.paths, options.report, outputs, sources.remark())
    if options.cutoff is not None and not layout.has_positions:
        doubt("--cutoff is ignored: the matrices have no positions, so every block is kept")
        options.cutoff, options.method = None, options.method or "lnv"

    h, s = common.read_matrices(sources, layout, files, options.threshold)
    matrices = [options.output, *outputs]
    written = [name for path in matrices if path for name in _names(path, len(h), options.output_format)]
    common.check_outputs_again([options.report, *written])
    cells, unit = sources.cells_in(h[0]), sources.unit and f" {sources.unit}"
    counts: Any = sources.electrons and [count * cells for count in sources.electrons]
    log = _Log(layout, unit, speaks=layout.rank == 0 and not options.json)
    per_state = options.electrons_per_state or header.electrons_per_state
    settings: dict[str, Any] = energies | {name: getattr(options, name) for name in ("cutoff", "method", "idempotency")}
    solve_with = partial(
        density_matrix,
        h[0] if len(h) == 1 else (h[0], h[1]),
        s,
        counts[0] if counts and len(counts) == 1 else counts,
        electrons_per_state=per_state,
        gather=False,
        **settings,
    )
    result = solve_with(monitor=log)
    figures, spins = log.meter.figures(), result.spins or (result,)
    compared = (
        cross_checks.compared(header.printed, result, h, s, cells, header.energy_unit) if header.printed else None
    )
    checked = _checked(result, solve_with, unit) if options.check else None
    for path, of_spin in (
        (options.output, operator.attrgetter("matrix")),
        (options.auxiliary, operator.attrgetter("auxiliary")),
        (options.energy_weighted, Density.energy_weighted),
    ):
        if path:
            _write(path, list(map(of_spin, spins)), options.output_format, s or h[0], 1 if result.spins else per_state)

    names = "energy", "electrons", "chemical_potential", "idempotency", "error", "homo", "lumo", "entropy_term"
    solve = {name: getattr(result, name) for name in names}
    solve |= {"method": result.method, "reason": result.reason, "dropped": result.dropped}
    solve |= {"check": checked} if checked else {}
    solve |= {"printed": asdict(header.printed)} if header.printed else {}
    solve |= {"spin_electrons": [spin.electrons for spin in result.spins]}
    solve |= {"unit": sources.unit, "atoms": len(layout), "cells": cells, "seconds": figures["total_time"]}
    solve |= {"populations": _populations(result) if options.report or options.json else None, "steps": log.steps}
    if options.report:
        run = runfile.document(layout, source, figures | {"busy": log.busy})
        by_rank = run["measured"].pop("busy")
        run["solve"] = solve | {"stage_times": {stage: [own[stage] for own in by_rank] for stage in log.busy}}
        team.from_first(lambda: write_text(options.report, to_json(run)))
    if layout.rank == 0:
        print(to_json(solve).rstrip() if options.json else _summary(result, cells, unit, figures["total_time"]))
        if compared and not options.json:
            print(compared)
        if checked and not options.json:
            print(
                f"check passed: diagonalising differs by {checked['energy']:.1e}{unit} for each atom, "
                f"and by {checked['charge']:.1e} in a charge"
            )
        if (written or options.report) and not options.json:
            print(common.closing(options, written))
