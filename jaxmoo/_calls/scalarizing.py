"""`scalarize`: weighted sums of the objectives, as a public call."""

import contextlib
from typing import Any

import numpy as np

from .._common import public
from .._engine import Engine, Stop, rows
from .._gurobi import Gurobi
from .._inputs import alignment, checks
from .._paper import weighted_sums
from .._problem import Problem, task_of
from .answers import Points, to_points
from .constrained import refuse_constraints

_INDISTINCT = 60
"""Past a ratio of 2 to this power the smaller weight is lost to rounding, so those rows share one solve."""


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
    engine, solver = Engine(task_of(problem), time_limit), checks.one_of(solver, "solver", weighted_sums.SOLVERS)
    refuse_constraints(engine, "scalarize")
    n, m = problem.n, problem.m
    if weights is None:
        checks.fits(2 * n, n, "The default weights")
        weights = (
            weighted_sums.pairs(np.clip(np.arange(-n, n) + 0.5, -_INDISTINCT, _INDISTINCT))
            if m == 2
            else weighted_sums.grid(m, 2 * n, n)
        )
    objectives = problem.objective_names or [f"f{j + 1}" for j in range(m)]
    weights = np.atleast_2d(alignment.vectors(weights, objectives, "weights"))
    if weights.ndim != 2 or weights.shape[1] != m or not len(weights):
        raise ValueError(f"weights has shape {weights.shape}; give (k, {m}), one row for each weighted sum.")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any(axis=1).all()):
        raise ValueError("weights must be finite and not negative, with a positive one in each row.")
    checks.fits(len(weights), n, "weights")
    weighted_sums.check(engine, solver)
    weights = weights / weights.max(axis=1, keepdims=True)
    distinct, which = np.unique(weights / weights.sum(axis=1, keepdims=True), axis=0, return_inverse=True)
    lanes = weighted_sums.begin(engine, distinct)
    with Gurobi() as gurobi, contextlib.suppress(Stop):
        weighted_sums.run(engine, gurobi, solver, lanes, thorough=True)
    engine.gurobi_calls += gurobi.calls
    return to_points(problem, engine, rows(lanes, which.ravel()))
