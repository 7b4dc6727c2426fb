"""One rank's arithmetic for a product: its stages, and the chosen path through each."""

from collections.abc import Callable

import numpy as np

from multiply.engine import panelled, staging
from multiply.engine.choice import Choice
from multiply.engine.paths import Lists, Path, Runs
from multiply.engine.triplets import Triplets
from multiply.kernels.rows import Values
from multiply.ranks.threads import share_out


class Schedule:
    def __init__(self, triplets: Triplets, choice: Choice, dtype: np.dtype, budget: int | None, threads: int) -> None:
        self.threads, self._labels = threads, len(triplets.a.halo)
        self.stages, offsets, self.buffer_length = staging.plan_stages(
            triplets.rows, triplets.wanted(), dtype.itemsize, budget
        )
        messages = [message for stage in self.stages for message in stage.messages]
        self.fetched_bytes = dtype.itemsize * sum(m.end_value - m.first_value for m in messages)
        self.halo_ranks, self.messages = len({m.rank for m in messages}), len(messages)

        arguments = triplets, self.stages, offsets, dtype, threads
        self.path: Path
        if choice.form and panelled.fits(triplets, choice.form):
            self.path = panelled.Panels(*arguments, choice.form)
        else:  # lists sum in the same order as panels
            self.path = Runs(*arguments) if choice.path == "runs" else Lists(*arguments)

    def multiply(self, stage: int | None, values: Values, progress: Callable[[], bool]) -> None:
        """Do one stage's arithmetic, or with `None` that of the interior rows.

        `progress` is called between chunks for as long as it returns true.
        """
        chunks, first, end = self.path.chunks[0], 0, self._labels
        if stage is not None:
            chunks, first, end = (
                self.path.chunks[stage + 1],
                self.stages[stage].first_label,
                self.stages[stage].end_label,
            )
        share_out(lambda chunk, n: self.path.multiply(chunk, first, end, values, n), chunks, self.threads, progress)
