import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import quadratics

import jaxmoo


def possible(kind, count, n=6, s=2):
    """Seeded random constraints that have a feasible point."""
    rngs = (np.random.default_rng(seed) for seed in range(100))
    drawn = ((rng, oracles.random_constraints(kind, rng)) for rng in rngs)
    return [pair for pair in drawn if list(oracles.pieces(n, s, **pair[1]))][:count]


def projected(u, s, **constraints):
    return jaxmoo.mosd(jaxmoo.Problem(jnp.sum, u.shape[1], s, **constraints), u, time_limit=0).x


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_projection_matches_enumeration(kind):
    for rng, constraints in possible(kind, 5):
        u = np.vstack([rng.normal(size=(3, 6)), oracles.random_point(rng, 6, 2, **constraints)])
        x = projected(u, 2, **constraints)
        oracles.assert_feasible(x, 2, **constraints)
        np.testing.assert_allclose(x[-1], u[-1], atol=1e-12)
        for point, target in zip(x, u):
            least = oracles.theta(target, np.zeros((1, 6)), 2, 2, **constraints)
            assert ((point - target) ** 2).sum() == pytest.approx(least, abs=1e-7)


def test_a_free_variable_at_zero_lends_no_room_to_counted_ones():
    constraints = {"bounds": (0, 5), "free": [0], "min_size": np.eye(7)[0] * 0.3}
    for seed in range(8):
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(2, 7, 7))
        problem = jaxmoo.problems.quadratic(root @ root.mT + 0.1 * np.eye(7), rng.normal(size=(2, 7)), 2, **constraints)
        oracles.assert_valid(problem, jaxmoo.solve(problem, points=60), **constraints)


def test_labelled_constraints_follow_the_names():
    names, u = list("abcd"), np.array([[5.0, 5, 5, 5]])
    high, groups = pd.Series({"d": 4.0, "c": 1.0, "b": 2.0, "a": 3.0}), {"a": "x", "d": "x", "b": "y", "c": "y"}
    assert projected(u, 1, names=names, bounds=(0, high), groups=groups).tolist() == [[3, 0, 0, 4]]
    with pytest.raises(ValueError, match="labels that do not match names"):
        jaxmoo.Problem(jnp.sum, 4, 1, names=list("abce"), groups=groups)


def test_a_point_on_a_bound_that_float32_cannot_hold():
    problem = jaxmoo.Problem(lambda x: -x.sum(), 2, 1, bounds=(0, 0.1), dtype=np.float32)
    assert jaxmoo.theta_j(problem, [0.1, 0], [0]).value == 0


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_front_matches_enumeration(kind):
    for seed, (_, constraints) in enumerate(possible(kind, 3)):
        args = oracles.random_data(6, 2, seed)
        problem = jaxmoo.Problem(quadratics, 6, 2, args=args, **constraints)
        front = jaxmoo.solve(problem, points=800)
        oracles.assert_valid(problem, front, **constraints)
        low, span = front.f.min(axis=0), np.maximum(np.ptp(front.f, axis=0), 1e-2)
        for offset in ([0, 30], [0.2, 0.8], [0.4, 0.6], [0.5, 0.5], [0.7, 0.3], [30, 0]):
            anchor = low + span * offset
            best = oracles.best_on_ray(*args, 2, anchor, span, **constraints)
            assert ((front.f - anchor) / span).max(axis=1).min() <= best + 0.002


def test_a_singular_covariance_with_buy_ins():
    returns = np.random.default_rng(0).normal(0.001, 0.02, size=(4, 7))
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    constraints = {"bounds": (0, 0.6), "total": 1, "min_size": 0.1}
    problem = jaxmoo.problems.portfolio(mean, covariance, 5, **constraints)
    front = jaxmoo.solve(problem)
    oracles.assert_valid(problem, front, **constraints)
    q, c = np.array([2 * covariance, 0 * covariance]), np.array([0 * mean, mean])
    low, span = front.f.min(axis=0), np.ptp(front.f, axis=0)
    for offset in ([0, 30], [0.3, 0.7], [30, 0]):
        anchor = low + span * offset
        best = oracles.best_on_ray(q, c, 5, anchor, span, **constraints)
        assert ((front.f - anchor) / span).max(axis=1).min() <= best + 0.001


@pytest.mark.parametrize(
    ("s", "options", "message"),
    [
        (4, {"bounds": (0, 0.1), "total": 1}, r"total, bounds and s.*at most 0.4 \(4 × 0.1\)"),
        (4, {"bounds": (0, 1), "total": -1}, "at least 0"),
        (2, {"bounds": (0.1, 1)}, "bounds and s.*6 variables"),
        (4, {"bounds": (1, 0)}, "low is 1 and high is 0"),
        (4, {"bounds": (0, 0.1), "min_size": 0.2}, "min_size and bounds"),
        (4, {"bounds": (0, 0.45), "min_size": 0.4, "total": 1}, r"min_size.*1.2 .*\(3 × 0.4\)"),
        (1, {"bounds": (0, 0.3), "groups": list("aaabbc"), "total": 1}, "1 groups.*0.9"),
        (2, {"groups": list("aaabbc"), "min_size": 0.1}, "min_size cannot be combined with groups"),
        (2, {"groups": [0, 1]}, "one label"),
        (2, {"bounds": (np.zeros(5), 1)}, "shape"),
        (2, {"bounds": 1}, "pair"),
        (2, {"total": np.nan}, "finite"),
        (2, {"min_size": -1}, "magnitude"),
        (2, {"free": [6]}, "free"),
        (2, {"free": ["bias"]}, "not in names"),
    ],
)
def test_impossible_problems_are_refused(s, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmoo.Problem(jnp.sum, 6, s, **options)


def test_problems_that_are_only_just_possible():
    u = np.random.default_rng(0).normal(size=(4, 12))
    for s, constraints in [
        (10, {"bounds": (0, 0.1), "total": 1}),
        (12, {"bounds": (0, 0.2), "total": 1, "min_size": 0.2}),
        (2, {"bounds": (-1, 1), "total": 0.1, "min_size": 0.5}),
    ]:
        oracles.assert_feasible(projected(u, s, **constraints), s, **constraints)


def test_a_long_only_frontier_has_no_holes_and_no_dust():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(200, 3)) @ rng.normal(1, 0.5, (3, 30)) + rng.normal(size=(200, 30)) * 2
    front = jaxmoo.solve(jaxmoo.problems.portfolio(rng.uniform(0, 1, 30), np.cov(returns.T), 30))
    x, steps = front.x, np.abs(np.diff(front.f, axis=0) / np.ptp(front.f, axis=0)).sum(axis=1)
    assert len(front) == 1500 and steps.max() < 2.1 / 1499
    assert x[x != 0].min() > 1e-12


@pytest.mark.parametrize("explore", [True, False])
@pytest.mark.parametrize(
    ("constraints", "point"),
    [
        ({"bounds": (-0.5, 0.5), "total": 0}, [0, 0, 0, 0]),
        ({"bounds": (-0.5, 0.5)}, [0, 0, 0, 0]),
        ({"bounds": ([1, -0.5, -0.5, -0.5], [1, 0.5, 0.5, 0.5]), "total": 1}, [1, 0, 0, 0]),
        ({"bounds": ([0.95, -0.5, -0.5, -0.5], [1.05, 0.5, 0.5, 0.5]), "total": 1}, [1, 0, 0, 0]),
        ({"bounds": ([0, -0.3, -0.3, -0.3], [1, 0.3, 0.3, 0.3]), "total": 1}, [1, 0, 0, 0]),
    ],
    ids=["neutral", "no total", "a fixed holding", "a forced holding", "all in one"],
)
def test_the_front_holds_a_point_that_no_move_reaches(constraints, point, explore):
    """The point has the least risk of all, and min_size parts it from every other."""
    args = (
        np.array([np.diag([1e-4, 0.02, 0.08, 0.18]), np.zeros((4, 4))]),
        np.array([[0] * 4, [0.01, 0.03, 0.07, 0.12]]),
    )
    problem = jaxmoo.Problem(quadratics, 4, 3, args=args, min_size=0.2, **constraints)
    for seed in range(3):
        front = jaxmoo.solve(problem, seed=seed, explore=explore, points=30)
        oracles.assert_valid(problem, front, min_size=0.2, **constraints)
        assert front.x[0].tolist() == point
