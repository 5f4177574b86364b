"""Whether a data table starts with the names of its columns, which may be numbers such as years or wavelengths."""

import itertools
import math
import re

import numpy as np

from oocpi.core.arrays import Array, Floats

from .delimited import Line, Sample, is_number, is_units, skip_titles
from .records import is_missing

ROW_NAMES = re.compile(rb"(?i:|#?[if]?id|index|name|sample|unnamed: 0|row.?names?|.*[ _.]id)|.*[a-z]I[Dd]")
_COLUMN_WORD = re.compile(
    rb"(?i)(country|region|state|city|site|station|gene|species|subject|patient|sample|product)(.?(name|code))?"
    rb"|label|class|target|group|date|time|year|wavelength|remarks?|notes?|comments?"
)
_HEADER_OR_ROW = [("--header", "they are names"), ("--no-header", "it is a row")]
# Years, and months and days written like 202401 and 20240131.
_DATES = ((1800, 2100), (180001, 210012), (18000101, 21001231))
# A trait of the first line marks it out if a smaller share of the rows than this has it.
_RARE = 0.05
# Random numbers are in order once in 2,520 times if there are this many.
_LONG_ORDER = 7
# With fewer rows than this, a column's own range says little.
_ENOUGH_ROWS = 8
# The first columns are evidence enough.
_COMPARED = 200
# The most lines that a header is looked for in.
_LEVELS = 4


def counts_upwards(fields: list[bytes]) -> bool:
    whole = all(field.isdigit() and len(field) < 20 for field in fields)
    return whole and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(fields))


def are_truths(fields: list[bytes]) -> bool:
    return bool(fields) and all(field.lower() in (b"true", b"false") for field in fields)


def _joined_levels(first: Line, rest: list[Line], width: int) -> tuple[list[bytes], list[Line]] | None:
    """pandas writes a line for each level of the columns' names, and then one with only the index's names."""
    for count, line in enumerate(rest[:_LEVELS], 1):
        levels, index = [level.fields for level in (first, *rest[: count - 1])], len(line.fields)
        if count > 1 and index < width and rest[count:] and not any(map(is_number, line.fields)):
            are_names = all(not level[0] or not any(map(is_number, level)) for level in levels)
            if are_names and all(len(level) == width and not any(level[1:index]) for level in levels):
                # Leading columns without a name are an index.
                return [b""] * index + [b":".join(names) for names in zip(*levels, strict=True)][index:], rest[count:]
    return None


def split_header(sample: Sample) -> tuple[list[bytes], list[Line]]:
    """The header's fields, if there is one, and the rows."""
    request, width, wanted = sample.file.request, sample.width, sample.file.request.options.header
    titles, first, rest = _first_lines(sample)
    skip_titles(titles, request)
    if wanted is not False and sample.separator != b"\0" and (joined := _joined_levels(first, rest, width)):
        request.note(f"lines {first.number} to {joined[1][0].number - 1} are joined into one header")
        return joined
    if has_doubtful_header(sample):
        raise sample.refusal(f"may have the names of its columns on line {first.number}, or a row", _HEADER_OR_ROW)
    if not (_is_header(sample, first, rest) if wanted is None else wanted):
        return [], [first, *rest]
    if len(rest) > 1 and is_units(rest[0], sample.numeric):
        request.note(f"line {rest[0].number} is skipped as a row of units")
        rest = rest[1:]
    # Names that repeat may be the upper of two levels, as pandas and spreadsheets write them.
    repeats = len(set(first.fields[1:])) < len(first.fields) - 1
    if wanted is None and repeats and len(rest) > 1 and _stands_out(sample, rest[0], rest[1:]):
        raise sample.refusal(
            f"may have a second header on line {rest[0].number}",
            [(f"--skip {first.number} --header", "that line names the columns"), ("--header", "it is a row")],
        )
    if not rest:
        raise request.error("has a header but no rows; check how it was written")
    # Only a separator can mark off a last column that is always empty.
    widest = max(len(line.fields) for line in rest) if sample.separator == b"\0" else math.inf
    if not width - 1 <= len(first.fields) <= widest:
        raise request.error(f"expected the names of {width} columns but found {len(first.fields)}", first.number)
    # R leaves out the field above the names of the rows, and people the one above their remarks.
    lacking = [b""] * (width - len(first.fields))
    is_last = not sample.numeric[-1] and rest[0].number not in sample.quoted
    return first.fields + lacking if is_last else lacking + first.fields, rest


def has_doubtful_header(sample: Sample) -> bool:
    """Whether the first line reads as a row, but shows signs of being none."""
    _, first, rest = _first_lines(sample)
    if sample.file.request.options.header is not None or not rest or _is_header(sample, first, rest):
        return False
    for column, (field, numeric) in enumerate(zip(first.fields, sample.numeric, strict=False)):
        is_title = field and not numeric and (ROW_NAMES.fullmatch(field) or _COLUMN_WORD.fullmatch(field))
        if is_title and not any(line.fields[column : column + 1] == [field] for line in rest):
            return True
    return not first.fields[0] or _stands_out(sample, first, rest)


def _first_lines(sample: Sample) -> tuple[list[Line], Line, list[Line]]:
    """The titles, the line after them, and the rest."""

    def is_title(line: Line) -> bool:
        is_short = len(line.fields) < max(sample.width - 1, min(sample.width, 2))
        # A row is short too if its last values or remarks are missing.
        numbers = list(map(is_number, line.fields))
        is_row = sum(numbers) > 1 and sample.separator != b"\0" and numbers == sample.numeric[: len(numbers)]
        return is_short and not is_row and not all(numbers[-2:])

    titles = list(itertools.takewhile(is_title, sample.lines[:-1]))
    first, *rest = sample.lines[len(titles) :]
    return titles, first, rest


def _is_header(sample: Sample, first: Line, rest: list[Line]) -> bool:
    fields, numeric = first.fields, sample.numeric
    words = [not is_number(f) and not is_missing(f) for f, number in zip(fields, numeric, strict=False) if number]
    if 2 * sum(words) >= max(1, len(words)) or (numeric[0] and words[0]):
        return True
    if not any(numeric) and rest and are_truths(rest[0].fields[-1:]) and not are_truths(fields[-1:]):
        return True
    if not fields[0]:
        # Above fractions, an empty field may as well be a missing value as the corner above an index.
        fractions = numeric[0] and any(re.search(rb"[.,]\d*[1-9]", line.fields[0]) for line in rest)
        return not fractions or any(words) or _stands_out(sample, first, rest)
    if len(fields) == sample.width - 1 and not numeric[0] and (is_number(fields[0]) or any(words)):
        return True
    # R quotes the names of the columns, and no number.
    if numeric[0] and rest and sample.quoted & {line.number for line in (first, *rest)} == {first.number}:
        return True
    return any(words) and _stands_out(sample, first, rest)


def _value(field: bytes) -> float:
    try:
        return float(field.replace(b",", b"."))
    except ValueError:
        return math.nan


def _stands_out(sample: Sample, first: Line, rest: list[Line]) -> bool:
    """Whether the numbers of the first line are like the marks on an axis, or like ids, and the rows' are not."""
    columns = [c for c, field in enumerate(first.fields[: min(sample.width, _COMPARED)]) if sample.numeric[c]]
    columns = [c for c in columns if is_number(first.fields[c]) and not is_missing(first.fields[c])]
    cells = [[line.fields[c] for c in columns] for line in (first, *rest) if columns and len(line.fields) > columns[-1]]
    if len(columns) < 2 or len(cells) < 2:
        return False
    if len(columns) > 2 and counts_upwards(cells[0]) and not counts_upwards(cells[1]):
        return True
    values = np.array([list(map(_value, row)) for row in cells])
    is_read = np.isfinite(values).all(axis=1)
    if not is_read[1:].any():
        return False
    if not is_read[0]:
        # Dates like 31.01.2024, or percentages.
        return bool(np.isnan(values[0]).all())
    decimals = np.array([[len(re.sub(rb"^[-+]?\d*[.,]?", b"", cell)) for cell in row] for row in cells])
    with np.errstate(all="ignore"):
        return _is_unlike(values[is_read], decimals[is_read])


def _is_unlike(values: Floats, decimals: Array) -> bool:
    """Compare the first row with the others. `decimals` counts the characters after each value's whole part."""
    first, rows, count = values[0], values[1:], values.shape[1]
    low, high, steps, is_long = rows.min(axis=0), rows.max(axis=0), np.diff(values), len(rows) >= _ENOUGH_ROWS

    def is_rare(trait: Array) -> bool:
        return bool(trait[0] and trait[1:].mean() < _RARE)

    def share_beyond(reach: Floats | float) -> float:
        return float(np.mean((first < low - reach) | (first > high + reach)))

    changes = np.abs(np.diff(values, axis=0))
    # A smooth series, such as a simulation's, often starts from round numbers.
    if is_long and np.all(np.maximum(changes[0], changes[1:].mean(axis=0)) <= (high - low) / 5):
        return False
    whole, remote = decimals.max(axis=1) == 0, share_beyond(10 * np.ptp(rows))
    outside = share_beyond(2 * (high - low) if is_long else 3 * np.ptp(rows))
    # By Laplace's rule of succession, the chance that a row has so few decimals. One may be lost as a last zero.
    as_round = decimals[1:] <= decimals[0].max() + (not whole[0])
    is_round = np.prod((as_round.sum(axis=0) + 1) / (len(rows) + 2)) < 0.01
    ordered = (steps.min(axis=1) > 0) | (steps.max(axis=1) < 0)
    if not ordered[0]:
        if len(set(first)) < count:
            are_ids = len(set(first)) > 1 and is_round and remote > 0.9
        else:
            are_ids = remote > 0.9 or (is_round and (outside > 0.5 or count >= _LONG_ORDER))
        return bool(whole[0] and first.min() > 0 and are_ids)
    even = ordered & (np.ptp(steps, axis=1) <= 0.02 * np.abs(steps[:, 0]))
    dates = whole & np.any([((start <= values) & (values <= end)).all(axis=1) for start, end in _DATES], axis=0)
    return bool(
        (outside if ordered[1:].mean() < 0.9 else remote) > 0.5
        or is_round
        or is_rare(dates)
        or (count > 3 and is_rare(even))
        or (count >= _LONG_ORDER and is_rare(ordered))
        or (len(rows) > 2 and np.mean(decimals[0] > 0) >= 0.5 and whole[1:].all())
        # pandas' names for two columns.
        or (is_long and whole[0] and first.tolist() == [0, 1] and not np.isin(rows, first).any())
    )
