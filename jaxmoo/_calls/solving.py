"""`solve`: from its arguments to a run, and from the run's outcome to a front."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._common import CUT_SHORT, Status, public
from .._engine import Cloud, Engine, Progress, dense_batches, empty, merge, within
from .._inputs import checks
from .._local import outputs, starting
from .._paper import weighted_sums
from .._problem import (
    Problem,
    corrected,
    data_digest,
    given_points,
    own_values,
    quick_task_of,
    reference_task_of,
    refuse_infinities,
)
from .._results import Front, record_of
from .._run import Checkpoint, NowhereFiniteError, Options, Outcome, Run, digest
from .._sets import widened
from . import given_starts, stepping
from .answers import to_front, warn_unbounded
from .constrained import refuse_constraints

_POINTS = 1500  # on a curve: about 1,000 leave no gap that matters, and breaks waste some
_MOST_POINTS = 2000
_FEWEST_POINTS, _USUAL_ENTRIES = 250, 1e7  # a front of very wide points has fewer, down to that many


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
    optimizer: Any = None,
) -> Front:
    """The Pareto front of a problem. No argument needs tuning, and the units of x and F do not matter.

    Args:
        problem: The problem.
        seed: Fixes the result.
        method: Phase one: "moiht", "mospd", "mohyb", "miqp" or "gss".
        starts: A count; points (k, n) or models, of which dense ones are pruned while they descend; or an earlier
            `Front`, than which the result is then no worse.
        explore: False runs the paper's pipeline alone, phase one and then SFSD. True adds the support search.
        points: The most points returned, spread evenly. By default about 1,500, and never above 2,000.
        time_limit: Seconds, compiling included, after which the front so far is returned.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        callback: Called after each round with the front so far, as `stopped`. A true result stops the run.
        checkpoint: A path. The run saves there as it goes, and resumes from the file if it exists.
        devices: JAX devices to spread the batches over.
        optimizer: An Optax optimiser that needs only gradients, in the problem's units. It selects first-order steps
            at any size. Without one, the kind of step and its length are chosen for you.

    Returns:
        The front. Its `status` says if the run ended early, Ctrl-C included, or an objective is unbounded.

    Example:
        >>> import jaxmoo
        >>> front = jaxmoo.solve(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0), points=50)
        >>> len(front), str(front.status), len(front.knee().support)
        (50, 'converged', 3)
    """
    with Progress(progress) as bar:
        given = seed, method, starts, explore, points, callback, checkpoint, devices, optimizer
        return front_of(problem, bar, None, time_limit, *given)


def front_of(
    problem: Problem,
    bar: Progress,
    smaller: Front | None,
    time_limit: float | None,
    seed: int = 0,
    method: str = "mohyb",
    starts: Any = None,
    explore: bool = True,
    points: int | None = None,
    callback: Callable[[Front], Any] | None = None,
    checkpoint: Any = None,
    devices: Sequence[Any] | None = None,
    optimizer: Any = None,
) -> Front:
    """`solve`, which the front of a `smaller` s may lead."""
    began, engine = time.perf_counter(), Engine(quick_task_of(problem, time_limit), time_limit, devices, bar)
    engine.began = began
    seed = checks.whole(seed, "seed", 0)
    method = checks.one_of(method, "method", ("moiht", "mospd", "mohyb", *weighted_sums.SOLVERS))
    usual = within(_USUAL_ENTRIES, engine.width, _FEWEST_POINTS, _MOST_POINTS)
    limit = usual if points is None else checks.points(points, problem.m)
    target = min(_POINTS, limit) if points is None and problem.m <= 2 else limit
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the front so far; got {callback!r}.")
    optimiser, own_steps = stepping.checked(problem, optimizer)
    first_order = stepping.first_order(engine, optimiser, bool(explore))
    checks.fits(target, engine.width + problem.m**2, "points")
    if not explore or method in weighted_sums.SOLVERS:
        refuse_constraints(engine, f"method={method!r}" if explore else "explore=False")
    if method in weighted_sums.SOLVERS:
        weighted_sums.check(engine, method)
    earlier = starts if isinstance(starts, Front) else None
    starts = None if starts is None or earlier is not None else given_starts.checked(problem, starts)

    led_by = _widened(engine, smaller)
    options = Options(seed, method, starts, bool(explore), target, limit, led_by, first_order, optimiser)

    def front(outcome: Outcome) -> Front:
        return to_front(problem, engine, outcome.points, outcome.status, outcome.gurobi_calls)

    def saved() -> Checkpoint | None:
        if checkpoint is None:
            return None
        identity = {key: getattr(options, key) for key in ("seed", "method", "explore", "points")}
        identity["starts"] = _identity(starts if earlier is None else earlier)
        identity["optimizer"] = own_steps
        if smaller is not None:
            identity["smaller size"] = _identity(smaller)
        identity |= {"size": [problem.n, problem.s, problem.m, problem.dtype.name], "data": data_digest(problem)}
        return Checkpoint(checkpoint, engine, identity)

    def run(known: Cloud, saved: Callable[[], Checkpoint | None]) -> Outcome:
        report = None if callback is None else lambda outcome: callback(front(outcome))
        with _shared_interrupt(engine):
            outcome = Run(engine, options, bar, report).finish(known, saved)
        status = np.array([list(Status).index(outcome.status)], np.int32)
        *points, (code,) = engine.leaders([*outcome.points, status])
        return outcome._replace(points=Cloud(*points), status=list(Status)[code])

    def judged(outcome: Outcome) -> tuple[Cloud, Cloud]:
        if outcome.inherited:
            return outcome.points, empty(engine)
        seconds = 0 if outcome.status in CUT_SHORT else max(engine.remaining(), 0)
        return own_values(reference_task_of(problem), outcome.points, engine.f_scale, seconds)

    known = empty(engine) if earlier is None else adopted(problem, engine, earlier)
    try:
        known = _projected(engine, [starts]) if isinstance(starts, np.ndarray) else known
        outcome = run(known, saved)
    except NowhereFiniteError:
        refuse_infinities(problem.args)
        raise
    found, misled = judged(outcome)
    while len(misled.f) and corrected(problem, misled) and outcome.status not in CUT_SHORT:
        engine = Engine(quick_task_of(problem), time_limit, devices, bar)
        engine.began = began
        outcome = run(merge(found, own_values(reference_task_of(problem), known)[0]), lambda: None)
        found, misled = judged(outcome)
    outcome = outcome._replace(points=found)
    if outcome.unbounded.any():
        warn_unbounded(problem, np.flatnonzero(outcome.unbounded))
    return front(outcome)


def _identity(starts: int | np.ndarray | Front | None) -> int | str | None:
    """What a checkpoint keeps of the starts, to tell its run from another."""
    if isinstance(starts, Front):
        return digest(record_of(starts).indices, record_of(starts).values)
    return digest(starts) if isinstance(starts, np.ndarray) else starts


def _widened(engine: Engine, smaller: Front | None) -> Cloud:
    if smaller is None:
        return empty(engine)
    record = record_of(smaller)
    return Cloud(*widened(engine.feasible, record.indices, record.values), record.costs)


def adopted(problem: Problem, engine: Engine, earlier: Front, where: str = "starts") -> Cloud:
    """An earlier front's points, made feasible for this problem and evaluated on it."""
    placing = given_points.placing_of_result(earlier, problem, where)
    if placing is None and earlier.n != engine.n:
        raise ValueError(f"{where} is a front of {earlier.n} variables, and the problem has {engine.n}.")
    parts = (earlier[part[0] : part[-1] + 1].x for part in dense_batches(len(earlier), max(engine.n, earlier.n)))
    return _projected(engine, (given_points.placed(x, placing, engine.n) for x in parts))


def _projected(engine: Engine, batches: Iterable[np.ndarray]) -> Cloud:
    """The best of the feasible points nearest to some dense ones."""
    parts = [empty(engine)]
    with engine.unwatched():
        for x in batches:
            index, z = starting.project(engine, x)
            parts.append(Cloud(index, z, outputs.admitted(engine, index, z)))
    return merge(*parts)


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
