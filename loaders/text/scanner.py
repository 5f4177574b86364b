"""The compiled scanner behind every line-based format. It accepts a number whole or not at all."""

import math
from fractions import Fraction

import numpy as np
from numba import types

from oocpi.core.arrays import Array, Bytes
from oocpi.core.compiled import compiled

# What a field is. An ID is an INDEX that may not start with a redundant zero, which would make it a name.
# A COUNT is a VALUE that is 1 where it is left out. A WORD is skipped, but may be no number or dictionary.
# A TRUTH is a VALUE that is written as true or false, in any case.
SKIP, INDEX, ID, VALUE, NAME, COUNT, WORD, TRUTH = range(8)
# Which lines that start with % or # are comments. Where a name can start so, the mark must stand alone.
ANY_COMMENT, SPACED_COMMENT = range(2)
# How a scan ends.
DONE, MISSING_FIELD, EXTRA_FIELD, BAD_FIELD, OVERFLOW = range(5)

_TAB, _LF, _CR, _END_OF_FILE, _SPACE, _QUOTE = 9, 10, 13, 26, 32, 34
_HASH, _PERCENT, _PLUS, _MINUS, _ZERO, _NINE = 35, 37, 43, 45, 48, 57
_APOSTROPHE, _D, _E, _BRACE = 39, 100, 101, 123
_EXCLAMATION, _SLASH, _QUESTION, _CAPITAL_A, _CAPITAL_Z = 33, 47, 63, 65, 90
_TRUE, _FALSE = (np.frombuffer(word, np.uint8) for word in (b"true", b"false"))

# No float64 needs more digits than this to be rounded correctly, given one more that marks the rest.
_MAX_DIGITS = 780
# Powers of ten as the nearest float and what that leaves over, within the range where nothing overflows.
_REACH = 250
_EXACT = [Fraction(10) ** exponent for exponent in range(-_REACH, _REACH + 1)]
_POWERS = np.array([(float(power), float(power - Fraction(float(power)))) for power in _EXACT])
_strtod = types.ExternalFunction("strtod", types.float64(types.uintp, types.uintp))


@compiled
def _scaled(mantissa: int, exponent: int) -> float:
    """mantissa × 10**exponent, correctly rounded, or NaN if 100 bits of it do not settle the rounding."""
    a, b = float(mantissa), _POWERS[_REACH + exponent, 0]
    # Dekker's product: halves of 26 bits multiply exactly, which gives the rounding error of a × b.
    a_high, b_high = a * 134217729.0, b * 134217729.0
    a_high, b_high = a_high - (a_high - a), b_high - (b_high - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    error += a * _POWERS[_REACH + exponent, 1] + (mantissa - np.int64(a)) * b
    value = product + error
    rest = product - value + error
    return value if value + rest * (1 + 1e-9) == value else math.nan


@compiled
def _is_unicode_minus(text: Bytes, at: int, stop: int) -> bool:
    return bool(at + 3 < stop and text[at] == 0xE2 and text[at + 1] == 0x88 and text[at + 2] == 0x92)


@compiled
def _is_cell_error(text: Bytes, at: int) -> bool:
    """Whether a spreadsheet's #N/A, #DIV/0!, #VALUE! or the like starts here, which is no comment."""
    end = at + 1
    while _CAPITAL_A <= text[end] <= _CAPITAL_Z:
        end += 1
    if text[end] == _SLASH:
        return bool(text[end + 1] == _ZERO or (end == at + 2 and text[end + 1] == _CAPITAL_A))
    return bool(end > at + 3 and (text[end] == _EXCLAMATION or text[end] == _QUESTION))


@compiled
def _spells(text: Bytes, at: int, stop: int, word: Bytes) -> bool:
    same = 0
    while same < min(len(word), stop - at) and text[at + same] | 32 == word[same]:
        same += 1
    return same == len(word) == stop - at


@compiled
def _number(text: Bytes, at: int, stop: int, decimal: int, scratch: Bytes) -> tuple[float, int]:
    """text[at:stop] as (value, significant digits). Digits are 0 for an integer and -1 for no number."""
    negative = text[at] == _MINUS
    if negative or text[at] == _PLUS:
        at += 1
    elif _is_unicode_minus(text, at, stop):
        negative, at = True, at + 3
    mantissa = digits = exponent = 0
    seen = fraction = False
    while at < stop:
        byte = text[at]
        if _ZERO <= byte <= _NINE:
            seen = True
            exponent -= fraction
            if digits or byte != _ZERO:
                if digits < 19:
                    mantissa = mantissa * 10 + (byte - _ZERO)
                if digits <= _MAX_DIGITS:
                    scratch[digits] = byte
                    digits += 1
                else:
                    exponent += 1
                    scratch[_MAX_DIGITS] = max(scratch[_MAX_DIGITS], byte)
        elif byte == decimal and not fraction:
            fraction = True
        else:
            break
        at += 1
    if seen and at < stop and (text[at] | 32 == _E or text[at] | 32 == _D):
        sign = -1 if text[at + 1] == _MINUS else 1
        at += 2 if text[at + 1] == _MINUS or text[at + 1] == _PLUS else 1
        if sign > 0 and _is_unicode_minus(text, at, stop):
            sign, at = -1, at + 3
        power, seen, fraction = 0, False, True
        while at < stop and _ZERO <= text[at] <= _NINE:
            power, seen = min(power * 10 + (text[at] - _ZERO), 10**9), True
            at += 1
        exponent += sign * power
    if not seen or at != stop:
        return 0.0, -1
    value = 0.0 if digits == 0 else math.nan
    if 0 < digits <= 19 and abs(exponent) <= _REACH and 0 < mantissa < 9 * 10**18:
        value = _scaled(mantissa, exponent)
    if math.isnan(value):
        # The digits go to the C library with no decimal mark, which keeps the locale out of it.
        power = min(abs(exponent), 9999)
        scratch[digits], scratch[digits + 1] = _E, _MINUS if exponent < 0 else _PLUS
        for place in range(4):
            scratch[digits + 5 - place] = _ZERO + power % 10
            power //= 10
        scratch[digits + 6] = 0
        value = _strtod(scratch.ctypes.data, 0)
    return -value if negative else value, digits if fraction else 0


@compiled
def scan(
    text: Bytes,
    roles: Array,
    separator: int,
    decimal: int,
    open_ended: bool,
    comments: int,
    integers: Array,
    values: Array,
    spans: Array,
    starts: Array,
) -> tuple[int, int, int, int, int, int, int]:
    """Read one record from each line of `text` that is not blank or a comment.

    `text` ends with a line end. Fields are split at `separator`, or at blanks if it is 0, and may be
    quoted. With `open_ended`, fields after those in `roles` are ignored. `integers`, `values` and `spans`
    (start and stop of each NAME) receive the fields end to end, and `starts` each record's offset.

    Returns (outcome, records, lines, most significant digits, field, field start, field stop).
    """
    scratch = np.empty(_MAX_DIGITS + 16, np.uint8)
    at = records = lines = most_digits = integer_count = value_count = span_count = 0
    while at < len(text):
        start = at
        while text[at] == _SPACE or text[at] == _TAB or text[at] == _END_OF_FILE or 0 < separator == text[at]:
            at += 1
        ignored = text[at] == _LF or text[at] == _CR
        if text[at] == _PERCENT or text[at] == _HASH:
            ignored = comments == ANY_COMMENT or text[at + 1] <= _SPACE or text[at + 1] == text[at]
            ignored &= not (separator and _is_cell_error(text, at))
        field = 0
        if not ignored:
            at = start
        while not ignored:
            while (text[at] == _SPACE or text[at] == _TAB) and text[at] != separator:
                at += 1
            first, whole, plain = at, 0, True
            if text[at] == _QUOTE:
                first, plain = at + 1, False
                at += 1
                while text[at] != _LF and text[at] != _CR and (text[at] != _QUOTE or text[at + 1] == _QUOTE):
                    at += 2 if text[at] == _QUOTE else 1
                last = at
                at += text[at] == _QUOTE
                while text[at] == _SPACE and separator:
                    at += 1
                if last == at or not (text[at] <= _SPACE or text[at] == separator):
                    return BAD_FIELD, records, lines, most_digits, field, first - 1, at
            else:
                while _ZERO <= text[at] <= _NINE:
                    whole = whole * 10 + (text[at] - _ZERO)
                    at += 1
                last = at
                while text[at] != _LF and text[at] != _CR:
                    blank = text[at] == _SPACE or text[at] == _TAB or text[at] == _END_OF_FILE
                    if text[at] == separator if separator else blank:
                        break
                    at += 1
                    if not blank:
                        last, plain = at, False
            role = roles[field] if field < len(roles) else SKIP
            if role == COUNT:
                role = VALUE
                if first == last:
                    values[value_count], role = 1.0, SKIP
                    value_count += 1
            elif role == TRUTH and first < last:
                is_true = _spells(text, first, last, _TRUE)
                if not is_true and not _spells(text, first, last, _FALSE):
                    return BAD_FIELD, records, lines, most_digits, field, first, last
                values[value_count], role = 1.0 if is_true else 0.0, SKIP
                value_count += 1
            elif role == WORD:
                role = SKIP
                keyed = text[first] == _BRACE and (text[first + 1] == _APOSTROPHE or text[first + 1] == _QUOTE)
                if first < last and (keyed or _number(text, first, last, decimal, scratch)[1] >= 0):
                    return BAD_FIELD, records, lines, most_digits, field, first, last
            if first == last and role != SKIP:
                return MISSING_FIELD, records, lines, most_digits, field, first, last
            if first < last and field >= len(roles):
                return EXTRA_FIELD, records, lines, most_digits, field, first, last
            if role == NAME:
                spans[span_count], spans[span_count + 1] = first, last
                span_count += 2
            elif role != SKIP:
                value, digits = float(whole), 0
                # Nineteen digits wrap round only to a negative number.
                plain &= last - first <= (15 if role == VALUE else 19) and whole >= 0
                if not plain:
                    value, digits = _number(text, first, last, decimal, scratch)
                if role == VALUE:
                    values[value_count] = value
                    value_count += 1
                    most_digits = max(most_digits, digits)
                else:
                    if not plain and (abs(value) > 2.0**53 or value != math.floor(value)):
                        digits = -1
                    if role == ID and text[first] == _ZERO and _ZERO <= text[first + 1] <= _NINE:
                        digits = -1
                    integers[integer_count] = whole if plain else np.int64(value)
                    integer_count += 1
                if digits < 0 or math.isinf(value):
                    outcome = BAD_FIELD if digits < 0 else OVERFLOW
                    return outcome, records, lines, most_digits, field, first, last
            field += 1
            ended = text[at] == _LF or text[at] == _CR
            if field >= len(roles) and (ended or open_ended):
                starts[records] = start
                records += 1
                break
            at += not ended
        while text[at] != _LF and text[at] != _CR:
            at += 1
        at += 2 if text[at] == _CR and at + 1 < len(text) and text[at + 1] == _LF else 1
        lines += 1
    return DONE, records, lines, most_digits, 0, 0, 0
