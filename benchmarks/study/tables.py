"""Read a CSV file as people and spreadsheets save it, or say what is wrong with it."""

import codecs
import collections
import csv
import io
import re
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd

Row = tuple[int, list[str]]
"""A line number and its cells."""

_GAPS = {"", "?", "na", "n/a", "#n/a", "nan", "null"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_FORMATTED = re.compile(r"[-+($€£'=\"\s]*\d[\d.,'’\s]*[%)$€£\"\s-]*")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Text only names columns and levels, so any code page gives the same problem.
        text = raw.decode("latin-1")
    if "\0" in text:
        raise ValueError("it is not text, or is UTF-16 with no byte-order mark. Save it as CSV in UTF-8.")
    return re.sub(r"\A\"?sep=.\"?(?=[\r\n])", "", text).rstrip("\x1a")


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip().replace("−", "-") for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}. Look for a quote that is not closed.") from None
    return [row for row in rows if any(row[1])]


def _rows(text: str) -> list[Row]:
    """The header and the samples, all of one width, without columns that are wholly empty."""

    def regularity(rows: list[Row]) -> tuple[int, int]:
        widths = collections.Counter(len(cells) for _, cells in rows if len(cells) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    rows = max((_split(text, delimiter) for delimiter in ",;\t|"), key=regularity)
    count, width = regularity(rows)
    if count < 3:
        raise ValueError("it needs a header and two or more samples, with cells between commas.")
    # Only empty columns at the right may be left out of a line.
    width = max(i + 1 for _, cells in rows if len(cells) == width for i, cell in enumerate(cells) if cell)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, and most have {width}. "
                "Keep only the header and the samples, with no title or notes."
            )
    kept = [i for i in range(width) if any(cells[i] for _, cells in rows)]
    return [(line, [cells[i] for i in kept]) for line, cells in rows]


def _with_decimal_points(rows: list[Row]) -> list[Row]:
    """Commas are decimal marks if no number has a point and some comma cannot be marking thousands."""
    cells = {cell for _, row in rows for cell in row}
    commas = set(filter(_DECIMAL_COMMA.fullmatch, cells))
    if all(map(_THOUSANDS.fullmatch, commas)) or any("." in c and _NUMBER.fullmatch(c) for c in cells):
        return rows
    return [(line, [c.replace(",", ".") if c in commas else c for c in row]) for line, row in rows]


def _column(name: str, cells: list[tuple[int, str]]) -> np.ndarray:
    present = [(line, cell) for line, cell in cells if cell.lower() not in _GAPS]
    text = [(line, cell) for line, cell in present if not _NUMBER.fullmatch(cell)]
    if not text:
        return np.array([np.nan if cell.lower() in _GAPS else float(cell) for _, cell in cells])
    if 2 * sum(not _FORMATTED.fullmatch(cell) for _, cell in text) <= len(present):
        line, cell = text[0]
        raise ValueError(
            f"line {line} has {cell!r} in the numeric column {name!r}. "
            "Write plain numbers, such as -1234.5, and leave a missing one empty."
        )
    levels = [unicodedata.normalize("NFKC", cell).casefold() for _, cell in cells]
    return np.array([None if level in _GAPS else level for level in levels], object)


def read(path: Path) -> pd.DataFrame:
    """A table with numeric and text columns, and NaN or None in its gaps. The case of text is ignored."""
    (line, header), *samples = _rows(_decode(path.read_bytes()))
    if "" in header:
        raise ValueError(
            f"line {line} should be the header, and its column {header.index('') + 1} has no name. "
            "Remove any title above the header, and any column of row numbers."
        )
    samples = _with_decimal_points(samples)
    columns = [_column(name, [(at, row[i]) for at, row in samples]) for i, name in enumerate(header)]
    named = (not _FORMATTED.fullmatch(name) for name, c in zip(header, columns) if c.dtype != object)
    if any(c.dtype != object for c in columns) and not any(named):
        raise ValueError(f"line {line} holds numbers. Add a header row that names the columns.")
    return pd.DataFrame(dict(enumerate(columns))).set_axis(header, axis=1)
