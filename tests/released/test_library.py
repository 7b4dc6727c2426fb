"""Every public name and argument of release 85d221c, called as a program written against it would.

These tests are never edited to suit a change: later releases add to them.
"""

import inspect

import numpy as np
import pytest
import scipy.linalg
from ase.build import bulk, molecule
from mpi4py import MPI

import balance
import multiply
from balance import Bundles, Machine
from multiply import Layout, Matrix, Plan, product, solvers
from shared import pairs

# Arguments in order. Those after a star may only be named.
SIGNATURES = {
    Layout: "structure bundles block_size comm * repeat grid",
    Matrix.from_blocks: "layout i j shift blocks * row_size column_size",
    Matrix.read: "layout path",
    Matrix.from_scipy: "layout matrix * row_size column_size",
    Matrix.zeros: "layout cutoff dtype * row_size column_size",
    Matrix.identity: "layout dtype * block_size",
    Matrix.to_scipy: "self k * gather",
    Matrix.write: "self path * spin_down",
    Matrix.astype: "self dtype",
    Matrix.restrict: "self cutoff pattern",
    Matrix.drop: "self threshold",
    Matrix.redistribute: "self layout",
    Matrix.dot: "self other",
    Plan: "a b cutoff kernel * pattern threads receive_budget",
    Plan.__call__: "self a b out alpha beta",
    product: "a b cutoff kernel * pattern threads receive_budget",
    solvers.density_matrix: "hamiltonian overlap electrons cutoff * method electrons_per_state tolerance idempotency "
    "monitor",
    solvers.inverse: "overlap cutoff * tolerance monitor",
    solvers.inverse_sqrt: "overlap cutoff * tolerance monitor",
    solvers.mcweeny: "auxiliary overlap * pattern",
    solvers.electron_count: "density overlap electrons_per_state",
    solvers.band_energy: "density hamiltonian electrons_per_state",
    solvers.Step: "stage iteration error energy electrons",
    solvers.Density: "matrix auxiliary energy electrons chemical_potential idempotency",
    balance.balance: "structure ranks ra rb rc * a b mix block_size dtype repeat grid method seed effort time_limit "
    "machine memory_cap start migration ranks_per_node conquest progress",
    Machine: "flop_rate bandwidth latency block_time",
    Machine.of: "record",
    Machine.read: "path",
    Machine.write: "self path",
    Bundles: "grid bundles record source",
    Bundles.read: "path",
    Bundles.write: "self path",
    Bundles.from_document: "document source",
    Bundles.partitions: "self geometry",
    Bundles.check_ranks: "self ranks structure",
    pairs.overlap_volume: "r1 r2 distance",
    pairs.nu_max: "ra rb density",
    pairs.nu_min: "rb rc density",
    pairs.nu_p: "ra rb rc density",
    pairs.eta_max: "ra rb rc",
    pairs.eta_min: "ra rb rc",
    pairs.alpha_x: "ra rb",
    pairs.eta_x: "ra rb",
    pairs.choose_kernel: "ra rc",
}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_arguments_keep_their_names_and_places(function):
    positional, _, named = (part.split() for part in SIGNATURES[function].partition("*"))
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(named))
    signature.bind(**dict.fromkeys(positional + named))


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (multiply, "InputError InputWarning Layout Matrix Plan product"),
        (balance, "Bundles InputError InputWarning Machine balance"),
        (
            solvers,
            "ConvergenceError Density Step band_energy density_matrix electron_count inverse inverse_sqrt mcweeny",
        ),
    ],
)
def test_names_stay_exported(module, names):
    assert all(name in module.__all__ and hasattr(module, name) for name in names.split())


def test_errors_keep_their_bases():
    assert multiply.InputError is balance.InputError and multiply.InputWarning is balance.InputWarning
    assert issubclass(multiply.InputError, ValueError) and issubclass(multiply.InputWarning, UserWarning)
    assert issubclass(solvers.ConvergenceError, RuntimeError)


def test_layouts():
    layout = Layout(
        bulk("Si"), bundles=None, block_size={"Si": 2}, comm=MPI.COMM_SELF, repeat=(2, 1, 1), grid=(2, 1, 1)
    )
    assert (layout.rank, layout.ranks, layout.grid, len(layout)) == (0, 1, (2, 1, 1), 4)
    assert layout.periodic and layout.has_positions and "4 atoms" in repr(layout)
    assert (layout.primary.tolist(), layout.block_sizes.tolist()) == ([0, 1, 2, 3], [2] * 4)


def dense(matrix):
    return matrix.to_scipy(k=(0, 0, 0), gather=True).toarray()


@pytest.fixture
def water():
    """A molecule, so that plain dense algebra is the reference."""
    layout, values = Layout(molecule("H2O"), block_size=2), np.random.default_rng(0).normal(size=(6, 6))
    return layout, Matrix.from_scipy(layout, matrix=values, row_size=2, column_size=2), values


def test_matrices(water, tmp_path):
    layout, a, m = water
    a.write(path=tmp_path / "a.h5", spin_down=None)
    on_site = np.kron(np.eye(3), np.ones((2, 2)))
    one = Matrix.identity(layout, dtype=np.float32, block_size=2)
    ones = Matrix.zeros(layout, cutoff=0.5, dtype=float, row_size=2, column_size=2)
    ones.values[:] = 1
    for found, expected in [
        (Matrix.from_blocks(layout, *a.to_blocks(), row_size=2, column_size=2), m),
        (Matrix.read(layout, tmp_path / "a.h5"), m),
        (ones, on_site),
        (a + one, m + np.eye(6)),
        (a - one, m - np.eye(6)),
        (-(2 * a * 3) / 4, -1.5 * m),
        (a @ a, m @ m),
        (a.T, m.T),
        ((1j * a).H, -1j * m.T),
        ((1j * a).conj(), -1j * m),
        (a.symmetrised(), (m + m.T) / 2),
        (a.restrict(cutoff=0.5), m * on_site),
        (a.restrict(pattern=one), m * on_site),
        (a.drop(threshold=1e3), 0 * m),
        (a.redistribute(layout=Layout(molecule("H2O"), grid=(1, 2, 1))), m),
        (a.astype(dtype=complex).copy(), m),
    ]:
        assert np.allclose(dense(found), expected)
    assert (a.dot(other=a.T), a.trace(), a.norm()) == pytest.approx((np.trace(m @ m), np.trace(m), np.linalg.norm(m)))
    assert a.gershgorin()[1] == pytest.approx((np.abs(m).sum(axis=1) - np.abs(m.diagonal()) + m.diagonal()).max())
    assert (a.shape, a.dtype, a.layout, one.dtype) == ((6, 6), np.float64, layout, np.float32)
    assert a.row_sizes.tolist() == a.column_sizes.tolist() == [2, 2, 2] and "6×6" in repr(a)


@pytest.mark.parametrize("kernel", ["maximal", "minimal"])
def test_products(water, kernel):
    _, a, m = water
    options = {"kernel": kernel, "threads": 2, "receive_budget": "1MB"}
    assert np.allclose(dense(product(a, a, cutoff=9, **options)), m @ m)
    assert np.allclose(dense(product(a, a, pattern=a, **options)), m @ m)
    plan, c = Plan(a, a, pattern=a, **options), a.copy()
    assert plan.timing is None
    assert np.allclose(dense(plan(a, a, out=c, alpha=2, beta=-1)), 2 * m @ m - m)
    assert (plan.kernel, plan.threads, plan.flops, plan.efficiency) == (kernel, 2, 2 * 6**3, 1)
    assert (plan.fetched_bytes, plan.halo_ranks) == (0, 0) and plan.index_bytes > 0 and kernel in repr(plan)
    assert 0 <= plan.timing.wait <= plan.timing.total and 0 < plan.timing.kernel <= plan.timing.total


@pytest.mark.parametrize(
    "options", [{}, {"method": "lnv"}, {"method": "purification"}, {"cutoff": 9.0}], ids=lambda options: str(options)
)
def test_solvers(water, options):
    layout, a, m = water
    h, overlap = a.symmetrised(), np.eye(6) + 0.03 * (m @ m.T)
    s, steps = Matrix.from_scipy(layout, overlap), []
    levels, vectors = scipy.linalg.eigh((m + m.T) / 2, overlap)
    result = solvers.density_matrix(
        h, s, 2, electrons_per_state=1, tolerance=1e-6, idempotency=0.1, monitor=steps.append, **options
    )
    k = result.matrix
    assert np.allclose(dense(k), vectors[:, :2] @ vectors[:, :2].T, rtol=0, atol=1e-9)
    assert (result.energy, result.electrons) == pytest.approx((levels[:2].sum(), 2), abs=1e-11)
    assert levels[1] < result.chemical_potential < levels[2] and result.idempotency < 1e-6
    assert np.allclose(dense(solvers.mcweeny(result.auxiliary, s, pattern=k)), dense(k))
    assert solvers.electron_count(k, s) == pytest.approx(4) == 2 * solvers.electron_count(k, s, electrons_per_state=1)
    assert solvers.band_energy(k, h, electrons_per_state=1) == pytest.approx(levels[:2].sum())
    assert steps and all(isinstance(step, solvers.Step) and step.stage and step.iteration >= 0 for step in steps)
    assert any(step.energy is not None and step.electrons is not None and step.error < 1e-3 for step in steps)


def test_inverses(water):
    layout, _, m = water
    overlap = np.eye(6) + 0.03 * (m @ m.T)
    s, options = Matrix.from_scipy(layout, overlap), {"cutoff": 9, "tolerance": 1e-9, "monitor": str}
    assert np.allclose(dense(solvers.inverse(s, **options)), np.linalg.inv(overlap))
    assert np.allclose(dense(solvers.inverse_sqrt(s, **options)), np.linalg.inv(scipy.linalg.sqrtm(overlap)))


def test_balancing(tmp_path):
    atoms, machine = bulk("Si", cubic=True), Machine(flop_rate=1e9, bandwidth=2e9, latency=1e-6, block_time=1e-9)
    machine.write(tmp_path / "m.json")
    assert Machine.read(tmp_path / "m.json") == Machine.of(machine.document()) == machine
    job = {
        "ra": 4,
        "rb": 3,
        "rc": 5,
        "block_size": 2,
        "dtype": "float32",
        "repeat": (2, 1, 1),
        "mix": [(3, 3, None, 2)],
    }
    search = {"grid": (4, 2, 2), "method": "anneal", "seed": 1, "effort": 0.01, "memory_cap": "1GB", "progress": False}
    with pytest.warns(balance.InputWarning, match="supercell"):
        first = balance.balance(
            atoms, 4, machine=machine, ranks_per_node=2, conquest=tmp_path / "make_prt.dat", **job, **search
        )
    assert (tmp_path / "make_prt.dat").read_text().startswith("4 2 2\n4\n")
    assert (first.grid, first.ranks, len(first.bundles), first.job["ra"]) == ((4, 2, 2), 4, 4, 4)
    assert sorted(set(first.owners())) == [0, 1, 2, 3] and sum(first.record["predicted"]["atoms"]) == 16
    first.check_ranks(4, "atoms")
    first.write(path := tmp_path / "b.json")
    assert Bundles.read(path).document() == Bundles.from_document(first.document(), "memory").document()
    assert Bundles.read(path).source == str(path)
    again = balance.balance(atoms, 4, start=path, migration=0.2, time_limit=0.2, machine=tmp_path / "m.json", **job)
    assert again.record["predicted"]["T"] <= first.record["predicted"]["T"] * (1 + 1e-9)

    Matrix.identity(Layout(atoms)).write(matrix := tmp_path / "a.h5")
    assert sum(balance.balance(atoms, 2, a=matrix, b=matrix, effort=0.01).record["predicted"]["flops"]) == 8 * 2 * 4**3


def test_pair_formulas():
    ball = 4 / 3 * np.pi
    assert pytest.approx(0.04915, abs=1e-5) == pairs.SILICON_DENSITY
    assert pairs.overlap_volume(1, 3, 1) == pytest.approx(ball)
    assert pairs.nu_max(1, 2, 1) == pairs.nu_min(1, 2, 1) == pairs.nu_p(1, 2, 3, 1) == pytest.approx(8 * ball**2)
    assert (pairs.eta_max(1, 2, 3), pairs.eta_min(3, 2, 1), pairs.alpha_x(1, 1)) == pytest.approx((1, 1, 0.5))
    assert (pairs.eta_x(1, 1), pairs.choose_kernel(2, 1)) == (15 / 32, "minimal")
