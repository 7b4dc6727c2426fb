"""Sharing work among the threads of a rank."""

import threading
import time

import pytest

from multiply.ranks.threads import share_out


@pytest.mark.parametrize("pause", [0, 0.02])
def test_every_thread_takes_part_whether_it_polled_or_slept(pause):
    for _ in range(5):
        meeting, seen = threading.Barrier(3, timeout=30), []
        share_out(lambda chunk, thread: seen.append((chunk, thread, meeting.wait())), [0, 1, 2], 3)  # noqa: B023
        assert [sorted(column) for column in zip(*seen, strict=True)] == [[0, 1, 2]] * 3
        time.sleep(pause)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_is_raised_only_when_no_thread_is_still_at_work(failing):
    meeting, ended = threading.Barrier(2, timeout=30), []

    def work(_, thread):
        meeting.wait()
        if thread == failing:
            raise KeyError(thread)
        time.sleep(0.05)
        ended.append(thread)

    with pytest.raises(KeyError):
        share_out(work, [0, 1], 2)
    assert ended == [1 - failing]
