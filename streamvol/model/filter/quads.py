"""A *quad* has a number for each of the mixture's four members, and kernels keep it in a vector.

Quads take + - * / with each other or with a number. Each member gets, bit for bit, what plain
arithmetic would give it, however wide the processor's vectors are. Each function is written in
NumPy, which says what it means and serves plain Python, and then for LLVM.
"""

import math
import operator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin
from numpy.typing import NDArray

from streamvol.model.filter.members import MAX_MEMBERS
from streamvol.model.numba_internals import cgutils
from streamvol.model.vectors import PLACE, VectorType, typed, vector_of

Quad = Any
Choice = Any  # What `<` gives for quads: a truth for each member.


def quads(by_member: NDArray[np.float64]) -> Any:
    """Read an array whose first axis is the member. Its other axes become tuples of quads.

    If it has fewer members, the last is repeated.
    """
    return np.moveaxis(by_member.take(range(MAX_MEMBERS), axis=0, mode="clip"), 0, -1)


def same(number: float) -> Quad:
    return np.full(MAX_MEMBERS, number)


def where(choice: Choice, chosen: Quad | float, otherwise: Quad | float) -> Quad:
    return np.where(choice, chosen, otherwise)


def for_all(choice: Choice) -> bool:
    return bool(choice.all())


def exp(quad: Quad) -> Quad:
    return np.array([math.exp(each) for each in quad])  # NumPy's own rounds otherwise.


def log(quad: Quad) -> Quad:
    return np.array([math.log(each) for each in quad])


def lgamma(quad: Quad) -> Quad:
    return np.array([math.lgamma(each) for each in quad])


def sqrt(quad: Quad) -> Quad:
    return np.sqrt(quad)


_QUAD = VectorType("Quad", types.float64, MAX_MEMBERS)
_CHOICE = VectorType("Choice", types.boolean, MAX_MEMBERS)
_PAIRS = (_QUAD, _QUAD), (_QUAD, types.float64), (types.float64, _QUAD)

_compiled = _QUAD.compiled


def _call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _call_for_each(builder: Any, quad: Any, name: str) -> Any:
    """Call the C library as for a lone number, since a vector library rounds otherwise."""
    numbers = (builder.extract_element(quad, PLACE(place)) for place in range(MAX_MEMBERS))
    return vector_of(builder, [_call(builder, name, number) for number in numbers])


for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _operator in _operators:
        _compiled(_operator, _QUAD, *_PAIRS)(getattr(ir.IRBuilder, _name))
for _function, _name in ((exp, "llvm.exp.f64"), (log, "llvm.log.f64"), (lgamma, "lgamma")):
    _compiled(_function, _QUAD, [_QUAD])(partial(_call_for_each, name=_name))

_compiled(operator.neg, _QUAD, [_QUAD])(ir.IRBuilder.fneg)
_compiled(operator.getitem, types.float64, [_QUAD, types.intp])(ir.IRBuilder.extract_element)
_compiled(operator.lt, _CHOICE, *_PAIRS)(lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_compiled(abs, _QUAD, [_QUAD])(lambda builder, quad: _call(builder, "llvm.fabs.v4f64", quad))
_compiled(sqrt, _QUAD, [_QUAD])(lambda builder, quad: _call(builder, "llvm.sqrt.v4f64", quad))
_compiled(same, _QUAD, [types.float64])(lambda _, quad: quad)
_compiled(where, _QUAD, *((_CHOICE, *pair) for pair in _PAIRS))(ir.IRBuilder.select)


@_compiled(for_all, types.boolean, [_CHOICE])
def _for_all(builder: Any, choice: Any) -> Any:
    bits = builder.bitcast(choice, ir.IntType(MAX_MEMBERS))
    return builder.icmp_signed("==", bits, bits.type(-1))


def _inner_shape(array: Any) -> tuple[int, ...]:
    """Only an array that is a record's field has a shape that is known when it is compiled."""
    return tuple(array.shape[1:]) if array.ndim > 1 else ()


def _tuples_of(shape: tuple[int, ...]) -> Any:
    return types.UniTuple(_tuples_of(shape[1:]), shape[0]) if shape else _QUAD


typed(quads, lambda _, given: _tuples_of(_inner_shape(*given))(*given))


@lower_builtin(quads, types.Array)  # type: ignore[untyped-decorator]
def _quads(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, number = signature.args[0], cgutils.intp_t
    array = context.make_array(kind)(context, builder, values[0])
    last = builder.sub(builder.extract_value(array.shape, 0), number(1))
    every = map(number, range(MAX_MEMBERS))
    members = [builder.select(builder.icmp_signed("<", m, last), m, last) for m in every]

    def read(shape: tuple[int, ...], *index: Any) -> Any:
        if shape:
            inner = [read(shape[1:], *index, number(i)) for i in range(shape[0])]
            return cgutils.pack_array(builder, inner)
        at = partial(cgutils.get_item_pointer, context, builder, kind, array)
        return vector_of(builder, [builder.load(at([m, *index]), align=1) for m in members])

    return read(_inner_shape(kind))
