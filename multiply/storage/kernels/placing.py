"""Compiled loops that copy, mirror, sum and measure COO blocks."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from multiply.codegen import forms, raw
from multiply.codegen.emit import Emitter, Value
from multiply.codegen.target import SINGLE_TILE
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from shared.base.arrays import Array
from shared.base.jit import inner, jit, summing

PLAIN, TRANSPOSED, ADJOINT = 0, 1, 2
_SQUARE_BYTES = 32  # real blocks are transposed in squares of this width
PREFETCHED = 2560  # bytes of a source, after which the processor sees the stream itself
_WORTH_STREAMING = 1024  # bytes of a block


class Sources(NamedTuple):
    """Blocks at raw addresses, and what is to be done to each on its way."""

    addresses: Array
    turns: Array  # PLAIN, TRANSPOSED or ADJOINT
    weights: Array

    @classmethod
    def plain(cls, addresses: Array) -> "Sources":
        return cls(addresses, np.full(len(addresses), PLAIN, np.int8), np.ones(len(addresses)))

    @classmethod
    def within(cls, values: Array, offsets: Array) -> "Sources":
        return cls.plain(values.ctypes.data + values.itemsize * offsets)

    @classmethod
    def joined(cls, *lists: "Sources") -> "Sources":
        return cls(*map(np.concatenate, zip(*lists, strict=True)))

    def selected(self, chosen: Array) -> "Sources":
        return Sources(*(column[chosen] for column in self))


class Targets(NamedTuple):
    """Block n is the sum of the sources `order[start[n]:start[n + 1]]`."""

    start: Array
    order: Array
    offsets: Array
    heights: Array
    widths: Array


@summing
def sum_of_squares(reals: Array) -> float:
    total = 0.0
    for n in range(len(reals)):
        total += np.float64(reals[n]) * np.float64(reals[n])
    return total


@inner
def norm(block: Array) -> float:
    """Returns Frobenius's norm. A NaN counts as infinite, so it is never dropped."""
    total = sum_of_squares(raw.reals(block))
    return float(np.sqrt(total)) if total == total else np.inf


@jit
def norms(values: Array, offsets: Array) -> Array:
    result = np.empty(len(offsets) - 1)
    for n in range(len(result)):
        result[n] = norm(raw.at(raw.address(values, offsets[n]), offsets[n + 1] - offsets[n], values))
    return result


@intrinsic
def _transpose_square(typing_context: Any, source: Any, stride: Any, target: Any, target_stride: Any, real: Any) -> Any:
    """Addresses, and strides in values. LLVM finds the processor's own shuffles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        emit, (origin, step, goal, goal_step, _) = Emitter(builder, real.dtype.bitwidth // 8), values
        side = _SQUARE_BYTES // emit.real_bytes
        rows = [emit.load(emit.pointer(origin), emit.mul(step, n), side) for n in range(side)]
        for n, row in enumerate(emit.transposed(rows)):
            emit.store(emit.pointer(goal), emit.mul(goal_step, n), row)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, types.int64, real), generate


@inner
def _transpose_squares(source: int, target: int, height: int, width: int, real: Array) -> None:
    side, size = _SQUARE_BYTES // real.itemsize, real.itemsize
    for r in range(height // side):
        for c in range(width // side):
            corners = source + side * (c * height + r) * size, target + side * (r * width + c) * size
            _transpose_square(corners[0], height, corners[1], width, real)


@inner
def turn(source: Array, target: Array, height: int, width: int, kind: int) -> None:
    """`target` is height × width."""
    real = raw.reals(source)
    side = _SQUARE_BYTES // real.itemsize
    if source.itemsize == real.itemsize and height % side == 0 and width % side == 0:
        if height == width == side:
            _transpose_square(raw.address(source, 0), side, raw.address(target, 0), side, real)
        elif height == width == SINGLE_TILE:  # constant strides halve the instructions
            _transpose_squares(raw.address(source, 0), raw.address(target, 0), SINGLE_TILE, SINGLE_TILE, real)
        else:
            _transpose_squares(raw.address(source, 0), raw.address(target, 0), height, width, real)
        return
    for r in range(height):
        for c in range(width):
            value = source[np.uint64(c * height + r)]
            target[np.uint64(r * width + c)] = np.conj(value) if kind == ADJOINT else value


@threaded
def place(
    thread: int, blocks: Array, sources: Sources, targets: Targets, addresses: Array, sizes: Array, like: Array
) -> None:
    """Form the target blocks at their `addresses`, and put their norms in `sizes`."""
    is_large = targets.offsets[-1] * like.itemsize > raw.IN_LAST_CACHE
    largest = 0
    for n in range(len(sizes)):
        largest = max(largest, targets.heights[n] * targets.widths[n])
    wide, turned, summed = np.empty(largest, like.dtype), np.empty(largest, like.dtype), np.empty(largest, like.dtype)
    weight = np.empty(1, raw.reals(like).dtype)
    for n in taken(blocks, thread):
        height, width, form = targets.heights[n], targets.widths[n], forms.form_of(addresses[n])
        count = height * width
        is_streamed = is_large and forms.size(count, form, like) >= _WORTH_STREAMING
        is_in_place = form == forms.PLAIN and not is_streamed
        block = raw.at(addresses[n] if is_in_place else raw.address(summed, 0), count, like)
        for entry in range(targets.start[n], targets.start[n + 1]):
            source = targets.order[entry]
            soon = sources.addresses[targets.order[min(entry + 2, len(targets.order) - 1)]]
            forms.prefetch(soon, min(count, PREFETCHED // like.itemsize), like)
            where = forms.values_at(sources.addresses[source], count, wide, 0)
            if sources.turns[source] != PLAIN:
                turn(raw.at(where, count, like), turned, height, width, sources.turns[source])
                where = raw.address(turned, 0)
            weight[0] = sources.weights[source]
            values, factor = raw.at(where, count, like), weight[0]
            if entry > targets.start[n]:
                for m in range(count):
                    block[m] += factor * values[m]
            elif factor == 1:
                raw.copy(values, block, False)
            else:
                for m in range(count):
                    block[m] = factor * values[m]
        sizes[n] = norm(block)
        if not is_in_place:
            forms.write(block, addresses[n], wide, is_streamed)
    raw.finish_copies()


@jit
def copy_from(addresses: Array, offsets: Array, out: Array) -> None:
    """Block n goes to `out[offsets[n]:offsets[n + 1]]`."""
    for n in range(len(addresses)):
        target = raw.at(raw.address(out, offsets[n]), offsets[n + 1] - offsets[n], out)
        if n + 2 < len(addresses):
            forms.prefetch(addresses[n + 2], min(offsets[n + 3] - offsets[n + 2], PREFETCHED // out.itemsize), out)
        where = forms.values_at(addresses[n], len(target), target, 0)
        if where != raw.address(target, 0):
            raw.copy(raw.at(where, len(target), out), target, False)
