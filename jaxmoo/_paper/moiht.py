"""MOIHT, the paper's Algorithm 1: x ← x + d_L until θ_L > −tol."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED, WAITING
from .._engine import At, Call, Engine, Generic, Slopes, assign, rows, slopes
from .._local import FAR, first, rounding
from .._sets import Feasible
from .pairs import dense_pairs
from .theta import PASSES, PROVED, UNASKED, Bounds, Hint, Oracle, bound, no_hint

_FIRST_ASK = 4
_MOST_STEPS = 128  # in one round


class Settings(NamedTuple):
    tol: Any
    max_iter: Any
    passes: Any
    auto: Any
    full: Any
    adaptive: Any  # whether a failed descent check doubles L


class Iterate(NamedTuple):
    """One start. `bounds` holds the proposed next point, which the next step evaluates and checks."""

    used: Any
    x: Any
    f: Any  # infinite until the start has been evaluated
    jacobian: Any
    L: Any
    limit: Any  # the size at which x is running away
    bounds: Bounds
    hint: Hint
    next_ask: Any
    iterations: Any
    status: Any

    @property
    def query(self) -> At:
        return At(self.bounds.x)


@Generic
def moiht_step(feasible: Feasible, settings: Settings, lane: Iterate, answer: Slopes) -> Iterate:
    """Kernel: move to the proposed point if its values allow, and bound θ_L there."""
    proposal, x, (f, jacobian) = lane.bounds, lane.bounds.x, (part[: len(lane.f)] for part in answer)
    d = x - lane.x
    finite, fresh = jnp.isfinite(f).all() & jnp.isfinite(jacobian).all(), jnp.isinf(lane.f).any()
    ceiling = lane.f + (lane.jacobian * d).sum(axis=1) + lane.L / 2 * (d * d).sum()  # Lemma 3.6
    slack = rounding(f) + rounding((jnp.abs(jacobian) * jnp.abs(x)).sum(axis=1))
    answered = lane.hint.state != UNASKED
    moved = ~answered & finite & (fresh | ~settings.adaptive | (f <= ceiling + 4 * slack).all())
    refused = ~answered & ~moved
    used, x = jnp.where(moved, proposal.used, lane.used), jnp.where(moved, x, lane.x)
    f, jacobian = jnp.where(moved, f, lane.f), jnp.where(moved, jacobian, lane.jacobian)
    L, iterations = jnp.where(refused, 2 * lane.L, lane.L), lane.iterations + (moved & ~fresh)
    bounds = bound(feasible, used, x, jacobian, L, lane.hint, settings.passes, jnp.where(settings.auto, 0.5, 1.0))
    flat = bounds.upper > -settings.tol
    decided = (lane.hint.state == PROVED) | (~settings.full & (bounds.closed | (flat & (bounds.lower > -settings.tol))))
    # A weak step still lowers every objective, so "auto" takes it, and asks only at ever longer intervals.
    weak = (bounds.upper > bounds.lower / 2) & (iterations >= lane.next_ask)
    asking = ~answered & ~decided & (~settings.auto | flat | weak)
    status = first(
        (refused & (fresh | ~settings.adaptive | (L > 1e30)), NON_FINITE),
        (jnp.abs(x).max() > lane.limit, UNBOUNDED),
        (flat & decided, CONVERGED),
        (asking, WAITING),
        (flat | (iterations >= settings.max_iter), MAX_ITER),
        otherwise=RUNNING,
    )
    next_ask = jnp.where(asking, 4 * iterations + _FIRST_ASK, lane.next_ask)
    hint = lane.hint._replace(state=jnp.zeros_like(lane.hint.state))
    return Iterate(used, x, f, jacobian, L, lane.limit, bounds, hint, next_ask, iterations, status)


def begin(engine: Engine, index: np.ndarray, z: np.ndarray, L: float) -> Iterate:
    """Lanes at sparse points (k, w)."""

    def each(value: float, *shape: int) -> np.ndarray:
        return np.full((len(z), *shape), value, z.dtype if isinstance(value, float) else np.int32)

    (used, x), m = dense_pairs(engine, index, z), engine.m
    bounds = Bounds(used.copy(), x.copy(), each(0.0), each(0.0), each(0.0, m), each(0.0), each(0.0))
    limit, counts = FAR * (1 + np.abs(z).max(axis=1)), (each(_FIRST_ASK), each(0), each(RUNNING))
    return Iterate(
        used, x, each(np.inf, m), each(0.0, m, x.shape[1]), each(L), limit, bounds, no_hint(used, x), *counts
    )


def call(
    engine: Engine, mode: str, tol: float, max_iter: int, adaptive: bool, lanes: int = 16, brief: bool = False
) -> Call:
    settings = Settings(tol, max_iter, PASSES[mode], mode == "auto", mode == "full", adaptive)
    return Call(moiht_step, settings, engine.dense_chunk(lanes), brief, slopes)


def run(oracle: Oracle, state: Iterate, call: Call) -> None:
    """Take the lanes to their ends, in place."""
    engine, steps = oracle.engine, 2
    most = engine.steps(call.size, (engine.m + 2) * engine.cost + 2000 * engine.n, _MOST_STEPS)
    while engine.advance(call, state, min(steps, most)):
        # Lanes that have ended or wait idle through the rest of a round, so rounds grow only while most are at work.
        steps = 2 * min(steps, most) if 2 * (state.status == WAITING).sum() <= (state.status == RUNNING).sum() else 2
        for i in np.flatnonzero(state.status == WAITING):
            lane = rows(state, i)
            assign(state.hint, i, oracle.ask(engine.feasible, lane.x, lane.jacobian, float(lane.L), lane.bounds))
            state.status[i] = RUNNING
