"""The exact projection, for starts that are given to the paper's algorithms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import At, Generic
from .._local import Sparse, project, projection_chunk
from .._sets import Feasible, take
from .theta import Bounds, Oracle


@Generic
def projection_gap(feasible: Feasible, _: tuple[()], lane: tuple[At, Sparse]) -> tuple[Sparse, Array, Array]:
    """Kernel: u projected on the piece of a sparse point, how much nearer another might be, and the total's price."""
    (u,), (index, z) = lane
    z = feasible.piece(index, z).project(take(u, index))
    relaxed = feasible.relax(u, feasible.spread(index, z), jnp.zeros((), u.dtype))
    return Sparse(index, z), -relaxed.bound, relaxed.shift


def nearest(oracle: Oracle, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`project`, made exact where a total leaves a duality gap: it is θ_L for the one slope x − u."""
    engine = oracle.engine
    (index, z), size = project(engine, u), projection_chunk(engine)
    if engine.feasible.total is None:
        return index, z
    (_, z), gap, shift = engine.map(projection_gap, (), (At(u), Sparse(index, z)), size)
    noise = engine.eps**0.75 * ((u * u).sum(axis=1) + (z * z).sum(axis=1))
    for i in np.flatnonzero(gap > noise):
        x, zero = engine.dense(index[i, None], z[i, None]), np.zeros(())
        bounds = Bounds(index[i], z[i], zero, -gap[i], np.ones(1), shift[i], noise[i])
        index[i], z[i], _ = oracle.ask(engine.feasible, x[0], x - u[i], 1.0, bounds)
    return engine.map(projection_gap, (), (At(u), Sparse(index, z)), size)[0]
