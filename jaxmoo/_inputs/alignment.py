"""Matching by label. `match` is the rule; the rest apply it to limits, to points and to tables of data.

Labels that are a `range` were chosen by nobody, and stand for places.
"""

import itertools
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


class Axis(NamedTuple):
    """What labelled input is matched to. It may be known in several ways, as by the data's labels and by new names."""

    size: int
    labellings: tuple[Sequence[Any], ...]

    @classmethod
    def of(cls, size: int, *labellings: Sequence[Any] | None) -> "Axis":
        return cls(size, tuple(each for each in labellings if each is not None))

    @property
    def names(self) -> Sequence[Any] | None:
        """The last labelling that somebody chose."""
        return next((each for each in reversed(self.labellings) if not isinstance(each, range)), None)


def match(labels: Sequence[Any], axis: Axis, where: str) -> list[int | None]:
    """Each label's place on the axis, or None for one that it does not know.

    The labelling that knows most of them decides. Failing any, the labels may be the default names x0, x1 and so on,
    or the places themselves. Labels that nobody chose are places, unless they cover a labelling.
    """
    readings = [places(each, labels) for each in axis.labellings or [()]]
    found = min(readings, key=lambda reading: reading.count(None))
    known = len(labels) - found.count(None)
    if isinstance(labels, range) and known < len(labels) == axis.size:
        return list(labels)
    if known:
        return found
    if axis.names is None and None not in (default := places([f"x{i}" for i in range(axis.size)], labels)):
        return default
    if len(labels) == axis.size and are_places(labels):
        if list(labels) != list(range(axis.size)):
            warn(
                f"{where} is labelled 0 to {axis.size - 1} in another order, and is matched by those numbers. "
                "Sort it by its labels to confirm that, or pass a plain array to have it taken as it stands."
            )
        return [int(label) for label in labels]
    return found


def are_places(labels: Sequence[Any]) -> bool:
    """Whether they are the numbers from 0, in any order."""
    whole = all(isinstance(label, int | np.integer) and not isinstance(label, bool) for label in labels)
    return whole and set(labels) == set(range(len(labels)))


def may_go_by_position(found: Sequence[int | None], axis: Axis) -> bool:
    """Whether there is a label for each place, and none says that it belongs in another."""
    return len(found) == axis.size and all(place in (None, own) for own, place in enumerate(found))


def entries(value: Any) -> Entries | None:
    """The entries of a mapping, a pandas Series, or a frame with one column of values or one row; else None."""
    if isinstance(value, Entries):
        return value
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


def order(labels: Sequence[Any] | None, wanted: Sequence[Any] | None, where: str) -> list[int] | None:
    """The places that put an axis of data in the order of `wanted`; None if it stays, as it does under new names."""
    if labels is None or wanted is None or len(labels) != len(wanted):
        return None
    found = match(labels, axis := Axis.of(len(wanted), wanted), where)
    if may_go_by_position(found, axis) or list(labels) == list(wanted):
        return None
    if odd := [label for label, place in zip(labels, found) if place is None]:
        raise ValueError(
            f"{where} must have the labels {listing(map(repr, wanted))}, and has {listing(map(repr, odd))} among "
            "them in another order. Relabel it, or pass a plain array."
        )
    refuse_repeats(labels, where)
    return np.argsort(np.array(found)).tolist()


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


def per_variable(value: Any, axis: Axis, where: str, noun: str = "variables") -> Any:
    """A limit's labelled values as a list in the order of the axis, which they must cover; anything else as it is."""
    numeric.refuse_mask(value, where)
    if (given := entries(value)) is None:
        return tables.plain(value)
    found = match(given.labels, axis, where)
    by_place = {place: entry for place, entry in zip(found, given.values) if place is not None}
    if len(by_place) == axis.size:
        refuse_repeats(given.labels, where)
        return [by_place[place] for place in range(axis.size)]
    if not by_place and (isinstance(given.labels, range) or not (axis.labellings or isinstance(value, Mapping))):
        return given.values
    if axis.names is None and not by_place:
        raise ValueError(f"{where} has labels and the {noun} have none. Pass names=, or a plain array.")
    names = axis.names or range(axis.size)
    missing = listing(repr(name) for place, name in enumerate(names) if place not in by_place)
    raise ValueError(
        f"{where} has labels that do not match names: it has no entry for {missing}. "
        f"Label each of the {noun} once, or give a plain list."
    )


def refuse_mixed_orders(values: Mapping[str, Any]) -> None:
    """For arguments that have no names to be matched to: refuse two that disagree about their order."""
    labelled = [(where, given.labels) for where, value in values.items() if (given := entries(value)) is not None]
    chosen = [(where, labels) for where, labels in labelled if not are_places(labels)]
    for (where, labels), (other, others) in itertools.combinations(chosen, 2):
        if (found := permutation(labels, others)) is not None and found != sorted(found):
            raise ValueError(
                f"{where} and {other} have the same labels in different orders, and the variables have none. "
                "Pass names=, or put them in one order."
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


def vectors(value: Any, wanted: Sequence[Any] | None, where: str) -> np.ndarray:
    """Floats whose last axis is in the order of `wanted`. A mapping holds columns."""
    if _is_list_of_rows(value) and (first := last_labels(value)) is not None:
        array = numeric.floats([vectors(item, first, where) for item in value], where)
    else:
        array = _of_columns(value, where) if isinstance(value, Mapping) else numeric.floats(value, where)
    found = order(last_labels(value), wanted, where)
    return array if found is None else array[..., found]


def square_matrices(value: Any, wanted: Sequence[Any] | None, where: str) -> np.ndarray:
    """Like `vectors`, for both axes. Rows follow the columns unless they carry the labels themselves."""
    if _is_list_of_rows(value) and any(_is_frame(item) for item in value):
        return numeric.floats([square_matrices(item, wanted, where) for item in value], where)
    array, table = vectors(value, wanted, where), tables.read(value)
    if not _is_frame(value) or array.shape != (len(array), len(array)):
        return array
    own = last_labels(list(value.values())) if table is None else table.row_labels
    rows = permutation(own, wanted) or order(last_labels(value), wanted, where)
    return array if rows is None else array[rows]


def _of_columns(columns: Mapping[Any, Any], where: str) -> np.ndarray:
    """Side by side. Columns with labelled rows are matched to the first such."""
    if all(map(np.isscalar, columns.values())):
        return numeric.floats(list(columns.values()), where)
    parts, first = [], None
    for label, column in columns.items():
        name = f"Column {label!r} of {where}"
        if (given := entries(column)) is not None:
            first = given.labels if first is None else first
            aligned = len(given.labels) != len(first) or list(given.labels) == list(first)
            column = given.values if aligned else per_variable(given, Axis.of(len(first), first), name, "rows")
        parts.append(numeric.floats(column, name))
        if parts[-1].shape != parts[0].shape:
            raise ValueError(f"{name} has shape {parts[-1].shape}, and the first has {parts[0].shape}. Align them.")
    return np.stack(parts, axis=-1)


def _is_frame(value: Any) -> bool:
    return isinstance(value, Mapping) or ((table := tables.read(value)) is not None and not table.is_series)


def _is_list_of_rows(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and not np.isscalar(value[0])
