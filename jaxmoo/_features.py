"""From a table and two-valued labels to the numbers that a logistic model needs."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from ._labels import listing

_MOST_LEVELS = 1000
_CALLER = 4  # The stack level of the code that called problems.logistic.


class Features(NamedTuple):
    """Encoded columns: `matrix` (rows, n) is (the original numbers − `centre`) / `scale`."""

    matrix: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    names: list[str]
    source: list[int]  # The table's column behind each one.


def is_pandas(value: Any, kind: str) -> bool:
    """Whether `value` is a pandas "DataFrame" or "Series", found without importing pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def numbers(name: str, value: Any) -> np.ndarray:
    """`value` as a float64 array that is real and finite."""
    if hasattr(value, "todense"):
        raise TypeError(f"{name} is sparse. Pass {name}.todense(), or write a Problem with BCOO args.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers ({error}).") from None
    if not (finite := np.isfinite(array)).all():
        first = np.argwhere(~finite)[0].tolist()
        raise ValueError(f"{name} has NaN or infinite values, the first at {first}. Fill or drop them.")
    return array


def prepare(X: Any, y: Any, standardize: bool) -> tuple[Features, np.ndarray]:
    """The encoded features, and the label of each row that is kept."""
    if is_pandas(X, "DataFrame"):
        X, labels = _complete_rows(X, y)
        matrix, names, source, one_hot = _encode(X)
    else:
        try:
            matrix = numbers("X", X)
        except TypeError as error:
            raise TypeError(f"{error} Text columns need X to be a pandas DataFrame.") from None
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(f"X must have shape (rows, features), with some of each; got {matrix.shape}.")
        labels = _labels(y, len(matrix))
        if any(_is_gap(label) for label in labels):
            raise ValueError("y has gaps. Drop those rows, or pass X as a DataFrame to have them dropped.")
        source = list(range(matrix.shape[1]))
        names, one_hot = [f"x{i}" for i in source], np.zeros(len(source), bool)
    centre, scale = np.zeros(len(names)), np.ones(len(names))
    if standardize:
        # A constant column must become exact zeros, which its rounded mean and deviation would not give.
        constant = np.ptp(matrix, axis=0) == 0
        centre = np.where(constant, matrix[0], np.where(one_hot, 0, matrix.mean(axis=0)))
        scale = np.where(constant | one_hot, 1, matrix.std(axis=0))
        matrix -= centre
        matrix /= scale
    return Features(matrix, centre, scale, names, source), labels


def signs(labels: np.ndarray, positive: Any) -> tuple[np.ndarray, Any]:
    """±1 for each label, and the label that is +1: `positive`, or else the one that sorts last."""
    values = labels.tolist()
    classes = list(dict.fromkeys(values))
    if len(classes) != 2:
        raise ValueError(f"y must take exactly two values; it has {len(classes)}: {listing(map(repr, classes))}.")
    if positive is None:
        try:
            positive = max(classes)
        except TypeError:
            positive = max(classes, key=str)
    elif positive not in classes:
        raise ValueError(f"positive must be one of y's values, {classes[0]!r} or {classes[1]!r}; got {positive!r}.")
    return np.array([1.0 if value == positive else -1.0 for value in values]), positive


def _labels(y: Any, rows: int) -> np.ndarray:
    if isinstance(y, str):
        raise TypeError(f"y={y!r} names a column, which needs X to be a DataFrame. Pass the labels themselves.")
    # As objects, so that NaN in a list of strings stays a gap.
    labels = np.asarray(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
    if labels.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"y must have one label for each of the {rows} rows of X; got shape {labels.shape}.")
    return labels.reshape(rows)


def _is_gap(label: Any) -> bool:
    return label is None or label is getattr(sys.modules.get("pandas"), "NA", None) or bool(label != label)


def _complete_rows(X: Any, y: Any) -> tuple[Any, np.ndarray]:
    import pandas as pd

    if isinstance(y, str):
        if y not in X.columns:
            raise ValueError(f"X has no column {y!r} to take the labels from; it has {listing(X.columns)}.")
        X, y = X.drop(columns=y), X[y]
    if X.empty:
        raise ValueError(f"X must have some rows and some features; got shape {X.shape}.")
    if isinstance(y, pd.Series | pd.DataFrame) and not y.index.equals(X.index):
        if not (y.index.is_unique and X.index.isin(y.index).all()):
            raise ValueError("The index of y does not match that of X. Align them, or pass y.to_numpy().")
        y = y.loc[X.index]
    labels = _labels(y, len(X))
    gaps, unlabelled = X.isna().to_numpy(), pd.isna(labels)
    dropped = gaps.any(axis=1) | unlabelled
    if dropped.any():
        counts = [*zip(X.columns, gaps.sum(axis=0)), ("the labels", unlabelled.sum())]
        where = listing(f"{count} in {name}" for name, count in sorted(counts, key=lambda c: -c[1]) if count)
        if dropped.all():
            raise ValueError(f"Every row has a gap ({where}). Fill the gaps, or drop those columns.")
        warnings.warn(f"Dropped {dropped.sum()} of {len(X)} rows that have gaps ({where}).", stacklevel=_CALLER)
    return X.loc[~dropped], labels[~dropped]


def _encode(X: Any) -> tuple[np.ndarray, list[str], list[int], np.ndarray]:
    """The matrix, and for each of its columns the name, the source column and whether it is one-hot."""
    import pandas as pd

    blocks, names, source, one_hot = [], [], [], []
    for place, (name, column) in enumerate(X.items()):
        kind = pd.api.types.infer_dtype(column)
        if kind.startswith(("date", "time", "period", "complex")):
            raise TypeError(f"Column {name!r} of X holds {kind} values. Turn it into numbers, or drop it.")
        text = kind not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
        if text:
            levels, codes = np.unique([str(value) for value in column], return_inverse=True)
            if len(levels) > _MOST_LEVELS:
                raise ValueError(
                    f"Column {name!r} of X is text with {len(levels):,} different values, and at most "
                    f"{_MOST_LEVELS:,} can be encoded. Drop it, merge rare values, or convert it to numbers."
                )
            numeric = pd.notna(pd.to_numeric(levels.astype(object), errors="coerce"))
            if kind != "categorical" and len(levels) > 10 and numeric.mean() > 0.5:
                warnings.warn(
                    f"Column {name!r} of X is text that looks like numbers, and became {len(levels)} one-hot "
                    'columns. If it is numbers, convert it with pandas.to_numeric(..., errors="coerce").',
                    stacklevel=_CALLER,
                )
            blocks.append(codes[:, None] == np.arange(len(levels)))
            own = [f"{name}={level}" for level in levels]
        else:
            blocks.append(numbers(f"Column {name!r} of X", column))
            own = [str(name)]
        names += own
        source += [place] * len(own)
        one_hot += [text] * len(own)
    return np.column_stack(blocks).astype(np.float64, copy=False), names, source, np.array(one_hot)
