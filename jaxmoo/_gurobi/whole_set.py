"""The whole feasible set as a mixed-integer model, as in the paper's Remark 4.2."""

from typing import Any, NamedTuple

import numpy as np

from .._sets import Feasible
from .session import Gurobi, Miqp

_BIG_M = 1e5
"""Past this many units an indicator replaces the big-M, through which an integer's tolerance would leak."""

_ROW_RANGE = 1e4
"""The largest coefficient in the total's row, whose smallest is 1 if the units allow."""


class Choice(NamedTuple):
    """A support from Gurobi, with rough values (w,) that give each variable's sign, and if it is proved best."""

    index: Any
    z: np.ndarray
    proved: bool


def choice(feasible: Feasible, used: np.ndarray, x: np.ndarray, proved: bool) -> Choice:
    """From a mask (n,) of the variables in use, and their values (n,)."""
    used = used.copy()
    used[feasible.free] = True
    index = np.full(feasible.width, feasible.n, np.int32)
    index[: used.sum()] = np.flatnonzero(used)
    return Choice(index, np.append(x, 0)[index], proved)


def whole_model(
    gurobi: Gurobi,
    feasible: Feasible,
    origin: np.ndarray,
    unit: np.ndarray | float,
    reach: tuple[np.ndarray, np.ndarray],
    quadratic: np.ndarray | None,
    slopes: np.ndarray,
    seconds: float,
    work: float = np.inf,
    careful: bool = False,
    limits: tuple[np.ndarray, ...] | None = None,
) -> tuple[Choice | None, float]:
    """Minimise max_j slopes_j·e + ½ eᵀ quadratic e, with x = origin + unit·e feasible. None is the identity.

    `unit` is one length, or one for each variable. `reach` is a box that holds a minimiser x. It gives the big-M,
    and where it is too wide an indicator does. `limits` are a matrix, and the low and high ends of its product with x.
    """
    from scipy import sparse

    n, units = feasible.n, len(feasible.members)
    floor, ceiling = np.maximum(feasible.low, reach[0]), np.minimum(feasible.high, reach[1])
    floor = np.where(floor > 0, np.maximum(floor, feasible.least), floor)
    ceiling = np.where(ceiling < 0, np.minimum(ceiling, -feasible.least), ceiling)
    low, high, least, start = (part / unit for part in (floor, ceiling, feasible.least, origin))
    # A variable that cannot be 0 needs no big-M, which could be far larger than its range.
    needed = (low > 0) | (high < 0)
    # One binary for each unit and each free variable, and a second, for negative values, where min_size splits it.
    owner = feasible.unit.copy()
    owner[feasible.free] = units + np.arange(len(feasible.free))
    split = np.flatnonzero((least > 0) & (low < 0) & (high > 0))
    first = n + units + len(feasible.free)
    up, down = n + owner, n + owner
    down[split] = first + np.arange(len(split))
    size = first + len(split) + (len(slopes) > 1)
    constraints: list[tuple[dict[int, float], float]] = []
    unless = []
    for i in np.flatnonzero(~needed & (low < high)).tolist():
        for sign, wall, other_wall, mine, other in (
            (1, high[i], -low[i], up[i], down[i]),
            (-1, -low[i], high[i], down[i], up[i]),
        ):
            row = {i: float(sign)}
            if least[i] > 0 and other_wall > 0:
                row[other] = least[i]
            if wall > (0 if careful and quadratic is not None else _BIG_M):
                unless.append((mine, row, -sign * start[i]))
            else:
                constraints.append(
                    ({mine: -wall} | row if mine in row else row | {mine: -max(wall, 0)}, -sign * start[i])
                )
    constraints += [({up[i]: 1, down[i]: 1}, 1) for i in split]
    constraints.append((dict.fromkeys([*range(n, n + units), *down[split[owner[split] < units]]], 1), feasible.s))
    for coefficients, least_value, most_value in zip(*limits or ()):
        scale = np.abs(coefficients * unit).max() or 1.0
        for sign, limit in (1, most_value), (-1, least_value):
            if np.isfinite(limit):
                terms = dict(enumerate(sign * coefficients * unit / scale))
                constraints.append((terms, sign * (limit - coefficients @ origin) / scale))
    linear = np.zeros(size)
    if len(slopes) > 1:
        linear[-1] = 1
        constraints += [(dict(enumerate(row)) | {size - 1: -1}, 0) for row in slopes]
    else:
        linear[:n] = slopes[0]
    if feasible.total is not None:
        shares = unit * (low < high)
        norm = max(shares[shares > 0].min(), shares.max() / _ROW_RANGE) if shares.any() else np.inf
        constraints.append((dict(enumerate(shares / norm)), (feasible.total - origin.sum()) / norm))
    entries = [(r, column, value) for r, (row, _) in enumerate(constraints) for column, value in row.items()]
    r, column, value = map(np.array, zip(*entries))
    binary = (np.arange(size) >= n) & (np.arange(size) < first + len(split))
    lower, upper = np.where(binary, 0, -np.inf), np.where(binary, 1, np.inf)
    lower[:n], upper[:n] = (floor - origin) / unit, (ceiling - origin) / unit
    lower[up[needed]] = 1
    curvature = sparse.csr_array(sparse.eye_array(n) if quadratic is None else quadratic)
    curvature.resize((size, size))
    miqp = Miqp(
        curvature,
        linear,
        sparse.csr_array((value.astype(float), (r, column)), shape=(len(constraints), size)),
        np.array([limit for _, limit in constraints], float),
        (np.arange(len(constraints)) == len(constraints) - 1) & (feasible.total is not None),
        lower,
        upper,
        binary,
        unless,
    )
    answer = gurobi.solve(miqp, seconds, work, careful)
    if answer.v is None:
        return None, np.inf
    used = (answer.v[up] > 0.5) | (answer.v[down] > 0.5)
    used &= (low < high) | needed | (least == 0)  # with min_size, a variable in use is not 0
    x = np.where(used, feasible.entry(origin + unit * answer.v[:n]), 0)
    return choice(feasible, used, x, answer.optimal), answer.value


def full_direction(
    gurobi: Gurobi, feasible: Feasible, x: np.ndarray, slopes: np.ndarray, seconds: float, limits: Any = None
) -> Choice | None:
    """θ_L's support from the paper's whole model. `slopes` (m, n) is the Jacobian over L."""
    # A step whose value is at most 0 is no longer than this.
    radius = 2 * np.linalg.norm(slopes, axis=1).min()
    unit = max(radius / 2, 1e-4 * np.abs(x).max()) or 1.0
    outside = limits is not None and (np.abs(limits[0] @ x - np.clip(limits[0] @ x, *limits[1:])) > 1e-9).any()
    unit, reach = (1.0, np.inf) if outside else (unit, 2 * unit)
    for careful in (False, True):
        found, value = whole_model(
            gurobi, feasible, x, unit, (x - reach, x + reach), None, slopes / unit, seconds, np.inf, careful, limits
        )
        if found is not None and (outside or value <= 1e-6):  # if d = 0 is feasible, a positive optimum is wrong
            return found
    return None
