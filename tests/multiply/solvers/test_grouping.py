"""Diagonalising in groups of ranks, beside scipy's eigh. ScaLAPACK is made to seem free, so that it is chosen."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from ase import Atoms
from mpi4py import MPI

from multiply import InputWarning, Layout, Matrix
from multiply.solvers import ConvergenceError, density_matrix
from multiply.solvers.diagonalise import constants, grouping, scalapack
from tools.tight_binding import SILICON, TightBinding

pytestmark = pytest.mark.ranks(up_to=1)  # test_scalapack.py runs these on its own ranks
WORLD = MPI.COMM_WORLD


@pytest.fixture(autouse=True, params=["all ranks", "the best groups"])
def by_scalapack(request, monkeypatch):
    calls, states = [], scalapack.Solver.states
    monkeypatch.setattr(scalapack.Solver, "states", lambda *given: calls.append(1) or states(*given))
    monkeypatch.setattr(constants, "COLUMN_WAIT", 0)
    if request.param == "all ranks":  # so that both eigensolvers are tested where ELPA is installed
        monkeypatch.setattr(constants, "ELPA_FROM", 10**6)
    monkeypatch.setattr(constants, "SCALAPACK_POWER", 3 if request.param == "all ranks" else 0.99)
    monkeypatch.setattr(grouping, "_known", {})
    for name in ("SCALAPACK_SLOWER", "MKL_ON_AMD"):
        monkeypatch.setattr(constants, name, 1)
    yield
    assert calls or WORLD.size == 1 or request.param != "all ranks"


def molecule(sizes, dtype, seed=0):
    """The last rank has no atoms."""
    random, count = np.random.default_rng(seed), len(sizes)
    own = np.flatnonzero(random.integers(max(WORLD.size - 1, 1), size=count) == WORLD.rank)
    layout = Layout(Atoms(positions=random.uniform(0, 9, (count, 3))), block_size=sizes, primary=own)
    parts = random.normal(size=(2, 2, sum(sizes), sum(sizes))) / np.sqrt(sum(sizes))
    h, s = (parts[0] + 1j * parts[1]) if dtype is complex else parts[0]
    return layout, h + h.conj().T, np.eye(len(s)) + 0.1 * (s + s.conj().T)


def solved(layout, h, s, *arguments, **options):
    h = tuple(Matrix.from_scipy(layout, own) for own in h) if isinstance(h, tuple) else Matrix.from_scipy(layout, h)
    return density_matrix(h, Matrix.from_scipy(layout, s), *arguments, method="diagonalise", **options)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("temperature", "electrons"), [(0, 40), (0.1, 151)])
def test_k_and_w_are_those_of_eigh(dtype, temperature, electrons):
    layout, h, s = molecule([1, 4, 13] * 9, dtype)
    result, (levels, states) = solved(layout, h, s, electrons, temperature=temperature), scipy.linalg.eigh(h, s)
    filled = scipy.special.expit((result.chemical_potential - levels) / (temperature or 1e-12))
    assert 2 * filled.sum() == pytest.approx(electrons) and result.energy == pytest.approx(
        2 * filled @ levels, abs=1e-10
    )
    for matrix, weights in ((result.matrix, filled), (result.energy_weighted(), filled * levels)):
        assert np.abs(np.asarray(matrix) - states * weights @ states.conj().T).max() < 1e-12


def test_two_spins_share_a_fermi_level():
    layout, up, s = molecule([3] * 20, float)
    result = solved(layout, (up, down := molecule([3] * 20, float, 1)[1] + 0.5 * s), s, 50)
    found = [scipy.linalg.eigh(h, s) for h in (up, down)]
    highest = np.sort(np.r_[found[0][0], found[1][0]])[49]
    for spin, (levels, states) in zip(result.spins, found, strict=True):
        assert np.allclose(np.asarray(spin.matrix), states * (levels <= highest) @ states.T, atol=1e-12)


@pytest.mark.filterwarnings("ignore", category=InputWarning)
@pytest.mark.parametrize("dtype", [float, complex])
def test_dependent_directions_are_dropped(dtype):
    layout, h, s = molecule([5] * 30, dtype)
    mixing = np.linalg.qr(s[:, :143])[0].conj().T
    small = mixing @ h @ mixing.conj().T
    result = solved(layout, mixing.conj().T @ small @ mixing, mixing.conj().T @ mixing, 60)
    levels, states = np.linalg.eigh(small)
    full = mixing.conj().T @ states[:, :30]
    assert result.dropped == 7 and result.energy == pytest.approx(2 * levels[:30].sum())
    assert np.allclose(np.asarray(result.matrix), full @ full.conj().T, atol=1e-10)


def test_an_indefinite_overlap_is_an_error_on_all_ranks():
    layout, h, s = molecule([4] * 10, float)
    with pytest.raises(ConvergenceError, match="not positive definite"):
        solved(layout, h, s - np.diag(np.arange(40) == 7) * 2, 20)


@pytest.mark.parametrize("options", [{"kgrid": (3, 2, 1)}, {"accuracy": 1e-2}])
def test_a_crystal_is_as_it_is_on_one_rank(options, monkeypatch):
    """The other tests of the solver compare that with a loop over eigh."""
    model = TightBinding(SILICON, SILICON.crystal(1), gamma=False)
    result = model.solve(method="diagonalise", **options)
    monkeypatch.setattr(grouping, "_slowness", lambda _: None)
    with_lapack = model.solve(method="diagonalise", **options)
    assert (result.matrix - with_lapack.matrix).norm() < 1e-10
    assert (result.energy, result.homo) == pytest.approx((with_lapack.energy, with_lapack.homo), abs=1e-9)


@pytest.mark.parametrize(("size", "dtype"), [(1, float), (13, complex)])
def test_a_rank_adds_few_dense_matrices(size, dtype):
    atoms = Atoms(positions=np.outer(np.arange(1300 // size), [1, 0, 0]))
    layout = Layout(atoms, block_size=size, primary=np.arange(WORLD.rank, len(atoms), WORLD.size))
    phase = 1j if dtype is complex else 1
    band = scipy.sparse.diags_array([phase, np.conj(phase)], offsets=[1, -1], shape=(1300, 1300), dtype=dtype)
    h, s = Matrix.from_scipy(layout, band), Matrix.from_scipy(layout, scipy.sparse.eye_array(1300) + 0.1 * band)
    options = {"temperature": 1e-3, "method": "diagonalise"}
    density_matrix(h, s, 1300, **options)  # it compiles
    tracemalloc.start()
    density_matrix(h, s, 1300, **options)
    matrices = tracemalloc.get_traced_memory()[1] / (1300**2 * np.dtype(dtype).itemsize)
    tracemalloc.stop()
    assert WORLD.allreduce(matrices, MPI.MAX) < (5 if WORLD.size == 1 else 7 / WORLD.size)


def test_small_problems_and_many_points_stay_with_lapack(monkeypatch):
    solved(*molecule([4] * 10, float), 20)
    monkeypatch.undo()

    def members(orbitals, problems, room=1e12):
        return grouping._best(grouping.Work(orbitals, problems, False, (room, room)), 8, 1.25).members

    assert (members(100, 1), members(5000, 8), members(5000, 2), members(5000, 1)) == (1, 1, 4, 8)
    assert members(5000, 8, room=5e8) == 4
