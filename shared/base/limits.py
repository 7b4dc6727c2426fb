"""How much more memory this job may take on its node, by the system, its control groups and Slurm."""

import contextlib
import functools
import os
import time
from collections.abc import Iterator
from pathlib import Path

PROC, GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_NO_LIMIT = 1 << 60  # the first version of control groups says so with a huge number
_LISTING_LASTS = 60  # seconds, for which a job's processes are taken to be the same


def kilobytes(path: str | Path, field: str) -> int | None:
    """Returns a field of a file like /proc/meminfo, in bytes."""
    with contextlib.suppress(OSError, IndexError, ValueError), open(path, "rb", buffering=0) as file:
        return 1024 * int(file.read().partition(f"\n{field}:".encode())[2].split(maxsplit=1)[0])
    return None


@functools.cache
def _control_groups() -> list[tuple[Path, int]]:
    """Each level at which a container or a batch system sets a limit, with that limit."""
    found = {}
    with contextlib.suppress(OSError):
        for line in (PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents) if not controllers or "memory" in controllers else ():
                for file in (GROUPS / level / "memory.max", GROUPS / "memory" / level / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        found[file.parent] = int(file.read_text())
    return [(folder, limit) for folder, limit in found.items() if limit < _NO_LIMIT]


def _used_in(group: Path) -> int:
    """Returns what all its processes hold. Cached files do not count, as the system would drop them first."""
    for name, prefix in (("memory.current", ""), ("memory.usage_in_bytes", "total_")):
        with contextlib.suppress(OSError, ValueError):
            figures = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
            cached = sum(int(figures.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
            return int((group / name).read_text()) - cached
    return kilobytes(PROC / "self/status", "VmRSS") or 0


def _slurm_limit() -> int:
    """Returns that of --mem or --mem-per-cpu, or 0. Some sites kill a job for passing it, with no control group."""
    with contextlib.suppress(KeyError, ValueError):
        return int(os.environ["SLURM_MEM_PER_NODE"]) << 20
    with contextlib.suppress(KeyError, ValueError):
        return int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20
    return 0


@functools.lru_cache(maxsize=1)
def _processes_of(job: str, period: int) -> list[Path]:
    """Returns the folders of a Slurm job's processes on this node. They are looked for once in each period."""
    found, mark = [PROC / str(os.getpid())], f"SLURM_JOB_ID={job}".encode()
    for folder in PROC.glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (
                folder != found[0]
                and folder.stat().st_uid == os.getuid()
                and mark in (folder / "environ").read_bytes().split(b"\0")
            ):
                found.append(folder)
    return found


def _rooms() -> Iterator[int]:
    yield kilobytes(PROC / "meminfo", "MemAvailable") or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    yield from (limit - _used_in(group) for group, limit in _control_groups())
    if (limit := _slurm_limit()) and not any(enforced <= limit for _, enforced in _control_groups()):
        processes = _processes_of(os.environ.get("SLURM_JOB_ID", ""), int(time.monotonic() / _LISTING_LASTS))
        yield limit - sum(kilobytes(folder / "status", "VmRSS") or 0 for folder in processes)


def on_node() -> int:
    """Returns the bytes that all the job's processes together may still allocate."""
    return min(_rooms())
