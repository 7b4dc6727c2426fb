import hamiltonians
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from ase import Atoms
from reference import distribute, pairs_within
from support import data

from multiply import InputError, InputWarning, Layout, Matrix
from multiply.solvers import (
    ConvergenceError,
    band_energy,
    density_matrix,
    electron_count,
    inverse,
    inverse_sqrt,
    mcweeny,
)

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("name", "electrons", "energy"), [("si64", 256, -64.642052091937), ("si8", 32, -12.168023709491)]
)
def test_k_is_rebuilt_from_conquests_l_and_s(name, electrons, energy):
    layout = Layout(data(f"conquest/{name}/Lmatrix2.i01"))
    aux, s, h, theirs = (Matrix.read(layout, data(f"conquest/{name}/{letter}matrix2.i01")) for letter in "LSHK")
    k = mcweeny(aux, s, pattern=h)
    assert (k - theirs).norm() < 1e-12
    assert (electron_count(k, s), band_energy(k, h)) == pytest.approx((electrons, energy), abs=1e-9)


@pytest.mark.ranks(up_to=3)
@pytest.mark.parametrize("method", ["lnv", "purification"])
def test_ntpolys_density(method):
    layout = Layout(data("ntpoly/Hamiltonian.mtx"))
    h, s = (Matrix.read(layout, data(f"ntpoly/{name}.mtx")) for name in ("Hamiltonian", "Overlap"))
    result = density_matrix(h, s, 10, method=method)
    assert np.abs(result.matrix.to_scipy() - scipy.io.mmread(data("ntpoly/Density-Reference.mtx"))).max() < 1e-6
    assert result.energy / 2 == pytest.approx(-22.971971, abs=2e-6)


def chain(gap, overlap=0.15, phase=1):
    """Two atoms in a cell of 2 Å, with on-site energies ±gap."""
    atoms = Atoms("H2", [[0, 0, 0], [1, 0, 0]], cell=[2, 0, 0], pbc=[True, False, False])
    layout, keys = Layout(atoms, block_size=1, grid=(2, 1, 1)), pairs_within(atoms, 1.1)
    h = {
        (i, j, s): np.array([[gap * (2 * i - 1) + 0 * phase if i == j else -(phase ** (j + 2 * s[0] - i))]])
        for i, j, s in keys
    }
    return distribute(layout, h), distribute(
        layout, {key: np.array([[1 if key[0] == key[1] else overlap]]) for key in keys}
    )


@pytest.mark.parametrize("phase", [1.0, np.exp(0.4j)])
def test_the_energy_falls_to_the_dense_k_limit_from_above(phase):
    h, s = chain(0.8, phase=phase)
    exact = 2 * np.mean(
        [scipy.linalg.eigvalsh(*(m.to_scipy((k, 0, 0)).toarray() for m in (h, s)))[0] for k in np.arange(40) / 40]
    )
    results = [density_matrix(h, s, 2, cutoff, tolerance=1e-9) for cutoff in (6.5, 14.5)]
    assert results[0].energy > results[1].energy > exact - 1e-7
    assert results[1].energy == pytest.approx(exact, abs=1e-5)
    assert results[0].electrons == pytest.approx(2, abs=1e-6)


def test_inverse_and_inverse_square_root():
    _, s = chain(1, overlap=0.3)
    dense = s.to_scipy((0.2, 0, 0)).toarray()
    assert np.allclose(inverse(s, 20).to_scipy((0.2, 0, 0)).toarray(), np.linalg.inv(dense), atol=1e-7)
    assert np.allclose(
        inverse_sqrt(s, 20).to_scipy((0.2, 0, 0)).toarray(),
        np.linalg.inv(scipy.linalg.sqrtm(dense)),
        atol=1e-7,
    )


@pytest.mark.parametrize("solver", [inverse, inverse_sqrt])
@pytest.mark.parametrize(("overlap", "cutoff"), [(0.45, 2.5), (0.7, 12)])
def test_a_short_cutoff_or_a_singular_overlap_is_an_error(solver, overlap, cutoff):
    with pytest.raises(ConvergenceError, match=r"too short.*ill-conditioned"):
        solver(chain(1, overlap)[1], cutoff)


@pytest.mark.parametrize("method", ["lnv", "purification"])
def test_a_metal_is_an_error(method):
    with pytest.raises(ConvergenceError, match="metal"):
        density_matrix(*chain(0, overlap=0), 2, 6.5, method=method)
    with pytest.raises(ConvergenceError, match="partly filled"):
        density_matrix(*chain(1), 1, 6.5, method=method)


def test_a_degenerate_level_is_an_error():
    layout = Layout(Atoms("H4", np.eye(4, 3)), block_size=1)
    with pytest.raises(ConvergenceError, match="degenerate"):
        density_matrix(Matrix.from_scipy(layout, np.diag([-1.0, 0, 0, 1])), None, 4)


def test_impossible_problems_are_refused():
    h, s = chain(1)
    lopsided = h + distribute(h.layout, {(0, 1, (0, 0, 0)): np.ones((1, 1))})
    with pytest.raises(InputError, match="needs a cut-off"):
        density_matrix(h, s, 2, method="lnv")
    for arguments, words in (
        ((h, s, 4, 5), "no state empty"),
        ((lopsided, s, 2, 5), "not Hermitian"),
    ):
        with pytest.raises(InputError, match=words):
            density_matrix(*arguments)


def test_purification_stops_at_its_tolerance():
    case, steps = hamiltonians.stored("trpcage"), []
    result = density_matrix(*case.matrices(), case.electrons, 9, method="purification", monitor=steps.append)
    assert sum(step.stage == "purification" for step in steps) < 40
    assert result.energy == pytest.approx(case.exact.energy, abs=1e-4 * len(case.atoms))


def test_the_chemical_potential_lies_in_the_gap():
    case = hamiltonians.stored("trpcage")
    result = density_matrix(*case.matrices(), case.electrons, 8)
    assert -0.36056 < result.chemical_potential < -0.25675
    assert (result.homo, result.lumo) == pytest.approx((-0.36056, -0.25675), abs=0.01)
    assert np.abs(result.populations - case.exact.populations).max() < 0.01


def test_a_rough_purification_says_so(recwarn):
    case = hamiltonians.made("water dimer, def2-SVP")
    result = density_matrix(*case.matrices(), case.electrons, 3.3, method="purification")
    assert 1e-3 < abs(result.energy - case.exact.energy) / 6 < result.error
    assert any(warning.category is InputWarning for warning in recwarn) == (result.matrix.layout.rank == 0)


def moved_chain(displacement, stretch=0.0):
    """Its second atom is displaced, and may be given in another cell. H and S fall with the distance."""
    atoms = Atoms("H2", [[0, 0, 0], [1 + displacement, 0, 0]], cell=[2, 0, 0], pbc=[True, False, False])
    atoms.set_cell(atoms.cell * (1 + stretch), scale_atoms=True)
    layout, h, s = Layout(atoms, block_size=1, grid=(2, 1, 1)), {}, {}
    for i, j, shift in pairs_within(atoms, 1.4):
        size = np.exp(1 - abs(atoms.positions[j, 0] + shift[0] * atoms.cell[0, 0] - atoms.positions[i, 0]))
        h[i, j, shift] = np.array([[0.8 * (2 * i - 1) - 0.5 if i == j else -size]])
        s[i, j, shift] = np.array([[1.0 if i == j else 0.15 * size]])
    return distribute(layout, h), distribute(layout, s)


def test_lnv_starts_from_the_last_l_and_any_start_is_safe():
    steps, first = [], density_matrix(*moved_chain(0.05), 2, 6.5)
    exact = density_matrix(*moved_chain(0.052 - 4), 2, 6.5, tolerance=1e-12)
    warm = density_matrix(*moved_chain(0.052 - 4), 2, 6.5, start=first, monitor=steps.append)
    assert "purification" not in {step.stage for step in steps}
    assert abs(warm.populations - exact.populations).max() < 1e-5 < abs(first.populations - exact.populations).max()
    h, s = moved_chain(0.05)
    for start in (density_matrix(-h, s, 2, 6.5), density_matrix(h, s, 2), density_matrix(h, s, 2, 9.5)):
        assert density_matrix(h, s, 2, 6.5, start=start).energy == pytest.approx(first.energy, abs=1e-5)
    assert density_matrix(h, s, 2, start=first).energy < first.energy


def test_the_w_of_purification_within_a_cutoff_comes_with_a_warning(recwarn):
    result = density_matrix(*moved_chain(0.05), 2, 14.5, method="purification")
    assert not recwarn
    result.energy_weighted()
    assert any("derivative" in str(warning.message) for warning in recwarn) == (result.matrix.layout.rank == 0)
