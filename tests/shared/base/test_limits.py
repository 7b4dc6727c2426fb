"""The memory that is left to a job, on made-up copies of /proc and /sys/fs/cgroup."""

import os

import pytest

from shared.base import limits, memory

pytestmark = pytest.mark.quick
MB = 1 << 20


@pytest.fixture(autouse=True)
def write(tmp_path, monkeypatch):
    def written(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(content))

    monkeypatch.setattr(limits, "PROC", tmp_path / "proc")
    monkeypatch.setattr(limits, "GROUPS", tmp_path / "groups")
    for name in ("_control_groups", "_processes_of"):
        monkeypatch.setattr(limits, name, getattr(limits, name).__wrapped__)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "HALOMUL_MEMORY"))]:
        monkeypatch.delenv(name)
    written({"proc/meminfo": f"\nMemAvailable: {64_000 * 1024} kB"})
    return written


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used", "prefix"),
    [
        ("0::/job/step", "groups/job", "memory.max", "memory.current", ""),
        ("4:memory:/job/step", "groups/memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_what_other_ranks_hold_in_a_control_group_is_not_offered(write, line, folder, limit, used, prefix):
    figures = f"anon 1\n{prefix}active_file {100 * MB}\n{prefix}inactive_file {200 * MB}\n"
    write({"proc/self/cgroup": line, f"{folder}/step/{limit}": "max", f"{folder}/memory.stat": figures})
    write({f"{folder}/{limit}": 4000 * MB, f"{folder}/{used}": 3300 * MB})
    assert memory.available() == 1000 * MB
    with memory.shared_by(4):
        assert memory.available() == 250 * MB


@pytest.mark.parametrize(
    ("settings", "room"),
    [
        ({"SLURM_MEM_PER_NODE": "2000"}, 1200),
        ({"SLURM_MEM_PER_CPU": "250", "SLURM_CPUS_ON_NODE": "4"}, 200),
        ({"SLURM_MEM_PER_NODE": "0"}, 64_000),
    ],
)
def test_slurms_limit_holds_without_control_groups(write, monkeypatch, settings, room):
    for name, value in (settings | {"SLURM_JOB_ID": "12"}).items():
        monkeypatch.setenv(name, value)
    for number, (job, held) in enumerate([(12, 300), (12, 500), (123, 900)], os.getpid()):
        write(
            {
                f"proc/{number}/environ": f"A=1\0SLURM_JOB_ID={job}\0",
                f"proc/{number}/status": f"\nVmRSS: {held << 10} kB",
            }
        )
    assert memory.available() == room * MB
