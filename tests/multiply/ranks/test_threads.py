"""Sharing work among the threads of a rank."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

from multiply.codegen import raw
from multiply.runtime import threads as threads_module
from multiply.runtime.forking import threaded
from multiply.runtime.items import put_back, taken
from multiply.runtime.threads import run, run_with_pauses, share_out
from shared.base import jit

PATIENCE = 30 * 10**9


def count_visits(thread, items, visits, allowed):
    for n in taken(items, thread):
        if n < allowed:
            raw.fetch_and_add(raw.address(visits, n), 1)
        else:
            put_back(items, thread)


def meet(thread, items, arrived, seen, size):
    """Each thread waits until all are here, and notes how many were. The last then takes so many bytes."""
    raw.fetch_and_add(raw.address(arrived, 0), 1)
    end = raw.nanoseconds() + PATIENCE
    while raw.load_shared(raw.address(arrived, 0)) < len(seen) and raw.nanoseconds() < end:
        raw.give_way()
    room = np.zeros(size if thread == len(seen) - 1 else 1, np.uint8)
    seen[thread] = raw.load_shared(raw.address(arrived, 0)) * (raw.address(room, 0) != 0)
    for _ in taken(items, thread):
        pass


with mock.patch.object(jit, "_cached", lambda compiled, _: compiled):  # which would miss changes to this file
    count_visits, meet = threaded(count_visits), threaded(meet)


def meeting(threads, size=1):
    run(meet, threads, threads, np.zeros(1, np.int64), seen := np.zeros(threads, np.int64), size)
    return seen.tolist()


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 7, 100_003])
def test_every_item_is_taken_once(count, threads):
    for _ in range(20):
        run(count_visits, count, threads, visits := np.zeros(count, np.int64), count)
        assert (visits == 1).all()


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_an_item_that_was_put_back_is_taken_after_the_pause(threads):
    visits, allowed, turns = np.zeros(10_000, np.int64), iter(range(0, 10**9, 100)), []

    def progress():
        turns.append(threading.get_ident())
        return len(turns) < 5

    run_with_pauses(count_visits, len(visits), threads, lambda: (visits, next(allowed)), progress)
    assert (visits == 1).all() and next(allowed) > len(visits) and turns == [threading.get_ident()] * 5


def test_mpi_has_its_turns_while_a_loop_runs():
    visits, done = np.zeros(1600, np.int64), []
    run_with_pauses(count_visits, 1600, 1, lambda: (visits, 1600), lambda: done.append(visits.sum()) or True)
    assert len(done) >= 15 and np.diff([0, *done, 1600]).max() <= 101


@pytest.mark.parametrize("pause", [0, 0.02])
def test_all_threads_are_in_a_compiled_loop_at_once(pause):
    for _ in range(5):
        assert meeting(3) == [3, 3, 3]
        time.sleep(pause)


def test_callers_in_several_threads_each_have_their_helpers():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(meeting, [2] * 30)) == [[2, 2]] * 30


@pytest.mark.parametrize("threads", [1, 2])
def test_a_thread_that_cannot_allocate_raises_in_the_caller(threads):
    with pytest.raises(MemoryError):
        meeting(threads, 1 << 60)
    assert meeting(threads) == [threads] * threads


def test_a_loop_does_without_helpers_that_cannot_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads_module, "_idle", [])
    monkeypatch.setattr(threading.Thread, "start", refuse)
    run(count_visits, 100, 4, visits := np.zeros(100, np.int64), 100)
    assert (visits == 1).all()


def test_idle_helpers_go_to_sleep():
    meeting(3)
    time.sleep(0.1)
    helpers = [own for own in threading.enumerate() if own.name == "halomul"]
    clocks = [time.pthread_getcpuclockid(own.ident) for own in helpers]
    before = list(map(time.clock_gettime, clocks))
    time.sleep(0.1)
    assert len(clocks) >= 2 and list(map(time.clock_gettime, clocks)) == before


@pytest.mark.parametrize("pause", [0, 0.02])
def test_every_thread_takes_part_whether_it_polled_or_slept(pause):
    for _ in range(5):
        barrier, seen = threading.Barrier(3, timeout=30), []
        share_out(lambda chunk, thread: seen.append((chunk, thread, barrier.wait())), [0, 1, 2], 3, bool)  # noqa: B023
        assert [sorted(column) for column in zip(*seen, strict=True)] == [[0, 1, 2]] * 3
        time.sleep(pause)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_is_raised_only_when_no_thread_is_still_at_work(failing):
    barrier, ended = threading.Barrier(2, timeout=30), []

    def work(_, thread):
        barrier.wait()
        if thread == failing:
            raise KeyError(thread)
        time.sleep(0.05)
        ended.append(thread)

    with pytest.raises(KeyError):
        share_out(work, [0, 1], 2, bool)
    assert ended == [1 - failing]
