"""Types that kernels keep in vector registers, and the way to give them functions."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from streamvol.model.numba_internals import AbstractTemplate, infer_global

PLACE = ir.IntType(32)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, number: Any, count: int) -> None:
        super().__init__(name)
        self.number, self.count = number, count

    def compiled(self, function: Any, result: Any, *forms: Sequence[Any]) -> Callable[[Any], None]:
        """Give kernels a function, for each form of its arguments.

        An argument of this type's `number` fills a vector.
        """
        cases = [result(*form) for form in forms]

        def register(build: Callable[..., Any]) -> None:
            def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                given = zip(signature.args, values, strict=True)
                return build(builder, *(self._operand(context, builder, *each) for each in given))

            typed(function, lambda context, given: _best_of(cases, context, given))
            for form in forms:
                lower_builtin(function, *form)(lower)

        return register

    def _operand(self, context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value)
        return vector_of(builder, [value] * self.count) if kind == self.number else value


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: VectorType) -> None:
        number = manager.lookup(kind.number).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.count))


def typed(function: Any, signature_for: Callable[[Any, tuple[Any, ...]], Any]) -> None:
    """Tell numba a function's signature, or None, from its context and the arguments' types."""

    @infer_global(function)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            return signature_for(self.context, arguments)


def vector_of(builder: Any, numbers: Sequence[Any]) -> Any:
    vector = ir.VectorType(numbers[0].type, len(numbers))(ir.Undefined)
    for place, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, PLACE(place))
    return vector


def _best_of(cases: list[Any], context: Any, arguments: tuple[Any, ...]) -> Any:
    return context.resolve_overload(None, cases, arguments, {}, unsafe_casting=False)
