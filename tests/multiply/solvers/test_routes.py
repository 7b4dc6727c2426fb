"""The choice of route, what only diagonalising can do, and what both must do alike."""

import re
from collections import Counter

import hamiltonians
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from ase import Atoms
from ase.build import bulk
from mpi4py import MPI
from support import data
from test_accuracy import keeps_its_promise, shifted
from test_promise import one_band

from multiply import InputError, InputWarning, Layout, Matrix, solvers
from multiply.primitives import flops_so_far
from multiply.solvers import ConvergenceError
from multiply.solvers.diagonalise import constants as dense_constants
from multiply.solvers.purify import constants, route
from tools.bench.problems import cases
from tools.models import bonded, dimerised_chain, orthogonal
from tools.tight_binding import MAGNESIA, SILICON, TightBinding

pytestmark = pytest.mark.ranks(up_to=3)


def test_small_molecules_are_diagonalised_and_large_ones_screened():
    for name, method in (("benzene", "diagonalise"), ("water900", "screened")):
        case = hamiltonians.stored(name)
        result = solvers.density_matrix(*case.matrices(), case.electrons, accuracy=1e-5)
        assert result.method == method and "estimates" in result.reason


def stages_of(model, **options):
    steps = []
    result = model.solve(accuracy=2.7e-4, monitor=steps.append, **options)
    return result, Counter(step.stage for step in steps)


def test_a_forecast_settles_the_route_before_any_purifying_and_a_start_remembers_it(monkeypatch):
    monkeypatch.setattr(constants, "SCREENED_OPTIMISM", 0)
    monkeypatch.setattr(constants, "SQUARES", 1000)
    model = TightBinding(SILICON, SILICON.crystal(3))
    first, stages = stages_of(model)
    assert stages.keys() == {"overlap", "transform", "k-grid", "diagonalise"} and stages["k-grid"] == 1
    assert stages_of(model, start=first)[1].keys() == {"k-grid", "diagonalise"}


def test_the_basis_that_was_made_for_the_forecast_is_not_made_again():
    model = TightBinding(MAGNESIA, MAGNESIA.crystal(4))
    (result, stages), (forced, forced_stages) = stages_of(model), stages_of(model, method="screened")
    assert result.method == "screened" and stages == forced_stages and result.energy == forced.energy


@pytest.mark.parametrize("splitting", [0, 10])
def test_the_forecast_knows_the_fill_and_the_work_to_a_small_factor(monkeypatch, splitting):
    found, forecast, material = [], route.forecast, SILICON._replace(splitting=splitting)
    monkeypatch.setattr(route, "forecast", lambda *given: found.append(forecast(*given)) or found[0])
    monkeypatch.setattr(dense_constants, "EIGENSOLVER", (1e14,))
    model, steps = TightBinding(material, material.crystal(4)), []
    result = model.solve(accuracy=2.7e-4, monitor=steps.append)
    fill = MPI.COMM_WORLD.allreduce([step.fill for step in steps if step.stage == "purification"][-1], MPI.MAX)
    assert 0.4 < found[0].flops / flops_so_far(result.matrix.layout) < 2.5 and 0.5 < found[0].fill / fill < 2


@pytest.mark.ranks(up_to=1)
def test_a_screened_solve_that_proves_dear_changes_route(monkeypatch):
    monkeypatch.setattr(constants, "MOST_SPENT", 0.1)
    model = TightBinding(MAGNESIA, MAGNESIA.crystal(4))
    result = model.solve(accuracy=2.7e-4)
    assert result.method == "diagonalise" and "dearer than its estimate" in result.reason
    assert model.derivatives(result).energy == pytest.approx(model.by_lapack().energy)


@pytest.mark.ranks(up_to=1)
def test_carriers_that_the_forecast_could_not_see_stop_screening_before_any_expansion():
    model, steps = TightBinding(MAGNESIA, MAGNESIA.crystal(4)), []
    options = {"accuracy": 2.7e-4, "temperature": 0.025, "monitor": steps.append}
    result = solvers.density_matrix(*model.matrices(), model.electrons + 2, **options)
    assert result.method == "diagonalise" and not {"stretching", "series"} & {step.stage for step in steps}


def test_a_k_grid_that_proves_dear_changes_route(monkeypatch):
    monkeypatch.setattr(constants, "SCREENED_OPTIMISM", 4)
    monkeypatch.setattr(dense_constants, "EIGENSOLVER", (5e9,))
    model, steps = TightBinding(MAGNESIA, MAGNESIA.crystal(3), gamma=False), []
    result = model.solve(accuracy=1e-7, monitor=steps.append)
    assert result.method == "screened" and steps[0].stage == "k-grid"
    assert model.derivatives(result).energy == pytest.approx(model.by_lapack(2).energy, abs=216e-7)


def test_long_work_says_what_it_is_why_and_for_how_long(monkeypatch):
    monkeypatch.setattr(dense_constants, "EIGENSOLVER", (1e12,))
    model, steps = dimerised_chain(0.01), []
    solvers.density_matrix(*model.matrices(), 10, monitor=steps.append)
    plans = [step for step in steps if step.remark]
    assert 2 * len(plans) == sum(step.stage == "k-grid" for step in steps) > 2
    assert re.fullmatch(r"diagonalising on a k-grid of \d+×1×1, as .* may be off by .* may take \d+ s", plans[1].remark)


def test_a_sheet_of_one_atom_never_tries_screening():
    atoms = Atoms("H", cell=[2.5, 2.5, 0], pbc=[True, True, False])
    h = bonded(atoms, np.ones(1, int), 2.6, lambda i, j, distance: -0.04 if distance else 0.01)
    model, steps = orthogonal(atoms, np.ones(1, int), h, 0.9), []
    solvers.density_matrix(*model.matrices(), 0.9, temperature=3.2e-4, monitor=steps.append)
    assert {step.stage for step in steps} <= {"k-grid", "diagonalise"}


@pytest.mark.ranks(up_to=1)
def test_a_metal_in_a_small_cell_stays_on_its_k_grid():
    """Its K reaches as far as the grid's supercell, so screening would be dearer still."""
    model, steps = one_band(bulk("Na", "bcc", a=4.2, cubic=True), 4.3), []
    result = solvers.density_matrix(*model.matrices(), 2, temperature=0.003, monitor=steps.append)
    assert {step.stage for step in steps} == {"k-grid", "diagonalise"} and len(steps) > 6
    assert result.electrons == pytest.approx(2)


def test_what_fits_no_route_is_refused_at_once_with_what_would(monkeypatch):
    (h, s, _), steps = hamiltonians.periodic_water("water-sz", (2, 2, 1)), []
    monkeypatch.setenv("HALOMUL_MEMORY", "2MB")
    with pytest.raises(InputError, match=r"neither route.*About \d+ such atoms would fit, or these on \d+ ranks"):
        solvers.density_matrix(h, s, 2048, monitor=steps.append)
    with pytest.raises(InputError, match="diagonalising would take"):
        solvers.density_matrix(h, s, 2048, method="diagonalise", monitor=steps.append)
    assert not steps


def test_the_true_band_edges_of_a_crystal():
    """They are those of DeepH's sample on a converged grid, and the populations are OpenMX's."""
    layout = Layout(path := data("programs/deeph/MoTe2_halomul/H.h5"))
    h, s = Matrix.read(layout, path), Matrix.read(layout, path.replace("H.h5", "S.h5"))
    result = solvers.density_matrix(h, s, 46, accuracy=1e-4)
    assert result.method == "diagonalise"
    assert (result.homo, result.lumo) == pytest.approx((-4.713503, -3.673524), abs=1e-3)
    keeps_its_promise(result, h, s, 46, -1354.490107, [16.21117, 16.21117, 13.57765], 1e-4)


@pytest.mark.parametrize("family", ["sheets, wide gap", "complex", "crystals"])
def test_k_and_w_are_right_at_any_k(family, density_matrix):
    """Some atoms are given outside the cell, and the shifts must follow them."""
    model = cases(family, 4)[0].model
    h, s = model.matrices()
    result, point = density_matrix(h, s, model.electrons, accuracy=1e-6), np.array([0.13, 0.41, 0.27]) * model.atoms.pbc
    levels, states = (part[..., : round(model.electrons / 2)] for part in scipy.linalg.eigh(*model.at(point)))
    k, w = result.matrix, result.energy_weighted()
    assert np.abs(k.to_scipy(point).toarray() - states @ states.conj().T).max() < 0.03 * np.abs(states).max() ** 2
    assert solvers.electron_count(w, s) == pytest.approx(result.energy, abs=1e-3)
    assert (
        np.abs(w.to_scipy(point).toarray() - (states * levels) @ states.conj().T).max()
        < 0.03 * np.abs(states).max() ** 2
    )


def blocks_of(matrix):
    i, j, shift, _ = matrix.to_blocks()
    return set(map(tuple, np.column_stack([i, j, shift]).tolist()))


def test_a_metal_has_the_blocks_of_h_and_matches_a_k_grid():
    model = one_band(bulk("Na", "bcc", a=4.2, cubic=True), 4.3)
    (h, s), exact = model.matrices(), model.answer(1e-6, 0.03)
    result = solvers.density_matrix(h, s, 2, temperature=0.03)
    assert result.method == "diagonalise" and blocks_of(result.matrix) == blocks_of(h + s)
    assert (result.energy, result.entropy_term) == pytest.approx(exact[:2], abs=2e-5)
    with pytest.raises(ConvergenceError, match="no gap"):
        solvers.density_matrix(h, s, 2)


def test_each_route_starts_from_the_others_result():
    model, result = dimerised_chain(0.03), None
    for method in ("screened", "diagonalise", "diagonalise", "screened", None):
        steps = []
        result = solvers.density_matrix(*model.matrices(), 10, method=method, start=result, monitor=steps.append)
        assert result.energy == pytest.approx(model.answer(1e-9).energy, abs=1e-4)
        assert result.method == (method or result.method) and steps


@pytest.mark.parametrize("temperature", [0, 0.02])
def test_two_spins_with_one_count_share_a_fermi_level(temperature, density_matrix):
    case = hamiltonians.made("water dimer, def2-SVP")
    (up, s), down = case.matrices(), shifted(case, 0.01)
    down_h = down.h + 0.85 * case.s  # so that some of its levels rise past the other spin's empty ones
    levels = np.array([case.exact.levels, scipy.linalg.eigvalsh(down_h, case.s)])
    mu = np.sort(levels, axis=None)[20:22].mean()
    f = levels < mu
    if temperature:
        mu = scipy.optimize.brentq(lambda mu: scipy.special.expit((mu - levels) / temperature).sum() - 21, -1, 1)
        f = scipy.special.expit((mu - levels) / temperature)
    assert f[0].sum() - f[1].sum() > 2

    result = density_matrix((up, Matrix.from_scipy(s.layout, down_h)), s, 21, accuracy=1e-6, temperature=temperature)
    assert [spin.electrons for spin in result.spins] == pytest.approx(f.sum(axis=1), abs=1e-4)
    assert (result.energy, result.electrons) == pytest.approx(((f * levels).sum(), 21), abs=6e-6)
    assert result.chemical_potential == pytest.approx(mu, abs=2e-3) and result.error <= 1e-6
    weighted = [solvers.electron_count(spin.energy_weighted(), s, 1) for spin in result.spins]
    assert weighted == pytest.approx((f * levels).sum(axis=1), abs=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_dependent_directions_are_dropped_and_counted(noise, recwarn):
    """Three orbitals of the last atom are repeated. The noise makes S slightly indefinite, as a learned one may be."""
    case = hamiltonians.made("water dimer, def2-SVP")
    repeated = np.r_[np.arange(48), 45, 46, 47]
    h, s = (matrix[np.ix_(repeated, repeated)] for matrix in (case.h, case.s))
    s[48:, 48:] -= noise * np.eye(3)
    layout = Layout(case.atoms, block_size=np.add(case.sizes, [0, 0, 0, 0, 0, 3]))
    result = solvers.density_matrix(Matrix.from_scipy(layout, h), Matrix.from_scipy(layout, s), 20)
    assert (result.dropped, result.energy) == pytest.approx((3, case.exact.energy), abs=1e-9 + 10 * noise)
    said = [str(warning.message) for warning in recwarn if warning.category is InputWarning]
    assert "3 of its 51 directions" in MPI.COMM_WORLD.bcast(said)[0]


@pytest.mark.parametrize("temperature", [0, 0.01])
def test_a_basis_may_be_completely_filled(temperature, density_matrix):
    case = hamiltonians.made("water dimer, def2-SVP")
    result = density_matrix(*case.matrices(), 96, temperature=temperature)
    assert np.allclose(np.asarray(result.matrix), np.linalg.inv(case.s), atol=1e-8) and result.lumo is None
    assert result.energy == pytest.approx(2 * case.exact.levels.sum())


def test_k_has_the_blocks_of_h_and_s_and_few_that_do_not_matter(density_matrix):
    case = hamiltonians.stored("water300")
    h, s = case.matrices()
    far = Matrix.from_scipy(h.layout, np.eye(600)[:, ::-1] * 1e-14)
    result = density_matrix(h + far, s, case.electrons, accuracy=1e-5)
    assert blocks_of(h + far + s) <= blocks_of(result.matrix) and len(blocks_of(result.matrix)) < 0.9 * 300**2
    full = case.exact.vectors[:, : round(case.electrons / 2)]
    assert np.abs(np.asarray(result.matrix) - full @ full.T).max() < 3e-4


@pytest.mark.parametrize("displacement", [1e-4, 2e-5])
def test_a_gap_that_closes_is_named_as_the_cause(displacement):
    with pytest.raises(ConvergenceError, match=r"no gap.*give a temperature"):
        solvers.density_matrix(*dimerised_chain(displacement).matrices(), 10, method="screened")


@pytest.mark.parametrize("temperature", [0, 0.02])
def test_the_zero_of_energy_changes_neither_k_nor_the_work(density_matrix, temperature):
    case, steps = hamiltonians.made("polyene"), ([], [])
    h, s = case.matrices()
    near, far = (
        density_matrix(h + offset * s, s, case.electrons, accuracy=1e-5, temperature=temperature, monitor=own.append)
        for offset, own in zip((0, 1000), steps, strict=True)
    )
    assert far.energy - 1000 * case.electrons == pytest.approx(near.energy, abs=2e-5 * len(case.atoms))
    assert far.chemical_potential - 1000 == pytest.approx(near.chemical_potential, abs=0.005)
    assert np.abs(np.asarray(far.energy_weighted() - 1000 * far.matrix - near.energy_weighted())).max() < 1e-3
    assert len(steps[1]) < 1.3 * len(steps[0]) and steps[1][-1].fill < 1.1 * steps[0][-1].fill
    assert steps[1][-1].energy == pytest.approx(far.energy, rel=1e-4)
