"""The results of the building blocks, and the way from an engine's units back to the user's."""

import dataclasses
import time
from typing import Any, NamedTuple

import numpy as np

from .._common import NON_FINITE, TIME_LIMIT, Status, warn
from .._engine import Cloud, Engine
from .._inputs import signed
from .._problem import Problem, reference_task_of, structure_of
from .._results import Front


class Direction(NamedTuple):
    """The optimal value of a direction problem, never above 0, and a direction (n,) that reaches it.

    Example:
        >>> import jax.numpy as jnp, jaxmoo
        >>> problem = jaxmoo.Problem(lambda x: jnp.sum((x - 1) ** 2) / 2, n=2, s=2)
        >>> value, d = jaxmoo.theta(problem, [3, 1])
        >>> value, d
        (-2.0, array([-2.,  0.]))
    """

    value: float
    d: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """One row for each start, in order.

    Attributes:
        x: (k, n) the feasible points reached.
        f: (k, m) their objective values.
        status: (k,) why each start ended, as `Status` members.
        iterations: (k,) the steps that each took.
        gurobi_calls: The number of models that Gurobi solved.

    Example:
        >>> import jaxmoo
        >>> points = jaxmoo.mosd(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0), starts=4)
        >>> points
        Points(4 converged; 0 Gurobi calls)
        >>> points.x.shape, points.f.shape
        ((4, 10), (4, 2))
    """

    x: np.ndarray
    f: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    gurobi_calls: int = 0

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status in Status if (count := (self.status == status).sum()))
        return f"Points({counts}; {self.gurobi_calls} Gurobi calls)"


class Ended(NamedTuple):
    """Sparse points, and how their lanes ended."""

    index: Any
    z: Any
    status: Any
    iterations: Any


def to_points(problem: Problem, engine: Engine, lanes: Any) -> Points:
    """From lanes with `index`, `z`, `status` and `iterations`, on an engine that was not rescaled."""
    x = engine.dense(lanes.index, lanes.z) + 0.0
    f = Engine(reference_task_of(problem)).evaluate(x)
    codes = np.where(np.isfinite(f).all(axis=1), np.where(lanes.status < 0, TIME_LIMIT, lanes.status), NON_FINITE)
    return Points(
        x,
        signed(f, problem.maximize),
        np.array(list(Status), object)[codes],
        lanes.iterations.astype(int),
        engine.gurobi_calls,
    )


def warn_unbounded(problem: Problem, objectives: np.ndarray) -> None:
    """Warn the caller of a public call."""
    labels = problem.objective_names or [f"f{j + 1}" for j in range(problem.m)]
    names = " and ".join(f"{j} ({labels[j]})" for j in objectives)
    warn(
        f"Objective {names} is unbounded{'' if problem.maximize else ' below'}, "
        "so this is a finite part of the front. Give bounds."
    )


def to_front(problem: Problem, engine: Engine, points: Cloud, status: Status, gurobi_calls: int) -> Front:
    """From nondominated points in the user's units."""
    return Front(
        points.index,
        points.z + 0.0,
        signed(points.f, problem.maximize),
        engine.n,
        status=status,
        gurobi_calls=gurobi_calls,
        seconds=time.perf_counter() - engine.began,
        maximize=problem.maximize,
        tree=structure_of(problem),
        names=problem.names,
        objective_names=problem.objective_names,
    )
