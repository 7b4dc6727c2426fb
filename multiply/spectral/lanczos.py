"""Random vectors, each at its own k, and the Lanczos method on them."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from multiply.spectral import constants, zone
from multiply.spectral.kernels.vector_loops import lanczos_factors
from multiply.spectral.operators import Chosen, FoldedOperator, Operator
from multiply.spectral.vectors import VectorHalo, column_dots, lanczos_step
from multiply.storage.kernels import splitmix
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array

_FAR = 1e30


class Probes:
    """A column of random signs for each point of `k`. They are the same however the rows are shared out."""

    def __init__(self, algebra: TileAlgebra, k: Array, seed: int) -> None:
        self.algebra, self.k, self.columns = algebra, k, len(k)
        is_real = not (2 * k % 1).any()
        dtype = algebra.dtype if is_real else np.result_type(algebra.dtype, np.complex64)
        self.vectors = splitmix.signs(algebra.own_orbitals + (seed + 1 << 40), len(k)).astype(dtype)

    @classmethod
    def for_extremes(cls, algebra: TileAlgebra, matrix: Tiles) -> "Probes":
        """The corners of the zone cost no more than Γ, and are enough in a cell that is long for this matrix."""
        reach = matrix.reach
        if (reach > 0.5).any():
            return cls(algebra, zone.survey(reach > 0, constants.POINTS_AT_ONCE), 0)
        return cls(algebra, np.resize(zone.corners(reach > 0), (constants.COLUMNS, 3)), 0)

    @classmethod
    def for_averages(cls, algebra: TileAlgebra, matrix: Tiles, seed: int, least: int = 0) -> Iterator["Probes"]:
        """Yields at least so many columns, in batches, to average over the zone what varies as fast as this matrix.

        Within half a cell, no row meets a tile twice, and the norms of the matrix are the same at every k.
        """
        reach = matrix.reach
        axes = reach > 0.5
        points = int(np.prod(np.ceil(constants.POINTS_PER_CELL * reach[axes])))
        wanted = min(max(points, least, constants.COLUMNS * (2 if axes.any() else 1)), constants.MOST_POINTS)
        batches = math.ceil(wanted / constants.MOST_COLUMNS)
        columns = (
            constants.MOST_COLUMNS
            if wanted > 2 * constants.COLUMNS
            else constants.COLUMNS * math.ceil(wanted / constants.COLUMNS)
        )
        for batch, k in enumerate(np.split(zone.scattered(axes, batches * columns), batches)):
            yield cls(algebra, k, seed + 8 * batch)

    def operators(self, *matrices: tuple[Tiles, float]) -> tuple[VectorHalo, list[Operator | FoldedOperator]]:
        """Returns one halo that extends such vectors for all the matrices, and an operator for each.

        Each matrix comes with a roughness: its tiles under that share of a typical row are passed over.
        """
        chosen = [Chosen.over(matrix.stored, rough and rough * matrix.moments.mean_row) for matrix, rough in matrices]
        halo = VectorHalo(self.algebra.distribution, *(blocks.pattern for blocks in chosen))
        return halo, [self._operator(blocks, halo) for blocks in chosen]

    def _operator(self, blocks: Chosen, halo: VectorHalo) -> Operator | FoldedOperator:
        orbitals, dtype, k = self.algebra.orbitals, self.vectors.dtype, self.k if self.k.any() else None
        may_fold = k is not None and orbitals <= constants.FOLDED_ORBITALS  # which saves a large system the reduction
        if may_fold and self.algebra.team.reduce(blocks.pattern.value_count) > constants.FOLDED_IMAGES * orbitals**2:
            return FoldedOperator(blocks.whole, dtype, self.k)
        return Operator(blocks, halo, self.columns, dtype, k)

    def lanczos(self, matrix: Tiles, roughness: float = 0) -> "Lanczos":
        """Runs that start from these vectors."""
        halo, (apply,) = self.operators((matrix, roughness))
        return Lanczos(self, halo, apply, self.vectors)

    def own_dots(self, left: Array, *rights: Array) -> Array:
        """Returns this rank's share of the `dots` for each right side. Sends no messages."""
        return column_dots(left, *rights, threads=self.algebra.threads)

    def dots(self, left: Array, right: Array) -> Array:
        """The real part of the inner product of each pair of columns."""
        return self.algebra.team.reduce(self.own_dots(left, right)[0])


class Lanczos:
    """One run for each column of `start`. Nothing is reorthogonalised: extremes and weights bear that.

    The recurrence is βₙ₊₁·vₙ₊₁ = (M − αₙ)·vₙ − βₙ·vₙ₋₁, with αₙ = vₙᴴ·M·vₙ and with vectors of unit length.
    See Golub and Meurant, Matrices, Moments and Quadrature with Applications, doi:10.1515/9781400833887.
    """

    def __init__(self, probes: Probes, halo: VectorHalo, apply: Callable[[Array], Array], start: Array) -> None:
        """`apply` takes vectors that this halo has extended."""
        self._probes, self._halo, self._apply = probes, halo, apply
        (self._start,) = halo.extended(start)
        self._real = start.real.dtype
        self._least_length = math.sqrt(np.finfo(self._real).tiny)
        self._factors: list[Array] = []  # of each step
        self._previous, self._next = np.zeros_like(self._start), self._start

    @property
    def diagonal(self) -> list[Array]:
        return [factors[2] for factors in self._factors]

    @property
    def lengths(self) -> list[Array]:
        """The lengths of the start, and then the off-diagonal."""
        return [factors[1] for factors in self._factors]

    def run(self, steps: int) -> "Lanczos":
        """Goes on until there have been so many steps.

        The operator is applied before the vector's length is known, and a rank follows the recurrence on its halo too.
        So a step has one reduction, and that runs beside the exchange.
        """
        halo, threads = self._halo, self._probes.algebra.threads
        while len(self._factors) < steps:
            scaled, applied = self._next, self._apply(self._next)
            own, previous = halo.own(scaled), halo.own(self._previous)
            dots = self._probes.own_dots(own, own, applied, previous)
            applied, sums = halo.extended_beside_sums(applied, dots)
            spare = self._factors[0][2] if self._factors else np.zeros(self._probes.columns)  # within the spectrum
            self._factors.append(factors := lanczos_factors(sums, self._least_length, spare))
            self._previous, self._next = lanczos_step(self._previous, scaled, applied, factors, threads)
        return self

    def _next_length(self) -> Array:
        own = self._halo.own(self._next)
        return np.sqrt(self._probes.dots(own, own))

    def combined(self, weights: Array) -> Array:
        """The sum of the Lanczos vectors with these weights, by step and column. The vectors are made again."""
        result, previous, following = np.zeros_like(self._start), np.zeros_like(self._start), self._start
        for weight, factors in zip(weights, self._factors, strict=False):
            (applied,) = self._halo.extended(self._apply(following))
            previous, following = lanczos_step(previous, following, applied, factors, self._probes.algebra.threads)
            result += weight.astype(self._real) * previous
        return self._halo.own(result)

    def _tridiagonals(self) -> tuple[Array, Array]:
        """Returns the diagonals and the off-diagonals, by column."""
        factors = np.nan_to_num(np.array(self._factors))
        return factors[:, 2].T, factors[1:, 1].T

    def values(self) -> Array:
        """Returns Ritz's values by column, ascending."""
        from scipy.linalg.lapack import dsterf

        return np.array([dsterf(*parts)[0] for parts in zip(*self._tridiagonals(), strict=True)])

    def harmonic_values(self, energy: float) -> Array:
        """Returns, by column, the nearest under this energy and over it. Some level is at least as near as each.

        They are the other nodes of the Gauss–Radau rule that has one at this energy.
        """
        from scipy.linalg.lapack import dsterf

        diagonals, beside = self._tridiagonals()
        # Once a run has used up its space, its further steps stand for no level, and must not seem to be near.
        diagonals[np.transpose(self.lengths) < self._least_length] = _FAR
        beside, pivots = np.column_stack([beside, self._next_length()]), diagonals[:, 0] - energy
        for step in range(1, diagonals.shape[1]):
            pivots = diagonals[:, step] - energy - beside[:, step - 1] ** 2 / pivots
        diagonals = np.column_stack([diagonals, energy + beside[:, -1] ** 2 / pivots])
        found = []
        for parts in zip(diagonals, beside, strict=True):
            nodes = np.concatenate([[-np.inf], dsterf(*parts)[0], [np.inf]])
            found.append(nodes[np.abs(nodes - energy).argmin() + np.array([-1, 1])])
        return np.transpose(found)

    def eigenpairs(self) -> tuple[Array, Array]:
        """Returns those of each column's tridiagonal matrix."""
        steps = np.arange(len(self._factors))
        matrices = np.zeros((self._probes.columns, len(steps), len(steps)))
        matrices[:, steps, steps], matrices[:, steps[1:], steps[:-1]] = self._tridiagonals()
        return np.linalg.eigh(matrices)

    def quadrature(self) -> tuple[Array, Array]:
        """Returns Gauss's quadrature by column: Ritz's values, ascending, and their weights in the start."""
        values, vectors = self.eigenpairs()
        return values, vectors[:, 0] ** 2

    def ritz(self) -> tuple[Array, Array, Array]:
        """Returns the `quadrature`, and bounds on the errors of its values."""
        values, vectors = self.eigenpairs()
        return values, vectors[:, 0] ** 2, np.abs(vectors[:, -1]) * self._next_length()[:, None]
