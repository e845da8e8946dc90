"""What the patch kernels need beyond `runtime.lanes`: half-width loads, and masks of bits."""

from typing import Any

from llvmlite import ir
from numba import types

from tkma_cli.runtime.lanes import Lanes, intrinsic


@intrinsic
def zeros(_: Any, width: Any) -> Any:
    """A constant number of lanes. It serves as the `model` of `load_as`."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = Lanes(types.float32, width.literal_value)
    return lanes(width), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """The value at `offset` elements past the array's first one, with no test of its sign."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return array.dtype(array, types.intp), build


@intrinsic
def at_most(_: Any, values: Any, limits: Any) -> Any:
    """An integer whose bit i is set where lane i is at most its limit."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(values.width))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(values, limits), build


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return bits(bits), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))
