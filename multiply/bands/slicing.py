"""Some levels of a large cell at one k, by spectrum slicing: Grimes, Lewis and Simon, doi:10.1137/S0895479888151111.

A *slice* lies between two shifts. Their factors count its levels, and then serve to find just so many.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import linalg

from multiply.bands import constants
from multiply.bands.factors import Factor, Unstable, factorised
from multiply.bands.pencil import Pencil
from multiply.solvers import ConvergenceError
from shared.base import memory
from shared.base.arrays import Array

_HALF = 0.49713  # no level of a model with round numbers lies exactly there


class Levels(NamedTuple):
    """Consecutive levels at one k."""

    first: int  # how many lie below
    energies: Array
    states: Array  # in columns, normalised with S

    def of_bands(self, bands: range) -> "Levels":
        start = max(bands.start - self.first, 0)
        own = slice(start, max(bands.stop - self.first, start))
        return Levels(self.first + start, self.energies[own], self.states[:, own])

    def within(self, low: float, high: float) -> "Levels":
        below, up_to = self.energies.searchsorted(low), self.energies.searchsorted(high, "right")
        return self.of_bands(range(self.first + int(below), self.first + int(up_to)))


class _Subspace:
    """A growing basis V, with H·V and S·V, for the Rayleigh–Ritz method."""

    def __init__(self, pencil: Pencil, room: int) -> None:
        self._pencil, self.size = pencil, 0
        memory.require(1.5 * room * pencil.size * pencil.dtype.itemsize, "the vectors of a slice of the spectrum")
        self._room = np.empty((3, room, pencil.size), pencil.dtype).mT  # most of it is never touched
        self._projected = np.zeros((2, room, room), pencil.dtype)

    @property
    def vectors(self) -> Array:
        return self._room[:, :, : self.size]

    def add(self, new: Array) -> None:
        (basis, _, s_basis), old = self.vectors, self.size
        new = new[:, : self._room.shape[2] - old]
        new = new / np.maximum(np.linalg.norm(new, axis=0), 1e-300)
        new = new - basis @ (new.conj().T @ s_basis).conj().T
        h_new, s_new = self._pencil.times(new)
        squares, mixing = linalg.eigh(new.conj().T @ s_new, check_finite=False, driver="evd")
        kept = squares > constants.NEGLIGIBLE * self._pencil.overlap_size
        mixing = mixing[:, kept] / np.sqrt(squares[kept])
        self.size += mixing.shape[1]
        for part, given in zip(self.vectors, (new, h_new, s_new), strict=True):
            np.matmul(mixing.T, given.T, out=part[:, old:].T)
        self._projected[:, old : self.size, : self.size] = self.vectors[0, :, old:].conj().T @ self.vectors[1:]

    def ritz(self) -> tuple[Array, Array]:
        return linalg.eigh(*self._projected[:, : self.size, : self.size], lower=True, check_finite=False)


class Slicer:
    """A level may have this `error`. The shifts and the states are foreseen from those of a `near` k-point."""

    def __init__(self, pencil: Pencil, scale: float, error: float, near: Levels | None = None) -> None:
        self._pencil, self._scale, self._error, self._near = pencil, scale, error, near
        self._counts: dict[float, int] = {}
        self._factors: dict[float, Factor] = {}  # the three that were used last
        self._random = np.random.default_rng(0)

    def _factor(self, shift: float) -> Factor:
        pencil, factor = self._pencil, self._factors.pop(shift, None)
        if factor is None:
            size = self._scale * pencil.overlap_size
            factor = factorised(pencil.matrix(pencil.h - shift * pencil.s), pencil.matrices.fronts, size)
        self._factors = dict([*self._factors.items(), (shift, factor)][-3:])
        return factor

    def count_near(self, energy: float, leeway: float) -> tuple[float, int]:
        """Returns a shift a little way from the energy, towards `leeway`, and the number of levels under it."""
        for attempt in range(1, constants.NUDGES + 1):
            with contextlib.suppress(Unstable):
                shift = energy + attempt**2 * constants.NUDGE * leeway
                self._counts[shift] = self._factor(shift).negative
                return shift, self._counts[shift]
        raise ConvergenceError(f'H − εS has no stable factor near ε = {energy:.6g}. The method "dense" needs none')

    def _beyond(self, band: int, energy: float, step: float) -> float:
        """Returns a shift with so many levels under it: at most for a negative step, and otherwise at least."""
        for _ in range(constants.DEEPEST):
            if known := [shift for shift, count in self._counts.items() if (count - band) * step >= 0]:
                return min(known) if step > 0 else max(known)
            energy, step = self.count_near(energy + step, step)[0], 3 * step
        raise ConvergenceError(f"band {band} lies beyond {energy:.2g}, so S is singular")

    def _just_beyond(self, band: int, side: int) -> float:
        """Returns a known shift on that side of so many levels, after moving it nearer if it has many to spare."""
        for _ in range(constants.DEEPEST):
            shifts = sorted(self._counts, key=lambda shift: side * shift)
            place = next(n for n, shift in enumerate(shifts) if side * (self._counts[shift] - band) >= 0)
            outer, inner = shifts[place], shifts[max(place - 1, 0)]
            surplus, levels = abs(self._counts[outer] - band), abs(self._counts[outer] - self._counts[inner])
            if surplus <= constants.SURPLUS or abs(inner - outer) < constants.DEGENERATE * self._scale:
                break
            share = np.clip((surplus - 2 * constants.MARGIN) / levels, 0.1, 0.9)
            count = self.count_near(outer + share * (inner - outer), (outer - inner) / 8)[1]
            if count in (self._counts[outer], self._counts[inner]):  # a gap, where interpolation crawls
                self.count_near(outer + _HALF * (inner - outer), (outer - inner) / 8)
        return outer

    def _ends(self, bands: range) -> tuple[float, float]:
        if self._near is None or not len(energies := self._near.of_bands(bands).energies):
            diagonal = self._pencil.matrix(self._pencil.h).diagonal() / self._pencil.matrix(self._pencil.s).diagonal()
            guess = float(np.quantile(diagonal.real, bands.start / self._pencil.size))
            lowest, highest, margins = guess, guess, [self._scale / 8] * 2
        else:
            lowest, highest, inward = energies[0], energies[-1], min(2 * constants.MARGIN, (len(energies) - 1) // 2)
            spans = energies[inward] - lowest, highest - energies[-1 - inward]
            margins = [
                max(span * constants.MARGIN / max(inward, 1), constants.DEGENERATE * self._scale) for span in spans
            ]
        self._beyond(bands.start, lowest, -margins[0])
        self._beyond(bands.stop, max(highest, *self._counts), margins[1])
        return self._just_beyond(bands.start, -1), self._just_beyond(bands.stop, 1)

    def of_bands(self, bands: range) -> Levels:
        """Returns these levels, and perhaps a few on each side."""
        return self._between(*self._ends(bands), bands)

    def within(self, low: float, high: float) -> Levels:
        """The same for those between two energies."""
        leeway = min(high - low, self._scale)
        low = self.count_near(low, -leeway)[0] if np.isfinite(low) else self._beyond(0, min(high, 0), -leeway)
        high = self.count_near(high, leeway)[0] if np.isfinite(high) else self._beyond(self._pencil.size, low, leeway)
        below, up_to = self._counts[low], self._counts[high]
        return self._between(low, high, range(below, up_to))

    def _between(self, low: float, high: float, bands: range) -> Levels:
        pending, found = [(low, high, 0, 0)], list[Levels]()
        while pending:
            low, high, depth, idle = pending.pop()
            below, up_to = self._counts[low], self._counts[high]
            if up_to < below or depth > constants.DEEPEST:
                raise ConvergenceError(f'the levels near {low:.6g} were not found. Try the method "dense"')
            if min(up_to, bands.stop) <= max(below, bands.start):
                continue
            is_small = up_to - below <= constants.SLICE or idle >= constants.IDLE_CUTS
            if is_small and (levels := self._converged(low, high)):
                found.append(levels)
                continue
            count = self._counts[middle := self._middle(low, high)]
            idle = idle + 1 if count in (below, up_to) else 0
            pending += [(middle, high, depth + 1, idle), (low, middle, depth + 1, idle)]
        if not found:
            return Levels(bands.start, np.empty(0), np.empty((self._pencil.size, 0), self._pencil.dtype))
        firsts, energies, states = zip(*found, strict=True)
        return Levels(firsts[0], np.concatenate(energies), np.hstack(states))

    def _fresh(self, count: int, shift: float) -> Array:
        """Returns random vectors in which the states near the shift have been enlarged."""
        vectors, solve = self._random.normal(size=(self._pencil.size, count)), self._factor(shift).solve
        return solve(self._pencil.times(solve(vectors.astype(self._pencil.dtype)))[1])

    def _middle(self, low: float, high: float) -> float:
        """Returns a shift near it; a known one if there is any."""
        known = (shift for shift in self._counts if abs(shift - (low + high) / 2) < (high - low) / 8)
        return next(known, None) or self.count_near(low + _HALF * (high - low), (high - low) / 8)[0]

    def _converged(self, low: float, high: float) -> Levels | None:
        """Davidson's method, with the nearest shift's factor as the preconditioner. Returns None if it is slow.

        Once there are as many Ritz values inside as levels, all other levels lie outside. The error of each is then
        at most its squared residual over its distance from the nearer end.
        """
        below, count = self._counts[low], self._counts[high] - self._counts[low]
        space = _Subspace(self._pencil, min((constants.STEPS + 1) * (count + 2 * constants.SPARE), self._pencil.size))
        nearby = range(below - constants.SPARE, below + count + constants.SPARE)
        start = self._near.of_bands(nearby).states if self._near else np.empty((self._pencil.size, 0))
        shifts = [low, high]
        if start.shape[1] < count / 2:  # the ends alone are quick only from a good start
            shifts = [self._middle(low, high)]
            start = np.hstack([start, self._fresh(count - start.shape[1] + constants.SPARE, shifts[0])])
        space.add(start)
        for step in range(constants.STEPS):
            values, coefficients = space.ritz()
            inside = np.minimum(values - low, high - values)
            lacking = count - int((inside > 0).sum())
            chosen = np.sort(np.argsort(-inside)[: count + (constants.SPARE if lacking > 0 else -lacking)])
            values, coefficients, inside = values[chosen], coefficients[:, chosen], inside[chosen]
            h_states, s_states = space.vectors[1:] @ coefficients
            residuals = h_states - s_states * values
            squares = (np.linalg.norm(residuals, axis=0) / np.linalg.norm(s_states, axis=0)) ** 2
            distances = np.maximum(np.abs(inside), constants.LEVEL_ERROR * self._scale)
            is_done = squares <= distances * np.minimum(self._error, distances / 16)
            if (is_found := is_done & (inside > 0)).sum() == count:
                return Levels(below, values[is_found], space.vectors[0] @ coefficients[:, is_found])
            if step == constants.STEPS // 2 and (len(shifts) == 1 or (~is_done).sum() > constants.SURPLUS / 2):
                shifts = [low, self._middle(low, high), high]
            nearest = np.abs(values[:, None] - shifts).argmin(axis=1)
            sides = [(shift, (nearest == number) & ~is_done) for number, shift in enumerate(shifts)]
            new = [self._factor(shift).solve(residuals[:, own]) for shift, own in sides if own.any()]
            if lacking > 0 and (step > 1 or not new):  # the start may lack a state, as at a degenerate level
                new += [self._fresh(lacking, shift) for shift in shifts]
            if not new:
                break
            space.add(np.hstack(new))
        return None
