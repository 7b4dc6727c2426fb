"""The run file, which `--report` writes. docs/formats.md describes it."""

from pathlib import Path
from typing import Any

from multiply import Layout
from multiply.kernels import target
from multiply.layout import distribution_of
from shared.base import memory
from shared.base.jit import compiler_clock


def document(layout: Layout, source: str, figures: dict[str, Any], calls: int = 1) -> dict[str, Any]:
    """With each rank's figures under `measured`. Only rank 0 gets those of the others.

    `calls` is how many alike ones the layout's account covers.
    """
    distribution, mine = distribution_of(layout), {"atoms": len(layout.primary)} | figures
    mine |= {"compile_time": compiler_clock.seconds(), "peak_memory": memory.peak()}
    run = distribution.account.document(distribution.team, distribution.domain.partitions, mine, calls)
    return run | {"structure": Path(source).name, "atoms": len(layout), "vector_bits": 8 * target.host().vector_bytes}
