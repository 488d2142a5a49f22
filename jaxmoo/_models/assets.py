"""Per-asset inputs of a portfolio, matched by label and checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common import warn
from .._inputs import Axis, alignment, listing, numeric, tables

_ROUNDING = 1e-4
"""The relative error allowed in a covariance, which is often copied with few digits."""

_NO_VARIANCE = 1e-14
"""Below this share of the largest variance, a variance is the rounding error of a riskless asset."""


_PRICE_LEVEL, _PRICE_STEADINESS = 10, 2
"""A typical mean above the first, and that many deviations above 0, is no return, even in per cent for a year."""


def moments(
    mean: Any, covariance: Any, names: Sequence[Any] | None
) -> tuple[np.ndarray, np.ndarray, Sequence[Any] | None]:
    """The mean (n,), the covariance (n, n) and the data's labels, in the order of `names` if it lists those."""
    own = None
    if (given := alignment.entries(mean)) is not None:
        own, mean = given
        alignment.refuse_repeats(own, "mean")
    mean, labels = numeric.finite(mean, "mean"), own
    if (table := tables.read(covariance)) is None or table.is_series:
        covariance = numeric.finite(covariance, "covariance")
    else:
        covariance, labels = _of_frame(table, own)
    if mean.ndim != 1 or not mean.size or covariance.shape != 2 * mean.shape:
        raise ValueError(
            f"mean and covariance must have shapes (n,) and (n, n); got {mean.shape} and {covariance.shape}."
        )
    if labels is not None and (order := order_of_names(labels, names)) is not None:
        if own is None or table is None or isinstance(table.column_labels, range):
            plain, table_name, taken = (
                ("mean", "covariance", "names") if own is None else ("covariance", "mean", "mean")
            )
            warn(
                f"{plain} has no labels, and {table_name} has the names in another order. It is taken in the order of "
                f"{taken}. Label both, or put {table_name} in the order of names."
            )
        mean = mean if own is None else mean[order]
        covariance, labels = covariance[np.ix_(order, order)], [labels[i] for i in order]
    steady = mean > _PRICE_STEADINESS * np.sqrt(np.abs(covariance.diagonal()))
    if mean.min() > 0 and np.median(mean) > _PRICE_LEVEL and steady.mean() > 0.5:
        warn(
            f"mean and covariance look like those of prices: the typical mean is {np.median(mean):.3g}, and far above "
            "its deviation. Estimate them from returns, such as prices.pct_change()."
        )
    if np.abs(covariance - covariance.T).max() > _ROUNDING * np.abs(covariance).max():
        raise ValueError("covariance is not symmetric. Pass the whole matrix, with rows and columns in one order.")
    covariance = (covariance + covariance.T) / 2
    if not _is_semidefinite(covariance):
        warn(
            "covariance has a negative eigenvalue, so a portfolio's variance may come out negative. "
            "Estimate it from rows without gaps."
        )
    return mean, covariance, labels


def order_of_names(labels: Sequence[Any], names: Sequence[Any] | None) -> list[int] | None:
    """The places that put the data in the order of `names`; None if it is in that order, or they rename it."""
    if names is None or isinstance(labels, range) or len(names) != len(labels):
        return None
    if (order := alignment.permutation(labels, names)) is not None:
        return None if order == sorted(order) else order
    axis = Axis.of(len(names), names)
    if not alignment.may_go_by_position(alignment.places(names, labels), axis):
        _check_same("names", names, "the data", labels)
    if alignment.are_places(labels) and list(labels) != sorted(labels):
        warn(
            "The assets are numbered in another order, and names label them as they stand. If names follow the "
            "numbers, sort the data by its labels; if not, reset its index."
        )
    return None


def _of_frame(table: tables.Table, labels: Sequence[Any] | None) -> tuple[np.ndarray, Sequence[Any] | None]:
    """A covariance with both axes in the order of the mean's `labels`, or else of its columns; and that order."""
    rows, columns = table.row_labels, table.column_labels
    if len(table.headers) == len(table) + 1:
        rows, cells = table.labelled_rows()
        columns = [column.label for column in cells]
        matrix = np.array([numeric.of_column(each, f"Column {each.label!r} of covariance") for each in cells]).T
        numeric.refuse_non_finite(matrix, "covariance")
    else:
        matrix = numeric.finite(table.native, "covariance")
    alignment.refuse_repeats(columns, "covariance")
    alignment.refuse_repeats(rows, "covariance")
    if not isinstance(rows, range) or (table.index is not None and set(rows) == set(columns)):
        _check_same("covariance's rows", rows, "its columns", columns)
        matrix = matrix[np.array(alignment.places(rows, columns), int)]
    if matrix.shape != (len(columns), len(columns)):
        return matrix, labels
    if table.index is None:  # These libraries make up names for columns that have none.
        if isinstance(columns, range):
            return matrix, labels
        if labels is not None and set(alignment.places(columns, labels)) == {None}:
            if not isinstance(labels, range):
                alignment.warn_unmatched("covariance", columns, labels)
            return matrix, labels
    labels = columns if labels is None else labels
    _check_same("mean", labels, "covariance's columns", columns)
    order = np.array(alignment.places(columns, labels), int)
    return matrix[np.ix_(order, order)], labels


def _is_semidefinite(covariance: np.ndarray) -> bool:
    """Judged on the correlations, so that a volatile asset cannot hide a fault among quiet ones."""
    floor = _NO_VARIANCE * (np.abs(covariance).max() or 1)
    deviations = np.sqrt(np.maximum(np.abs(covariance.diagonal()), floor / _ROUNDING))
    try:
        # The shift lets a singular matrix pass, also after rounding.
        np.linalg.cholesky(covariance / deviations / deviations[:, None] + _ROUNDING * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        return False
    return True


def _check_same(name: str, labels: Sequence[Any], other_name: str, others: Sequence[Any]) -> None:
    odd = [
        label
        for own, rest in ((labels, others), (others, labels))
        for label, place in zip(own, alignment.places(rest, own))
        if place is None
    ]
    if odd:
        raise ValueError(
            f"{name} and {other_name} must name the same assets; only one of them has "
            f"{listing(sorted(map(repr, odd)))}. Relabel them, or pass plain arrays in one order."
        )
