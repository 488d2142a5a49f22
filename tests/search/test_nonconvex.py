"""Broken fronts, plateaus and ratios, against closed forms."""

import itertools

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from oracles import assert_on_target, assert_valid

import jaxmoo


def test_a_front_broken_into_pieces_on_one_support():
    def objectives(x, xp=jnp):
        return x[0], 1 - x[0] + 0.25 * xp.cos(7 * np.pi * x[0]) + x[1:].sum(axis=0)

    truth = np.column_stack(objectives(np.linspace([0, 0], [1, 0], 20_001).T, np))
    for seed in range(3):
        front = jaxmoo.solve(jaxmoo.Problem(objectives, 6, 2, bounds=(0, 1)), seed=seed)
        assert front.status == "converged"
        assert_on_target(front.f, truth[moocore.is_nondominated(truth)])


@pytest.mark.filterwarnings("error")
def test_a_ratio_is_not_unbounded_and_its_points_stay_near():
    factors = np.random.default_rng(0).normal(size=(2, 6, 6))
    covariances = factors @ factors.mT
    problem = jaxmoo.Problem(lambda x: -((covariances @ x) @ x) / (x @ x), 6, 2)
    front, angles = jaxmoo.solve(problem), np.linspace(0, np.pi, 4001)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    pairs = map(list, itertools.combinations(range(6), 2))
    truth = np.vstack([-np.einsum("mij,ki,kj->km", covariances[:, p][:, :, p], circle, circle) for p in pairs])
    assert_valid(problem, front)
    assert front.status == "converged" and np.abs(front.x).max() < 1e4
    assert_on_target(front.f, truth[moocore.is_nondominated(truth)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_the_end_is_the_best_point_of_a_surface_of_minimisers(seed):
    centre = np.array([3.0, 0.5, -2, 1])
    front = jaxmoo.solve(jaxmoo.Problem(lambda x: (jnp.sum((x - centre) ** 2), (x @ x - 1) ** 2), 4, 2), seed=seed)
    assert front.status == "converged"
    np.testing.assert_allclose(front.x[-1], np.array([3, 0, -2, 0]) / 13**0.5, atol=1e-3)


def test_an_objective_that_falls_slowly_for_ever_is_unbounded():
    with pytest.warns(UserWarning, match="unbounded"):
        assert jaxmoo.solve(jaxmoo.Problem(lambda x: (x @ x, -jnp.log1p(x @ x) + x[0]), 4, 2)).status == "unbounded"


def test_a_slow_fall_is_seen_while_another_variable_rests_at_its_minimum():
    problem = jaxmoo.Problem(lambda x: (x @ x, (x[1] - 1) ** 2 - jnp.arcsinh(x[0])), 4, 2)
    with pytest.warns(UserWarning, match="unbounded"):
        assert jaxmoo.solve(problem).status == "unbounded"


@pytest.mark.filterwarnings("error")
def test_a_loss_that_levels_off_while_its_intercepts_drift_is_not_unbounded():
    X = 3 * np.random.RandomState(2).uniform(size=(10, 3))
    one_hot, X = np.eye(3)[X[:, 0].astype(int)], (X - X.mean(axis=0)) / X.std(axis=0)

    def objectives(w):
        scores = X @ w[:9].reshape(3, 3).T + w[9:]
        every = jnp.logaddexp(jnp.logaddexp(scores[:, 0], scores[:, 1]), scores[:, 2])
        return jnp.mean(every - (scores * one_hot).sum(axis=1)), w[:9] @ w[:9] / 2

    front = jaxmoo.solve(jaxmoo.Problem(objectives, 12, 2, groups=[0, 1, 2] * 3 + [3] * 3, free=[9, 10, 11]))
    assert front.status != "unbounded" and front.f[0, 0] < 1e-6
