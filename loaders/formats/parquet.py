"""Parquet files, which are written out as text so that their columns are judged by the rules for any table."""

import dataclasses
import functools
import importlib.util
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oocpi.core.sizes import MIB
from oocpi.matrix.labels import Labels

from ..candidates import reading_as
from ..sources import MIN_WORKING, Request
from ..table_columns import INDEX_NAME, dropped_columns
from .preview import Preview, Schema

OPTIONS = ("nodes", "weight", "drop")
# What pyarrow's libraries and its allocator keep resident, which the process never gets back.
_LIBRARY = 96 * MIB
# These writers cut a column into pages of about 1 MiB. Others may make one page of it, which is decoded whole.
_PAGED_WRITERS = ("parquet-cpp", "parquet-mr", "parquet-rs")
_PAGES = 4 * MIB
# They look at a page's size only after so many values.
_PAGE_VALUES = 1024
_BUFFER = 2**16
# Values in a batch, and its bytes of text.
_BATCH, _BATCH_TEXT = 2**16, 2 * MIB
_CODES = re.compile("string|dictionary|duration")


def recognises(preview: Preview) -> bool:
    return preview.magic.startswith(b"PAR1\x15") or (preview.magic.startswith(b"PAR1") and b"\0" in preview.magic)


def load(preview: Preview, request: Request) -> Preview:
    if importlib.util.find_spec("pyarrow") is None:
        raise request.error("is a Parquet file, and reading it needs pyarrow: pip install 'oocpi[parquet]'")
    request.budget.require(_LIBRARY + MIN_WORKING + request.held, "to load pyarrow")
    request.budget = dataclasses.replace(request.budget, reserved=request.budget.reserved + _LIBRARY)
    copy = request.folder / "columns.spill"
    with reading_as("a Parquet file", request):
        schema = _write_text(preview.path, copy, request)
    request.options = dataclasses.replace(request.options, header=True)
    return Preview(str(copy), request, f"{preview.name}.csv", schema)


def _write_text(path: str, copy: Path, request: Request) -> Schema:
    import pyarrow as pa
    from pyarrow import csv, parquet

    with parquet.ParquetFile(path, buffer_size=_BUFFER, pre_buffer=False) as file, open(copy, "wb") as text:
        total, done = file.metadata.num_rows, 0
        if not total:
            raise request.error("is empty: it has no rows; check how it was written")
        schema, index = file.schema_arrow, _index(file.schema_arrow)
        columns = _columns(schema, index, request)
        written = sum(level in columns for level in index if isinstance(level, int))
        fillers = _fillers(schema, columns, written, request)
        # pyarrow chooses columns by name, so all are read if two share one.
        is_unique = len(set(schema.names)) == len(schema.names)
        names = [schema.field(place).name for place in columns if place not in fillers] if is_unique else None
        needed = request.held + MIN_WORKING + _decoding(file.metadata, names)
        request.budget.require(needed, "to decode this Parquet file with pyarrow")
        height = min(_BATCH // len(columns), _BATCH_TEXT // _text_in_a_row(path, file.metadata, names))
        for batch in file.iter_batches(max(1, height), columns=names, use_threads=False):
            parts = [
                pa.repeat(fillers[place], len(batch))
                if place in fillers
                else _printable(batch.column(schema.field(place).name if is_unique else place))
                for place in columns
            ]
            table = pa.table(parts, list(columns.values()))
            csv.write_csv(table, text, csv.WriteOptions(include_header=not done))
            done += len(batch)
            request.progress("unpacking", text.tell(), text.tell() * total // done)
    pa.default_memory_pool().release_unused()
    fields = [schema.field(place) for place in columns]
    # Parquet itself keeps a Categorical of numbers as plain numbers.
    categories = {c.get("field_name") for c in _pandas(schema).get("columns", []) if c["pandas_type"] == "categorical"}
    codes = frozenset(c for c, f in enumerate(fields) if f.name in categories or _CODES.search(str(f.type)))
    nested = frozenset(c for c, f in enumerate(fields) if pa.types.is_nested(f.type))
    if written or not index:
        return Schema(total, written, codes=codes, nested=nested)
    (level,) = index
    is_leftover = pa.types.is_integer(schema.field(level).type) if isinstance(level, int) else not level.get("name")
    labels = functools.partial(_index_labels, path, level, total, request)
    return Schema(total, 0, labels, is_leftover, codes, nested)


def _fillers(schema: Any, columns: dict[int, str], index: int, request: Request) -> dict[int, Any]:
    """A value to write in place of each column that is not read, so that the others keep their numbers."""
    import pyarrow as pa

    places, names = list(columns), [name.strip() for name in columns.values()]
    fillers = {place: pa.scalar(None, pa.string()) for place in places if pa.types.is_nested(schema.field(place).type)}
    # The table's reader says what there is to say of --drop.
    quiet = dataclasses.replace(request, listener=lambda event: None, notes=[])
    nodes = str(request.options.nodes or "").lower()
    for column in dropped_columns(names, len(names), quiet, index) if not request.expected.is_hermitian else ():
        if names[column].lower() not in nodes and str(column + 1) not in nodes:
            fillers[places[column]] = pa.scalar(0)
    return fillers


def _chunks(group: Any, names: list[str] | None) -> list[Any]:
    chunks, wanted = map(group.column, range(group.num_columns)), set(names or ())
    return [chunk for chunk in chunks if chunk.num_values and (names is None or chunk.path_in_schema in wanted)]


def _decoding(metadata: Any, names: list[str] | None) -> int:
    """Bytes for a page of each of these columns at once: as stored, decompressed and decoded."""
    paged = (metadata.created_by or "").startswith(_PAGED_WRITERS)

    def needed(chunk: Any) -> int:
        size = chunk.total_uncompressed_size
        # A dictionary of long texts is kept beside the pages, and copied to be measured.
        page = max(_PAGES, 2 * _PAGE_VALUES * size // chunk.num_values)
        return 3 * (min(size, page) if paged else size) + _BUFFER // 4

    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return max(sum(map(needed, _chunks(group, names))) for group in groups)


def _text_in_a_row(path: str, metadata: Any, names: list[str] | None) -> int:
    """Bytes, at least 1. The sizes in the metadata count a text in a dictionary once, however many rows have it."""
    from pyarrow import parquet

    longest = 1
    for number in range(metadata.num_row_groups):
        texts = [chunk for chunk in _chunks(metadata.row_group(number), names) if chunk.physical_type == "BYTE_ARRAY"]
        size = sum(chunk.total_uncompressed_size // chunk.num_values for chunk in texts)
        if names and (coded := [chunk.path_in_schema for chunk in texts if chunk.has_dictionary_page]):
            with parquet.ParquetFile(path, metadata=metadata, read_dictionary=coded, buffer_size=_BUFFER) as file:
                for column in next(file.iter_batches(1, [number], coded, use_threads=False)).columns:
                    # The second buffer of an array of texts has their offsets.
                    if words := getattr(column, "dictionary", None):
                        kind = "i8" if "large" in str(words.type) else "i4"
                        size += int(np.diff(np.frombuffer(words.buffers()[1], kind, len(words) + 1)).max())
        longest = max(longest, size)
    return longest


def _pandas(schema: Any) -> Any:
    return json.loads((schema.metadata or {}).get(b"pandas", b"{}"))


def _index(schema: Any) -> list[Any]:
    """The levels of pandas' index: the place of a column, or the description of a range other than 0, 1, 2, ..."""
    stored = _pandas(schema).get("index_columns", [])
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
    # An index may be of records, such as pandas' intervals.
    return pa.nulls(len(column), pa.string()) if pa.types.is_nested(column.type) else column
