"""What is asked, and the same on tiles in an orthonormal basis."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from multiply import Matrix, product
from multiply.solvers.common import ASYMMETRY, checked_hermitian, checked_norm
from multiply.solvers.progress import Progress
from multiply.solvers.screened.factor import Factor, inverse_factor
from multiply.tile_algebra import TileAlgebra, checksum, diagonal_factor, total

_ORTHONORMAL = 0.5  # how far from the identity an atom's own factor of S may be, and be left to the tiles
_MINIMAL_BASIS = 1.3  # the size of Z in one


def _sandwiched(left: Matrix, middle: Matrix) -> Matrix:
    return product(product(left, middle, threshold=0), left.H, hermitian=True)


@dataclass(frozen=True)
class Filling:
    """The number of occupied states, or else the chemical potential."""

    states: float | None
    chemical_potential: float | None = None
    temperature: float = 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    h: Matrix  # on atoms, like S
    s: Matrix
    filling: Filling
    electrons_per_state: int
    progress: Progress
    on_site: Matrix | None = None  # the change of basis that made H and S from the caller's, if any

    def with_orthonormal_atoms(self) -> "Problem":
        """The zetas of one atom are nearly dependent. Mending that is exact, and changes no population."""
        checked_norm("S", self.s)
        z, distance = diagonal_factor(self.s)
        if not _ORTHONORMAL < distance < math.inf:
            return self
        h, s = (_sandwiched(z.H, checked_hermitian(*named)) for named in (("H", self.h), ("S", self.s)))
        return replace(self, h=h, s=s, on_site=z)

    def given(self, algebra: TileAlgebra, matrix: Matrix) -> Matrix:
        """A density matrix on tiles, as the caller has it."""
        result = algebra.give(matrix, self.h.layout, self.dtype)
        return _sandwiched(self.on_site, result) if self.on_site else result

    @cached_property
    def norm(self) -> float:
        return checked_norm("H", self.h)

    @property
    def scale(self) -> float:
        """A typical energy, by which accuracies become pure numbers."""
        return self.norm / math.sqrt(self.h.shape[0])

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.h.dtype, self.s.dtype)

    @cached_property
    def overlap_checksum(self) -> bytes:
        return checksum(self.s)

    def tile_algebra(self, single: bool) -> TileAlgebra:
        real = np.dtype(np.float32 if single else np.float64)
        dtype = np.result_type(real, np.complex64) if self.dtype.kind == "c" else real
        return TileAlgebra(self.h.layout.tiled(dtype=dtype, block_size=self.h.row_sizes), dtype)


def _hermitian_tiles(algebra: TileAlgebra, name: str, matrix: Matrix, norm: float) -> Matrix:
    tiles = algebra.hermitian_part(matrix)
    if 1 - (algebra.norms(tiles)[0] / norm) ** 2 * algebra.orbitals > ASYMMETRY**2 / 2:  # perhaps only rounding
        checked_hermitian(name, matrix)
    return tiles


@dataclass(frozen=True, eq=False)
class Orthonormal:
    """H and S on tiles, an inverse factor Z of S, and F = ZᴴHZ, all found at one threshold."""

    algebra: TileAlgebra
    threshold: float
    h: Matrix
    s: Matrix
    overlap_checksum: bytes
    factor: Factor
    f: Matrix

    @classmethod
    def of(
        cls, problem: Problem, algebra: TileAlgebra, threshold: float, earlier: "Orthonormal | None"
    ) -> "Orthonormal":
        """`earlier` is on tiles that this one follows."""
        h = _hermitian_tiles(algebra, "H", problem.h, problem.norm)
        if earlier and earlier.serves(problem, algebra, threshold):
            s, factor = earlier.s, earlier.factor
        else:
            s = _hermitian_tiles(algebra, "S", problem.s, checked_norm("S", problem.s))
            start = Factor.of(algebra, algebra.carried(earlier.factor.z)) if earlier else None
            factor = inverse_factor(algebra, s, threshold, problem.progress, start)
        f = factor.into(algebra, h, factor.tightened(threshold) * algebra.norms(h)[0])
        problem.progress.step("transform", threshold, f)
        return cls(algebra, threshold, h, s, problem.overlap_checksum, factor, f)

    @property
    def screen(self) -> float:
        """The threshold for X. Its errors lie nearer the diagonal than Z's, where the charges feel them."""
        return self.factor.tightened(self.threshold) * max(min(_MINIMAL_BASIS / self.factor.size, 1), 0.5)

    def serves(self, problem: Problem, algebra: TileAlgebra, threshold: float) -> bool:
        """Whether its S and Z will do as they are."""
        differs = problem.overlap_checksum != self.overlap_checksum or algebra.tiles is not self.algebra.tiles
        return threshold >= self.threshold and not total(algebra.tiles, int(differs))

    def with_hamiltonian(
        self, problem: Problem, algebra: TileAlgebra, resolution: float
    ) -> tuple["Orthonormal", Matrix]:
        """For a new H with the same S, and the change in F, which is found to `resolution` of its size at worst."""
        h = _hermitian_tiles(algebra, "H", problem.h, problem.norm)
        change = algebra.sum((1, h), (-1, self.h))
        screen = min(self.screen * problem.scale, resolution * algebra.norms(change)[1])
        change = self.factor.into(algebra, change, max(screen, float(np.finfo(algebra.dtype).eps) * problem.scale))
        return replace(self, algebra=algebra, h=h, f=algebra.sum((1, self.f), (1, change))), change
