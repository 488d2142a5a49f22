"""The paper's scalarised starts: one weighted sum of the objectives for each row of weights."""

import contextlib
import itertools
import math
from typing import Any

import numpy as np

from . import _alignment, _checks, _gss, _newton, _quadratic, _starts
from ._caller import public
from ._engine import Engine, Stop, rows
from ._gurobi import Gurobi
from ._problem import Problem
from ._results import Points, to_points

SOLVERS = ("miqp", "gss")
_INDISTINCT = 60


def _pairs(exponents: np.ndarray) -> np.ndarray:
    """(1, λ)/(1 + λ) for λ = 2^exponent."""
    return 1 / (1 + 2.0 ** (exponents[:, None] * np.array([1, -1])))


def grid(m: int, count: int, widest: float) -> np.ndarray:
    """About `count` rows of weights: for two objectives, ratios from 2^-widest to 2^widest; else an even grid."""
    if m == 1:
        return np.ones((1, 1))
    if m == 2:
        return _pairs((np.arange(count) + 0.5 - count / 2) * min(1, 2 * widest / count))
    parts = next(parts for parts in itertools.count(1) if math.comb(parts + m - 1, m - 1) >= count)
    cuts = np.array(list(itertools.combinations_with_replacement(range(parts + 1), m - 1)))
    return np.diff(cuts, axis=1, prepend=0, append=parts) / parts


def check(engine: Engine, solver: str) -> None:
    """Refuse a problem that the solver cannot take."""
    feasible = engine.feasible
    if solver == "miqp":
        with engine.unwatched():
            _quadratic.coefficients(engine)
        return
    present = {"total": feasible.total is not None, "groups": feasible.grouped, "min_size": feasible.buy_in}
    if refused := [name for name, found in present.items() if found]:
        raise ValueError(
            f"'gss' moves one variable at a time, so it cannot keep {' or '.join(refused)}. Use 'miqp' for "
            "quadratic objectives, or solve's default method."
        )


def begin(engine: Engine, weights: np.ndarray) -> _newton.Shot:
    """Lanes at the feasible point nearest to 0."""
    with engine.unwatched():
        index, z = _starts.project(engine, np.zeros((1, engine.n)))
        lanes = _newton.weighted_sums(
            np.repeat(index, len(weights), axis=0), np.repeat(z, len(weights), axis=0), weights
        )
        lanes.f[:] = engine.evaluate(engine.dense(index, z))
    return lanes


def run(engine: Engine, gurobi: Gurobi, solver: str, lanes: _newton.Shot, thorough: bool) -> None:
    """Take the lanes to their ends, in place. Unless `thorough`, the costly proof of optimality is cut short."""
    if solver == "miqp":
        _quadratic.run(engine, gurobi, lanes, thorough)
    else:
        _gss.run(engine, lanes, thorough)


@public
def scalarize(
    problem: Problem, *, solver: str = "miqp", weights: Any = None, time_limit: float | None = None
) -> Points:
    """Minimise weighted sums of the objectives over the feasible set, from x = 0.

    Args:
        problem: The problem, taken as given.
        solver: "miqp" is exact, by Gurobi, for quadratic objectives, with any constraints. "gss" is the greedy
            sparse-simplex method of Beck and Eldar (2013), for any objectives, with `bounds` and `free`.
        weights: (k, m), not negative. By default the paper's (1, 2^(i + ½)) for −n ≤ i < n with two objectives,
            and an even grid of about 2n rows with more.
        time_limit: Seconds for all rows. A row that is not finished returns its best point.

    Raises:
        ValueError: The solver cannot take these objectives, this size or one of the constraints.

    Example:
        >>> import jax.numpy as jnp, jaxmoo
        >>> problem = jaxmoo.Problem(lambda x: (jnp.sum((x - jnp.array([1.0, 3.0])) ** 2), x @ x), n=2, s=1)
        >>> jaxmoo.scalarize(problem, weights=[[1, 0], [1, 1]]).x
        array([[0. , 3. ],
               [0. , 1.5]])
    """
    engine, solver = Engine(problem, time_limit), _checks.one_of(solver, "solver", SOLVERS)
    n, m = problem.n, problem.m
    if weights is None:
        _checks.fits(2 * n, n, "The default weights")
        # Past this ratio the smaller weight is lost to rounding, so those rows share one solve.
        weights = _pairs(np.clip(np.arange(-n, n) + 0.5, -_INDISTINCT, _INDISTINCT)) if m == 2 else grid(m, 2 * n, n)
    objectives = problem.objective_names or [f"f{j + 1}" for j in range(m)]
    weights = np.atleast_2d(_alignment.vectors(weights, objectives, "weights"))
    if weights.ndim != 2 or weights.shape[1] != m or not len(weights):
        raise ValueError(f"weights has shape {weights.shape}; give (k, {m}), one row for each weighted sum.")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any(axis=1).all()):
        raise ValueError("weights must be finite and not negative, with a positive one in each row.")
    _checks.fits(len(weights), n, "weights")
    check(engine, solver)
    weights = weights / weights.max(axis=1, keepdims=True)
    distinct, which = np.unique(weights / weights.sum(axis=1, keepdims=True), axis=0, return_inverse=True)
    lanes = begin(engine, distinct)
    with Gurobi() as gurobi, contextlib.suppress(Stop):
        run(engine, gurobi, solver, lanes, thorough=True)
    engine.gurobi_calls += gurobi.calls
    return to_points(engine, rows(lanes, which.ravel()))
