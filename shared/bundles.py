"""The bundle file, where `balance` and `multiply` meet. docs/formats.md describes it."""

import itertools
import json
import math
import os
import shlex
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import FileError, InputError, LineError, argument, doubt, positive, remedy, triple, whole
from shared.base.output import PathLike, to_json, write_text
from shared.formats import text
from shared.space.geometry import Geometry, Space
from shared.space.partitions import Grid, Partitions, check_grid

FORMAT, VERSION = "halomul-bundles", 1
_CELL_DRIFT = 0.05  # a barostat may strain the cell this much


def _number(word: str) -> float:
    """JSON does not tell 2 from 2.0, and some writers give counts a point."""
    value = float(word)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def read_document(path: PathLike, versions: dict[str, int]) -> dict[str, Any]:
    """One of our JSON files, of a format named in `versions` and no newer than it says."""

    def refuse(constant: str) -> None:
        raise LineError(f"line {text.line_at(content, content.find(constant))}: {constant} is not a finite number")

    with text.reading(path):
        content = text.read_text(path)
        try:
            document = json.loads(content, parse_constant=refuse, parse_float=_number)
        except json.JSONDecodeError:
            try:
                document = json.loads(text.plain_numbers(content), parse_constant=refuse, parse_float=_number)
            except json.JSONDecodeError as error:
                cut = content.lstrip()[:1] == "{" and content.count("{") > content.count("}")
                raise LineError(
                    f"line {error.lineno}: {'the file is cut short' if cut else 'this is not valid JSON'} ({error.msg})"
                ) from None
        except RecursionError:
            raise InputError("the JSON is nested too deeply") from None
        kind = document.get("format") if isinstance(document, dict) else None
        if not isinstance(kind, str) or kind not in versions:
            raise InputError(f"expected the format {' or '.join(versions)}, found {kind!r}")
        if (version := whole("its version", document.get("version"))) > versions[kind]:
            raise InputError(
                f"format version {version} is newer than this halomul reads ({versions[kind]}): upgrade halomul"
            )
        return dict(document)


def numbers(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """A JSON value as an array of finite numbers."""
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all() or shape not in (None, array.shape):
        raise InputError(f"{name!r} must be {'numbers' if shape is None else f'numbers of shape {shape}'}")
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Bundles:
    """The partitions that each rank owns.

    Attributes
    ----------
    grid : three ints
        Partitions along each axis.
    bundles : list of arrays
        The partition labels of each rank.
    record : dict
        The rest of the bundle file: the job, the machine and the predictions.
    source : str
        What messages call these bundles.
    """

    grid: Grid
    bundles: list[Array]
    record: dict[str, Any] = field(default_factory=dict)
    source: str = "the bundle file"

    @property
    def ranks(self) -> int:
        """The number of bundles."""
        return len(self.bundles)

    @property
    def job(self) -> dict[str, Any]:
        """The cut-offs, block sizes and other settings that were balanced for."""
        return dict(self.record.get("job", {}))

    def __repr__(self) -> str:
        predicted = self.record.get("predicted", {})
        cost = f", T = {1e3 * predicted['T']:.4g} ms, max/mean = {predicted['max_over_mean']:.3f}" if predicted else ""
        return f"<Bundles: grid {'×'.join(map(str, self.grid))} on {self.ranks} ranks{cost}>"

    def document(self) -> dict[str, Any]:
        """The content of a bundle file.

        Returns
        -------
        dict
            It can be written as JSON.
        """
        head = {"format": FORMAT, "version": VERSION, "grid": list(self.grid)}
        return head | self.record | {"bundles": [bundle.tolist() for bundle in self.bundles]}

    def write(self, path: PathLike) -> None:
        """Write a bundle file, whole or not at all.

        Parameters
        ----------
        path : path
            The file.
        """
        write_text(path, to_json(self.document()))

    @classmethod
    def read(cls, path: PathLike) -> "Bundles":
        """Read a bundle file.

        Parameters
        ----------
        path : path
            The file.

        Returns
        -------
        Bundles
            What it holds.

        Raises
        ------
        InputError
            If it is damaged, or from a newer release.
        """
        return cls.from_document(read_document(path, {FORMAT: VERSION}), str(path))

    @classmethod
    def from_document(cls, document: dict[str, Any], source: str) -> "Bundles":
        """Bundles from the content of a bundle file.

        Parameters
        ----------
        document : dict
            As `document` gives it.
        source : str
            What messages should call it.

        Returns
        -------
        Bundles
            What it holds.

        Raises
        ------
        InputError
            Unless every partition is listed just once.
        """
        with text.reading(source):
            grid, lists = check_grid(document.get("grid")), document.get("bundles")
            if not isinstance(lists, list) or not lists or not all(isinstance(labels, list) for labels in lists):
                raise InputError("'bundles' must hold one list of partition labels per rank")
            count = math.prod(grid)
            bundles = [
                text.integers(numbers(b, "bundles", (len(b),)), 0, count - 1, "a partition label") for b in lists
            ]
            times = np.bincount(np.concatenate(bundles), minlength=count)
            if times.max() > 1:
                raise InputError(f"partition {times.argmax()} is listed twice")
            if times.min() < 1:
                raise InputError(f"partition {times.argmin()} is missing from the bundles")
            record = {
                key: value for key, value in document.items() if key not in ("format", "version", "grid", "bundles")
            }
            _check_record(record)
        return cls(grid, bundles, record, source)

    def owners(self) -> Array:
        """The owner of each partition.

        Returns
        -------
        numpy.ndarray
            Ranks, by partition label.
        """
        result = np.empty(math.prod(self.grid), np.int64)
        result[np.concatenate(self.bundles)] = np.repeat(np.arange(self.ranks), [len(b) for b in self.bundles])
        return result

    def partitions(self, geometry: Geometry) -> Partitions:
        """Sort atoms into this grid. A `Layout` does this for you.

        Parameters
        ----------
        geometry : Geometry
            The atoms.

        Returns
        -------
        Partitions
            The occupied partitions, with their atoms.

        Raises
        ------
        InputError
            If the bundles were made for another cell.
        """
        return Partitions(geometry, check_grid(self.grid), span_for(self, geometry, len(geometry)))

    def check_ranks(self, ranks: int, structure: str) -> None:
        """Make sure that these bundles are for so many ranks.

        Parameters
        ----------
        ranks : int
            The number that a job has.
        structure : str
            The name of the structure file, for the message.

        Raises
        ------
        InputError
            If they are for another number.
        """
        if ranks != self.ranks:
            again = remedy(f"balance(structure, ranks={ranks}, ...)", self._command(ranks, structure))
            raise FileError(
                f"{self.source} is for {self.ranks} ranks and this job has {ranks}. Run with `mpirun -n "
                f"{self.ranks}`, or make new bundles: {again}"
            )

    def _command(self, ranks: int, structure: str) -> str:
        """Returns the command that would make these bundles for another number of ranks."""
        job, size = self.job, self.job.get("block_size")
        flags = [f"--{name} {job[name]}" for name in ("ra", "rb", "rc") if job.get(name)] or ["--ra R --rb R"]
        if isinstance(size, dict):
            flags.append("--block-size " + ",".join(f"{element}={count}" for element, count in size.items()))
        elif isinstance(size, int) and size != 4:
            flags.append(f"--block-size {size}")
        if job.get("repeat", [1, 1, 1]) != [1, 1, 1]:
            flags.append("--repeat {} {} {}".format(*job["repeat"]))
        structure, output = shlex.quote(structure), shlex.quote(self.source)
        return f"python -m balance {structure} --ranks {ranks} {' '.join(flags)} -o {output}"


def span_for(bundles: Bundles, space: Space, atoms: int) -> Array:
    """Returns what the bundles' grid covers of so many atoms, provided that it was made for their cell."""
    made_for = bundles.record.get("structure")
    if made_for is None:
        return space.span
    cell, periodic = np.array(made_for["cell"], float), space.pbc
    drift = np.linalg.norm(cell - space.cell, axis=1) - _CELL_DRIFT * np.linalg.norm(cell, axis=1)
    if (periodic != made_for["pbc"]).any() or (drift[periodic] > 0).any():
        raise FileError(
            f"{bundles.source} fits another cell: it was made for "
            f"{_describe(cell, made_for['pbc'], made_for['atoms'])}, "
            f"and this structure is {_describe(space.cell, periodic, atoms)}. Check "
            f"{argument('repeat')}, or balance again"
        )
    if made_for["atoms"] != atoms:
        doubt(f"{bundles.source} was balanced for {made_for['atoms']:,} atoms and is used for {atoms:,}")
    return np.where(periodic, space.span, np.array(made_for["span"], float))


def load_bundles(bundles: Bundles | PathLike | None) -> Bundles | None:
    if bundles is None or isinstance(bundles, Bundles):
        return bundles
    if isinstance(bundles, str | os.PathLike):
        return Bundles.read(bundles)
    raise InputError(f"bundles must be a bundle file's path or the result of balance(), not a {type(bundles).__name__}")


def _describe(cell: Array, pbc: Any, atoms: int) -> str:
    edges = (
        f"{np.linalg.norm(vector):.4g} Å" if periodic else "open" for vector, periodic in zip(cell, pbc, strict=True)
    )
    return f"{atoms:,} atoms in {' × '.join(edges)}"


def _check_record(record: dict[str, Any]) -> None:
    """The parts that `multiply` acts on. The report checks those that it draws."""
    for name in ("job", "structure", "machine", "predicted"):
        if not isinstance(record.get(name, {}), dict):
            raise InputError(f"{name!r} must be an object")
    job = record.get("job", {})
    for name in ("ra", "rb", "rc"):
        if job.get(name) is not None:
            positive(name, job[name])
    if not isinstance(job.get("also", []), list) or not all(isinstance(entry, dict) for entry in job.get("also", [])):
        raise InputError("'also' must be a list of products")
    for name in "ab":
        if job.get(f"r{name}", 0) is None and not job.get(name):
            raise InputError(f"'r{name}' is null, and no matrix file stands in its place")
    for entry, name in itertools.product(job.get("also", []), ("ra", "rb", "weight")):
        positive(f"{name!r} of a further product", entry.get(name))
    triple("repeat", job.get("repeat", (1, 1, 1)))
    if (structure := record.get("structure")) is not None:
        whole("the number of atoms", structure.get("atoms"))
        for name, shape in (("cell", (3, 3)), ("pbc", (3,)), ("span", (2, 3))):
            numbers(structure.get(name), name, shape)
        if (np.diff(structure["span"], axis=0) <= 0).any():
            raise InputError("'span' must run from low to high")
    for name in ("T", "max_over_mean") if record.get("predicted") else ():
        positive(name, record["predicted"].get(name), or_zero=True)
