"""Values of four or eight float64, or of eight 64-bit words, which numba lacks. Loads and stores are not checked.

LLVM lowers them for any processor. With AVX-512, a look-up in a small table is a single instruction.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

from ..core.arrays import Floats
from .instructions import SECOND_LEVEL, address_of, has_avx512, plus_product, prefetch_line, shuffled

# The float64 values in a cache line, and in the widest registers.
SLOTS = 8
_DOUBLES, _WORDS = ir.VectorType(ir.DoubleType(), SLOTS), ir.VectorType(ir.IntType(64), SLOTS)
_FOUR_DOUBLES = ir.VectorType(ir.DoubleType(), 4)
_VECTOR_TYPES = {"doubles": _DOUBLES, "four doubles": _FOUR_DOUBLES, "words": _WORDS}


class Register(types.Type):  # type: ignore[misc]
    """Named "doubles", "four doubles" or "words"."""


@register_model(Register)
class _RegisterModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR_TYPES[kind.name])


def aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no register's worth of it lies across two."""
    size = math.prod(shape)
    memory = np.zeros(size + SLOTS)
    first = -memory.ctypes.data % (8 * SLOTS) // 8
    return memory[first : first + size].reshape(shape)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """For an intrinsic whose first arguments are an array and a place in it."""
    return address_of(context, builder, signature.args[0], arguments[0], arguments[1], vector)


def _spread(builder: Any, vector: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None))


def _chosen(builder: Any, table: Any, words: Any, bit: int = 0) -> Any:
    """table[the two bits of each word from `bit` on], by selections alone."""
    low, high = (
        builder.icmp_unsigned("!=", builder.and_(words, _WORDS([mask << bit] * SLOTS)), _WORDS(None)) for mask in (1, 2)
    )
    a, b, c, d = (_spread(builder, _DOUBLES, builder.extract_element(table, ir.IntType(32)(n))) for n in range(4))
    return builder.select(high, builder.select(low, d, c), builder.select(low, b, a))


def _permuted(builder: Any, table: Any, words: Any, *more: Any) -> Any:
    """The entry of a register that the low three bits of each word give, or with one `more`, the low four bits."""
    arguments, name = [table, words, *more], "vpermi2var.pd" if more else "permvar.df"
    kind = ir.FunctionType(_DOUBLES, [argument.type for argument in arguments])
    return builder.call(get_or_insert_function(builder.module, kind, f"llvm.x86.avx512.{name}.512"), arguments)


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """Doubles from entry `at` of a float64 array, or little-endian words from byte `at` of an array of bytes."""
    is_real = array.dtype == types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _DOUBLES if is_real else _WORDS), align=1)

    return Register("doubles" if is_real else "words")(array, types.intp), generate


@intrinsic
def load_four(typing: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _FOUR_DOUBLES), align=8)

    return Register("four doubles")(array, types.intp), generate


@intrinsic
def zero_four(typing: Any) -> Any:
    return Register("four doubles")(), lambda context, builder, signature, arguments: _FOUR_DOUBLES(None)


@intrinsic
def store(typing: Any, array: Any, at: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=8)

    return types.void(array, types.intp, values), generate


@intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return plus_product(builder, arguments[0], _spread(builder, arguments[0].type, arguments[1]), arguments[2])

    return total(total, types.float64, values), generate


@intrinsic
def added(typing: Any, first: Any, second: Any) -> Any:
    return first(first, second), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def shifted(typing: Any, words: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.lshr(arguments[0], _spread(builder, _WORDS, arguments[1]))

    return words(words, types.int64), generate


@intrinsic
def paired(typing: Any, first: Any, second: Any, bit: Any) -> Any:
    """Nibbles made of the two bits from `bit` on of each nibble of `first`, and above them those of `second`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift, mask = _spread(builder, _WORDS, arguments[2]), _WORDS([0x3333333333333333] * SLOTS)
        low, high = (builder.and_(builder.lshr(words, shift), mask) for words in arguments[:2])
        return builder.or_(low, builder.shl(high, _WORDS([2] * SLOTS)))

    return first(first, second, types.int64), generate


@intrinsic
def add_pair(typing: Any, total: Any, terms: Any, words: Any) -> Any:
    """total + terms[bits 0 and 1 of each word] + terms[4 + bits 2 and 3].

    The sixteen sums depend on `terms` alone, so the compiler takes them out of a loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, terms, words = arguments
        if not has_avx512(context):
            second = _chosen(builder, shuffled(builder, terms, [4, 5, 6, 7] * 2), words, 2)
            return builder.fadd(total, builder.fadd(_chosen(builder, terms, words), second))
        firsts = shuffled(builder, terms, [0, 1, 2, 3] * 2)
        low, high = (builder.fadd(firsts, shuffled(builder, terms, [n] * 4 + [n + 1] * 4)) for n in (4, 6))
        return builder.fadd(total, _permuted(builder, low, words, high))

    return total(total, terms, words), generate


@intrinsic
def add_low(typing: Any, total: Any, values: Any, words: Any, factor: Any) -> Any:
    """total + values[bits 0 and 1 of each word] × factor"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, values, words, factor = arguments
        if not has_avx512(context):
            return plus_product(builder, total, _chosen(builder, values, words), factor)
        return plus_product(
            builder, total, _permuted(builder, shuffled(builder, values, [0, 1, 2, 3] * 2), words), factor
        )

    return total(total, values, words, factor), generate


@intrinsic
def add_high(typing: Any, total: Any, values: Any, words: Any, factor: Any) -> Any:
    """total + values[bits 2 and 3 of each word] × factor"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, values, words, factor = arguments
        if not has_avx512(context):
            return plus_product(builder, total, _chosen(builder, values, words, 2), factor)
        first, second = (shuffled(builder, values, [n] * 4 + [n + 1] * 4) for n in (0, 2))
        return plus_product(builder, total, _permuted(builder, first, words, second), factor)

    return total(total, values, words, factor), generate


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Ask for the cache line of entry `at`, which may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        prefetch_line(builder, _address(context, builder, signature, arguments, ir.IntType(8)), SECOND_LEVEL)

    return types.void(array, types.intp), generate


@intrinsic
def load_word(typing: Any, data: Any, at: Any) -> Any:
    """One word from byte `at` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, ir.IntType(64)), align=1)

    return types.uint64(data, types.intp), generate


@intrinsic
def count_ones(typing: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])
