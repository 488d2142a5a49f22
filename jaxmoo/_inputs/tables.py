"""The one reader of tables: frames and series of pandas, Polars and PyArrow, seen through narwhals."""

import dataclasses
import datetime
import decimal
import functools
import numbers
import sys
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

_LIBRARIES = {"pandas", "polars", "pyarrow", "narwhals", "modin", "cudf"}

Kind = Literal["number", "text", "category", "datetime", "duration", "complex"]


class Column(NamedTuple):
    """One column. Where `gaps` is true, `values` holds a filler."""

    label: Any
    kind: Kind
    values: np.ndarray
    gaps: np.ndarray

    def tolist(self) -> list[Any]:
        """The entries as Python values, with NaN for a gap in numbers and None for any other."""
        entries = self.values.tolist()
        for place in np.flatnonzero(self.gaps):
            entries[place] = float("nan") if self.kind == "number" else None
        return entries


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A frame, or a series as a frame of one column. Labels that nobody chose are given as a `range`."""

    native: Any
    frame: Any  # A narwhals frame whose columns are named by their places, since it refuses duplicates.
    headers: list[Any]
    index: Any  # The row index of pandas; None in the other libraries.
    is_series: bool

    def __len__(self) -> int:
        return len(self.frame if self.index is None else self.index)

    @functools.cached_property
    def column_labels(self) -> Sequence[Any]:
        places = range(len(self.headers))
        numbered = self.headers == list(places) or self.headers == [f"column_{place}" for place in places]
        return places if numbered else self.headers

    @functools.cached_property
    def row_labels(self) -> Sequence[Any]:
        labels = [] if self.index is None else self.index.tolist()
        numbered = self.index is None or (self.index.dtype.kind in "iu" and labels == list(range(len(self))))
        return range(len(self)) if numbered else labels

    def column(self, place: int) -> Column:
        return _column(self.headers[place], self.frame.get_column(str(place)))

    def columns(self) -> list[Column]:
        return [self.column(place) for place in range(len(self.headers))]

    def columns_not_of_floats(self) -> list[Column]:
        return [self.column(place) for place, dtype in enumerate(self.frame.schema.dtypes()) if not dtype.is_float()]

    def own_array(self) -> np.ndarray | None:
        """The library's own conversion of the whole table, if that gives numbers."""
        try:
            array = np.asarray(self.native.to_numpy())
        except Exception:  # Each library has its own errors for the types that NumPy lacks.
            return None
        return array if array.dtype.kind in "biufc" else None

    def labelled_rows(self) -> tuple[Sequence[Any], list[Column]]:
        """The rows' labels, from the index or else from the only text column, and the other columns."""
        columns = self.columns()
        words = [place for place, column in enumerate(columns) if _holds_words(column)]
        if isinstance(self.row_labels, range) and len(words) == 1 < len(columns):
            return columns.pop(words[0]).tolist(), columns
        return self.row_labels, columns


def read(value: Any) -> Table | None:
    """`value` as a Table, or None if it is no table. A lazy frame is collected."""
    if not any(str(kind.__module__).partition(".")[0] in _LIBRARIES for kind in type(value).__mro__):
        return None
    import narwhals.stable.v2 as narwhals

    value = narwhals.to_native(value, pass_through=True)
    if hasattr(value, "iloc"):
        frame = value.to_frame() if value.ndim == 1 else value
        renamed = frame.set_axis(_places(frame.shape[1]), axis=1).reset_index(drop=True)
        return Table(value, narwhals.from_native(renamed), frame.columns.tolist(), value.index, value.ndim == 1)
    if (arrow := sys.modules.get("pyarrow")) is not None:
        if isinstance(value, arrow.Array):
            value = arrow.chunked_array([value])
        elif isinstance(value, arrow.Table | arrow.RecordBatch):
            frame = arrow.table(value.columns, names=_places(value.num_columns))
            return Table(value, narwhals.from_native(frame), value.schema.names, None, False)
    frame = narwhals.from_native(value, allow_series=True, pass_through=True)
    if isinstance(frame, narwhals.Series):
        return Table(value, frame.alias("0").to_frame(), [frame.name], None, True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    renamed = frame.rename(dict(zip(frame.columns, _places(len(frame.columns)))))
    return Table(frame.to_native(), renamed, frame.columns, None, False)


def plain(value: Any) -> Any:
    """A series as a list of Python values; anything else as it is."""
    table = read(value)
    return table.column(0).tolist() if table is not None and table.is_series else value


def is_gap(entry: Any) -> bool:
    """Whether one entry stands for a missing value."""
    missing = None, np.ma.masked, getattr(sys.modules.get("pandas"), "NA", None)
    return any(entry is marker for marker in missing) or (np.ndim(entry) == 0 and bool(entry != entry))


def kind_of(values: np.ndarray) -> Kind:
    """What an array without gaps holds."""
    types = set(map(type, values.flat)) if values.dtype == object else {values.dtype.type}
    if any(issubclass(each, datetime.timedelta | np.timedelta64) for each in types):
        return "duration"
    if any(
        issubclass(each, datetime.date | datetime.time | np.datetime64) or each.__name__ == "Period" for each in types
    ):
        return "datetime"
    if all(issubclass(each, numbers.Real | decimal.Decimal | np.bool_) for each in types):
        return "number"
    return "complex" if all(issubclass(each, numbers.Complex) for each in types) else "text"


def _places(count: int) -> list[str]:
    return [str(place) for place in range(count)]


def _holds_words(column: Column) -> bool:
    return column.kind in ("text", "category") and all(isinstance(entry, str) for entry in column.values)


def _column(label: Any, series: Any) -> Column:
    import narwhals.stable.v2 as narwhals

    gaps, dtype = np.array(series.is_null().to_numpy(), bool), series.dtype
    # Without its gaps a column keeps its type; with them, integers would come back as floats.
    present = series.drop_nulls() if gaps.any() else series
    categorical = dtype in (narwhals.Categorical, narwhals.Enum)
    if categorical or dtype in (narwhals.Int128, narwhals.UInt128):
        entries = np.fromiter(present.to_list(), object, len(present))
    else:
        entries = np.asarray(present.to_numpy())
    values = np.zeros((len(gaps), *entries.shape[1:]), entries.dtype)
    values[~gaps] = entries
    if values.dtype.kind == "f" and values.ndim == 1:
        gaps |= np.isnan(values)
    return Column(label, "category" if categorical else kind_of(entries), values, gaps)
