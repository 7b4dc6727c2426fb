"""What is to be balanced: the atoms, the products and their counted work."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from balance.model import workload
from balance.model.cost import Model, haloes
from balance.model.machine import Machine, Overheads
from balance.model.operands import Cutoff, FromFile, Operand
from balance.workers import Workers
from shared import sizes
from shared.base.errors import InputError, argument, positive
from shared.base.output import PathLike
from shared.formats.matrices import is_matrix_file
from shared.space.neighbours import require_positions
from shared.space.partitions import Partitions, automatic_grid
from shared.system import System


class Job:
    """`a` and `b` are each a cut-off or a matrix file. A `mix` entry is (ra, rb, rc or None, weight)."""

    def __init__(
        self,
        system: System,
        a: float | PathLike | None,
        b: float | PathLike | None,
        rc: float | None,
        mix: Sequence[Any],
        dtype: DTypeLike | None,
        overheads: Overheads | None = None,
    ) -> None:
        self.system, self.overheads = system, overheads or Overheads()
        self._files: dict[str, FromFile] = {}
        if a is None and b is None and not mix and is_matrix_file(system.name):
            a = b = system.name
        if (a is None) != (b is None) or (a is None and (not mix or rc is not None)):
            ra, a, rb, b = map(argument, ("ra", "a", "rb", "b"))
            raise InputError(f"a product needs both factors: give {ra} or {a}, and {rb} or {b}")
        if not all(isinstance(entry, Sequence) and len(entry) == 4 for entry in mix):
            raise InputError("each product of a mix is (ra, rb, rc or None, weight)")
        self._given = [(a, b, rc, 1.0)] * (a is not None) + [tuple(entry) for entry in mix]
        self._products = [
            (
                self._operand("ra", a),
                self._operand("rb", b),
                None if rc is None else self._cutoff("rc", rc),
                positive("a weight", weight),
            )
            for a, b, rc, weight in self._given
        ]
        for left, right, *_ in self._products:
            if not np.array_equal(left.widths, right.heights):
                raise InputError("the block sizes of A's columns and B's rows differ")
        natural = (
            np.result_type(np.float32, *(file.dtype for file in self._files.values())) if self._files else np.float64
        )
        self.dtype = sizes.checked_dtype(natural if dtype is None else dtype)
        self.workers = Workers()
        self._workloads: list[workload.Workload] = []

    def _cutoff(self, name: str, value: object) -> float:
        require_positions(self.system.geometry)
        return positive(name, value)

    def _operand(self, name: str, given: Any) -> Operand:
        if not isinstance(given, str) and not hasattr(given, "__fspath__"):
            return Cutoff(self.system.sizes, self.system.sizes, self._cutoff(name, given))
        if str(given) not in self._files:
            self._files[str(given)] = FromFile(given, self.system)
        return self._files[str(given)]

    @property
    def workloads(self) -> list[workload.Workload]:
        if not self._workloads:
            geometry = replace(self.system.geometry, placed=True)  # stand-in positions still bound C's size
            partitions = Partitions(geometry, automatic_grid(geometry, 1))
            self._workloads = [workload.count(self.workers, partitions, *product) for product in self._products]
        return self._workloads

    def models(self, grids: list[Partitions], machine: Machine, ranks_per_node: int = 1) -> Iterator[Model]:
        """Yields one for each grid."""
        needs, constants = (
            haloes(self.workers, grids, self.workloads),
            (self.dtype.itemsize, self.system.sizes, self.overheads),
        )
        for partitions in grids:
            yield Model(partitions, self.workloads, needs.pop(0), machine, *constants, ranks_per_node)

    def model(self, partitions: Partitions, machine: Machine, ranks_per_node: int = 1) -> Model:
        return next(self.models([partitions], machine, ranks_per_node))

    def record(self) -> dict[str, Any]:
        """Describes the job for the bundle file. The first product is the one that `multiply` runs by default."""

        def described(given: tuple[Any, ...], counted: workload.Workload) -> dict[str, Any]:
            names = {name: str(x) if str(x) in self._files else None for name, x in zip("ab", given, strict=False)}
            radii = {
                f"r{name}": None if names.get(name) or x is None else float(x)
                for name, x in zip("abc", given, strict=False)
            }
            return (
                radii
                | {name: file for name, file in names.items() if file}
                | {"kernel": counted.kernel, "weight": counted.weight}
            )

        products = [described(*pair) for pair in zip(self._given, self.workloads, strict=True)]
        system = self.system
        one_cell = system.sizes[: len(system.cell)]
        by_atom = one_cell if np.array_equal(np.resize(one_cell, len(system.sizes)), system.sizes) else system.sizes
        block_size = sizes.shortest(by_atom, system.geometry.numbers[: len(by_atom)])
        return (
            products[0]
            | {
                "block_size": block_size,
                "repeat": list(system.repeat),
                "dtype": self.dtype.name,
                "also": products[1:],
            }
            | ({"gamma": True} if system.geometry.gamma else {})
            | ({"overheads": self.overheads._asdict()} if any(self.overheads) else {})
        )
