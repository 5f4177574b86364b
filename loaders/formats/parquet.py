"""Parquet files, which are written out as text so that their columns are judged by the rules for any table."""

import dataclasses
import functools
import importlib.util
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from oocpi.storage.common.sizes import MIB
from oocpi.storage.labels import Labels

from ..candidates import reading_as
from ..sources import MIN_WORKING, Request
from ..table_columns import INDEX_NAME
from .probe import Probe, Schema

OPTIONS = ("nodes", "weight", "drop")
# What pyarrow's libraries and its allocator keep resident, which the process never gets back.
_LIBRARY = 96 * MIB
# These writers cut a column into pages of about 1 MiB. Others may make one page of it, which is decoded whole.
_PAGED_WRITERS = ("parquet-cpp", "parquet-mr", "parquet-rs")
_PAGES = 4 * MIB
_BUFFER = 2**16
# Values in a batch.
_BATCH = 2**16


def recognises(probe: Probe) -> bool:
    return probe.magic.startswith(b"PAR1\x15") or (probe.magic.startswith(b"PAR1") and b"\0" in probe.magic)


def load(probe: Probe, request: Request) -> Probe:
    if importlib.util.find_spec("pyarrow") is None:
        raise request.error("is a Parquet file, and reading it needs pyarrow: pip install 'oocpi[parquet]'")
    request.budget.require(_LIBRARY + MIN_WORKING + request.held, "to load pyarrow")
    request.budget = dataclasses.replace(request.budget, reserved=request.budget.reserved + _LIBRARY)
    copy = request.folder / "columns.spill"
    with reading_as("a Parquet file", request):
        schema = _write_text(probe.path, copy, request)
    request.options = dataclasses.replace(request.options, header=True)
    return Probe(str(copy), request, f"{probe.name}.csv", schema)


def _write_text(path: str, copy: Path, request: Request) -> Schema:
    import pyarrow as pa
    from pyarrow import csv, parquet

    with parquet.ParquetFile(path, buffer_size=_BUFFER, pre_buffer=False) as file, open(copy, "wb") as text:
        total, done = file.metadata.num_rows, 0
        if not total:
            raise request.error("is empty: it has no rows; check how it was written")
        request.budget.require(request.held + MIN_WORKING + _decoding(file.metadata), "to decode this Parquet file")
        schema, index = file.schema_arrow, _index(file.schema_arrow)
        columns = _columns(schema, index, request)
        for batch in file.iter_batches(max(1, _BATCH // len(columns)), use_threads=False):
            table = pa.table([_printable(batch.column(place)) for place in columns], list(columns.values()))
            csv.write_csv(table, text, csv.WriteOptions(include_header=not done))
            done += len(batch)
            request.progress("unpacking", text.tell(), text.tell() * total // done)
    pa.default_memory_pool().release_unused()
    strings = frozenset(column for column, place in enumerate(columns) if "string" in str(schema.field(place).type))
    written = sum(level in columns for level in index if isinstance(level, int))
    if written or not index:
        return Schema(total, written, strings=strings)
    (level,) = index
    is_leftover = pa.types.is_integer(schema.field(level).type) if isinstance(level, int) else not level.get("name")
    labels = functools.partial(_index_labels, path, level, total, request)
    return Schema(total, 0, labels, is_leftover, strings)


def _decoding(metadata: Any) -> int:
    """Bytes for a page of every column at once: as stored, decompressed and decoded."""
    paged = (metadata.created_by or "").startswith(_PAGED_WRITERS)
    largest = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        sizes = [group.column(place).total_uncompressed_size for place in range(group.num_columns)]
        largest = max(largest, sum(3 * (min(size, _PAGES) if paged else size) + _BUFFER // 4 for size in sizes))
    return largest


def _index(schema: Any) -> list[Any]:
    """The levels of pandas' index: the place of a column, or the description of a range other than 0, 1, 2, ..."""
    stored = json.loads((schema.metadata or {}).get(b"pandas", b"{}")).get("index_columns", [])
    if ranges := [level for level in stored if isinstance(level, dict)]:
        return [level for level in ranges[:1] if level.get("name") or (level["start"], level["step"]) != (0, 1)]
    # Other libraries keep such a column, and lose the metadata.
    stored = stored or [name for name in schema.names if name.startswith("__") and INDEX_NAME.fullmatch(name)]
    return [schema.names.index(name) for name in stored if name in schema.names]


def _columns(schema: Any, index: list[Any], request: Request) -> dict[int, str]:
    """The place and name of each column to write. pandas stores its index last, and it is put first again."""
    import pyarrow as pa

    names, types, index = schema.names, schema.types, [level for level in index if isinstance(level, int)]
    columns = {place: name for place, name in enumerate(names) if place not in index}
    if len(index) != 1 or not INDEX_NAME.fullmatch(names[index[0]]):
        return {place: names[place] for place in index} | columns
    # An index without a name is no part of an edge list, but it may name the rows of a table of numbers.
    numeric = all(pa.types.is_floating(types[place]) or pa.types.is_integer(types[place]) for place in columns)
    chosen = request.options.nodes is not None or request.options.weight is not None
    return {index[0]: ""} | columns if numeric and not chosen and "string" in str(types[index[0]]) else columns


def _index_labels(path: str, level: Any, rows: int, request: Request) -> Labels:
    import pyarrow as pa
    from pyarrow import parquet

    def names() -> Iterator[object]:
        if isinstance(level, dict):
            numbers = range(level["start"], level["stop"], level["step"])
            # The metadata outlives a selection of rows by another library, and pandas then ignores it too.
            yield from numbers if len(numbers) == rows else range(rows)
            return
        with parquet.ParquetFile(path, buffer_size=_BUFFER, pre_buffer=False) as file:
            for batch in file.iter_batches(_BATCH // 8, columns=[file.schema_arrow.names[level]], use_threads=False):
                yield from _printable(batch.column(0)).cast(pa.string()).to_pylist()

    with reading_as("a Parquet file", request):
        request.hold(sum(len(str(name)) + 1 for name in names()), f"for the names of {rows:,} rows")
        return Labels.of(names())


def _printable(column: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        # The shortest digits of a float32 would be read back as another float64.
        return column.cast(pa.float64())
    if pa.types.is_boolean(column.type):
        return column.cast(pa.int8())
    # Lists and records are neither nodes nor weights.
    return pa.nulls(len(column), pa.string()) if pa.types.is_nested(column.type) else column
