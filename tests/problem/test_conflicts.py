"""Conflicts, against problems that are built around a feasible point or have none by arithmetic."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxmoo

N, S = 4, 2


def distances(x):
    return x @ x, jnp.sum((x - 1) ** 2)


def problem(matrix, low, high, **options):
    return jaxmoo.Problem(distances, N, S, constraints=LinearConstraint(matrix, low, high), **options)


@pytest.mark.parametrize(
    ("matrix", "low", "high", "bounds"),
    [
        ([[0, 0, 0, 0], [0, 1, 1, 0]], [0, 3], [0.5, 4], (0, np.inf)),
        ([[1, 0, 0, 3e-11], [0, 0, 0, 0]], [7, -1], [np.inf, 0], (0, [1, 1, 1, 1e12])),
        ([[1e-13, 1e-13, 0, 0], [0, 0, 1e16, 1e16]], [2e-13, 3e16], 1e20, (0, 1e20)),
        ([[-1, -1, 0, 0], [0, 0, 1, -1]], [0, 2], [1e20, 1e30], (-1e20, 1e20)),
        ([[1, 1, 0, 0], [0, 0, 1, 1]], [1e21, -np.inf], np.inf, (-1e30, 1e30)),
    ],
)
def test_extreme_numbers_still_give_a_feasible_front(matrix, low, high, bounds):
    x = jaxmoo.solve(problem(matrix, low, high, bounds=bounds)).x
    values, terms = x @ np.transpose(matrix), np.abs(x) @ np.abs(matrix).T
    assert len(x) and (np.abs(values - values.clip(low, high)) <= 1e-8 * terms).all()
    assert (x >= bounds[0]).all() and (x <= bounds[1]).all()


def test_limits_around_a_planted_point_are_no_conflict():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        units = 10.0 ** rng.integers(-10, 11, N)
        x = rng.permutation([1, 1, 0, 0]) * rng.normal(size=N) * units
        matrix = rng.normal(size=(2, N)) * rng.choice([0, 1e-12, 1, 1], (2, N)) / units * 10.0 ** rng.integers(-9, 10)
        below, above = rng.choice([0, 1e20, np.inf], (2, N))
        limits = matrix @ x, matrix @ x + rng.choice([0, 1e20], 2)
        bounds = np.minimum(x, 0) - below, np.maximum(x, 0) + above
        problem(matrix, *limits, bounds=bounds, total=x.sum() if seed % 2 else None)


@pytest.mark.parametrize(
    "options",
    [
        {"total": 1, "min_size": 2, "bounds": (-1e20, 1e20)},  # 3 − 2
        {"total": 1e-12, "min_size": 2e-12, "bounds": (-3e-12, 3e-12)},
        {"total": 0, "bounds": ([0.1, 0.2, -0.3, 0], [0.1, 0.2, -0.3, 0]), "free": [0]},
    ],
)
def test_a_total_that_can_be_met_is_no_conflict(options):
    jaxmoo.Problem(distances, N, S, **options)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("reach", [10, 1e20, np.inf])
def test_a_true_conflict_is_named_in_any_units(unit, reach):
    three_needed = np.array([[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]) / unit
    with pytest.raises(ValueError, match=r"^constraints and s conflict"):
        problem(three_needed, 1, np.inf, bounds=(-reach * unit, reach * unit))
    with pytest.raises(ValueError, match=r"^constraints and total conflict"):
        problem(np.ones((1, N)) / unit, -np.inf, 0.9, bounds=(-reach * unit, reach * unit), total=unit)


def test_a_row_of_zeros_cannot_reach_a_floor():
    with pytest.raises(ValueError, match="constraints cannot be met"):
        problem(np.zeros((1, N)), 1e-12, 1)
