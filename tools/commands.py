"""What each subcommand does. Imports are local, so that each loads only what it needs."""

import argparse
import importlib
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shared import pairs
from shared.base import cli
from shared.base.errors import InputError, positive, whole
from shared.base.output import check_outputs, guarding_inputs, replacing, to_json, write_text

if TYPE_CHECKING:
    from shared.system import System

SUITES = {
    "kernels": "kernels.run",
    "overheads": "overheads.run",
    "conquest": "kernels.conquest",
    "replay": "hosts.replay",
    "paths": "kernels.paths",
    "balance": "balancer.quality",
    "nodes": "balancer.nodes",
    "million": "balancer.million",
    "ten-million": "balancer.ten_million",
    "predictions": "balancer.predictions",
    "emulated": "balancer.emulated",
    "measured": "rebalancing.run",
    "paper": "paper.run",
    "density": "density.run",
    "screening": "screening.run",
    "solver": "solver.run",
    "bases": "solver.bases",
    "crystals": "solver.crystals",
    "large": "solver.large",
    "reading": "reading.run",
    "traffic": "traffic.run",
    "forecast": "forecast.run",
    "speedup": "solver.speedup",
    "bands": "bands.run",
    "large-bands": "bands.large",
    "replicated": "replicated.run",
    "accuracy": "accuracy.run",
    "conservation": "forces.conservation",
    "starts": "forces.starts",
    "dense": "dense.run",
    "routes": "routes.run",
    "gaps": "routes.gaps",
    "crossing": "routes.crossing",
}
EXAMPLES = {"random": 4096, "crystal": 1728, "slab": 12288, "cluster": 2000, "water": 3000}


def _show(options: argparse.Namespace, document: Any, text: str) -> None:
    print(to_json(document).rstrip() if options.json else text, flush=True)


def _radii(options: argparse.Namespace) -> tuple[float, float, float]:
    ra, rb = positive("--ra", options.ra), positive("--rb", options.rb)
    return ra, rb, ra + rb if options.rc is None else positive("--rc", options.rc)


def _system(options: argparse.Namespace) -> "System":
    from shared.formats.base import Conventions
    from shared.system import load_system

    system = load_system(
        options.structure, options.block_size, options.repeat, Conventions.from_flags(options), gamma=options.gamma
    )
    cli.say_read(options, system.description())
    return system


def report(options: argparse.Namespace) -> None:
    from tools.report import cases, pages

    check_outputs([options.output, options.csv], options.files)
    loaded = cases.load(options.files)
    if options.output:
        pages.write(loaded, options.output)
    if options.csv:
        write_text(options.csv, cases.as_csv(loaded))
    text = "\n".join(f"{case.name}\n" + "\n".join(f"  {line}" for line in cases.verdict(case)) for case in loaded)
    following = (
        f"Next: open {options.output}." if options.output else "Next: add -o report.html to draw the load spread."
    )
    _show(
        options,
        [cases.figures(case) for case in loaded],
        f"{text}\n{cli.closing([options.output, options.csv], following)}",
    )


def pair_counts(options: argparse.Namespace) -> None:
    ra, rb, rc, density = (positive(name, getattr(options, name.lower())) for name in ("RA", "RB", "RC", "density"))
    if not 1e-6 < min(ra, rb, rc, density) <= max(ra, rb, rc, density) < 1e6:
        raise InputError("radii and density must lie between 1e-6 and 1e6")
    figures = {
        "nu_p": (pairs.nu_p(ra, rb, rc, density), "useful (k, j) pairs per atom"),
        "nu_max": (pairs.nu_max(ra, rb, density), "visited by the maximal kernel"),
        "nu_min": (pairs.nu_min(rb, rc, density), "visited by the minimal kernel"),
        "eta_max": (pairs.eta_max(ra, rb, rc), "useful share, maximal kernel"),
        "eta_min": (pairs.eta_min(ra, rb, rc), "useful share, minimal kernel"),
        "alpha": (rc / (ra + rb), "R_C / (R_A + R_B)"),
        "alpha_x": (pairs.alpha_x(ra, rb), "its value at the cross-over"),
        "eta_x": (pairs.eta_x(ra, rb), "useful share at the cross-over"),
    }
    kernel = pairs.choose_kernel(ra, rc)
    lines = [f"{name:<8}{value:12.3f}  {meaning}" for name, (value, meaning) in figures.items()]
    text = "\n".join(
        [
            f"Estimates at a uniform {density:.4g} atoms per Å³",
            "",
            *lines,
            "",
            f"These radii favour the {kernel} kernel.",
        ]
    )
    _show(options, {name: value for name, (value, _) in figures.items()} | {"kernel": kernel}, text)


def example(options: argparse.Namespace) -> None:
    from ase.io import write
    from ase.io.formats import filetype, ioformats

    from shared.formats.structures.by_ase import without_mpi
    from tools import systems

    output, seed = options.output or f"{options.kind}.xyz", whole("--seed", options.seed, least=0)
    count = whole("--atoms", EXAMPLES[options.kind] if options.atoms is None else options.atoms)
    names = [str(Path(output).with_suffix(f".{name}.h5")) for name in "HS"] * options.matrices
    if names and options.kind not in ("water", "crystal"):
        raise InputError(f"--matrices is for water or a crystal: a {options.kind} example has no gap")
    check_outputs([output, *names])
    try:
        kind = filetype(output, read=False)
        if not ioformats[kind].can_write or output.endswith((".gz", ".bz2", ".xz")):
            raise KeyError(kind)
    except Exception:
        raise InputError(f"cannot tell which format {output} should have: name it .xyz, .pdb, .cif or POSCAR") from None
    side = max(round((count / 3) ** (1 / 3)), 1)
    atoms = {
        "random": lambda: systems.random_box(count, seed),
        "crystal": lambda: systems.crystal(max(round((count / 8) ** (1 / 3)), 1)),
        "slab": lambda: systems.slab((side, side, max(round(3 * side / 8), 1)), seed=seed),
        "cluster": lambda: systems.cluster(count, seed=seed),
        "water": lambda: systems.liquid_water(max(round(count / 3), 1), seed),
    }[options.kind]()
    with replacing(output) as scratch, without_mpi():
        write(scratch, atoms, format=kind, parallel=False)
    document, text = {"file": output, "atoms": len(atoms)}, f"{output}: {len(atoms):,} "
    text += "atoms of water" if options.kind == "water" else "silicon atoms"
    if names:
        from tools import huckel

        huckel.write(atoms, *names)
        document |= {"hamiltonian": names[0], "overlap": names[1], "electrons": huckel.electrons(atoms)}
        text += f"\n{' and '.join(names)}: H and S of a Hückel model, in eV"
        text += f"\nTry: halomul density {names[0]} --accuracy 1meV"
    else:
        text += f"\nTry: halomul balance {cli.typed(output)} --ranks 2 --ra 8.46 --rb 4.23 -o bundles.json"
    _show(options, document, text)


def embed(options: argparse.Namespace) -> None:
    from multiply.embed import kit

    files = kit.write(Path(options.folder))
    _show(options, {"files": files}, f"{options.folder}: {', '.join(files)}\nTry: make -C {options.folder} check")


def precompile(options: argparse.Namespace) -> None:
    import numpy as np

    from shared.base.jit import compiler_clock
    from tools.precompile import fill_cache

    fill_cache(options.block_size, np.dtype(complex if options.complex else float))
    seconds = compiler_clock.seconds()
    _show(options, {"seconds": seconds}, f"The compile cache is filled. Compiling or loading took {seconds:.0f} s.")


@guarding_inputs()
def calibrate(options: argparse.Namespace) -> None:
    from multiply.ranks.team import Team
    from tools import calibrate

    team = Team.of()
    system = team.from_first(lambda: _system(options) if options.structure else calibrate.stand_in(options.block_size))
    team.from_first(lambda: check_outputs([options.output]))
    machine = calibrate.calibrate(
        system, _radii(options), None if options.ranks is None else whole("--ranks", options.ranks)
    )
    if options.output:
        team.from_first(lambda: machine.write(options.output))
    if team.rank == 0:
        text = (
            f"kernel {machine.flop_rate / 1e9:.3g} GFLOP/s, plus {1e9 * machine.triplet_time:.2g} ns for a triplet, "
            f"{1e9 * machine.block_time:.2g} for a block of C and {1e9 * machine.byte_time:.2g} for a byte of A and C\n"
            f"bandwidth {machine.bandwidth / 1e9:.3g} GB/s; latency {1e6 * machine.latency:.3g} µs; "
            f"a slow call takes {machine.noise:.0%} longer than the quickest"
        )
        if machine.link_bandwidth:
            text += (
                f"\nwithin a node {machine.node_bandwidth / 1e9:.3g} GB/s and {1e6 * machine.node_latency:.3g} µs; "
                f"a node's link {machine.link_bandwidth / 1e9:.3g} GB/s"
            )
        _show(
            options,
            machine.document(),
            text
            + ("\nGive -o FILE to keep this for `python -m balance --machine FILE`." if not options.output else ""),
        )


@guarding_inputs()
def scaling(options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from shared import style
    from tools import launch, scaling
    from tools.bench import radius_flags

    radii = _radii(options)
    if options.output:
        style.picture_format(options.output)
    system = _system(options)
    check_outputs([options.output])
    counts = sorted(
        {
            whole("--ranks", n)
            for n in options.ranks or [4**n for n in range(7) if 4**n <= max(len(system.geometry) / 8, 1)]
        }
    )
    machine = launch.machine_for(options.machine, *radius_flags(radii), "--block-size", round(system.sizes.mean()))
    flags = [
        word
        for name in ("units", "coordinates", "species", "format")
        if getattr(options, name)
        for word in (f"--{name}", getattr(options, name))
    ]
    if options.gamma:
        flags.append("--gamma")
    points = scaling.strong(system, options.structure, counts, radii, machine, flags)
    if options.output:
        with style.styled():
            figure = Figure((5.5, 4))
            axes = figure.add_subplot(title=f"Strong scaling, {len(system.geometry):,} atoms")
            scaling.draw_strong(axes, points, pairs.choose_kernel(radii[0], radii[2]), style.BLUE)
            scaling.rank_axis(axes, points)
            style.save(figure, options.output)
    _show(
        options,
        {"emulated": ["slowest", "mean", "quickest"], "points": [asdict(point) for point in points]},
        scaling.summary(points),
    )


def _cell(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "NO"}[value]
    return (f"{value:.3f}" if abs(value) < 10 else f"{value:.1f}") if isinstance(value, float) else str(value)


def bench(options: argparse.Namespace) -> None:
    from tqdm import tqdm

    from multiply.ranks.launcher import launcher_rank
    from tools.bench.yardsticks import blas_in_use

    if unknown := set(options.suites) - SUITES.keys():
        raise InputError(f"there is no suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    if not launcher_rank():
        print(blas_in_use(), file=sys.stderr if options.json else sys.stdout, flush=True)
    results = {}
    for name in options.suites or ["kernels", "overheads"]:
        module, function = SUITES[name].split(".")
        rows = getattr(importlib.import_module(f"tools.bench.{module}"), function)(options)
        results[name] = [
            {key: value.item() if hasattr(value, "item") else value for key, value in row.items()}
            for row in tqdm(rows, name, leave=False, disable=None)
        ]
        if results[name] and not options.json:
            header = list(dict.fromkeys(key for row in results[name] for key in row))
            print(
                cli.table(header, [[_cell(row.get(key)) for key in header] for row in results[name]]),
                end="\n\n",
                flush=True,
            )
    if options.json:
        sys.stdout.write(to_json(results))
