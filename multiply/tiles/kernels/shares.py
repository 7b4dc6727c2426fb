"""How much of a tile's squared norm lies in each of its rows and columns: their *shares*.

A share is held in one byte, as minus four times its binary logarithm. That is fine enough to screen by, and all the
inner orbitals of a triplet are then screened by one vector addition. The logarithm is read from the bits of a float32.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from multiply.codegen import forms, raw
from multiply.codegen import target as targets
from multiply.codegen.block import Shape
from multiply.codegen.emit import I8, I32, I64, Emitter, Value, whole_register
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from shared.base.arrays import Array
from shared.base.jit import inner

MOST_LINES = 24  # of a tile
BYTES = 2 * MOST_LINES  # for a tile: the shares of its rows, and then those of its columns
_ONE = 0x3F800000  # the bits of 1.0
_STEP = 21  # the bit that stands for a quarter of a doubling
_LEAST = 255  # the code of the least share, and of zero
_LINES, _CODES = ir.VectorType(I8, MOST_LINES), ir.VectorType(I8, whole_register(MOST_LINES))


@inner
def measure(kernel: int, tile: int, height: int, scale: float, shares: int) -> float:
    """Returns the tile's norm, which is infinite if it holds a NaN. The scale keeps its squares in range."""
    bits = raw.call(kernel, (tile, height, np.float64(scale).view(np.int64), shares, 0, 0, 0, 0, 0, 0))
    squares = np.int64(bits).view(np.float64)
    return float(np.sqrt(squares) / scale) if squares == squares else np.inf


@inner
def copy(source: int, target: int, is_turned: bool) -> None:
    """Copies the shares of a tile, or of its adjoint."""
    for side in range(2):
        raw.copy_bytes(source + MOST_LINES * (side ^ is_turned), target + MOST_LINES * side, MOST_LINES)


def _write_codes(emit: Emitter, sums: list[Value], inverse_total: Value, where: Value) -> None:
    """`sums` are vectors with a lane for each line."""
    build, lanes = emit.ir, sums[0].type.count
    words = ir.VectorType(I32, lanes)
    for n, own in enumerate(sums):
        share = build.fptrunc(build.fmul(own, emit.spread(inverse_total, lanes)), ir.VectorType(ir.FloatType(), lanes))
        below_one = build.sub(words([_ONE + (1 << _STEP - 1)] * lanes), build.bitcast(share, words))
        code, least = build.lshr(below_one, words([_STEP] * lanes)), words([_LEAST] * lanes)
        code = build.select(build.icmp_unsigned("<", code, least), code, least)
        code = emit.resized(build.trunc(code, ir.VectorType(I8, lanes)), min(lanes, MOST_LINES - n * lanes))
        build.store(code, build.bitcast(emit.bytes_on(where, n * lanes), code.type.as_pointer()), align=1)


def emit_measure(builder: Any, shape: Shape, target: targets.Target, arguments: list[Value]) -> Value:
    """Emits the kernel for a tile that is n2 wide."""
    emit, (tile, height, scale_bits, shares) = Emitter(builder, shape.real_bytes), arguments[:4]
    reals, lanes = shape.n2 * shape.parts, target.vector_bytes // shape.real_bytes
    scale = emit.spread(builder.fptrunc(builder.bitcast(scale_bits, ir.DoubleType()), emit.real), lanes)
    groups = -(-MOST_LINES // lanes)
    by_row = emit.room(groups * lanes * target.vector_bytes)
    with emit.loop(groups * lanes, height) as row:
        emit.store(by_row, emit.mul(row, lanes), emit.zero(lanes))
    by_column = [emit.variable(emit.zero(lanes)) for _ in range(groups * shape.parts)]
    with emit.loop(height) as row:
        squares = emit.variable(emit.zero(lanes))
        for first, column_squares in zip(range(0, reals, lanes), by_column, strict=False):
            used = min(reals - first, lanes)
            values = emit.load(emit.pointer(tile), emit.add(emit.mul(row, reals), first), used)
            values = builder.fmul(emit.shuffle(values, [min(n, used) for n in range(lanes)], emit.zero(used)), scale)
            emit.accumulate(squares, values, values)
            emit.accumulate(column_squares, values, values)
        emit.store(by_row, emit.mul(row, lanes), builder.load(squares))

    rows = [
        emit.totals([emit.load(by_row, (group * lanes + row) * lanes, lanes) for row in range(lanes)])
        for group in range(groups)
    ]
    columns = [builder.load(own) for own in by_column]
    if shape.is_complex:
        columns = [
            builder.fadd(*(emit.shuffle(left, [*range(part, 2 * lanes, 2)], right) for part in (0, 1)))
            for left, right in zip(columns[::2], columns[1::2], strict=True)
        ]
    total = emit.total(functools.reduce(builder.fadd, rows))
    for side, sums in enumerate((rows, columns)):
        _write_codes(
            emit, sums, builder.fdiv(emit.real(1), total), emit.bytes_on(emit.pointer(shares), side * MOST_LINES)
        )
    return builder.bitcast(builder.fpext(total, ir.DoubleType()), I64)


def _loaded(emit: Emitter, where: Value) -> Value:
    return emit.resized(emit.ir.load(emit.ir.inttoptr(where, _LINES.as_pointer()), align=1), _CODES.count)


@intrinsic
def passing(typing_context: Any, columns: Any, rows: Any, excess: Any) -> Any:
    """A bit for each k whose two shares, at these addresses, multiply with the excess to 1 or more."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        emit = Emitter(builder, 4)
        sums = emit.intrinsic(f"uadd.sat.v{_CODES.count}i8", _CODES, *(_loaded(emit, where) for where in values[:2]))
        bits = builder.zext(builder.bitcast(builder.fptrunc(values[2], emit.real), I32), I64)
        # The three logarithms err to one side, by one step on average.
        most = builder.trunc(emit.least(builder.lshr(emit.add(bits, (1 << _STEP) - _ONE), I64(_STEP)), _LEAST), I8)
        limits = emit.spread(most, _CODES.count)
        passes = emit.resized(builder.icmp_unsigned("<=", sums, limits), MOST_LINES)
        return builder.zext(builder.bitcast(passes, ir.IntType(MOST_LINES)), I64)

    return types.int64(types.int64, types.int64, types.float64), generate


@functools.cache
def _compiled(shape: Shape, target: targets.Target) -> Any:
    return raw.generated(lambda builder, given: emit_measure(builder, shape, target, given), ("shares", shape, target))


@functools.cache
def addresses(widths: tuple[int, ...], dtype: np.dtype) -> Array:
    """The kernels for `measure`, by width."""
    kernels = np.zeros(MOST_LINES + 1, np.int64)
    for width in widths:
        kernels[width] = _compiled(Shape.of(0, 1, width, dtype), targets.host()).address
    return kernels


@threaded
def measure_all(
    thread: int,
    items: Array,
    tiles: Array,
    shapes: tuple[Array, Array],
    norms: Array,
    kernels: Array,
    like: Array,
    out: Array,
) -> None:
    """The tiles at these addresses."""
    (heights, widths), room = shapes, np.empty(MOST_LINES**2, like.dtype)
    for n in taken(items, thread):
        count = heights[n] * widths[n]
        forms.prefetch(tiles[min(n + 2, len(tiles) - 1)], count, room)
        tile = forms.values_at(tiles[n], count, room, 0)
        measure(kernels[widths[n]], tile, heights[n], 1 / norms[n], raw.address(out, n * BYTES))
