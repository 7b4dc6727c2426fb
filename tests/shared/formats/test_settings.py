"""Ordinary files that were once misread. The right values for CIF are gemmi's, and those for CONQUEST its source's."""

import json

import numpy as np
import pytest
from ase import Atoms
from support import FIXTURES, data, succeeds

from balance import Bundles, balance
from balance.model import conquest
from multiply import InputError
from shared.base.errors import InputWarning
from shared.formats.structures import read_structure
from shared.system import load_system

pytestmark = pytest.mark.quick

AWKWARD = FIXTURES / "awkward"


def test_a_space_groups_name_gives_its_origin():
    found = read_structure(AWKWARD / "diamond_origin2.cif")
    distances = Atoms(found.numbers, found.positions, cell=found.cell, pbc=True).get_all_distances(mic=True)
    assert len(found) == 8 and np.sort(distances)[:, 1:5] == pytest.approx(2.352, abs=1e-3)


@pytest.mark.parametrize("name", ["p21n.cif", "p21n_name_only.cif"])
def test_a_space_groups_name_gives_its_setting(name):
    found = read_structure(AWKWARD / name)
    assert len(found) == 4 and np.abs(found.fractional() - [0.39, 0.67, 0.29]).max(axis=1).min() < 1e-9


def test_a_dot_for_a_coordinate_is_named():
    with pytest.raises(InputError, match=r"'\.' for its x"):
        read_structure(AWKWARD / "dot_for_zero.cif")


def test_reduced_masses_are_no_hydrogens():
    with pytest.warns(InputWarning, match="reduced units"):
        assert not read_structure(AWKWARD / "reduced_masses.data").numbers.any()


def test_conquests_grid_spacing_and_file_names():
    system = load_system(AWKWARD / "conquest-grid-spacing/Conquest_input")
    ranges = conquest.ranges(system.run, system)
    assert (ranges["S"], ranges["AP"]) == pytest.approx((10.545, 10.2725), abs=1e-3)
    assert len(read_structure(AWKWARD / "conquest-brackets/Conquest_input")) == 8


@pytest.mark.parametrize("after", ["energy: -5.07\n", "\n1 2 1.0\n$end\n", "END\n"])
def test_text_after_the_last_atom(tmp_path, after):
    (path := tmp_path / "a.xyz").write_text(f"2\n\nH 0.0 0.0 0.0\nH 0.0 0.0 0.7\n{after}")
    assert read_structure(path).positions[1, 2] == 0.7


def test_an_atom_beyond_the_count_is_still_refused(tmp_path):
    (path := tmp_path / "a.xyz").write_text("1\n\nH 0.0 0.0 0.0\nH 0.0 0.0 0.7\n")
    with pytest.raises(InputError, match="line 4"):
        read_structure(path)


def test_stru_without_vectors():
    found = read_structure(data("programs/abacus/MoS2/STRU"))  # these figures are in the run's log
    assert found.numbers.tolist() == [42, 16, 16]
    assert np.allclose(found.cell / 3.16003, [[1, 0, 0], [-0.5, 0.866025, 0], [0, 0, 12]], atol=1e-4)
    assert np.allclose(found.positions[2] / 3.16003, [0.5, 0.288675, 2.950838], atol=1e-4)


def test_a_null_cut_off_in_a_bundle_file_names_the_file(tmp_path):
    document = balance(AWKWARD / "diamond_origin2.cif", 2, 3.0, 3.0, method="rcb").document()
    document["job"]["ra"] = None
    (path := tmp_path / "b.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"b\.json.*'ra' is null"):
        Bundles.read(path)


@pytest.mark.parametrize("encoding", ["ascii", "latin-1"])
def test_a_terminal_without_our_signs(encoding):
    assert "Gamma" in succeeds("multiply", "density", "--help", env={"PYTHONIOENCODING": encoding}, encoding=encoding)
