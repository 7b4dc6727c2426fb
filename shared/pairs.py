"""The paper's appendix: how many (k, j) pairs a row visits at uniform density, and which kernel wins.

Radii are in Å and `density` is in atoms per Å³. The paper's misprints are corrected.
"""

from math import pi

SILICON_DENSITY = 8 / 5.46**3


def overlap_volume(r1: float, r2: float, distance: float) -> float:
    """Ω, the volume common to two spheres.

    Parameters
    ----------
    r1, r2, distance : float
        The two radii and the distance between the centres, in Å.

    Returns
    -------
    float
        In Å³.
    """
    if distance >= r1 + r2:
        return 0.0
    if distance <= abs(r2 - r1):
        return 4 / 3 * pi * min(r1, r2) ** 3
    return pi * (
        -((r2**2 - r1**2) ** 2) / (4 * distance)
        + 2 / 3 * (r1**3 + r2**3)
        - distance / 2 * (r1**2 + r2**2)
        + distance**3 / 12
    )


def nu_max(ra: float, rb: float, density: float = SILICON_DENSITY) -> float:
    """The pairs that the maximal kernel visits.

    Parameters
    ----------
    ra, rb : float
        The cut-offs of A and B, in Å.
    density : float
        Atoms in one Å³.

    Returns
    -------
    float
        Pairs (k, j) for one row.
    """
    return 16 / 9 * pi**2 * density**2 * ra**3 * rb**3


def nu_min(rb: float, rc: float, density: float = SILICON_DENSITY) -> float:
    """The pairs that the minimal kernel visits.

    Parameters
    ----------
    rb, rc : float
        The cut-offs of B and C, in Å.
    density : float
        Atoms in one Å³.

    Returns
    -------
    float
        Pairs (k, j) for one row.
    """
    return nu_max(rc, rb, density)


def nu_p(ra: float, rb: float, rc: float, density: float = SILICON_DENSITY) -> float:
    """The pairs that contribute to the product.

    Parameters
    ----------
    ra, rb, rc : float
        The cut-offs of A, B and C, in Å.
    density : float
        Atoms in one Å³.

    Returns
    -------
    float
        Pairs (k, j) for one row.
    """
    r1, r2, r3 = sorted((ra, rb, rc))
    if r3 >= r1 + r2:
        return nu_max(r1, r2, density)
    gap = r2 - r1
    return (pi * density) ** 2 * (
        16 / 9 * r1**3 * gap**3
        - (r2**2 - r1**2) ** 2 * (r3**2 - gap**2) / 2
        + 8 / 9 * (r1**3 + r2**3) * (r3**3 - gap**3)
        - (r1**2 + r2**2) * (r3**4 - gap**4) / 2
        + (r3**6 - gap**6) / 18
    )


def eta_max(ra: float, rb: float, rc: float) -> float:
    """The share of the maximal kernel's visits that are useful.

    Parameters
    ----------
    ra, rb, rc : float
        The cut-offs of A, B and C, in Å.

    Returns
    -------
    float
        Between 0 and 1.
    """
    return nu_p(ra, rb, rc) / nu_max(ra, rb)


def eta_min(ra: float, rb: float, rc: float) -> float:
    """The share of the minimal kernel's visits that are useful.

    Parameters
    ----------
    ra, rb, rc : float
        The cut-offs of A, B and C, in Å.

    Returns
    -------
    float
        Between 0 and 1.
    """
    return nu_p(ra, rb, rc) / nu_min(rb, rc)


def alpha_x(ra: float, rb: float) -> float:
    """R_C / (R_A + R_B) at the cross-over between the kernels.

    Parameters
    ----------
    ra, rb : float
        The cut-offs of A and B, in Å.

    Returns
    -------
    float
        Between 0 and 1.
    """
    return 1 / (1 + rb / ra)


def eta_x(ra: float, rb: float) -> float:
    """The useful share at the cross-over. The paper's polynomial holds up to ξ = 2.

    Parameters
    ----------
    ra, rb : float
        The cut-offs of A and B, in Å.

    Returns
    -------
    float
        Between 0 and 1.
    """
    xi = rb / ra
    return 1 - 9 / 16 * xi + xi**3 / 32 if xi <= 2 else xi**-3


def choose_kernel(ra: float, rc: float) -> str:
    """The kernel that visits fewer pairs. Block counts of A and C serve as well as their radii.

    Parameters
    ----------
    ra, rc : float
        The cut-offs of A and C, in Å.

    Returns
    -------
    str
        "maximal" or "minimal".
    """
    return "minimal" if rc < ra else "maximal"
