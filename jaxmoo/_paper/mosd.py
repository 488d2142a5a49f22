"""Steepest descent on a fixed support: MOSD, and the common and partial steps of SFSD."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Call, Cloud, Engine, Generic, Model, Slopes, Sparse, local_slopes
from .._local import ARMIJO, FAR, first, rounding
from .._sets import IGNORED, Piece, repeat, steepest, times

RIVALS = 24
_TRIALS = 3  # evaluations for each step of a brief round


class Walk(NamedTuple):
    """One point on one support. Its line search is spread over steps, each of which evaluates `query`."""

    z: Any
    f: Any
    query: Sparse
    alpha: Any  # how far the query is on the way to the target; 0 if it is z itself
    target: Any
    rates: Any  # (m,) the objectives' slopes on that way
    bounds: Any  # (low, high), or () if there are none
    aim: Any  # (m,) the objectives to lower
    leap: Any  # (m,) if any is set, the first step is a partial one for these
    rivals: Any  # (RIVALS, m) values that must not dominate the partial step
    tol: Any
    limit: Any  # the size at which z is running away
    iterations: Any
    status: Any


class Settings(NamedTuple):
    total: Any
    max_iter: Any
    steps: Any  # in a round


@Generic
def descent_step(_: Any, settings: Settings, lane: Walk, answer: Slopes) -> Walk:
    """Kernel: move to the query if it is good enough, and solve (5) there; or else halve the step."""
    (f, jacobian), u, fresh = (part[: len(lane.f)] for part in answer), lane.query.z, lane.alpha == 0
    armijo = (~lane.aim | (f <= lane.f + ARMIJO * lane.alpha * lane.rates)).all()
    good = jnp.isfinite(f).all() & jnp.where(lane.leap.any(), ~(lane.rivals <= f).all(axis=1).any(), armijo)
    moved = ~fresh & good & (u != lane.z).any()
    arrived, leap, iterations = fresh | moved, lane.leap & ~moved, lane.iterations + moved
    aim, piece = jnp.where(leap.any(), leap, lane.aim), Piece(*lane.bounds)._replace(total=settings.total)
    slopes = jnp.where(aim[:, None] & arrived, jacobian, 0)
    best = steepest(u, slopes, jnp.where(aim, 0, IGNORED).astype(u.dtype), piece)
    new: Any = (u, f, best.z, times(slopes, best.z - u), 1)
    old = (lane.z, lane.f, lane.target, lane.rates, lane.alpha / 2)
    z, f, target, rates, alpha = (jnp.where(arrived, *pair) for pair in zip(new, old))
    # Below the rounding of f, no step can be told from none.
    flat = best.value > -jnp.maximum(lane.tol, jnp.where(aim, rounding(f), 0).max())
    status = first(
        (~(jnp.isfinite(f).all() & jnp.isfinite(slopes).all()), NON_FINITE),
        (arrived & flat, CONVERGED),
        (jnp.abs(z).max() > lane.limit, UNBOUNDED),
        ((iterations >= settings.max_iter) | (~arrived & (good | (alpha < np.finfo(u.dtype).eps))), MAX_ITER),
        otherwise=RUNNING,
    )
    query = lane.query._replace(z=jnp.where(arrived, target, piece.clip(z + alpha * (target - z))))
    return Walk(z, f, query, alpha, target, rates, *lane[6:8], leap, *lane[9:12], iterations, status)


def descent_round(model: Model, settings: Settings, lane: Walk) -> Walk:
    """Kernel: many of those steps in one call, which is worth compiling for a long run."""
    stop = lane.iterations + settings.steps
    objectives = model.on(lane.query.index)

    def step(state: tuple[Any, Walk]) -> tuple[Any, Walk]:
        new = descent_step.function(None, settings, state[1], Slopes(*objectives.jacobian(state[1].query.z)))
        return (new.status == RUNNING) & (new.iterations < stop), new

    return repeat(step, (lane.status == RUNNING, lane))[1]


def begin(engine: Engine, index: np.ndarray, z: np.ndarray, tol: float) -> Walk:
    """Lanes of common descent from sparse points (k, w)."""

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((len(z), *shape), z.dtype)

    m, (index, z) = engine.m, engine.padded_points(index, z)
    bounds, aim, counts = engine.feasible.piece(index, z)[:2] if engine.feasible.boxed else (), zeros(m) == 0, zeros()
    way = Sparse(index.copy(), z.copy()), zeros(), z.copy(), zeros(m)
    ends = zeros() + tol, FAR * (1 + np.abs(z).max(axis=1)), counts.astype(np.int32), counts.astype(np.int32) + RUNNING
    return Walk(z.copy(), zeros(m), *way, bounds, aim, ~aim, zeros(RIVALS, m), *ends)


def restart(walk: Walk) -> None:
    """Begin again from where the lanes stand, in place."""
    walk.query.z[:], walk.alpha[:], walk.iterations[:], walk.status[:] = walk.z, 0, 0, RUNNING


def points(engine: Engine, walk: Walk) -> Cloud:
    return Cloud(walk.query.index[:, : engine.width], walk.z[:, : engine.width], walk.f)


def plan(engine: Engine, most: int, max_iter: int, brief: bool = False) -> tuple[Call, int]:
    """The call, and how often to repeat it, for a round of up to `most` steps."""
    if brief:
        settings = Settings(engine.feasible.total, max_iter, most)
        return Call(descent_step, settings, engine.local_chunk(16), brief, local_slopes), _TRIALS * most
    size = engine.local_chunk(32)
    steps = engine.steps(size, 2 * _TRIALS * (engine.m + 2) * engine.local_cost, most)
    return Call(descent_round, Settings(engine.feasible.total, max_iter, steps), size), 1


def run(engine: Engine, state: Walk, max_iter: int) -> None:
    """Take the lanes to their ends, in place."""
    call, steps = plan(engine, 200, max_iter)
    while engine.advance(call, state, steps):
        pass
