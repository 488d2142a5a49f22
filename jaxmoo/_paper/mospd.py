"""MOSPD (Lapucci, 2023): a free x and a feasible y, drawn together by a growing penalty."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import At, Engine, Exchange, Generic, Slopes, slopes
from .._local import ARMIJO, FAR, Sparse, first, projection
from .._sets import Feasible, Piece, minimax

_TRIALS = 4  # evaluations between two chances to project, which costs more than one of them
_MOST_CYCLES = 32  # in one round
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
    """One start: y is (index, z). The line search is spread over calls, each of which evaluates `query`."""

    x: Any
    f: Any
    jacobian: Any
    index: Any
    z: Any
    query: At
    trial: Any  # the step length that leads to the query; 0 if that is x itself
    alpha: Any  # the last step length
    resting: Any  # whether x has ended its descents, and waits for the next y
    descents: Any  # in this alternation
    tau: Any
    eps: Any
    limit: Any
    alternations: Any
    iterations: Any
    status: Any


@Generic
def mospd_descend(feasible: Feasible, schedule: Schedule, lane: Pair, answer: Slopes) -> Pair:
    """Kernel: judge the query by Armijo's test, and then halve the step or start the next."""
    answer = Slopes(*(part[: len(lane.f)] for part in answer))
    y, u, fresh = feasible.spread(lane.index, lane.z), lane.query.x, lane.trial == 0

    def penalised(x: Array, f: Array) -> Array:
        return f + lane.tau / 2 * ((x - y) ** 2).sum()

    change = ((lane.jacobian + lane.tau * (lane.x - y)) * (u - lane.x)).sum(axis=1)
    lower = (penalised(u, answer.f) <= penalised(lane.x, lane.f) + ARMIJO * change).all()
    moved = ~fresh & jnp.isfinite(answer.f).all() & lower
    arrived = fresh | moved
    x, f, jacobian = (jnp.where(arrived, *pair) for pair in zip((u, *answer), (lane.x, lane.f, lane.jacobian)))
    alpha, descents = jnp.where(moved, lane.trial, lane.alpha), lane.descents + moved
    step = minimax(x, jacobian + lane.tau * (x - y), jnp.zeros_like(f), jnp.ones((), x.dtype), Piece())
    # Starting near the last step length saves the log2(τ) halvings that a start from 1 would repeat.
    trial = jnp.where(arrived, jnp.minimum(1, 2 * alpha), lane.trial / 2)
    spent = (descents >= schedule.descents) | (lane.iterations + moved >= schedule.max_iter)
    resting = lane.resting | spent | ~(step.value < -lane.eps) | (trial < alpha * jnp.finfo(x.dtype).eps)
    return lane._replace(
        x=x,
        f=f,
        jacobian=jacobian,
        query=At(jnp.where(resting, x, x + trial * (step.z - x))),
        trial=jnp.where(resting, 0, trial),
        alpha=alpha,
        resting=resting,
        descents=descents,
        iterations=lane.iterations + moved,
        status=jnp.where(jnp.isfinite(f).all() & jnp.isfinite(jacobian).all(), RUNNING, NON_FINITE),
    )


@Generic
def mospd_alternate(feasible: Feasible, schedule: Schedule, lane: Pair, y: Sparse) -> Pair:
    """Kernel: a resting x takes its projection as y, and τ grows if x did not move."""
    spent = lane.iterations >= schedule.max_iter
    finished = ((lane.descents == 0) & ~spent) | (lane.alternations + 1 >= schedule.alternations)
    apart = jnp.sqrt(((lane.x - feasible.spread(*y)) ** 2).sum())
    new = lane._replace(
        index=y.index,
        z=y.z,
        resting=False,
        descents=0,
        tau=jnp.where(finished, lane.tau * schedule.tau_growth, lane.tau),
        eps=jnp.where(finished, lane.eps * schedule.eps_decay, lane.eps),
        alternations=jnp.where(finished, 0, lane.alternations + 1),
        status=first(
            (jnp.abs(lane.x).max() > lane.limit, UNBOUNDED),
            (finished & (apart <= schedule.xy_tol), CONVERGED),
            (spent | (lane.tau > _MOST_TAU), MAX_ITER),
            otherwise=RUNNING,
        ),
    )
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(lane.resting, new, old), new, lane)


def begin(engine: Engine, index: np.ndarray, z: np.ndarray, schedule: Schedule) -> Pair:
    """Lanes at sparse points (k, w)."""

    def each(value: Any, *shape: int) -> np.ndarray:
        return np.full((len(z), *shape), value, z.dtype if isinstance(value, float) else type(value))

    return Pair(
        x=engine.dense(index, z),
        f=each(0.0, engine.m),
        jacobian=each(0.0, engine.m, engine.n),
        index=index.copy(),
        z=z.copy(),
        query=At(engine.dense(index, z)),
        trial=each(0.0),
        alpha=each(1.0),
        resting=each(False),
        descents=each(0),
        tau=each(float(schedule.tau)),
        eps=each(float(schedule.eps)),
        limit=FAR * (1 + np.abs(z).max(axis=1)),
        alternations=each(0),
        iterations=each(0),
        status=each(RUNNING),
    )


def run(engine: Engine, state: Pair, schedule: Schedule, lanes: int = 16, brief: bool = False) -> None:
    """Take the lanes to their ends, in place."""
    size, cycles = engine.dense_chunk(lanes), 2
    most = int(engine.steps(size, _TRIALS * (engine.m + 2) * engine.cost + 2000 * engine.n, _MOST_CYCLES))
    cycle = [*[Exchange(slopes, mospd_descend)] * _TRIALS, Exchange(projection, mospd_alternate)]
    while engine.advance(cycle, schedule, state, size, brief, cycles=min(cycles, most)):
        cycles = min(cycles + cycles // 2, most)  # lanes that have ended idle through the rest of a round
