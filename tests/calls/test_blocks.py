import itertools

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import quadratics, small_problem

import jaxmoo


def gradients(problem, x):
    q, c = problem.args
    return q @ x - c


@pytest.mark.parametrize("m", [2, 3])
def test_exact_follows_the_iterates_of_the_full_miqp(m):
    problem = jaxmoo.Problem(quadratics, 10, 3, args=oracles.random_data(10, m, 1, kappa=2))
    calls = 0
    for steps in (1, 3, 12):
        exact, full = (jaxmoo.moiht(problem, 8, L=2.2, subproblem=mode, max_iter=steps) for mode in ("exact", "full"))
        np.testing.assert_allclose(exact.x, full.x, atol=1e-8)
        np.testing.assert_array_equal(exact.iterations, full.iterations)
        assert exact.gurobi_calls < full.gurobi_calls
        calls += exact.gurobi_calls
    assert calls


@pytest.mark.parametrize("method", [jaxmoo.moiht, jaxmoo.mohyb])
def test_converged_points_are_l_stationary(method):
    problem = small_problem()
    points = method(problem, 4, L=11)
    assert (points.status == "converged").all()
    for x in points.x:
        assert oracles.theta(x, gradients(problem, x), 11, 3) > -1.1e-7


def test_moiht_steps_satisfy_lemma_4_1():
    problem = small_problem()
    path = [jaxmoo.moiht(problem, 16, L=11, max_iter=steps) for steps in range(12)]
    assert path[-1].iterations.max() == 11
    for before, after in itertools.pairwise(path):
        least = ((after.x - before.x) ** 2).sum(axis=1, keepdims=True) * (11 - 10) / 2
        assert (before.f - after.f >= least - 1e-12).all()


def test_moiht_raises_l_where_the_estimate_is_too_small():
    problem = jaxmoo.Problem(lambda x: jnp.sum((x - 1) ** 4 + x**2), 3, 3)
    points = jaxmoo.moiht(problem, [[30.0, -20, 5], [1, 1, 1]], tol=1e-12, max_iter=200_000)
    root = next(r.real for r in np.roots([4, -12, 14, -4]) if abs(r.imag) < 1e-12)
    assert (points.status == "converged").all()
    np.testing.assert_allclose(points.x, root, atol=1e-3)


def test_mosd_keeps_its_support_and_ends_stationary():
    problem = small_problem()
    starts = np.array([[1.0, 0, 0, 2, 0, 0, -1, 0, 0, 0], [0, 3, 0, 0, 0, 0, 0, 0, 0, 1]])
    points = jaxmoo.mosd(problem, starts)
    assert ((points.x != 0) == (starts != 0)).all() and (points.f < problem.evaluate(starts)).all()
    for x in points.x:
        assert oracles.theta(x, gradients(problem, x), 1, np.count_nonzero(x), local=True) > -1.1e-7


def test_mospd_finds_the_largest_entries_of_a_separable_problem():
    target = np.array([0.1, -3, 0.2, 2, 0.3])
    problem = jaxmoo.Problem(lambda x: jnp.sum((x - target) ** 2), 5, 2)
    points = jaxmoo.mospd(problem, 6, tau=0.1, eps=1e-8)
    assert (points.status == "converged").all()
    np.testing.assert_allclose(points.x, np.tile([0, -3, 0, 2, 0], (6, 1)), atol=1e-3)


@pytest.mark.parametrize("method", [jaxmoo.moiht, jaxmoo.mospd, jaxmoo.mohyb, jaxmoo.mosd])
def test_a_bad_start_does_not_spoil_the_others(method):
    problem = jaxmoo.Problem(lambda x: (jnp.sum(x - jnp.log(2 + x)), jnp.sum((x - 1) ** 2)), 3, 2)
    good = [[2.0, 0, 3], [0, 4, 2]]
    mixed = method(problem, [good[0], [-5, 0, 1], good[1]])
    assert list(mixed.status) == ["converged", "non_finite", "converged"]
    np.testing.assert_array_equal(mixed.x[[0, 2]], method(problem, good).x)


@pytest.mark.parametrize("method", [jaxmoo.moiht, jaxmoo.mospd, jaxmoo.mohyb, jaxmoo.mosd])
def test_no_time_returns_the_projected_starts(method):
    points = method(small_problem(), [np.arange(10.0)], time_limit=0)
    assert points.status[0] == "time_limit"
    np.testing.assert_array_equal(points.x[0], [0] * 7 + [7, 8, 9])


@pytest.mark.parametrize("limits", [{}, {"bounds": (0, 1), "total": 1}, {"groups": np.arange(10) // 2}])
def test_mospd_in_one_kernel_takes_the_steps_that_it_takes_beside_its_oracle(monkeypatch, limits):
    problem = small_problem().replace(**limits)
    whole = jaxmoo.mospd(problem, 4)
    monkeypatch.setattr(jaxmoo._paper.mospd, "_LONG", np.inf)
    apart = jaxmoo.mospd(problem, 4)
    np.testing.assert_array_equal(whole.iterations, apart.iterations)
    np.testing.assert_allclose(whole.x, apart.x, atol=1e-9)


def test_mospd_keeps_to_max_iter():
    for most in (0, 1, 13):
        assert jaxmoo.mospd(small_problem(), 4, max_iter=most).iterations.max() == most


def test_sfsd_traces_the_supports_that_it_is_given():
    problem = small_problem()
    q, c = problem.args
    supports = [[0, 1, 2], [3, 5, 7], [2, 6, 9]]
    front = jaxmoo.sfsd(problem, [np.isin(np.arange(10), support) * 1.0 for support in supports], points=1500)
    traced = np.vstack([oracles.exact_front(q[:, j][:, :, j], c[:, j], 3, 3000) for j in supports])
    assert front.status == "converged"
    oracles.assert_valid(problem, front)
    assert set(front.supports) <= set(map(tuple, supports))
    share, gap = oracles.quality(front.f, traced[jaxmoo._engine.nondominated(traced)])
    assert share > 0.9995 and gap < 0.002


def test_sfsd_completes_a_support_along_the_best_direction():
    centres = np.array([[0.1, 3, 0, 2], [0.2, 1, 0, 4]])
    problem = jaxmoo.Problem(lambda x: ((x - centres) ** 2).sum(axis=1), 4, 2)
    assert jaxmoo.sfsd(problem, np.zeros(4), points=20).supports == ((1, 3),)


@pytest.mark.parametrize("kind", ["long-short", "buy-in, total, free", "groups, bounds, total"])
def test_every_block_keeps_the_constraints(kind):
    constraints = oracles.random_constraints(kind, np.random.default_rng(1))
    problem = jaxmoo.Problem(quadratics, 6, 2, args=oracles.random_data(6, 2, 0), **constraints)
    for method in (jaxmoo.mospd, jaxmoo.mosd, jaxmoo.mohyb):
        points = method(problem, 6)
        oracles.assert_feasible(points.x, 2, **constraints)
        assert (points.status == "converged").all()
    for x in points.x[:3]:
        assert oracles.theta(x, gradients(problem, x), 11, 2, **constraints) > -2e-7
    oracles.assert_valid(problem, jaxmoo.sfsd(problem, points, points=50), **constraints)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"starts": np.zeros((2, 9))}, ValueError, r"\(k, 10\)"),
        ({"starts": [[np.nan] * 10]}, ValueError, "NaN"),
        ({"starts": 0}, ValueError, "starts"),
        ({"starts": 2.5}, TypeError, "whole number"),
        ({"starts": 10**9}, ValueError, "100,000"),
        ({"subproblem": "best"}, ValueError, "'auto'"),
        ({"L": -1}, ValueError, "L must"),
        ({"tau_growth": 1}, ValueError, "tau_growth"),
        ({"box": (1, 0)}, ValueError, "box"),
        ({"time_limit": -1}, ValueError, "time_limit"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        jaxmoo.mohyb(small_problem(), **{"starts": 2} | options)
