"""What a run of CONQUEST costs: the ranges of its matrices, its kernel's rates, and its work outside the products."""

import itertools
import math
from dataclasses import replace

import numpy as np

from balance.model.machine import Machine, Overheads
from shared.base.errors import doubt
from shared.formats.conquest import BOHR, cell_lengths
from shared.formats.conquest_input import RunInput
from shared.mixes import Product, conquest_mix
from shared.system import System

_USUAL_GRID_CUTOFF = 50.0  # Ha
_KERNEL_RATES = {4: 2.9e9, 9: 5.8e9, 13: 8.7e9}  # by block size, on a core where dgemm does 46e9
# The rest of a run's work is given in triplets of 4×4 blocks. The first makes the products 0.91 of a run on 64 atoms of
# bulk silicon, where they were 0.88 to 0.92. The others were timed on a cluster of 400 silicon atoms.
_ORBITAL_WORK = 8e5
_SILICON_REACH = 10.36  # bohr, the range of S there; the work on the grid grows with its cube
_OCCUPIED_WORK, _PARTITION_WORK = 1.6e6, 1.6e5  # together they make a grid of 16³ a fifth slower
# On 8 ranks, 3,645 more blocks of 64 points made a rank slower by 0.085 of the mean time.
_POINT_WORK = 260
_CALLS_OF_ONE = 4900  # of L·S alone, that would take as long as all the products there


def _grid_points(length: float, cutoff: float) -> int:
    """The first multiple of 4 that is enough, and has no prime factor over 5."""
    least = int(math.sqrt(2 * cutoff) * length / math.pi)
    return next(n for n in itertools.count(least // 4 * 4 + 4, 4) if 30 ** n.bit_length() % n == 0)


def grid_points(run: RunInput | None, system: System) -> list[int]:
    """Returns the points of the integration grid, along each axis."""
    setting = run.number if run else lambda _, default=0.0: default
    if all(points := [int(setting(f"Grid.PointsAlong{axis}")) for axis in "XYZ"]):
        return points
    spacing = setting("Grid.GridSpacing")
    cutoff = (math.pi / spacing) ** 2 / 2 if spacing else setting("Grid.GridCutoff", _USUAL_GRID_CUTOFF)
    return [_grid_points(length, cutoff) for length in cell_lengths(system.geometry)]


def _grid_spacing(run: RunInput, system: System) -> float:
    return float(np.max(cell_lengths(system.geometry) / grid_points(run, system)))


def ranges(run: RunInput, system: System) -> dict[str, float]:
    """Returns them in bohr, as `IO.Iprint 2` prints them. L is 0 if the input has none."""
    spacing, radii = _grid_spacing(run, system), []
    for species in run.species.values():
        ion, setting = species.ion, species.settings.number
        orbital = spacing * (ion.radius // spacing + 2)
        core = max(ion.projector_radius, ion.potential_radius * run.flag("General.NeutralAtom", True))
        support = max(setting("Atom.SupportFunctionRange"), ion.radius)
        radii.append(
            (
                orbital,
                core,
                max(support, orbital, core),
                setting("Atom.InvSRange") or support,
                setting("Atom.NonLocalFactor") * core,
                setting("Atom.MultisiteRange"),
            )
        )
    orbital, core, support, inverse, non_local, multisite = np.max(radii, axis=0).tolist()
    if run.flag("Basis.MultisiteSF", False):
        support = orbital + multisite
        inverse = max(inverse, support)
    return {
        "L": run.number("DM.L_range"),
        "S": 2 * support,
        "H": 2 * (support + non_local),
        "T": 2 * inverse,
        "AP": orbital + core,
    }


def machine_for(system: System) -> Machine:
    """A time for each triplet and a rate, through the two measured block sizes that are nearest the system's."""
    small, large = (4, 9) if system.sizes.mean() <= 9 else (9, 13)
    flops = np.array([2 * small**3, 2 * large**3])
    per_flop, per_triplet = np.polyfit(flops, flops / np.array([_KERNEL_RATES[small], _KERNEL_RATES[large]]), 1)
    return replace(Machine(), flop_rate=1 / per_flop, triplet_time=per_triplet)


def overheads(machine: Machine, reach: float = _SILICON_REACH, calls: int = 0) -> Overheads:
    """`reach` is the range of S, and `calls` those of the first product. Without them one product stands for all."""
    triplet = (machine.triplet_time + 2 * 4**3 / machine.flop_rate) / (calls or _CALLS_OF_ONE)
    orbital = _ORBITAL_WORK * (reach / _SILICON_REACH) ** 3
    return Overheads(orbital * triplet, _OCCUPIED_WORK * triplet, _PARTITION_WORK * triplet)


def point_time(of_run: Overheads) -> float:
    """Returns the time of a point of the integration grid, even in vacuum, in a run with these overheads."""
    return of_run.occupied_partition / _OCCUPIED_WORK * _POINT_WORK


def products(run: RunInput, found: dict[str, float]) -> list[Product]:
    """Returns the run's products, with radii in Å."""
    mix = conquest_mix({name: BOHR * reach for name, reach in found.items()})
    if run.word("DM.SolutionMethod").lower().startswith("ordern") and found["L"]:
        return mix
    doubt(
        f"{run.path} does not ask for linear scaling, with DM.SolutionMethod ordern and a DM.L_range, so only the "
        "work of building H is balanced"
    )
    return [product for product in mix if "AP" in product.name]
