"""Arrays and tables as numbers, with nothing changed quietly. `where` names the argument in messages."""

import contextlib
import numbers
from typing import Any

import numpy as np

from .._common import warn
from . import tables
from .tables import Column, Table

_EXACT_INTEGERS = 2**53
"""Up to this size, float64 holds every integer."""


def finite(value: Any, where: str) -> np.ndarray:
    """`value` as a new float64 array that is real and finite."""
    table = tables.read(value)
    array = floats(value, where)
    refuse_non_finite(array, where, table)
    return array


def floats(value: Any, where: str) -> np.ndarray:
    """`value` as a new float64 array. A table's gaps become NaN, and masked entries are refused."""
    refuse_mask(value, where)
    return floats_with_gaps(value, where)


def complexes(value: Any, where: str) -> np.ndarray:
    """Like `floats`, but complex values are kept, as complex128."""
    refuse_mask(value, where)
    with contextlib.suppress(TypeError, ValueError):  # the error below says more
        if tables.kind_of(array := np.asarray(value)) == "complex":
            return array.astype(np.complex128)
    return floats_with_gaps(value, where)


def floats_with_gaps(value: Any, where: str) -> np.ndarray:
    """`value` as a new float64 array, with NaN for a gap or a masked entry."""
    if hasattr(value, "todense"):
        raise TypeError(f"{where} is sparse. Pass {where}.todense(), or write a Problem with BCOO args.")
    if (table := tables.read(value)) is not None:
        return _as_float64(of_table(table, where), where, table)
    try:
        array = np.ma.asarray(value) if _has_masked(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{where} must be an array of real numbers ({error}).") from None
    if isinstance(array, np.ma.MaskedArray):
        return np.where(array.mask, np.nan, _as_float64(array.filled(0), where))
    return _as_float64(array, where)


def of_table(table: Table, where: str) -> np.ndarray:
    """(rows, columns), or (rows,) for a series, with NaN for a gap. Integers and booleans alone keep their type."""
    if not table.headers:
        return np.empty((len(table), 0))
    whole = table.own_array()
    columns = table.columns() if whole is None else table.columns_not_of_floats()
    for column in columns:
        _refuse_dates(column.kind, _of_column(where, table, column.label))
    if whole is not None and whole.dtype.kind != "f":
        return whole
    if whole is None and len({column.values.dtype for column in columns}) == 1:
        alike = np.column_stack([column.values for column in columns])
        if table.index is None and alike.dtype.kind in "biu" and not any(column.gaps.any() for column in columns):
            return alike
    parts = [of_column(column, _of_column(where, table, column.label)) for column in columns]
    if whole is not None:
        return whole
    return parts[0] if table.is_series else np.column_stack(parts)


def of_column(column: Column, where: str) -> np.ndarray:
    """A column as float64, with NaN for a gap."""
    _refuse_dates(column.kind, where)
    result = np.full(column.values.shape, np.nan)
    result[~column.gaps] = _as_float64(column.values[~column.gaps], where)
    return result


def narrowed(array: np.ndarray, dtype: np.dtype, where: str, table: Table | None = None) -> np.ndarray:
    """`array` in `dtype`, which may round its values but not overflow."""
    if array.dtype == dtype:
        return array
    with np.errstate(all="ignore"):
        result = array.astype(dtype)
    lost = result != array if dtype.kind in "iu" else np.isinf(result) & np.isfinite(array)
    if lost.any():
        remedy = "Convert it to floats" if dtype.kind in "iu" else "Rescale it"
        raise ValueError(
            f"{holder(lost, where, table)} holds {array[lost][0]}, which is too large for {dtype}. "
            f"{remedy}, or give the Problem dtype=float64."
        )
    return result


def refuse_non_finite(array: np.ndarray, where: str, table: Table | None = None) -> None:
    """Refuse NaN and infinity, and say where the first is."""
    if (bad := ~np.isfinite(array)).any():
        raise ValueError(
            f"{holder(bad, where, table)} has NaN or infinite values, the first at {np.argwhere(bad)[0].tolist()}. "
            "Give finite numbers: fill or drop the others."
        )


def refuse_mask(value: Any, where: str) -> None:
    """Refuse masked entries, whose hidden values NumPy and JAX would use."""
    if _has_masked(value):
        raise ValueError(
            f"{where} has masked entries, and the values under the mask would be used. "
            "Drop them, or fill them with .filled(value)."
        )


def holder(flags: np.ndarray, where: str, table: Table | None) -> str:
    """The argument, and in a frame the first column that has a flagged entry."""
    if table is None or flags.shape[1:] != (len(table.headers),):
        return where
    return _of_column(where, table, table.headers[int(flags.any(axis=0).argmax())])


def _of_column(where: str, table: Table, label: Any) -> str:
    return where if table.is_series else f"Column {label!r} of {where}"


def _has_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value)))
        return nested and any(map(_has_masked, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _refuse_dates(kind: str, where: str) -> None:
    if kind in ("datetime", "duration"):
        raise TypeError(f"{where} holds {kind} values. Turn it into numbers, such as days, or drop it.")


def _as_float64(array: np.ndarray, where: str, table: Table | None = None) -> np.ndarray:
    kind = tables.kind_of(array)
    _refuse_dates(kind, where)
    if kind == "complex":
        raise TypeError(f"{where} holds complex values. Give real numbers.")
    try:
        result = array.astype(np.float64)
    except OverflowError:
        raise ValueError(f"{where} holds an integer that is too large for float64. Rescale it.") from None
    except (TypeError, ValueError) as error:
        raise TypeError(f"{where} is not numeric ({error}). Encode it as numbers, or drop it.") from None
    if array.dtype.kind in "iuO":
        rounded = np.array(np.abs(result) >= _EXACT_INTEGERS)
        rounded[rounded] = [isinstance(big, numbers.Integral) and int(big) != float(big) for big in array[rounded]]
        if rounded.any():
            warn(
                f"{holder(rounded, where, table)} holds the integer {array[rounded][0]}, which is too large for "
                "float64 and was rounded. Subtract an offset, or convert it to floats yourself."
            )
    return result
