"""Checking a user's constraints, proving that they can be met, and building the feasible set."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._inputs import Axis, alignment, numeric, tables
from .._sets import Feasible, find_witness
from . import bound_forms


def _per_variable(value: Any, n: int, names: Sequence[str] | None, name: str) -> np.ndarray:
    value = alignment.per_variable(value, Axis.of(n, names), name)
    try:
        array = numeric.floats(value, name)
    except TypeError as error:
        raise TypeError(
            f"{name} must be a number or {n} real numbers, one for each variable; got {value!r}."
        ) from error
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {array.shape}; give one number, or {n}, one for each variable.")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN or None; give numbers, with ±inf for a missing bound.")
    return np.broadcast_to(array, n).copy()


def _intervals(
    low: Any, high: Any, least: np.ndarray, n: int, names: Sequence[str] | None, label: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Low, high and least, with each side that min_size rules out closed at 0."""
    low = _per_variable(-np.inf if low is None else low, n, names, "The low side of bounds")
    high = _per_variable(np.inf if high is None else high, n, names, "The high side of bounds")
    if (least < 0).any() or np.isinf(least).any():
        raise ValueError("min_size is a magnitude, so it must be finite and at least 0.")
    for i in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ValueError(f"bounds leave no value for {label(i)}: low is {low[i]:g} and high is {high[i]:g}.")
    forced, reach = (low > 0) | (high < 0), np.maximum(high, -low)
    stuck = reach < least
    for i in np.flatnonzero(stuck & (forced | stuck.all())):
        raise ValueError(
            f"min_size and bounds conflict: {label(i)} lies in [{low[i]:g}, {high[i]:g}], so it cannot reach a size "
            f"of {least[i]:g}. Lower min_size or widen bounds."
        )
    low, high = (
        np.where(low > 0, np.maximum(low, least), np.where(-low < least, 0, low)),
        np.where(high < 0, np.minimum(high, -least), np.where(high < least, 0, high)),
    )
    return low, high, np.where(forced | (low == high), 0, least)


def _free(free: Any, n: int, names: Sequence[str] | None) -> np.ndarray:
    numeric.refuse_mask(free, "free")
    if isinstance(free, np.ndarray) and free.ndim == 1 and free.dtype.kind == "i" and (np.abs(free) < n).all():
        return np.unique(free.astype(np.int32) % n)  # a model's free leaves may have a great many entries
    chosen, free = set(), tables.plain(free)
    for item in [] if free is None else [free] if np.ndim(free) == 0 and not isinstance(free, set) else free:
        if isinstance(item, str):
            if names is None or item not in names:
                raise ValueError(f"free has the name {item!r}, which is not in names.")
            chosen.add(names.index(item))
        elif np.asarray(item).dtype.kind in "iu" and -n <= item < n:
            chosen.add(int(item) % n)
        else:
            raise ValueError(f"free has {item!r}; give names, or indices from 0 to {n - 1}.")
    return np.array(sorted(chosen), np.int32)


def _units(groups: Any, free: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's unit, and each unit's members."""
    counted = np.setdiff1d(np.arange(n), free)
    number = np.arange(len(counted))
    if groups is not None:
        labels = [] if isinstance(groups, str) or not np.iterable(groups) else list(groups)
        if len(labels) != n or any(np.ndim(label) and not isinstance(label, tuple) for label in labels):
            raise ValueError(f"groups needs one label for each of the {n} variables, such as [0, 0, 1, ...].")
        seen: dict[Any, int] = {}
        keys = [label.item() if hasattr(label, "item") else label for label in labels]
        number = np.array([seen.setdefault(keys[i], len(seen)) for i in counted])
    sizes = np.bincount(number)
    unit, members = np.full(n, len(sizes), np.int32), np.full((len(sizes), sizes.max()), n, np.int32)
    unit[counted] = number
    order = np.argsort(number, kind="stable")
    members[number[order], np.arange(len(order)) - (np.cumsum(sizes) - sizes)[number[order]]] = counted[order]
    return unit, members


def _whole_entries(
    imaginary: np.ndarray, groups: Any, free: np.ndarray, n: int, label: Callable[[Any], str]
) -> tuple[np.ndarray, np.ndarray]:
    """`_units`, with the two parts of each complex entry in the same one."""
    for i in imaginary[np.isin(imaginary, free) != np.isin(imaginary - 1, free)]:
        raise ValueError(
            f"free has only one of {label(i - 1)} and {label(i)}, the parts of a complex entry, which s counts as one. "
            f"List both, as {i - 1} and {i} or by name, or give free as booleans in the variables' structure."
        )
    if groups is None and len(imaginary):
        groups = np.arange(n)
        groups[imaginary] -= 1
    unit, members = _units(groups, free, n)
    for i in imaginary[unit[imaginary] != unit[imaginary - 1]]:
        raise ValueError(
            f"groups separates {label(i - 1)} and {label(i)}, the parts of a complex entry, which s counts as one. "
            "Give both the same label, or give groups in the variables' structure."
        )
    return unit, members


def build(
    n: int,
    s: int,
    names: Sequence[str] | None,
    dtype: np.dtype,
    bounds: Any,
    total: Any,
    min_size: Any,
    groups: Any,
    free: Any,
    imaginary: np.ndarray,
) -> Feasible:
    """The feasible set, or a ValueError that names the arguments in conflict.

    Each of the `imaginary` variables makes a complex entry with the one before it.
    """

    def label(i: Any) -> str:
        return f"variable {i}" if names is None else repr(names[i])

    low, high = bound_forms.sides(bounds, n, names)
    if names is None:
        alignment.refuse_mixed_orders(
            {"The low side of bounds": low, "bounds": high, "min_size": min_size, "groups": groups}
        )
    least = _per_variable(0 if min_size is None else min_size, n, names, "min_size")
    for i in imaginary[(least[imaginary - 1] > 0) | (least[imaginary] > 0)]:
        raise ValueError(
            f"min_size cannot hold for a complex entry, such as that of {label(i - 1)} and {label(i)}. "
            "Give min_size in the variables' structure, with 0 for the complex leaves."
        )
    low, high, least = _intervals(low, high, least, n, names, label)
    if total is not None:
        if len(imaginary):
            raise ValueError(
                "total would add real and imaginary parts together, since some variables are complex. "
                'State the sum in constraints, as in {"type": "eq", "fun": lambda z: z.sum().real - 1}.'
            )
        numeric.refuse_mask(total, "total")
        if np.ndim(total) or np.asarray(total).dtype.kind not in "iuf" or not np.isfinite(total):
            raise ValueError(f"total must be one finite number; got {total!r}.")
        total = float(total)
        numeric.narrowed(np.array(total), dtype, "total")
    # A wide bound may overflow, since no point can reach it; the value nearest 0 may not.
    numeric.narrowed(np.clip(0, low, high), dtype, "bounds")
    numeric.narrowed(least, dtype, "min_size")
    free = _free(free, n, names)
    if len(free) == n:
        free, s, groups = free[:0], n, None
    groups = alignment.per_variable(groups, Axis.of(n, names), "groups")
    unit, members = _whole_entries(imaginary, groups, free, n, label)
    sizes = (members < n).sum(axis=1)
    for i in np.flatnonzero((least > 0) & (np.append(sizes, 1)[unit] > 1)):
        raise ValueError(
            f"min_size cannot be combined with groups of several variables, and {label(i)} has both. "
            "Set its min_size to 0, or give it a group of its own."
        )
    s = min(s, len(members))
    width = int(np.sort(sizes)[-s:].sum()) + len(free)
    boxed = bool(np.isfinite(low).any() or np.isfinite(high).any() or least.any() or total is not None)
    forced = (low > 0) | (high < 0)
    feasible = Feasible(
        low,
        high,
        least,
        total,
        unit,
        members,
        free,
        forced,
        witness=None,
        s=s,
        width=width,
        most_units=s,
        boxed=boxed,
        buy_in=bool(least.any()),
    )
    needed = int((feasible.per_unit(forced) > 0).sum())
    if needed > s:
        raise ValueError(
            f"bounds and s conflict: the bounds of {needed} {feasible.noun} exclude 0, but s allows only {s} to be "
            "nonzero. Raise s, let the bounds include 0, or list those variables in free."
        )
    witness = find_witness(feasible)
    low, high, least = _inward(low, dtype, 1), _inward(high, dtype, -1), _inward(least, dtype, 1)
    return dataclasses.replace(
        feasible,
        low=low,
        high=np.maximum(high, low),
        least=least,
        total=None if total is None else np.asarray(total, dtype),
        witness=witness.astype(dtype),
    )


def _inward(limit: np.ndarray, dtype: np.dtype, side: int) -> np.ndarray:
    """Round to the dtype towards the inside, so that float32 points keep the user's float64 bounds."""
    with np.errstate(over="ignore"):
        rounded = limit.astype(dtype)
    outside = rounded < limit if side > 0 else rounded > limit
    return np.where(outside, np.nextafter(rounded, dtype.type(side * np.inf)), rounded)
