"""Whether the density solver keeps its promise, on seeded problems whose answers come from dense k-grids."""

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiply import InputWarning
from multiply.ranks.launcher import launcher_rank
from multiply.solvers import ConvergenceError, Density, density_matrix
from tools.bench import Rows, forces
from tools.bench.problems import FAMILIES, Case, cases

SEEDS = 12  # for each family, in one run
# A semimetal's K reaches over thousands of its small cells, which is too far for screening.
SOLVED_BY = {"screened": [family for family in FAMILIES if family != "semimetals"], "diagonalise": list(FAMILIES)}
_GAP_TOLERANCE = 0.1
_REFERENCE = 1e-3  # the tolerance of the k-grid, over the accuracy


@dataclass(frozen=True)
class Outcome:
    """True errors, each over what it may be."""

    seconds: float
    refusal: str | None = None
    warned: bool = False
    energy: float = 0.0  # over the accuracy; the entropy term's, if that is larger
    estimate: float = 0.0  # of the energy, over `error`
    charge: float = 0.0
    gap: float = 0.0  # over the gap itself

    @property
    def is_silently_wrong(self) -> bool:
        return not self.warned and max(self.energy, self.charge) > 1


def allowed_charge(accuracy: float) -> float:
    """The manual's promise, for an accuracy in hartree."""
    return 1e-3 * max(accuracy / 1e-5, 1)


def _judged(case: Case, result: Density, seconds: float, warned: bool) -> Outcome:
    cells, atoms = math.prod(case.repeat), len(case.model.atoms)
    if case.spacing:
        exact = case.model.answer_on(case.model.grid(case.spacing), case.temperature)
    else:
        exact = case.model.answer(_REFERENCE * case.accuracy, case.temperature, case.chemical_potential)
    energy = abs(result.energy / cells - exact.energy) / atoms
    entropy_term = abs(result.entropy_term / cells - exact.entropy_term) / atoms
    charge = np.abs(np.reshape(np.asarray(result.populations), (cells, atoms)) - exact.populations).max()
    gap = 0.0
    if result.homo is not None and result.lumo is not None:
        homo, lumo = case.model.edges
        gap = abs((result.lumo - result.homo) / (lumo - homo) - 1)
    assert result.error is not None
    resolved = max(energy - _REFERENCE * case.accuracy, 0)
    return Outcome(
        seconds,
        None,
        warned,
        max(energy, entropy_term) / case.accuracy,
        resolved / result.error,
        charge / allowed_charge(case.accuracy),
        gap,
    )


def outcomes(family: str, seed: int, **options: Any) -> Iterator[Outcome]:
    result = None
    for case in cases(family, seed):
        h, s = case.model.matrices(case.repeat, case.dtype)
        electrons = case.model.electrons * math.prod(case.repeat) if case.chemical_potential is None else None
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("error")
                warnings.simplefilter("always", InputWarning)
                result = density_matrix(
                    h,
                    s,
                    electrons,
                    accuracy=case.accuracy,
                    temperature=case.temperature,
                    chemical_potential=case.chemical_potential,
                    start=result if case.follows else None,
                    **options,
                )
        except ConvergenceError as refusal:
            yield Outcome(time.perf_counter() - began, str(refusal))
        else:
            seconds = time.perf_counter() - began  # the exact answer takes longer, so only rank 0 finds it
            yield Outcome(seconds) if launcher_rank() else _judged(case, result, seconds, bool(caught))


def _row(name: str, found: list[Outcome], rare: float) -> dict[str, Any]:
    """`rare` is the share of estimates that may fall short."""
    quiet = [outcome for outcome in found if not outcome.warned]
    wrong, refused = sum(one.is_silently_wrong for one in found), sum(one.refusal is not None for one in found)
    short, gap = sum(one.estimate > 1 for one in found), max(one.gap for one in found)
    return {
        "family": name,
        "problems": len(found),
        "true/accuracy": max((one.energy for one in quiet), default=0.0),
        "charge/allowed": max((one.charge for one in quiet), default=0.0),
        "true/estimated, median": float(np.median([one.estimate for one in found])),
        "worst": max(one.estimate for one in found),
        "estimates short": short,
        "gap off by": gap,
        "warned": len(found) - len(quiet),
        "refused": refused,
        "seconds": sum(one.seconds for one in found),
        "met": bool(not wrong and not refused and short <= rare * len(found) and gap <= _GAP_TOLERANCE),
    }


def _rows(first_seed: int, method: str) -> Rows:
    everything: list[Outcome] = []
    for family in SOLVED_BY[method]:
        found = [
            outcome
            for seed in range(first_seed, first_seed + SEEDS)
            for outcome in outcomes(family, seed, method=method)
        ]
        everything += found
        yield _row(family, found, 1)
    yield _row(f"all, {method}", everything, 0.01)


def run(options: argparse.Namespace) -> Rows:
    """Each value of --seed gives other problems. It may be run on several ranks."""
    for method in SOLVED_BY:
        rows = list(_rows(SEEDS * options.seed, method))
        yield from rows if launcher_rank() == 0 else ()
    rows = list(forces.by_differences())
    yield from rows if launcher_rank() == 0 else ()
