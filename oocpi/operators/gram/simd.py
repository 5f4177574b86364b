"""The machine operations that the table kernels need and numba lacks. LLVM lowers them for any processor."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...storage.common.arrays import Floats

# The float64 values in a cache line, and in the widest registers.
SLOTS = 8
_VECTOR = ir.VectorType(ir.DoubleType(), SLOTS)


def aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector of `SLOTS` lies across two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + SLOTS)
    first = -memory.ctypes.data % (8 * SLOTS) // 8
    return memory[first : first + size].reshape(shape)


@intrinsic
def sum_rows(typing: Any, target: Any, to: Any, base: Any, at: Any, table: Any, rows: Any) -> Any:
    """target[to] = base[at] + the sum of table[row] over the tuple `rows`. Each row is `SLOTS` long, and unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(array: int, row: Any, kind: Any) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            index = context.cast(builder, row, kind, types.intp)
            return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])

        total = builder.load(address(2, arguments[3], at), align=8)
        for place, kind in enumerate(rows):
            term = builder.load(address(4, builder.extract_value(arguments[5], place), kind), align=8)
            total = builder.fadd(total, term)
        builder.store(total, address(0, arguments[1], to), align=8)

    return types.void(target, to, base, at, table, rows), generate


@intrinsic
def load_word(typing: Any, data: Any, at: Any) -> Any:
    """The eight bytes from data[at] on, at any alignment, as a little-endian machine reads them. Unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load(builder.bitcast(builder.gep(start, [arguments[1]]), ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.intp), generate
