"""For each row of weights, the split into a convex part and a diagonal, and the metric in which ADMM steps."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._engine import Cloud, Engine
from .._inputs import listing
from .bounds import Balls, Iterate, Relaxation, Settings
from .convexity import Curvature, Domain, expanded, tangents_at
from .incumbent import COVERED

_WEIGHTS = 41
_STEEPEST = 12.0  # the logarithm of the largest ratio of two weights: enough to close a corner ten ranges out
_BARRIER, _BARRIER_STEPS = 0.15, 12  # of the search for a large diagonal
_LARGEST_BARRIER = 200  # the largest n for that search, each step of which costs n³ for every weight
_SAFE = 1 - 1e-6  # of the diagonal that the eigenvalues allow
_DEFINITE = 1e-8  # the least eigenvalue, at a unit diagonal, that is worth a split
_ORIGIN_SHARE = 0.6  # of a Hessian that varies: a logistic loss curves most at 0, and steps must not overshoot
_FENCE_STEPS = np.geomspace(0.25, 1024, 12)  # in the engine's units, where the front spans about 1
_TOTAL_SPRING = 10.0  # an equation always holds the point, so its spring can be this much stiffer


class Relaxations(NamedTuple):
    """A row for each of the weights."""

    each: Relaxation
    start: Iterate
    settings: Settings
    low: np.ndarray  # (n,) the bounds, with those that the total and the balls imply
    high: np.ndarray
    bounded: np.ndarray  # (m,) whether one objective alone can be bounded
    exact: bool  # whether the metric holds the true Hessian, at any point and any prices


def weight_grid(m: int) -> np.ndarray:
    """Close together in the middle, and ever further apart towards the ends, which are included."""
    if m == 1:
        return np.ones((1, 1))
    logits = np.sinh(np.linspace(-1, 1, _WEIGHTS) * np.arcsinh(_STEEPEST / 0.9)) * 0.9
    second = np.concatenate([[0], 1 / (1 + np.exp(-logits)), [1]])
    return np.column_stack([1 - second, second])


def diagonals(hessians: np.ndarray) -> np.ndarray:
    """For positive semidefinite matrices (k, n, n), large diagonals (k, n) whose removal leaves them so."""
    own, eye = np.diagonal(hessians, axis1=1, axis2=2), np.eye(hessians.shape[1])
    alone = ~(hessians * (1 - eye)).any(axis=2)
    length = np.sqrt(np.where(own > 0, own, 1))
    balanced = np.where(alone[:, None] | alone[:, :, None], eye, hessians / length[:, None] / length[:, :, None])
    least = np.linalg.eigvalsh(balanced)[:, :1]
    definite = least > _DEFINITE
    balanced = np.where(definite[..., None], balanced, eye)
    d = np.where(definite, least, 1) * np.ones_like(own) / 2
    for _ in range(_BARRIER_STEPS if len(eye) <= _LARGEST_BARRIER and not alone.all() else 0):
        # Damped Newton steps on Σ log d + barrier·log det(H − D), which never leave its domain.
        inverse = np.linalg.inv(balanced - d[:, None] * eye)
        slope = 1 / (_BARRIER * d) - np.diagonal(inverse, axis1=1, axis2=2)
        step = np.linalg.solve(inverse * inverse + eye / (_BARRIER * d * d)[:, None], slope[..., None])[..., 0]
        decrement = np.einsum("ki,kij,kj->k", step, inverse * inverse, step) + ((step / d) ** 2).max(axis=1)
        d += step / (1 + np.sqrt(decrement))[:, None]
    # Whatever the steps did, this scaling makes the result valid.
    root = np.sqrt(np.abs(d))
    d = np.abs(d) * np.linalg.eigvalsh(balanced / root[:, None] / root[:, :, None])[:, :1]
    return np.maximum(np.where(alone, own, d * definite * own), 0) * _SAFE


def _balls(engine: Engine) -> tuple[Balls, np.ndarray]:
    """The limits on a distance Σ|x − c|, and a mask of their rows."""
    lengths = engine.x_scale.astype(float)
    if engine.walls is None or engine.limits is None:
        return Balls(np.zeros((0, engine.n)), np.zeros(0), lengths), np.zeros(0, bool)
    places = engine.walls.distances.argmax(axis=1)
    capped = engine.limits.high[places] < np.inf
    balls = Balls(engine.walls.centres[capped] / lengths, engine.limits.high[places[capped]], lengths)
    return balls, np.isin(np.arange(engine.rows), places[capped])


def _priced_limits(engine: Engine, sense: np.ndarray, balls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The low and high limits that tangents can price: of the rows that are no balls, and last of the total."""
    low, high = (np.zeros(0),) * 2 if engine.walls is None else (engine.walls.low, engine.walls.high)
    low, high = np.where((sense > 0) | balls, -np.inf, low), np.where(balls, np.inf, high)
    total = (-np.inf, np.inf) if engine.feasible.total is None else (float(engine.feasible.total),) * 2
    return np.append(low, total[0]), np.append(high, total[1])


def implied_box(engine: Engine) -> np.ndarray:
    """(2, n) the bounds, with those that the total and the balls imply."""
    feasible, balls = engine.feasible, _balls(engine)[0]
    reach = balls.radii[:, None] / balls.lengths
    low = np.vstack([feasible.low, balls.centres - reach]).max(axis=0).clip(max=np.maximum(feasible.low, 0))
    high = np.vstack([feasible.high, balls.centres + reach]).min(axis=0).clip(min=np.minimum(feasible.high, 0))
    if feasible.total is not None:
        others, slack = 1 - np.eye(engine.n) > 0, engine.eps**0.75 * (1 + abs(feasible.total))
        most, least = (np.where(others, side, 0).sum(axis=1) for side in (high, low))
        low, high = np.maximum(low, feasible.total - most - slack), np.minimum(high, feasible.total - least + slack)
    return np.array([low, high])


def _fenced(
    engine: Engine, i: int, x: np.ndarray, weights: np.ndarray, d: np.ndarray, box: np.ndarray, ceiling: float
) -> np.ndarray:
    """Bounds on the one variable that has none, such as an intercept, where weights·F is below the ceiling.

    Tangents at ever further values of it give them. `d` is that sum's diagonal, and `box` (2, n) the known bounds.
    """
    far = Domain.within(box[0], box[1], engine.eps).near(
        x + np.outer(np.append(-_FENCE_STEPS, _FENCE_STEPS), np.eye(len(x))[i])
    )
    f, jacobian = tangents_at(engine, far := far.astype(engine.dtype).astype(float))
    with np.errstate(all="ignore"):
        slopes = np.einsum("m,kmi->ki", weights, jacobian[:, : engine.m]) - d * far
        chords = slopes + np.where(d < 0, d * box.mean(axis=0), 0)
        best = np.clip(np.where(d > 0, -slopes / d, np.copysign(np.inf, -chords)), *box)
        best[:, i] = 0
        terms = np.hstack([f[:, : engine.m] * weights, slopes * (best - far), d * (best * best - far * far) / 2])
        least = terms.sum(axis=1) - engine.eps**0.75 * np.abs(terms).sum(axis=1)
    usable = np.isfinite(least) & (slopes[:, i] != 0)
    walls, rising = (ceiling - least[usable]) / slopes[usable, i], slopes[usable, i] > 0
    walls += np.where(rising, 1, -1) * (1 - _SAFE) * (1 + np.abs(walls))
    return np.array([walls[~rising].max(initial=box[0, i]), walls[rising].min(initial=box[1, i])])


def prepare(engine: Engine, curvature: Curvature, front: Cloud, span: np.ndarray, names: list[str]) -> Relaxations:
    """`front` is in the engine's units, and the weights are laid out for the ranges `span`."""
    m, n, k = engine.m, engine.n, engine.rows
    weights, (balls, their_rows) = weight_grid(m) / span, _balls(engine)
    row_low, row_high = _priced_limits(engine, curvature.sense[m:], their_rows)
    priced = np.isfinite(row_low) | np.isfinite(row_high)
    quadratic = curvature.quadratic[np.append(np.ones(m, bool), priced[:-1])].all()
    low, high = implied_box(engine)

    origin = np.clip(0, low, high)
    jacobian, own = expanded(engine, np.tile(origin, (m, 1)), np.eye(m, m + k))
    own = np.where(curvature.quadratic[:m, None, None], curvature.hessians, own)
    diagonal, hessians = diagonals(np.tensordot(weights, curvature.hessians, 1)), np.tensordot(weights, own, 1)
    curve = diagonal - weights @ curvature.bends[:m]
    closed = (curve > 0) | (np.isfinite(low) & np.isfinite(high))
    best, middle = (front.f @ weights.T).argmin(axis=0), len(weights) // 2
    x, loose = engine.dense(front.index[best], front.z[best]).astype(float), np.flatnonzero(~closed[middle])
    if len(loose) == 1 and curve[middle, loose[0]] == 0:
        i, ceiling = int(loose[0]), weights[middle] @ (front.f.max(axis=0) + COVERED * span)
        low[i], high[i] = _fenced(engine, i, x[middle], weights[middle], curve[middle], np.array([low, high]), ceiling)
    if not np.isfinite([low[loose], high[loose]]).all():
        raise ValueError(
            "certify needs finite bounds or a strongly convex quadratic objective, and has neither for "
            f"{listing(np.array(names)[loose])}. Give bounds, as in problem.replace(bounds=(-100, 100))."
        )
    slopes = jacobian[0, :m] + np.einsum("mij,kj->kmi", own, x - origin)
    normals = np.tile(np.vstack([jacobian[0, m:], np.ones(n)]), (len(x), 1, 1))
    exact = bool(curvature.quadratic[:m].all()) and not (curvature.sense[m:] * priced[:-1]).any()
    if not exact:
        there, varying = expanded(
            engine, x, np.hstack([weights, np.tile(curvature.sense[m:] * priced[:-1], (len(x), 1))])
        )
        hessians, slopes, normals[:, :-1] = (
            _ORIGIN_SHARE * hessians + (1 - _ORIGIN_SHARE) * varying,
            there[:, :m],
            there[:, m:],
        )
    gradient = np.einsum("km,kmi->ki", weights, slopes)
    values = np.abs(np.linalg.eigvalsh(hessians))
    rho = np.exp(np.log(values + 1e-2 * values.mean(axis=1, keepdims=True) + 1e-12).mean(axis=1))
    if np.isfinite(
        np.delete([low, high], loose, axis=1)
    ).any():  # against a bound, the slope does what curvature does elsewhere
        rho = np.maximum(rho, np.abs(gradient).mean(axis=1) / np.abs(x).max(axis=1, initial=1e-3) / 2)
    springs = rho[:, None] / ((normals * normals).sum(axis=2) + 1e-6) * np.where(row_low == row_high, _TOTAL_SPRING, 1)
    metric = (
        hessians
        + ((1 + len(balls.radii)) * rho[:, None] - diagonal)[:, None] * np.eye(n)
        + normals.mT @ ((springs * priced)[..., None] * normals)
    )
    copies = np.repeat(x[:, None], len(balls.radii), axis=1)
    start = Iterate(
        point=x,
        sparse=x,
        force=diagonal * x - gradient,
        prices=0 * springs,
        threshold=1e-2 * rho * (x * x).max(axis=1, initial=1e-2),
        inside=copies,
        pulls=0 * copies,
    )
    everywhere = Domain(np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n))
    settings = Settings(
        0,
        row_low,
        row_high,
        balls,
        everywhere if quadratic else Domain.within(low, high, engine.eps),
        np.vstack([curvature.bends, np.zeros(n)]),
        dataclasses.replace(engine.feasible, width=None),
    )
    each = Relaxation(weights, diagonal, np.linalg.inv(metric), rho, springs)
    return Relaxations(each, start, settings, low, high, closed[[0, -1]].all(axis=1)[:m] & (not len(loose)), exact)
