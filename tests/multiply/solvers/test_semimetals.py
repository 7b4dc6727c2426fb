"""Bands that meet or overlap between the points of a k-grid."""

import numpy as np
import pytest
from ase import Atoms

from multiply.solvers import ConvergenceError, density_matrix
from multiply.solvers.diagonalise import constants
from tools.bench.accuracy import outcomes
from tools.models import orthogonal


def triangular(overlap, dimensions):
    """Two bands of one shape. The first has its top at Γ, and the second its bottom at a corner of the zone."""
    cell, hopping, across = [[4, 0, 0], [-2, 12**0.5, 0], [0, 0, 4]], 0.05, 0.02 * (dimensions == 3)
    atoms = Atoms("C2", [[0, 0, 0], [0, 0, 1.5]], cell=cell, pbc=[True, True, dimensions == 3])
    h = {(0, 0, 0): np.diag([-0.5, 0.5]) * (9 * hopping + 4 * across - overlap)}
    for shift, size in (((1, 0, 0), hopping), ((0, 1, 0), hopping), ((1, 1, 0), hopping), ((0, 0, 1), across)):
        if size:
            h[shift] = h[tuple(-n for n in shift)] = size * np.eye(2)
    return orthogonal(atoms, np.ones(2, int), h, 2)


@pytest.mark.parametrize("is_dear", [False, True])
@pytest.mark.parametrize(
    ("overlap", "dimensions", "repeat"), [(0.015, 2, 1), (0.015, 2, 4), (0.002, 2, 2), (-0.003, 2, 1), (0.015, 3, 1)]
)
def test_small_pockets_are_found(monkeypatch, overlap, dimensions, repeat, is_dear):
    monkeypatch.setattr(constants, "CHEAP_ORBITALS", 0 if is_dear else 128)
    model, temperature = triangular(overlap, dimensions), {2: 9.5e-4, 3: 3e-3}[dimensions]
    exact = model.answer_on(model.grid({2: 1200, 3: 200}[dimensions]), temperature)
    result = density_matrix(*model.matrices((repeat, repeat, 1)), 2 * repeat**2, temperature=temperature)
    assert abs(result.energy / repeat**2 - exact.energy) / 2 < result.error + 1e-8 < 1e-5
    assert np.abs(result.populations.reshape(-1, 2) - exact.populations).max() < 1e-3
    assert result.chemical_potential == pytest.approx(exact.chemical_potential, abs=2 * temperature)


@pytest.mark.parametrize("seed", range(6))
def test_random_semimetals(seed):
    (outcome,) = outcomes("semimetals", seed)
    assert not outcome.refusal and not outcome.warned and not outcome.is_silently_wrong


@pytest.mark.parametrize("mass", [0.045, 0.06, 0.07, 0.075])
def test_a_nodal_line_is_no_gap(density_matrix, mass):
    """The two bands cross on a closed curve in the plane k_z = 0."""
    atoms, signs = Atoms("C2", [[0, 0, 0], [0, 0, 1]], cell=[3, 3.3, 3.6], pbc=True), np.diag([1.0, -1])
    h = {(0, 0, 0): 2 * mass * signs}
    for shift, block in (
        ((1, 0, 0), -0.052 * signs),
        ((0, 1, 0), -0.052 * signs),
        ((1, 1, 0), -0.0104 * signs),
        ((0, 0, 1), np.array([[0, 0.04], [-0.04, 0]])),
    ):
        h[shift], h[tuple(-n for n in shift)] = block, block.T
    with pytest.raises(ConvergenceError, match="no gap"):
        density_matrix(*orthogonal(atoms, np.ones(2, int), h, 2).matrices(), 2, accuracy=1e-4)
