"""H and S on tiles, and in an orthonormal basis."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from multiply import Matrix
from multiply.layout import distribution_of
from multiply.matrix import stored_of, wrapped
from multiply.primitives import checksum, diagonal_factor, longest_row, sizes_of_rows
from multiply.solvers.common import checked_hermitian, sandwiched
from multiply.solvers.constants import ASYMMETRY
from multiply.solvers.problem import Problem
from multiply.solvers.purify import constants
from multiply.solvers.purify.factor import Factor, TooCoarse, inverse_factor
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles


def _in_double(matrix: Matrix) -> Matrix:
    dtype = np.result_type(matrix.dtype, np.float64)
    return matrix if dtype == matrix.dtype else matrix.astype(dtype)


# Is shown each new basis, before anything dearer is done. It may raise.
Consent = Callable[["Prepared", "Orthonormal"], None]


@dataclass(frozen=True, eq=False)
class Prepared(Problem):
    given_dtype: np.dtype
    on_site: Matrix | None = None  # the change of basis that made H and S from the caller's, if any
    least_gap: float = 0.0  # under which a solve at zero temperature is given up
    charge: float = math.inf  # the error that is allowed in one
    consent: Consent | None = None
    is_rough: bool = False  # its basis and X only serve to find the occupied orbitals

    @classmethod
    def plain(cls, given: Problem) -> "Prepared":
        """Keeps the caller's own basis."""
        return cls(**{field.name: getattr(given, field.name) for field in fields(Problem)}, given_dtype=given.dtype)

    @classmethod
    def of(cls, given: Problem) -> "Prepared":
        """The zetas of one atom are nearly dependent. Mending that is exact, and changes no population."""
        plain = cls.plain(given)
        z, distance = diagonal_factor(_in_double(given.s))
        if not constants.NEARLY_ORTHONORMAL < distance < math.inf:
            return plain
        h, s = (sandwiched(z.H, checked_hermitian(name, _in_double(m))) for name, m in (("H", given.h), ("S", given.s)))
        return replace(plain.with_matrices(h, s), on_site=z)

    def rough(self) -> "Prepared":
        return replace(self, charge=constants.ROUGH_BASIS * self.charge, is_rough=True)

    def as_given(self, algebra: TileAlgebra, matrix: Tiles, threshold: float) -> Matrix:
        """Returns a density matrix that was screened at this threshold in the caller's basis, layout and dtype."""
        kept = constants.KEPT_OF_THRESHOLD * threshold, stored_of(self.h), stored_of(self.s)
        result = wrapped(
            self.h.layout, algebra.to_atoms(matrix, self.dtype if self.on_site else self.given_dtype, *kept)
        )
        result = sandwiched(self.on_site, result) if self.on_site else result
        return result if result.dtype == self.given_dtype else result.astype(self.given_dtype)

    def given_factor_size(self, basis: "Orthonormal") -> float:
        """Returns a bound on the longest row of Z in the caller's basis."""
        return basis.factor.size * (longest_row(self.on_site) if self.on_site else 1)

    @cached_property
    def overlap_checksum(self) -> bytes:
        return checksum(self.s)

    def tile_algebra(self, single: bool) -> TileAlgebra:
        real = np.dtype(np.float32 if single else np.float64)
        dtype = np.result_type(real, np.complex64) if self.dtype.kind == "c" else real
        return TileAlgebra(distribution_of(self.h.layout.tiled(dtype=dtype, block_size=sizes_of_rows(self.h))), dtype)


def _hermitian_tiles(algebra: TileAlgebra, name: str, matrix: Matrix, norm: float) -> Tiles:
    tiles = algebra.hermitian_part(stored_of(matrix))
    if 1 - (tiles.moments.mean_row / norm) ** 2 * algebra.orbitals > ASYMMETRY**2 / 2:  # perhaps only rounding
        checked_hermitian(name, matrix)
    return tiles


@dataclass(frozen=True, eq=False)
class Orthonormal:
    """H and S on tiles, an inverse factor Z of S, and F = ZᴴHZ, all found at one threshold."""

    algebra: TileAlgebra
    threshold: float
    charge: float  # the error that is allowed in one
    h: Tiles
    s: Tiles
    overlap_checksum: bytes
    factor: Factor
    f: Tiles

    @classmethod
    def of(
        cls, problem: Prepared, algebra: TileAlgebra, threshold: float, earlier: "Orthonormal | None"
    ) -> "Orthonormal":
        """`earlier` is on tiles that this one follows."""
        h = _hermitian_tiles(algebra, "H", problem.h, problem.norm)
        if earlier and earlier.serves(problem, algebra, threshold):
            s, factor = earlier.s, earlier.factor
        else:
            s = _hermitian_tiles(algebra, "S", problem.s, problem.overlap_norm)
            old = earlier.factor if earlier else None
            start = old and Factor.of(algebra.carried(old.z), old.charge_error)
            factor = inverse_factor(algebra, s, threshold, problem.charge, problem.progress, start)
        threshold = factor.enough(threshold, problem.charge)
        f = factor.into(algebra, h, factor.tightened(threshold) * h.moments.mean_row)
        problem.progress.step("transform", threshold, f)
        return cls(algebra, threshold, problem.charge, h, s, problem.overlap_checksum, factor, f)

    @property
    def screen(self) -> float:
        """The threshold for X. Its errors lie nearer the diagonal than Z's, where the charges feel them."""
        share = (constants.MINIMAL_BASIS_SIZE / self.factor.size) ** 2
        return self.factor.tightened(self.threshold) * min(max(share, constants.LEAST_SCREEN_SHARE), 1)

    def serves(self, problem: Prepared, algebra: TileAlgebra, threshold: float) -> bool:
        """Whether its S and Z will do as they are."""
        differs = problem.overlap_checksum != self.overlap_checksum
        differs |= algebra.distribution is not self.algebra.distribution
        return self.factor.enough(threshold, problem.charge) >= self.threshold and not algebra.team.reduce(int(differs))

    def changed(self, problem: Prepared, algebra: TileAlgebra) -> tuple["Orthonormal", Tiles]:
        """Returns the basis of a new problem at the same threshold, on tiles that follow these, and the change in F."""
        if not self.serves(problem, algebra, self.threshold):
            new = Orthonormal.of(problem, algebra, self.threshold, self)
            return new, algebra.sum((1, new.f), (-1, algebra.carried(self.f)))
        h = _hermitian_tiles(algebra, "H", problem.h, problem.norm)
        change = algebra.sum((1, h), (-1, self.h))
        screen = min(self.screen * problem.scale, constants.RESOLUTION * change.moments.longest_row)
        change = self.factor.into(algebra, change, max(screen, algebra.rounding * problem.scale))
        return replace(self, algebra=algebra, h=h, f=algebra.sum((1, self.f), (1, change))), change


def algebra_for(problem: Prepared, single: bool, earlier: Orthonormal | None) -> tuple[TileAlgebra, Orthonormal | None]:
    """Returns tiles that follow the earlier basis if they can, and that basis if its matrices can be carried over."""
    algebra = earlier.algebra.following(stored_of(problem.h)) if earlier else None
    if not earlier or not algebra or (algebra.dtype.kind == "c") != (problem.dtype.kind == "c"):
        return problem.tile_algebra(single), None
    if algebra.is_single and not single:
        return problem.tile_algebra(single), earlier if algebra.distribution is earlier.algebra.distribution else None
    return algebra, earlier


def orthonormal(problem: Prepared, threshold: float, earlier: Orthonormal | None, single: bool = True) -> Orthonormal:
    """Makes the basis, in single precision if the threshold and S allow."""
    basis = None
    if single and threshold >= constants.TIGHTEST_IN_SINGLE:
        with contextlib.suppress(TooCoarse):
            algebra, start = algebra_for(problem, True, earlier)
            basis = Orthonormal.of(problem, algebra, threshold, start)
    if basis is None:
        algebra, start = algebra_for(problem, False, earlier)
        basis = Orthonormal.of(problem, algebra, threshold, start)
    if problem.consent:
        problem.consent(problem, basis)
    return basis
