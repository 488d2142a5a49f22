"""The paper's directions under linear constraints, where each support's set is still convex.

Gurobi chooses the support from the whole model, and the direction is recomputed on it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import Engine, Generic
from .._gurobi import Gurobi, full_direction
from .._sets import IGNORED, Feasible, Rows, minimax, take

_PASSES = 4  # of the multipliers, each of which gains six digits
_SPRING_DIGITS = 0.4


class Local(NamedTuple):
    """The direction problem on one support: from a point z of its piece, towards the minimiser."""

    index: Any
    z: Any
    moving: Any
    jacobian: Any  # the slopes at z, over L
    offsets: Any


class Linear(NamedTuple):
    jacobian: Any  # (k, n) rows of length 1
    low: Any
    high: Any


@Generic
def limited_step(feasible: Feasible, linear: Linear, lane: Local) -> Local:
    """Kernel: the minimiser, in place of z."""
    piece, eps = feasible.piece(lane.index, lane.z), jnp.finfo(lane.z.dtype).eps
    z, slopes, matrix = lane.z, take(lane.jacobian, lane.index), take(linear.jacobian, lane.index)
    assert piece.low is not None and piece.high is not None
    piece = piece._replace(low=jnp.where(lane.moving, piece.low, z), high=jnp.where(lane.moving, piece.high, z))
    metric, stiffness = jnp.eye(len(z), dtype=z.dtype), eps**-_SPRING_DIGITS / ((matrix * matrix).sum(axis=1) + eps)

    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = Rows(matrix @ z + state[1] / stiffness, matrix, linear.low, linear.high, stiffness)
        step = minimax(z, slopes, lane.offsets, metric, piece, jnp.full_like(z, eps), rows)
        return step.z, step.prices

    return lane._replace(z=piece.mend(lax.fori_loop(0, _PASSES, improve, (z, 0 * linear.jacobian[:, 0]))[0]))


def _linear(engine: Engine) -> Linear:
    assert engine.limits is not None
    norms = np.linalg.norm(engine.limits.matrix, axis=1)
    norms = np.where(norms > 0, norms, 1)
    return Linear(engine.limits.matrix / norms[:, None], engine.limits.low / norms, engine.limits.high / norms)


def on_support(
    engine: Engine,
    x: np.ndarray,
    slopes: np.ndarray,
    index: np.ndarray,
    z: np.ndarray,
    moving: np.ndarray,
    aim: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The least max_j slopes_j·d + ½‖d‖² over the objectives in `aim`, and x + d, from (index, z) near that."""
    start = engine.dense(index[None], z[None])[0] - x
    lane = Local(index, z, moving, np.where(aim[:, None], slopes + start, 0), np.where(aim, slopes @ start, IGNORED))
    end = engine.map(limited_step, _linear(engine), Local(*(np.asarray(part)[None] for part in lane)), 1)
    point = engine.dense(end.index, end.z)[0]
    value = float((slopes[aim] @ (point - x)).max() + (point - x) @ (point - x) / 2)
    return (value, point) if not engine.broken(point[None]).any() else (np.inf, x)


def over_supports(
    engine: Engine, gurobi: Gurobi, feasible: Feasible, x: np.ndarray, slopes: np.ndarray
) -> tuple[float, np.ndarray]:
    """The same over all supports of `feasible`, and all objectives. x need not keep the linear constraints."""
    found = full_direction(gurobi, feasible, x.astype(float), slopes.astype(float), engine.remaining(), _linear(engine))
    engine.check()
    if found is None or not found.proved:
        raise RuntimeError("Gurobi could not prove the direction. Rescale the objectives to similar sizes.")
    z = found.z.astype(engine.dtype)
    if feasible.total is not None:  # Gurobi's tolerance must not leak into the total
        low, high = (side.take(found.index, mode="clip") for side in (feasible.low, feasible.high))
        z[np.where(z != 0, np.minimum(z - low, high - z), -1).argmax()] += feasible.total - z.sum()
    return on_support(engine, x, slopes, found.index, z, np.ones(engine.width, bool), np.ones(len(slopes), bool))
