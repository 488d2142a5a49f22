"""Greedy sparse-simplex (Beck and Eldar, 2013) for many weighted sums at once.

A move zeroes one nonzero, or none if there is room, and then minimises exactly along one coordinate. Moves that
stay on the support converge slowly one at a time, so Newton's method takes them all together between swaps.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Engine, Model, Sparse, assign, places, points_of, rows
from .._local import Shot, newton, scaling

_SHORTLIST = 4
_LINE_TRIALS = 30
_MAX_MOVES = 1000


def _screened(engine: Engine, diagonals: np.ndarray, point: Sparse, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The coordinates that promise most from each sparse point, and the value predicted for each."""
    f, jacobian = (part[:, : engine.m] for part in engine.slopes(engine.dense(*point), 32))
    gradient = np.einsum("km,kmn->kn", weights, jacobian)
    curvature = weights @ diagonals + engine.eps * np.abs(gradient) + np.finfo(engine.dtype).tiny
    move = engine.feasible.entry(-gradient / curvature)
    change = np.where(engine.dense(point.index, 1 + 0 * point.z), np.inf, move * (gradient + curvature * move / 2))
    best = np.argsort(change, axis=1)[:, :_SHORTLIST]
    return best, (weights * f).sum(axis=1, keepdims=True) + np.take_along_axis(change, best, 1)


def along_slot(model: Model, _: tuple[()], lane: tuple[Sparse, Array, Array]) -> tuple[Array, Array, Array]:
    """Kernel: weights·F, and its slope and curvature along one slot."""
    (index, z), weights, slot = lane
    own, along = model.on(index), jax.nn.one_hot(slot, len(z), dtype=z.dtype)
    return weights @ own.values(z), own.gradient(z, weights)[slot], own.curvature(z, weights)(along)[slot]


def _line_minima(engine: Engine, point: Sparse, weights: np.ndarray, slot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each z after minimising along its slot by Newton's method, and the weighted sum there."""
    size = engine.chunk(64, 100 * engine.local_cost, engine.local_floats(engine.width, 4))
    (index, z), trial, value = point, point.z.copy(), np.full(len(slot), np.inf)
    going, piece, here = np.arange(len(slot)), engine.feasible.piece(*point), np.arange(engine.width) == slot[:, None]
    for _ in range(_LINE_TRIALS):
        lanes = engine.padded_points(index[going], trial[going]), weights[going], slot[going]
        new, slope, curvature = engine.map(along_slot, (), lanes, size)
        lower = new < value[going]
        z[going[lower]], value[going[lower]] = trial[going[lower]], new[lower]
        at: Any = z[going]
        move = np.nan_to_num(
            -slope / np.maximum(np.abs(curvature), 1e-6 * np.abs(slope) / (1 + np.abs(at).max(axis=1)))
        )
        ahead = piece.of_lanes(going).clip(at + move[:, None] * here[going])
        trial[going] = np.where(lower[:, None], ahead, (at + trial[going]) / 2)
        going = going[~(np.abs(slope * (trial[going] - at).sum(axis=1)) <= 64 * engine.eps * np.abs(value[going]))]
        if not len(going):
            break
    return z, value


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
    z, value = _line_minima(engine, Sparse(index, z), weights, slot)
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
            variables, promised = _screened(engine, diagonals, Sparse(*openings[2:]), lanes.blend[lane, 0])
            row = np.repeat(np.arange(len(lane)), variables.shape[1])
            short = places(lane[row], promised.ravel()) < 2 * _SHORTLIST
            row, variable = row[short], variables.ravel()[short]
        else:
            row = variable = lane
        moved = _move(engine, lanes, openings, row, variable)
        if stuck:
            lanes.status[np.setdiff1d(active, moved)] = CONVERGED
        active = moved[lanes.status[moved] == RUNNING]
