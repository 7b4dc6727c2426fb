from pathlib import Path

import pytest
import runs
from runs import CHAIN, WATER, assert_agrees, numbers_after, rows, solve
from support import data

FILES = {
    "H": ("H_ONCV_PBE-1.0.upf", "H_gga_6au_60Ry_2s1p.orb"),
    "O": ("O_ONCV_PBE-1.0.upf", "O_gga_6au_60Ry_2s2p1d.orb"),
}
H = "OUT.ABACUS/data-HR-sparse_SPIN0.csr"


def abacus(atoms, points=1, calculation="scf", **settings):
    """Returns the band energies that it printed."""
    kinds = list(dict.fromkeys(atoms.symbols))
    species = "".join(f"{kind} 1 {FILES[kind][0]}\n" for kind in kinds)
    orbitals = "".join(f"{FILES[kind][1]}\n" for kind in kinds)
    positions = ""
    for kind in kinds:
        own = atoms.get_scaled_positions(wrap=False)[atoms.symbols == kind]
        positions += f"{kind}\n0.5\n{len(own)}\n" + "".join(f"{rows([point])} 1 1 1\n" for point in own)
    Path("STRU").write_text(
        f"ATOMIC_SPECIES\n{species}\nNUMERICAL_ORBITAL\n{orbitals}\nLATTICE_CONSTANT 1.8897261\n"
        f"LATTICE_VECTORS\n{rows(atoms.cell)}\nATOMIC_POSITIONS Direct\n{positions}"
    )
    Path("KPT").write_text(f"K_POINTS\n0\nGamma\n{points} 1 1 0 0 0\n")
    pseudo = data("programs/runs/pseudo")
    settings |= {"basis_type": "lcao", "pseudo_dir": pseudo, "orbital_dir": pseudo, "calculation": calculation}
    settings |= {"ecutwfc": 20, "scf_thr": 1e-8, "out_mat_hs2": 1, "smearing_method": "fd", "smearing_sigma": 0.001}
    Path("INPUT").write_text("INPUT_PARAMETERS\n" + "".join(f"{name} {value}\n" for name, value in settings.items()))
    runs.run("abacus", "abacus")
    return numbers_after("E_band", Path(f"OUT.ABACUS/running_{calculation}.log").read_text())


@pytest.mark.parametrize(
    ("settings", "electrons"),
    [
        ({}, 8),
        ({"nelec": 6}, 6),
        ({"nspin": 2, "nelec_delta": -1}, [4, 3]),
        ({"nspin": 2, "nelec": 9, "nelec_delta": -1, "nupdown": 2}, [5, 3]),
        ({"nspin": 4, "noncolin": 1}, 8),
    ],
    ids=str,
)
def test_water(settings, electrons):
    water = WATER.copy()
    water.cell *= 1.7  # so that Γ is the limit
    (energy,) = abacus(water, **settings)
    assert_agrees(solved := solve(), energy, electrons)
    assert solved.atoms.positions == pytest.approx(WATER.positions, abs=1e-6)


@pytest.mark.parametrize("atoms", [CHAIN, *map(runs.chain_on_faces, (0, 1, -1e-13, -3e-11))], ids=range(5))
def test_k_points(atoms):
    (energy,) = abacus(atoms, 8)
    assert_agrees(solve(), energy, 2, 2e-3)
    runs.assert_overlap_falls_with_distance(".")


def test_gamma_alone_explains_its_band_energy():
    (energy,) = abacus(CHAIN)
    solved = solve(".", "--repeat", 2, 1, 1)
    assert not solved.warnings and abs(solved.figures["energy"] / 2 - energy) > 0.01


def test_a_second_run_in_the_folder_and_an_edited_structure():
    abacus(CHAIN, 8, "relax", nspin=2, nelec=3, relax_nmax=1)
    (energy,) = abacus(CHAIN, 8)
    Path("STRU").write_text(Path("STRU").read_text().replace("1.8897261", "2.5"))
    assert_agrees(solved := solve(), energy, 2, 2e-3)
    assert solved.atoms.cell[:] == pytest.approx(CHAIN.cell[:], abs=1e-4)


DYNAMICS = {"calculation": "md", "md_nstep": 2, "md_tfirst": 300, "md_dt": 1, "md_type": "nve"}


@pytest.mark.parametrize(
    "settings",
    [
        {"calculation": "relax", "relax_nmax": 3},
        {"calculation": "cell-relax", "relax_nmax": 2},
        DYNAMICS,
        DYNAMICS | {"md_type": "npt", "md_pfirst": 1, "md_pfreq": 0.02, "out_app_flag": 0},
    ],
    ids=["relaxed", "relaxed cell", "dynamics", "at pressure, with a file for each step"],
)
def test_moved_atoms(settings):
    first = CHAIN.copy()
    first.positions[1, 0] += 0.2
    energies = abacus(first, 8, **settings)
    solved = runs.assert_has_atoms_of_its_step(".", first, lambda atoms: abacus(atoms, 8), 1e-4)
    assert solved.figures["energy"] == pytest.approx(energies[-1], abs=5e-3) and "differ" not in solved.warnings
    assert solved.figures["printed"]["band_energy"] == energies[-1]


def test_restarted_dynamics():
    abacus(CHAIN, 8, **DYNAMICS, md_restartfreq=1)
    abacus(CHAIN, 8, **DYNAMICS | {"md_nstep": 3}, md_restart=1)
    runs.assert_has_atoms_of_its_step(H, CHAIN, lambda atoms: abacus(atoms, 8), 1e-4)
