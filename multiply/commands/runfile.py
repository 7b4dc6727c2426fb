"""The run file, which `--report` writes. docs/formats.md describes it."""

from pathlib import Path
from typing import Any

from multiply import Layout
from multiply.codegen import target
from multiply.layout import distribution_of
from shared.base import memory
from shared.base.jit import compiler_clock


def document(
    layout: Layout, source: str, figures: dict[str, Any], calls: int = 1, is_read: bool = True
) -> dict[str, Any]:
    """Returns the run file, with each rank's figures under `measured`. Only rank 0 gets those of the others.

    `calls` is how many alike ones the layout's account covers. Unless the file `is_read`, it lacks the partitions.
    """
    distribution, mine = distribution_of(layout), {"atoms": len(layout.primary)} | figures
    mine |= {"compile_time": compiler_clock.seconds(), "peak_memory": memory.peak()}
    run = distribution.account.document(distribution.team, distribution.domain, mine, calls, is_read)
    return run | {"structure": Path(source).name, "atoms": len(layout), "vector_bits": 8 * target.host().vector_bytes}
