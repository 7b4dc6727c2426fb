"""python -m multiply: one product, timed."""

import argparse
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from multiply import Layout, Matrix
from multiply.commands import common, launch, measure, runfile
from multiply.commands.check import Cutoffs, check
from multiply.layout import distribution_of
from multiply.matrix import read_matrix, stored_of
from multiply.products.options import KERNELS
from multiply.storage.kernels.blockwise import fill_radial
from shared import sizes
from shared.base import ahead, cli, memory
from shared.base.errors import positive, whole
from shared.base.output import to_json, write_text
from shared.formats.matrices import OpenFiles, is_matrix_file

_LISTED_RANKS = 8
_EXAMPLES = """examples:
  mpirun -n 2 python -m multiply protein.pdb --bundles bundles.json --check --report run.json
  mpirun -n 4 python -m multiply --a Si.TSHS:H --b Si.TSHS:S --repeat 8 8 8 --rc 10 -o C.h5
  mpirun -n 4 python -m multiply density --help"""


def _parser() -> cli.Parser:
    parser = cli.Parser(
        prog="python -m multiply",
        description="Multiply two sparse matrices across MPI ranks. A factor given as a cut-off is filled with a "
        "radial function.",
        epilog=_EXAMPLES,
    )
    parser.add_argument(
        "structure", nargs="?", help="XYZ, PDB, CIF, POSCAR or CONQUEST coordinates (default: the atoms of --a)"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write C as .h5, .mtx or a CONQUEST dump")
    parser.add_argument(
        "--report", metavar="FILE", help="write each rank's times as JSON, for `python -m tools report`"
    )
    parser.add_argument("--check", action="store_true", help="recompute sampled rows by an independent route")
    cli.add_product(parser).add_argument(
        "--dtype", choices=sizes.DTYPES, help="of the values (default: the files', or float64)"
    )
    group = parser.add_argument_group("real matrices")
    group.add_argument(
        "--threshold", type=float, metavar="X", help="skip triplets and drop blocks whose norm is under X"
    )
    group.add_argument("--tiles", action="store_true", help="multiply in tiles of nearby orbitals, not in atom blocks")
    group.add_argument("--tile-size", type=int, metavar="N", help="the same, with N orbitals to a tile")
    running = common.add_layout_options(parser)
    running.add_argument("--kernel", choices=KERNELS, default="auto", help="default auto")
    running.add_argument(
        "--receive-budget", metavar="SIZE", help="most memory for fetched rows of B on a rank, such as 200MB"
    )
    running.add_argument(
        "--calls", type=int, default=3, metavar="N", help="multiply N times and report the quickest (default 3)"
    )
    return parser


def radial(layout: Layout, cutoff: float, dtype: DTypeLike = np.float64) -> Matrix:
    """A stand-in matrix for timing and checking."""
    matrix = Matrix.zeros(layout, cutoff, dtype)
    phase = np.array([0.6 + 0.8j if matrix.dtype.kind == "c" else 1], matrix.dtype)
    stored = stored_of(matrix)
    lattice = stored.distribution.geometry.summed_images
    fill_radial(stored.pattern.table, *stored.pattern.positions(), lattice, float(cutoff), phase, stored.values)
    return matrix


def _cutoffs(options: argparse.Namespace, job: dict[str, Any]) -> Cutoffs:
    """The flags, then the bundle file. None stands for a factor from a file, or for all of C."""
    ra, rb = (
        None if file else job.get(name) if given is None else given
        for name, file, given in (("ra", options.a, options.ra), ("rb", options.b, options.rb))
    )
    example = f"mpirun -n 2 python -m multiply {cli.typed(options.structure or 'slab.xyz')} --ra 8.46 --rb 4.23"
    missing = cli.missing_factors(options.a or ra, options.b or rb)
    cli.require("a product needs both factors, from flags or from a bundle file", missing, example)
    rc = job.get("rc") if options.rc is None else options.rc
    ra, rb, rc = (
        None if value is None else positive(name, value) for name, value in (("--ra", ra), ("--rb", rb), ("--rc", rc))
    )
    return ra, rb, ra + rb if rc is None and ra and rb else rc


def _operands(
    options: argparse.Namespace, layout: Layout, files: OpenFiles, cutoffs: Cutoffs, usual_dtype: DTypeLike
) -> tuple[Matrix, Matrix]:
    dtype = sizes.checked_dtype(options.dtype or usual_dtype)
    distribution = distribution_of(layout)
    with distribution.team.together():
        size = sum(
            distribution.expected_bytes(distribution.default, distribution.default, cutoff, dtype)
            for cutoff in cutoffs
            if cutoff
        )
        memory.require(size, f"matrices with cut-offs of {', '.join(f'{cutoff:g}' for cutoff in cutoffs if cutoff)} Å")

    def operand(file: str | None, cutoff: float | None) -> Matrix:
        if not file:
            assert cutoff
            return radial(layout, cutoff, dtype)
        matrix = read_matrix(layout, file, files)
        return matrix.astype(dtype) if options.dtype else matrix

    return operand(options.a, cutoffs[0]), operand(options.b, cutoffs[1])


def main(arguments: list[str]) -> None:
    options = launch.parse(_parser(), arguments)
    ahead.expected.command = "multiply"
    calls = whole("--calls", options.calls)
    if not (source := options.structure or options.a or options.b):
        factors = [] if options.bundles else cli.missing_factors(options.ra, options.rb)
        example = "mpirun -n 2 python -m multiply slab.xyz --ra 8.46 --rb 4.23"
        cli.require("arguments are missing", ["a structure, or matrix files", *factors], example)
    layout, bundles = common.make_layout(options, source, files := OpenFiles(), [options.a, options.b], options.report)
    team, job = distribution_of(layout).team, bundles.job if bundles else {}
    if is_matrix_file(source) and not any((options.a, options.b, options.ra, options.rb, job.get("ra"))):
        options.a = options.b = source
    cutoffs = _cutoffs(options, job)
    a, b = _operands(options, layout, files, cutoffs, job.get("dtype", "float64"))
    common.check_outputs_again([options.output, options.report])

    tiled = options.tiles or options.tile_size is not None
    measured = measure.product(a, b, cutoffs[2], options, tiled, calls)
    c = measured.result
    run = runfile.document(
        layout, source, measured.figures, max(calls - 1, 1), bool(options.report or options.json)
    ) | {
        "cutoffs": list(cutoffs),
        "dtype": c.dtype.name,
        "kernel": measured.kernel,
        "path": measured.path,
        "threshold": options.threshold,
        "tile_size": measured.tile_size,
        "calls": calls,
    }
    if options.check:
        threshold = options.threshold or 0.0 if tiled else options.threshold
        rows, error = check(stored_of(a), stored_of(b), stored_of(c), cutoffs, threshold)
        run["check"] = {"rows": rows, "relative_error": error}
    if options.output:
        c.write(options.output)
    if options.report:
        team.from_first(lambda: write_text(options.report, to_json(run)))
    if team.rank == 0:
        print(
            to_json(run).rstrip() if options.json else f"{_summary(run)}\n{common.closing(options, [options.output])}",
            flush=True,
        )


def _summary(run: dict[str, Any]) -> str:
    measured = {name: np.array(values) for name, values in run["measured"].items()}
    total, flops = measured["total_time"], measured["flops"]

    def row(name: str, pick: Any) -> list[str]:
        times = [f"{1e3 * pick(measured[f'{part}_time']):.2f}" for part in ("kernel", "wait", "total")]
        rate = pick(flops) / pick(total) / 1e9
        return [
            name,
            f"{pick(measured['atoms']):,.0f}",
            *times,
            memory.format_bytes(pick(measured["fetched_bytes"])),
            f"{pick(flops) / 1e9:.4g}",
            f"{rate:.2f}",
        ]

    listed = (
        range(len(total)) if len(total) <= _LISTED_RANKS else [*np.argsort(-total)[: _LISTED_RANKS - 1], total.argmin()]
    )
    rows = [row(str(rank), lambda values, rank=rank: values[rank]) for rank in listed] + [row("mean", np.mean)] * (
        len(total) > 1
    )
    tiles = f" on tiles of {run['tile_size']}" if run["tile_size"] else ""
    counted = "useful GFLOP/s in all"
    if run["threshold"] is not None or tiles:
        counted = "GFLOP/s in all, counting the flops that were not screened out" + (
            ", zeros in tiles too" if tiles else ""
        )
    lines = [
        f"{run['atoms']:,} atoms on {run['ranks']} ranks × {measured['threads'].max()} threads; {run['kernel']} "
        f"kernel in {run['path']}{tiles}, {run['dtype']}, {run['vector_bits']}-bit vectors; quickest of "
        f"{run['calls']} calls",
        "",
        cli.table(["rank", "atoms", "kernel (ms)", "wait (ms)", "total (ms)", "fetched", "GFLOP", "GFLOP/s"], rows),
        "",
        f"{flops.sum() / total.max() / 1e9:.2f} {counted}; kernel time max/mean "
        f"{measured['kernel_time'].max() / (measured['kernel_time'].mean() or 1):.3f}",
        f"planning{' and tiling' if tiles else ''} took {measured['plan_time'].max():.3f} s, and compiling or loading "
        f"code {measured['compile_time'].max():.2f} s",
    ]
    if "check" in run:
        lines.append(
            f"check passed: {run['check']['rows']} rows, largest relative error {run['check']['relative_error']:.1e}"
            + (", within what the threshold explains" if run["threshold"] else "")
        )
    return "\n".join(lines)
