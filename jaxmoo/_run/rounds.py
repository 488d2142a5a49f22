"""One run from its first round to its front, under the clock, the callback and a checkpoint."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common import Status, release_tag
from .._engine import Cloud, Engine, Progress, Stop, empty, extent, merge, reach, rows, thin
from .._gurobi import Gurobi
from .checkpoint import Checkpoint, working_state
from .options import Options
from .pipeline import Pipeline
from .schema import Contents
from .state import Stage, State


class Outcome(NamedTuple):
    """The front as it stands, in the user's units."""

    points: Cloud
    status: Status
    gurobi_calls: int
    unbounded: np.ndarray  # (m,)
    inherited: bool = False  # whether another release finished it, so that it is returned as it was saved


class Run:
    """`callback` sees the outcome after each round, and stops the run with a true result."""

    def __init__(
        self, engine: Engine, options: Options, bar: Progress, callback: Callable[[Outcome], Any] | None
    ) -> None:
        self.engine, self.options, self.bar, self.callback = engine, options, bar, callback
        self.gurobi = Gurobi()
        self.pipeline = Pipeline(engine, self.gurobi, options, self._report)
        self.state = self.pipeline.first_state(empty(engine), empty(engine))
        self._earlier_calls = 0

    def finish(self, earlier: Cloud, checkpoint: Callable[[], Checkpoint | None]) -> Outcome:
        """Run to the end, or until stopped. However it ends, its front is as good as the `earlier` points."""
        with self.gurobi:
            try:
                self.bar.phase(Stage.NAMES[self.state.stage])
                self.state = self.state._replace(earlier=earlier)
                return self._rounds(earlier, checkpoint())
            except Stop as stop:
                return self._outcome(stop.status)
            except KeyboardInterrupt:
                return self._outcome(Status.interrupted)

    def _rounds(self, earlier: Cloud, checkpoint: Checkpoint | None) -> Outcome:
        saved = checkpoint.load() if checkpoint else None
        if saved and saved.ended:
            points = saved.points if saved.thinned else self._thinned(saved.points, saved.scale, earlier)
            return Outcome(points, saved.ended, saved.gurobi_calls, saved.unbounded, saved.tag != release_tag())
        self.pipeline.prepare()
        self.state = self._resumed(saved, earlier) if saved else self.pipeline.begin(earlier)
        self.pipeline.enter(self.state)
        self._earlier_calls = self.state.gurobi_calls
        if self.options.papers:
            self.pipeline.paper.check_licence()
        offer = checkpoint.offer if checkpoint else lambda *_: None
        with checkpoint or contextlib.nullcontext():
            offer(self.state)
            while True:
                self.engine.check()
                self.bar.phase(Stage.NAMES[self.state.stage])
                self.state = self.pipeline.advance(self.state)
                if self.state.stage == Stage.DONE:
                    break
                offer(self.state)
                self._report()
            status = Status.converged if self.state.settled else Status.max_iter
            outcome = self._outcome(Status.unbounded if self.state.unbounded.any() else status)
            offer(self.state, outcome.points, outcome.status)
            self._report()
        return outcome

    def _resumed(self, saved: Contents, earlier: Cloud) -> State:
        """Exactly where this release stopped; after another's, from the start, with its points to match."""
        if (state := working_state(saved)) is not None:
            return state
        points = merge(saved.points, earlier)
        state = self.pipeline.first_state(points, points)
        return state._replace(gurobi_calls=saved.gurobi_calls)

    def _report(self) -> None:
        self.bar.tick(min(len(self.pipeline.board.best.f), self.options.points), self.pipeline.share)
        stop = self.callback is not None and bool(self.callback(self._outcome(Status.stopped)))
        if self.engine.any([stop])[0]:
            raise Stop(Status.stopped)

    def _outcome(self, status: Status) -> Outcome:
        points = self._thinned(
            merge(self.pipeline.board.best, self.state.earlier), self.engine.f_scale, self.state.earlier
        )
        return Outcome(points, status, self._earlier_calls + self.gurobi.calls, self.state.unbounded)

    def _thinned(self, points: Cloud, scale: np.ndarray, earlier: Cloud) -> Cloud:
        """Evenly spread points, with one at least as good as each earlier point if there is room."""
        f = points.f / scale.astype(points.f.dtype)
        if not len(f) or not 0 < len(earlier.f) <= self.options.most_points:
            return rows(points, thin(f, self.options.points))
        span = extent(f)
        return rows(points, thin(f, self.options.most_points, keep=reach(f / span, earlier.f / scale / span)[0]))
