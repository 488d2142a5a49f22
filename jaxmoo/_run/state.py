"""The working state of a run: plain arrays, from which it goes on exactly."""

from typing import Any, NamedTuple

import numpy as np

from .._descent import Recipe
from .._engine import Cloud
from .._local import Units
from .._search import beams


class Stage:
    """What a run does next."""

    PILOTS, PRUNING, UNITS, PHASE_ONE, SFSD, SEARCH, DONE = range(7)
    NAMES = "trial descents", "pruning", "finding units", "phase one", "front descent", "support search"


class State(NamedTuple):
    """Everything that the rest of a run depends on. Clouds are in the user's units, `search` in the engine's."""

    stage: int
    round: int
    wave: int  # phase one's starts that are done
    gurobi_calls: int
    settled: bool
    pruned: bool  # whether dense starts have had their turn, or can have none
    fence: float
    unbounded: np.ndarray  # (m,)
    units: Units
    recipe: Recipe
    ends: np.ndarray  # (m, m) as the pilots found them, in the engine's units
    found: Cloud  # the front so far
    earlier: Cloud  # points from before the run, which its front must match
    corners: Cloud  # a good point for each objective alone
    reached: Cloud  # by pruned descents and by phase one
    search: beams.State | None


def flatten(value: Any, name: str) -> dict[str, np.ndarray]:
    """The arrays of nested named tuples, under dotted names."""
    if not isinstance(value, tuple):
        return {} if value is None else {name: np.asarray(value)}
    parts = (flatten(part, f"{name}.{field}") for field, part in zip(value._fields, value))  # type: ignore[attr-defined]
    return {key: array for part in parts for key, array in part.items()}


def rebuild(kind: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """The reverse of `flatten`, for a value of this type."""
    if kind == beams.State | None:
        return rebuild(beams.State, name, arrays) if f"{name}.level" in arrays else None
    if not hasattr(kind, "_fields"):
        return kind(arrays[name]) if kind in (bool, int, float) else arrays[name]
    return kind(*(rebuild(part, f"{name}.{field}", arrays) for field, part in kind.__annotations__.items()))
