"""Layouts on which a pair has one block: the sum over its images."""

import h5py
import hamiltonians
import numpy as np
import pytest
import scipy.linalg
from ase import Atoms
from mpi4py import MPI
from reference import distribute, pairs_within, random_matrix
from support import data

from balance import balance
from multiply import InputError, Layout, Matrix, Plan, product
from multiply.solvers import density_matrix

pytestmark = [pytest.mark.quick, pytest.mark.ranks(up_to=3)]

WORLD = MPI.COMM_WORLD


def skewed():
    """Some atoms lie many cells outside, and rounding the coordinates does not find the nearest image."""
    rng = np.random.default_rng(0)
    return Atoms("OH" * 9, rng.uniform(-15, 15, (18, 3)), cell=[[7, 0, 0], [9, 6, 0], [2, -4, 8]], pbc=True)


def folded(blocks, size=2):
    result = np.zeros((18 * size, 18 * size))
    for (i, j, _), block in blocks.items():
        result[size * i : size * (i + 1), size * j : size * (j + 1)] += block
    return result


def near(cutoff):
    return folded({key: np.ones((2, 2)) for key in pairs_within(skewed(), cutoff)}) > 0


def operand(layout, cutoff, seed=0):
    blocks = random_matrix(np.random.default_rng(seed), pairs_within(skewed(), cutoff), [2] * 18, [2] * 18)
    return distribute(layout, blocks), folded(blocks)


def test_images_are_summed_and_cut_offs_go_by_the_nearest():
    layout = Layout(skewed(), block_size=2, gamma=True)
    a, dense = operand(layout, 6.0)
    assert layout.gamma and layout.periodic and np.allclose(np.asarray(a), dense)
    assert not a.to_blocks()[2].any() and WORLD.allreduce(len(a.values)) == near(6.0).sum()
    for cutoff in (2.5, 3.7, 1e4):
        zeros = Matrix.zeros(layout, cutoff)
        zeros.values[:] = 1
        assert np.array_equal(np.asarray(zeros), near(min(cutoff, 9)))
        assert np.allclose(np.asarray(a.restrict(cutoff)), dense * near(min(cutoff, 9)))
    with pytest.raises(InputError, match="k = 0 alone"):
        a.to_scipy((0.5, 0, 0))
    with pytest.raises(InputError, match="duplicate"):
        Matrix.from_blocks(layout, [0, 0], [1, 1], None, np.ones((2, 2, 2)))


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("options", [{"kernel": "maximal"}, {"kernel": "minimal"}, {"threshold": 0}])
def test_products_are_those_of_the_sums(tiled, options):
    layout = Layout(skewed(), block_size=2, gamma=True)
    (a, left), (b, right) = operand(layout, 3.5), operand(layout, 4.0, 1)
    if tiled:
        a, b = (matrix.redistribute(layout.tiled(5)) for matrix in (a, b))
    assert np.allclose(np.asarray(product(a, b, **options)), left @ right)
    assert np.allclose(np.asarray(product(a, b, 3.0, **options).T), (left @ right * near(3.0)).T)


@pytest.mark.parametrize("rc", [3.0, None])
def test_the_balancer_counts_the_same_flops(rc):
    bundles = balance(skewed(), WORLD.size, 3.5, 4.0, rc, block_size=2, gamma=True, effort=0.01)
    layout = Layout(skewed(), bundles)
    plan = Plan(Matrix.zeros(layout, 3.5), Matrix.zeros(layout, 4.0), rc)
    triplets = (near(3.5) * 1.0) @ near(4.0) * near(rc or 9)
    assert (
        layout.gamma and WORLD.allreduce(plan.flops) == sum(bundles.record["predicted"]["flops"]) == 2 * triplets.sum()
    )


def test_files_say_that_they_hold_sums(shared_folder):
    a, dense = operand(Layout(skewed(), block_size=2, gamma=True), 6.0)
    a.write(path := shared_folder / "a.h5")
    assert (layout := Layout(path)).gamma and np.allclose(np.asarray(Matrix.read(layout, path)), dense)
    with h5py.File(path, locking=False) as file:
        assert file.attrs["version"] == 2
    for other in (Layout(path, gamma=False), Layout(path, repeat=(2, 1, 1))):
        with pytest.raises(InputError, match="ambiguous"):
            Matrix.read(other, path)
    with pytest.raises(InputError, match=r"ambiguous.*gamma=True"):
        Matrix.from_scipy(Layout(skewed(), block_size=2), dense)
    assert np.allclose(np.asarray(Matrix.from_scipy(layout, dense)), dense)
    with pytest.raises(InputError, match="keeps them apart"):
        a.redistribute(Layout(skewed(), block_size=2))


@pytest.mark.parametrize("method", ["screened", "diagonalise"])
def test_both_routes_give_the_answer_at_gamma(method):
    dense_h, dense_s = (np.asarray(matrix) for matrix in hamiltonians.periodic_water("water-sz", (2, 1, 1))[:2])
    layout = Layout(path := data("hamiltonians/water-sz/H.h5"), repeat=(2, 1, 1), gamma=True)
    h, s = Matrix.read(layout, path), Matrix.read(layout, path.replace("H.h5", "S.h5"))
    result, (levels, states) = density_matrix(h, s, 1024, method=method), scipy.linalg.eigh(dense_h, dense_s)
    assert abs(result.energy - 2 * levels[:512].sum()) / 384 - 1e-12 <= result.error <= 1e-5
    assert np.abs(np.asarray(result.matrix) - states[:, :512] @ states[:, :512].T).max() < 2e-3
