"""Text tables of any shape, as SVD and PCA take them: samples by features, with or without names."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from oocpi.core.arrays import Floats
from oocpi.core.errors import InputError
from oocpi.matrix.labels import Labels
from oocpi.matrix.pedigree import has_repeats

from ..raw import raw_source, spill_values
from ..sources import DenseSource, Request
from ..table_columns import drop_flag, listed
from ..text.files import shown
from ..text.records import BadField, is_missing, read_records
from ..text.scanner import ANY_COMMENT, NAME, SKIP, SPACED_COMMENT, TRUTH, VALUE, WORD
from .preview import Preview
from .table_layout import TableLayout

MARGIN = re.compile(rb"\(?(all|sum|(grand )?totals?)\)?", re.IGNORECASE)
# Printed totals are rounded.
_TOTAL_ERROR = 1e-3


def _ends_with_total(path: str, shape: tuple[int, int], axis: int) -> bool:
    """Whether the last row (axis 0) or column (axis 1) of a spilled table is the sum of the others."""
    rows, columns = shape
    height, excess, peak = max(1, 2**16 // columns), np.zeros(columns), 0.0
    for first in range(0, rows, height):
        band = np.fromfile(path, float, height * columns, offset=8 * first * columns).reshape(-1, columns)
        if axis == 0:
            excess += band.sum(axis=0)
        else:
            excess[0] = max(excess[0], np.abs(band.sum(axis=1) - 2 * band[:, -1]).max())
            peak = max(peak, np.abs(band[:, -1]).max())
    if axis == 0:
        excess, peak = excess - 2 * band[-1], np.abs(band[-1]).max()
    return bool(np.abs(excess).max() < _TOTAL_ERROR * peak)


def _spill(table: TableLayout, request: Request) -> tuple[str, int, bytearray]:
    """The file that the features are written to, the number of rows, and their names, each ended by a zero byte."""
    sample, naming = table.sample, table.naming
    kinds = dict.fromkeys(table.features, VALUE) | dict.fromkeys(naming, NAME) | dict.fromkeys(table.empty, WORD)
    kinds |= dict.fromkeys(table.truths, TRUTH)
    roles = [kinds.get(column, SKIP) for column in range(table.width)]
    # Between blanks, only the last field shows that a line has them all.
    if sample.separator == b"\0" and roles[sample.width - 1] == SKIP and sample.numeric[-1]:
        roles[sample.width - 1] = NAME
    description = f"{'a name and ' * bool(naming)}{len(table.features)} numbers"
    if len(naming) + len(table.features) < table.width:
        description = f"{table.width} fields"
    grammar = sample.grammar(roles, description, table.body, table.header)
    grammar = replace(grammar, comments=ANY_COMMENT if roles[0] != NAME and sample.numeric[0] else SPACED_COMMENT)
    # As in a .raw, a variant's name ends with the allele that is counted.
    joint = b"_" if table.genotypes == "traw" else b":"
    rows, names, step = 0, bytearray(), roles.count(NAME)

    def values() -> Iterator[Floats]:
        nonlocal rows
        for records in read_records(sample.file, table.body[0].number - 1, grammar):
            rows += len(records)
            if naming:
                fields = records.names()
                parts = zip(*(fields[part::step] for part in range(len(naming))), strict=True)
                text = b"\0".join(joint.join(name).replace(b"\0", b"") for name in parts) + b"\0"
                # Looking a name up takes a mask of its bytes and an offset. The chunks shrink no further.
                request.budget.require(
                    2 * len(names) + 8 * rows + min(request.memory // 2, 2**25),
                    f"even for the names of the first {rows:,} rows",
                    "; the whole table may need more",
                )
                names.extend(text)
            yield records.values

    try:
        path = spill_values(request, values())
    except BadField as error:
        raise _with_remedy(error, table, request) from None
    request.hold(len(names), f"for the names of {rows:,} rows")
    return path, rows, names


def _with_remedy(error: BadField, table: TableLayout, request: Request) -> InputError:
    column = error.field - table.sample.margin
    if not 0 <= column < table.width:
        return error
    name, drop = listed([column], table.names), drop_flag([column], table.names, request, table.schema.index)
    place = f"field {error.field + 1}" + (f" ({name})" if table.names else "")
    if column in table.empty:
        problem = f"{name} is missing on the first lines, but has {shown(error.token)} here; fill it in, or pass {drop}"
    elif column in table.naming and not error.token:
        problem = f"the row's name in {place} is missing; fill it in, or choose the names with --nodes, or pass {drop}"
    elif column not in table.features:
        return error
    elif is_missing(error.token):
        remedy = f"fill it in, remove the row, or leave out the column with {drop}"
        if table.genotypes and error.token:
            remedy = "oocpi allows for missing calls in a .bed, so run `plink2 --make-bed` in place of --export"
        mark = f", {shown(error.token)}" if error.token else ""
        problem = f"there is a missing value{mark} in {place}; {remedy}"
    else:
        is_first = error.line == table.body[0].number and not table.header
        remedy = (
            "If that line names the columns, pass --header" if is_first else f"To leave out the column, pass {drop}"
        )
        return InputError(f"{error}. {remedy}")
    return request.error(problem, error.line)


def load(preview: Preview, request: Request) -> DenseSource:
    assert preview.sample
    table = TableLayout(preview.sample, preview.schema)
    header, columns = table.header, len(table.features)
    path, rows, names = _spill(table, request)
    # The scanner passes over a line of empty fields.
    if preview.schema.rows not in (None, rows):
        raise request.error("has rows in which every value is missing; remove them, or fill them in")
    request.declare((rows, columns), 8)
    last_names = bytes(names[names.rfind(b"\0", 0, -1) + 1 : -1]), header[table.features[-1]] if header else b""
    for axis, (noun, last) in enumerate(zip(("row", "column"), last_names, strict=True)):
        if not request.options.format and MARGIN.fullmatch(last) and _ends_with_total(path, (rows, columns), axis):
            drop = drop_flag(table.features[-1:], table.names, request, preview.schema.index)
            remedy = f"pass {drop}" if axis else "remove it"
            raise request.error(
                f"has totals in its last {noun}, {shown(last)}; {remedy}, or pass --format table if it is data"
            )
    table.describe()

    labels = Labels(np.frombuffer(names, np.uint8)) if table.naming else None
    if labels is None and preview.schema.labels and request.options.nodes is None:
        labels = preview.schema.labels()
    elif labels is not None and table.genotypes == "raw" and request.options.nodes is None:
        labels = _individuals(labels, request)
    column_labels = Labels.of(header[column] for column in table.features) if header else None
    # The rows of a .traw are variants, and its samples are the columns.
    source = raw_source(request, path, 0, rows, np.dtype(float), columns=columns, transposed=table.genotypes == "traw")
    source.labels, source.column_labels = (column_labels, labels) if source.transposed else (labels, column_labels)
    source.origin, source.tolerance = 1, 0.0
    return source


def _individuals(labels: Labels, request: Request) -> Labels:
    """From names like FID:IID, the IIDs alone if they tell the samples apart."""
    request.hold(labels.data.nbytes + 24 * len(labels), f"for the names of {len(labels):,} samples")
    alone = Labels.of(label.partition(":")[2] for label in labels)
    return labels if has_repeats(alone, len(alone)) else alone
