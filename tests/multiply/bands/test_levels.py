"""Bands and densities of states, against scipy's `eigh` on matrices that the tests sum themselves."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.neighborlist import neighbor_list
from scipy import linalg, optimize, special

from multiply import InputError, InputWarning, Layout, Matrix
from multiply.bands import band_structure, constants, density_of_states, factors, problem, slicing
from tools.bilayer import Bilayer

PATH = np.array([[0, 0, 0], [0.03, 0.01, 0], [0.06, 0.02, 0], [1 / 3, 2 / 3, 0], [0.5, 0, 0], [-0.7, 0.2, 0]])
both_methods = pytest.mark.parametrize("method", ["dense", "sparse"])


class Model:
    """`block` gives H's and S's for two atoms and their separation."""

    def __init__(self, atoms, sizes, reach, block):
        self.atoms, self.sizes = atoms, np.broadcast_to(sizes, len(atoms))
        self.i, self.j, self.shifts, vectors = neighbor_list("ijSD", atoms, reach, self_interaction=True)
        self.blocks = list(zip(*map(block, self.i, self.j, vectors), strict=True))
        self.layout, self.first = Layout(atoms, block_size=self.sizes), np.r_[0, np.cumsum(self.sizes)]

    def matrices(self):
        own = slice(self.layout.rank, None, self.layout.ranks)
        names = self.i[own], self.j[own], self.shifts[own]
        return [Matrix.from_blocks(self.layout, *names, list(map(np.atleast_2d, b[own]))) for b in self.blocks]

    def at(self, k):
        out, first = np.zeros((2, self.first[-1], self.first[-1]), complex), self.first
        for i, j, phase, h, s in zip(self.i, self.j, np.exp(2j * np.pi * self.shifts @ k), *self.blocks, strict=True):
            out[:, first[i] : first[i + 1], first[j] : first[j + 1]] += phase * np.array(
                [np.atleast_2d(h), np.atleast_2d(s)]
            )
        return out

    def levels(self, points):
        return np.array([linalg.eigh(*self.at(k), eigvals_only=True) for k in points])


def sheet(repeat, on_site=lambda i: 0.0, overlap=0.0, reach=1.6):
    atoms = graphene(vacuum=5).repeat((repeat, repeat, 1))
    return Model(atoms, 1, reach, lambda i, j, d: (-2.7, overlap) if d.any() else (on_site(i), 1.0))


def kagome():
    """A third of its levels are one flat band, and its diagonal is zero."""
    cell = Atoms(
        "C3", scaled_positions=[[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], cell=[2, 2, 9, 90, 90, 60], pbc=(1, 1, 0)
    )
    return Model(cell.repeat((7, 7, 1)), 1, 1.1, lambda i, j, d: (-1.0, 0.0) if d.any() else (0.0, 1.0))


def defect():
    """One level lies in a wide gap, far from both ends of any slice that spans it."""
    return sheet(9, lambda i: 1.0 if i == 0 else 40.0 * (-1) ** i, overlap=0.01)


def spinors():
    """Complex blocks of mixed sizes, on atoms that lie outside their cell."""
    random, atoms = np.random.default_rng(1), bulk("NaCl", "rocksalt", 5.0, cubic=True).repeat((2, 2, 1))
    atoms.positions += random.integers(-2, 3, (len(atoms), 3)) @ atoms.cell + random.normal(0, 0.05, (len(atoms), 3))
    sizes = np.where(atoms.numbers == 11, 2, 6)
    left, right = ([random.normal(size=(n, 3, 2)) @ [1, 1j] for n in sizes] for _ in range(2))

    def block(i, j, d):
        bond = left[i] @ right[j].conj().T + right[i] @ left[j].conj().T
        return bond, 0.003 * bond if d.any() else np.eye(sizes[i], dtype=complex)

    return Model(atoms, sizes, 3.0, block)


@both_methods
@pytest.mark.parametrize(
    ("make", "full", "bands"),
    [
        (lambda: sheet(6), 36, 12),
        (kagome, 100, 20),
        (defect, 81, 10),
        (spinors, 2, 9),
        (spinors, 126, 9),
        (spinors, 64, 120),
    ],
    ids=["degenerate", "flat", "defect", "lowest", "highest", "many"],
)
def test_bands_have_their_true_numbers_and_states(make, full, bands, method):
    model = make()
    found = band_structure(
        *model.matrices(), PATH, full, bands=bands, states=True, electrons_per_state=1, method=method
    )
    numbers = np.arange(max(full - (bands + 1) // 2, 0), min(full + bands // 2, model.first[-1])) + 1
    assert found.numbers.tolist() == [numbers.tolist()] and found.full == (full,) and found.method == method
    assert np.abs(found.energies[0] - model.levels(PATH)[:, numbers - 1]).max() < 5e-7
    for k, energies, states in zip(PATH, found.energies[0], found.states[0], strict=True):
        h, s = model.at(k)
        assert np.abs(h @ states - s @ states * energies).max() < 1e-3
        assert np.allclose(states.conj().T @ s @ states, np.eye(len(numbers)), atol=1e-3)


@both_methods
@pytest.mark.parametrize("window", [(-1.01, 0.0001), (-np.inf, -7), (7.5, np.inf), (20, 21)])
def test_a_window_has_all_its_levels_and_no_others(window, method):
    model = sheet(6)
    found = band_structure(*model.matrices(), PATH, window=window, method=method)
    for ours, exact in zip(found.energies[0], model.levels(PATH), strict=True):
        inside = (exact >= window[0]) & (exact <= window[1])
        assert found.numbers[0, ~np.isnan(ours)].tolist() == (np.flatnonzero(inside) + 1).tolist()
        assert np.allclose(ours[~np.isnan(ours)], exact[inside], atol=5e-7)


@both_methods
def test_two_spins_share_one_count_by_a_common_level(method):
    noise = np.random.default_rng(0).normal(0, 0.3, 72)
    up, down = sheet(6, lambda i: noise[i] - 1.5), sheet(6, lambda i: noise[i] + 1.5)
    h = up.matrices()[0], down.matrices()[0].redistribute(up.layout)
    exact = np.array([up.levels(PATH), down.levels(PATH)])
    full = (exact[:, 0] <= np.sort(exact[:, 0], axis=None)[70]).sum(axis=1)
    for electrons, expected in (71, full), ((40, 31), (40, 31)):
        found = band_structure(h, None, PATH, electrons, bands=4, method=method)
        assert found.full == tuple(expected) and full[0] > full[1] + 2
        assert np.allclose(found.energies, [own[:, n - 2 : n + 2] for own, n in zip(exact, expected, strict=True)])


def test_a_large_cell_is_sliced_with_two_factors_at_each_further_point(monkeypatch):
    bilayer, shifts = Bilayer.of(8), []
    monkeypatch.setattr(slicing, "factorised", lambda *given: shifts.append(0) or factors.factorised(*given))
    (h, s), points = bilayer.matrices(), np.array([0.2, 0.1, 0]) + np.outer(np.arange(12), [0.01, 0, 0])
    found = band_structure(h, s, points, bilayer.orbitals)
    exact = linalg.eigh(*(own.toarray() for own in bilayer.at(points[-1])), eigvals_only=True)
    assert found.method == "sparse" and np.abs(found.energies[0, -1] - exact[414:454]).max() < 5e-7
    assert len(shifts) <= 2 * len(points) / h.layout.ranks + 14


def test_a_factor_that_has_lost_its_digits_is_not_trusted():
    pencil = problem.Eigenproblem(sheet(6).matrices()[0], None, "sparse", False).pencil(0, np.array([0.1, 0.2, 0]))
    for shift in 0.0, 1e-14:  # the diagonal is zero
        with pytest.raises(factors.Unstable):
            factors.factorised(pencil.matrix(pencil.h - shift * pencil.s), pencil.matrices.fronts, 1.0)


def test_finished_points_are_kept_for_the_same_matrices_alone(shared_folder, monkeypatch):
    model, folder = sheet(3), shared_folder / "kept"
    h, s = model.matrices()
    band_structure(h, s, PATH[:4], 18, checkpoint=folder)
    solved, levels = [], problem.Eigenproblem.levels
    monkeypatch.setattr(
        problem.Eigenproblem, "levels", lambda *given: solved.extend(given[2].tolist()) or levels(*given)
    )
    assert np.allclose(band_structure(h, s, PATH, 18, checkpoint=folder).energies[0], model.levels(PATH))
    assert all(k in PATH[4:].tolist() for k in solved)
    assert np.allclose(band_structure(2 * h, s, PATH, 18, checkpoint=folder).energies[0], 2 * model.levels(PATH))


def test_bad_input_is_refused(monkeypatch):
    h, s = sheet(6).matrices()
    for arguments, options, words in [
        ((h, s, PATH), {}, "electrons, or a window"),
        ((h, s, PATH, 145), {}, "too many"),
        ((h, s, PATH, (1, 2)), {}, "pair"),
        ((h, s, [0, 0], 2), {}, "three reduced"),
        ((h, s, PATH), {"window": (1, 0)}, "lower energy"),
        ((h, s + h, PATH, 72), {"method": "sparse"}, "not positive definite"),
    ]:
        with pytest.raises(InputError, match=words):
            band_structure(*arguments, **options)
    with pytest.raises(InputError, match="from 0 to 71"):
        density_of_states(h, s, 72, parts={"edge": [72]})
    monkeypatch.setattr(constants, "FACTOR_COPIES", 1e12)
    with pytest.raises(InputError, match=r"sparse factors of 72 orbitals.* would take about"):
        band_structure(h, s, PATH, 72, method="sparse")


def grid(count, offset=0.0):
    return (np.indices((count, count, 1)).reshape(3, -1).T + np.array([offset, offset, 0])) / count


def fermi_level(levels, states, temperature):
    return optimize.brentq(lambda mu: special.expit((mu - levels) / temperature).sum() / len(levels) - states, -9, 9)


def gaussians(energies, levels, weights, width):
    return (
        np.exp(-((energies[:, None] - levels.ravel()) ** 2) / (2 * width**2))
        @ weights.ravel()
        / (width * (2 * np.pi) ** 0.5)
    )


@both_methods
@pytest.mark.parametrize("window", [None, (-2, 1)])
def test_the_density_of_states_and_its_parts_on_a_named_grid(method, window):
    model = sheet(7, lambda i: 0.4 * np.sin(i), overlap=0.1)
    with pytest.warns(InputWarning, match="2×2×1 k-grid"):
        found = density_of_states(
            *model.matrices(), 97, temperature=0.05, window=window, broadening=0.04, parts={"few": [0, 5]},
            kgrid=(2, 2, 2), method=method,
        )  # fmt: skip
    solved = [(*linalg.eigh(*model.at(k)), model.at(k)[1]) for k in grid(2)]
    levels = np.array([own for own, _, _ in solved])
    shares = np.array([(c.conj() * (s @ c)).real[[0, 5]].sum(axis=0) for _, c, s in solved])
    assert abs(found.fermi_level - fermi_level(levels, 48.5, 0.05)) < 1e-4 and found.roughness > 0.1
    for ours, weights in (found.total, np.ones_like(levels)), (found.parts["few"], shares):
        exact = 2 * gaussians(found.energies, levels, weights / 4, 0.04)
        assert np.abs(ours[0] - exact).max() < 3e-3 * exact.max()


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(("electrons", "temperature"), [(2, 0.025), (2, 0), (2.05, 0.025), (1.3, 0.1)])
def test_the_fermi_level_lies_within_its_error(electrons, temperature):
    """Second neighbours make the cone lopsided, so that a grid which misses it gives a wrong level."""

    def block(i, j, d):
        return [0.0, -2.7, -0.4][int(np.linalg.norm(d) + 0.4)], float(not d.any())

    model = Model(graphene(vacuum=5), 1, 2.6, block)
    found = density_of_states(*model.matrices(), electrons, temperature=temperature)
    phases = np.exp(2j * np.pi * grid(600) @ model.shifts.T) * model.blocks[0]
    diagonal, across = (phases[:, (model.i == 0) & (model.j == j)].sum(axis=1) for j in (0, 1))
    exact = fermi_level(diagonal.real[:, None] + np.abs(across)[:, None] * [-1, 1], electrons / 2, temperature or 1e-3)
    assert abs(found.fermi_level - exact) <= found.fermi_error + 1e-4 < 6e-3
    assert np.trapezoid(found.total[0], found.energies) == pytest.approx(4, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*k-grid")
def test_moments_give_the_broad_density_of_states(monkeypatch):
    monkeypatch.setattr(constants, "MOST_EXACT_LEVELS", 10)
    model, everything = sheet(10, lambda i: (-1.0) ** i, overlap=0.1), (-np.inf, np.inf)
    options = {"window": everything, "broadening": 0.5, "kgrid": (1, 1, 1), "parts": {"even": np.arange(0, 200, 2)}}
    found = density_of_states(*model.matrices(), 200, method="sparse", **options)
    h, s = model.at(np.zeros(3))
    levels, c = linalg.eigh(h, s)
    assert found.method == "moments"
    for ours, weights in (found.total, np.ones(200)), (found.parts["even"], (c.conj() * (s @ c)).real[::2].sum(axis=0)):
        exact = 2 * gaussians(found.energies, levels, weights, 0.5)
        assert np.abs(ours[0] - exact).sum() < 0.08 * exact.sum()


@pytest.mark.filterwarnings("ignore:.*k-grid")
@both_methods
def test_a_fixed_moment_gives_each_spin_its_fermi_level(method):
    model = sheet(6, lambda i: np.cos(i))
    h, levels = model.matrices()[0], model.levels(grid(2))
    found = density_of_states((h, 0.5 * h), None, (40, 30), temperature=0.05, kgrid=(2, 2, 1), method=method)
    assert np.allclose(found.fermi_level, [fermi_level(levels, 40, 0.05), fermi_level(levels / 2, 30, 0.05)], atol=1e-4)
