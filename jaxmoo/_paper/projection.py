"""The exact projection, for starts that are given to the paper's algorithms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import Model
from .._local import project, projection_chunk
from .._sets import take
from .theta import Bounds, Oracle


def projection_gap(model: Model, _: tuple[()], lane: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """Kernel: u projected on the piece of a sparse point, how much nearer another might be, and the total's price."""
    (u, index, z), feasible = lane, model.feasible
    z = feasible.piece(index, z).project(take(u, index))
    relaxed = feasible.relax(u, feasible.spread(index, z), jnp.zeros((), u.dtype))
    return z, -relaxed.bound, relaxed.shift


def nearest(oracle: Oracle, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`project`, made exact where a total leaves a duality gap: it is θ_L for the one slope x − u."""
    engine = oracle.engine
    (index, z), size = project(engine, u), projection_chunk(engine)
    if engine.feasible.total is None:
        return index, z
    z, gap, shift = engine.map(projection_gap, (), (u, index, z), size)
    noise = engine.eps**0.75 * ((u * u).sum(axis=1) + (z * z).sum(axis=1))
    for i in np.flatnonzero(gap > noise):
        x, zero = engine.dense(index[i, None], z[i, None]), np.zeros(())
        bounds = Bounds(index[i], z[i], zero, -gap[i], np.ones(1), shift[i], noise[i])
        index[i], z[i], _ = oracle.ask(engine.feasible, x[0], x - u[i], 1.0, bounds)
    return index, engine.map(projection_gap, (), (u, index, z), size)[0]
