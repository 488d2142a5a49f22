"""Steepest descent on a fixed support: MOSD, and the common and partial steps of SFSD."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Engine, Model, Objectives
from .._local import ARMIJO, FAR, Sparse, backtrack, first, rounding, segment
from .._sets import IGNORED, Piece, Step, minimax

RIVALS = 24


class Walk(NamedTuple):
    """One point on one support."""

    index: Any
    z: Any
    f: Any
    aim: Any  # (m,) the objectives to lower
    leap: Any  # (m,) if any is set, the first step is a partial one for these
    rivals: Any  # (RIVALS, m) values that must not dominate the partial step
    tol: Any
    iterations: Any
    status: Any


def steepest(objectives: Objectives, piece: Piece, z: Array, aim: Array) -> tuple[Array, Array, Step]:
    """Values, Jacobian and the solution of (5) for the objectives in `aim`."""
    f, jacobian = objectives.jacobian(z)
    slopes, offsets = jnp.where(aim[:, None], jacobian, 0), jnp.where(aim, 0, IGNORED).astype(z.dtype)
    return f, slopes, minimax(z, slopes, offsets, jnp.ones((), z.dtype), piece)


class Restricted(NamedTuple):
    """A point, the slots that may change, and the objectives to lower."""

    index: Any
    z: Any
    moving: Any
    aim: Any


def support_direction(model: Model, _: tuple[()], lane: Restricted) -> tuple[Array, Sparse]:
    """Kernel: θ_J and the point z + d_J, where only the slots in `moving` may change."""
    index, z, moving, aim = lane
    piece, objectives = model.feasible.piece(index, z), model.on(index)
    if piece.low is not None and piece.high is not None:
        piece = piece._replace(low=jnp.where(moving, piece.low, z), high=jnp.where(moving, piece.high, z))
    pinned = objectives._replace(function=lambda at, smooth: objectives.function(jnp.where(moving, at, z), smooth))
    step = steepest(pinned, piece, z, aim)[2]
    return step.value, Sparse(index, step.z)


def descent_round(model: Model, settings: tuple[Array, Array], lane: Walk) -> Walk:
    """Kernel: a bounded number of steps."""
    steps, max_iter = settings
    objectives, piece = model.on(lane.index), model.feasible.piece(lane.index, lane.z)
    limit = FAR * (1 + jnp.abs(lane.z).max())

    def step(state: Any) -> Any:
        z, _, iterations, _, count = state
        leaping = lane.leap.any() & (count == 0)
        aim = jnp.where(leaping, lane.leap, lane.aim)
        f, slopes, best = steepest(objectives, piece, z, aim)
        rates = (slopes * (best.z - z)).sum(axis=1)

        def accept(trial: Array, alpha: Array) -> Array:
            armijo = (~aim | (trial <= f + ARMIJO * alpha * rates)).all()
            return jnp.where(leaping, ~(lane.rivals <= trial).all(axis=1).any(), armijo)

        # Below the rounding of f, no step can be told from none.
        flat = best.value > -jnp.maximum(lane.tol, jnp.where(aim, rounding(f), 0).max())
        finite, spent = jnp.isfinite(f).all() & jnp.isfinite(slopes).all(), iterations >= max_iter
        one = jnp.ones((), z.dtype)
        found = backtrack(objectives.values, segment(piece, z, best.z), accept, z, f, one, finite & ~flat & ~spent)
        moved = found.accepted & (found.z != z).any()
        status = first(
            (~finite, NON_FINITE),
            (flat, CONVERGED),
            (jnp.abs(z).max() > limit, UNBOUNDED),
            (~moved, MAX_ITER),
            otherwise=RUNNING,
        )
        return (jnp.where(moved, found.z, z), jnp.where(moved, found.f, f), iterations + moved, status, count + 1)

    start = (lane.z, lane.f, lane.iterations, lane.status, 0 * lane.status)
    z, f, iterations, status, _ = lax.while_loop(lambda state: (state[3] == RUNNING) & (state[4] < steps), step, start)
    return lane._replace(z=z, f=f, leap=jnp.zeros_like(lane.leap), iterations=iterations, status=status)


def begin(index: np.ndarray, z: np.ndarray, m: int, tol: float) -> Walk:
    """Lanes of common descent from sparse points (k, w)."""
    k = len(z)
    aim, counts = np.ones((k, m), bool), np.zeros(k, np.int32)
    rivals = np.zeros((k, RIVALS, m), z.dtype)
    return Walk(
        index.copy(), z.copy(), np.zeros((k, m), z.dtype), aim, ~aim, rivals, np.full(k, tol), counts, counts + RUNNING
    )


def plan(engine: Engine, most: int) -> tuple[int, np.ndarray]:
    """Lanes in a call, and up to `most` steps for each."""
    work = (engine.m + 6) * engine.local_cost
    size = engine.chunk(32, work, engine.local_floats(engine.width, engine.m))
    return size, engine.steps(size, work, most)


def run(engine: Engine, state: Walk, max_iter: int) -> None:
    """Take the lanes to their ends, in place."""
    size, steps = plan(engine, 200)
    while engine.advance(descent_round, (steps, max_iter), state, size):
        pass
