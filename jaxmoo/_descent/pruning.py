"""Which variables of a descent are alive: letting many in at its start, and dropping them on its way."""

import numpy as np

from .._engine import Engine
from .._sets import take
from .lanes import Lane


def _largest(keys: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(len(keys), bool)
    mask[np.argpartition(-keys, count - 1)[:count] if count < len(keys) else slice(None)] = True
    return mask


def opened(engine: Engine, x: np.ndarray, step: np.ndarray, metric: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A mask (k, n) of `counts` units for each dense point: its own, and those where a `step` would gain most."""
    feasible = engine.feasible
    gains = feasible.per_unit((np.nan_to_num(feasible.entry(step)) / metric) ** 2)
    keys = np.where(feasible.per_unit((x != 0) | feasible.forced) > 0, np.inf, np.minimum(gains, np.finfo(float).max))
    return feasible.of_units(np.array([_largest(*pair) for pair in zip(keys, counts)]))


def _units(engine: Engine, lanes: Lane, lane: int) -> np.ndarray:
    """The unit of each slot of a lane; −1 for one that s does not count, or that is not alive."""
    feasible = engine.feasible
    unit = feasible.unit if isinstance(lanes.index, tuple) else take(feasible.unit, lanes.index[lane], -1)
    return np.where(lanes.alive[lane] & (unit < len(feasible.members)), unit, -1)


def living(engine: Engine, lanes: Lane) -> np.ndarray:
    """(k,) how many units each lane has alive."""
    units = (_units(engine, lanes, lane) for lane in range(len(lanes.z)))
    if engine.feasible.grouped:
        return np.array([len(np.unique(unit[unit >= 0])) for unit in units])
    return np.array([np.count_nonzero(unit >= 0) for unit in units])


def prune(engine: Engine, lanes: Lane, lane: int, count: int, worth: np.ndarray) -> None:
    """Leave one lane, in place, the `count` units whose variables have the most `worth` (w,)."""
    feasible, unit = engine.feasible, _units(engine, lanes, lane)
    slots = np.flatnonzero(unit >= 0)
    forced = feasible.forced[slots if isinstance(lanes.index, tuple) else lanes.index[lane, slots]]
    worth = np.where(forced, np.inf, worth[slots])
    if feasible.grouped:
        label = np.unique(unit[slots], return_inverse=True)[1]
        lanes.alive[lane, slots] = _largest(np.bincount(label, worth), count)[label]
    else:
        lanes.alive[lane, slots] = _largest(worth, count)
