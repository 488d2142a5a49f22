"""From a table and its labels to the numbers that a linear model needs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import require, warn
from .._inputs import Column, Table, alignment, listing, numeric, tables

_MOST_LEVELS = 1000

_FEW_LEVELS = 10
"""Up to this many, numbers written as text are likely to be codes."""

_ROUNDING_STEPS = {np.float64: 64, np.float32: 8}
"""The spread, in epsilons, that rounding can give a constant, as in a sum of shares. Float32 has fewer to spare."""

_SURELY_VARIES = 1e-5  # of its size; more than any of those spreads


class Features(NamedTuple):
    """Encoded columns: `matrix` (rows, n) is (the given numbers − `centre`) / `scale`; sparse, it is not centred."""

    matrix: Any
    centre: np.ndarray
    scale: np.ndarray
    names: list[str]
    source: list[int]  # The table's column behind each one.


def prepare(X: Any, y: Any, standardize: bool, weights: Any = None) -> tuple[Features, np.ndarray, np.ndarray | None]:
    """The encoded features; and the label of each row that is kept, and its share of the weight if rows have any."""
    if hasattr(X, "tocsc"):
        return _prepare_sparse(X, y, standardize, weights)
    if isinstance(X, Mapping):
        X = require("pandas", "X as a dict of columns").DataFrame(dict(X))
    if (table := tables.read(X)) is not None and not table.is_series:
        columns, target = _features_and_labels(table, y)
        if isinstance(weights, str):
            weights = numeric.of_column(
                columns.pop(_label_column([each.label for each in columns], weights)), "weights"
            )
        columns, labels, kept = _complete_rows(columns, target)
        weights = _shares(by_index(weights, table, "weights"), kept)
        if table.index is None and isinstance(table.column_labels, range):  # Polars made those names up.
            columns = [column._replace(label=f"x{place}") for place, column in enumerate(columns)]
        matrix, names, source, one_hot = _encode(columns)
        if table.index is None and (own := table.own_array()) is not None and own.flags.f_contiguous:
            # The layout sets the order of summation, and so the last bits, which a checkpoint's digest holds.
            matrix = np.asfortranarray(matrix)
        types = [columns[place].values.dtype for place in source]
    else:
        try:
            matrix = numeric.finite(X, "X")
        except TypeError as error:
            raise TypeError(f"{error} Text columns need X to be a DataFrame.") from None
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(f"X must have shape (rows, features), with some of each; got {matrix.shape}.")
        labels, source = _whole_target(y, len(matrix)), list(range(matrix.shape[1]))
        weights = _shares(weights, np.ones(len(matrix), bool))
        names, one_hot = [f"x{i}" for i in source], np.zeros(len(source), bool)
        types = [getattr(X, "dtype", matrix.dtype)] * len(source)
    centre, scale = np.zeros(len(names)), np.ones(len(names))
    if standardize:
        matrix, centre, scale = standardised(matrix, weights, one_hot, types)
    return Features(matrix, centre, scale, names, source), labels, weights


def standardised(
    matrix: Any, shares: np.ndarray | None, one_hot: np.ndarray, types: Sequence[Any] | None = None
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The matrix, changed in place, and its centre and scale as in `Features`. `types` are those it was given in."""
    if not isinstance(matrix, np.ndarray):
        return _standardised_sparse(matrix.tocsc(), shares)
    counted = matrix if shares is None or shares.all() else matrix[shares > 0]
    low, high, constant = counted.min(axis=0), counted.max(axis=0), np.zeros(len(one_hot), bool)
    for place in np.flatnonzero(high - low <= _SURELY_VARIES * np.maximum(high, -low)).tolist():
        constant[place] = _is_constant(counted[:, place], types and types[place])
    matrix /= (unit := np.where(constant | one_hot, 1, _power_below(np.maximum(high, -low))))
    mean = matrix.mean(axis=0) if shares is None else shares @ matrix
    centre = np.where(constant, counted[0], np.where(one_hot, 0, mean))
    deviation = matrix.std(axis=0) if shares is None else np.sqrt(shares @ (matrix - mean) ** 2)
    scale = np.where(constant | one_hot, 1, deviation)
    matrix -= centre
    matrix /= scale
    matrix[:, constant] = 0
    return matrix, unit * centre, unit * scale


def _power_below(sizes: np.ndarray) -> np.ndarray:
    """Powers of two. In those units a column keeps every digit, and its squares neither overflow nor vanish."""
    return np.ldexp(1.0, np.frexp(sizes)[1] - 1)


def _standardised_sparse(matrix: Any, shares: np.ndarray | None) -> tuple[Any, np.ndarray, np.ndarray]:
    rows, n = matrix.shape
    each = np.full(rows, 1 / rows) if shares is None else shares
    share, column = each[matrix.indices], np.repeat(np.arange(n), np.diff(matrix.indptr))
    np.maximum.at(sizes := np.zeros(n), column, np.abs(matrix.data))
    matrix.data = matrix.data / (unit := _power_below(sizes))[column]
    centre = np.bincount(column, share * matrix.data, n)
    full = np.bincount(column, share > 0, n) == np.count_nonzero(each)
    zeros = np.where(full, 0, np.maximum(1 - np.bincount(column, share, n), 0))
    scale = np.sqrt(np.bincount(column, share * (matrix.data - centre[column]) ** 2, n) + zeros * centre**2)
    constant = scale <= _ROUNDING_STEPS[np.float64] * np.sqrt(rows) * np.finfo(float).eps * np.abs(centre)
    matrix.data = np.where(constant[column], 0, matrix.data / np.where(constant, 1, scale)[column])
    return matrix, np.where(constant, 0, unit * centre), np.where(constant, 1, unit * scale)


def _prepare_sparse(X: Any, y: Any, standardize: bool, weights: Any) -> tuple[Features, np.ndarray, np.ndarray | None]:
    from scipy import sparse

    if X.ndim != 2 or not min(X.shape):
        raise ValueError(f"X must have shape (rows, features), with some of each; got {X.shape}.")
    (matrix := sparse.csc_array(X, copy=True)).sum_duplicates()
    matrix.data, (rows, n) = numeric.finite(matrix.data, "X's stored values"), matrix.shape
    weights, centre, scale = _shares(weights, np.ones(rows, bool)), np.zeros(n), np.ones(n)
    if standardize:
        matrix, centre, scale = _standardised_sparse(matrix, weights)
    return Features(matrix, centre, scale, [f"x{i}" for i in range(n)], list(range(n))), _whole_target(y, rows), weights


def _shares(weights: Any, kept: np.ndarray) -> np.ndarray | None:
    if weights is None:
        return None
    weights = numeric.finite(weights, "weights")
    if weights.shape != kept.shape:
        raise ValueError(f"weights must have one number for each of the {len(kept)} rows; got shape {weights.shape}.")
    if (weights < 0).any():
        raise ValueError(
            f"weights must not be negative, and row {(weights < 0).argmax()} has {weights[weights < 0][0]:g}."
        )
    if not weights[kept].any():
        raise ValueError("weights are all zero. Give some row a positive one.")
    return weights[kept] / weights[kept].sum()


def _whole_target(y: Any, rows: int) -> np.ndarray:
    if (target := _target(y, rows)).gaps.any():
        raise ValueError("y has gaps (NaN or None). Drop those rows, or pass X as a DataFrame to have them dropped.")
    return target.values


def _is_constant(values: np.ndarray, given_as: Any) -> bool:
    """Whether a column varies by rounding alone, which standardising would blow up into a feature."""
    dtype = np.float32 if given_as == np.float32 else np.float64
    spread, size, eps = np.ptp(values), np.abs(values).max(), float(np.finfo(dtype).eps)
    if spread > _ROUNDING_STEPS[dtype] * eps * size:
        return False
    exact_integers = size * eps < 1 and (values == np.round(values)).all()
    return bool(spread == 0 or not exact_integers)


def _together(columns: list[Column]) -> Column:
    """Several targets as one column, which has a gap where any has."""
    if len(columns) == 1:
        return columns[0]
    values, gaps = np.column_stack([each.values for each in columns]), np.any([each.gaps for each in columns], axis=0)
    return Column([each.label for each in columns], "number", values, gaps)


def _target(y: Any, rows: int) -> Column:
    """The labels, given as themselves: (rows,), or (rows, k) for several targets."""
    if isinstance(y, str):
        raise TypeError(f"y={y!r} names a column, which needs X to be a DataFrame. Pass the labels themselves.")
    if (table := tables.read(y)) is not None:
        shape: tuple[int, ...] = len(table), len(table.headers)
    else:
        # As objects, so that NaN in a list of strings stays a gap.
        labels = np.asarray(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
        shape = labels.shape
    if shape[:1] != (rows,) or len(shape) > 2 or 0 in shape:
        raise ValueError(f"y must have one label for each of the {rows} rows of X; got shape {shape}.")
    if table is not None:
        return _together(table.columns())
    if shape[1:] > (1,):
        return _together([_target(own, rows) for own in (y if isinstance(y, np.ndarray) else labels).T])
    labels = labels.reshape(rows)
    gaps = np.array([tables.is_gap(label) for label in labels]) if labels.dtype == object else labels != labels
    if isinstance(y, np.ma.MaskedArray):
        gaps |= np.ma.getmaskarray(y).reshape(rows)
    return Column("y", "category", labels, gaps)


def names_columns(y: Any, table: Table | None) -> bool:
    """Whether y is a list of the table's columns, and not a label for each row."""
    if table is None or not isinstance(y, list) or len(y) == len(table):
        return False
    return all(isinstance(each, str) and each in table.headers for each in y)


def _features_and_labels(table: Table, y: Any) -> tuple[list[Column], Column]:
    columns = table.columns()
    named = np.isscalar(y) or (isinstance(y, tuple) and any(isinstance(h, tuple) and h == y for h in table.headers))
    names = [y] if named else y if names_columns(y, table) else []
    places = [_label_column(table.headers, name) for name in names]
    target = _together([columns[place] for place in places]) if places else None
    columns = [column for place, column in enumerate(columns) if place not in places]
    if not len(table) or not columns:
        raise ValueError(f"X must have some rows and some features; got shape {(len(table), len(columns))}.")
    if target is not None:
        return columns, target
    return columns, _target(by_index(y, table, "y"), len(table))


def by_index(values: Any, table: Table, name: str) -> Any:
    """A pandas Series in the order of a pandas frame's rows; anything else as it is."""
    own = tables.read(values)
    if own is None or own.index is None or table.index is None or own.index.equals(table.index):
        return values
    if not (own.index.is_unique and table.index.isin(own.index).all()):
        raise ValueError(f"The index of {name} does not match that of X. Align them, or pass {name}.to_numpy().")
    return values.loc[table.index]


def _label_column(headers: list[Any], name: Any) -> int:
    """The place of the column that `name` names, in full or by the first level of a MultiIndex."""
    found = [
        i for i, header in enumerate(headers) if header == name or (isinstance(header, tuple) and header[0] == name)
    ]
    if len(found) > 1:
        raise ValueError(f"X has {len(found)} columns called {name!r}. Rename the one that holds the labels.")
    if (place := found[0] if found else alignment.places(headers, [name])[0]) is None:
        raise ValueError(f"X has no column {name!r} to take the labels from; it has {listing(headers)}.")
    return place


def _complete_rows(columns: list[Column], target: Column) -> tuple[list[Column], np.ndarray, np.ndarray]:
    everything = [*columns, target._replace(label="the labels")]
    kept = ~np.any([column.gaps for column in everything], axis=0)
    if kept.all():
        return columns, target.values, kept
    counts = sorted(((column.gaps.sum(), column.label) for column in everything), key=lambda pair: -pair[0])
    where = listing(f"{count} in {name}" for count, name in counts if count)
    if not kept.any():
        raise ValueError(f"Every row has a gap ({where}). Fill the gaps, or drop those columns.")
    warn(f"Dropped {(~kept).sum()} of {len(kept)} rows that have gaps ({where}).")
    return (
        [each._replace(values=each.values[kept], gaps=each.gaps[kept]) for each in columns],
        target.values[kept],
        kept,
    )


def _encode(columns: list[Column]) -> tuple[np.ndarray, list[str], list[int], np.ndarray]:
    """The matrix, and for each of its columns the name, the source column and whether it is one-hot."""
    blocks, names, source, one_hot = [], [], [], []
    for place, column in enumerate(columns):
        where, text = f"Column {column.label!r} of X", column.kind in ("text", "category")
        if column.values.ndim != 1:
            raise TypeError(f"{where} holds several values in each row. Give each its own column.")
        if text:
            levels, codes = levels_of(column, where)
            blocks.append(codes[:, None] == np.arange(len(levels)))
            own = [f"{column.label}={level}" for level in levels]
        else:
            blocks.append(numeric.of_column(column, where))
            numeric.refuse_non_finite(blocks[-1], where)
            own = [str(column.label)]
        names += own
        source += [place] * len(own)
        one_hot += [text] * len(own)
    return np.column_stack(blocks).astype(np.float64, copy=False), names, source, np.array(one_hot)


def levels_of(column: Column, where: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct texts, and each row's place among them."""
    levels, codes = np.unique([str(value) for value in column.values], return_inverse=True)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"{where} is text with {len(levels):,} different values, and at most {_MOST_LEVELS:,} can be encoded. "
            "Drop it, merge rare values, or convert it to numbers."
        )
    if column.kind == "text" and len(levels) > _FEW_LEVELS and 2 * sum(map(_is_number, levels)) > len(levels):
        warn(
            f"{where} is text that looks like numbers, and became {len(levels)} one-hot columns. If it is numbers, "
            'convert it, with pandas.to_numeric(..., errors="coerce") or Polars\' cast(float, strict=False).'
        )
    return levels, codes


def _is_number(text: str) -> bool:
    try:
        return not np.isnan(float(text))
    except ValueError:
        return False
