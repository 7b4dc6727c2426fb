import numpy as np
import pytest

from multiply import InputError, Layout, Matrix
from multiply.ranks.team import Team
from multiply.runtime import buffers
from shared.base import memory
from tools import systems


def test_every_estimate_made_on_all_ranks_gets_a_ranks_share(monkeypatch):
    """The index of this square takes more than 17 MB."""
    a = Matrix.zeros(Layout(systems.crystal(10), block_size=1), 10)
    monkeypatch.setattr(Team.of(), "on_node", memory.available() // 17_000_000)
    with pytest.raises(InputError, match=r"product's (index|pattern) would take about"):
        a @ a
    assert Team.of().from_first(memory.available) > 100_000_000


@pytest.fixture
def readings(monkeypatch):
    """How often the system has been asked. It reports 8 GB."""
    calls = []
    monkeypatch.setattr(memory, "_reading", memory._Reading())
    monkeypatch.setattr(memory, "_TRUSTED_SECONDS", 1000)
    monkeypatch.setattr(memory, "available", lambda: calls.append(1) or 8_000_000_000)
    return calls


def test_the_system_is_asked_again_after_an_eighth_of_its_room(readings):
    counts = []
    for _ in range(5):
        memory.require(300_000_000, "a page")
        counts.append(len(readings))
    assert counts == [1, 1, 1, 1, 2]


def test_an_answer_does_not_hold_for_more_sharers_or_for_long(readings, monkeypatch):
    memory.require(20_000_000, "a page")
    monkeypatch.setattr(memory, "_TRUSTED_SECONDS", 0)
    with memory.shared_by(2):
        memory.require(20_000_000, "a page")
    memory.require(20_000_000, "a page")
    assert len(readings) == 3


def test_a_buffer_that_lies_idle_is_not_taken_to_be_memory_in_hand(monkeypatch):
    """Its pages may never have been touched."""
    buffers.recycled(size := 20_000_000, np.dtype(np.uint8))  # and dropped at once
    with monkeypatch.context() as fixed, pytest.raises(InputError, match="a parcel would take about 20 MB"):
        fixed.setenv("HALOMUL_MEMORY", "1MB")
        buffers.for_message(size, np.dtype(np.uint8), "a parcel")
    buffers.recycled(size, np.dtype(np.uint8))
    monkeypatch.setattr(memory, "_reading", memory._Reading())
    monkeypatch.setattr(memory, "available", lambda: 1000)
    with pytest.raises(InputError, match="a parcel would take about 20 MB"):
        buffers.for_message(size, np.dtype(np.uint8), "a parcel")


def test_idle_buffers_make_way_for_a_new_one_of_another_size(monkeypatch):
    monkeypatch.setattr(buffers, "_idle", idle := [])
    held = [buffers.recycled(size, np.dtype(np.uint8)) for size in (80_000_000, 1_000_000)]
    del held[0], held[0]
    held.append(buffers.recycled(4_000_000, np.dtype(np.uint8)))
    assert list(map(len, idle)) == [1 << 20]


def test_the_buffer_that_was_in_use_last_is_taken_first_and_released_last(monkeypatch):
    monkeypatch.setattr(buffers, "_idle", [])
    monkeypatch.setattr(buffers, "_MOST_IDLE", 3 << 20)
    held = [buffers.recycled(1_000_000, np.dtype(np.uint8)) for _ in range(4)]
    addresses, view = [buffer.ctypes.data for buffer in held], held[0][5:].view(np.int8)
    del held[0], held[0], held[0], held[0]
    del view  # which kept the first in use
    assert [mapping.address for mapping in buffers.mappings(1_000_000, 0, 9)] == [addresses[n] for n in (0, 3, 2)]
