"""The saved state of a run of `solve`. docs/runs.md describes the format."""

import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import _beams, _storage
from ._archive import Cloud
from ._engine import Engine, rows
from ._fingerprint import as_bytes
from ._units import Units

VERSION = 1


class Stage:
    """What a run does next."""

    UNITS, PHASE_ONE, SFSD, SEARCH, DONE = range(5)


class State(NamedTuple):
    """Everything that the rest of a run depends on. Clouds are in the user's units, `search` in the engine's."""

    stage: int
    round: int
    wave: int  # phase one's starts that are done
    gurobi_calls: int
    settled: bool
    fence: float
    unbounded: np.ndarray  # (m,)
    units: Units
    found: Cloud  # the front so far
    corners: Cloud  # a good point for each objective alone
    reached: Cloud  # phase one's results
    search: _beams.State | None


def _flatten(value: Any, name: str) -> dict[str, np.ndarray]:
    if not isinstance(value, tuple):
        return {} if value is None else {name: np.asarray(value)}
    parts = (_flatten(part, f"{name}.{field}") for field, part in zip(value._fields, value))  # type: ignore[attr-defined]
    return {key: array for part in parts for key, array in part.items()}


def _rebuild(kind: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if kind == _beams.State | None:
        return _rebuild(_beams.State, name, arrays) if f"{name}.level" in arrays else None
    if not hasattr(kind, "_fields"):
        return kind(arrays[name]) if kind in (bool, int, float) else arrays[name]
    return kind(*(_rebuild(part, f"{name}.{field}", arrays) for field, part in kind.__annotations__.items()))


def digest(*arrays: Any) -> str:
    """A hash of some arrays' contents."""
    return hashlib.sha256(b"".join(as_bytes(array) for array in arrays)).hexdigest()


class Checkpoint:
    """A path, and what identifies the run that may use it."""

    def __init__(self, path: Any, engine: Engine, options: dict[str, Any]) -> None:
        self.path, self.engine = Path(os.fspath(path)), engine
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint must be a file in a folder that exists; got {str(self.path)!r}.")
        problem, feasible = engine.problem, engine.problem._feasible
        total = np.array([] if feasible.total is None else [feasible.total], float)
        self.identity = options | {
            "size": [problem.n, problem.s, problem.m, problem.dtype.name],
            "data": problem._digest,
            "constraints": digest(feasible.low, feasible.high, feasible.least, feasible.unit, total),
        }
        # The traced program may change with JAX's version, so the function is known by its values.
        waves = np.sin(np.arange(1, 5)[:, None] * np.arange(1, problem.n + 1) ** 1.5)
        probes = np.vstack([waves[:2], np.abs(waves[2:])]) * np.array([[1], [10], [0.01], [1]])
        with engine.unwatched():
            self.probes = engine.evaluate(np.clip(probes, feasible.low, feasible.high))

    def load(self) -> State | None:
        """The saved state, if there is a file. One that belongs to another run is refused, and left as it is."""
        if not self.path.exists():
            return None
        _, arrays, identity = _storage.read(self.path, "checkpoint", VERSION)
        try:
            state, probes = _rebuild(State, "run", arrays), arrays["probes"]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"The checkpoint {str(self.path)!r} is damaged. Delete it, or choose another path."
            ) from error
        different = [key for key, value in self.identity.items() if identity.get(key) != value]
        if not different and not self._same_function(probes, state):
            different = ["objectives"]
        if different:
            raise ValueError(
                f"The checkpoint {str(self.path)!r} belongs to another problem or run: it differs in "
                f"{' and '.join(different)}. It was left as it is; choose another path, or delete it."
            )
        return state

    def _same_function(self, probes: np.ndarray, state: State) -> bool:
        engine = self.engine
        if not np.allclose(probes, self.probes, rtol=engine.eps**0.6, atol=0, equal_nan=True):
            return False
        if np.isfinite(probes).all():
            return True
        # Probes outside the function's domain say nothing, so the saved points are asked too.
        points = rows(state.found, slice(None, None, 1 + len(state.found.f) // 8))
        with engine.unwatched():
            error = np.abs(engine.evaluate(engine.dense(points.index, points.z)) - points.f)
        return bool((error <= engine.eps**0.4 * (np.abs(points.f) + state.units.f_scale)).all())

    def save(self, state: State) -> None:
        if self.engine.placement.leader:
            _storage.write(
                self.path, "checkpoint", VERSION, _flatten(state, "run") | {"probes": self.probes}, self.identity
            )
