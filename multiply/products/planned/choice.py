"""Which path a plan takes through its triplets. It goes by counts for the whole product, so all ranks agree.

Costs are rough cycles per triplet, fitted on AMD's Zen 3, 4 and 5, with vectors of 256 and of 512 bits.
`halomul bench paths` shows how well they choose. `halomul calibrate` weighs the paths anew for another processor.
"""

import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from multiply.codegen import lists, target
from multiply.codegen.emit import CACHE_LINE
from multiply.products.planned.kernels import runs
from multiply.products.planned.kernels.panel_form import Form
from multiply.storage.blocking import Blocking
from shared.base.arrays import Array
from shared.base.errors import positive
from shared.bundles import read_document

KEPT_SHARE = 0.45  # of the bytes of A, B and C. The panels' lists beyond it are made again in every call
_WIDEST_MEMBER = 64  # bytes; larger blocks are cut into several members
_WIDEST_PANEL = 128  # bytes
_MOST_MEMBERS = 16
_MOST_SIZES = 4  # as each pair of them needs a panel kernel
_SECOND_CACHE = 1.43 * target.cache_bytes(2)  # bytes of B that a row meets, from which it waits for all of them
_BYTES_PER_CYCLE = 8  # to and from main memory
_CUT_BLOCKS = 1.35  # panels of large blocks take so much longer, as a group has parts of further atoms
_ALL_HIT = 1.02  # visits for each triplet, as the means give them when C has every block
_FLOPS_PER_CYCLE = 16  # in double precision


class Choice(NamedTuple):
    path: str  # "runs", "lists" or "panels"
    cycles: float = 0.0
    form: Form | None = None


@dataclass(frozen=True)
class Counts:
    """Blocks and triplets in a mean row."""

    a: float
    b: float
    c: float
    triplets: float
    sides: tuple[Blocking, Blocking, Blocking]  # of n1, n3 and n2
    dtype: np.dtype

    def shares(self, side: int) -> list[tuple[int, float]]:
        """Each block size, with its share of the atoms."""
        blocking = self.sides[side]
        return list(zip(blocking.classes.tolist(), blocking.class_shares.tolist(), strict=True))

    def size(self, side: int) -> float:
        return sum(size * share for size, share in self.shares(side))

    def block_bytes(self, rows: int, columns: int) -> float:
        return self.size(rows) * self.size(columns) * self.dtype.itemsize

    @property
    def parts(self) -> int:
        return 2 if self.dtype.kind == "c" else 1

    def arithmetic(self) -> float:
        """Returns the cycles at the peak rate, with C's rows padded to whole vectors."""
        lanes = max(min(target.host().vector_bytes, target.AVX2.vector_bytes) // self.dtype.itemsize, 1)
        width = sum(-(-size // lanes) * lanes * share for size, share in self.shares(2))
        return 2 * self.size(0) * self.size(1) * width * self.parts * self.dtype.itemsize / 8 / _FLOPS_PER_CYCLE


def _growth(atoms: float, blocks: float) -> float:
    """The sites that a compact group of so many atoms reaches, over the `blocks` that one of them does."""
    return float(min(1 + 1.15 * max(atoms - 1, 0) ** 0.72 / max(blocks, 1) ** (1 / 3), max(atoms, 1)))


def _missed(met: float) -> float:
    """The share of the bytes that a row meets which have left the second cache since the last row met them."""
    return min(met / _SECOND_CACHE, 1) ** 2


def _row_paths(counts: Counts, minimal: bool) -> Iterator[Choice]:
    shapes = np.prod([len(side.classes) for side in counts.sides])
    common = (1.25 if shapes <= lists.MOST_SHAPES else 2) * counts.arithmetic()
    common += counts.c / counts.triplets * counts.block_bytes(0, 2) / _BYTES_PER_CYCLE
    b_bytes = counts.block_bytes(1, 2)
    waiting = b_bytes / _BYTES_PER_CYCLE * _missed(counts.triplets * b_bytes)
    yield Choice("lists", 1.15 * common + 14 + 2.5 * counts.c * counts.b / counts.triplets + waiting / 2)
    if not minimal:
        visits = counts.a * counts.b / counts.triplets
        sifting = 40 * counts.a / counts.triplets if visits > _ALL_HIT else 0  # two mispredictions for each row of B
        yield Choice("runs", common + 2 + 6 * visits + sifting + waiting)


class _PanelCounts(NamedTuple):
    """The counts for each triplet, apart from the first two."""

    atoms: float  # in a group
    growth: float  # of the arithmetic, by the zeros in a panel
    entries: float
    stacks: float
    slots: float


def _panel_counts(counts: Counts, form: Form) -> _PanelCounts:
    panel_blocks = counts.b if form.of_columns else counts.a
    atoms = form.members * form.size / counts.size(2 if form.of_columns else 0)
    # A member is idle where it lacks the slot or the stack, so the shorter of the two ranges sets the waste.
    shorter, longer = sorted([panel_blocks, counts.c])
    growth = _growth(atoms, shorter / (1 + (shorter / longer) ** 2))
    stacks, slots = (blocks * _growth(atoms, blocks) / atoms / counts.triplets for blocks in (counts.c, panel_blocks))
    return _PanelCounts(atoms, growth, growth / atoms, stacks, slots)


def _listing_cycles(counts: Counts, form: Form, each: _PanelCounts) -> float:
    """Returns the cycles for the share of the lists that is too large to keep."""
    offset_bytes, stacks_and_slots = form.offsets.itemsize, each.stacks + each.slots
    index_bytes = each.entries * (2 + offset_bytes) + stacks_and_slots * (form.members + 1) * offset_bytes
    blocks = (counts.a, 0, 1), (counts.b, 1, 2), (counts.c, 0, 2)
    value_bytes = sum(count * counts.block_bytes(*sides) for count, *sides in blocks) / counts.triplets
    unkept_share = max(1 - KEPT_SHARE * value_bytes / index_bytes, 0)
    stream_blocks = counts.a if form.of_columns else counts.b
    return unkept_share * (7 * each.stacks * stream_blocks + 10 * form.members * stacks_and_slots)


def _panel_cycles(counts: Counts, form: Form) -> float:
    each = _panel_counts(counts, form)
    own, outer = (2, 0) if form.of_columns else (0, 2)

    stream_bytes = counts.block_bytes(1, outer)
    issue_slots = sum(form.issue_slots(form.passes(size)) * share for size, share in counts.shares(outer))
    cycles_per_slot = 0.6 if form.target == target.AVX512 else 0.42  # some processors take 512 bits in two halves
    prefetching = stream_bytes / CACHE_LINE / 2
    arithmetic = each.entries * (counts.size(1) * issue_slots * cycles_per_slot + prefetching + 6.5)
    addressing = 20 * each.stacks + 2 * form.members * (each.stacks + each.slots)

    packed_bytes = each.slots * counts.block_bytes(own, 1)
    stored_bytes = each.stacks * counts.block_bytes(own, outer) * (2 if form.of_columns else 1)  # each in another row
    moving = each.atoms * (packed_bytes + stored_bytes) / _BYTES_PER_CYCLE / 1.3
    missed = _missed(each.growth * counts.triplets * stream_bytes)
    moving += each.entries * missed * stream_bytes / _BYTES_PER_CYCLE / 1.5
    cycles = arithmetic + addressing + moving + _listing_cycles(counts, form, each)
    return cycles * (_CUT_BLOCKS if form.has_large_blocks else 1)


def _member_size(sizes: Array, is_large: bool) -> int | None:
    """With mixed sizes each orbital is a member. Large blocks of one size gain only if they can be cut evenly."""
    if len(sizes) > 1:
        return 1
    return next((size for size in (4, 3, 2) if sizes[0] % size == 0), None) if is_large else int(sizes[0])


def _panel_paths(counts: Counts) -> Iterator[Choice]:
    real_bytes = counts.dtype.itemsize // counts.parts
    largest = max(side.classes[-1] for side in counts.sides)
    is_large = largest * counts.dtype.itemsize > _WIDEST_MEMBER
    if largest * counts.dtype.itemsize > _WIDEST_PANEL or max(len(side.classes) for side in counts.sides) > _MOST_SIZES:
        return
    for of_columns in (False, True):
        sizes = counts.sides[2 * of_columns].classes
        if of_columns and (is_large or len(sizes) > 1 or counts.b <= counts.a):
            continue
        if not (size := _member_size(sizes, is_large)):
            continue
        form = Form(size, 1, of_columns, real_bytes, counts.parts, target.host(), is_large)
        for members in range(1, min(_WIDEST_PANEL // (size * counts.dtype.itemsize), _MOST_MEMBERS) + 1):
            form = replace(form, members=members)
            yield Choice("panels", _panel_cycles(counts, form), form)


def candidates(counts: Counts, minimal: bool) -> list[Choice]:
    """Groups are only compact, and so only pay, if the atoms have positions."""
    if not counts.triplets:
        return [Choice("lists" if minimal else "runs")]
    is_placed = counts.sides[0].domain.known.placed
    return [*_row_paths(counts, minimal), *(_panel_paths(counts) if is_placed else ())]


@functools.cache
def _weights(machine_file: str) -> dict[str, float]:
    """Returns the time of each path's modelled cycle, over that of panels."""
    machine = read_document(machine_file, {"halomul-machine": 1}) if machine_file else {}
    given = {path: machine.get(f"{path}_weight", 0) for path in ("runs", "lists", "panels")}
    return {
        path: positive(f"the weight of {path} in {machine_file}", own, or_zero=True) or 1 for path, own in given.items()
    }


def _order_of_sums(counts: Counts, choice: Choice) -> object:
    """It is equal for choices that give the same bits."""
    if counts.parts == 2:
        return choice.path, choice.form and choice.form.of_columns
    return choice.path != "runs" or runs.sum_in_order([side.classes for side in counts.sides], counts.dtype)


def quickest(counts: Counts, minimal: bool) -> Choice:
    """Timed weights choose only among the paths that give the bits of the model's own choice."""
    weights, choices = _weights(os.environ.get("HALOMUL_MACHINE", "")), candidates(counts, minimal)
    order = _order_of_sums(counts, min(choices, key=lambda choice: choice.cycles))
    alike = (choice for choice in choices if _order_of_sums(counts, choice) == order)
    return min(alike, key=lambda choice: choice.cycles * weights[choice.path])
