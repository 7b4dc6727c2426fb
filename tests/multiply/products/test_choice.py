"""The choice of a path: the processor's caches, and the weights from a calibration."""

import numpy as np
import pytest

from balance import Machine
from multiply import InputError, Layout, Matrix, Plan
from multiply.codegen import target
from tools import systems


def test_cache_sizes_are_the_processors(tmp_path):
    for number, entry in enumerate(["1 Instruction 64K", "1 Data 32K", "2 Unified 2048K", "3 Unified 0K"]):
        (folder := tmp_path / f"index{number}").mkdir()
        for name, value in zip(("level", "type", "size"), entry.split(), strict=True):
            (folder / name).write_text(f"{value}\n")
    assert [target.cache_bytes(level, tmp_path) for level in (1, 2, 3)] == [32768, 2097152, 32 << 20]


@pytest.mark.parametrize(
    ("size", "dtype", "least_paths"),
    [(4, float, 3), (9, float, 1), (13, float, 1), ({"O": 4, "H": 1}, float, 2), (4, complex, 1)],
)
def test_weights_change_the_path_and_never_the_bits(size, dtype, least_paths, tmp_path, monkeypatch):
    layout, random = Layout(systems.water(40), block_size=size), np.random.default_rng(0)
    a, b = (Matrix.zeros(layout, cutoff, dtype=dtype) for cutoff in (4.0, 3.0))
    for matrix in a, b:
        matrix.values[:] = random.normal(size=len(matrix.values)) * np.exp(1j if dtype is complex else 0)
    expected, paths = Plan(a, b)(a, b).values, set()
    for number, (runs, lists) in enumerate([(1e-6, 1), (1, 1e-6), (1e6, 1e6)]):
        Machine(runs_weight=runs, lists_weight=lists).write(file := tmp_path / f"{number}.json")
        monkeypatch.setenv("HALOMUL_MACHINE", str(file))
        plan = Plan(a, b)
        paths.add(plan.path)
        assert np.array_equal(plan(a, b).values, expected)
    assert len(paths) >= least_paths
    monkeypatch.setenv("HALOMUL_MACHINE", str(tmp_path / "missing.json"))
    with pytest.raises(InputError, match=r"missing\.json"):
        Plan(a, b)
