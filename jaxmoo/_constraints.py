"""Checking a user's constraints, proving that they can be met, and building the feasible set."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _alignment, _bounds, _numbers, _tables
from ._feasible import Feasible

_SLACK = 1e-14


def _per_variable(value: Any, n: int, names: Sequence[str] | None, name: str) -> np.ndarray:
    value = _alignment.per_variable(value, names, name)
    try:
        array = _numbers.floats(value, name)
    except TypeError as error:
        raise TypeError(f"{name} must be a number or {n} numbers, one for each variable; got {value!r}.") from error
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {array.shape}; give one number, or {n}, one for each variable.")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN or None; give numbers, with ±inf for a missing bound.")
    return np.broadcast_to(array, n).copy()


def _intervals(
    bounds: Any, min_size: Any, n: int, names: Sequence[str] | None, label: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Low, high and least, with each side that min_size rules out closed at 0."""
    low, high = _bounds.sides(bounds, n, names)
    low = _per_variable(-np.inf if low is None else low, n, names, "The low side of bounds")
    high = _per_variable(np.inf if high is None else high, n, names, "The high side of bounds")
    least = _per_variable(0 if min_size is None else min_size, n, names, "min_size")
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
    _numbers.refuse_mask(free, "free")
    chosen, free = set(), _tables.plain(free)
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
) -> Feasible:
    """The feasible set, or a ValueError that names the arguments in conflict."""

    def label(i: Any) -> str:
        return f"variable {i}" if names is None else repr(names[i])

    low, high, least = _intervals(bounds, min_size, n, names, label)
    if total is not None:
        _numbers.refuse_mask(total, "total")
        if np.ndim(total) or np.asarray(total).dtype.kind not in "iuf" or not np.isfinite(total):
            raise ValueError(f"total must be one finite number; got {total!r}.")
        total = float(total)
        _numbers.narrowed(np.array(total), dtype, "total")
    # A wide bound may overflow, since no point can reach it; the value nearest 0 may not.
    _numbers.narrowed(np.clip(0, low, high), dtype, "bounds")
    _numbers.narrowed(least, dtype, "min_size")
    free = _free(free, n, names)
    if len(free) == n:
        free, s, groups = free[:0], n, None
    unit, members = _units(_alignment.per_variable(groups, names, "groups"), free, n)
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
    feasible = Feasible(low, high, least, total, unit, members, free, forced, None, s, width, boxed, bool(least.any()))
    needed = int((feasible.per_unit(forced, np) > 0).sum())
    if needed > s:
        raise ValueError(
            f"bounds and s conflict: the bounds of {needed} {_noun(feasible)} exclude 0, but s allows only {s} to be "
            "nonzero. Raise s, let the bounds include 0, or list those variables in free."
        )
    index, z = (part[0] for part in compress(feasible, _witness(feasible)[None]))
    low, high, least = _inward(low, dtype, 1), _inward(high, dtype, -1), _inward(least, dtype, 1)
    return dataclasses.replace(
        feasible,
        low=low,
        high=np.maximum(high, low),
        least=least,
        total=None if total is None else np.asarray(total, dtype),
        witness=(index, z.astype(dtype)),
    )


def _inward(limit: np.ndarray, dtype: np.dtype, side: int) -> np.ndarray:
    """Round to the dtype towards the inside, so that float32 points keep the user's float64 bounds."""
    with np.errstate(over="ignore"):
        rounded = limit.astype(dtype)
    outside = rounded < limit if side > 0 else rounded > limit
    return np.where(outside, np.nextafter(rounded, dtype.type(side * np.inf)), rounded)


def _noun(feasible: Feasible) -> str:
    return "groups" if feasible.grouped else "variables"


def _witness(feasible: Feasible) -> np.ndarray:
    """A dense feasible point."""
    x = np.clip(0, feasible.low, feasible.high)
    if feasible.total is None or x.sum() == feasible.total:
        return x
    side = np.sign(feasible.total - x.sum())
    room = np.abs((feasible.high if side > 0 else feasible.low) - x)
    need, slack = abs(feasible.total - x.sum()), _SLACK * abs(feasible.total)
    keys = np.where(feasible.per_unit(feasible.forced, np) > 0, np.inf, np.minimum(feasible.per_unit(room, np), 1e300))
    order = np.concatenate([feasible.free, feasible.members[np.argsort(-keys, kind="stable")[: feasible.s]].ravel()])
    order = order[order < feasible.n]
    order = order[room[order] > 0]
    if room[order].sum() < need - slack:
        reach = x.sum() + side * room[order].sum()
        raise ValueError(
            f"total, bounds and s conflict: within their bounds, {feasible.s} {_noun(feasible)}"
            f"{' and the free ones' * bool(len(feasible.free))} sum to at {'most' if side > 0 else 'least'} "
            f"{reach:g}{_product(room[order], reach)}, but total is {feasible.total:g}. "
            "Raise s, widen bounds or change total."
        )
    order = order[: np.searchsorted(np.cumsum(room[order]), need - slack) + 1]
    if feasible.least[order].sum() <= need + slack:
        far = (feasible.high if side > 0 else feasible.low)[order]
        return _fill(feasible, x, order, x[order] + side * feasible.least[order], far)
    found = _search_witness(feasible)
    if found is None:
        raise ValueError(
            f"total, min_size, bounds and s conflict: the total of {feasible.total:g} takes {len(order)} or more "
            f"nonzero variables within their bounds, min_size makes those sum to {feasible.least[order].sum():g} or "
            f"more in size{_product(feasible.least[order], feasible.least[order].sum())}, and no other choice of up to "
            f"{feasible.s} fits. Lower min_size, widen bounds or change total."
        )
    return found


def _product(terms: np.ndarray, result: float) -> str:
    alike = len(terms) and np.ptp(terms) == 0 and np.isclose(terms.sum(), abs(result))
    return f" ({len(terms)} × {np.sign(result) * terms[0]:g})" if alike else ""


def _fill(feasible: Feasible, x: np.ndarray, chosen: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Move the chosen variables from `near` towards `far`, one after another, until the total is met."""
    x[chosen] = near
    for i, start, limit in zip(chosen, near, far):
        x[i] = np.clip(start + feasible.total - x.sum(), min(start, limit), max(start, limit))
    return x


def _search_witness(feasible: Feasible) -> np.ndarray | None:
    """With min_size and a total, feasibility is a knapsack problem. SciPy's solver needs no licence."""
    from scipy import optimize, sparse

    n, least = feasible.n, feasible.least
    finite = np.concatenate([feasible.low, feasible.high])
    reach = abs(feasible.total) + least.sum() + np.abs(finite[np.isfinite(finite)]).sum()
    low, high = np.maximum(feasible.low, -reach), np.minimum(feasible.high, reach)
    # Columns: x, whether it is positive, whether it is negative, and whether each unit is used.
    one, units = sparse.eye_array(n), len(feasible.members)
    member = sparse.coo_array((np.ones(n), (np.arange(n), feasible.unit)), shape=(n, units + 1))
    diagonal = sparse.diags_array
    rows = [
        [one, diagonal(-high), diagonal(least), None],
        [-one, diagonal(least), diagonal(low), None],
        [None, one, one, -member],
        [None, None, None, sparse.coo_array(np.append(np.ones(units), 0)[None])],
        [sparse.coo_array(np.ones((1, n))), None, None, None],
    ]
    upper = np.concatenate([np.zeros(3 * n), [feasible.s, feasible.total]])
    lower = np.append(np.full(3 * n + 1, -np.inf), feasible.total)
    flags = 2 * n + units + 1
    result = optimize.milp(
        np.zeros(n + flags),
        constraints=optimize.LinearConstraint(sparse.block_array(rows), lower, upper),
        integrality=np.append(np.zeros(n), np.ones(flags)),
        bounds=optimize.Bounds(np.append(low, np.zeros(flags)), np.append(high, np.ones(flags))),
    )
    if result.x is None:
        return None
    positive, negative = result.x[n : 3 * n].reshape(2, n) > 0.5
    chosen = np.flatnonzero(positive | negative)
    near, far = (np.where(positive, np.maximum(least, low), low), np.where(negative, np.minimum(-least, high), high))
    x = _fill(feasible, np.zeros(n), chosen, near[chosen], far[chosen])
    return x if abs(x.sum() - feasible.total) <= 1e-12 * reach else None


def compress(feasible: Feasible, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sparse form (k, w) of feasible points (k, n): their nonzero units and the free variables."""
    used = np.zeros((len(x), len(feasible.members) + 1), bool)
    rows, columns = np.nonzero(x)
    used[rows, feasible.unit[columns]] = used[:, -1] = True
    inside = used[:, feasible.unit]
    index = np.argsort(~inside, axis=1, kind="stable")[:, : feasible.width]
    kept = np.take_along_axis(inside, index, 1)
    return np.where(kept, index, feasible.n).astype(np.int32), np.take_along_axis(x, index, 1)


def violation(feasible: Feasible, x: np.ndarray) -> str | None:
    """What keeps one point (n,) from being feasible, if anything."""
    used = int((feasible.per_unit(x != 0, np) > 0).sum())
    slack = max(1e-9, 100 * np.finfo(x.dtype).eps) * max(1.0, np.abs(x).sum())
    if used > feasible.s:
        return f"it has {used} nonzero {_noun(feasible)} and s is {feasible.s}"
    if (x < feasible.low).any() or (x > feasible.high).any():
        return "it is outside bounds"
    if ((x != 0) & (np.abs(x) < feasible.least)).any():
        return "it has a nonzero entry below min_size"
    if feasible.total is not None and abs(x.sum() - feasible.total) > slack:
        return f"it sums to {x.sum():g} and total is {feasible.total:g}"
    return None
