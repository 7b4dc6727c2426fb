"""What the solvers need of any matrix beyond the public interface.

None of it is promised to users. Every call is collective unless it says otherwise.
"""

import contextlib
import functools
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from multiply.layout import Layout, distribution_of, layout_of
from multiply.matrix import Matrix, partner, stored_of, wrapped
from multiply.ranks.delivery import consulted
from multiply.ranks.launcher import mpi
from multiply.storage import algebra, inputs, reductions
from multiply.storage.blocking import digest
from multiply.storage.pattern import Pattern
from multiply.tiles import convert
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.base.jit import compiler_clock
from shared.space import sites


def total(layout: Layout, values: ArrayLike, operation: str = "SUM") -> Array:
    """Reduces values over the ranks."""
    return distribution_of(layout).team.reduce(values, operation)


def on_atoms(matrix: Matrix) -> Matrix:
    stored = stored_of(matrix)
    return (
        wrapped(layout_of(stored.distribution.of_atoms), convert.to_atoms(stored))
        if stored.distribution.tiled
        else matrix
    )


def agreeing(layout: Layout) -> AbstractContextManager[dict[str, object]]:
    """A block that sends no messages, raises on all ranks or none, and fills a dict that they must share."""
    return distribution_of(layout).team.together()


def deferring(layout: Layout) -> AbstractContextManager[None]:
    """`Layout.deferred_errors` for our own steps, whose arguments need not be compared between the ranks."""
    return distribution_of(layout).team.deferring(is_trusted=True)


def check_alike(matrix: Matrix, other: Matrix, name: str) -> None:
    """Checks that both are square, with the same layout and block sizes. Sends no messages."""
    pattern = partner(matrix, other, name).pattern
    if not pattern.rows.matches(pattern.columns):
        raise InputError(f"H and S need the same block sizes along rows and columns, unlike {other!r}")


def checksum(matrix: Matrix) -> bytes:
    """Returns a checksum of this rank's rows. Sends no messages."""
    stored = stored_of(matrix)
    return stored.distribution.domain.fingerprint + stored.pattern.fingerprint + digest(algebra.row_checksums(stored))


def trace_products(*pairs: tuple[Matrix, Matrix]) -> Array:
    """Tr(AB) for each pair of Hermitian matrices, which needs no transpose, in one reduction."""
    return reductions.trace_products(*((stored_of(a), partner(a, b)) for a, b in pairs))


def populations_and_energy(k: Matrix, s: Matrix, h: Matrix) -> tuple[Array, float, float]:
    """Returns each own atom's share of Tr(KS), and all of Tr(KS) and Tr(KH), for Hermitian matrices."""
    stored, team = stored_of(k), distribution_of(k.layout).team
    with team.together():
        by_row, energies = (algebra.row_dots(stored_of(own), stored, conjugate=True).real for own in (s, h))
    states, energy = team.reduce([by_row.sum(), energies.sum()]).tolist()
    return by_row[np.argsort(stored.pattern.rows.primary_atoms)], states, energy


def of_all_atoms(layout: Layout, own: Array) -> Array:
    """Takes a number for each of this rank's atoms, in ascending order. Every rank gets those of all atoms."""
    distribution = distribution_of(layout).of_atoms
    with distribution.team.together():
        whole = np.zeros(len(distribution.geometry))
        whole[np.sort(distribution.domain.atoms)] = own
    return distribution.team.reduce(whole)


def of_some_atoms(layout: Layout, own: Array, atoms: Array) -> Array:
    """The same, but each rank gets those of the atoms that it names."""
    distribution = distribution_of(layout).of_atoms
    distribution.directory.learn(atoms)
    owners, primary = (
        distribution.domain.owner_at(distribution.geometry.spots(atoms)),
        np.sort(distribution.domain.atoms),
    )
    return consulted(distribution.team, owners, lambda asked: [own[np.searchsorted(primary, asked)]], atoms)[0]


def is_from_shares(layout: Layout) -> bool:
    """Whether each rank gave only some of the atoms. Sends no messages."""
    return distribution_of(layout).of_atoms.origin.is_from_shares


def sizes_of_rows(matrix: Matrix) -> Any:
    """Stands in for `row_sizes` as an argument, and does not list them all. Sends no messages."""
    return stored_of(matrix).pattern.rows.sizes


def diagonal_factor(s: Matrix) -> tuple[Matrix, float]:
    factor, distance = reductions.diagonal_factor(stored_of(s))
    return wrapped(s.layout, factor), distance


def rescale(matrix: Matrix, factor: float) -> None:
    """Scales in place and in double precision, so that a factor within rounding of 1 tells. Sends no messages."""
    algebra.rescale(stored_of(matrix), float(factor))


def longest_row(matrix: Matrix) -> float:
    """The largest RMS of the norms of the rows within a block."""
    stored = stored_of(matrix)
    squares = algebra.squared_row_norms(stored) / stored.pattern.table.heights
    return float(np.sqrt(total(matrix.layout, squares.max(initial=0), "MAX")))


def padded(matrix: Matrix, *others: Matrix) -> Matrix:
    """Returns the matrix with zeros for the blocks that only the others have."""
    stored = stored_of(matrix)
    with stored.distribution.team.together():
        pattern = functools.reduce(Pattern.union, (stored_of(other).pattern for other in others), stored.pattern)
        return (
            matrix
            if pattern is stored.pattern
            else wrapped(matrix.layout, algebra.copied(stored, pattern, stored.dtype))
        )


def cell_heights(layout: Layout) -> Array:
    """The distances between opposite faces. Sends no messages."""
    return distribution_of(layout).geometry.heights


def crossed_heights(*matrices: Matrix) -> Array:
    """Returns the `cell_heights`, but infinite along the axes whose faces no block crosses."""
    layout = matrices[0].layout
    own = [np.abs(sites.images(stored_of(matrix).pattern.halo)).max(axis=0, initial=0) for matrix in matrices]
    return np.where(total(layout, np.max(own, axis=0), "MAX") > 0, cell_heights(layout), np.inf)


def significant_fill(matrix: Matrix, threshold: float) -> float:
    """The values, for each orbital, in the blocks whose norm is over the threshold."""
    stored = stored_of(matrix)
    return float(total(matrix.layout, stored.pattern.block_sizes()[stored.norms() > threshold].sum()) / matrix.shape[0])


def flops_so_far(layout: Layout) -> float:
    """Returns the flops of all ranks' products on these atoms."""
    return float(total(layout, float(distribution_of(layout).account.flops)))


def room(layout: Layout) -> tuple[float, float]:
    """The bytes that any rank may take if it alone needs them, and if all do."""
    with memory.shared_by(1):
        alone = memory.available()
    with memory.shared_by(distribution_of(layout).team.on_node):
        least = total(layout, [alone, memory.available()], "MIN")
    return float(least[0]), float(least[1])


def mpi_in_use() -> tuple[str, str]:
    """Returns the name of its maker, and a file that is linked with it."""
    return mpi().get_vendor()[0], mpi().__file__


@functools.cache
def blas() -> ThreadpoolController:
    """Clear its cache when another library has been loaded."""
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which is only found once it is loaded

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def working_on(layout: Layout, points: int) -> Iterator[None]:
    """Encloses LAPACK's work on so many k-points, which sends no messages and keeps to this rank's threads."""
    distribution, began = distribution_of(layout), time.perf_counter() - compiler_clock.seconds()
    with distribution.team.together(), blas().limit(limits=distribution.team.default_threads()):
        yield
        seconds = time.perf_counter() - compiler_clock.seconds() - began
    distribution.account.add_dense(distribution.domain, points, seconds)


def carried(matrix: Matrix, layout: Layout) -> Matrix | None:
    """Returns the same blocks for atoms that have moved a little, however they are wrapped; None for other atoms."""
    old, new, stored = distribution_of(matrix.layout), distribution_of(layout), stored_of(matrix)
    if old is new:
        return matrix
    before, after = old.geometry, new.geometry
    if not (old.team is new.team and len(before) == len(after) and np.array_equal(before.pbc, after.pbc)):
        return None
    if before.gamma != after.gamma:
        return None
    return wrapped(
        layout,
        inputs.rewrapped(new, stored, lambda atoms: after.nearest_cells(before.given(atoms) - after.given(atoms))),
    )
