"""Both routes to a named accuracy, against scipy."""

from dataclasses import replace
from functools import partial

import hamiltonians
import numpy as np
import pytest
import scipy.linalg
from ase import Atoms
from mpi4py import MPI
from reference import scattered_bundles
from support import data
from test_solvers import chain

from multiply import InputError, InputWarning, Layout, Matrix, solvers
from multiply.codegen import target
from multiply.ranks.team import traffic
from multiply.solvers import ConvergenceError, band_energy, electron_count
from multiply.solvers.purify import factor as inverse_factors
from multiply.spectral.spectrum import Spectrum
from multiply.spectral.zone import Edges
from tools.chemistry import periodic_matrices

pytestmark = pytest.mark.filterwarnings("error::shared.InputWarning")
screened = partial(solvers.density_matrix, method="screened")


def keeps_its_promise(result, h, s, electrons, energy, populations, accuracy):
    atoms = len(populations)
    assert abs(result.energy - energy) / atoms - 1e-12 <= result.error <= accuracy
    assert band_energy(result.matrix, h) == pytest.approx(result.energy, rel=1e-12)
    assert electron_count(result.matrix, s) == pytest.approx(electrons, rel=1e-7)
    assert np.abs(result.populations - populations).max() < 1e-3 * max(accuracy / 1e-5, 0.1)
    assert (result.matrix.layout, result.matrix.dtype) == (h.layout, h.dtype)


def solved(case, accuracy=1e-5, density_matrix=screened, **options):
    h, s = case.matrices()
    result = density_matrix(h, s, case.electrons, accuracy=accuracy, **options)
    keeps_its_promise(result, h, s, case.electrons, case.exact.energy, case.exact.populations, accuracy)
    return result


def stages(steps):
    return {step.stage for step in steps}


@pytest.mark.parametrize("name", hamiltonians.RECIPES)
@pytest.mark.parametrize("accuracy", [1e-3, 1e-5, 1e-8])
def test_chemistry(name, accuracy, density_matrix):
    case = hamiltonians.made(name)
    result, (homo, lumo) = solved(case, accuracy, density_matrix), case.exact.levels[case.electrons // 2 - 1 :][:2]
    assert (result.homo, result.lumo) == pytest.approx((homo, lumo), abs=0.05 * (lumo - homo))


@pytest.mark.parametrize("name", ["water300", "trpcage"])
def test_stored_molecules(name, density_matrix):
    solved(hamiltonians.stored(name), 1e-5, density_matrix)


@pytest.mark.parametrize(("name", "repeat"), [("water-sz", 2), ("water-szp", 1)])
def test_periodic_water(name, repeat, density_matrix):
    h, s, exact = hamiltonians.periodic_water(name, (repeat, 1, 1))
    result = density_matrix(h, s, 512 * repeat)
    keeps_its_promise(
        result, h, s, 512 * repeat, repeat * exact["band_energy"], np.tile(exact["mulliken"], repeat), 1e-5
    )


def test_silicon_in_its_two_atom_cell(density_matrix):
    """Diagonalising on a 24×24×24 k-grid gives −78.0996 eV."""
    result = density_matrix(*hamiltonians.siesta("Si_pdos"), 8, accuracy=3e-3)
    assert abs(result.energy + 78.0996) / 2 < result.error <= 3e-3


@pytest.mark.parametrize("phase", [1.0, np.exp(0.4j)])
def test_a_chain_reaches_its_dense_k_limit(phase, density_matrix):
    h, s = chain(0.8, phase=phase)
    levels = hamiltonians.bands(h, s, (60, 1, 1))
    result = density_matrix(h, s, np.array(2), accuracy=1e-8)
    assert result.energy == pytest.approx(2 * levels[:, 0].mean(), abs=2e-8)
    assert levels[:, 0].max() < result.chemical_potential < levels[:, 1].min()


def test_single_precision_tiles_and_scattered_bundles(density_matrix):
    case = hamiltonians.stored("water300")
    h, s = case.matrices(bundles=scattered_bundles(np.random.default_rng(0), MPI.COMM_WORLD.size, (3, 3, 3)))
    tiles = h.layout.tiled()
    for convert in (lambda m: m.astype("float32"), lambda m: m.redistribute(tiles)):
        result = density_matrix(convert(h), convert(s), case.electrons, accuracy=1e-5)
        keeps_its_promise(result, convert(h), convert(s), 800, case.exact.energy, case.exact.populations, 1e-5)


@pytest.mark.parametrize("name", ["diamond", "ethene dimer, 6-31++G"])
def test_with_no_accuracy_a_molecule_is_solved_to_rounding(name, density_matrix):
    case = hamiltonians.made(name)
    result = density_matrix(*case.matrices(), case.electrons)
    levels, states = case.exact.levels[: case.electrons // 2], case.exact.vectors[:, : case.electrons // 2]
    assert result.energy == pytest.approx(case.exact.energy, abs=1e-9)
    assert np.abs(np.asarray(result.matrix) - states @ states.T).max() < 1e-8
    assert np.abs(np.asarray(result.energy_weighted()) - (states * levels) @ states.T).max() < 1e-7


def shifted(case, size, seed=0):
    """As a change of the charges shifts H."""
    potential = np.repeat(np.random.default_rng(seed).normal(0, size, len(case.atoms)), case.sizes)
    return replace(case, h=case.h + case.s * (potential[:, None] + potential) / 2)


def test_a_late_step_of_self_consistency_purifies_nothing():
    case = hamiltonians.stored("water300")
    _, s = case.matrices()
    result = None
    for size, expected in (
        (0, {"overlap", "purification"}),
        (0.01, {"purification"}),
        (3e-4, set()),
        (1e-5, set()),
        (0, set()),
    ):
        case, steps = shifted(case, size), []
        h = Matrix.from_scipy(s.layout, case.h)
        result = screened(h, s, 800, accuracy=1e-5, start=result, monitor=steps.append)
        keeps_its_promise(result, h, s, 800, case.exact.energy, case.exact.populations, 1e-5)
        assert stages(steps) & {"overlap", "purification"} == expected


def test_a_start_serves_after_atoms_have_moved_and_any_start_is_safe():
    from tools.chemistry import Molecule

    case, steps, cold = hamiltonians.made("diamond"), [], []
    first, atoms = solved(case, monitor=cold.append), case.atoms.copy()
    atoms.rattle(0.003)
    moved = MPI.COMM_WORLD.bcast(Molecule.by_tight_binding(atoms) if MPI.COMM_WORLD.rank == 0 else None)
    solved(moved, start=first, monitor=steps.append)
    assert steps[0].stage == "overlap" and steps[0].error < 0.1 * cold[0].error and len(steps) < len(cold)
    for other in (hamiltonians.made("polyene"), replace(case, electrons=case.electrons - 6), shifted(case, 0.03)):
        solved(other, start=first)


def test_a_start_follows_atoms_that_are_wrapped_differently():
    h, s, exact = hamiltonians.periodic_water("water-sz")
    from multiply.layout import distribution_of

    geometry, steps = distribution_of(h.layout).directory.whole(), []
    atoms = Atoms(numbers=geometry.numbers, positions=geometry.positions + 1.5, cell=geometry.cell, pbc=True)
    cells = np.floor(atoms.get_scaled_positions(wrap=False)).astype(int)
    atoms.positions -= cells @ atoms.cell
    layout = Layout(atoms, block_size=h.row_sizes)

    def again(matrix):
        i, j, shift, blocks = matrix.to_blocks()
        return Matrix.from_blocks(layout, i, j, shift + cells[j] - cells[i], blocks)

    result = screened(again(h), again(s), 512, start=screened(h, s, 512), monitor=steps.append)
    keeps_its_promise(result, again(h), again(s), 512, exact["band_energy"], exact["mulliken"], 1e-5)
    assert "purification" not in stages(steps)


@pytest.mark.parametrize(
    ("counts", "options"), [((11, 9), {"accuracy": 1e-7}), ((1, 0), {}), ((11, 10), {"method": "lnv"})]
)
def test_two_spins(counts, options, density_matrix):
    case = hamiltonians.made("water dimer, def2-SVP")
    (up, s), other = case.matrices(), shifted(case, 0.02)
    result = density_matrix((up, Matrix.from_scipy(s.layout, other.h)), s, counts, **options)
    expected = [
        levels[:count].sum() for levels, count in zip((case.exact.levels, other.exact.levels), counts, strict=True)
    ]
    assert [spin.energy for spin in result.spins] == pytest.approx(expected, abs=1e-6)
    assert (result.energy, result.populations.sum()) == pytest.approx((sum(expected), sum(counts)), abs=1e-6)
    assert (electron_count(result.matrix, s), electron_count(result.energy_weighted(), s)) == pytest.approx(
        (sum(counts), sum(expected)), abs=1e-5
    )


@pytest.mark.parametrize("mu", [-0.2, -0.34, -0.46, -5, 5])
def test_a_fixed_chemical_potential(mu, density_matrix):
    case = hamiltonians.stored("water300")
    levels = case.exact.levels
    if mu == -0.46:  # the widest gap within the valence band near here
        near = levels[np.abs(levels - mu) < 0.01]
        mu = near[np.diff(near).argmax() :][:2].mean()
    result = density_matrix(*case.matrices(), chemical_potential=mu, accuracy=1e-5)
    assert result.energy == pytest.approx(2 * levels[levels < mu].sum(), abs=300 * 1e-5)
    assert result.electrons == pytest.approx(2 * (levels < mu).sum(), abs=0.01) and result.chemical_potential == mu
    assert (result.homo is None, result.lumo is None) == (mu == -5, mu == 5)


@pytest.mark.parametrize(("temperature", "lost"), [(1e-3, 0), (1e-3, 7.5), (0.02, 1), (1, 0)])
def test_a_temperature(temperature, lost, density_matrix):
    case = hamiltonians.made("polyene")
    (h, s), electrons, levels, states = case.matrices(), case.electrons - lost, *case.exact[2:]
    energy, entropy_term, mu = hamiltonians.fermi_dirac(levels[None], electrons, temperature)
    f = scipy.special.expit((mu - levels) / temperature)
    populations = 2 * np.add.reduceat(
        (((states * f) @ states.T) * case.s).sum(axis=1), np.cumsum(case.sizes) - case.sizes
    )
    for options in ({"electrons": electrons}, {"chemical_potential": mu}):
        result = density_matrix(h, s, temperature=temperature, accuracy=1e-5, **options)
        assert (result.energy, result.entropy_term) == pytest.approx((energy, entropy_term), abs=1e-5 * len(case.atoms))
        assert np.abs(result.populations - populations).max() < 1e-3 and result.error <= 1e-5
    assert np.abs(np.asarray(result.energy_weighted()) - (states * f * levels) @ states.T).max() < 1e-3


def test_graphene_at_a_temperature_matches_a_k_grid(density_matrix):
    h, s = hamiltonians.siesta("graphene")
    energy, entropy_term, mu = hamiltonians.fermi_dirac(hamiltonians.bands(h, s, (3, 36, 1)), 96, 0.3)
    result = density_matrix(h, s, 96, accuracy=1e-3, temperature=0.3)
    assert (result.energy, result.entropy_term) == pytest.approx((energy, entropy_term), abs=24e-3)
    assert (result.chemical_potential, result.electrons) == pytest.approx((mu, 96), abs=5e-3) and entropy_term < -0.03


def test_a_large_basis_is_solved_in_one_attempt():
    """At the threshold that suits a minimal basis, the charges of this water would fail their audit."""
    h, s = periodic_matrices(data("hamiltonians/water-dzvp.npz"), repeat=(3, 1, 1), gamma=True)
    steps, exact = [], solvers.density_matrix(h, s, 768, accuracy=1e-8, method="diagonalise")
    result = screened(h, s, 768, accuracy=1e-5, monitor=steps.append)
    keeps_its_promise(result, h, s, 768, exact.energy, exact.populations, 1e-5)
    assert [step.stage for step in steps].count("transform") == 2  # there and back


def test_wrong_guesses_of_the_spectrum_are_noticed(monkeypatch):
    case = hamiltonians.made("diamond")
    levels, states = case.exact.levels, case.electrons // 2
    with monkeypatch.context() as patch:  # folds that reach far into the other band
        patch.setattr(Spectrum, "outer_edges", lambda *_: Edges(levels[states // 3], levels[states // 2]))
        solved(case)
    monkeypatch.setattr(
        Spectrum, "outer_edges", lambda self, _: object.__setattr__(self, "high", levels[-40]) or Edges(-9, 9)
    )
    solved(case)


def test_what_cannot_be_done_is_said(density_matrix):
    layout = Layout(Atoms("H4", np.eye(4, 3)), block_size=1)
    rotation = scipy.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    degenerate = Matrix.from_scipy(layout, (rotation * [-1, 0, 0, 1]) @ rotation.T)
    for arguments in ((degenerate, None, 4), (*chain(0, overlap=0), 2)):
        with pytest.raises(ConvergenceError, match=r"no gap.*temperature"):
            density_matrix(*arguments, accuracy=1e-5)
    with pytest.raises(ConvergenceError, match=r"not positive definite.*diagonalise"):
        screened(degenerate, Matrix.from_scipy(layout, np.ones((4, 4))), 2)
    indefinite = np.eye(4) + 0.6 * (np.eye(4)[::-1] + np.eye(4)[[1, 0, 3, 2]])
    with pytest.raises(ConvergenceError, match="not positive definite"):
        density_matrix(degenerate, Matrix.from_scipy(layout, indefinite), 2)
    with pytest.raises(ConvergenceError, match="not positive definite"):
        density_matrix(*chain(1, overlap=0.55), 2)
    with pytest.raises(ConvergenceError, match=r"two spins give a pair, such as \(2, 1\)"):
        density_matrix(degenerate, None, 3)


def test_an_accuracy_beyond_the_dtype_draws_a_warning(recwarn, density_matrix):
    case = hamiltonians.made("water dimer, def2-SVP")
    result = density_matrix(*(m.astype("float32") for m in case.matrices()), 20, accuracy=1e-12)
    assert result.error > abs(result.energy - case.exact.energy) / 6 > 1e-12
    assert any(w.category is InputWarning and "float32" in str(w.message) for w in recwarn) == (
        MPI.COMM_WORLD.rank == 0
    )


def test_bad_arguments_name_their_remedy():
    case = hamiltonians.made("water dimer, def2-SVP")
    h, s = case.matrices()
    for arguments, options, words in [
        ((case.h, s, 20), {}, "from_scipy"),
        ((h, case.s, 20), {}, "from_scipy"),
        ((Matrix.from_scipy(h.layout, np.triu(case.h)), s, 20), {}, "H is not Hermitian"),
        ((0 * h, s, 20), {}, "zero or not finite"),
        ((h, s), {}, "either the number of electrons or"),
        (((h, h), s, 20, 5.0), {}, "pair of electron counts"),
        ((h, s, 20, 5.0), {"method": "screened"}, "leave out cutoff"),
        ((h, s, 97), {}, "too many"),
        ((h, s, (1, 2, 3)), {}, "a pair of them"),
        ((h, s, 20, 5.0), {"accuracy": 1e-5}, "leave out cutoff"),
        ((h, s, 20), {"accuracy": 0}, "must be positive"),
        ((h, s, 20), {"temperature": 300}, "kT in H's units"),
        ((h, s, 20), {"start": h}, "earlier result"),
    ]:
        with pytest.raises(InputError, match=words):
            solvers.density_matrix(*arguments, **options)


@pytest.mark.ranks(up_to=1)
def test_the_size_of_the_tiles_does_not_decide_the_precision(monkeypatch):
    """On tiles of 16, SrTiO3 once fell just short of single precision, and took 2.5 times as long."""

    def checked(algebra, factor, threshold):
        rounding = unchecked(algebra, factor, threshold)
        if factor.z.moments.mean_row > 3.3:  # it has stopped growing
            raise ConvergenceError(f"far enough in {algebra.dtype}")
        return rounding

    unchecked = inverse_factors._rounding
    monkeypatch.setattr(target, "tile_size", lambda _: 16)
    monkeypatch.setattr(inverse_factors, "_rounding", checked)
    with pytest.raises(ConvergenceError, match="far enough in float32"):
        screened(*hamiltonians.siesta("SrTiO3"), 40, accuracy=5e-3)


def test_the_first_energy_of_polarised_water_is_not_biased():
    """The diagonal tiles' terms have one sign. Screened as the others are, they put the energy off by 3e-5 Ha."""
    (h, s, exact), steps = hamiltonians.periodic_water("water-szp"), []
    result = screened(h, s, 512, accuracy=1e-5, monitor=steps.append)
    first_audit = next(step for step in steps if step.stage == "audit")
    assert abs(result.energy - exact["band_energy"]) / 192 < 1e-5
    assert abs(first_audit.energy * 512 / first_audit.electrons - exact["band_energy"]) / 192 < 1e-5


def test_the_steps_of_messages_in_a_solve_do_not_grow_with_the_system():
    counts = []
    for repeat in (2, 3):
        (h, s, _), before = hamiltonians.periodic_water("water-sz", (repeat,) * 3), traffic.steps
        screened(h, s, repeat**3 * 512, accuracy=1e-5)
        counts.append(traffic.steps - before)
    assert counts[1] <= 1.1 * counts[0] and (counts[0] > 0) == (h.layout.ranks > 1)
