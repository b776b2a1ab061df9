"""Conversions of addresses and bits, which cost nothing and which Numba does not offer."""

from collections.abc import Callable
from typing import TypeAlias

import numba
from numba.core.base import BaseContext
from numba.core.cgutils import ir
from numba.core.typing import Signature
from numba.extending import intrinsic

_Generator: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, list[ir.Value]], ir.Value]


def _cast(instruction: str, kind: numba.types.Type) -> Callable:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return getattr(builder, instruction)(values[0], context.get_value_type(kind))

    @intrinsic
    def cast(_typing_context: object, value: numba.types.Type) -> tuple[Signature, _Generator]:
        return kind(value), generate

    return cast


floats_at = _cast("inttoptr", numba.types.CPointer(numba.float64))
integers_at = _cast("inttoptr", numba.types.CPointer(numba.int64))
bits_of = _cast("bitcast", numba.int64)
number_of = _cast("bitcast", numba.float64)


@intrinsic
def call_at(
    _typing_context: object,
    function: numba.types.Type,
    first: numba.types.Type,
    second: numba.types.Type,
) -> tuple[Signature, _Generator]:
    """Call the C function at the first address, which takes the other two."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        function, *arguments = values
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, pointer]).as_pointer()
        pointers = [builder.inttoptr(argument, pointer) for argument in arguments]
        builder.call(builder.inttoptr(function, kind), pointers)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, numba.int64), generate
