"""Large bases, in which K comes from the occupied orbitals. The references are from scipy."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from ase import Atoms
from support import data
from test_accuracy import screened, stages

from multiply import Layout, Matrix
from multiply.solvers import ConvergenceError
from multiply.solvers.purify import constants
from tools.chemistry import periodic_matrices

pytestmark = pytest.mark.filterwarnings("error::shared.InputWarning")

ATOMS, SIZE, FULL = 45, 11, 2  # so that atoms straddle tiles, and the last tile is short
STATES = ATOMS * FULL


@pytest.fixture(autouse=True)
def small_molecules_too(monkeypatch):
    monkeypatch.setattr(constants, "FEWEST_WITHOUT_IMAGES", 0)


@cache
def model(dtype=float, gap=0.6):
    """Atoms with two full levels and nine empty ones, in a basis that mixes them."""
    random = np.random.default_rng(1)
    positions = 2.5 * np.indices((5, 3, 3)).reshape(3, -1).T + random.uniform(0, 0.5, (ATOMS, 3))
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    decay = np.kron(np.exp(2.5 - distances) * (distances > 0) * (distances < 7), np.ones((SIZE, SIZE)))

    def couplings(size):
        values = random.normal(size=decay.shape) + (dtype is complex and 1j * random.normal(size=decay.shape))
        return size * decay * (values + values.conj().T)

    levels = np.tile(np.r_[-0.9, -0.5, np.linspace(gap - 0.5, 3, SIZE - FULL)], ATOMS)
    mixing = scipy.linalg.block_diag(*(np.eye(SIZE) + random.normal(0, 0.15, (ATOMS, SIZE, SIZE))))
    h, s = np.diag(levels) + couplings(0.006), np.eye(len(levels)) + couplings(0.008)
    return Atoms(f"C{ATOMS}", positions), mixing.T @ h @ mixing, mixing.T @ s @ mixing


def solved(atoms, h, s, layout=None, **options):
    layout, steps = layout or Layout(atoms, block_size=SIZE), []
    matrices = Matrix.from_scipy(layout, h), Matrix.from_scipy(layout, s)
    options = {"electrons": 2 * STATES, "accuracy": 1e-5} | options
    return screened(*matrices, monitor=steps.append, **options), stages(steps)


def exact_density(h, s, power=0):
    levels, vectors = scipy.linalg.eigh(h, s)
    return vectors[:, :STATES] * levels[:STATES] ** power @ vectors[:, :STATES].conj().T


def assert_right(result, h, s):
    levels, k = scipy.linalg.eigvalsh(h, s), exact_density(h, s)
    assert abs(result.energy - 2 * levels[:STATES].sum()) / ATOMS <= result.error <= 1e-5
    assert result.populations == pytest.approx(2 * (k * s.T).real.reshape(ATOMS, -1).sum(axis=1), abs=1e-3)
    assert np.abs(np.asarray(result.matrix) - k).max() < 1e-3
    assert np.abs(np.asarray(result.energy_weighted()) - exact_density(h, s, 1)).max() < 1e-3
    homo, lumo = levels[STATES - 1 : STATES + 1]
    assert (result.homo, result.lumo) == pytest.approx((homo, lumo), abs=0.05 * (lumo - homo))


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("dtype", [float, complex])
def test_k_and_w_and_the_gap(dtype):
    atoms, h, s = model(dtype)
    result, seen = solved(atoms, h, s)
    assert "orbitals" in seen and result._kept.minimised_at
    assert_right(result, h, s)


def test_a_temperature_that_the_gap_makes_negligible():
    atoms, h, s = model()
    result, _ = solved(atoms, h, s, temperature=1e-3)
    assert result._kept.minimised_at
    assert np.abs(np.asarray(result.matrix) - exact_density(h, s)).max() < 1e-3


def test_a_small_change_of_h_moves_k_smoothly():
    """Self-consistency needs that, even far below the noise of screening."""
    atoms, h, s = model()
    potential = np.random.default_rng(2).normal(0, 2e-4, ATOMS).repeat(SIZE)
    later = h + s * (potential[:, None] + potential) / 2
    first, _ = solved(atoms, h, s)
    second, seen = solved(atoms, later, s, first.matrix.layout, start=first)
    change = exact_density(later, s) - exact_density(h, s)
    assert "orbitals" not in seen
    assert np.linalg.norm(np.asarray(second.matrix - first.matrix) - change) < 0.2 * np.linalg.norm(change)
    assert_right(second, later, s)


def test_a_start_from_other_matrices():
    atoms, h, s = model()
    first, _ = solved(atoms, h, s)
    later = h + 0.1 * h * np.kron(np.eye(ATOMS), np.ones((SIZE, SIZE))), s + 0.02 * np.eye(len(s))
    for matrices in (later[0], s), later:
        result, seen = solved(atoms, *matrices, first.matrix.layout, start=first)
        assert "orbitals" in seen
        assert_right(result, *matrices)


@pytest.mark.parametrize(("name", "value"), [("LEAST_OCCUPATION", 0.9), ("LEAST_OCCUPATION", 2), ("MOST_CONDITION", 1)])
def test_purifying_takes_over_where_the_orbitals_fail(monkeypatch, name, value):
    """Too few trial orbitals lose states."""
    monkeypatch.setattr(constants, name, value)
    atoms, h, s = model()
    result, _ = solved(atoms, h, s)
    assert not result._kept.minimised_at
    assert_right(result, h, s)


def test_a_count_within_a_degenerate_level_is_still_refused():
    levels = np.diag(np.tile(np.r_[-1, 0, 0, np.linspace(1, 3, SIZE - 3)], ATOMS))
    with pytest.raises(ConvergenceError, match="no gap"):
        solved(model()[0], levels, np.eye(len(levels)))


@pytest.mark.ranks(up_to=1)
def test_periodic_water_in_dzvp():
    """The band energy is that of a 3×3×3 k-grid, and the gap is that at Γ."""
    result = screened(*periodic_matrices(data("hamiltonians/water-dzvp.npz")), 256, accuracy=1e-5)
    assert result._kept.minimised_at
    assert abs(result.energy + 97.1589009) / 96 <= result.error <= 1e-5
    assert result.lumo - result.homo == pytest.approx(0.2514, rel=0.03)
