"""What a caller may choose about a product."""

from dataclasses import dataclass

from multiply.ranks.team import Team
from multiply.storage.pattern import Pattern
from shared.base.errors import InputError, one_of, positive, whole
from shared.base.memory import parse_bytes

KERNELS = ("auto", "maximal", "minimal")
_MOST_THREADS = 4096


@dataclass(frozen=True, eq=False)
class Options:
    threads: int
    cutoff: float | None = None
    pattern: Pattern | None = None
    kernel: str = "auto"
    budget: int | None = None  # bytes for fetched rows of B

    @classmethod
    def checked(
        cls,
        team: Team,
        cutoff: float | None,
        pattern: Pattern | None,
        kernel: str,
        threads: int | None,
        budget: float | str | None,
    ) -> "Options":
        if pattern is not None and cutoff is not None:
            raise InputError("give cutoff= or pattern=, not both")
        threads = team.default_threads() if threads is None else whole("threads", threads)
        if threads > _MOST_THREADS:
            raise InputError(f"threads must be at most {_MOST_THREADS}, not {threads}")
        return cls(
            threads,
            None if cutoff is None else positive("the cut-off", cutoff),
            pattern,
            one_of("kernel", kernel, KERNELS),
            None if budget is None else parse_bytes("the receive budget", budget),
        )

    def shared(self) -> dict[str, object]:
        """The choices that all ranks must make alike."""
        return {"the cut-off": self.cutoff, "kernel": self.kernel, "pattern": self.pattern is None}
