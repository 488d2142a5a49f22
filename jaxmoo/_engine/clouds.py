"""Sets of sparse points on the host: dominance, distance to a front, and even thinning."""

from typing import Any, NamedTuple

import numpy as np

from .engine import Engine
from .lanes import join, rows


class Cloud(NamedTuple):
    """Sparse points and their values."""

    index: Any  # (k, w)
    z: np.ndarray  # (k, w)
    f: np.ndarray  # (k, m)


def empty(engine: Engine) -> Cloud:
    shape = (0, engine.width)
    return Cloud(np.zeros(shape, np.int32), np.zeros(shape, engine.dtype), np.zeros((0, engine.m), engine.dtype))


def points_of(lanes: Any) -> Cloud:
    """The points of any lanes that have `index`, `z` and `f`."""
    return Cloud(lanes.index, lanes.z, lanes.f)


def cloud(lanes: Any) -> Cloud:
    """The finite ones among those points."""
    return rows(points_of(lanes), np.isfinite(lanes.f).all(axis=1) & np.isfinite(lanes.z).all(axis=1))


def nondominated(f: np.ndarray) -> np.ndarray:
    """A mask (k,) that keeps one of each set of equal points."""
    if f.shape[1] == 1 or len(f) < 2:
        return np.arange(len(f)) == (f[:, 0].argmin() if len(f) else 0)
    if f.shape[1] == 2:
        order, mask = np.lexsort((f[:, 1], f[:, 0])), np.ones(len(f), bool)
        second = f[order, 1]
        mask[order[1:]] = second[1:] < np.minimum.accumulate(second)[:-1]
        return mask
    import moocore

    return moocore.is_nondominated(f.astype(float))


def nondominated_within(f: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`nondominated` in each group, in one call: opposite offsets make different groups incomparable."""
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in f.T]).astype(float)
    if f.shape[1] == 1:
        ranks = np.hstack([ranks, ranks])
    ranks[:, :2] += group[:, None] * np.array([1.0, -1.0]) * len(f)
    return nondominated(ranks)


def merge(*parts: Any) -> Cloud:
    """The nondominated finite points of some clouds or lanes."""
    points = join(*map(cloud, parts))
    return rows(points, nondominated(points.f))


def extent(f: np.ndarray) -> np.ndarray:
    """The range (m,) of each objective, or 1 where there is none beyond rounding. Its units must make f about 1."""
    span, eps = np.ptp(f, axis=0).astype(float), np.finfo(f.dtype).eps
    return np.where(span > eps**0.75 + 64 * eps * np.abs(f).max(axis=0), span, 1.0)


def reach(front: np.ndarray, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each anchor a, the point of a nondominated front with the least t = max_j (f_j − a_j), and that t."""
    if front.shape[1] == 2:
        order = np.argsort(front[:, 0] - front[:, 1])
        right = np.searchsorted(front[order, 0] - front[order, 1], anchors[:, 0] - anchors[:, 1])
        near = order[np.clip(right[:, None] + [-1, 0], 0, len(front) - 1)]
        t = (front[near] - anchors[:, None]).max(axis=2)
        return near[np.arange(len(near)), t.argmin(axis=1)], t.min(axis=1)
    best = []
    for part in np.array_split(anchors, 1 + len(anchors) * len(front) // 1_000_000):
        t = front[:, 0] - part[:, :1]
        for j in range(1, front.shape[1]):
            np.maximum(t, front[:, j] - part[:, j, None], out=t)
        best.append(t.argmin(axis=1))
    which = np.concatenate(best)
    return which, (front[which] - anchors).max(axis=1)


def thin(f: np.ndarray, count: int, keep: np.ndarray | None = None) -> np.ndarray:
    """Rows of at most `count` distinct, evenly spread points of a front, with `keep` and then its ends first."""
    if len(f) < 2:
        return np.arange(len(f))
    unit, apart = (f - f.min(axis=0)) / extent(f), min(np.finfo(f.dtype).eps ** 0.5, 0.1 / count)
    if f.shape[1] == 2 and keep is None:
        order = np.argsort(unit[:, 0] - unit[:, 1])
        steps = np.abs(np.diff(unit[order], axis=0)).sum(axis=1)
        distinct = np.append(True, np.diff(np.cumsum(steps, dtype=float) // apart, prepend=0) > 0)
        if distinct.sum() <= count:
            return order[distinct]
        # A jump between two pieces of the front counts as one spacing, so that no points are spent on it.
        spacing = steps.sum() / max(count - 1, 1)
        for _ in range(20):
            spacing = np.minimum(steps, spacing).sum() / max(count - 1, 1)
        place = np.append(0, np.cumsum(np.minimum(steps, spacing)))
        return order[
            np.unique(np.interp(np.linspace(0, place[-1], count), place, np.arange(len(f))).round().astype(int))
        ]
    # Each next point is the one furthest from those chosen. One product gives |p − q|² for all p, to about 1e-15.
    unit, distance = unit.astype(float), np.full(len(f), np.inf)
    squares, ones = (unit * unit).sum(axis=1), np.ones(len(f))
    left, right = np.column_stack([-2 * unit, ones, squares]), np.vstack([unit.T, squares, ones])
    wanted = list(dict.fromkeys([*([] if keep is None else keep), *unit.argmin(axis=0)]))
    chosen: list[Any] = []
    kept = 0 if keep is None else len(set(keep))
    for turn in range(count):
        row = wanted[turn] if turn < len(wanted) else distance.argmax()
        if turn < kept or distance[row] > max(apart**2, 1e-13):
            chosen.append(row)
            np.minimum(distance, left[row] @ right, out=distance)
        elif turn >= len(wanted):
            break
    return np.array(chosen)


def signatures(index: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """A 64-bit hash (k,) of each row's set of (index, mark) pairs, whatever their order. A mark of 0 is absent."""
    return (scramble(index.astype(np.int64) * 4 + marks + 2) * (marks != 0)).sum(axis=1)


def scramble(keys: np.ndarray) -> np.ndarray:
    """Steele, Lea and Flood's SplitMix64."""
    keys = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def places(group: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Each row's place within its group, from 0 for the least key."""
    order = np.lexsort((key, group))
    result = np.empty(len(order), int)
    result[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return result
