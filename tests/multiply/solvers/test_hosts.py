"""What a host code brings to a solve: its own k-grid, and its own L."""

import itertools

import numpy as np
import pytest
import scipy.linalg

from multiply import InputError, Matrix
from multiply.solvers import density_matrix
from tools.tight_binding import SILICON, TightBinding

pytestmark = [pytest.mark.quick, pytest.mark.ranks(up_to=3)]


def silicon(cells, gamma=False):
    atoms = SILICON.crystal(cells)
    atoms.positions[1] -= atoms.cell[2]
    model = TightBinding(SILICON, atoms, gamma=gamma)
    return *model.matrices(), model.electrons


@pytest.mark.parametrize("temperature", [0, 0.8])
@pytest.mark.parametrize(("counts", "shift"), [((1, 1, 1), (0, 0, 0)), ((1, 2, 3), (0.5, 0, 0.5)), ((2, 2, 2), None)])
def test_a_named_grid_gives_the_sums_over_its_points(counts, shift, temperature):
    h, s, electrons = silicon(1)
    result = density_matrix(h, s, electrons, kgrid=counts, kshift=shift, temperature=temperature)
    points = (np.array(list(itertools.product(*map(range, counts)))) + (shift or 0)) / counts
    levels, states = zip(
        *(scipy.linalg.eigh(h.to_scipy(k).toarray(), s.to_scipy(k).toarray()) for k in points), strict=True
    )
    filled = scipy.special.expit((result.chemical_potential - np.array(levels)) / (temperature or 1e-9))
    assert 2 * filled.sum() / len(points) == pytest.approx(electrons, abs=1e-8) and result.error is None
    assert result.energy == pytest.approx(2 * (filled * levels).sum() / len(points), abs=1e-9)

    probe = h.copy()  # it has other values on H's blocks, so its trace with K tests every one of them
    probe.values[:] = np.sin(np.arange(len(probe.values)))
    for matrix, weights in ((result.matrix, filled), (result.energy_weighted(), filled * levels)):
        traces = [
            np.vdot(probe.to_scipy(k).toarray(), c * w @ c.conj().T)
            for k, c, w in zip(points, states, weights, strict=True)
        ]
        assert probe.dot(matrix) == pytest.approx(np.mean(traces).real, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kgrid": (2, 2)}, "three whole numbers"),
        ({"kgrid": (2, 2, 2), "kshift": (0.25, 0, 0)}, "0 or 0.5"),
        ({"kgrid": (2, 2, 2), "cutoff": 5}, "is for diagonalising"),
    ],
)
def test_a_bad_grid_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        density_matrix(*silicon(1), **options)


def test_lnv_starts_from_a_callers_l_and_any_l_is_safe():
    h, s, electrons = silicon(1)
    cold = density_matrix(h, s, electrons, 7.5)
    empty = 0.4 * Matrix.identity(h.layout)
    for start, purifies in ((cold.auxiliary.copy(), False), (30 * empty, True), (0 * empty, True)):
        steps = []
        result = density_matrix(h, s, electrons, 7.5, start=start, monitor=steps.append)
        assert result.energy == pytest.approx(cold.energy, abs=1e-4)
        assert any(step.stage == "purification" for step in steps) == purifies
    with pytest.raises(InputError, match="may also be the matrix L"):
        density_matrix(h, s, electrons, start=empty)
