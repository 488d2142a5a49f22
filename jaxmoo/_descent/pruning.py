"""Which variables of a descent are alive: letting many in at its start, and dropping them on its way.

With h the curvature, a variable that comes in gains about g²/h, and one that leaves costs about x²·h.
"""

from typing import Any

import numpy as np

from .._engine import Engine, Sparse
from .._sets import take
from .lanes import Lane


def _largest(keys: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(len(keys), bool)
    mask[np.argpartition(-keys, count - 1)[:count] if count < len(keys) else slice(None)] = True
    return mask


def opened(
    engine: Engine,
    x: np.ndarray,
    gradient: np.ndarray,
    metric: np.ndarray,
    counts: np.ndarray,
    jitter: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A mask (k, n) of `counts` units for each dense point: its own, and those that would gain most."""
    feasible = engine.feasible
    gains = feasible.per_unit((np.nan_to_num(feasible.entry(-gradient * metric**2)) / metric) ** 2)
    gains = np.minimum(gains * np.exp(jitter[:, None] * rng.standard_normal(gains.shape)), np.finfo(float).max)
    keys = np.where(feasible.per_unit((x != 0) | feasible.forced) > 0, np.inf, gains)
    return feasible.of_units(np.array([_largest(*pair) for pair in zip(keys, counts)]))


def _units(engine: Engine, lanes: Lane, lane: int) -> np.ndarray:
    """The unit of each slot of a lane; −1 for one that s does not count, or that is not alive."""
    feasible = engine.feasible
    unit = feasible.unit if isinstance(lanes.index, tuple) else take(feasible.unit, lanes.index[lane], -1)
    return np.where(lanes.alive[lane] & (unit < len(feasible.members)), unit, -1)


def living(engine: Engine, lanes: Lane) -> np.ndarray:
    """(k,) how many units each lane has alive."""
    units = (_units(engine, lanes, lane) for lane in range(len(lanes.z)))
    return np.array([np.count_nonzero(np.bincount(unit[unit >= 0])) for unit in units])


def prune(engine: Engine, lanes: Lane, lane: int, count: int, jitter: float = 0, rng: Any = None) -> None:
    """Leave one lane, in place, the `count` units that would cost most to drop."""
    feasible, unit = engine.feasible, _units(engine, lanes, lane)
    slots = np.flatnonzero(unit >= 0)
    forced = feasible.forced[slots if isinstance(lanes.index, tuple) else lanes.index[lane, slots]]
    worth = np.where(forced, np.inf, (lanes.z[lane, slots].astype(float) / lanes.metric[lane, slots]) ** 2)
    label: Any = slice(None)
    if feasible.grouped:
        worth = np.bincount(label := np.unique(unit[slots], return_inverse=True)[1], worth)
    if jitter:
        worth *= np.exp(jitter * rng.standard_normal(len(worth)))
    lanes.alive[lane, slots] = _largest(worth, count)[label]


def sparse(engine: Engine, lanes: Lane) -> Sparse:
    """The living variables of lanes that have been pruned to s units."""
    slots = np.argsort(~lanes.alive, axis=1, kind="stable")[:, : engine.width]
    index = slots if isinstance(lanes.index, tuple) else np.take_along_axis(lanes.index, slots, 1)
    alive, z = (np.take_along_axis(part, slots, 1) for part in (lanes.alive, lanes.z))
    return Sparse(np.where(alive, index, engine.n).astype(np.int32), z * alive)
