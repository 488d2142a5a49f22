"""The forms that `bounds` can take, each reduced to its low and its high side."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._common import warn
from .._inputs import Axis, Table, alignment, numeric, tables

_LOW, _HIGH = {"low", "lower", "min", "lb", "lo"}, {"high", "upper", "max", "ub", "hi"}
_FORMS = (
    "bounds must be a pair (low, high), each one number or one for each variable; "
    "a list, mapping or table with a (low, high) pair for each variable or leaf; or SciPy's Bounds."
)


def without_scipy(bounds: Any) -> Any:
    """SciPy's `Bounds` as (low, high); anything else as it is."""
    if (scipy := sys.modules.get("scipy.optimize")) is None or not isinstance(bounds, scipy.Bounds):
        return bounds
    return tuple(np.ravel(side)[0] if np.size(side) == 1 else np.asarray(side) for side in (bounds.lb, bounds.ub))


def in_order(options: dict[str, Any], axis: Axis, noun: str) -> dict[str, Any]:
    """A Problem's options, with `bounds`, `min_size` and `groups` matched to labels that only the caller knows."""
    found = {name: alignment.per_variable(options.get(name), axis, name, noun) for name in ("min_size", "groups")}
    if options.get("bounds") is not None:
        ends = sides(options["bounds"], axis.size, axis.names)
        found["bounds"] = tuple(alignment.per_variable(end, axis, "bounds", noun) for end in ends)
    return options | found


def sides(bounds: Any, n: int, names: Sequence[Any] | None) -> tuple[Any, Any]:
    """Low and high: each None, one number, or one for each variable, by place or by label."""
    if bounds is None:
        return None, None
    bounds = without_scipy(bounds)
    numeric.refuse_mask(bounds, "bounds")
    table = tables.read(bounds)
    if table is not None and not table.is_series:
        return _of_frame(table, names)
    if (given := alignment.entries(bounds)) is not None:
        if (order := _side_order(given.labels)) is not None:
            return given.values[order[0]], given.values[order[1]]
        if isinstance(bounds, Mapping) or not isinstance(given.labels, range):
            if all(map(_is_pair, given.values)):
                low, high = _of_pairs(given.labels, given.values)
                return (dict(zip(*low)), dict(zip(*high))) if isinstance(bounds, Mapping) else (low, high)
            if isinstance(bounds, Mapping) or alignment.permutation(given.labels, names):
                raise ValueError(_FORMS)
    if isinstance(bounds, str) or not np.iterable(bounds):
        raise ValueError(_FORMS)
    items = list(tables.plain(bounds))
    if len(items) == n and all(map(_is_pair, items)):
        if n != 2 or _are_two_pairs(bounds, items):
            return _of_pairs(range(n), items)
        return list(items[0]), list(items[1])
    if len(items) != 2:
        raise ValueError(_FORMS)
    return items[0], items[1]


def _is_pair(item: Any) -> bool:
    if isinstance(item, tuple | list) and not isinstance(item, alignment.Entries):
        return len(item) == 2
    return tables.read(item) is None and getattr(item, "shape", None) == (2,)


def _side_order(labels: Sequence[Any]) -> tuple[int, int] | None:
    """The places of the low and the high side, if two labels say which is which."""
    words = [str(label).lower() for label in labels]
    orders = [(0, 1), (1, 0)] if len(words) == 2 else []
    return next(((low, high) for low, high in orders if words[low] in _LOW and words[high] in _HIGH), None)


def _of_pairs(labels: Sequence[Any], pairs: Sequence[Any]) -> tuple[Any, Any]:
    low = [-np.inf if pair[0] is None else pair[0] for pair in pairs]
    high = [np.inf if pair[1] is None else pair[1] for pair in pairs]
    if isinstance(labels, range):
        return low, high
    return alignment.Entries(labels, low), alignment.Entries(labels, high)


def _of_frame(table: Table, names: Sequence[Any] | None) -> tuple[Any, Any]:
    """From a row for each variable, or from two rows and a column for each."""
    rows, columns = table.labelled_rows()
    headers = [column.label for column in columns]
    cells = np.array([numeric.of_column(column, f"Column {column.label!r} of bounds") for column in columns]).T
    by_column = len(columns) != 2 or _side_order(rows) or alignment.permutation(table.column_labels, names)
    if len(rows) == 2 and by_column:
        rows, headers, cells = (
            range(len(headers)) if isinstance(table.column_labels, range) else headers,
            [*rows],
            cells.T,
        )
    if len(headers) != 2:
        raise ValueError(_FORMS)
    return _of_pairs(rows, cells[:, _side_order(headers) or (0, 1)].tolist())


def _are_two_pairs(bounds: Any, items: list[Any]) -> bool:
    """At n = 2, whether four numbers are a pair for each variable, and not the lows and then the highs."""
    as_tuples = all(isinstance(item, tuple) for item in items)
    written_as_pairs = as_tuples and isinstance(bounds, list)
    written_as_sides = not as_tuples and isinstance(bounds, tuple)
    if written_as_sides or (isinstance(bounds, list) and all(hasattr(item, "shape") for item in items)):
        return False
    (a, b), (c, d) = numeric.floats(items, "bounds").tolist()
    if not (a <= c and b <= d):
        return written_as_pairs
    if b == c or not (a < b and c < d):  # The readings agree, or pairs would leave a variable no room.
        return False
    doubt = (
        f"With two variables, bounds can mean the ranges [{a:g}, {b:g}] and [{c:g}, {d:g}], or the lows and then the "
        f"highs. Write ([{a:g}, {c:g}], [{b:g}, {d:g}]) for the first, "
        f"or ([{a:g}, {b:g}], [{c:g}, {d:g}]) for the second."
    )
    if written_as_pairs:
        raise ValueError(doubt)
    warn(f"{doubt} The second is taken.")
    return False
