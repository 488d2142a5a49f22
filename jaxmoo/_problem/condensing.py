"""Quadratic objectives as small matrices, so that their rows of data are passed over only at the start."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import Engine, Task
from .._program import precision, trace
from . import judge

_MOST_ENTRIES = 3e7  # in the Hessians
_LEAST_ROWS = 1000  # with fewer, the rows cost less than the rest of a step
_FAR = 2.0**80  # from there, the gradient at 0 is below the rounding of the Hessian's column
_NEARLY_PERFECT = 1e-5  # a least value below this share of that at 0 would lose too many digits to cancellation


def _expanded(x: Array, constant: Array, slope: Array, hessian: Array, *factored: Array) -> list[Array]:
    f = constant + slope @ x + 0.5 * ((hessian @ x) @ x)
    return [f + 0.5 * jnp.sum((factored[0] @ x - factored[1]) ** 2, axis=1) if factored else f]


def condensed(task: Task) -> Task | None:
    """The same objectives in that form, where it is much cheaper."""
    program, n, m = task.program, task.program.n, task.program.m
    suited = program.quadratic and task.limits is None and task.dtype == np.float64 and m * n * n <= _MOST_ENTRIES
    if not suited or program.rows_read(min(task.feasible.width, n - 1)) < max(_LEAST_ROWS, 1.5 * n):
        return None
    engine = Engine(task)

    def at(x: np.ndarray) -> Any:
        return engine.slopes(x)

    f, jacobian = at(np.vstack([np.zeros(n), _FAR * np.eye(n)]))
    constant, slope, hessian = f[0], jacobian[0], np.moveaxis(jacobian[1:] - jacobian[0], 0, 1) / _FAR
    if not (np.isfinite(hessian).all() and np.isfinite(constant).all()):
        return None
    hessian = (hessian + hessian.mT) / 2
    factor, target = np.zeros((m, n, n)), np.zeros((m, n))
    trials = [np.random.default_rng(0).standard_normal(n)]  # and the minimisers, where the most digits cancel
    for j in np.flatnonzero(slope.any(axis=1) & (np.diagonal(hessian, axis1=1, axis2=2) >= 0).all(axis=1)):
        length = np.sqrt(np.where(hessian[j].diagonal() > 0, hessian[j].diagonal(), 1))
        balanced = hessian[j] / length / length[:, None]
        centre = -np.linalg.solve(balanced + n * engine.eps * np.eye(n), slope[j] / length) / length
        trials.append(centre)
        if abs(constant[j] + slope[j] @ centre / 2) >= _NEARLY_PERFECT * abs(constant[j]):
            continue
        # About its minimiser, as a sum of squares, the objective keeps its digits where it is nearly 0.
        values, vectors = np.linalg.eigh(balanced)
        if values[0] >= -n * engine.eps * values[-1]:
            factor[j] = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * length
            least, gradient = (part[0, j] for part in at(centre[None]))
            constant[j], slope[j], hessian[j], target[j] = least - gradient @ centre, gradient, 0, factor[j] @ centre
    traced = trace(_expanded, n, task.dtype, [constant, slope, hessian, *([factor, target] if factor.any() else [])])
    with precision(task.dtype):
        small = task._replace(**traced.rewritten._asdict(), hessians=None if factor.any() else jnp.asarray(hessian))
    return small if judge.agrees(task, small, np.array(trials)) else None
