import hashlib
import os
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from _halomul import collect_garbage_seldom
from shared.base.errors import in_command

os.environ.setdefault("OMP_NUM_THREADS", "1")
collect_garbage_seldom()


def pytest_addoption(parser):
    parser.addoption("--third", type=int, choices=range(3), help="of each test that has more than four cases")
    parser.addoption("--spread", action="store_true", help="let no rank keep all the atoms, even if it gives them all")


@pytest.fixture(scope="session", autouse=True)
def spread_if_asked(pytestconfig):
    if not pytestconfig.getoption("spread"):
        return
    from multiply.storage import given

    def dealt(team, system, usual=given.from_system):
        if system.repeat != (1, 1, 1):
            return usual(team, system)
        cell, own = system.cell, np.arange(team.rank, len(system), team.size)
        share = replace(cell.subset(cell.positions[own]), numbers=cell.numbers[own])
        with team.deferring_if_not_yet():
            return given.from_shares(team, share, own, system.sizes[own], given.Origin(sizes_given=system.sizes_given))

    given.from_system = dealt


def pytest_collection_modifyitems(config, items):
    """The cases are dealt in an order that follows none of their parameters."""
    third, cases = config.getoption("third"), defaultdict(list)
    if third is None:
        return
    for item in sorted(items, key=lambda item: hashlib.sha256(item.name.encode()).digest()):
        cases[item.path, item.originalname].append(item)
    kept = {item for own in cases.values() for item in (own[third::3] if len(own) > 4 else own)}
    items[:] = [item for item in items if item in kept]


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


@pytest.fixture(autouse=True)
def as_a_library():
    """Some tests run a command in this process, after which messages would name flags."""
    in_command.set(False)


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
