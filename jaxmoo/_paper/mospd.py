"""MOSPD (Lapucci, 2023): a free x and a feasible y, drawn together by a growing penalty."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import At, Call, Engine, Generic, Model, Slopes, slopes
from .._local import ARMIJO, FAR, first
from .._sets import Feasible, Piece, padded, repeat, steepest, times
from .pairs import dense_pairs

_MOST_STEPS = 128  # in one round
_LONG = 1000  # steps, from which a kernel with the objectives inside saves more than it takes to compile
_MOST_TAU = 1e30


class Schedule(NamedTuple):
    """The defaults are the authors' for quadratics."""

    tau: Any = 1.0
    tau_growth: Any = 1.5
    eps: Any = 1e-2
    eps_decay: Any = 0.9
    xy_tol: Any = 1e-3
    max_iter: Any = 100_000
    alternations: Any = 20  # for each τ
    descents: Any = 10  # in each alternation


class Pair(NamedTuple):
    """One start, whose y has the support `used`. Line searches run over calls, each of which evaluates `query`."""

    x: Any
    f: Any
    jacobian: Any
    used: Any
    y: Any
    query: At
    trial: Any  # the step length that leads to the query; 0 if that is x itself
    alpha: Any  # the last step length
    descents: Any  # in this alternation
    tau: Any
    eps: Any
    limit: Any
    alternations: Any
    iterations: Any
    status: Any


def _judged(lane: Pair, answer: Slopes) -> Pair:
    """Move to the query if it passes Armijo's test, and else halve the step."""
    u, fresh, (f, jacobian) = lane.query.x, lane.trial == 0, (part[: len(lane.f)] for part in answer)
    pull = lane.tau * (lane.x - lane.y)
    penalty = (pull * (u - lane.x)).sum() + lane.tau / 2 * ((u - lane.x) ** 2).sum()
    lower = (f + penalty <= lane.f + ARMIJO * times(lane.jacobian + pull, u - lane.x)) & jnp.isfinite(f)
    moved = ~fresh & lower.all()
    x, f, jacobian = (jnp.where(fresh | moved, *pair) for pair in zip((u, f, jacobian), lane[:3]))
    alpha = jnp.where(moved, lane.trial, lane.alpha)
    # Starting near the last step length saves the log2(τ) halvings that a start from 1 would repeat.
    trial = jnp.where(fresh | moved, jnp.minimum(1, 2 * alpha), lane.trial / 2)
    counts = {"descents": lane.descents + moved, "iterations": lane.iterations + moved}
    return lane._replace(x=x, f=f, jacobian=jacobian, trial=trial, alpha=alpha, **counts)


@Generic
def mospd_step(feasible: Feasible, schedule: Schedule, lane: Pair, answer: Slopes) -> Pair:
    """Kernel: one trial of a descent. An x that has ended its descents takes its projection as y."""
    lane = _judged(lane, answer)
    x, spent = lane.x, lane.iterations >= schedule.max_iter
    step = steepest(x, lane.jacobian + lane.tau * (x - lane.y), jnp.zeros_like(lane.f), Piece())
    resting = spent | (lane.descents >= schedule.descents) | ~(step.value < -lane.eps)
    resting |= lane.trial < lane.alpha * np.finfo(x.dtype).eps
    finished = resting & (((lane.descents == 0) & ~spent) | (lane.alternations + 1 >= schedule.alternations))
    used, y = feasible.project(x)
    return lane._replace(
        used=jnp.where(resting, used, lane.used),
        y=jnp.where(resting, y, lane.y),
        query=At(jnp.where(resting, x, x + lane.trial * (step.z - x))),
        trial=jnp.where(resting, 0, lane.trial),
        descents=jnp.where(resting, 0, lane.descents),
        tau=jnp.where(finished, lane.tau * schedule.tau_growth, lane.tau),
        eps=jnp.where(finished, lane.eps * schedule.eps_decay, lane.eps),
        alternations=jnp.where(finished, 0, lane.alternations + resting),
        status=first(
            (~(jnp.isfinite(lane.f).all() & jnp.isfinite(lane.jacobian).all()), NON_FINITE),
            (resting & (jnp.abs(x).max() > lane.limit), UNBOUNDED),
            (finished & (((x - y) ** 2).sum() <= schedule.xy_tol**2), CONVERGED),
            (resting & (spent | (lane.tau > _MOST_TAU)), MAX_ITER),
            otherwise=RUNNING,
        ),
    )


def mospd_round(model: Model, settings: tuple[Feasible, Schedule, Any], lane: Pair) -> Pair:
    """Kernel: many of those trials in one call, which is worth compiling for a long run."""
    feasible, schedule, trials = settings

    def step(state: tuple[Any, Any, Pair]) -> tuple[Any, Any, Pair]:
        _, count, old = state
        new = mospd_step.function(feasible, schedule, old, slopes(model, (), old.query))
        return (new.status == RUNNING) & (count + 1 < trials), count + 1, new

    return repeat(step, (lane.status == RUNNING, 0 * trials, lane))[2]


def begin(engine: Engine, index: np.ndarray, z: np.ndarray, schedule: Schedule) -> Pair:
    """Lanes at sparse points (k, w)."""

    def each(value: Any, *shape: int) -> np.ndarray:
        return np.full((len(z), *shape), value, z.dtype if isinstance(value, float) else type(value))

    used, y = dense_pairs(engine, index, z)
    return Pair(
        x=y.copy(),
        f=each(0.0, engine.m),
        jacobian=each(0.0, engine.m, engine.padded_n),
        used=used,
        y=y,
        query=At(y.copy()),
        trial=each(0.0),
        alpha=each(1.0),
        descents=each(0),
        tau=each(float(schedule.tau)),
        eps=each(float(schedule.eps)),
        limit=FAR * (1 + np.abs(z).max(axis=1)),
        alternations=each(0),
        iterations=each(0),
        status=each(RUNNING),
    )


def call(engine: Engine, schedule: Schedule, lanes: int = 16, brief: bool = False) -> Call:
    size = engine.dense_chunk(lanes)
    # A solitary function may fail a whole call, which must cost only one trial.
    if schedule.max_iter < _LONG or engine.program.habits.solitary:
        return Call(mospd_step, schedule, size, brief, slopes)
    return Call(mospd_round, (padded(engine.feasible), schedule, _most_trials(engine, size)), size)


def _most_trials(engine: Engine, size: int) -> int:
    return engine.steps(size, (engine.m + 2) * engine.cost + 2000 * engine.n, _MOST_STEPS)


def run(engine: Engine, state: Pair, call: Call) -> None:
    """Take the lanes to their ends, in place."""
    steps, most = 8, _most_trials(engine, call.size) if call.oracle else 1
    while engine.advance(call, state, min(steps, most)):
        steps = min(steps + steps // 2, most)  # lanes that have ended idle through the rest of a round
