"""Balancing from a CONQUEST run's own input."""

import json
import re
import shutil

import numpy as np
import pytest
from support import data, refuses, succeeds

from balance import InputWarning, balance
from balance.model import conquest
from shared.formats.conquest import BOHR
from shared.system import load_system

PRINTED = {  # by CONQUEST 1.4
    "water64": ({"H": 1, "O": 4}, {"L": 12, "S": 14.04343671, "H": 14.04343671, "T": 13.45452796, "AP": 13.74898233}),
    "si64": (4, {"L": 11, "S": 10.36, "H": 10.36, "T": 9.60681313, "AP": 9.98340657}),
}


@pytest.fixture
def run(folder):
    for name in ("Conquest_input", "coords.dat", "Si.ion"):
        shutil.copyfile(data(f"conquest/si64/{name}"), name)
    return folder / "Conquest_input"


@pytest.mark.parametrize("name", PRINTED)
def test_sizes_and_ranges_are_those_that_conquest_printed(name):
    job = balance(data(f"conquest/{name}/Conquest_input"), 1).job
    sizes, ranges = PRINTED[name]
    assert job["block_size"] == sizes and job["conquest"]["ranges_in_bohr"] == pytest.approx(ranges, rel=1e-8)
    products = [job, *job["also"]]
    assert sum(product["weight"] for product in products) * 298 == pytest.approx(1447)  # the calls in all
    longest = [(2 * ranges["L"] + ranges["S"]), ranges["L"] + ranges["S"], ranges["L"]]
    (found,) = (p for p in products if np.allclose([p["ra"], p["rb"], p["rc"]], BOHR * np.array(longest)))
    assert (found["kernel"], 298 * found["weight"]) == ("minimal", pytest.approx(95))


def test_one_command_is_enough_and_flags_override_it(run):
    said = succeeds("balance", run, "--ranks", 3, "--conquest", "parts.dat", "--effort", 0.1, "-o", "b.json")
    assert all(words in said for words in ("S 10.3600", "PartitionMethod File", "IO.Partitions parts.dat", "nominal"))
    assert run.with_name("parts.dat").read_text().split("\n")[1] == "3"
    again = json.loads(succeeds("balance", "coords.dat", "--start", "b.json", "--effort", 0.01, "--json"))
    assert again["search"]["old_T"] == pytest.approx(json.loads(run.with_name("b.json").read_text())["predicted"]["T"])

    run.with_name("Si.ion").unlink()
    assert "Si.ion" in refuses("balance", run, "--ranks", 3)
    flags = "--ra", 5, "--rb", 3, "--block-size", 9, "--flop-rate", 1e9, "--grid", 2, 2, 2
    record = json.loads(succeeds("balance", run, "--ranks", 1, *flags, "--json"))
    assert (record["job"]["ra"], record["job"]["block_size"], record["job"]["also"]) == (5, 9, [])
    assert (record["machine"]["flop_rate"], record["grid"]) == (1e9, [2, 2, 2])


@pytest.mark.parametrize(("size", "rate"), [(4, 2.9e9), (9, 5.8e9), (13, 8.7e9)])
def test_the_kernel_runs_at_its_measured_rates(run, size, rate):
    machine = conquest.machine_for(load_system(run, size))
    assert 2 * size**3 / (machine.triplet_time + 2 * size**3 / machine.flop_rate) == pytest.approx(rate)


def share_of_products(predicted, rest=0):
    return sum(predicted["flops"]) / 2.9e9 / (sum(predicted["compute"]) + rest)


@pytest.mark.parametrize(("reach", "repeat", "measured"), [(16, 1, 0.9), (11, 2, 0.75)])
def test_the_measured_crystals_are_reproduced(run, reach, repeat, measured):
    """The model was fitted to the first."""
    run.write_text(f"DM.L_range {reach}\n" + re.sub(r"(?im)^DM.L_range.*$", "", run.read_text()))
    predicted = balance(run, 1, repeat=(repeat,) * 3, grid=(2, 2, 2), effort=0.02).record["predicted"]
    assert share_of_products(predicted) == pytest.approx(measured, abs=0.06)


def test_the_measured_cluster_is_reproduced(run):
    """With the integration grid, products were a quarter of that run. Partitions of 16³ made it 11 to 37% slower."""
    from tools import systems

    positions = systems.cluster(400).positions / BOHR
    rows = "".join(f"{x:f} {y:f} {z:f} 1 T T T\n" for x, y, z in (positions - positions.min(axis=0) + 8) / 62.16)
    run.with_name("coords.dat").write_text(f"62.16 0 0\n0 62.16 0\n0 0 62.16\n400\n{rows}")
    chosen, fine = (balance(run, 2, grid=grid, effort=0.02).record["predicted"] for grid in (None, (16, 16, 16)))
    system = load_system(run)
    of_point = conquest.point_time(conquest.overheads(conquest.machine_for(system), calls=298))
    on_grid = of_point * np.prod(conquest.grid_points(system.run, system))
    assert 0.25 < share_of_products(chosen, on_grid) < 0.4  # the model, which is fitted to crystals, errs high
    assert 1.11 < (fine["T"] + on_grid / 2) / (chosen["T"] + on_grid / 2) < 1.37


def test_a_species_block_and_the_grid_change_the_ranges(run):
    more = "%block Si\nAtom.NumberOfSupports 2\nAtom.InvSRange 6.5\nAtom.MultisiteRange 3\n%endblock\n"
    more += "".join(f"Grid.PointsAlong{axis} 40\n" for axis in "XYZ")
    run.write_text(run.read_text() + more)
    job = balance(run, 1, grid=(1, 1, 1)).job
    ranges, rounded = job["conquest"]["ranges_in_bohr"], 11 * 20.72 / 40
    assert (job["block_size"], ranges["S"], ranges["T"]) == (2, pytest.approx(2 * rounded), 13)
    run.write_text(run.read_text().replace("ordern", "diagon") + "Basis.MultisiteSF\n")
    with pytest.warns(InputWarning, match="linear scaling"):
        found = balance(run, 1, grid=(1, 1, 1)).job["conquest"]
    assert found["ranges_in_bohr"]["S"] == pytest.approx(2 * (rounded + 3)) and len(found["calls"]) == 2
