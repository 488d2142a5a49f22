"""Giving a front the values of the user's own function, which also shows where a run was misled."""

from typing import Any

import numpy as np

from .._common import warn
from .._engine import Cloud, Engine, Task, dense_batches, merge, rows, within
from .._local import kink_sizes
from .judge import LANES, VALUE_DIGITS, unwatched

_FRONT_WORK = 2e8  # multiply-adds for a front's points, of which a costly function gets a sample
_FEWEST = 16
_SAME_DIGITS = 0.7  # of a float's; values that agree to these are the same, and a sample that does stands for all


def own_values(reference: Task, points: Cloud, scale: Any = 0, seconds: float | None = None) -> tuple[Cloud, Cloud]:
    """A front with the values of the user's function, and any points at which the run was misled.

    `scale` (m,) is the usual size of each objective's changes.
    """
    try:
        return _own_values(unwatched(reference, seconds), points, scale)
    except TimeoutError:
        warn("The objectives stopped returning, so the front's values could not be checked against plain JAX.")
        return points, rows(points, slice(0))


def _own_values(engine: Engine, points: Cloud, scale: Any) -> tuple[Cloud, Cloud]:
    if not len(points.f):
        return points, rows(points, slice(0))
    m = engine.m
    count = within(_FRONT_WORK, (m + engine.rows + 2) * engine.cost, _FEWEST, len(points.f))

    def values(points: Cloud) -> np.ndarray:
        parts = []
        for part in dense_batches(len(points.f), engine.n):
            x = engine.dense(points.index[part], points.z[part])
            f = engine.slopes(x, LANES)[0]
            parts.append(np.where(engine.broken(x, f).any(axis=1, keepdims=True), np.nan, f[:, :m]))
        return np.vstack(parts)

    def errors(f: np.ndarray, own: np.ndarray, scale: Any = 0) -> np.ndarray:
        return np.nan_to_num(
            np.abs(own - f) / (np.abs(f) + np.ptp(points.f, axis=0) + scale + np.finfo(f.dtype).tiny), nan=1
        )

    sample, own = np.unique(np.linspace(0, len(points.f) - 1, count).round().astype(int)), points.f.copy()
    own[sample] = values(rows(points, sample))
    if len(sample) < len(own) and errors(points.f, own).max() > engine.eps**_SAME_DIGITS:
        own = values(points)
    error, same = (
        errors(points.f, own, scale).max(axis=1),
        np.abs(own - points.f) <= engine.eps**_SAME_DIGITS * abs(own),
    )
    worst = np.argsort(-error)[: min(kink_sizes.SAMPLES, (error > engine.eps**VALUE_DIGITS).sum())]
    return merge(points._replace(f=np.where(same, points.f, own))), rows(points, worst)
