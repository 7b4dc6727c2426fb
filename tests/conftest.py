import os
from collections import Counter

import pytest

from _halomul import collect_garbage_seldom

os.environ.setdefault("OMP_NUM_THREADS", "1")
collect_garbage_seldom()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("HALOMUL_NO_SKIPS"):
        report.outcome = "failed"
    return report


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    reasons = Counter(
        report.longrepr[2].removeprefix("Skipped: ") for report in terminalreporter.stats.get("skipped", [])
    )
    if reasons:
        terminalreporter.write_line("Skipped " + "; ".join(f"{count}: {reason}" for reason, count in reasons.items()))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def shared_folder(tmp_path):
    """One folder for all ranks."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)
