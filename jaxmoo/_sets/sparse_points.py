"""Points on the host: their sparse form, and whether they are feasible."""

import numpy as np

from .feasible import Feasible


def gathered(feasible: Feasible, used: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sparse form (k, w) of dense pairs (k, n)."""
    index = np.argsort(~used, axis=1, kind="stable")[:, : feasible.width]
    kept = np.take_along_axis(used, index, 1)
    z = np.where(kept, np.take_along_axis(x, index, 1), np.zeros((), x.dtype))
    return np.where(kept, index, feasible.n).astype(np.int32), z


def compress(feasible: Feasible, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sparse form (k, w) of feasible points (k, n): their nonzero units and the free variables."""
    return gathered(feasible, feasible.of_units(feasible.per_unit(x != 0) > 0), x)


def violation(feasible: Feasible, x: np.ndarray) -> str | None:
    """What keeps one point (n,) from being feasible, if anything."""
    used = int((feasible.per_unit(x != 0) > 0).sum())
    slack = max(1e-9, 100 * np.finfo(x.dtype).eps) * max(1.0, np.abs(x).sum())
    if used > feasible.s:
        return f"it has {used} nonzero {feasible.noun} and s is {feasible.s}"
    if (x < feasible.low).any() or (x > feasible.high).any():
        return "it is outside bounds"
    if ((x != 0) & (np.abs(x) < feasible.least)).any():
        return "it has a nonzero entry below min_size"
    if feasible.total is not None and abs(x.sum() - feasible.total) > slack:
        return f"it sums to {x.sum():g} and total is {feasible.total:g}"
    return None


def widened(feasible: Feasible, indices: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`compress`, from each point's nonzero variables in rising order, padded with n, and their values."""
    unit = np.append(feasible.unit, len(feasible.members))[indices]
    counted = np.where(unit < len(feasible.members), unit, -1)
    members = np.vstack([feasible.members, np.full_like(feasible.members[:1], feasible.n)])
    ordered = np.sort(counted, axis=1)
    first = np.diff(ordered, axis=1, prepend=-1) != 0
    index = members[np.where(first, ordered, -1)].reshape(len(indices), -1)
    index = np.sort(
        np.hstack(
            [index, np.tile(feasible.free, (len(indices), 1)), np.full((len(indices), feasible.width), feasible.n)]
        )
    )
    index = index[:, : feasible.width].astype(np.int32)
    rows = np.arange(len(indices))[:, None] * (feasible.n + 1)
    keys = (rows + indices).ravel()
    found = np.minimum(np.searchsorted(keys, rows + index), len(keys) - 1)
    z = np.where(keys[found] == rows + index, values.ravel()[found], 0)
    return index, z
