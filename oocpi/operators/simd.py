"""Short vectors of float64 for kernels whose work runs across several vectors. numba does not find these itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def add_multiple(typing: Any, slots: Any, target: Any, to: Any, factor: Any, source: Any, at: Any) -> Any:
    """target[to : to + width] += factor × source[at : at + width]. Nothing is checked.

    The width is the length of the tuple `slots`, which is part of its type and so is known when compiling.
    """
    vector = ir.VectorType(ir.DoubleType(), len(slots))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            return builder.bitcast(builder.gep(data, [arguments[index]]), vector.as_pointer())

        factors = ir.Constant(vector, None)
        for place in range(vector.count):
            factors = builder.insert_element(factors, arguments[3], ir.Constant(ir.IntType(32), place))
        product = builder.fmul(factors, builder.load(address(4, 5), align=8), flags=("contract",))
        sums = address(1, 2)
        builder.store(builder.fadd(builder.load(sums, align=8), product, flags=("contract",)), sums, align=8)

    return types.void(slots, target, types.uint64, types.float64, source, types.uint64), generate
