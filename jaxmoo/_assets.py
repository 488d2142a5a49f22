"""Per-asset inputs of a portfolio, matched by label and checked."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._features import is_pandas, numbers
from ._labels import listing


def moments(mean: Any, covariance: Any) -> tuple[np.ndarray, np.ndarray, list[Any] | None]:
    """The mean (n,) and the covariance (n, n) in one order, and the assets' labels if either has them."""
    labels = None
    if _is_labelled(mean):
        labels = _unique("mean", mean.keys())
        mean = [value for _, value in mean.items()]
    if is_pandas(covariance, "DataFrame"):
        columns = _unique("covariance", covariance.columns)
        labels = columns if labels is None else labels
        _check_same("mean", labels, "covariance's columns", columns)
        rows = _unique("covariance", covariance.index)
        if set(rows) != set(columns) and rows == list(range(len(columns))):  # Rows that were never labelled.
            covariance = covariance.set_axis(covariance.columns)
        else:
            _check_same("covariance's rows", rows, "its columns", columns)
        covariance = covariance.loc[labels, labels]
    mean, covariance = numbers("mean", mean), numbers("covariance", covariance)
    if mean.ndim != 1 or not mean.size or covariance.shape != 2 * mean.shape:
        raise ValueError(
            f"mean and covariance must have shapes (n,) and (n, n); got {mean.shape} and {covariance.shape}."
        )
    size = np.abs(covariance).max()
    if np.abs(covariance - covariance.T).max() > 1e-4 * size:
        raise ValueError("covariance is not symmetric. Pass the whole matrix, with rows and columns in one order.")
    covariance = (covariance + covariance.T) / 2
    try:
        # The shift lets a singular matrix pass, also after rounding.
        np.linalg.cholesky(covariance + 1e-4 * (size or 1) * np.eye(len(mean)))
    except np.linalg.LinAlgError:
        warnings.warn(
            "covariance has a negative eigenvalue, so a portfolio's variance may come out negative. "
            "Estimate it from rows without gaps.",
            stacklevel=3,
        )
    return mean, covariance, labels


def aligned(name: str, value: Any, labels: list[Any] | None) -> Any:
    """A Series or a mapping as a list in the order of `labels`; anything else as it is."""
    if not _is_labelled(value):
        return value
    keys = _unique(name, value.keys())
    if labels is None:
        labels = list(range(len(keys)))
        if set(keys) != set(labels):
            raise ValueError(f"{name} has labels and the assets have none. Pass names=, or a plain array.")
    entries = dict(value.items())
    if missing := [label for label in labels if label not in entries]:
        raise ValueError(f"{name} has no entry for {listing(map(repr, missing))}. Give one for every asset.")
    return [entries[label] for label in labels]


def _is_labelled(value: Any) -> bool:
    return isinstance(value, Mapping) or is_pandas(value, "Series")


def _unique(name: str, labels: Any) -> list[Any]:
    seen: dict[Any, None] = {}
    for label in labels:
        if label in seen:
            raise ValueError(f"{name} has the label {label!r} twice. Give each asset its own.")
        seen[label] = None
    return list(seen)


def _check_same(name: str, labels: list[Any], other_name: str, others: list[Any]) -> None:
    if odd := set(labels) ^ set(others):
        raise ValueError(
            f"{name} and {other_name} must name the same assets; only one of them has "
            f"{listing(sorted(map(repr, odd)))}. Relabel them, or pass plain arrays in one order."
        )
