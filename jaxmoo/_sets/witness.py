"""One feasible point, or the reason why there is none."""

import numpy as np

from .feasible import Feasible

_SLACK = 1e-14
"""The share of the total by which a sum of bounds may miss it through rounding."""


def find_witness(feasible: Feasible) -> np.ndarray:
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
            f"total, bounds and s conflict: within their bounds, {feasible.s} {feasible.noun}"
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
