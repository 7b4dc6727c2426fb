"""Threads for the long loops of a balance, with a progress bar. No result depends on how many there are."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 16  # as each counts neighbours in about 100 MB of its own
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def _usual_threads() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(asked) if asked.isdigit() and int(asked) > 0 else min(cores, _MOST_THREADS)


@dataclass(frozen=True)
class Workers:
    show_progress: bool = False
    threads: int = field(default_factory=_usual_threads)

    def bar(self, label: str, total: float) -> Any:
        """It is shown on a terminal alone."""
        from tqdm import tqdm

        return tqdm(total=total, desc=label, bar_format=_BAR, leave=False, disable=None if self.show_progress else True)

    def mapped(self, function: Callable[[T], R], items: Sequence[T], label: str = "") -> list[R]:
        """Returns the results in order. With a label it shows its progress."""
        if len(items) <= 1:
            return list(map(function, items))
        results, pool = [], ThreadPoolExecutor(self.threads)
        try:
            with (self if label else Workers()).bar(label, len(items)) as bar:
                for result in pool.map(function, items):
                    results.append(result)
                    bar.update()
        finally:
            pool.shutdown(cancel_futures=True)
        return results
