"""The run file, which `--report` writes. docs/formats.md describes it."""

from pathlib import Path
from typing import Any

from multiply import Layout
from multiply.kernels import target
from multiply.layout import home_of
from shared.base import memory
from shared.base.jit import compiler_clock
from shared.runs import FORMAT, VERSION


def document(layout: Layout, source: str, figures: dict[str, Any]) -> dict[str, Any]:
    """With each rank's figures under `measured`. Only rank 0 gets those of the others."""
    mine = {"atoms": len(layout.primary)} | figures
    mine |= {"compile_time": compiler_clock.seconds(), "peak_memory": memory.peak()}
    by_rank = home_of(layout).team.collect(mine)
    return {
        "format": FORMAT,
        "version": VERSION,
        "structure": Path(source).name,
        "atoms": len(layout),
        "ranks": layout.ranks,
        "grid": list(layout.grid),
        "vector_bits": 8 * target.host().vector_bytes,
        "measured": {name: [rank[name] for rank in by_rank] for name in mine},
    }
