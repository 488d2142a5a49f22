"""What the page knows of some fronts, as JSON. `page.js` reads it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import choice
from ..record import Record

_ALL_LISTED = 300_000  # nonzeros over all points: about 4 MB
_LISTED = 20, 200  # the fewest and the most of one point
_CHANGES_LISTED = 12


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the largest nonzero values, from the largest down."""
    return np.argsort(-np.abs(values), kind="stable")[: min(count, np.count_nonzero(values))]


def _gained(front: Record, row: int, other: int) -> dict[str, Any]:
    """The variables that one point has and another lacks."""
    values = np.where(np.isin(front.indices[row], front.indices[other]), 0, front.values[row])
    return {
        "count": int(np.count_nonzero(values)),
        "some": front.indices[row, _largest(values, _CHANGES_LISTED)].tolist(),
    }


def _point(front: Record, row: int, listed: int, ends: np.ndarray) -> dict[str, Any]:
    slots, count = _largest(front.values[row], listed), int(np.count_nonzero(front.values[row]))
    point = {
        "f": front.f[row].tolist(),
        "support": int(front.support_of[row]),
        "count": count,
        "variables": front.indices[row, slots].tolist(),
        "values": [float(f"{value:.6g}") for value in front.values[row, slots]],
        "leaves": np.diff(np.searchsorted(front.indices[row, :count], ends), prepend=0).tolist(),
    }
    if row and front.support_of[row] != front.support_of[row - 1]:
        point |= {"entered": _gained(front, row, row - 1), "left": _gained(front, row - 1, row)}
    return point


def contents(fronts: Mapping[int | None, Record]) -> dict[str, Any]:
    """A lone front has the size None."""
    if not fronts or not all(map(len, fronts.values())):
        raise ValueError("The front has no points to show. Solve again.")
    first = next(iter(fronts.values()))
    if not all(np.isfinite(front.f).all() and np.isfinite(front.values).all() for front in fronts.values()):
        raise ValueError("The front holds NaN or infinity, which the page cannot show. Leave those points out.")
    leaves = first.tree.leaf_sizes() if first.tree else {}
    leaves = leaves if len(leaves) > 1 else {}
    listed = int(np.clip(_ALL_LISTED // sum(map(len, fronts.values())), *_LISTED))
    ends, parts, used = np.cumsum(list(leaves.values()), dtype=int), [], set[int]()
    for size, front in fronts.items():
        points = [_point(front, row, listed, ends) for row in range(len(front))]
        for point in points:
            used.update(point["variables"], *(point[side]["some"] for side in ("entered", "left") if side in point))
        parts.append({"size": size, "status": str(front.status), "knee": choice.knee(front.costs), "points": points})
    return {
        "objectives": [
            {"name": name, "sign": -1 if j in first.maximize else 1} for j, name in enumerate(first.objective_names)
        ],
        "variables": first.n,
        "names": {variable: first.name(variable) for variable in sorted(used)},
        "leaves": [{"name": name, "size": size} for name, size in leaves.items()],
        "fronts": parts,
    }
