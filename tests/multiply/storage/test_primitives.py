"""What the solvers measure of matrices and vectors, on one thread and on several."""

import numpy as np
import pytest
from ase.build import molecule
from mpi4py import MPI

from multiply import Layout, Matrix
from multiply.layout import distribution_of
from multiply.matrix import stored_of
from multiply.primitives import checksum, diagonal_factor
from multiply.runtime import threads
from multiply.spectral.lanczos import Probes
from multiply.spectral.vectors import column_dots
from multiply.storage.kernels import splitmix
from multiply.tiles.algebra import TileAlgebra

pytestmark = pytest.mark.quick

WORLD = MPI.COMM_WORLD
SIZES = np.resize([1, 4, 3], 60)
ON_SITE = np.equal.outer(*[np.repeat(np.arange(60), SIZES)] * 2)


@pytest.fixture(params=[1, 3], autouse=True)
def thread_count(request, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", str(request.param))
    monkeypatch.setattr(threads, "_VALUES_PER_THREAD", 1)
    return request.param


def random(shape, dtype):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def overlap(dtype):
    half = random(ON_SITE.shape, dtype)
    return half @ half.conj().T / len(half)


def on_c60(dense):
    return Matrix.from_scipy(Layout(molecule("C60"), block_size=SIZES), dense)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_checksum_tells_the_least_change_and_values_that_have_changed_places(dtype):
    dense = overlap(dtype)
    nudged, swapped, negated = dense.copy(), dense.copy(), dense.copy()
    nudged.real[-1, -1] = np.nextafter(dense.real[-1, -1], 0)
    swapped[2, [1, 3]] = dense[2, [3, 1]]
    negated[2, [1, 3]] *= -1
    first, *others = (WORLD.allgather(checksum(on_c60(own))) for own in (dense, dense.copy(), nudged, swapped, negated))
    assert [own == first for own in others] == [True, False, False, False]


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_diagonal_factor_is_choleskys(dtype):
    dense = overlap(dtype)
    expected = np.linalg.inv(np.linalg.cholesky(dense * ON_SITE)).conj().T
    z, distance = diagonal_factor(on_c60(dense))
    assert np.asarray(z) == pytest.approx(expected) and distance == pytest.approx(abs(expected - np.eye(160)).max())
    dense[1:5, 1:5] = 0  # so that the block is not stored
    assert diagonal_factor(on_c60(dense))[1] == np.inf


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("lines", [0, 5, 1000])
def test_inner_products_have_the_same_bits_on_any_threads(dtype, lines, thread_count):
    left, *rights = random((4, lines, 7), dtype)
    found = column_dots(left, *rights, threads=thread_count)
    assert found == pytest.approx(np.einsum("lc,rlc->rc", left.conj().astype(complex), rights).real, abs=1e-10)
    assert (found == column_dots(left, *rights, threads=2)).all()


@pytest.mark.parametrize(
    ("dtype", "of_vectors"), [("float64", "float64"), ("float64", "complex128"), ("complex128",) * 2]
)
def test_an_operator_is_shifted_column_by_column(dtype, of_vectors):
    dense, vectors, shifts = overlap(dtype), random((160, 8), of_vectors), np.arange(8.0) - 2
    matrix = on_c60(dense)
    algebra = TileAlgebra(distribution_of(matrix.layout.tiled()), np.dtype(dtype))
    probes = Probes(algebra, np.zeros((8, 3)), 0)
    probes.vectors = vectors[algebra.own_orbitals]
    halo, (apply,) = probes.operators((algebra.hermitian_part(stored_of(matrix)), 0))
    found = apply(*halo.extended(vectors[algebra.own_orbitals]), shifts)
    assert found == pytest.approx((dense @ vectors - shifts * vectors)[algebra.own_orbitals])


def test_random_signs_are_the_bits_of_splitmix64():
    """Its published first two numbers from the seed 0."""
    bits = [[number >> bit & 1 for bit in range(64)] for number in (0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4)]
    assert (splitmix.signs(np.array([1, 2]), 64) == 1 - 2 * np.array(bits)).all()
