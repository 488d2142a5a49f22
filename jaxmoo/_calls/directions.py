"""The paper's stationarity measures and Lipschitz constants, for one problem as given."""

from typing import Any

import numpy as np

from .. import _paper
from .._common import public
from .._engine import Engine
from .._gurobi import Gurobi
from .._inputs import checks, numeric, tables
from .._local import starting
from .._paper import Oracle, directions, with_rows
from .._problem import Problem, given_points, task_of
from .._sets import compress, violation
from .answers import Direction
from .constrained import expanded, refuse_constraints

_NOT_FINITE = "The gradients are not finite at x, so no direction exists there."


def _point(problem: Problem, engine: Engine, x: Any) -> np.ndarray:
    x = numeric.narrowed(given_points.read(x, problem, "x"), problem.dtype, "x")
    x = x[0] if x.shape == (1, engine.n) else x
    if x.shape != (engine.n,) or not np.isfinite(x).all():
        raise ValueError(f"x must be {engine.n} finite numbers; got an array of shape {x.shape}.")
    # Limits are rounded inwards, so a point given on one may be a rounding outside it.
    feasible = engine.feasible
    inside = np.clip(np.sign(x) * np.maximum(np.abs(x), feasible.least), feasible.low, feasible.high)
    x = np.where(np.abs(inside - x) <= 2 * engine.eps * np.abs(x), inside, x)
    if reason := violation(feasible, x):
        raise ValueError(f"x must be feasible, but {reason}.")
    refuse_constraints(engine, "A direction", linear_too=False)
    if engine.limits and (broken := engine.broken(x[None])[0]).any():
        raise ValueError(f"x must be feasible, but it breaks {engine.limits.names[broken.argmax()]}.")
    return x


def _indices(values: Any, count: int, name: str) -> np.ndarray:
    numeric.refuse_mask(values, name)
    values = tables.plain(values)
    array = np.array(list(values) if np.iterable(values) else [values])
    if array.size and (array.ndim != 1 or array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        raise ValueError(f"{name} must be indices from 0 to {count - 1}; got {values!r}.")
    return np.isin(np.arange(count), array)


def _jacobian(engine: Engine, x: np.ndarray) -> np.ndarray:
    if not np.isfinite(jacobian := expanded(engine, x)[1]).all():
        raise ValueError(_NOT_FINITE)
    return jacobian


def _to(x: np.ndarray, L: float, value: float, target: np.ndarray) -> Direction:
    if value == np.inf:
        raise RuntimeError("The direction could not be made to keep the constraints. Rescale them to similar sizes.")
    return Direction(L * value, target - x) if value < 0 else Direction(0.0, 0 * x)


def _exact(problem: Problem, x: Any, L: float, local: bool) -> Direction:
    engine = Engine(task_of(problem))
    x = _point(problem, engine, x)
    with Gurobi() as gurobi:
        if engine.rows:
            feasible = engine.feasible.around(x) if local else engine.feasible
            return _to(x, L, *with_rows.over_supports(engine, gurobi, feasible, x, _jacobian(engine, x) / L))
        bounds, finite = directions(Oracle(engine, gurobi, "exact"), *compress(engine.feasible, x[None]), L, local)
    if not finite[0]:
        raise ValueError(_NOT_FINITE)
    return Direction(float(bounds.upper[0]), bounds.x[0, : engine.n] - x)


@public
def theta(problem: Problem, x: Any) -> Direction:
    """Pareto stationarity, the paper's (4): the best direction that keeps the nonzeros of a feasible x in play.

    Raises:
        RuntimeError: Gurobi is needed to prove the answer, and its licence does not allow that.

    Example:
        >>> import jax.numpy as jnp, jaxmoo
        >>> problem = jaxmoo.Problem(lambda x: jnp.sum((x - jnp.array([1.0, 3.0])) ** 2) / 2, n=2, s=1)
        >>> jaxmoo.theta(problem, [0, 0])
        Direction(value=-4.5, d=array([0., 3.]))
    """
    return _exact(problem, x, 1.0, local=True)


@public
def theta_l(problem: Problem, x: Any, L: float) -> Direction:
    """L-stationarity, the paper's (6): the least max_j ∇f_j·d + (L/2)‖d‖² over all d that keep x + d feasible.

    Raises:
        RuntimeError: Gurobi is needed to prove the answer, and its licence does not allow that.

    Example:
        >>> import jax.numpy as jnp, jaxmoo
        >>> problem = jaxmoo.Problem(lambda x: jnp.sum((x - jnp.array([1.0, 3.0])) ** 2) / 2, n=2, s=1)
        >>> jaxmoo.theta_l(problem, [1, 0], L=1)
        Direction(value=-4.0, d=array([-1.,  3.]))
    """
    return _exact(problem, x, checks.positive(L, "L"), local=False)


@public
def theta_j(problem: Problem, x: Any, support: Any, objectives: Any = None) -> Direction:
    """Steepest descent on a support, the paper's (5), for all objectives or for those whose indices are given.

    Variables outside `support` do not move.

    Example:
        >>> import jax.numpy as jnp, jaxmoo
        >>> problem = jaxmoo.Problem(lambda x: jnp.sum((x - jnp.array([1.0, 3.0])) ** 2) / 2, n=2, s=1)
        >>> jaxmoo.theta_j(problem, [0, 0], support=[0])
        Direction(value=-0.5, d=array([1., 0.]))
    """
    engine = Engine(task_of(problem))
    x, moving = _point(problem, engine, x), _indices(support, engine.n, "support")
    aim = np.ones(engine.m, bool) if objectives is None else _indices(objectives, engine.m, "objectives")
    if not aim.any():
        raise ValueError("objectives is empty; give the index of at least one.")
    used = moving | (x != 0)
    if (count := int((engine.feasible.per_unit(used) > 0).sum())) > engine.feasible.s:
        raise ValueError(f"support and the nonzeros of x make {count} together, and s is {problem.s}.")
    (index,), _ = compress(engine.feasible, used[None])
    z, moving = np.append(x, 0).astype(x.dtype)[index], np.append(moving, False)[index]
    slopes = np.where(aim[:, None] & moving, engine.local_slopes(index[None], z[None]).jacobian[0, : engine.m], 0)
    if not np.isfinite(slopes).all():
        raise ValueError(_NOT_FINITE)
    return _to(x, 1.0, *with_rows.on_support(engine, x, engine.dense(index[None], slopes), index, z, moving, aim))


def constants(engine: Engine, seed: int) -> np.ndarray:
    """(m,) Lipschitz estimates from the feasible point nearest 0 and three random ones."""
    rng = starting.generator(seed, 1)
    u = starting.draw(engine, 3, rng, (-1.0, 1.0)) * np.array([[0.3], [1], [1]], engine.dtype)
    x = engine.dense(*starting.project(engine, np.vstack([0 * u[:1], u])))
    return _paper.lipschitz.estimate(engine, x, rng, 300)


@public
def lipschitz(problem: Problem, *, seed: int = 0) -> np.ndarray:
    """Estimates (m,) of the Lipschitz constant of each gradient, with no safety factor.

    Each is the largest |eigenvalue| of the Hessian at the feasible point nearest 0 and at three random ones,
    leaving out any where it is infinite. That is exact for a quadratic, and otherwise an estimate from below.

    Example:
        >>> import jaxmoo
        >>> jaxmoo.lipschitz(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)).round(3)
        array([10., 10.])
    """
    result = constants(Engine(task_of(problem)), seed)
    if np.isnan(result).any():
        raise ValueError(
            "A Hessian is not finite at any point tried. Give bounds that keep x in the objectives' domain."
        )
    return result
