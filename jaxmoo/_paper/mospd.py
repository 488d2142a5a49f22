"""MOSPD (Lapucci, 2023): a free x and a feasible y, drawn together by a growing penalty."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Engine, Model
from .._local import ARMIJO, FAR, backtrack, first, repeat
from .._sets import Piece, minimax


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
    """One start: y is (index, z)."""

    x: Any
    index: Any
    z: Any
    tau: Any
    eps: Any
    alpha: Any  # the last step length
    limit: Any
    alternations: Any
    iterations: Any
    status: Any


def _alternate(model: Model, schedule: Schedule, lane: Pair) -> Pair:
    objectives, y = model.whole(), model.feasible.spread(lane.index, lane.z)

    def penalty(x: Array) -> Array:
        return lane.tau / 2 * ((x - y) ** 2).sum()

    def descend(state: Any) -> Any:
        x, alpha, count, _, _ = state
        f, jacobian = objectives.jacobian(x)
        q, slopes = f + penalty(x), jacobian + lane.tau * (x - y)
        step = minimax(x, slopes, jnp.zeros_like(f), jnp.ones((), x.dtype), Piece())
        d = step.z - x
        rates = (slopes * d).sum(axis=1)
        # Starting near the last step length saves the log2(τ) halvings that a start from 1 would repeat.
        found = backtrack(
            lambda x: objectives.values(x) + penalty(x),
            lambda alpha: x + alpha * d,
            lambda trial, alpha: (trial <= q + ARMIJO * alpha * rates).all(),
            q,
            jnp.minimum(1, 2 * alpha),
            step.value < -lane.eps,
        )
        moved, finite = found.accepted, jnp.isfinite(q).all() & jnp.isfinite(slopes).all()
        return (jnp.where(moved, found.z, x), jnp.where(moved, found.alpha, alpha), count + moved, moved, finite)

    start = (lane.x, lane.alpha, jnp.zeros_like(lane.iterations), jnp.array(True), jnp.array(True))
    most = jnp.minimum(schedule.descents, schedule.max_iter - lane.iterations)
    x, alpha, count, _, finite = lax.while_loop(lambda state: state[3] & (state[2] < most), descend, start)
    index, z = model.feasible.project(x)
    finished = ((count == 0) & (most > 0)) | (lane.alternations + 1 >= schedule.alternations)
    apart = jnp.sqrt(((x - model.feasible.spread(index, z)) ** 2).sum())
    status = first(
        (~finite, NON_FINITE),
        (jnp.abs(x).max() > lane.limit, UNBOUNDED),
        (finished & (apart <= schedule.xy_tol), CONVERGED),
        ((lane.iterations + count >= schedule.max_iter) | (lane.tau > 1e30), MAX_ITER),
        otherwise=RUNNING,
    )
    tau = jnp.where(finished, lane.tau * schedule.tau_growth, lane.tau)
    eps = jnp.where(finished, lane.eps * schedule.eps_decay, lane.eps)
    alternations = jnp.where(finished, 0, lane.alternations + 1)
    return Pair(x, index, z, tau, eps, alpha, lane.limit, alternations, lane.iterations + count, status)


def mospd_round(model: Model, settings: tuple[Schedule, Array], lane: Pair) -> Pair:
    """Kernel: a bounded number of alternations."""
    schedule, most = settings
    return repeat(lambda lane: _alternate(model, schedule, lane), lane, most)


def begin(engine: Engine, index: np.ndarray, z: np.ndarray, schedule: Schedule) -> Pair:
    """Lanes at sparse points (k, w)."""
    ones, zeros = np.ones(len(z), z.dtype), np.zeros(len(z), np.int32)
    floats = schedule.tau * ones, schedule.eps * ones, ones, FAR * (1 + np.abs(z).max(axis=1))
    return Pair(engine.dense(index, z), index.copy(), z.copy(), *floats, zeros, zeros.copy(), zeros + RUNNING)


def run(engine: Engine, state: Pair, schedule: Schedule, lanes: int = 16) -> None:
    """Take the lanes to their ends, in place."""
    size = engine.dense_chunk(lanes)
    most = engine.steps(size, schedule.descents * (engine.m + 4) * engine.cost + 2000 * engine.n, 100)
    while engine.advance(mospd_round, (schedule, most), state, size):
        pass
