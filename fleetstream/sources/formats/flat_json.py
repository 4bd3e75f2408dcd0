"""Cuts flat JSON objects into a column of text for each member, with no Python object for any value.

It takes only what is spelled in the simplest way, and leaves the rest to a whole JSON parser.
"""

from collections.abc import Mapping
from enum import IntFlag

import numpy as np
import pyarrow as pa

from fleetstream.rules.arrays import Column, Ints, Mask, bytes_and_bounds
from fleetstream.rules.compiled import in_kernel, kernel


class Kind(IntFlag):
    TEXT = 1  # without escapes
    COUNT = 2
    REAL = 4  # any other number without an exponent
    TRUTH = 8
    NULL = 16  # or absent


_TEXT, _COUNT, _REAL, _TRUTH, _NULL = map(int, Kind)
_OPEN, _CLOSE, _QUOTE, _BACKSLASH, _COLON, _COMMA, _MINUS, _POINT, _ZERO, _NINE = b'{}"\\:,-.09'
_SPACE, _TAB, _LINE_FEED, _RETURN = b" \t\n\r"
_TRUE_TEXT, _FALSE_TEXT, _NULL_TEXT = (np.frombuffer(word, np.uint8) for word in (b"true", b"false", b"null"))
_LONGEST_RECORD, _LONGEST_NUMBER = 4096, 30


def split_members(records: pa.BinaryArray, kinds: Mapping[str, Kind]) -> tuple[Mask, dict[str, pa.Array]]:
    """Which records have only these members, each of its kinds, and their values. UTF-8 is not checked.

    A member that none of them has a value for is left out.
    """
    text, bounds = bytes_and_bounds(records)
    names = np.frombuffer("".join(kinds).encode(), np.uint8), np.cumsum([0, *map(len, kinds)])
    is_taken, spans = np.zeros(len(records), bool), np.empty((len(records), len(kinds), 2), np.int32)
    sizes = np.zeros(len(kinds), np.int64)
    count = _find_values(text, bounds, *names, np.array(list(kinds.values())), is_taken, spans, sizes)
    present = [(member, name) for member, name in enumerate(kinds) if sizes[member]]
    return is_taken, {name: _column(text, spans[:count], member, sizes[member]) for member, name in present}


def _column(text: Column, spans: Column, member: int, size: int) -> pa.Array:
    values, ends = np.empty(size, np.uint8), np.zeros(len(spans) + 1, np.int32)
    validity = np.zeros(len(spans) // 8 + 1, np.uint8)
    _copy_values(text, spans, member, values, ends, validity)
    return pa.Array.from_buffers(pa.string(), len(spans), list(map(pa.py_buffer, (validity, ends, values))))


@kernel
def _find_values(
    text: Column,
    bounds: Column,
    names: Column,
    name_bounds: Ints,
    kinds: Ints,
    is_taken: Mask,
    spans: Column,
    sizes: Ints,
) -> int:
    """A span of null starts at 0. `sizes` has a byte to spare for each value, so that an empty one counts."""
    count = 0
    for record in range(len(is_taken)):
        start, end = bounds[record], bounds[record + 1]
        for member in range(len(kinds)):
            spans[count, member, 0] = 0
        at, member, is_whole = _skip_space(text, start, end), -1, False
        goes_on = end - start <= _LONGEST_RECORD and at < end and text[at] == _OPEN
        while goes_on:
            goes_on = False
            member, at = _name(text, _skip_space(text, at + 1, end), end, names, name_bounds, member + 1)
            at = _skip_space(text, at, end)
            if member < 0 or at == end or text[at] != _COLON:
                break
            first = _skip_space(text, at + 1, end)
            kind, after = _value(text, first, end)
            at, quotes = _skip_space(text, after, end), int(kind == _TEXT)
            if kind & kinds[member] and at < end:
                spans[count, member, 0] = 0 if kind == _NULL else first + quotes
                spans[count, member, 1] = after - quotes
                goes_on = text[at] == _COMMA
                is_whole = text[at] == _CLOSE and _skip_space(text, at + 1, end) == end
        for member in range(len(kinds)):
            is_whole &= spans[count, member, 0] > 0 or kinds[member] & _NULL > 0
        if is_whole:
            for member in range(len(kinds)):
                if spans[count, member, 0]:
                    sizes[member] += spans[count, member, 1] - spans[count, member, 0] + 1
            is_taken[record] = True
            count += 1
    return count


@kernel
def _copy_values(
    text: Column, spans: Column, member: int, values: Column, ends: Column, validity: Column
) -> None:
    size = 0
    for row in range(len(spans)):
        if spans[row, member, 0]:
            validity[row >> 3] |= 1 << (row & 7)
            for at in range(spans[row, member, 0], spans[row, member, 1]):
                values[size] = text[at]
                size += 1
        ends[row + 1] = size


@in_kernel
def _skip_space(text: Column, at: int, end: int) -> int:
    while at < end and text[at] <= _SPACE and text[at] in (_SPACE, _LINE_FEED, _RETURN, _TAB):
        at += 1
    return at


@in_kernel
def _name(text: Column, at: int, end: int, names: Column, bounds: Ints, likeliest: int) -> tuple[int, int]:
    """Which member it is, or -1, and where its closing quote ends."""
    count = len(bounds) - 1
    for nth in range(likeliest, likeliest + count):
        member = nth if nth < count else nth - count
        closing = at + 1 + bounds[member + 1] - bounds[member]
        is_quoted = closing < end and text[at] == _QUOTE and text[closing] == _QUOTE
        if is_quoted and _spells(text, at + 1, end, names, bounds[member], bounds[member + 1]):
            return member, closing + 1
    return -1, at


@in_kernel
def _spells(text: Column, at: int, end: int, words: Column, first: int, after: int) -> bool:
    while first < after and at < end and text[at] == words[first]:
        at, first = at + 1, first + 1
    return first == after


@in_kernel
def _value(text: Column, at: int, end: int) -> tuple[int, int]:
    """Its kind, or 0, and where it ends."""
    if at == end:
        return 0, at
    if text[at] == _QUOTE:
        at += 1
        while at < end and text[at] >= _SPACE and text[at] != _QUOTE and text[at] != _BACKSLASH:
            at += 1
        return (_TEXT, at + 1) if at < end and text[at] == _QUOTE else (0, at)
    if text[at] <= _NINE:
        return _number(text, at, end)
    if _spells(text, at, end, _TRUE_TEXT, 0, 4):
        return _TRUTH, at + 4
    if _spells(text, at, end, _FALSE_TEXT, 0, 5):
        return _TRUTH, at + 5
    return (_NULL, at + 4) if _spells(text, at, end, _NULL_TEXT, 0, 4) else (0, at)


@in_kernel
def _number(text: Column, start: int, end: int) -> tuple[int, int]:
    first = start + int(text[start] == _MINUS)
    at = whole_end = _skip_digits(text, first, end)
    if at + 1 < end and text[at] == _POINT and _ZERO <= text[at + 1] <= _NINE:
        at = _skip_digits(text, at + 1, end)
    if whole_end == first or at - start > _LONGEST_NUMBER:
        return 0, at
    # JSON has no leading zeros, and parsers differ on the sign of -0.
    if text[first] == _ZERO and (whole_end > first + 1 or (first > start and at == whole_end)):
        return 0, at
    return (_COUNT if first == start and at == whole_end else _REAL), at


@in_kernel
def _skip_digits(text: Column, at: int, end: int) -> int:
    while at < end and _ZERO <= text[at] <= _NINE:
        at += 1
    return at
