"""Forces and stress, and steps of dynamics."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from multiply import Matrix
from multiply.matrix import stored_of, wrapped
from multiply.solvers.purify import following
from multiply.tiles import convert
from tools.bench import forces
from tools.tight_binding import MAGNESIA, SILICON, Follower, TightBinding, verlet


@pytest.mark.parametrize(("method", "most"), [("diagonalise", 1), ("screened", 1), ("lnv", 0.01)])
def test_forces_and_stress_are_the_derivatives_of_the_energy(method, most):
    force, stress = forces.errors_of(MAGNESIA, method)
    assert force < most * forces.PROMISED_FORCE and stress < most * 0.05


def test_purification_within_a_cutoff_is_as_inconsistent_as_its_warning_says():
    assert forces.errors_of(SILICON, "purification").stress > 30 * forces.errors_of(SILICON, "lnv").stress


def errors(model, density):
    """Of K, W and the forces."""
    h, s = (np.asarray(matrix) for matrix in model.matrices())
    levels, states = (part[..., : round(model.electrons / 2)] for part in scipy.linalg.eigh(h, s))
    differences = (
        np.asarray(density.matrix) - states @ states.T,
        np.asarray(density.energy_weighted()) - states * levels @ states.T,
        model.derivatives(density).forces - model.by_lapack().forces,
    )
    return np.array([np.linalg.norm(difference) for difference in differences])


@pytest.mark.parametrize("accuracy", [forces.USUAL, forces.USUAL / 100])
@pytest.mark.parametrize("material", [MAGNESIA, SILICON], ids=lambda material: material.formula)
def test_a_start_at_most_doubles_the_errors_of_k_w_and_the_forces(material, accuracy):
    options, warm = {"accuracy": accuracy, "method": "screened"}, None
    for model, *_ in itertools.islice(verlet(material, material.crystal(3), TightBinding.by_lapack), 6):
        warm = model.solve(start=warm, **options)
    assert (errors(model, warm) < 2 * errors(model, model.solve(**options))).all()


def test_the_audit_sees_an_error_of_k_that_the_energy_and_the_charges_hide(monkeypatch):
    """The warm K is turned by a small random rotation, which changes neither to first order."""
    first, second = (model for model, *_ in itertools.islice(verlet(MAGNESIA, MAGNESIA.crystal(3), Follower()), 2))
    options, updated, spoiled = {"accuracy": forces.USUAL, "method": "screened"}, following.updated, []
    cold = errors(second, second.solve(**options))[0]

    def spoiling(problem, algebra, earlier):
        solution, s = updated(problem, algebra, earlier), np.asarray(problem.s)
        k = np.asarray(wrapped(problem.h.layout, convert.to_atoms(solution.k.stored)))
        noise = np.random.default_rng(0).normal(size=s.shape)
        turn = (noise - noise.T) @ s @ k
        turn *= 5 * cold / np.linalg.norm(turn + turn.T)
        change = solution.basis.algebra.hermitian_part(stored_of(Matrix.from_scipy(problem.h.layout, turn + turn.T)))
        spoiled.append(True)
        return replace(
            solution, k=solution.basis.algebra.sum((1, solution.k), (1, change)), fresh_deviation=earlier.reference
        )

    monkeypatch.setattr(following, "updated", spoiling)
    assert errors(second, second.solve(start=first.solve(**options), **options))[0] < 2 * cold and spoiled


def test_dynamics_keeps_its_energy():
    steps = verlet(MAGNESIA, MAGNESIA.crystal(2), Follower(accuracy=forces.USUAL / 100, method="screened"))
    ours = [energy for *_, energy in itertools.islice(steps, 20)]
    exact = [
        energy for *_, energy in itertools.islice(verlet(MAGNESIA, MAGNESIA.crystal(2), TightBinding.by_lapack), 20)
    ]
    assert ours == pytest.approx(exact, abs=64 * forces.USUAL / 100) and np.ptp(exact) < 0.02
