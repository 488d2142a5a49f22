"""`solve`: checks the arguments, then runs the pipeline's rounds under the clock, the callback and checkpoints."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import _checks, _points, _scalar, _starts
from ._archive import Cloud, empty, merge
from ._caller import public, warn
from ._checkpoint import Checkpoint, Stage, State, digest
from ._engine import Engine, Stop
from ._front import Front
from ._gurobi import Gurobi
from ._pipeline import PHASES, Pipeline
from ._problem import Problem
from ._progress import Progress
from ._results import to_front, warn_unbounded
from ._status import Status

_MOST_POINTS = 2000


@public
def solve(
    problem: Problem,
    *,
    seed: int = 0,
    method: str = "mohyb",
    starts: Any = None,
    explore: bool = True,
    points: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    callback: Callable[[Front], Any] | None = None,
    checkpoint: Any = None,
    devices: Sequence[Any] | None = None,
) -> Front:
    """The Pareto front of a problem. No argument needs tuning, and the units of x and F do not matter.

    Args:
        problem: The problem.
        seed: Fixes the result.
        method: Phase one: "moiht", "mospd", "mohyb", "miqp" or "gss".
        starts: A count, points (k, n), or an earlier `Front`, than which the result is then no worse.
        explore: False runs the paper's pipeline alone, phase one and then SFSD. True adds the support search.
        points: The most points returned, spread evenly. By default about 1,500, and never above 2,000.
        time_limit: Seconds, compiling included, after which the front so far is returned.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        callback: Called after each round with the front so far, as `stopped`. A true result stops the run.
        checkpoint: A path. The run saves there as it goes, and resumes from the file if it exists.
        devices: JAX devices to spread the batches over.

    Returns:
        The front. Its `status` says if the run ended early, Ctrl-C included, or an objective is unbounded.

    Example:
        >>> import jaxmoo
        >>> front = jaxmoo.solve(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0), points=50)
        >>> len(front), str(front.status), len(front.knee().support)
        (50, 'converged', 3)
    """
    bar = Progress(progress)
    engine = Engine(problem, time_limit, devices, bar)
    seed = _checks.whole(seed, "seed", 0)
    method = _checks.one_of(method, "method", ("moiht", "mospd", "mohyb", *_scalar.SOLVERS))
    limit = _MOST_POINTS if points is None else _checks.points(points, problem.m)
    target = 1500 if points is None and problem.m <= 2 else limit
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the front so far; got {callback!r}.")
    _checks.whole(engine.width, "The number of variables that may be nonzero at once", 1, _checks.MAX_WIDTH)
    _checks.fits(target, engine.width + problem.m**2, "points")
    if method in _scalar.SOLVERS:
        _scalar.check(engine, method)
    earlier = starts if isinstance(starts, Front) else None
    starts = None if starts is None or earlier is not None else _starts.checked(problem, starts)

    def front(status: Status) -> Front:
        return to_front(engine, pipeline.thinned(pipeline.best, limit), status, calls + gurobi.calls)

    def report() -> None:
        bar.tick(min(len(pipeline.best.f), target))
        if engine.placement.any([callback is not None and bool(callback(front(Status.stopped)))])[0]:
            raise Stop(Status.stopped)

    with bar, Gurobi() as gurobi, _shared_interrupt(engine):
        pipeline = Pipeline(engine, gurobi, seed, method, starts, None, bool(explore), target, report)
        state, calls = None, 0
        try:
            bar.phase(PHASES[0])
            pipeline.earlier = None if earlier is None else _adopt(engine, earlier)
            options = {"seed": seed, "method": method, "explore": bool(explore), "points": target}
            options["starts"] = _identity(starts if earlier is None else earlier)
            saver = _Saver(None if checkpoint is None else Checkpoint(checkpoint, engine, options))
            state = saver.load() or pipeline.begin()
            pipeline.enter(state)
            calls = state.gurobi_calls
            if method in ("moiht", "mohyb", "miqp"):
                pipeline.check_licence()
            with saver:
                saver.offer(state)
                while state.stage != Stage.DONE:
                    engine.check()
                    bar.phase(PHASES[state.stage])
                    state = pipeline.advance(state)
                    saver.offer(state)
                    report()
            status = Status.converged if state.settled else Status.max_iter
            if state.unbounded.any():
                status = Status.unbounded
        except Stop as stop:
            status = stop.status
        except KeyboardInterrupt:
            status = Status.interrupted
        result = front(status)
    if state is not None and state.unbounded.any():
        warn_unbounded(problem, np.flatnonzero(state.unbounded))
    return result


def _identity(starts: int | np.ndarray | Front | None) -> int | str | None:
    """What a checkpoint keeps of the starts, to tell its run from another."""
    if isinstance(starts, Front):
        return digest(starts._indices, starts._values)
    return digest(starts) if isinstance(starts, np.ndarray) else starts


def _adopt(engine: Engine, earlier: Front) -> Cloud | None:
    """An earlier front's points, made feasible for this problem and evaluated on it."""
    placing = _points.placing_of_result(earlier, engine.problem, "starts")
    if placing is None and earlier.n != engine.n:
        raise ValueError(f"starts is a front of {earlier.n} variables, and the problem has {engine.n}.")
    parts, rows = [empty(engine)], max(1, 4_000_000 // max(engine.n, earlier.n))
    with engine.unwatched():
        for start in range(0, len(earlier), rows):
            x = _points.placed(earlier[start : start + rows].x, placing, engine.n)
            index, z = _starts.project(engine, x)
            parts.append(Cloud(index, z, engine.evaluate(engine.dense(index, z))))
    adopted = merge(*parts)
    return adopted if len(adopted.f) else None


class _Saver:
    """Saves states as they come, but spends at most a tenth of the time on it; leaving the block saves the last."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint, self._due = checkpoint, 0.0
        self._unsaved: State | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._save()

    def load(self) -> State | None:
        if self._checkpoint is None:
            return None
        state = self._checkpoint.load()
        if all(self._checkpoint.engine.placement.any([state is None, state is not None])):
            raise ValueError("Only some processes can see the checkpoint. Put it on a file system that all share.")
        return state

    def offer(self, state: State) -> None:
        self._unsaved = state
        if time.perf_counter() >= self._due:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is None or self._unsaved is None:
            return
        began, state, self._unsaved = time.perf_counter(), self._unsaved, None
        try:
            self._checkpoint.save(state)
        except OSError as error:
            if not self._due:
                raise
            # A full disk must not cost the work that is still in memory.
            warn(f"The checkpoint could not be written, and the run goes on without it: {error}")
            self._checkpoint = None
        self._due = began + 10 * (time.perf_counter() - began)


@contextlib.contextmanager
def _shared_interrupt(engine: Engine) -> Iterator[None]:
    """Among several processes Ctrl-C only sets a flag, so that all of them stop after the same call."""
    if not engine.placement.shared or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, lambda *_: setattr(engine, "interrupted", True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
