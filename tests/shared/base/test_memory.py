import pytest

from multiply import InputError, Layout, Matrix
from multiply.ranks.team import Team
from shared.base import memory
from tools import systems


def test_every_estimate_made_on_all_ranks_gets_a_ranks_share(monkeypatch):
    """The index of this square takes more than 17 MB."""
    a = Matrix.zeros(Layout(systems.crystal(10), block_size=1), 10)
    monkeypatch.setattr(Team.of(), "on_node", memory.available() // 17_000_000)
    with pytest.raises(InputError, match=r"product's (index|pattern) would take about"):
        a @ a
    assert Team.of().from_first(memory.available) > 100_000_000
