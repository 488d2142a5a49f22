"""Each competitor, as a function for a fresh process. The peers' clocks start after their imports."""

import functools
import time
from typing import Any

import numpy as np

from .._generated import Task

Trace = list[tuple[float, np.ndarray]]
"""Seconds, and the points (k, n) held by then. The last entry is the result."""

SWEEP = 50
POPULATION = 200


def ours(task: Task, seconds: float, explore: bool) -> dict[str, Trace]:
    """With no time limit. Cold counts the import and compiling; warm builds and solves the problem again."""
    began, found = time.perf_counter(), {}
    import jax.numpy as jnp

    import jaxmoo

    for state in "cold", "warm":
        problem = jaxmoo.Problem(functools.partial(task.function, jnp), task.n, task.s, args=task.data)
        front = jaxmoo.solve(problem, explore=explore, progress=False)
        found[state] = [(time.perf_counter() - began, front.x)]
        began = time.perf_counter()
    if explore:  # what the sweeps' count of points costs by itself
        front = jaxmoo.solve(problem, points=SWEEP, progress=False)
        found[f"{SWEEP} points"] = [(time.perf_counter() - began, front.x)]
    return found


def _weights(task: Task) -> np.ndarray:
    """Even weights for two like objectives, and a ridge path for a loss against a norm."""
    ratio = np.geomspace(1e-4, 1e2, SWEEP)
    second = np.linspace(0, 1, SWEEP) if task.is_quadratic else ratio / (1 + ratio)
    return np.column_stack([1 - second, second])


def gurobi(task: Task, seconds: float) -> dict[str, Trace]:
    """One MIQP for each weight, started from the one before, with an equal share of the time that is left."""
    import gurobipy as gp

    began, points, trace = time.perf_counter(), [], []
    with gp.Env(params={"OutputFlag": 0}) as env:
        for done, weights in enumerate(_weights(task)):
            Q, c = (np.tensordot(weights, array, 1) for array in task.data)
            # The minimiser on any support has xᵀQx ≤ cᵀQ⁻¹c, which bounds each coordinate.
            inverse = np.linalg.inv(Q)
            reach = np.sqrt(c @ inverse @ c * np.diag(inverse))
            with gp.Model(env=env) as model:
                x, on = model.addMVar(task.n, -reach, reach), model.addMVar(task.n, vtype=gp.GRB.BINARY)
                model.addConstr(x <= reach * on)
                model.addConstr(-x <= reach * on)
                model.addConstr(on.sum() <= task.s)
                model.setObjective(x @ (Q / 2) @ x - c @ x)
                if points:
                    on.Start = (points[-1] != 0).astype(float)
                model.Params.TimeLimit = max((began + seconds - time.perf_counter()) / (SWEEP - done), 1e-3)
                model.optimize()
                if model.SolCount:
                    points.append(np.where(on.X > 0.5, x.X, 0))
            trace.append((time.perf_counter() - began, np.reshape(points, (-1, task.n))))
    return {"": trace}


def skscope(task: Task, seconds: float) -> dict[str, Trace]:
    """ScopeSolver for each weight, the ends first and then the widest gap, until the time is up."""
    import jax
    import jax.numpy as jnp
    from skscope import ScopeSolver

    def weighted(x: Any, given: Any) -> Any:
        weights, data = given
        return weights @ task.function(jnp, x, data)

    jax.config.update("jax_enable_x64", True)
    order = [0, SWEEP - 1]
    while len(order) < SWEEP:
        order.append(int(np.abs(np.arange(SWEEP)[:, None] - order).min(axis=1).argmax()))
    began, points, trace = time.perf_counter(), [], []
    data = jax.device_put(task.data)
    for weights in _weights(task)[order]:
        solver = ScopeSolver(task.n, task.s)
        points.append(np.array(solver.solve(weighted, (jnp.asarray(weights), data), jit=True)))
        trace.append((time.perf_counter() - began, np.array(points)))
        if trace[-1][0] >= seconds:
            break
    return {"": trace}


def nsga2(task: Task, seconds: float) -> dict[str, Trace]:
    """NSGA-II in a box. A genome stands for its s largest entries, and a generation is one compiled call."""
    import jax
    import jax.numpy as jnp
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem

    jax.config.update("jax_enable_x64", True)
    data = jax.device_put(task.data)
    batch = jax.jit(jax.vmap(functools.partial(task.function, jnp), in_axes=(0, None)))

    def sparse(genomes: np.ndarray) -> np.ndarray:
        kept = np.argpartition(-np.abs(genomes), task.s - 1, axis=1)[:, : task.s]
        x, row = np.zeros_like(genomes), np.arange(len(genomes))[:, None]
        x[row, kept] = genomes[row, kept]
        return x

    class Thresholded(Problem):
        def _evaluate(self, genomes: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = np.array(batch(sparse(genomes), data))

    began, elapsed = time.perf_counter(), 0.0
    trace: Trace = []
    search = NSGA2(pop_size=POPULATION, eliminate_duplicates=False)
    problem = Thresholded(n_var=task.n, n_obj=2, xl=-task.reach, xu=task.reach)
    search.setup(problem, termination=("n_gen", 10**9), seed=0)
    while elapsed < seconds:
        search.next()
        elapsed = time.perf_counter() - began
        if not trace or elapsed >= min(1.3 * trace[-1][0], seconds):
            trace.append((elapsed, sparse(search.opt.get("X"))))
    return {"": trace}


SOLVERS = {
    "jaxmoo": functools.partial(ours, explore=True),
    "jaxmoo-no-explore": functools.partial(ours, explore=False),
    "gurobi": gurobi,
    "skscope": skscope,
    "nsga2": nsga2,
}
