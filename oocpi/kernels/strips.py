"""The innermost loop of the dense kernels, in explicit SIMD: four rows against up to three vectors.

All of its sums stay in registers, and each entry is loaded once for both sides of the product. numba's own loops
reach a third of this speed.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .instructions import EVERY_LEVEL, has_avx512, plus_product, prefetch_line, shuffled

ROWS, MOST_VECTORS = 4, 3
# A strip's length must be a multiple of this many bytes of its sums' type.
STEP_BYTES = 64
# How far ahead of the loop each row is fetched from memory, in bytes.
_AHEAD = 1024


@intrinsic
def multiply_strip(
    typing: Any,
    slots: Any,
    panel: Any,
    rows: Any,
    columns: Any,
    long: Any,
    short: Any,
    places: Any,
    sides: Any,
    squared: Any,
) -> Any:
    """Multiply M = panel[rows, columns[0] : columns[1]] by len(slots) vectors. Nothing is checked.

    If sides[0], short[1, v, places] = M long[0, v]. If sides[1], long[1, v] += Mᵀ short[0, v, places]. None
    is both. The arithmetic is in the type of `long` and `short`. Entries are squared unless `squared` is None.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        strip = _Strip(context, builder, signature.args, arguments)
        if signature.args[7] == types.none:
            return strip.emit(gather=True, scatter=True)
        gathers, scatters = cgutils.unpack_tuple(builder, arguments[7])
        # A loop for each choice of sides, so that none of them tests anything.
        with builder.if_else(builder.and_(gathers, scatters)) as (both, one):
            with both:
                strip.emit(gather=True, scatter=True)
            with one, builder.if_else(gathers) as (gathering, scattering):
                with gathering:
                    strip.emit(gather=True, scatter=False)
                with scattering:
                    strip.emit(gather=False, scatter=True)

    return types.void(slots, panel, rows, columns, long, short, places, sides, squared), generate


class _Strip:
    """Writes the LLVM code of `multiply_strip`."""

    def __init__(self, context: Any, builder: Any, kinds: Any, arguments: Any) -> None:
        self._context, self._builder, self._is_squared = context, builder, kinds[8] != types.none
        self._panel, self._long, self._short = ((kinds[place], arguments[place]) for place in (1, 4, 5))
        self._rows, self._columns, self._places = (cgutils.unpack_tuple(builder, arguments[at]) for at in (2, 3, 6))
        self._vectors = range(len(kinds[0]))
        register_bits = 8 * STEP_BYTES if has_avx512(context) else 256
        self._threads = register_bits // kinds[4].dtype.bitwidth
        self._type = ir.VectorType(context.get_value_type(kinds[4].dtype), self._threads)

    def _address(self, array: tuple[Any, Any], *index: Any) -> Any:
        context, (kind, value) = self._context, array
        places = [context.get_constant(types.intp, at) if isinstance(at, int) else at for at in index]
        return cgutils.get_item_pointer(
            context, self._builder, kind, context.make_array(kind)(context, self._builder, value), places
        )

    def _run(self, first: Any, column: Any, element: Any) -> Any:
        """The address of a register's worth of elements."""
        builder = self._builder
        return builder.bitcast(builder.gep(first, [column]), ir.VectorType(element, self._threads).as_pointer())

    def _entries(self, row: Any, column: Any) -> Any:
        builder, kind = self._builder, self._panel[0].dtype
        entries = builder.load(self._run(row, column, self._context.get_value_type(kind)), align=1)
        first_byte = builder.bitcast(builder.gep(row, [column]), cgutils.voidptr_t)
        prefetch_line(builder, builder.gep(first_byte, [cgutils.int32_t(_AHEAD)]), EVERY_LEVEL)
        if isinstance(kind, types.Integer):
            entries = builder.sitofp(entries, self._type)
        elif entries.type != self._type:
            entries = builder.fpext(entries, self._type)
        return builder.fmul(entries, entries) if self._is_squared else entries

    def _repeated(self, address: Any) -> Any:
        first = self._builder.insert_element(self._type(None), self._builder.load(address), cgutils.int32_t(0))
        return shuffled(self._builder, first, [0] * self._threads)

    def _total(self, vector: Any) -> Any:
        while half := vector.type.count // 2:
            halves = (shuffled(self._builder, vector, [*range(first, first + half)]) for first in (0, half))
            vector = self._builder.fadd(*halves)
        return self._builder.extract_element(vector, cgutils.int32_t(0))

    def emit(self, gather: bool, scatter: bool) -> None:
        builder, element, vectors = self._builder, self._type.element, self._vectors
        rows = [self._address(self._panel, row, self._columns[0]) for row in self._rows]
        xs, ys = ([self._address(self._long, side, v, 0) for v in vectors] for side in (0, 1))
        weights = [[self._repeated(self._address(self._short, 0, v, at)) for at in self._places] for v in vectors]
        sums = [[cgutils.alloca_once(builder, self._type) for _ in rows] for _ in vectors]
        for total in (total for totals in sums for total in totals):
            builder.store(self._type(None), total)
        count = builder.sub(self._columns[1], self._columns[0])
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(self._threads)) as (column, _):
            entries = [self._entries(row, column) for row in rows]
            for v in vectors:
                if gather:
                    x = builder.load(self._run(xs[v], column, element), align=1)
                    for entry, total in zip(entries, sums[v], strict=True):
                        builder.store(plus_product(builder, builder.load(total), entry, x), total)
                if scatter:
                    y = builder.load(address := self._run(ys[v], column, element), align=1)
                    for entry, weight in zip(entries, weights[v], strict=True):
                        y = plus_product(builder, y, entry, weight)
                    builder.store(y, address, align=1)
        for v in vectors if gather else ():
            for at, total in zip(self._places, sums[v], strict=True):
                builder.store(self._total(builder.load(total)), self._address(self._short, 1, v, at))
