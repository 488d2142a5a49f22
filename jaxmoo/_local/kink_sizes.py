"""How large the things are that the kinks act on, so that one relative blur suits them all."""

from collections.abc import Sequence

import numpy as np

from .._engine import At, Cloud, Engine, kink_arguments
from .._program import Kink
from . import starting

SAMPLES = 8
_MASKED = 1e3  # times a small usual change: an entry that lies further off is a mask, and sets no width


def measure(engine: Engine, corners: Cloud, rng: np.random.Generator) -> np.ndarray:
    """The kinks' sizes in one flat array, from points between and around the corners."""
    if not engine.kinked:
        return np.zeros(0)
    dense = starting.scatter(engine, corners, SAMPLES, rng)
    return at_points(engine, dense, engine.dense(*starting.project(engine, dense)))


def at_points(engine: Engine, dense: np.ndarray, sparse: np.ndarray) -> np.ndarray:
    """The same. Dense points reach every entry, and so give their proportions; sparse ones give the size."""
    x, count, sizes = np.vstack([dense, sparse]).astype(engine.dtype), len(dense), []
    measured = engine.map(kink_arguments, (), At(x), engine.dense_chunk(SAMPLES), brief=True)
    for kink, values in zip(engine.program.kinks, measured):
        values = [np.where(np.isfinite(value), value, np.nan).astype(float) for value in values]
        own = _spreads(values, count) if kink.how == "spread" else _entries(engine, kink, values, count)
        arguments = np.nan_to_num(own.reshape(len(x), -1))
        pattern = np.sqrt((arguments[:count] ** 2).mean(axis=0))
        pattern = np.where(pattern > 0, pattern, pattern[pattern > 0].min() if pattern.any() else 1)
        shares = arguments[count:] / pattern
        sizes.append(pattern * (np.sqrt((shares[shares > 0] ** 2).mean()) if shares.any() else 1))
    return np.concatenate(sizes)


def _changes(values: np.ndarray) -> np.ndarray:
    """How much each entry of (points, …) usually changes; 0 if it does not. A mask that comes and goes is ignored."""
    return np.nan_to_num(np.sort(np.abs(np.diff(values, axis=0)), axis=0)[len(values) // 4])


def _usual(changes: np.ndarray) -> float:
    return float(np.quantile(changes[changes > 0], 0.25)) if changes.any() else np.inf


def _entries(engine: Engine, kink: Kink, values: Sequence[np.ndarray], count: int) -> np.ndarray:
    """(points, …) how far each entry is from its kink."""
    shape = (len(values[0]), *kink.kind.shape)
    values = [np.broadcast_to(value.reshape(*value.shape, *[1] * (len(shape) - value.ndim)), shape) for value in values]
    apart = np.sqrt(values[0]) if kink.how == "roots" else values[0] - sum(values[1:])
    size, changes = np.abs(apart), _changes(apart[:count])
    moving = [value for slot, value in zip(kink.measured, values) if slot not in engine.program.data_slots]
    if len(moving) < len(values) and moving:  # a limit that is never near says nothing of the size
        size = np.fmin(size, np.abs(moving[0]))
    return np.minimum(size, _MASKED * np.where(changes > 0, changes, _usual(changes)))


def _spreads(values: Sequence[np.ndarray], count: int) -> np.ndarray:
    """(points,) the standard deviation of all entries, once the gaps that masks leave are closed."""
    entries = np.hstack([value.reshape(len(value), -1) for value in values])
    usual = _usual(_changes(entries[:count]))
    gaps = np.nan_to_num(np.diff(np.sort(entries, axis=1), axis=1, prepend=np.nan))
    spread = np.cumsum(np.where(gaps > _MASKED * usual, 0, gaps), axis=1).std(axis=1)
    return np.where(spread > 0, spread, np.minimum(np.nan_to_num(np.abs(entries[:, 0])), _MASKED * usual))
