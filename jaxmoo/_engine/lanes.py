"""Batches on the host: nested tuples of arrays with one row, or lane, for each start."""

from typing import Any, TypeVar

import numpy as np

Lanes = TypeVar("Lanes")

_DENSE_ENTRIES = 2_000_000


def count(lanes: Any) -> int:
    """How many lanes there are."""
    return count(lanes[0]) if isinstance(lanes, tuple) else len(lanes)


def dense_batches(count: int, n: int) -> list[np.ndarray]:
    """The rows of that many points, in batches that are small enough to be dense."""
    return np.array_split(np.arange(count), min(count, 1 + count * n // _DENSE_ENTRIES)) if count else []


def rows(lanes: Lanes, which: Any) -> Lanes:
    """Some of the lanes."""
    if isinstance(which, np.ndarray) and which.dtype == bool:
        which = which.nonzero()[0]
    return _rows(lanes, which, isinstance(which, np.ndarray))


def _rows(lanes: Any, which: Any, listed: bool) -> Any:
    if isinstance(lanes, tuple):
        return tuple.__new__(type(lanes), [_rows(part, which, listed) for part in lanes])
    return lanes.take(which, axis=0) if listed else lanes[which]  # `take` is several times faster on short rows


def join(*parts: Lanes) -> Lanes:
    """All of the lanes, in order."""
    first: Any = parts[0]
    if isinstance(first, tuple):
        return tuple.__new__(type(first), [join(*same) for same in zip(*parts)])  # type: ignore[return-value]
    return np.concatenate(parts)  # type: ignore[arg-type, return-value]


def assign(lanes: Any, which: Any, new: Any) -> None:
    """Overwrite some of the lanes."""
    if isinstance(lanes, tuple):
        for target, source in zip(lanes, new):
            assign(target, which, source)
    else:
        lanes[which] = new
