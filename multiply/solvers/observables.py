"""The density matrix that an auxiliary matrix L stands for, and what is read from it."""

from multiply import Matrix, product


def mcweeny(auxiliary: Matrix, overlap: Matrix, *, pattern: Matrix | None = None) -> Matrix:
    """K = 3·LSL − 2·LSLSL on the blocks of `pattern`, which defaults to S. Nothing else is truncated."""
    pattern = overlap if pattern is None else pattern
    ls = auxiliary @ overlap
    lsl = ls @ auxiliary
    return 3 * lsl.restrict(pattern=pattern) - 2 * product(lsl, ls.H, pattern=pattern)


def electron_count(density: Matrix, overlap: Matrix, electrons_per_state: int = 2) -> float:
    """2·Tr(KS); with one electron per state, as for spinors, Tr(KS)."""
    return float(electrons_per_state * density.dot(overlap.T).real)


def band_energy(density: Matrix, hamiltonian: Matrix, electrons_per_state: int = 2) -> float:
    """2·Tr(KH), in the units of H."""
    return electron_count(density, hamiltonian, electrons_per_state)
