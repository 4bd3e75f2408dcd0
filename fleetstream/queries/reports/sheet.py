"""A report as CSV, in the units and the local time that a person reads."""

import codecs
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv

Units = Literal["km", "mi"]

_MILE_KM = 1.609344
# By the end of a column's name: its new end, what to divide by, and how many decimals stay.
_SCALES: dict[Units, dict[str, tuple[str, float, int]]] = {
    "km": {"m": ("km", 1000, 3), "kmh": ("kmh", 1, 1), "s": ("min", 60, 2)},
    "mi": {"m": ("mi", 1000 * _MILE_KM, 3), "kmh": ("mph", _MILE_KM, 1), "s": ("min", 60, 2)},
}
_MONTH = (
    "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
# Even in quotes, a spreadsheet runs a formula, and makes a number or date of `007` or `MAR-1`.
_TAKEN_FOR_MORE = "|".join(
    (
        r"\s*[-=+@＝＋－＠].*",  # noqa: RUF001
        r"[\t\r\n'].*",
        r"\s*[($€£]*[.,]?\d[-+\d\s.,:/e%)$€£]*(?:[ap]m)?\s*",
        rf"\s*(?:\d+[-\s/.]*{_MONTH}[-\s/.,\d]*|{_MONTH}[-\s/.,]*\d[-\s/.,\d]*)",
        r"\s*(?:true|false|#\S+)\s*",
    )
)


def as_csv(rows: pa.Table, zone: str, units: Units) -> bytes:
    columns = {}
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        stem, _, unit = name.rpartition("_")
        if unit in _SCALES[units]:
            new_unit, divisor, decimals = _SCALES[units][unit]
            name, column = f"{stem}_{new_unit}", _rounded(pc.divide(column, float(divisor)), decimals)
        elif pa.types.is_floating(column.type):
            column = _rounded(column, 6)
        elif pa.types.is_timestamp(column.type):  # spreadsheets read a time only when it has no zone
            column = pc.local_timestamp(column.cast(pa.timestamp("ms", zone))).cast(
                pa.timestamp("s"), safe=False
            )
        elif name == "date":
            column = column.cast(pa.date32())
        elif pa.types.is_string(column.type):
            column = pc.replace_substring_regex(column, f"(?is)^({_TAKEN_FOR_MORE})$", r"'\1")
        columns[name] = column
    sink = pa.BufferOutputStream()
    sink.write(codecs.BOM_UTF8)  # without it, Excel reads the local code page
    csv.write_csv(pa.table(columns), sink)
    return bytes(sink.getvalue())


def _rounded(column: pa.ChunkedArray, decimals: int) -> pa.ChunkedArray:
    """As decimals, since a small float would be written with an exponent."""
    return pc.round(column, decimals).cast(pa.decimal128(24, decimals))
