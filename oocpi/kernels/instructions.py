"""Pieces of LLVM code that several intrinsics emit. `context` is numba's, and `builder` llvmlite's."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

# LLVM's localities for a prefetch: into the second-level cache and beyond, or into the first too.
SECOND_LEVEL, EVERY_LEVEL = 2, 3


def has_avx512(context: Any) -> bool:
    """Of the processor that is compiled for, which need not be this one."""
    _, _, features = context.codegen().magic_tuple()
    return "+avx512f" in features.split(",")


def address_of(context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointee: Any) -> Any:
    """Entry `index` of a contiguous array, as a pointer to a `pointee`. Nothing is checked."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def plus_product(builder: Any, total: Any, first: Any, second: Any) -> Any:
    """total + first × second, fused where the processor can."""
    return builder.fadd(total, builder.fmul(first, second, flags=("contract",)), flags=("contract",))


def shuffled(builder: Any, vector: Any, places: list[int]) -> Any:
    """vector[places]"""
    return builder.shuffle_vector(vector, vector, ir.VectorType(cgutils.int32_t, len(places))(places))


def prefetch_line(builder: Any, address: Any, locality: int) -> None:
    """Ask for the cache line at the address of a byte, which need not be valid."""
    number, for_reading, as_data = cgutils.int32_t, 0, 1
    kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, number(for_reading), number(locality), number(as_data)])
