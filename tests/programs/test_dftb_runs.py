from pathlib import Path

import ase.io
import numpy as np
import pytest
import runs
from runs import CHAIN, WATER, assert_agrees, numbers_after, solve

MOLECULE = WATER.copy()
MOLECULE.pbc = False
SPINS = """SpinPolarisation = Colinear {{ {} }}
SpinConstants {{ ShellResolvedSpin = Yes; H {{ -0.07 }}; O {{ -0.035 -0.03 -0.03 -0.028 }} }}""".replace(";", "\n")
K_POINTS = "KPointsAndWeights = SupercellFolding { 12 0 0  0 1 0  0 0 1  0.5 0 0 }"


def dftb(atoms, settings="", kind="xTB", method="GFN2-xTB", driver="", options=""):
    """A self-consistent run, and then the one that writes H. Returns the band energy that the first printed."""
    ase.io.write("my atoms.gen", atoms)
    lines = Path("my atoms.gen").read_text().split("\n")
    Path("my atoms.gen").write_text("\n".join([*lines[:2], "", *lines[2:]]))

    def run(geometry, more, last):
        own = f'Method = "{method}"\nSCCTolerance = 1e-10\n{more}' if kind == "xTB" else ""
        Path("dftb_in.hsd").write_text(
            f'Geometry = GenFormat {{\n<<< "{geometry}"\n}}\nHamiltonian = {kind} {{\n{own}\n{settings}\n}}\n{last}\n'
        )
        runs.run("dftbplus", "dftb+", may_fail="WriteRealHS" in last)

    run("my atoms.gen", "", f"{driver}\nOptions {{ {options} }}")
    energy = sum(numbers_after("Band energy:", Path("detailed.out").read_text()))
    geometry = "geo_end.gen" if driver else "my atoms.gen"
    run(geometry, "ReadInitialCharges = Yes", f"Options {{ WriteRealHS = Yes\n{options.replace('Write', 'Read')} }}")
    assert not Path("detailed.out").read_text()
    return energy


@pytest.mark.parametrize("method", ["GFN1-xTB", "GFN2-xTB"])
@pytest.mark.parametrize(
    ("settings", "electrons"),
    [
        ("", 8),
        ("Charge = 2", 6),
        ("Charge = 1\n" + SPINS.format("UnpairedElectrons = 1"), [4, 3]),
        (SPINS.format("UnpairedElectrons = 2"), [5, 3]),
        (SPINS.format("UnpairedElectrons = 0\nRelaxTotalSpin = Yes"), [4, 4]),
    ],
    ids=["plain", "charged", "two spins", "fixed moment", "free moment"],
)
def test_a_fresh_folder(settings, electrons, method):
    settings = settings.replace("-0.07", "-0.07 0 0 0") if method == "GFN1-xTB" else settings
    energy = dftb(MOLECULE, settings, method=method)
    assert_agrees(solve(), energy, electrons)
    if method == "GFN1-xTB":
        Path("dftb_pin.hsd").unlink()
        assert_agrees(solve(), energy, electrons)


def test_a_second_run_in_the_folder_with_fewer_spins():
    dftb(MOLECULE, SPINS.format("UnpairedElectrons = 2"))
    energy = dftb(MOLECULE, options="WriteChargesAsText = Yes")
    Path("charges.bin").write_bytes(Path("charges.bin").read_bytes()[:32] + bytes(16))
    assert_agrees(solve(), energy, 8)


@pytest.mark.parametrize("atoms", [CHAIN, *map(runs.chain_on_faces, (0, 1, -1e-13, -3e-11))], ids=range(5))
def test_k_points(atoms):
    energy = dftb(atoms, K_POINTS)
    assert_agrees(solve(), energy, 2, 1e-4)
    runs.assert_overlap_falls_with_distance(".")


def test_moved_atoms():
    energy = dftb(CHAIN, K_POINTS, driver="Driver = GeometryOptimisation { }")
    solved = runs.assert_has_atoms_of_its_step(".", CHAIN, lambda atoms: dftb(atoms, K_POINTS))
    assert_agrees(solved, energy, 2, 1e-4)


def test_without_self_consistency_the_count_is_that_of_the_parameters():
    """They are made up: integrals that fall exponentially, and no repulsion."""
    table = "".join(
        f"9*0.0 {-0.8 * value:.12f} 9*0.0 {value:.12f}\n" for value in np.exp(-0.02 * np.arange(1, 501) * 0.9)
    )
    Path("H-H.skf").write_text(f"0.02, 500\n0.0 0.0 -0.24, 0.0, 3*0.4 2*0.0 1.0\n1.008, 19*0.0\n{table}")
    settings = 'SlaterKosterFiles = Type2FileNames { Separator = "-"; Suffix = ".skf" }\nMaxAngularMomentum { H = "s" }'
    atoms = CHAIN.repeat((2, 1, 1))
    atoms.pbc = False
    energy = dftb(atoms, f"{settings}\nPolynomialRepulsive = SetForAll {{ Yes }}\nCharge = 2", "DFTB")
    assert_agrees(solve(), energy, 2)
