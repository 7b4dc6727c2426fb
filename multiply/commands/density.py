"""python -m multiply density: the density matrix from H and S."""

import argparse
import os
import time

from multiply import Matrix
from multiply.commands import common, launch
from multiply.layout import home_of
from multiply.solvers import Step, density_matrix
from multiply.solvers.density import METHODS
from shared.base import cli
from shared.base.errors import InputError, doubt, whole
from shared.base.output import to_json
from shared.formats.base import Header
from shared.formats.matrices import MatrixFile

_EXAMPLES = """examples:
  mpirun -n 2 python -m multiply density Si.TSHS --electrons 8 --cutoff 12 -o K.h5
  python -m multiply density H.mtx --overlap S.mtx --electrons 10 -o K.mtx"""


def _parser() -> cli.Parser:
    parser = cli.Parser(
        prog="python -m multiply density",
        description="Find the density matrix K within a cut-off. K is for one spin: there are 2·Tr(KS) electrons.",
        epilog=_EXAMPLES,
    )
    parser.add_argument(
        "hamiltonian", metavar="FILE", help="H, as .TSHS, .HSX, .h5, .mtx or Hmatrix2.i00; FILE:NAME picks a spin"
    )
    parser.add_argument(
        "--overlap",
        metavar="FILE",
        help="S, or 'none' for an orthogonal basis (default: from FILE, or the Smatrix2 beside it)",
    )
    parser.add_argument("--structure", metavar="FILE", help="the atoms, for a matrix file that has none")
    parser.add_argument(
        "--electrons", type=float, required=True, metavar="N", help="in FILE's cell, before any --repeat"
    )
    parser.add_argument("--cutoff", type=float, metavar="R", help="range of L, in Å; a periodic system needs one")
    parser.add_argument("-o", "--output", metavar="FILE", help="write K as .h5, .mtx or a CONQUEST dump")
    parser.add_argument("--auxiliary", metavar="FILE", help="write L too; CONQUEST restarts from Lmatrix2.i00")
    group = parser.add_argument_group("solver")
    group.add_argument(
        "--method",
        choices=METHODS,
        default="lnv",
        help="lnv (default) purifies and then minimises; purification stops there",
    )
    group.add_argument(
        "--tolerance",
        type=float,
        default=1e-6,
        metavar="E",
        help="energy per state left to gain, in H's units (default 1e-6)",
    )
    group.add_argument(
        "--idempotency",
        type=float,
        default=0.1,
        metavar="X",
        help="fail if K is further than this from idempotent (default 0.1)",
    )
    group.add_argument(
        "--threshold",
        type=float,
        default=0.0,
        metavar="X",
        help="first drop the blocks of H and S whose norm is under X",
    )
    group.add_argument(
        "--electrons-per-state", type=int, choices=(1, 2), help="default 2, or 1 for spinors and for one spin of two"
    )
    common.add_layout_options(parser)
    return parser


def _overlap_and_header(options: argparse.Namespace) -> tuple[str | None, Header]:
    file = MatrixFile(options.hamiltonian)
    if options.overlap:
        return None if options.overlap.lower() == "none" else options.overlap, file.header
    if file.format == "siesta":
        return f"{file.path}:S", file.header
    if file.format == "conquest" and file.path.name.startswith("H"):
        return str(file.path.with_name("S" + file.path.name[1:])), file.header
    raise InputError(
        f"{file.path} holds no overlap matrix: give --overlap FILE, or --overlap none for an orthogonal basis"
    )


def main(arguments: list[str]) -> None:
    options = launch.parse(_parser(), arguments)
    if options.threads is not None:
        os.environ["OMP_NUM_THREADS"] = str(whole("--threads", options.threads))
    layout, _ = common.make_layout(
        options,
        options.structure or options.hamiltonian,
        [options.hamiltonian, options.overlap],
        matrix=options.auxiliary,
    )
    overlap, header = home_of(layout).team.from_first(lambda: _overlap_and_header(options))
    if options.cutoff is not None and not layout.has_positions:
        doubt("--cutoff is ignored: the matrices have no positions, so every block is kept")
        options.cutoff = None
    h = Matrix.read(layout, options.hamiltonian).drop(options.threshold)
    s = Matrix.read(layout, overlap).drop(options.threshold) if overlap else None
    cells, steps, began = h.shape[0] // header.orbitals[0], [], time.perf_counter()
    speaks, unit = layout.rank == 0 and not options.json, header.energy_unit and f" {header.energy_unit}"

    def monitor(step: Step) -> None:
        steps.append(vars(step) | {"seconds": time.perf_counter() - began})
        if speaks:
            values = "" if step.energy is None else f"  energy {step.energy:.8f}{unit}  electrons {step.electrons:.6f}"
            print(f"{step.stage:<12} {step.iteration:3d}  error {step.error:8.2e}{values}", flush=True)

    result = density_matrix(
        h,
        s,
        options.electrons * cells,
        options.cutoff,
        method=options.method,
        tolerance=options.tolerance,
        idempotency=options.idempotency,
        electrons_per_state=options.electrons_per_state or header.electrons_per_state,
        monitor=monitor,
    )
    seconds = time.perf_counter() - began
    for path, matrix in ((options.output, result.matrix), (options.auxiliary, result.auxiliary)):
        if path:
            matrix.write(path)
    if speaks:
        per_cell = f" ({result.energy / cells:.8f}{unit} for each of {cells:,} cells)" * (cells > 1)
        print(f"\nband energy {result.energy:.8f}{unit}{per_cell}")
        print(
            f"electrons {result.electrons:.6f}; chemical potential {result.chemical_potential:.4f}{unit}; "
            f"{result.idempotency:.1e} from idempotent; {seconds:.1f} s"
        )
    elif layout.rank == 0:
        figures = {name: getattr(result, name) for name in ("energy", "electrons", "chemical_potential", "idempotency")}
        print(
            to_json(
                figures
                | {"unit": header.energy_unit, "atoms": len(layout), "cells": cells, "seconds": seconds, "steps": steps}
            ),
            end="",
        )
