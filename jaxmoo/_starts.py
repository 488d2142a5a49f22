"""Starting points: the user's, checked, or drawn at random, and projected on the feasible set."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _checks, _numbers, _points
from ._archive import Cloud
from ._engine import Engine
from ._feasible import take
from ._front import Front
from ._model import Model
from ._problem import Problem
from ._theta import Bounds, Oracle


def projection(model: Model, _: tuple[()], u: Array) -> tuple[Array, Array]:
    """Kernel: the nearest feasible point."""
    return model.feasible.project(u)


def project(engine: Engine, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sparse feasible points (k, w) from dense ones (k, n). A feasible point stays as it is."""
    index, z = engine.map(projection, (), u, _chunk(engine))
    return index, z


def projection_gap(model: Model, _: tuple[()], lane: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """Kernel: u projected on the piece of a sparse point, how much nearer another might be, and the total's price."""
    (u, index, z), feasible = lane, model.feasible
    z = feasible.piece(index, z).project(take(u, index))
    relaxed = feasible.relax(u, feasible.spread(index, z), jnp.zeros((), u.dtype))
    return z, -relaxed.bound, relaxed.shift


def nearest(oracle: Oracle, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`project`, made exact where a total leaves a duality gap: it is θ_L for the one slope x − u."""
    engine = oracle.engine
    (index, z), size = project(engine, u), _chunk(engine)
    if engine.feasible.total is None:
        return index, z
    z, gap, shift = engine.map(projection_gap, (), (u, index, z), size)
    noise = engine.eps**0.75 * ((u * u).sum(axis=1) + (z * z).sum(axis=1))
    for i in np.flatnonzero(gap > noise):
        x, zero = engine.dense(index[i, None], z[i, None]), np.zeros(())
        bounds = Bounds(index[i], z[i], zero, -gap[i], np.ones(1), shift[i], noise[i])
        index[i], z[i], _ = oracle.ask(engine.feasible, x[0], x - u[i], 1.0, bounds)
    return index, engine.map(projection_gap, (), (u, index, z), size)[0]


def _chunk(engine: Engine) -> int:
    return engine.chunk(16, 100 * engine.n, 16 * engine.n)


def generator(seed: Any, *stream: int) -> np.random.Generator:
    """Independent random numbers for each use of a seed."""
    return np.random.default_rng([_checks.whole(seed, "seed", 0), *stream])


def checked(problem: Problem, starts: Any) -> int | np.ndarray:
    """A count, or finite points (k, n)."""
    if isinstance(starts, numbers.Number):
        count = _checks.whole(starts, "starts", 1, _checks.MAX_STARTS)
        _checks.fits(count * problem.m, problem.n, "starts")
        return count
    if isinstance(starts, Front):
        _checks.fits(len(starts), starts.n, "starts")
    try:
        x = np.atleast_2d(_points.read(starts, problem, "starts"))
    except TypeError as error:
        raise TypeError(f"starts must be a count, points (k, {problem.n}) or an earlier result. {error}") from None
    if x.ndim != 2 or x.shape[1] != problem.n or not len(x):
        raise ValueError(f"starts has shape {x.shape}; give (k, {problem.n}), one row for each start.")
    if (bad := ~np.isfinite(x).all(axis=0)).any():
        variable = f"variable {bad.argmax()}" if problem.names is None else repr(problem.names[bad.argmax()])
        raise ValueError(f"starts holds NaN or infinity for {variable}; give finite points.")
    checked(problem, len(x))
    return _numbers.narrowed(x, problem.dtype, "starts")


def box_limits(box: Any) -> tuple[float, float]:
    """The checked ends of a start box."""
    _numbers.refuse_mask(box, "box")
    if np.shape(box) != (2,) or not np.isfinite(box).all() or box[0] >= box[1]:
        raise ValueError(f"box must be two finite numbers (low, high); got {box!r}.")
    return float(box[0]), float(box[1])


def draw(engine: Engine, count: int, rng: np.random.Generator, box: tuple[float, float]) -> np.ndarray:
    """Dense points (count, n), uniform in the box."""
    return rng.uniform(*box, (count, engine.n)).astype(engine.dtype)


def scatter(engine: Engine, corners: Cloud, count: int, rng: np.random.Generator) -> np.ndarray:
    """Dense points (count, n) in boxes of many sizes, along and beyond the span of the front's corners.

    Descent only reaches points that dominate its start, so starts in one box all end in the middle of the front.
    """
    k = len(corners.f)
    shares = (1 + 0.2 * k) * rng.dirichlet(np.full(k, 0.5), count) - 0.2
    sizes = np.exp(rng.uniform(np.log(0.3), np.log(3), (count, 1))) / np.sqrt(engine.width)
    return shares @ engine.dense(corners.index, corners.z) + sizes * draw(engine, count, rng, (-1, 1))
