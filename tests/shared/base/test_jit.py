"""The compile cache."""

from support import succeeds


def test_unlike_nodes_share_a_cache_without_sharing_code(tmp_path):
    script = "from shared.space.neighbours import row_sums; import numpy as n; "
    script += "print(row_sums(n.array([0, 2]), n.array([1, 1]), n.array([0, 21])))"
    (tmp_path / "use.py").write_text(script)
    for env in ({}, {"NUMBA_CPU_NAME": "generic"}, {}):
        assert succeeds("use", cwd=tmp_path, env=env | {"HALOMUL_CACHE": str(tmp_path / "cache")}) == "[42]\n"
        for entry in (tmp_path / "cache").rglob("*.nbc"):
            entry.write_bytes(b"damaged")
    assert len(list((tmp_path / "cache").iterdir())) == 2
