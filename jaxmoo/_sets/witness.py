"""One feasible point, or the reason why there is none."""

import collections

import numpy as np

from .feasible import Feasible
from .limits import tolerance
from .mixed import System, candidates, refuted

_SLACK = 1e-14
"""The share of its terms by which a sum of bounds may miss the total through rounding."""

_ENDLESS = 1e300
"""Room that is as good as infinite, and can still be summed."""


def find_witness(feasible: Feasible) -> np.ndarray:
    """A dense feasible point."""
    x = np.clip(0, feasible.low, feasible.high)
    if feasible.total is None:
        return x
    need, slack = abs(feasible.total - x.sum()), _SLACK * max(abs(feasible.total), np.abs(x).sum())
    if need <= slack:
        return x
    side = np.sign(feasible.total - x.sum())
    room = np.minimum(np.abs((feasible.high if side > 0 else feasible.low) - x), _ENDLESS)
    keys = np.where(feasible.per_unit(feasible.forced) > 0, np.inf, feasible.per_unit(room))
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
        x[order] += side * feasible.least[order]
        return _fill(feasible, x, order, *np.sort([x, feasible.high if side > 0 else feasible.low], axis=0))
    system = _knapsack(feasible)
    for y in candidates(system):
        low = np.where(y > 0, np.maximum(feasible.least, feasible.low), feasible.low)
        high = np.where(y < 0, np.minimum(-feasible.least, feasible.high), feasible.high)
        found = _fill(feasible, np.clip(0, low, high), np.flatnonzero(y), low, high)
        if (whole := _topped_up(feasible, found)) is not None:
            return whole
    remedy = "Lower min_size, widen bounds or change total."
    if not refuted(system):
        raise ValueError(f"No x was found that keeps total, min_size, bounds and s, though one may exist. {remedy}")
    raise ValueError(
        f"total, min_size, bounds and s conflict: the total of {feasible.total:g} takes {len(order)} or more "
        f"nonzero variables within their bounds, min_size makes those sum to {feasible.least[order].sum():g} or "
        f"more in size{_product(feasible.least[order], feasible.least[order].sum())}, and no other choice of up to "
        f"{feasible.s} fits. {remedy}"
    )


def _product(terms: np.ndarray, result: float) -> str:
    alike = len(terms) and np.ptp(terms) == 0 and np.isclose(terms.sum(), abs(result))
    return f" ({len(terms)} × {np.sign(result) * terms[0]:g})" if alike else ""


def _fill(feasible: Feasible, x: np.ndarray, chosen: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Move the chosen variables within these bounds (n,), one after another, until the total is met."""
    for i in chosen:
        x[i] = np.clip(x[i] + (feasible.total - x.sum()), low[i], high[i])
    return x


def _topped_up(feasible: Feasible, x: np.ndarray) -> np.ndarray | None:
    """Make up a rest of the total that was too small for the solver to see, with variables that are still 0."""
    while abs(rest := feasible.total - x.sum()) > tolerance(float) * np.abs(x).sum():
        used = np.append(feasible.per_unit(x != 0) > 0, True)
        allowed = (x == 0) & (used[feasible.unit] | (used[:-1].sum() < feasible.s)) & (feasible.least <= abs(rest))
        gains = np.clip(rest, feasible.low, feasible.high) * allowed
        if not gains[i := np.abs(gains).argmax()]:
            return None
        x[i] = gains[i]
    return x


def _knapsack(feasible: Feasible) -> System:
    """With min_size and a total, feasibility is a knapsack problem.

    Any choice that can make the total does so by moving one way from its values nearest to 0, which limits their sizes.
    """
    from scipy import sparse

    signs, nearest = np.array([1.0, -1.0]), np.maximum(feasible.least, np.abs(np.clip(0, feasible.low, feasible.high)))
    reach = abs(feasible.total) + 2 * nearest.sum()
    low, high = np.maximum(feasible.low, -reach), np.minimum(feasible.high, reach)
    alike: collections.Counter[tuple[float, ...]] = collections.Counter()
    for i in np.flatnonzero((feasible.least > 0) & (feasible.unit < len(feasible.members))):
        alike[kind := (low[i], high[i], feasible.least[i])] += 1
        if alike[kind] > feasible.s:  # further copies add no choice, and slow the solver
            low[i] = high[i] = 0
    matrix = sparse.coo_array(np.outer(signs, np.ones(feasible.n)))
    return System(matrix, signs * feasible.total, low, high, feasible, feasible.least, feasible.s)
