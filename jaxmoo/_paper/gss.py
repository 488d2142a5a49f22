"""Greedy sparse-simplex (Beck and Eldar, 2013) for many weighted sums at once.

A move zeroes one nonzero, or none if there is room, and then minimises exactly along one coordinate. Moves that
stay on the support converge slowly one at a time, so Newton's method takes them all together between swaps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Engine, Model, assign, places, points_of, rows
from .._local import Shot, backtrack, newton, scaling
from .._sets import largest

_SHORTLIST = 4
_LINE_STEPS = 12
_MAX_MOVES = 1000


class Opening(NamedTuple):
    """A sparse point with an empty slot, and the weights of its sum."""

    index: Any
    z: Any
    weights: Any
    slot: Any


class Curvatures(NamedTuple):
    diagonals: Any  # (m, n)


def screen(model: Model, settings: Curvatures, lane: Opening) -> tuple[Array, Array]:
    """Kernel: the coordinates that promise most from a sparse point, and the value predicted for each."""
    index, z, weights, diagonals = lane.index, lane.z, lane.weights, settings.diagonals
    x, objectives = model.feasible.spread(index, z), model.whole()
    gradient = objectives.gradient(x, weights)
    curvature = weights @ diagonals + jnp.finfo(z.dtype).eps * jnp.abs(gradient) + jnp.finfo(z.dtype).tiny
    move = model.feasible.entry(-gradient / curvature)
    change = (move * (gradient + curvature * move / 2)).at[index].set(jnp.inf, mode="drop")
    change = jnp.where(jnp.arange(len(x)) < model.feasible.variables, change, jnp.inf)
    best = largest(
        -change / jnp.abs(jnp.where(jnp.isfinite(change), change, 0)).max(initial=1e-30),
        min(_SHORTLIST, model.program.n),
    )
    return best, weights @ objectives.values(x) + change[best]


def line_minimum(model: Model, _: tuple[()], lane: Opening) -> tuple[Opening, Array]:
    """Kernel: z after minimising along one slot by Newton's method, and the weighted sum there."""
    index, z, weights, slot = lane
    objectives, piece, along = (
        model.on(index),
        model.feasible.piece(index, z),
        jax.nn.one_hot(slot, len(z), dtype=z.dtype),
    )

    def step(state: Any) -> Any:
        z, f, count = state
        slope, curvature = (objectives.gradient(z, weights)[slot], objectives.curvature(z, weights)(along)[slot])
        move = jnp.nan_to_num(-slope / jnp.maximum(jnp.abs(curvature), 1e-6 * jnp.abs(slope) / (1 + jnp.abs(z).max())))
        move = piece.clip(z + move * along)[slot] - z[slot]
        found = backtrack(
            objectives.values,
            lambda alpha: piece.clip(z + alpha * move * along),
            lambda trial, _: weights @ trial < weights @ f,
            z,
            f,
            jnp.ones((), z.dtype),
            jnp.abs(slope * move) > 64 * jnp.finfo(z.dtype).eps * (weights @ jnp.abs(f)),
        )
        return (
            jnp.where(found.accepted, found.z, z),
            jnp.where(found.accepted, found.f, f),
            jnp.where(found.accepted, count + 1, _LINE_STEPS),
        )

    z, f, _count = lax.while_loop(lambda state: state[2] < _LINE_STEPS, step, (z, objectives.values(z), jnp.array(0)))
    return lane._replace(z=z), weights @ f


def _openings(engine: Engine, lanes: Shot, active: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each way to free a slot in the active lanes: the lane, the slot, and the point with that slot empty."""
    feasible, index, z = engine.feasible, lanes.index[active], lanes.z[active]
    movable = (feasible.unit.take(index, mode="clip") < len(feasible.members)) & ~feasible.forced.take(
        index, mode="clip"
    )
    movable |= index == engine.n
    unused = movable & (z == 0)
    row, slot = np.nonzero(np.where(unused.any(axis=1, keepdims=True), unused & (unused.cumsum(axis=1) == 1), movable))
    here = np.arange(engine.width) == slot[:, None]
    emptied = here | unused[row]
    return active[row], slot, np.where(emptied, engine.n, index[row]), np.where(emptied, 0, z[row])


def _move(
    engine: Engine, lanes: Shot, openings: tuple[np.ndarray, ...], row: np.ndarray, variable: np.ndarray
) -> np.ndarray:
    """Try each variable in its row of the openings, keep each lane's best gain, and return the lanes that moved."""
    fresh = (openings[2][row] != variable[:, None]).all(axis=1)
    lane, slot, index, z = rows(openings, row[fresh])
    if not len(lane):
        return lane
    index[np.arange(len(lane)), slot] = variable[fresh]
    weights = lanes.blend[lane, 0]
    size = engine.chunk(64, 100 * engine.local_cost, engine.local_floats(engine.width, 4))
    (_, z, _, _), value = engine.map(line_minimum, (), Opening(index, z, weights, slot), size)
    value, before = np.nan_to_num(value, nan=np.inf), weights * lanes.f[lane]
    best = (places(lane, value) == 0) & (value < before.sum(axis=1) - engine.eps**0.75 * np.abs(before).sum(axis=1))
    moved = lane[best]
    new = newton.run(engine, newton.weighted_sums(index[best], z[best], weights[best]))
    ended = np.isin(new.status, (UNBOUNDED, NON_FINITE))
    status = np.where(ended, new.status, np.where(lanes.iterations[moved] >= _MAX_MOVES, MAX_ITER, RUNNING))
    assign(lanes, moved, new._replace(iterations=lanes.iterations[moved] + 1, status=status))
    return moved


def run(engine: Engine, lanes: Shot, thorough: bool) -> None:
    """Take the lanes to their ends, in place. A shortlist finds most moves; `thorough` then tries every one."""
    diagonals = scaling.derivatives(engine, lanes.index[0], lanes.z[0], np.random.default_rng(0))[1]
    if len(engine.feasible.free) or engine.feasible.forced.any():
        kept = np.append(engine.feasible.forced | (engine.feasible.unit == len(engine.feasible.members)), False)[
            lanes.index
        ]
        new = newton.run(
            engine, newton.weighted_sums(np.where(kept, lanes.index, engine.n), lanes.z, lanes.blend[:, 0])
        )
        assign(points_of(lanes), slice(None), points_of(new))
    lanes.status[~np.isfinite(lanes.f).all(axis=1)] = NON_FINITE
    active = np.flatnonzero(lanes.status == RUNNING)
    while (lanes.status == RUNNING).any():
        stuck = not len(active)
        active = np.flatnonzero(lanes.status == RUNNING)[: 1 if thorough else None] if stuck else active
        openings = _openings(engine, lanes, active)
        lane = openings[0]
        if stuck:
            row, variable = np.divmod(np.arange(len(lane) * engine.n * thorough), engine.n)
        elif len(lane):
            inputs = Opening(openings[2], openings[3], lanes.blend[lane, 0], openings[1])
            variables, promised = engine.map(screen, Curvatures(diagonals), inputs, engine.dense_chunk(32))
            row = np.repeat(np.arange(len(lane)), variables.shape[1])
            short = places(lane[row], promised.ravel()) < 2 * _SHORTLIST
            row, variable = row[short], variables.ravel()[short]
        else:
            row = variable = lane
        moved = _move(engine, lanes, openings, row, variable)
        if stuck:
            lanes.status[np.setdiff1d(active, moved)] = CONVERGED
        active = moved[lanes.status[moved] == RUNNING]
