"""Crystals, warm starts, temperatures and rounding: the cases in which an error can hide from the solver."""

import re

import hamiltonians
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from ase import Atoms, units
from ase.build import bulk, graphene
from mpi4py import MPI
from support import data
from test_accuracy import screened

from multiply import InputWarning, Layout, Matrix, solvers
from multiply.layout import distribution_of
from multiply.matrix import stored_of, wrapped
from multiply.solvers import ConvergenceError
from multiply.solvers.progress import Progress
from multiply.solvers.purify.edges import gap_edges
from multiply.solvers.purify.sp2 import polished
from multiply.solvers.purify.thermal_audit import fermi_function
from multiply.spectral import zone
from multiply.tiles import convert
from multiply.tiles.algebra import TileAlgebra
from tools.bench.accuracy import SOLVED_BY, outcomes
from tools.bench.problems import EV
from tools.chemistry import Molecule
from tools.models import bonded, dimerised_chain, orthogonal

pytestmark = pytest.mark.filterwarnings("error::shared.InputWarning", "error::RuntimeWarning")
KELVIN = units.kB * EV


def check(result, model, cells=1, accuracy=1e-5):
    exact, (homo, lumo) = model.answer(1e-9), model.edges
    assert abs(result.energy / cells - exact.energy) / len(model.atoms) <= result.error <= accuracy
    assert np.abs(result.populations.reshape(cells, -1) - exact.populations).max() < 1e-3
    assert result.lumo - result.homo == pytest.approx(lumo - homo, rel=0.1)


def one_band(atoms, reach, on_site=0.0):
    """Half filled. Odd atoms have the on-site energy, and even ones its opposite."""
    sizes = np.ones(len(atoms), int)
    h = bonded(atoms, sizes, reach, lambda i, j, distance: -0.1 if distance else on_site * (-1) ** i)
    return orthogonal(atoms, sizes, h, len(atoms))


def sample(family, method):
    is_slow = re.search("crystals|narrow|semimetals", family)
    return pytest.param(family, method, marks=() if is_slow else pytest.mark.ranks(up_to=3))


@pytest.mark.parametrize(
    ("family", "method"), [sample(family, method) for method, own in SOLVED_BY.items() for family in own]
)
def test_a_sample_of_the_benchmark(family, method):
    for outcome in outcomes(family, seed=4, method=method):
        assert outcome.refusal is None and not outcome.is_silently_wrong
        assert outcome.estimate <= 1 and outcome.gap <= 0.1


@pytest.mark.parametrize(
    ("family", "seed", "method"),
    [
        ("sheets, narrow gap", 31, "screened"),  # two orbitals, so that Lanczos uses up its space
        ("sheets, narrow gap", 35, "screened"),  # bands that look flat near their edges
        ("sheets, narrow gap", 38, "screened"),  # bands that a rough X makes look flat
        ("sheets, narrow gap", 105, "screened"),  # a second attempt, whose X makes the gap look wide at its edges
        ("sheets, narrow gap", 163, "screened"),  # likewise
        ("crystals", 78, "screened"),  # bands whose first points vary little, and which have several valleys
        ("chains, narrow gap", 34, "diagonalise"),  # a grid whose error in the energy is small by chance
    ],
)
def test_gaps_that_once_broke_the_promise(family, seed, method):
    for outcome in outcomes(family, seed=seed, method=method):
        assert outcome.refusal is None and not outcome.is_silently_wrong and outcome.gap <= 0.1


def test_a_warm_start_notices_that_the_bonds_of_a_chain_have_changed_places(density_matrix):
    result = None
    for displacement in np.linspace(0.041, -0.019, 9):
        model = dimerised_chain(displacement)
        result = density_matrix(*model.matrices(), 10, accuracy=1e-5, start=result)
        check(result, model)


def test_bands_that_come_to_overlap_in_small_steps_are_a_metal(density_matrix):
    """Two chains that no bond joins, so that K gives no sign. The bands meet at the edge of the zone."""
    atoms = Atoms("HHe", [[0, 0, 0], [0, 5, 0]], cell=[2.5, 0, 0], pbc=[True, False, False])
    sizes, result = np.ones(2, int), None

    def model(gap):
        def block(i, j, distance):
            return (-1) ** i * (-0.05 if distance else -0.1 - gap / 2)

        return orthogonal(atoms, sizes, bonded(atoms, sizes, 3, block), 2)

    for gap in (0.03, 0.02, 0.01, 0.004):
        result = density_matrix(*model(gap).matrices((5, 1, 1)), 10, accuracy=1e-5, start=result)
        check(result, model(gap), cells=5)
    with pytest.raises(ConvergenceError, match="no gap"):
        density_matrix(*model(-0.002).matrices((5, 1, 1)), 10, accuracy=1e-5, start=result)


@pytest.mark.parametrize("sites", [2, 10])
def test_a_gap_of_a_tenth_of_an_electronvolt_is_a_gap(sites, density_matrix):
    model = dimerised_chain(0.00306, sites)
    assert np.diff(model.edges) / EV == pytest.approx(0.1, abs=1e-3)
    check(density_matrix(*model.matrices(), sites, accuracy=1e-5), model)


def test_the_gap_of_a_supercell_is_found_away_from_its_corners(density_matrix):
    model = one_band(graphene(vacuum=5), 1.6, on_site=0.015)
    assert np.diff(model.edges) == pytest.approx(0.03, rel=0.01)
    check(density_matrix(*model.matrices((7, 7, 1)), 98, accuracy=1e-5), model, cells=49)


@pytest.mark.parametrize(
    ("atoms", "reach", "repeat"),
    [
        (graphene(vacuum=5), 1.6, (7, 7, 1)),
        (bulk("Na", "fcc", a=4, orthorhombic=True), 3, (1, 1, 1)),
        (bulk("Na", "fcc", a=4, orthorhombic=True), 3, (7, 7, 6)),
    ],
    ids=["graphene", "small cell", "large cell"],
)
def test_a_metal_is_refused_before_its_matrices_grow(atoms, reach, repeat):
    steps = []
    with pytest.raises(ConvergenceError, match=r"no gap.*temperature"):
        screened(*one_band(atoms, reach).matrices(repeat), 2 * np.prod(repeat), monitor=steps.append)
    assert max(step.fill for step in steps) < 40_000


def stored_answer(name):
    with np.load(data(f"hamiltonians/{name}.npz")) as file:
        return hamiltonians.stored(name), float(file["band_energy"]), file["mulliken"]


@pytest.mark.parametrize(("name", "kelvin"), [("al38", 300), ("thiophene", 100), ("thiophene", 500)])
def test_hard_molecules_at_a_temperature(name, kelvin, density_matrix):
    """Thiophene's gap is so wide that its answer at 300 K holds at these temperatures too."""
    case, energy, populations = stored_answer(name)
    result = density_matrix(*case.matrices(), case.electrons, accuracy=1e-5, temperature=kelvin * KELVIN)
    assert abs(result.energy - energy) / len(case.atoms) - 1e-9 <= result.error <= 1e-5
    assert np.abs(result.populations - populations).max() < 1e-3


@pytest.mark.parametrize("kelvin", [300, 30_000])
def test_core_levels_leak_no_warnings(kelvin, density_matrix):
    case = hamiltonians.made("hydrogen chloride, STO-3G")
    result = density_matrix(*case.matrices(), case.electrons, accuracy=1e-6, temperature=kelvin * KELVIN)
    energy, entropy_term, _ = hamiltonians.fermi_dirac(case.exact.levels[None], case.electrons, kelvin * KELVIN)
    assert (result.energy, result.entropy_term) == pytest.approx((energy, entropy_term), abs=2e-6)


def test_the_warning_for_single_precision_covers_the_error_of_the_charges(recwarn, density_matrix):
    case, _, populations = stored_answer("benzene")
    result = density_matrix(*(m.astype("float32") for m in case.matrices()), case.electrons, accuracy=1e-5)
    said = [str(warning.message) for warning in recwarn if warning.category is InputWarning]
    (message,) = MPI.COMM_WORLD.bcast(said)
    error = np.abs(result.populations - populations).max()
    assert 1e-3 < error < float(message.split("a charge by ")[1][:7]) < 10 * error


@pytest.mark.parametrize("span", [3, 400, 2e5])
def test_the_fermi_function_of_a_tridiagonal_matrix(span):
    rng = np.random.default_rng(0)
    diagonal, beside = rng.uniform(-1, 1, (2, 60)) * span / 3
    levels, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:])
    expected = vectors @ (scipy.special.expit(-levels) * vectors[0])
    assert np.abs(fermi_function(diagonal[:, None], beside[1:, None], span)[:, 0] - expected).max() < 1e-11


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_search_finds_the_tip_of_a_narrow_cone_anywhere(dimensions):
    axes = np.arange(3) < dimensions
    for tip in np.random.default_rng(dimensions).random((10, 3)):

        def bands(points, tip=tip):
            squares = (np.sin(np.pi * (points - tip)) ** 2 * [1, 2, 0.5])[..., axes].sum(axis=-1)
            return np.sqrt(squares + 0.01**2) * [[-1], [1]]

        assert zone.EdgeSearch(bands, axes, 0.025, 1e-6).everywhere().edges.gap == pytest.approx(0.02, rel=0.05)


def test_forces_are_as_good_as_the_manual_says(density_matrix):
    """Along the displacement of each of three atoms, with dH and dS from differences."""
    case = hamiltonians.made("diamond")
    result, full = density_matrix(*case.matrices(), case.electrons, accuracy=1e-5), case.electrons // 2
    levels, states = case.exact.levels[:full], case.exact.vectors[:, :full]
    k_error = np.asarray(result.matrix) - states @ states.T
    w_error = np.asarray(result.energy_weighted()) - (states * levels) @ states.T
    for atom in (0, 40, -1):
        atoms = case.atoms.copy()
        atoms.positions[atom, 0] += 0.05 * units.Bohr
        moved = MPI.COMM_WORLD.bcast(Molecule.by_tight_binding(atoms) if MPI.COMM_WORLD.rank == 0 else None)
        error = 2 * ((k_error * (moved.h - case.h)).sum() - (w_error * (moved.s - case.s)).sum()) / 0.05
        assert abs(error) < 1e-4


def test_a_small_error_of_x_at_a_high_level_does_not_close_the_gap():
    """In SrTiO3 it put the HOMO 4 eV too high, and the crystal was refused as a metal."""
    layout, levels = Layout(Atoms("H", [[0, 0, 0]]), block_size=4), np.diag([-2.0, -1, 0, 100])
    solution = solvers.density_matrix(Matrix.from_scipy(layout, levels), None, 4, method="screened")._kept
    rough = solution.basis.algebra.hermitian_part(stored_of(Matrix.from_scipy(layout, np.diag([1, 1, 0, 0.08]))))
    assert gap_edges(solution.basis, rough, solution.spectrum, None)[0] == pytest.approx((-1, 0), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_x_in_a_wide_spectrum_puts_no_level_in_the_gap(seed):
    """In SrTiO3 such a level made the gap a third too narrow."""
    levels = np.r_[np.linspace(-30, -1, 20), np.geomspace(1, 100, 28) - 1]
    layout = Layout(Atoms("H2", [[0, 0, 0], [1, 0, 0]]), block_size=24)
    solution = solvers.density_matrix(Matrix.from_scipy(layout, np.diag(levels)), None, 40, method="screened")._kept
    x = np.diag(levels < -0.5) + np.random.default_rng(seed).normal(0, 1e-3, (48, 48))
    rough = solution.basis.algebra.hermitian_part(stored_of(Matrix.from_scipy(layout, x)))
    assert gap_edges(solution.basis, rough, solution.spectrum, None)[0] == pytest.approx((-1, 0), abs=0.02)


@pytest.mark.parametrize(("off", "rounds"), [(1e-7, 1), (0.01, 1), (0.2, 4)])
def test_the_polish_takes_more_terms_before_it_takes_more_rounds(off, rounds):
    layout, steps = Layout(Atoms("H", [[0, 0, 0]]), block_size=6), []
    states = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    algebra = TileAlgebra(distribution_of(layout.tiled()), np.dtype(float))
    x = (states * [1 - off, 1 + off / 2, 1, off, -off / 3, 0]) @ states.T
    found = polished(
        algebra, algebra.hermitian_part(stored_of(Matrix.from_scipy(layout, x))), 1e-11, Progress(steps.append, 2)
    )
    assert (
        np.abs(np.asarray(wrapped(layout, convert.to_atoms(found.stored))) - states[:, :3] @ states[:, :3].T).max()
        < 1e-10
    )
    assert 1 <= len(steps) <= rounds
