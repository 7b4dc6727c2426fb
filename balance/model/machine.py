"""The machine as the cost model sees it, and the file that `python -m tools calibrate` writes."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

from shared.base.errors import doubt, positive
from shared.base.output import PathLike, to_json, write_text
from shared.bundles import read_document
from shared.formats.text import reading

FORMAT, VERSION = "halomul-machine", 1


@dataclass(frozen=True)
class Machine:
    """The constants of the cost model. `halomul calibrate` measures them, and docs/method.md has the formula.

    Parameters
    ----------
    flop_rate : float
        Useful flops of one rank in a second.
    bandwidth : float
        Bytes that a rank fetches in a second.
    latency : float
        Seconds for a message.
    block_time, triplet_time : float
        Seconds for a block of C, and for a triplet of any shape.
    byte_time, gather_time : float
        Seconds for a byte of a rank's rows of A and C, and for a byte that is gathered to be sent.
    node_bandwidth, node_latency : float
        The same as `bandwidth` and `latency`, between ranks of one node. 0 means that they are no different.
    link_bandwidth : float
        Bytes that all the ranks of a node together fetch from other nodes in a second. 0 means no limit.
    noise : float
        The share by which a slow call took longer than the quickest, while calibrating.
    step_latency : float
        Seconds for a message to arrive when nothing else is on its way, as in a reduction. 0 means `latency`.
    runs_weight, lists_weight : float
        How much longer than a plan's model expects these paths take, beside panels. 0 means 1.

    Raises
    ------
    InputError
        If a constant is negative or not finite.
    """

    flop_rate: float = 8e9
    bandwidth: float = 5e9
    latency: float = 2e-6
    block_time: float = 0.0
    triplet_time: float = 0.0
    byte_time: float = 0.0
    gather_time: float = 0.0
    node_bandwidth: float = 0.0
    node_latency: float = 0.0
    link_bandwidth: float = 0.0
    noise: float = 0.0
    step_latency: float = 0.0
    runs_weight: float = 0.0
    lists_weight: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = positive(
                field.name.replace("_", " "),
                getattr(self, field.name),
                or_zero=field.name not in ("flop_rate", "bandwidth"),
            )
            object.__setattr__(self, field.name, value)
        if min(self.flop_rate, self.bandwidth) < 1e4 or self.latency > 0.5:
            doubt(f"{self} is taken to be in flop/s, bytes/s and seconds; 8 GFLOP/s is written 8e9")

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Machine":
        """A machine from a mapping.

        Parameters
        ----------
        record : dict
            Constants by name. Other keys are ignored.

        Returns
        -------
        Machine
            Missing constants have their defaults.
        """
        return cls(**{field.name: record[field.name] for field in fields(cls) if field.name in record})

    @classmethod
    def read(cls, path: PathLike) -> "Machine":
        """Read a machine file.

        Parameters
        ----------
        path : path
            The file.

        Returns
        -------
        Machine
            What it holds.

        Raises
        ------
        InputError
            If it is damaged, or from a newer release.
        """
        document = read_document(path, {FORMAT: VERSION})
        with reading(path):
            return cls.of(dict.fromkeys(("flop_rate", "bandwidth", "latency")) | document)

    def document(self) -> dict[str, object]:
        """The content of a machine file.

        Returns
        -------
        dict
            It can be written as JSON.
        """
        return {"format": FORMAT, "version": VERSION} | asdict(self)

    def write(self, path: PathLike) -> None:
        """Write a machine file, whole or not at all.

        Parameters
        ----------
        path : path
            The file.
        """
        write_text(path, to_json(self.document()))


NOMINAL_NODES = {"node_bandwidth": 1e10, "node_latency": 4e-7, "link_bandwidth": 1.25e10}  # a link of 100 Gbit/s


def knows_nodes(machine: Machine) -> bool:
    return any(getattr(machine, name) for name in NOMINAL_NODES)


def within_node(machine: Machine) -> Machine:
    """Returns the machine as two ranks of one node see it."""
    return replace(
        machine, bandwidth=machine.node_bandwidth or machine.bandwidth, latency=machine.node_latency or machine.latency
    )


def between_nodes(machine: Machine, ranks_per_node: int) -> Machine:
    """All ranks fetch at once, so each has an equal share of its node's link."""
    return replace(machine, bandwidth=min(machine.bandwidth, (machine.link_bandwidth or math.inf) / ranks_per_node))


def step_latency(machine: Machine) -> float:
    return machine.step_latency or machine.latency


def collective_time(machine: Machine, ranks: int, ranks_per_node: int = 1) -> float:
    """Returns the time of the reduction by which a product's ranks agree to go on: a latency for each level."""
    levels, lowest = (ranks - 1).bit_length(), (min(ranks_per_node, ranks) - 1).bit_length()
    return (machine.node_latency or step_latency(machine)) * lowest + step_latency(machine) * (levels - lowest)


def byte_price(machine: Machine, kernel: str) -> float:
    """Returns the time of a fetched byte. For the minimal kernel, its owner must also pick it out."""
    return 1 / machine.bandwidth + (machine.gather_time if kernel == "minimal" else 0)


class Overheads(NamedTuple):
    """Seconds of work outside the products, for each call of the first of them."""

    orbital: float = 0.0
    occupied_partition: float = 0.0
    partition: float = 0.0
