"""Matching by label. Labels that are a `range` were chosen by nobody, and stand for places."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import warn
from . import numeric, tables
from .labels import listing


class Entries(NamedTuple):
    """One value for each label."""

    labels: Sequence[Any]
    values: list[Any]


def entries(value: Any) -> Entries | None:
    """The entries of a mapping, a pandas Series, or a frame with one column of values or one row; else None."""
    if isinstance(value, Mapping):
        return Entries(list(value), list(value.values()))
    if (table := tables.read(value)) is None or (table.is_series and table.index is None):
        return None
    if len(table) == 1 and not table.is_series and isinstance(table.row_labels, range):
        columns = table.columns()
        if len(columns) != 2 or len({column.kind for column in columns}) == 1:
            return Entries(table.column_labels, [column.tolist()[0] for column in columns])
    rows, columns = table.labelled_rows()
    if len(columns) == 2 and isinstance(rows, range) and columns[0].kind in ("text", "category"):
        rows = columns.pop(0).tolist()
    if len(columns) == 1:
        return Entries(rows, columns[0].tolist())
    return Entries(table.column_labels, [column.tolist()[0] for column in columns]) if len(table) == 1 else None


def places(labels: Sequence[Any], wanted: Sequence[Any]) -> list[int | None]:
    """Where each wanted label is among `labels`. A label also matches its text, since names are text."""
    exact = {label: place for place, label in enumerate(labels)}
    as_text = {str(label): place for place, label in enumerate(labels)}
    return [exact.get(label, as_text.get(str(label))) for label in wanted]


def permutation(labels: Sequence[Any] | None, wanted: Sequence[Any] | None) -> list[int] | None:
    """The places that put `labels` in the order of `wanted`, if both were chosen and are the same labels."""
    if labels is None or wanted is None or isinstance(labels, range) or isinstance(wanted, range):
        return None
    found = [place for place in places(labels, wanted) if place is not None]
    return found if len(set(found)) == len(labels) == len(wanted) else None


def agree_by_place(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether the two are equally long, and every label that they share has the same place in both."""
    found = places(labels, others)
    return len(labels) == len(others) and all(place in (None, own) for own, place in enumerate(found))


def warn_unmatched(where: str, labels: Sequence[Any], names: Sequence[Any]) -> None:
    """Say that labelled input is read by position."""
    odd = [label for label, place in zip(labels, places(names, labels)) if place is None]
    warn(
        f"{where} is read by position, since its labels {listing(map(repr, odd))} are not among "
        f"{listing(map(repr, names))}. Relabel it, or pass a plain array."
    )


def refuse_repeats(labels: Sequence[Any], where: str) -> None:
    """Refuse a label that occurs twice."""
    seen = set()
    for label in labels:
        if label in seen:
            raise ValueError(f"{where} has the label {label!r} twice. Make the labels distinct.")
        seen.add(label)


def per_variable(value: Any, names: Sequence[str] | None, where: str) -> Any:
    """A constraint's labelled values as a list in the order of `names`; anything else as it is."""
    numeric.refuse_mask(value, where)
    if (given := entries(value)) is None:
        return tables.plain(value)
    by_name = dict(zip(map(str, given.labels), given.values))
    if names is not None and len(by_name) == len(given.values) and by_name.keys() >= set(names):
        return [by_name[name] for name in names]
    if list(given.labels) == list(range(len(given.values))) or (names is None and not isinstance(value, Mapping)):
        return given.values
    missing = listing(repr(name) for name in names or () if name not in by_name)
    raise ValueError(
        f"{where} has labels that do not match names{f': it lacks {missing}' if missing else ''}. "
        "Label each variable once, or give a plain list."
    )


def last_labels(value: Any) -> Sequence[Any] | None:
    """The chosen labels along the last axis of a table, a mapping, or the first such in a list."""
    if isinstance(value, Mapping):
        return list(value)
    if _is_list_of_rows(value):
        return next((labels for item in value if (labels := last_labels(item)) is not None), None)
    if (table := tables.read(value)) is None:
        return None
    labels = table.row_labels if table.is_series else table.column_labels
    return None if isinstance(labels, range) else labels


def vectors(value: Any, order: Sequence[Any] | None, where: str) -> np.ndarray:
    """Floats whose last axis is in `order` if it carries those labels, and otherwise as given."""
    if _is_list_of_rows(value) and last_labels(value) is not None:
        return numeric.floats([vectors(item, order, where) for item in value], where)
    array = numeric.floats(list(value.values()) if isinstance(value, Mapping) else value, where)
    labels = last_labels(value)
    if (found := permutation(labels, order)) is not None:
        return array[..., found]
    if labels is not None and order is not None and len(labels) == len(order) and not agree_by_place(labels, order):
        warn_unmatched(where, labels, order)
    return array


def square_matrices(value: Any, order: Sequence[Any] | None, where: str) -> np.ndarray:
    """Like `vectors`, for both axes. A frame's rows follow its columns unless they carry the labels themselves."""
    if _is_list_of_rows(value) and any(_is_frame(item) for item in value):
        return numeric.floats([square_matrices(item, order, where) for item in value], where)
    array, table = vectors(value, order, where), tables.read(value)
    if table is None or table.is_series or len(table) != len(table.headers):
        return array
    rows = permutation(table.row_labels, order) or permutation(table.column_labels, order)
    return array if rows is None else array[rows]


def _is_frame(value: Any) -> bool:
    return (table := tables.read(value)) is not None and not table.is_series


def _is_list_of_rows(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and not np.isscalar(value[0])
