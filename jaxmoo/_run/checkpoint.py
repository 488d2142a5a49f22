"""Saving a run as it goes, and telling its file from another run's."""

import contextlib
import hashlib
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from .._common import Status, release_tag, warn
from .._engine import Cloud, Engine, rows
from .._local import outputs
from .._program import as_bytes
from . import schema
from .schema import Contents
from .state import State, flatten, rebuild

_SAVING_SHARE = 0.1  # of a run's time
_POINTS_CHECKED = 32  # enough to tell two functions apart


def digest(*arrays: Any) -> str:
    """A hash of some arrays' contents."""
    return hashlib.sha256(b"".join(as_bytes(array) for array in arrays)).hexdigest()


def working_state(contents: Contents) -> State | None:
    """The state to go on from exactly, if this release wrote it."""
    if contents.tag == release_tag():
        with contextlib.suppress(KeyError):
            return rebuild(State, "run", contents.work)
    return None


class Checkpoint:
    """A path, and what identifies the run that may use it. As a context manager, it saves the last state offered."""

    def __init__(self, path: Any, engine: Engine, identity: dict[str, Any]) -> None:
        self.path, self.engine = Path(os.fspath(path)), engine
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint must be a file in a folder that exists; got {str(self.path)!r}.")
        feasible = engine.task.feasible
        total = np.array([] if feasible.total is None else [feasible.total], float)
        own = () if engine.limits is None else (engine.limits.low, engine.limits.high, engine.limits.matrix)
        self.identity = identity | {
            "constraints": digest(feasible.low, feasible.high, feasible.least, feasible.unit, total, *own)
        }
        # The traced program may change with JAX's version, so the function is known by its values.
        waves = np.sin(np.arange(1, 5)[:, None] * np.arange(1, engine.n + 1) ** 1.5)
        probes = np.vstack([waves[:2], np.abs(waves[2:])]) * np.array([[1], [10], [0.01], [1]])
        with engine.unwatched():
            self.probes = engine.evaluate(np.clip(probes, feasible.low, feasible.high))
        self._due, self._failed = 0.0, False
        self._unsaved: Contents | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._save()

    def load(self) -> Contents | None:
        """What was saved, if there is a file. One that belongs to another run is refused, and left as it is."""
        exists = self.path.exists()
        if all(self.engine.any([exists, not exists])):
            raise ValueError("Only some processes can see the checkpoint. Put it on a file system that all share.")
        if not exists:
            return None
        contents = schema.read(self.path)
        different = [key for key, value in self.identity.items() if contents.identity.get(key) != value]
        # Another release may find other arrays in the same function, so there its values decide.
        if not different or (different == ["data"] and contents.tag != release_tag()):
            different = [] if self._same_function(contents) else different or ["objectives"]
        if different:
            raise ValueError(
                f"The checkpoint {str(self.path)!r} belongs to another problem or run: it differs in "
                f"{' and '.join(different)}. It was left as it is; choose another path, or delete it."
            )
        return contents

    def _same_function(self, contents: Contents) -> bool:
        engine = self.engine
        if not np.allclose(contents.probes, self.probes, rtol=engine.eps**0.6, atol=0, equal_nan=True):
            return False
        # Probes outside the function's domain say nothing, so the saved points are asked too.
        points = rows(contents.points, slice(None, None, 1 + len(contents.points.f) // _POINTS_CHECKED))
        with engine.unwatched():
            error = np.abs(outputs.admitted(engine, points.index, points.z) - points.f)
        return bool((error <= engine.eps**0.4 * (np.abs(points.f) + contents.scale)).all())

    def offer(self, state: State, front: Cloud | None = None, ended: Status | None = None) -> None:
        """Save the state if a save is due. A run that has `ended` keeps its front, and no working state."""
        self._unsaved = Contents(
            identity=self.identity,
            probes=self.probes,
            points=state.found if front is None else front,
            scale=state.units.f_scale,
            gurobi_calls=state.gurobi_calls,
            unbounded=state.unbounded,
            ended=ended,
            thinned=ended is not None,
            tag=release_tag(),
            work={} if ended else flatten(state, "run"),
        )
        if time.perf_counter() >= self._due:
            self._save()

    def _save(self) -> None:
        if self._failed or self._unsaved is None or not self.engine.placement.leader:
            return
        began, contents, self._unsaved = time.perf_counter(), self._unsaved, None
        try:
            schema.write(self.path, contents)
        except OSError as error:
            if not self._due:
                raise
            # A full disk must not cost the work that is still in memory.
            warn(f"The checkpoint could not be written, and the run goes on without it: {error}")
            self._failed = True
        self._due = began + (time.perf_counter() - began) / _SAVING_SHARE
