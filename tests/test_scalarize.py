import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import quadratics, small_problem
from scipy.optimize import minimize_scalar

import jaxmoo

WEIGHTS = np.array([[1, 0], [1, 2.0**-50], [1, 0.3], [1, 2], [1, 2.0**50], [0, 1]])


def best_sum(args, s, weights, **constraints):
    q, c = (np.tensordot(weights / weights.sum(), part, 1)[None] for part in args)
    if not constraints:
        return oracles.exact_front(q, c, s)[0, 0]
    return oracles.best_on_ray(q, c, s, np.zeros(1), np.ones(1), **constraints)


def test_miqp_matches_enumeration_at_any_weights():
    problem = small_problem()
    points = jaxmoo.scalarize(problem, weights=WEIGHTS)
    assert (points.status == "converged").all() and points.gurobi_calls
    for weights, f in zip(WEIGHTS, points.f):
        assert weights @ f / weights.sum() == pytest.approx(best_sum(problem.args, 3, weights), abs=1e-10)


@pytest.mark.parametrize("kind", ["buy-in, total, free", "groups, bounds, total"])
def test_miqp_keeps_constraints(kind):
    args, constraints = oracles.random_data(6, 2, 0), oracles.random_constraints(kind, np.random.default_rng(1))
    points = jaxmoo.scalarize(jaxmoo.Problem(quadratics, 6, 2, args=args, **constraints), weights=WEIGHTS[1:5])
    oracles.assert_feasible(points.x, 2, **constraints)
    for weights, f in zip(WEIGHTS[1:5], points.f):
        assert weights @ f / weights.sum() == pytest.approx(best_sum(args, 2, weights, **constraints), abs=1e-7)


def test_default_weights_are_the_papers():
    problem = small_problem()
    papers = np.column_stack([np.ones(20), 2 ** (np.arange(-10, 10) + 0.5)])
    default, given = (jaxmoo.scalarize(problem, solver="gss", weights=weights) for weights in (None, papers))
    np.testing.assert_allclose(default.x, given.x, atol=1e-9)
    grid = jaxmoo._scalar.grid(3, 10, 1)
    assert sorted(map(tuple, (3 * grid).round())) == [(i, j, 3 - i - j) for i in range(4) for j in range(4 - i)]


def test_gss_ends_where_no_coordinate_move_helps():
    rng = np.random.default_rng(0)
    signed = rng.normal(size=(40, 6)) @ rng.normal(size=(6, 6)) + 0.3

    def objectives(w, xp=jnp):
        return xp.stack([xp.logaddexp(0, -signed @ w).mean(), w @ w / 2])

    points = jaxmoo.scalarize(jaxmoo.Problem(objectives, 6, 2), solver="gss", weights=WEIGHTS[1:5])
    assert (points.status == "converged").all()
    oracles.assert_feasible(points.x, 2)
    for weights, x in zip(WEIGHTS[1:5] / WEIGHTS[1:5].sum(axis=1, keepdims=True), points.x):
        for i in np.flatnonzero(x):
            for unit in np.eye(6):
                base = np.where(np.arange(6) == i, 0, x)
                line = minimize_scalar(lambda t, w=weights, b=base, u=unit: w @ objectives(b + t * u, np))
                assert line.fun >= weights @ objectives(x, np) - 1e-9


def test_gss_keeps_bounds_and_a_free_variable():
    target = np.array([3.0, -2, 1, 0.1])
    problem = jaxmoo.Problem(lambda x: jnp.sum((x - target) ** 2), 4, 1, bounds=(-0.5, 2), free=[3])
    np.testing.assert_allclose(jaxmoo.scalarize(problem, solver="gss").x, [[2, 0, 0, 0.1]], atol=1e-9)


@pytest.mark.parametrize("method", ["miqp", "gss", "moiht", "mospd"])
def test_solve_with_each_phase_one(method):
    problem = small_problem()
    front = jaxmoo.solve(problem, method=method, explore=False, points=200)
    oracles.assert_valid(problem, front)
    assert oracles.quality(front.f, oracles.exact_front(*problem.args, 3))[0] > 0.9


@pytest.mark.parametrize("solver", ["miqp", "gss"])
def test_time_limit(solver):
    points = jaxmoo.scalarize(small_problem(), solver=solver, time_limit=0)
    assert len(points) == 20 and (points.status == "time_limit").all()
    oracles.assert_feasible(points.x, 3)


def test_refusals():
    huber = jaxmoo.Problem(lambda x: (x @ x, jnp.sum(jnp.where(jnp.abs(x) < 50, x**2, 100 * jnp.abs(x) - 2500))), 3, 1)
    for call in (jaxmoo.scalarize, lambda problem: jaxmoo.solve(problem, method="miqp")):
        with pytest.raises(ValueError, match="objective 1 is not quadratic"):
            call(huber)
    with pytest.raises(RuntimeError, match=r"licence.*'gss'"):
        jaxmoo.scalarize(jaxmoo.Problem(lambda x: jnp.sum((x - 1) ** 2), 150, 2))
    for name, value in {"total": 1, "min_size": 0.1, "groups": np.arange(10) // 2}.items():
        with pytest.raises(ValueError, match=name):
            jaxmoo.scalarize(small_problem(**{name: value}), solver="gss")
    for weights in ([[1, -1]], [[0, 0]], [[1, 2, 3]]):
        with pytest.raises(ValueError, match="weights"):
            jaxmoo.scalarize(small_problem(), weights=weights)
