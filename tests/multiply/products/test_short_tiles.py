"""The solver's small tiles are held in bfloat16. Whatever reads them must see the values that a plain matrix has."""

import numpy as np
import pytest
from mpi4py import MPI
from reference import assert_same, collect
from test_by_orbitals import as_matrix, as_tiles, by_orbitals, in_tiles, on_tiles
from test_screening import DTYPES

from multiply.codegen import raw, target
from multiply.products.screened import product as screened
from multiply.spectral.operators import times_whole_vectors
from multiply.storage import assembly
from multiply.tiles import convert
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles, trace_products

WORLD = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def left_in_pages(monkeypatch):
    """Or matrices as small as these would be copied out, and so widened."""
    for module in (screened, assembly):
        monkeypatch.setattr(module, "PAGE_BYTES", 0)


def short_share(matrix):
    addresses = matrix.stored.addresses()
    return WORLD.allreduce((addresses % 2).sum()) / WORLD.allreduce(len(addresses))


def rounded(block):
    """To 8 significant bits, with ties away from zero."""
    mantissa, exponent = np.frexp(np.ascontiguousarray(block).view(block.real.dtype).astype(np.float32).astype(float))
    reals = np.ldexp(np.trunc(256 * mantissa + np.copysign(0.5, mantissa)), exponent - 8)
    return reals.astype(block.real.dtype).view(block.dtype)


def square(seed):
    """A maker of a Hermitian matrix whose smaller tiles are short; the norm under which they are; the exact one."""
    x = on_tiles(seed, np.dtype(DTYPES[seed]))[0].symmetrised()
    exact = collect(by_orbitals(x, x, 0.01, hermitian=True)[0])
    limit = 1.001 * float(np.median([np.linalg.norm(block) for block in exact.values()]))
    return lambda: in_tiles(x, x, 0.01, hermitian=True, short_under=limit / 0.01), limit, exact


@pytest.mark.parametrize("seed", range(4))
def test_small_tiles_are_rounded_and_others_are_not(seed, monkeypatch):
    monkeypatch.setattr(raw, "IN_LAST_CACHE", 0 if seed % 2 else 1 << 40)
    make, limit, exact = square(seed)
    found = make()
    assert 0.3 < short_share(found) < 0.7
    expected = {key: rounded(block) if np.linalg.norm(block) < limit else block for key, block in exact.items()}
    assert_same(collect(as_matrix(found)), expected, tolerance=0)


@pytest.mark.ranks(up_to=7)
@pytest.mark.parametrize("seed", [1, 2])
def test_short_tiles_give_the_same_bits_as_their_values(seed):
    x = square(seed)[0]()
    plain, algebra = as_tiles(as_matrix(x)), TileAlgebra(x.stored.distribution, x.stored.dtype)
    assert short_share(plain) == 0 < short_share(x.H)
    for step in (
        lambda x: in_tiles(x, x, 1e-30, 2, -1, x),
        lambda x: x.H,
        lambda x: algebra.sum((2, x), (-1, x.H), shift=1),
        lambda x: algebra.shifted(x, 3),
        lambda x: Tiles(convert.to_atoms(x.stored)),
    ):
        assert_same(collect(as_matrix(step(x))), collect(as_matrix(step(plain))), tolerance=0)
    assert trace_products((x, x)) == trace_products((plain, plain))
    assert x.moments.trace == pytest.approx(as_matrix(plain).trace().real)
    assert short_share(x) > 0


@pytest.mark.parametrize(
    ("seed", "columns", "processor"),
    [
        (0, 4, target.AVX2),
        (1, 8, target.AVX2),
        (1, 32, target.AVX2),
        (1, 8, target.AVX512),
        (1, 16, target.AVX512),
        (2, 4, target.AVX512),
        (3, 8, target.NEON),
    ],
)
def test_short_tiles_times_vectors(seed, columns, processor, monkeypatch):
    make = square(seed)[0]
    x, dense = make(), np.asarray(plain := as_matrix(make()))
    monkeypatch.setattr(target, "host", lambda: processor)
    monkeypatch.setattr(target, "tile_size", lambda _: int(plain.layout.block_sizes.max()))
    vectors = np.random.default_rng(0).random((len(dense), columns)).astype(plain.dtype)
    assert np.allclose(
        times_whole_vectors(x.stored, vectors), dense @ vectors, atol=1e-5 * np.abs(dense).sum(axis=1).max()
    )
    assert short_share(x) > 0
