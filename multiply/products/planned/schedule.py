"""One rank's arithmetic for a product: its stages, and the chosen path through each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from multiply.products.planned import panels, staging
from multiply.products.planned.choice import Choice
from multiply.products.planned.kernels.run_loop import Values
from multiply.products.planned.paths import Lists, Path, Runs
from multiply.products.planned.triplets import Triplets
from multiply.runtime.threads import share_out


class Schedule:
    def __init__(self, triplets: Triplets, choice: Choice, dtype: np.dtype, budget: int | None, threads: int) -> None:
        self._labels = len(triplets.a.halo)
        self.stages, offsets, self.buffer_length = staging.plan_stages(
            triplets.rows, triplets.wanted(), dtype.itemsize, budget
        )
        messages = [message for stage in self.stages for message in stage.messages]
        self.fetched_bytes = dtype.itemsize * sum(m.end_value - m.first_value for m in messages)
        self.halo_ranks, self.messages = len({m.rank for m in messages}), len(messages)

        arguments = triplets, self.stages, offsets, dtype, threads
        self.path: Path
        if choice.form and panels.fits(triplets, choice.form):
            self.path = panels.Panels(*arguments, choice.form)
        else:  # lists sum in the same order as panels
            self.path = Runs(*arguments) if choice.path == "runs" else Lists(*arguments)

    def multiply(self, stage: int | None, values: Values, scratches: list[Any], progress: Callable[[], bool]) -> None:
        """Do one stage's arithmetic, or with `None` that of the interior rows.

        There is a thread for each of the path's scratches. `progress` is called between chunks
        for as long as it returns true.
        """
        path, first, end = self.path, 0, self._labels
        if stage is not None:
            first, end = self.stages[stage].first_label, self.stages[stage].end_label

        def multiply(chunk: Any, thread: int) -> None:
            path.multiply(chunk, first, end, values, scratches[thread])

        share_out(multiply, path.chunks[0 if stage is None else stage + 1], len(scratches), progress)
