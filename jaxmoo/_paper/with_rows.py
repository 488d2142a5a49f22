"""The paper's directions at one point, also under linear constraints, where each support's set is still convex.

Gurobi chooses the support from the whole model, and the direction is recomputed on it.
"""

from typing import NamedTuple

import numpy as np

from .._engine import Engine
from .._gurobi import Gurobi, full_direction
from .._sets import IGNORED, Feasible, Piece, qp

_PASSES = 4  # of the multipliers, each of which gains six digits
_SPRING_DIGITS = 0.4


class Linear(NamedTuple):
    jacobian: np.ndarray  # (r, n) rows of length 1
    low: np.ndarray
    high: np.ndarray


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
    start, (low, high, total) = engine.dense(index[None], z[None])[0] - x, engine.feasible.piece(index[None], z[None])
    low, high = (-np.inf, np.inf) if low is None else (low, high)
    at = z[None].astype(float)
    piece = Piece(np.where(moving, low, at), np.where(moving, high, at), total)
    own = np.where(aim[:, None] & moving, (slopes + start).take(index, axis=1, mode="clip"), 0)[None].astype(float)
    offsets = np.where(aim, slopes @ start, IGNORED)[None].astype(float)
    program, prices = qp.Program(at, own, offsets, np.eye(len(z))[None], 0 * at, piece), np.zeros(())
    for _ in range(_PASSES if engine.rows else 1):
        if engine.rows:
            matrix, least, most = _linear(engine)
            matrix = np.pad(matrix, ((0, 0), (0, 1)))[None, :, index]
            stiffness = engine.eps**-_SPRING_DIGITS / ((matrix * matrix).sum(axis=2) + engine.eps)
            rows = qp.Rows(matrix @ z + prices / stiffness, matrix, least[None], most[None], stiffness)
            program = program._replace(rows=rows)
        prices = (step := qp.minimax(program, aim[None] / aim.sum())).prices
    point = engine.dense(index[None], piece.mend(step.z))[0]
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
