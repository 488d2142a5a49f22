"""The exact projection, for starts that are given to the paper's algorithms."""

import numpy as np

from .._engine import Sparse
from .._local import project
from .._sets import gathered
from .pairs import dense_pairs
from .theta import Bounds, Oracle


def nearest(oracle: Oracle, u: np.ndarray) -> Sparse:
    """`project`, made exact where a total leaves a duality gap: it is θ_L for the one slope x − u."""
    engine, feasible, points = oracle.engine, oracle.engine.feasible, project(oracle.engine, u)
    if feasible.total is None:
        return points
    used, x = (part[:, : engine.n] for part in dense_pairs(engine, *points))
    relaxed = feasible.relax(u, x, np.zeros(len(u), u.dtype))
    noise = engine.eps**0.75 * ((u * u).sum(axis=1) + (x * x).sum(axis=1))
    for i in np.flatnonzero(-relaxed.bound > noise):
        bounds = Bounds(used[i], x[i], np.zeros(()), relaxed.bound[i], np.ones(1), relaxed.shift[i], noise[i])
        used[i], x[i] = (part[: engine.n] for part in oracle.ask(feasible, x[i], x[i] - u[i, None], 1.0, bounds)[:2])
    return Sparse(*gathered(feasible, used, feasible.dense_piece(used, x).project(np.where(used, u, 0))))
