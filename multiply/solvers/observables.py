"""The density matrix that an auxiliary matrix L stands for, and what is read from it."""

from multiply import Matrix, product


def mcweeny(auxiliary: Matrix, overlap: Matrix, *, pattern: Matrix | None = None) -> Matrix:
    """McWeeny's purification of an auxiliary matrix, doi:10.1103/RevModPhys.32.335.

    Parameters
    ----------
    auxiliary, overlap : Matrix
        L and S.
    pattern : Matrix, optional
        K has this matrix's blocks. The default is S. Nothing else is truncated.

    Returns
    -------
    Matrix
        K = 3·LSL − 2·LSLSL.
    """
    pattern = overlap if pattern is None else pattern
    ls = auxiliary @ overlap
    lsl = ls @ auxiliary
    return 3 * lsl.restrict(pattern=pattern) - 2 * product(lsl, ls.H, pattern=pattern)


def electron_count(density: Matrix, overlap: Matrix, electrons_per_state: int = 2) -> float:
    """The number of electrons in one cell.

    Parameters
    ----------
    density, overlap : Matrix
        K and S.
    electrons_per_state : 1 or 2
        1 is for spinors, or for one spin of two.

    Returns
    -------
    float
        `electrons_per_state` times Tr(KS).
    """
    return float(electrons_per_state * density.dot(overlap.T).real)


def band_energy(density: Matrix, hamiltonian: Matrix, electrons_per_state: int = 2) -> float:
    """The band energy of one cell.

    Parameters
    ----------
    density, hamiltonian : Matrix
        K and H.
    electrons_per_state : 1 or 2
        1 is for spinors, or for one spin of two.

    Returns
    -------
    float
        `electrons_per_state` times Tr(KH), in the unit of H.
    """
    return electron_count(density, hamiltonian, electrons_per_state)
