"""The user's own constraints, against SciPy on every support."""

import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import jaxmoo
from jaxmoo import metrics, problems

N = 8
SECTORS = np.arange(N) % 3
MEMBERS = 1.0 * (np.arange(3)[:, None] == SECTORS)


def market(seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(N, 2 * N))
    return rng.uniform(0, 1, N), factors @ factors.T / (2 * N), rng


def least_variance(mean, covariance, s, level, bounds, rows, total=1):
    """Over every support."""
    best = np.inf
    for support in map(list, itertools.combinations(range(N), s)):
        spread = np.eye(N)[:, support]
        kept = [
            {"type": "eq", "fun": lambda z: z.sum() - total},
            {"type": "ineq", "fun": lambda z, b=spread: mean @ b @ z - level},
        ]
        kept += [{"type": kind, "fun": lambda z, b=spread, f=f: f(b @ z)} for kind, f in rows]
        own = covariance[np.ix_(support, support)]
        result = minimize(
            lambda z, q=own: z @ q @ z, np.full(s, total / s), bounds=[bounds] * s, constraints=kept, tol=1e-12
        )
        if result.success:
            best = min(best, result.fun)
    return best


def assert_matches(front, mean, covariance, s, bounds, rows, total=1):
    assert front.status == "converged" and (np.count_nonzero(front.x, axis=1) <= s).all()
    for kind, f in rows:
        values = np.array([f(x) for x in front.x])
        assert (np.abs(values) if kind == "eq" else -values).max() <= 1e-8
    risk, gain = np.ptp(front.f, axis=0)
    for variance, level in front.f[[0, len(front) // 3, 2 * len(front) // 3]]:
        assert variance <= least_variance(mean, covariance, s, level + 1e-4 * gain, bounds, rows, total) + 1e-4 * risk
    assert least_variance(mean, covariance, s, front.f[-1, 1] + 2e-3 * gain, bounds, rows, total) == np.inf


@pytest.mark.parametrize("seed", range(2))
def test_floors_on_every_sector(seed):
    mean, covariance, _ = market(seed)
    problem = problems.portfolio(mean, covariance, 3, sectors=SECTORS, sector_bounds=(0.2, 0.5), maximize="return")
    rows = [("ineq", lambda x: MEMBERS @ x - 0.2), ("ineq", lambda x: 0.5 - MEMBERS @ x)]
    assert_matches(jaxmoo.solve(problem, seed=seed), mean, covariance, 3, (0, 1), rows)
    early = jaxmoo.solve(problem, time_limit=0).x @ MEMBERS.T
    assert early.min() >= 0.2 - 1e-9 and early.max() <= 0.5 + 1e-9


def test_a_book_that_is_neutral_in_several_ways():
    mean, covariance, rng = market(2)
    exposures = np.vstack([rng.normal(size=(2, N)), np.zeros(N)])
    neutral = LinearConstraint(sparse.csr_array(exposures), 0, 0)
    problem = problems.portfolio(mean, covariance, 4, bounds=(-1, 1), constraints=neutral, maximize="return")
    assert_matches(jaxmoo.solve(problem), mean, covariance, 4, (-1, 1), [("eq", lambda x: exposures[:2] @ x)])


def test_leverage_turnover_and_tracking_error_together():
    mean, covariance, _ = market(3)
    held = np.append([0.5, 0.3, 0.2], np.zeros(N - 3))
    tracking = NonlinearConstraint(lambda x: (x - 1 / N) @ covariance @ (x - 1 / N), -np.inf, 0.5)
    limits = {"leverage": 1.3, "previous": held, "turnover": 1.2, "constraints": [tracking]}
    problem = problems.portfolio(mean, covariance, 3, bounds=(-0.3, 1), maximize="return", **limits)
    rows = [("ineq", lambda x: [1.3 - np.abs(x).sum(), 1.2 - np.abs(x - held).sum(), 0.5 - tracking.fun(x)])]
    assert_matches(jaxmoo.solve(pickle.loads(pickle.dumps(problem))), mean, covariance, 3, (-0.3, 1), rows)


def test_a_sale_that_uses_up_the_turnover_leaves_no_dust_and_loses_nothing():
    mean, covariance, _ = market(1)
    held = np.append(np.full(4, 0.25), np.zeros(N - 4))
    front = jaxmoo.solve(problems.portfolio(mean, covariance, 4, previous=held, turnover=0.5, maximize="return"))
    sold = (front.x[:, :4] == 0).any(axis=1)
    assert front.status == "converged" and sold.sum() > 100
    for x, (variance, gain) in zip(front.x[sold][::40], front.f[sold][::40]):
        # Nothing else may be sold, so the limit is the same as these bounds.
        low, high = np.where(x > 0, held, 0), 1.0 * (x > 0)
        rows = LinearConstraint(np.ones(N), 1, 1), LinearConstraint(mean, gain - 1e-12, np.inf)
        best = minimize(lambda y: y @ covariance @ y, x, bounds=[*zip(low, high)], constraints=rows, tol=1e-14)
        assert variance <= best.fun + 1e-6
    assert (front.x[sold, :4] == 0.25).any(axis=1).mean() > 0.5


def test_a_distance_may_share_its_kink_with_another_limit():
    mean, covariance, _ = market(4)

    def exposures(x):
        sizes = jnp.abs(x)
        return jnp.stack([sizes.sum(), sizes[:4].sum()])

    limits = NonlinearConstraint(exposures, -np.inf, [1.4, 0.3])
    problem = problems.portfolio(mean, covariance, 3, bounds=(-0.3, 1), constraints=limits, maximize="return")
    rows = [("ineq", lambda x: [1.4 - np.abs(x).sum(), 0.3 - np.abs(x[:4]).sum()])]
    assert_matches(jaxmoo.solve(problem), mean, covariance, 3, (-0.3, 1), rows)


def test_a_nonconvex_equation():
    centre = np.array([3.0, 0.5, -2, 1])
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1)
    front = jaxmoo.solve(jaxmoo.Problem(lambda x: jnp.sum((x - centre) ** 2), 4, 2, constraints=sphere))
    np.testing.assert_allclose(front.x, [np.array([3, 0, -2, 0]) / 13**0.5], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"s": 2, "sectors": SECTORS, "sector_bounds": (0.1, 0.6)}, "sector_bounds and s conflict"),
        ({"sectors": SECTORS, "sector_bounds": (0, 0.3)}, "sector_bounds and total conflict"),
        ({"s": 2, "previous": np.full(N, 1 / N), "turnover": 0.5}, "turnover and s conflict"),
        ({"leverage": 0.9}, "leverage and total conflict"),
        ({"sectors": SECTORS, "sector_bounds": {7: (0, 1)}}, "sector_bounds names 7"),
        ({"turnover": 0.5}, "needs previous"),
        ({"constraints": LinearConstraint(np.ones((1, 3)), 0, 1)}, "a column for each"),
        ({"constraints": LinearConstraint(np.full((1, N), np.nan), 0, 1)}, "NaN"),
        ({"constraints": [NonlinearConstraint(jnp.sum, 2, 1)]}, r"constraints\[0\] leaves no value"),
        ({"constraints": NonlinearConstraint(jnp.sin, [0, 0], 1)}, "8 values"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        problems.portfolio(*market(0)[:2], **{"s": 3} | options)


def test_no_feasible_point_is_reported_with_the_least_violation():
    problem = jaxmoo.Problem(
        lambda x: jnp.sum((x - np.ones(4)) ** 2), 4, 2, constraints=NonlinearConstraint(lambda x: x @ x, -np.inf, -1)
    )
    with pytest.raises(ValueError, match=r"none is proved impossible.*least violation reached is 1\b"):
        jaxmoo.solve(problem)


def test_the_papers_blocks_keep_linear_constraints_and_refuse_the_rest():
    centre, cap = np.array([1.0, 3, 2]), LinearConstraint([[0, 1, 0]], -np.inf, 0.5)
    problem = jaxmoo.Problem(lambda x: jnp.sum((x - centre) ** 2) / 2, 3, 1, constraints=cap)
    for direction, expected in (
        (jaxmoo.theta_l(problem, [1, 0, 0], L=1), (-1.5, -1, 0, 2)),
        (jaxmoo.theta(problem, [0, 0, 0]), (-2, 0, 0, 2)),
        (jaxmoo.theta_j(problem, [0, 0, 0], [1]), (-1.375, 0, 0.5, 0)),
    ):
        np.testing.assert_allclose([direction.value, *direction.d], expected, atol=1e-9)
    np.testing.assert_allclose(jaxmoo.moiht(problem, [[0, 2, 0]], L=1).x, [[0, 0, 2]], atol=1e-9)
    np.testing.assert_allclose(jaxmoo.mosd(problem, [[0, 0.1, 0]]).x, [[0, 0.5, 0]], atol=1e-9)
    with pytest.raises(ValueError, match="mospd cannot keep constraints"):
        jaxmoo.mospd(problem, 2)
    with pytest.raises(ValueError, match="moiht cannot keep nonlinear"):
        jaxmoo.moiht(problem.replace(constraints=NonlinearConstraint(lambda x: x @ x, 0, 1)), 2)


def test_maximize_only_changes_signs(tmp_path):
    mean, covariance, _ = market(0)
    plain, turned = (
        jaxmoo.solve(problems.portfolio(mean, covariance, 3, maximize=each), points=50) for each in (None, "return")
    )
    np.testing.assert_allclose(turned.f, plain.f * [1, -1], atol=1e-9)
    floor = turned.f[20, 1]
    assert (turned.maximize, turned.objective_names, turned.best(limits={"return": floor}).index) == (
        (1,),
        ("variance", "return"),
        20,
    )
    assert turned.knee().index == plain.knee().index
    assert metrics.hypervolume(turned, [2, -1]) == pytest.approx(metrics.hypervolume(plain, [2, 1]))
    assert metrics.epsilon(turned[::7], turned.f) == pytest.approx(metrics.epsilon(plain[::7], plain))
    turned.save(tmp_path / "front.npz")
    assert jaxmoo.load(tmp_path / "front.npz").maximize == (1,)
    assert jaxmoo.Front([[0], [0]], [[1.0], [2]], [[1.0, 1], [2, 2]], 1, maximize=0).f[0, 0] == 2


def test_the_risks_of_a_table_of_returns():
    returns = pd.DataFrame(np.random.default_rng(0).normal(size=(25, 3)), columns=[*"abc"])
    problem = problems.scenario_portfolio(returns, 2, risk=["cvar", "mad", "semivariance", "worst"], level=0.9)
    gains = np.sort(returns.to_numpy() @ [0.25, 0, 0.75])
    spread = gains - gains.mean()
    expected = [
        -gains[:3] @ [1, 1, 0.5] / 2.5,
        np.abs(spread).mean(),
        (spread.clip(max=0) ** 2).mean(),
        -gains[0],
        gains.mean(),
    ]
    np.testing.assert_allclose(problem.evaluate({"c": 0.75, "a": 0.25}), expected)
