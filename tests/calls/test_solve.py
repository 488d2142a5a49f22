import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import assert_on_target, assert_valid, exact_front, quadratics, random_data, small_problem

import jaxmoo


@pytest.mark.parametrize("kappa", [1, 30, 1000])
def test_the_front_is_the_true_one(kappa):
    for seed in range(3):
        args = random_data(10, 2, seed, kappa)
        problem = jaxmoo.Problem(quadratics, 10, 3, args=args)
        front, truth = jaxmoo.solve(problem, seed=seed), exact_front(*args, 3)
        assert_valid(problem, front)
        assert_on_target(front.f, truth)
        np.testing.assert_allclose(front.f.min(axis=0), truth.min(axis=0), atol=1e-10)
        assert front.status == "converged"


def test_three_objectives():
    args = random_data(8, 3, 0)
    problem = jaxmoo.Problem(quadratics, 8, 3, args=args)
    front = jaxmoo.solve(problem)
    assert_valid(problem, front)
    assert_on_target(front.f, exact_front(*args, 3, steps=50))


def test_five_objectives():
    args = random_data(6, 5, 0)
    problem = jaxmoo.Problem(quadratics, 6, 2, args=args)
    front, truth = jaxmoo.solve(problem, points=500), exact_front(*args, 2, steps=5)
    assert_valid(problem, front)
    np.testing.assert_allclose(front.f.min(axis=0), truth.min(axis=0), atol=1e-9)
    assert oracles.quality(front.f, truth)[1] < 0.08


def test_one_objective_is_best_subset_selection():
    for seed in range(3):
        args = random_data(16, 1, seed, kappa=1000)
        front = jaxmoo.solve(jaxmoo.Problem(quadratics, 16, 5, args=args))
        np.testing.assert_allclose(front.f, exact_front(*args, 5), rtol=1e-12)


def test_a_concave_front():
    centres = np.random.default_rng(0).normal(size=(2, 6)) / 2
    problem = jaxmoo.Problem(lambda x: 1 - jnp.exp(-((x - centres) ** 2).sum(axis=1)), 6, 2)
    distances = exact_front(np.array([2 * np.eye(6)] * 2), 2 * centres, 2, 3000) + (centres**2).sum(axis=1)
    assert_on_target(jaxmoo.solve(problem).f, 1 - np.exp(-distances))


def test_a_large_problem_finds_its_planted_support():
    rng = np.random.default_rng(0)
    design, support = rng.normal(size=(80, 2000)), [3, 500, 1234, 1999]
    target = design[:, support] @ [2, -1, 1.5, 1]
    problem = jaxmoo.Problem(lambda w: (jnp.mean((design @ w - target) ** 2), w @ w), 2000, 4)
    front = jaxmoo.solve(problem, points=100)
    assert_valid(problem, front)
    assert list(front[0].support) == support and front.f[0, 0] < 1e-20 and not front.x[-1].any()


def test_points_are_even_stationary_and_include_the_ends():
    problem = jaxmoo.Problem(quadratics, 10, 3, args=random_data(10, 2, 0, kappa=1))
    front, full = jaxmoo.solve(problem, points=40), jaxmoo.solve(problem)
    assert 38 <= len(front) <= 40
    np.testing.assert_allclose(front.f[[0, -1]], full.f[[0, -1]], atol=1e-9)
    steps = np.abs(np.diff(front.f, axis=0) / np.ptp(front.f, axis=0)).sum(axis=1)
    assert np.percentile(steps, 80) < 1.5 * np.percentile(steps, 20)
    assert min(jaxmoo.theta_j(problem, x, np.flatnonzero(x)).value for x in full.x[::15]) > -1e-10
    assert len(jaxmoo.solve(problem, points=1)) == 1


def rescaled(x, args):
    data, x_scale, f_scale, shift = args
    return quadratics(x / x_scale, data) * f_scale + shift


@pytest.mark.parametrize(
    ("x_scale", "f_scale", "shift"),
    [(1, [1e6, 1e-5], 0), (1, 1e-9, 0), (1, 1, 1e4), (1e4, 1, 0), (1e-4, 1, 0), (np.geomspace(1e-3, 1e3, 10), 1, 0)],
)
def test_units_do_not_matter(x_scale, f_scale, shift):
    data = random_data(10, 2, 3, kappa=100)
    args = data, np.ones(10) * x_scale, np.ones(2) * f_scale, float(shift)
    problem, truth = jaxmoo.Problem(rescaled, 10, 3, args=args), exact_front(*data, 3)
    assert_on_target((jaxmoo.solve(problem).f - shift) / f_scale, truth)
    plain = jaxmoo.Problem(rescaled, 10, 3, args=(data, np.ones(10), np.ones(2), 0.0))
    papers = [jaxmoo.solve(each, explore=False, points=200).f for each in (problem, plain)]
    assert oracles.quality((papers[0] - shift) / f_scale, papers[1])[0] > 0.99


def test_the_papers_pipeline():
    problem = small_problem()
    front = jaxmoo.solve(problem, explore=False)
    assert_valid(problem, front)
    assert oracles.quality(front.f, exact_front(*problem.args, 3))[0] > 0.97
    assert min(jaxmoo.theta_j(problem, x, np.flatnonzero(x)).value for x in front.x[::50]) > -1e-7


@pytest.mark.parametrize("explore", [True, False])
def test_new_data_and_new_closures_compile_nothing(explore):
    def problem(seed):
        q, c = random_data(10, 2, seed)
        return jaxmoo.Problem(lambda x: quadratics(x, (q, c)) * (1.5 + seed), 10, 3)

    jaxmoo.solve(problem(0), explore=explore, points=50)
    events = []

    def listen(name, *_, **__):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for seed in (1, 2):
            jaxmoo.solve(problem(seed), seed=seed, explore=explore, points=50)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert events and not [name for name in events if "backend_compile" in name]


def test_a_seed_fixes_the_result():
    first, again = (jaxmoo.solve(small_problem(), seed=5) for _ in range(2))
    np.testing.assert_array_equal(first.x, again.x)


def test_given_starts_are_used():
    # A well too narrow to find by chance holds the best values of both objectives.
    needle = np.array([0, 37.0, 0, -21])

    def objectives(x):
        return jnp.stack([x @ x, (x - 1) @ (x - 1)]) - 4000 * jnp.exp(-((x - needle) ** 2).sum())

    problem = jaxmoo.Problem(objectives, 4, 2)
    assert jaxmoo.solve(problem, points=20).f.min() > -1
    front = jaxmoo.solve(problem, starts=[needle + np.array([0, 0.1, 0, 0])], points=20)
    assert np.abs(front.x - needle).max() < 0.1


@pytest.mark.parametrize("explore", [True, False])
def test_a_solve_from_an_earlier_front_is_no_worse(explore):
    problem = small_problem(2)
    for earlier in (jaxmoo.solve(problem), jaxmoo.solve(problem, explore=False, starts=3)):
        front = jaxmoo.solve(problem, starts=earlier, seed=1, explore=explore)
        assert_valid(problem, front)
        assert len(front) <= 2000 and jaxmoo.metrics.epsilon(front.f, earlier.f) < 1e-12


def test_float32_with_tiny_units_and_many_points():
    args = tuple(1e-9 * part for part in random_data(10, 2, 0))
    front = jaxmoo.solve(jaxmoo.Problem(quadratics, 10, 3, args=args, dtype=np.float32), points=8000)
    assert len(front) > 4000
    assert oracles.quality(front.f, exact_front(*args, 3))[0] > 0.995


def test_a_few_earlier_points_come_before_the_ends():
    earlier = jaxmoo.solve(small_problem(), points=100)[[20, 35, 50, 65, 80]]
    assert jaxmoo.metrics.epsilon(jaxmoo.solve(small_problem(), starts=earlier, points=5), earlier) < 1e-9


def test_float32():
    args = random_data(10, 2, 0, kappa=100)
    front = jaxmoo.solve(jaxmoo.Problem(quadratics, 10, 3, args=args, dtype=np.float32))
    assert front.f.dtype == front.x.dtype == np.float32
    assert oracles.quality(front.f, exact_front(*args, 3))[0] > 0.999


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "best"}, ValueError, "'mohyb'"),
        ({"starts": np.zeros((3, 4))}, ValueError, r"\(k, 10\)"),
        ({"starts": 10**6}, ValueError, "100,000"),
        ({"points": 0}, ValueError, "points"),
        ({"points": 10**7}, ValueError, "100,000"),
        ({"seed": -1}, ValueError, "seed"),
        ({"callback": 3}, TypeError, "callback"),
        ({"devices": ["gpu"]}, TypeError, "jax.devices"),
        ({"checkpoint": "no/such/folder/run.npz"}, ValueError, "folder"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        jaxmoo.solve(small_problem(), **options)
