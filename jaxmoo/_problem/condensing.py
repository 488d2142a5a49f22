"""Quadratic outputs as matrices, with which the search calls no kernel, and passes over no row of data again."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import Engine, Quadratics, Task
from .._program import trace
from . import judge

_MOST_ENTRIES = 3e7  # in the Hessians
_LEAST_ROWS = 1000  # with fewer, the rows cost less than the rest of a step
_FAR = 2.0**80  # from there, the gradient at 0 is below the rounding of the Hessian's column
_FEW_VARIABLES = 256  # with more, wider calls are worth a kernel of their own
_FORM = "the condensed form"
_NEARLY_PERFECT = 1e-5  # a least value below this share of that at 0 would lose too many digits to cancellation


def _expanded(x: Array, constant: Array, slope: Array, hessian: Array, *factored: Array) -> list[Array]:
    f = constant + slope @ x + 0.5 * ((hessian @ x) @ x)
    return [f + 0.5 * jnp.sum((factored[0] @ x - factored[1]) ** 2, axis=1) if factored else f]


def condensed(task: Task) -> Task | None:
    """The task with its matrices, if it is provably quadratic; and with a program made of those, if that is cheaper."""
    program, n = task.program.joint or task.program, task.program.n
    if not (program.quadratic and task.dtype == np.float64 and program.m * n * n <= _MOST_ENTRIES):
        return None
    engine = Engine(task)
    f, jacobian = engine.slopes(np.vstack([np.zeros(n), _FAR * np.eye(n)]), 8 if n <= _FEW_VARIABLES else 64)
    scale = np.append(np.ones(engine.m), engine.walls.size if engine.walls else [])  # of what kernels give
    constant, slope, hessian = f[0], jacobian[0], np.moveaxis(jacobian[1:] - jacobian[0], 0, 1) / _FAR
    hessian, x = (hessian + hessian.mT) / 2, np.random.default_rng(0).standard_normal((2, n))
    pulls = (hessian @ x.T).transpose(2, 0, 1)
    values, jacobians = constant + np.einsum("kja,ka->kj", slope + pulls / 2, x), slope + pulls
    if not (np.isfinite(values).all() and judge.agrees(task, _FORM, x, values, jacobians)):
        return None
    task = task._replace(quadratics=Quadratics.of(constant, slope, hessian).rescaled(np.ones(n), 1 / scale))
    tall = task.limits is None and program.rows_read(min(task.feasible.width, n - 1)) >= max(_LEAST_ROWS, 1.5 * n)
    return _from_matrices(engine, task, constant.copy(), slope.copy(), hessian) if tall else task


def _from_matrices(engine: Engine, task: Task, constant: np.ndarray, slope: np.ndarray, hessian: np.ndarray) -> Task:
    """With a program for the paper's stages that reads only matrices, if that keeps its digits at the minimisers."""
    m, n = slope.shape
    factor, target, trials = np.zeros((m, n, n)), np.zeros((m, n)), [np.random.default_rng(0).standard_normal((n,))]
    for j in np.flatnonzero(slope.any(axis=1) & (np.diagonal(hessian, axis1=1, axis2=2) >= 0).all(axis=1)):
        length = np.sqrt(np.where(hessian[j].diagonal() > 0, hessian[j].diagonal(), 1))
        balanced = hessian[j] / length / length[:, None]
        trials.append(centre := -np.linalg.solve(balanced + n * engine.eps * np.eye(n), slope[j] / length) / length)
        if abs(constant[j] + slope[j] @ centre / 2) >= _NEARLY_PERFECT * abs(constant[j]):
            continue
        # About its minimiser, as a sum of squares, the objective keeps its digits where it is nearly 0.
        values, vectors = np.linalg.eigh(balanced)
        if values[0] >= -n * engine.eps * values[-1]:
            factor[j] = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * length
            least, gradient = (part[0, j] for part in engine.slopes(centre[None]))
            constant[j], slope[j], hessian[j], target[j] = least - gradient @ centre, gradient, 0, factor[j] @ centre
    traced = trace(_expanded, n, task.dtype, [constant, slope, hessian, *([factor, target] if factor.any() else [])])
    small, x = task._replace(**traced.rewritten._asdict()), np.array(trials)
    return small if judge.agrees(task, _FORM, x, *Engine(small).slopes(x)) else task
