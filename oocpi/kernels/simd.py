"""Short vectors of float64 for kernels whose work runs across several vectors. numba does not find these itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .instructions import address_of


def _vector_at(context: Any, builder: Any, array_type: Any, array: Any, index: Any, width: int) -> Any:
    return address_of(context, builder, array_type, array, index, ir.VectorType(ir.DoubleType(), width))


def _add_multiple(builder: Any, sums: Any, factor: Any, vector: Any) -> None:
    factors = ir.Constant(vector.type, None)
    for place in range(vector.type.count):
        factors = builder.insert_element(factors, factor, ir.Constant(ir.IntType(32), place))
    product = builder.fmul(factors, vector, flags=("contract",))
    builder.store(builder.fadd(builder.load(sums, align=8), product, flags=("contract",)), sums, align=8)


@intrinsic
def add_multiple(typing: Any, slots: Any, target: Any, to: Any, factor: Any, source: Any, at: Any) -> Any:
    """target[to : to + width] += factor × source[at : at + width]. Nothing is checked.

    The width is the length of the tuple `slots`, which is part of its type and so is known when compiling.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sums = _vector_at(context, builder, target, arguments[1], arguments[2], len(slots))
        vector = _vector_at(context, builder, source, arguments[4], arguments[5], len(slots))
        _add_multiple(builder, sums, arguments[3], builder.load(vector, align=8))

    return types.void(slots, target, types.uint64, types.float64, source, types.uint64), generate


@intrinsic
def add_entries(
    typing: Any, slots: Any, target: Any, source: Any, indices: Any, values: Any, entries: Any, mirrored: Any
) -> Any:
    """`add_multiple` for each of the tuple `entries` of a sparse tile, from its column to its row or, `mirrored`, back.

    `values` is an array, or one number for all. Every load comes before the first store, which the compiler could not
    arrange itself, since it must allow for the arrays to overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def element(array_type: Any, array: Any, entry: Any) -> Any:
            return builder.load(builder.gep(context.make_array(array_type)(context, builder, array).data, [entry]))

        wide, terms = ir.IntType(64), []
        for entry in cgutils.unpack_tuple(builder, arguments[5]):
            index = builder.zext(element(indices, arguments[3], entry), wide)
            row, column = builder.and_(index, wide(0xFFFF)), builder.lshr(index, wide(16))
            row, column = (builder.mul(place, wide(len(slots))) for place in (row, column))
            to, at = builder.select(arguments[6], column, row), builder.select(arguments[6], row, column)
            factor = arguments[4]
            if isinstance(values, types.Array):
                factor = context.cast(builder, element(values, factor, entry), values.dtype, types.float64)
            vector = builder.load(_vector_at(context, builder, source, arguments[2], at, len(slots)), align=8)
            terms.append((_vector_at(context, builder, target, arguments[1], to, len(slots)), factor, vector))
        for term in terms:
            _add_multiple(builder, *term)

    places = types.UniTuple(types.uint64, len(entries))
    return types.void(slots, target, source, indices, values, places, types.boolean), generate
