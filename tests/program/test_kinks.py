"""Kinked objectives against linear programs on every support, and their stand-ins against the functions themselves."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from oracles import assert_valid
from scipy.optimize import linprog

import jaxmoo
from jaxmoo._program import precision

A = np.random.default_rng(0).normal(size=(12, 4))
WEIGHTS = np.append(np.zeros(8), [0.5, 1, 1, 1])

KINKED = {
    "abs": lambda r: jnp.abs(r).sum(),
    "maximum": lambda r: jnp.maximum(0, 1 - r).mean() - jnp.minimum(r, r[::-1]).sum(),
    "relu": lambda r: jax.nn.relu(r).sum() + jax.nn.leaky_relu(r[:3]).sum(),
    "clip": lambda r: jnp.clip(r, -0.5, 0.5).sum() + lax.clamp(-0.2, r, np.inf).sum(),
    "max": lambda r: r.max() - r.reshape(3, 4).min(axis=1).sum(),
    "norms": lambda r: jnp.linalg.norm(r, 1) + jnp.linalg.norm(r, np.inf),
    "group norms": lambda r: jnp.linalg.norm(r.reshape(6, 2), axis=1).sum(),
    "sort": lambda r: jnp.sort(r)[-3:].mean() + jnp.sort(r, descending=True)[:5].sum(),
    "weighted sort": lambda r: WEIGHTS @ jnp.sort(r),
    "sorted rows": lambda r: jnp.sort(r.reshape(2, 6))[:, -2:].sum(),
    "rows with their own weights": lambda r: (np.eye(6)[[5, 4]] * jnp.sort(r.reshape(2, 6))).sum(),
    "squared tail": lambda r: (jnp.sort(r)[-3:] ** 2).sum(),
    "median": jnp.median,
    "median with gaps": lambda r: jnp.nanmedian(jnp.where(np.arange(12) % 4 > 0, r, np.nan)),
    "top_k": lambda r: lax.top_k(r, 4)[0].sum(),
    "where": lambda r: jnp.where(r > 0, 0.9 * r, -0.1 * r).sum() + jnp.where(r[:4] < 1, 1 - r[:4], 0).sum(),
    "step times": lambda r: ((0.9 - (r < 0)) * r).sum() + (jnp.sign(r) * r).sum(),
    "drawdown": lambda r: (lax.cummax(jnp.cumsum(r)) - jnp.cumsum(r)).max(),
    "scan": lambda r: lax.scan(lambda stock, v: (jnp.maximum(stock + v, 0), None), r[0], r[1:])[0],
}
SMOOTH = {
    "logsumexp": lambda r: jax.nn.logsumexp(r) + jax.nn.softplus(r).sum() + jax.nn.log_softmax(r)[0],
    "squared hinge": lambda r: (jnp.maximum(0, 1 - r) ** 2).sum() + (jnp.abs(r) ** 3).sum(),
    "huber": lambda r: jnp.where(jnp.abs(r) < 0.3, r * r / 2, 0.3 * (jnp.abs(r) - 0.15)).sum(),
    "guard": lambda r: jnp.where(r > 0, r * jnp.log(jnp.where(r > 0, r, 1)), 0).sum(),
    "a whole sort": lambda r: jnp.sort(r).sum(),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_stand_in_is_smooth_and_tends_to_the_function(name):
    task = jaxmoo.Problem(lambda x: KINKED[name](A @ x), 4, 4)._task
    program, x = task.program, np.array([0.3, -0.7, 0.2, 0.5])
    with precision(task.dtype):

        def blurred(x, width):
            return program.smooth.dense([*task.data, *(jnp.full(k.kind.shape, width) for k in program.kinks)], x)[0]

        value_and_slope, path = jax.jit(jax.value_and_grad(blurred)), x + np.linspace(0, 2, 401)[:, None] * A[0]
        exact = jax.jit(jax.value_and_grad(lambda x: KINKED[name](A @ x)))(x)
        for ours, theirs in zip(value_and_slope(x, 1e-9), exact):
            np.testing.assert_allclose(ours, theirs, atol=1e-7)
        values, slopes = map(np.array, zip(*(value_and_slope(point, 0.3) for point in path)))
    rates = slopes @ (path[1] - path[0])
    # The trapezoid rule errs to third order on a smooth function, and to first order across a kink.
    np.testing.assert_allclose(np.diff(values), (rates[1:] + rates[:-1]) / 2, atol=2e-5)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_has_no_stand_in(name):
    assert not jaxmoo.Problem(lambda x: SMOOTH[name](A @ x), 4, 4)._task.program.kinks


def test_an_expression_that_is_written_twice_is_one_kink():
    def insensitive(x):
        return jnp.where(jnp.abs(A @ x - 1) > 0.1, jnp.abs(A @ x - 1) - 0.1, 0).sum()

    assert len(jaxmoo.Problem(insensitive, 4, 4)._task.program.kinks) == 1


def worst_kept(x, masks):
    return jnp.max(jnp.abs(A @ x - 1) + masks)


@pytest.mark.parametrize("mask", [-1e9, -np.inf])
def test_a_mask_does_not_set_the_width_of_a_maximum(mask):
    front = jaxmoo.solve(jaxmoo.Problem(worst_kept, 4, 4, args=np.append(np.zeros(8), np.full(4, mask))))
    rows = np.column_stack([np.vstack([A[:8], -A[:8]]), -np.ones(16)])
    least = linprog(np.eye(5)[4], rows, np.repeat([1, -1], 8), bounds=(None, None)).fun
    assert front.f[0, 0] == pytest.approx(least, rel=1e-5)


def least_deviations(design, target, budget):
    """The least Σ|design·w − target| with ‖w‖₁ within the budget."""
    (rows, n), one = design.shape, np.eye(len(design))
    cost, size = np.append(np.zeros(2 * n), np.ones(2 * rows)), np.append(np.ones(2 * n), np.zeros(2 * rows))
    return linprog(cost, size[None], [budget], np.hstack([design, -design, one, -one]), target).fun


@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 1e4), (2, 1e-3)])
def test_absolute_errors_against_the_l1_norm(seed, unit):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(30, 5))
    target = unit * (design @ rng.normal(size=5) + rng.standard_t(2, 30))
    problem = jaxmoo.Problem(
        lambda w, d: (jnp.abs(d[0] @ w - d[1]).sum(), jnp.abs(w).sum()), 5, 2, args=(design, target)
    )
    front = jaxmoo.solve(problem, seed=seed)
    assert_valid(problem, front)
    assert front.status == "converged" and not front.x[-1].any()
    assert np.count_nonzero(front.x[-5]) == 1  # the norm's kink holds the other variable at exactly 0
    supports, extent = list(map(list, itertools.combinations(range(5), 2))), np.ptp(front.f[:, 0])

    def best(budget):
        return min(least_deviations(design[:, each], target / unit, budget / unit) for each in supports) * unit

    assert front.f[0, 0] == pytest.approx(best(1e3 * unit), abs=1e-6 * extent)
    for error, size in front.f[:: len(front) // 6]:
        assert error == pytest.approx(best(size), abs=2e-4 * extent)


def test_cvar_on_the_simplex():
    returns = np.random.default_rng(3).standard_t(4, (60, 6)) * np.linspace(0.01, 0.05, 6) + np.linspace(0, 0.02, 6)
    problem = jaxmoo.Problem(
        lambda w: (lax.top_k(-returns @ w, 6)[0].mean(), -(returns @ w).mean()), 6, 3, bounds=(0, 1), total=1
    )
    front = jaxmoo.solve(problem)
    assert_valid(problem, front, bounds=(0, 1), total=1)
    assert front.status == "converged"

    def least_cvar(own, loss):
        rows = np.vstack(
            [np.hstack([-own, -np.ones((60, 1)), -np.eye(60)]), np.append(-own.mean(axis=0), np.zeros(61))]
        )
        cost, limits = np.r_[0, 0, 0, 1, np.full(60, 1 / 6)], [(0, 1)] * 3 + [(None, None)] + [(0, None)] * 60
        result = linprog(cost, rows, np.append(np.zeros(60), loss), [np.r_[1, 1, 1, np.zeros(61)]], [1], limits)
        return result.fun if result.success else np.inf

    for risk, loss in front.f[:: len(front) // 5]:
        best = min(least_cvar(returns[:, list(each)], loss + 1e-12) for each in itertools.combinations(range(6), 3))
        assert risk == pytest.approx(best, abs=2e-4 * np.ptp(front.f[:, 0]))
