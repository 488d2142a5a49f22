"""Measures of a front's quality, for the objective values of any solver.

Every `f` and `reference` is an array (k, m) of minimised objectives, or a `Front`. If a front maximises some,
the other argument is read in the same sense, with values as the function returns them. Repeated points count
once. An empty `f` stands for a solver that failed, and gets the worst value. The reference is usually all
the solvers' points stacked together: only its nondominated points are used. Where both sides label their
objectives alike, they are matched by label.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._common import public
from ._inputs import alignment, numeric, signed
from ._results import Front

__all__ = ["delta_spread", "epsilon", "gamma_spread", "hypervolume", "performance_profile", "purity"]


@public
def purity(f: ArrayLike | Front, reference: ArrayLike | Front) -> float:
    """The share of the points of `f` that are in the front of `f` and `reference` together. 1 is best.

    Example:
        >>> from jaxmoo import metrics
        >>> metrics.purity([[0, 4], [3, 3]], reference=[[0, 4], [1, 1], [4, 0]])
        0.5
    """
    points, front = _pair(f, reference)
    if not len(points):
        return 0.0
    return float(_nondominated(np.vstack([points, front]))[: len(points)].mean())


@public
def gamma_spread(f: ArrayLike | Front, reference: ArrayLike | Front) -> float:
    """Γ: the largest gap, in any objective, between neighbouring points or to the reference's extremes.

    Smaller is better.

    Example:
        >>> from jaxmoo import metrics
        >>> metrics.gamma_spread([[0, 4], [1, 1]], reference=[[0, 4], [1, 1], [4, 0]])
        3.0
    """
    points, front = _pair(f, reference)
    return float(_gaps(points, front).max()) if len(points) else np.inf


@public
def delta_spread(f: ArrayLike | Front, reference: ArrayLike | Front) -> float:
    """Δ: how uneven the gaps are, in the worst objective. 0 is even spacing from end to end.

    With δ_0 and δ_N the gaps to the reference's extremes, and δ̄ the mean of the N − 1 inner gaps δ_i,
    it is (δ_0 + δ_N + Σ|δ_i − δ̄|) / (δ_0 + δ_N + (N − 1)δ̄). An objective with no gaps at all gives 0.

    Example:
        >>> from jaxmoo import metrics
        >>> f = [[0, 4], [1, 1], [4, 0]]
        >>> metrics.delta_spread(f, reference=f)
        0.5
    """
    points, front = _pair(f, reference)
    if not len(points):
        return np.inf
    gaps = _gaps(points, front)
    uneven, length = gaps[0] + gaps[-1], gaps.sum(axis=0)
    if len(inner := gaps[1:-1]):
        uneven += np.abs(inner - inner.mean(axis=0)).sum(axis=0)
    return float((uneven / np.where(length > 0, length, 1)).max())


@public
def epsilon(f: ArrayLike | Front, reference: ArrayLike | Front) -> float:
    """The additive epsilon: the least shift of `f`, in all objectives, that covers the whole reference.

    Smaller is better, and it is negative when `f` beats every reference point.

    Example:
        >>> from jaxmoo import metrics
        >>> metrics.epsilon([[0, 4], [4, 0]], reference=[[0, 4], [1, 1], [4, 0]])
        3.0
    """
    points, front = _pair(f, reference)
    if not len(points):
        return np.inf
    if points.shape[1] == 1:
        return float(points.min() - front.min())
    import moocore

    return float(moocore.epsilon_additive(points, ref=front))


@public
def hypervolume(f: ArrayLike | Front, corner: ArrayLike) -> float:
    """The volume that `f` dominates below `corner` (m,). Larger is better; points beyond it add nothing.

    Example:
        >>> from jaxmoo import metrics
        >>> metrics.hypervolume([[0, 4], [1, 1], [4, 0]], corner=[5, 5])
        18.0
    """
    points, top = _points("f", f, None), alignment.vectors(corner, _objectives(f), "corner")
    top = top[0] if top.ndim == 2 and len(top) == 1 else top
    if top.ndim != 1 or not np.isfinite(top).all() or (len(points) and len(top) != points.shape[1]):
        raise ValueError(f"corner must have one finite number for each objective of f; got {top.tolist()}.")
    points, top = (signed(part, getattr(f, "maximize", ())) for part in (points, top))
    if not len(points) or not len(points := points[(points < top).all(axis=1)]):
        return 0.0
    if len(top) == 1:
        return float(top[0] - points.min())
    import moocore

    return float(moocore.hypervolume(points, ref=top))


@public
def performance_profile(
    scores: ArrayLike, taus: ArrayLike | None = None, *, higher_is_better: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each factor τ, the share of problems on which each solver is within τ of the best.

    Args:
        scores: (problems, solvers), nonnegative. NaN or infinity marks a failure, which is within no
            factor; a problem that all solvers failed still counts. If the best cost is 0, only 0 is
            within any factor.
        taus: The factors. By default, every one at which a curve steps.
        higher_is_better: For purity and hypervolume, which enter as reciprocals; 0 is then a failure.

    Returns:
        `taus` (t,) and `shares` (t, solvers), ready for `plt.step(taus, shares, where="post")`.

    Example:
        >>> from jaxmoo import metrics
        >>> taus, shares = metrics.performance_profile([[1, 2], [3, float("nan")]])
        >>> taus.tolist(), shares.tolist()
        ([1.0, 2.0], [[1.0, 0.0], [1.0, 0.5]])
    """
    table = numeric.floats_with_gaps(scores, "scores")
    if table.ndim != 2 or not table.size:
        raise ValueError(f"scores must have shape (problems, solvers), with some of each; got {table.shape}.")
    solved = np.isfinite(table)
    if (table[solved] < 0).any():
        raise ValueError("scores must be nonnegative, since a profile compares ratios. Shift them first.")
    with np.errstate(all="ignore"):
        if higher_is_better:
            solved &= table > 0
            best = np.where(solved, table, 0).max(axis=1, keepdims=True)
            ratios = best / table
        else:
            best = np.where(solved, table, np.inf).min(axis=1, keepdims=True)
            ratios = np.where(table == best, 1, table / best)
    solved &= np.isfinite(ratios)
    factors = np.union1d(ratios[solved], [1.0]) if taus is None else np.atleast_1d(numeric.floats(taus, "taus"))
    if factors.ndim != 1 or not (factors >= 1).all():
        raise ValueError(f"taus must be a list of factors of at least 1; got {factors.tolist()}.")
    within = [np.searchsorted(np.sort(r[ok]), factors, side="right") for r, ok in zip(ratios.T, solved.T)]
    return factors, np.column_stack(within) / len(table)


def _objectives(given: Any) -> Sequence[Any] | None:
    return given.objective_names if isinstance(given, Front) else alignment.last_labels(given)


def _points(name: str, given: Any, order: Sequence[Any] | None) -> np.ndarray:
    if isinstance(given, Front):
        points = given.f[:, alignment.permutation(given.objective_names, order) or slice(None)].astype(np.float64)
    else:
        points = alignment.vectors(given, order, name)
    if not points.size:
        return np.empty((0, 0))
    if points.ndim != 2:
        raise ValueError(f"{name} must have shape (k, m), one row for each point; got {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} has NaN or infinite values. Drop those rows; a failed solver has no rows.")
    return np.unique(points, axis=0)


def _maximised(front: Front, order: Sequence[Any] | None) -> tuple[int, ...]:
    columns = alignment.permutation(front.objective_names, order) or range(front.f.shape[1])
    return tuple(place for place, column in enumerate(columns) if column in front.maximize)


def _pair(f: Any, reference: Any) -> tuple[np.ndarray, np.ndarray]:
    points, front = _points("f", f, None), _points("reference", reference, _objectives(f))
    senses = {_maximised(each, _objectives(f)) for each in (f, reference) if isinstance(each, Front)}
    if len(senses) > 1:
        raise ValueError("f and reference maximise different objectives. Compare fronts of one problem.")
    maximize = next(iter(senses), ())
    points, front = signed(points, maximize), signed(front, maximize)
    if not len(points):
        return points, front
    if not len(front):
        raise ValueError("reference has no points. Stack the points of all the solvers, those of f included.")
    if points.shape[1] != front.shape[1]:
        raise ValueError(f"f has {points.shape[1]} objectives and reference has {front.shape[1]}.")
    return points, front[_nondominated(front)]


def _nondominated(points: np.ndarray) -> np.ndarray:
    if points.shape[1] == 1:
        return points[:, 0] == points.min()
    import moocore

    return moocore.is_nondominated(points, keep_weakly=True)


def _gaps(points: np.ndarray, front: np.ndarray) -> np.ndarray:
    """δ_0 to δ_N for each objective, (N + 1, m)."""
    return np.abs(np.diff(np.vstack([front.min(axis=0), np.sort(points, axis=0), front.max(axis=0)]), axis=0))
