"""How far a K is from the exact density matrix at a temperature.

There is no idempotency to test, so the Fermi function of F is applied to random vectors by the Lanczos method,
which truncates nothing, and K is compared with that. docs/accuracy.md has the derivation.
"""

import functools
import math

import numpy as np
import scipy

from multiply import Matrix
from multiply.primitives import total
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.purify import constants
from multiply.solvers.purify.audit import upper_bound
from multiply.solvers.purify.basis import Orthonormal
from multiply.solvers.purify.solution import Solution
from multiply.spectral.lanczos import Probes
from multiply.tiles.matrix import trace_products
from shared.base.arrays import Array


@functools.cache
def _poles(count: int) -> tuple[Array, Array]:
    """Returns z and R in 1 / (1 + eˣ) = ½ − Σ 2·R·Re(1 / (x − i·z)): Ozaki, doi:10.1103/PhysRevB.75.035123."""
    odd = 2 * np.arange(1, 2 * count) - 1
    values, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(odd * (odd + 2.0)))
    return 1 / values[count:], (vectors[0, count:] / values[count:] / 2) ** 2


def fermi_function(diagonal: Array, beside: Array, span: float) -> Array:
    """The first column of 1 / (1 + eᵀ), for tridiagonal matrices T, each in a column, whose levels lie in ±span."""
    heights, residues = _poles(8 * math.ceil(math.sqrt(span / 0.2) / 8) + 8)
    pivots = diagonal[:, :, None] - 1j * heights  # of T − i·z, eliminated from the bottom up
    for step in range(len(diagonal) - 2, -1, -1):
        pivots[step] -= beside[step, :, None] ** 2 / pivots[step + 1]
    ratios = np.concatenate([np.ones((1, diagonal.shape[1])), -beside])[:, :, None] / pivots
    result = -2 * np.cumprod(ratios, axis=0, out=ratios).real @ residues
    result[0] += 0.5
    return result


class _Batch:
    """For random vectors r and u = Z·r, K·S·u should be Z·f(F)·r."""

    def __init__(self, reference: Orthonormal, solution: Solution, mending: float, probes: Probes) -> None:
        matrices = reference.factor.z, reference.s, reference.h, solution.k
        halo, (times_z, times_s, times_h, times_k) = probes.operators(*((matrix, 0) for matrix in matrices))
        self._probes, self._halo, self._times_z = probes, halo, times_z
        self._temperature, self._spectrum = solution.filling.temperature, solution.spectrum
        (u,) = halo.extended(times_z(*halo.extended(probes.vectors)))
        self._su, self._hu = times_s(u), times_h(u)
        self._found = mending * times_k(*halo.extended(self._su))
        self._found_states = probes.dots(self._su, self._found)
        self._lanczos = probes.lanczos(reference.f)

    def _weights(self, mu: float) -> Array:
        """Returns the weights of the Lanczos vectors in f(F)·r, over the length of r."""
        lanczos, span = self._lanczos, 1.1 * max(self._spectrum.high - mu, mu - self._spectrum.low)
        diagonal, beside = np.array(lanczos.diagonal) - mu, np.array(lanczos.lengths[1:])
        return fermi_function(diagonal / self._temperature, beside / self._temperature, span / self._temperature)

    def converge(self, mu: float, tolerance: float) -> None:
        steps = constants.FIRST_THERMAL_STEPS
        while steps < constants.MOST_THERMAL_STEPS:
            self._lanczos.run(steps)
            if np.linalg.norm(self._weights(mu)[-steps // 6 :], axis=0).max() < tolerance:
                return
            steps += steps // 2

    def surplus(self, mu: float) -> float:
        """Returns K's count less the exact one."""
        return float((self._found_states - self._lanczos.lengths[0] ** 2 * self._weights(mu)[0]).mean())

    def differences(self, mu: float) -> tuple[Array, Array, Array]:
        """Samples of K's error: in the energy, in the count, and in each of this rank's orbitals' populations."""
        occupied = self._lanczos.combined(self._weights(mu) * self._lanczos.lengths[0])
        error = self._found - self._times_z(*self._halo.extended(occupied))
        return self._probes.dots(self._hu, error), self._probes.dots(self._su, error), (self._su.conj() * error).real


def _exact_level(batches: list[_Batch], guess: float, temperature: float, width: float) -> float:
    """The μ at which the exact occupations hold as many electrons as K does."""

    def surplus(mu: float) -> float:
        return sum(batch.surplus(mu) for batch in batches)

    direction, near, stride = np.sign(surplus(guess)), guess, 0.1 * temperature
    while direction and stride < 4 * width + 40 * temperature:
        far = guess + direction * stride
        if direction * surplus(far) <= 0:
            return float(scipy.optimize.brentq(surplus, near, far, xtol=constants.FINEST * temperature))
        near, stride = far, 4 * stride
    return near


def _worst_atom(basis: Orthonormal, h: Matrix, samples: Array) -> float:
    """A bound on the mean of the samples by orbital, summed over an atom."""
    by_atom, places = basis.algebra.summed_by_atom(samples)
    moments = np.column_stack([by_atom.mean(axis=1), by_atom.var(axis=1, ddof=1) / samples.shape[1]])
    mean, variance = basis.algebra.summed_over_ranks(places, moments).T
    return float(total(h.layout, (np.abs(mean) + constants.SIGMAS * np.sqrt(variance)).max(initial=0), "MAX"))


def errors(problem: Problem, solution: Solution, reference: Orthonormal, threshold: float) -> Errors:
    """Measures K once its count is mended by a factor. `reference` is on K's tiles, and far more exact than K."""
    filling, mu, k = problem.filling, solution.chemical_potential, solution.k
    energy, states = trace_products((k, reference.h), (k, reference.s)).tolist()
    mending = filling.states / states if filling.states else 1
    batches = [
        _Batch(reference, solution, mending, probes)
        for probes in Probes.for_averages(reference.algebra, k, 5, constants.THERMAL_COLUMNS)
    ]
    for batch in batches:
        batch.converge(mu, max(constants.REFERENCE_TAIL * threshold, constants.FINEST))
    if filling.states:
        mu = _exact_level(batches, mu, filling.temperature, solution.spectrum.width)
    samples = zip(*(batch.differences(mu) for batch in batches), strict=True)
    energies, counts, populations = (np.concatenate(parts, axis=-1) for parts in samples)
    if filling.states:  # the count is right, so the noise in it only moved μ
        energies = energies - mu * (counts - counts.mean())

    weight = problem.electrons_per_state
    found = Errors(
        weight * upper_bound(energies) / problem.atoms, weight * _worst_atom(reference, problem.h, populations)
    )
    sizes = k.moments.longest_row, reference.factor.size
    found += problem.rounding(solution.basis.algebra.dtype, *sizes, solution.resolution)
    problem.progress.step("audit", found.energy, k, energy, states)
    return found
