"""The names, arguments and flags that came with bands, and with layouts whose atoms are spread over the ranks."""

import json

import numpy as np
import pytest
from ase import Atoms
from support import succeeds

from multiply import Layout, Matrix
from multiply.bands import Bands, DensityOfStates, band_structure, density_of_states
from multiply.solvers import density_matrix


@pytest.fixture
def chain():
    """Its levels are ±|1 + exp(2πik) / 2|."""
    atoms = Atoms("HLi", [(0, 0, 0), (1, 0, 0)], cell=(2.5, 9, 9), pbc=(1, 0, 0))
    layout = Layout(atoms, block_size=1, indices=[0, 1])
    shifts, hoppings = [(0, 0, 0), (0, 0, 0), (-1, 0, 0), (1, 0, 0)], np.reshape([-1, -1, -0.5, -0.5], (4, 1, 1))
    return Matrix.from_blocks(layout, [0, 1, 0, 1], [1, 0, 1, 0], shifts, hoppings)


def test_spread_atoms(chain):
    assert str(chain.layout.atoms().symbols) == str(chain.layout.atoms(gather=False).symbols) == "HLi"
    assert np.allclose(chain.apply(vectors=[1.0, 0.0]), [0, -1.5])
    result = density_matrix(chain, None, 2, gather=False)
    assert result.populations is None and np.allclose(result.own_populations, 1)


def test_the_functions(chain, tmp_path):
    common = {"hamiltonian": chain, "overlap": None, "electrons": 2, "electrons_per_state": 2, "progress": False}
    bands = band_structure(
        kpoints=[(0.5, 0, 0)], bands=2, window=None, states=True, method="dense", checkpoint=tmp_path, **common
    )
    assert (
        isinstance(bands, Bands) and np.allclose(bands.energies, [[[-0.5, 0.5]]]) and bands.states.shape == (1, 1, 2, 2)
    )
    assert (bands.numbers.tolist(), bands.full, bands.method, bands.kpoints[0, 0]) == ([[1, 2]], (1,), "dense", 0.5)
    dos = density_of_states(
        temperature=0.01, window=(-3, 3), broadening=0.2, parts={"H": [0]}, kgrid=(24, 1, 1), accuracy=0.01,
        method="dense", states=True, **common,
    )  # fmt: skip
    assert isinstance(dos, DensityOfStates) and abs(dos.fermi_level) <= dos.fermi_error < 0.01 and dos.roughness < 0.1
    assert np.allclose(dos.total, 2 * dos.parts["H"]) and np.isclose(np.trapezoid(dos.total[0], dos.energies), 4)
    assert (dos.kgrid, dos.broadening, dos.method) == ((24, 1, 1), 0.2, "dense")
    upper = np.abs(1 + np.exp(2j * np.pi * dos.states.kpoints[:, 0]) / 2)
    assert np.allclose(dos.states.energies[0, :, 1], upper) and np.isclose(dos.weights @ upper**2, 1.25)
    assert np.allclose(np.abs(dos.states.states) ** 2, 0.5)


def test_the_flags(chain, folder):
    chain.write("H.h5")
    common = (
        "H.h5 --overlap none --electrons 2 --energy-unit eV --temperature 300K --kgrid 24 1 1 --method dense --json"
    )
    for flags in "bands --path GX --points 2 --bands 2 --fermi-level 0", "bands --kpoints 0,0,0 1/2,0,0 --window -2 2":
        found = json.loads(
            succeeds("multiply", flags.split()[0], *common.split(), *flags.split()[1:], "--save", "b.json")
        )
        assert np.allclose(found["energies"], [[-1.5, 1.5], [-0.5, 0.5]]) and found["first_band"] == [1, 1]
    flags = "--broadening 0.2 --accuracy 10meV --atoms first=0 -o dos.pdf"
    found = json.loads(succeeds("multiply", "dos", *common.split(), *flags.split()))
    assert abs(found["fermi_level"]) < 1e-6 and np.allclose(found["total"], 2 * np.array(found["parts"]["first"]))
