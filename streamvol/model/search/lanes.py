"""`LANES` float32 numbers that a kernel keeps in vector registers, and sets of their places.

A loop over an array would be vectorised too, but would keep its sums in memory. Each function is
written in NumPy, which says what it means and serves when numba is off, and then for LLVM.
Lanes do + - * and / with each other or a float32. A product may be fused with a sum.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from streamvol.model.numba_internals import cgutils
from streamvol.model.vectors import VectorType

Singles = NDArray[np.float32]
Blocks = NDArray[Any]  # [block, field, lane], of int16, or of bfloat16 held in uint16.
Lanes = Any
Places = int  # A bit for each lane.

LANES = 32  # Twice as many would not leave a loop enough registers with AVX2.
_CACHE_LINE = 64


def aligned(numbers: Blocks) -> Blocks:
    """A copy that starts a cache line, so that no load of lanes straddles two."""
    room = np.empty(numbers.nbytes + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    copy = room[start : start + numbers.nbytes].view(numbers.dtype).reshape(numbers.shape)
    copy[...] = numbers
    return copy


def as_bfloats(numbers: Blocks) -> Blocks:
    """Keep each float32's upper half: its whole range, and 8 bits of it, cut towards zero."""
    return aligned((numbers.astype(np.float32).view(np.uint32) >> 16).astype(np.uint16))


def lanes_at(blocks: Blocks, block: int, field: int) -> Lanes:
    if blocks.dtype == np.uint16:
        return (blocks[block, field].astype(np.uint32) << 16).view(np.float32)
    return blocks[block, field].astype(np.float32)


def prefetch(blocks: Blocks, block: int, field: int) -> None:
    """Start to bring these lanes into the processor's cache."""


def lane(lanes: Lanes, place: int) -> float:
    return float(lanes[place])


def larger(lanes: Lanes, other: Lanes) -> Lanes:
    return np.where(lanes > other, lanes, other)


def within(lanes: Lanes, limit: np.float32) -> Places:
    return sum(1 << place for place in range(LANES) if lanes[place] <= limit)


def cheapest(lanes: Lanes, places: Places) -> int:
    """The place, among these, of the least lane or one very near it. No lane is negative."""
    return min((place for place in range(LANES) if places >> place & 1), key=lanes.__getitem__)


_VECTOR = VectorType("Lanes", types.float32, LANES)
_INT32 = ir.IntType(32)
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT32, LANES)
_OF_INTEGERS, _OF_BFLOATS = (
    (types.Array(number, 3, "C"), types.intp, types.intp) for number in (types.int16, types.uint16)
)
_PAIRS = (_VECTOR, _VECTOR), (_VECTOR, types.float32), (types.float32, _VECTOR)

_compiled = _VECTOR.compiled

for _operator, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _compiled(_operator, _VECTOR, *_PAIRS)(
        lambda builder, a, b, name=_name: getattr(builder, name)(a, b, flags=["contract"])
    )


@_compiled(lanes_at, _VECTOR, _OF_INTEGERS)
def _integers_at(builder: Any, *place: Any) -> Any:
    return builder.sitofp(_shorts_at(builder, *place), _FLOATS)


@_compiled(lanes_at, _VECTOR, _OF_BFLOATS)
def _bfloats_at(builder: Any, *place: Any) -> Any:
    halves = builder.zext(_shorts_at(builder, *place), _INTEGERS)
    return builder.bitcast(builder.shl(halves, _INTEGERS([16] * LANES)), _FLOATS)


def _shorts_at(builder: Any, *place: Any) -> Any:
    shorts = ir.VectorType(ir.IntType(16), LANES)
    return builder.load(builder.bitcast(_address(builder, *place), shorts.as_pointer()), align=2)


@_compiled(prefetch, types.none, _OF_INTEGERS, _OF_BFLOATS)
def _prefetch(builder: Any, blocks: Any, block: Any, field: Any) -> Any:
    first = builder.bitcast(_address(builder, blocks, block, field), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [first.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in range(0, 2 * LANES, _CACHE_LINE):
        line = builder.gep(first, [_INT32(offset)])
        builder.call(function, [line, _INT32(0), _INT32(3), _INT32(1)])  # To read, keep, as data.


def _address(builder: Any, blocks: Any, block: Any, field: Any) -> Any:
    row = builder.add(builder.mul(block, builder.extract_value(blocks.shape, 1)), field)
    return builder.gep(blocks.data, [builder.mul(row, row.type(LANES))])


@_compiled(lane, types.float64, (_VECTOR, types.intp))
def _lane(builder: Any, lanes: Any, place: Any) -> Any:
    return builder.fpext(builder.extract_element(lanes, place), ir.DoubleType())


@_compiled(larger, _VECTOR, *_PAIRS)
def _larger(builder: Any, lanes: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", lanes, other), lanes, other)


@_compiled(within, types.int64, (_VECTOR, types.float32))
def _within(builder: Any, lanes: Any, limit: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", lanes, limit), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


@_compiled(cheapest, types.int64, (_VECTOR, types.int64))
def _cheapest(builder: Any, lanes: Any, places: Any) -> Any:
    # Such floats sort as their bits do, and the place can ride in the lowest of those.
    keys = builder.and_(builder.bitcast(lanes, _INTEGERS), _INTEGERS([-LANES] * LANES))
    keys = builder.or_(keys, _INTEGERS(list(range(LANES))))
    bits = builder.trunc(places, ir.IntType(LANES))
    wanted = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
    keys = builder.select(wanted, keys, _INTEGERS([2**31 - 1] * LANES))
    least = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_INT32, [_INTEGERS]), f"llvm.vector.reduce.smin.v{LANES}i32"
    )
    return builder.zext(builder.and_(builder.call(least, [keys]), _INT32(LANES - 1)), places.type)
