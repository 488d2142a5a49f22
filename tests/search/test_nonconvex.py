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
def test_the_end_is_the_best_point_of_a_surface_of_minimisers():
    centre = np.array([3.0, 0.5, -2, 1])
    front = jaxmoo.solve(jaxmoo.Problem(lambda x: (jnp.sum((x - centre) ** 2), (x @ x - 1) ** 2), 4, 2))
    assert front.status == "converged"
    np.testing.assert_allclose(front.x[-1], np.array([3, 0, -2, 0]) / 13**0.5, atol=1e-3)


def test_an_objective_that_falls_slowly_for_ever_is_unbounded():
    with pytest.warns(UserWarning, match="unbounded"):
        assert jaxmoo.solve(jaxmoo.Problem(lambda x: (x @ x, -jnp.log1p(x @ x) + x[0]), 4, 2)).status == "unbounded"
