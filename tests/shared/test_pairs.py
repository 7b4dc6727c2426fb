"""The appendix, against quadrature."""

import itertools
from math import pi

import pytest
from scipy.integrate import quad

from shared import pairs

pytestmark = pytest.mark.quick

RADII = [(8.46, 4.23, 12.69), (8.46, 4.23, 8.46), (6, 10, 12), (3, 3, 3), (2, 9, 4), (5, 1, 5.5), (2, 6, 2)]


def lens(r1, r2, distance):
    """As a stack of discs along the line of centres."""
    kinks = [distance - r2, distance + r2, (distance**2 + r1**2 - r2**2) / (2 * distance)]
    return quad(
        lambda z: pi * max(min(r1**2 - z**2, r2**2 - (z - distance) ** 2), 0),
        -r1,
        r1,
        points=[z for z in kinks if abs(z) < r1] or None,
    )[0]


def triplets(ra, rb, rc):
    kinks = [r for r in (abs(ra - rb), ra + rb) if 0 < r < rc]
    return 4 * pi * pairs.SILICON_DENSITY**2 * quad(lambda r: r**2 * lens(ra, rb, r), 0, rc, points=kinks or None)[0]


@pytest.mark.parametrize("radii", RADII)
def test_formulas(radii):
    for ra, rb, rc in itertools.permutations(radii):
        useful, by_maximal, by_minimal = (
            triplets(ra, rb, rc),
            triplets(ra, rb, ra + rb),
            triplets(rb + rc, rb, rc),
        )
        assert pairs.overlap_volume(ra, rb, rc) == pytest.approx(lens(ra, rb, rc), abs=1e-7)
        assert (pairs.nu_p(ra, rb, rc), pairs.nu_max(ra, rb), pairs.nu_min(rb, rc)) == pytest.approx(
            (useful, by_maximal, by_minimal)
        )
        assert (pairs.eta_max(ra, rb, rc), pairs.eta_min(ra, rb, rc)) == pytest.approx(
            (useful / by_maximal, useful / by_minimal)
        )
        assert pairs.choose_kernel(ra, rc) == ("minimal" if by_minimal < 0.9999 * by_maximal else "maximal")
        crossing = pairs.alpha_x(ra, rb) * (ra + rb)
        assert triplets(rb + crossing, rb, crossing) == pytest.approx(by_maximal)
        assert pairs.eta_x(ra, rb) == pytest.approx(triplets(ra, rb, crossing) / by_maximal)
