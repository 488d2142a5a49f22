"""Untidy objectives. Most are a separable problem in disguise, whose true front a grid over each support gives."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from oracles import assert_on_target, assert_valid, exact_front
from scipy.optimize import minimize

import jaxmoo

CENTRE = np.array([1.0, -2, 0.5, 1.5])


def distance(x):
    return jnp.sum((x - CENTRE) ** 2)


def ridge_front(s=2):
    """Of (distance, ‖x‖²)."""
    return exact_front(np.array([2 * np.eye(4)] * 2), np.array([2 * CENTRE, 0 * CENTRE]), s, 3000) + [
        CENTRE @ CENTRE,
        0,
    ]


def on_axes(function, n, values):
    """The true front for s = 1."""
    with jax.enable_x64(True):
        f = np.column_stack(jax.jit(jax.vmap(function))((np.eye(n)[:, None] * values[:, None]).reshape(-1, n)))
    f = f[np.isfinite(f).all(axis=1)]
    return f[moocore.is_nondominated(f)]


@jax.custom_vjp
def squares(x):
    return x @ x


squares.defvjp(lambda x: (squares(x), x), lambda x, g: (2 * g * x,))


@jax.custom_vjp
def on_the_host(x):
    return x @ x


def _doubled(x, g):
    return (
        g
        * jax.pure_callback(
            lambda x: 2 * np.asarray(x), jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        ),
    )


on_the_host.defvjp(lambda x: (x @ x, x), _doubled)

SQUARED_NORMS = {
    "norm": lambda x: jnp.linalg.norm(x) ** 2,
    "custom_vjp": lambda x: jnp.sqrt(squares(x) + 1) ** 2 - 1,
    "scan and cond": lambda x: lax.scan(
        lambda total, v: (total + lax.cond(v > 0, jnp.square, lambda v: jnp.sqrt(v * v) ** 2, v), None), 0.0, x
    )[0],
    "while": lambda x: lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, c[1] + x[c[0]] ** 2), (0, 0.0))[1],
}


@pytest.mark.parametrize("name", SQUARED_NORMS)
def test_other_spellings_of_a_squared_norm(name):
    problem = jaxmoo.Problem([distance, SQUARED_NORMS[name]], 4, 2)
    assert_on_target(jaxmoo.solve(problem).f, ridge_front())
    np.testing.assert_allclose(jaxmoo.lipschitz(problem), 2, rtol=1e-6)


def test_a_norm_under_checkpointing():
    problem = jaxmoo.Problem([distance, jax.checkpoint(SQUARED_NORMS["norm"])], 4, 2)
    np.testing.assert_allclose(jaxmoo.lipschitz(problem), 2, rtol=1e-6)


def test_forward_mode_is_refused_at_a_large_size():
    with pytest.raises(ValueError, match="only in forward mode"):
        jaxmoo.Problem(SQUARED_NORMS["while"], 3000, 2)


def test_a_norm_that_is_infinitely_curved_at_the_origin():
    problem, truth = jaxmoo.Problem([distance, jnp.linalg.norm], 4, 2), ridge_front()
    assert_on_target(jaxmoo.solve(problem).f, np.column_stack([truth[:, 0], np.sqrt(np.abs(truth[:, 1]))]))
    assert jaxmoo.lipschitz(problem)[1] < 100


def test_a_root_that_is_infinitely_steep_on_its_bound():
    def objectives(x):
        return -np.abs(CENTRE) @ jnp.sqrt(x), jnp.sum(x**1.5)

    front = jaxmoo.solve(jaxmoo.Problem(objectives, 4, 1, bounds=(0, 1)))
    assert_on_target(front.f, on_axes(objectives, 4, np.linspace(0, 1, 20_001) ** 2))


def test_lipschitz_keeps_to_the_feasible_set():
    problem = jaxmoo.Problem(lambda x: jnp.sum(1 / (x + 1e-3)), 2, 2, bounds=(1, 2))
    assert jaxmoo.lipschitz(problem)[0] == pytest.approx(2 / 1.001**3)


def test_a_gradient_that_cannot_be_differentiated_again():
    problem = jaxmoo.Problem([distance, on_the_host], 4, 2, dtype=np.float32)
    assert problem._task.program.hessian == "differences"
    np.testing.assert_allclose(jaxmoo.lipschitz(problem), 2, rtol=1e-3)


def huber(r):
    return jnp.where(jnp.abs(r) < 0.3, r * r / 2, 0.3 * (jnp.abs(r) - 0.15)).sum()


ONE_VARIABLE = {
    "logarithm and root": lambda x: (jnp.sum(x * CENTRE**2 - jnp.log(0.2 + x)), jnp.sum(x - 3 * jnp.sqrt(x + 0.1))),
    "overflow": lambda x: (jnp.cosh(30 * x - CENTRE).sum() + jnp.exp(400 * x @ x), jnp.sum((20 * x + CENTRE) ** 2)),
    "huber": lambda x: (huber(x - CENTRE), huber(x + CENTRE[::-1])),
    "quartic": lambda x: (jnp.sum(x**4 - CENTRE * x), jnp.sum(x**4 + CENTRE * x)),
}


@pytest.mark.parametrize("name", ONE_VARIABLE)
def test_objectives_with_edges(name):
    problem, reach = jaxmoo.Problem(ONE_VARIABLE[name], 4, 1), 0.12 if name == "overflow" else 3
    front = jaxmoo.solve(problem)
    assert_valid(problem, front)
    assert_on_target(front.f, on_axes(ONE_VARIABLE[name], 4, np.linspace(-reach, reach, 120_001)))


def test_a_small_neural_network():
    inputs = np.random.default_rng(0).normal(size=(40, 3))
    target = 1.5 * np.tanh(2 * inputs[:, 1])

    def objectives(w):
        return jnp.mean((jnp.tanh(inputs @ w[:6].reshape(3, 2)) @ w[6:] - target) ** 2), w @ w

    a, b = np.meshgrid(*[np.linspace(0, 2, 401)] * 2)
    loss = ((b[..., None] * np.tanh(a[..., None] * inputs[:, 1]) - target) ** 2).mean(axis=2)
    truth = np.column_stack([loss.ravel(), (a * a + b * b).ravel()])
    assert_on_target(jaxmoo.solve(jaxmoo.Problem(objectives, 8, 2)).f, truth[moocore.is_nondominated(truth)])


def regression(w, args):
    return jnp.sum((args[0] @ w - args[1]) ** 2), w @ w


def regression_front(design, target, s):
    """A trace of ridge makes the least-squares end the one of least norm."""
    n = design.shape[1]
    q, c = (
        np.array([2 * design.T @ design + 1e-9 * np.eye(n), 2 * np.eye(n)]),
        np.array([2 * target @ design, np.zeros(n)]),
    )
    return exact_front(q, c, s, 2000) + [target @ target, 0]


@pytest.mark.parametrize(("rows", "s"), [(8, 3), (2, 4), (8, 6)])
def test_repeated_and_zero_columns_low_rank_and_s_equal_to_n(rows, s):
    rng = np.random.default_rng(0)
    design, target = rng.integers(-2, 3, (rows, 4)), rng.normal(size=rows)
    design = np.column_stack([design, design[:, 0], np.zeros(rows, int)])
    data = sparse.BCOO.fromdense(design.astype(np.float32)) if s == 3 else design
    problem = jaxmoo.Problem(regression, 6, s, args=(data, target))
    front = jaxmoo.solve(problem)
    assert_valid(problem, front)
    assert_on_target(front.f, regression_front(design, target, s))


def test_objectives_that_agree_or_are_constant_give_one_point():
    problem = lambda weights: jaxmoo.Problem(lambda x, w: w * distance(x) + 7, 4, 2, args=np.array(weights))  # noqa: E731
    for weights in ([1.0, 3], [1.0, 0], [0, 1e-3]):
        np.testing.assert_allclose(jaxmoo.solve(problem(weights)).x, [[0, -2, 0, 1.5]], atol=1e-6)
    assert jaxmoo.solve(problem([0.0, 0])).f.tolist() == [[7, 7]]


def test_a_tie_at_an_end_goes_to_the_better_support():
    centres = np.array([[1.1, 1.1, 1.1, 0], [-3, -1, -2, 0]])
    problem = jaxmoo.Problem(lambda x: ((x - centres) ** 2).sum(axis=1), 4, 1)
    for seed in range(4):
        np.testing.assert_allclose(jaxmoo.solve(problem, seed=seed, points=20).x[0], [0, 1.1, 0, 0], atol=1e-6)


def test_separable_classes():
    features = np.random.default_rng(0).normal(size=(30, 4))
    signed = features * np.sign(features[:, :2].sum(axis=1, keepdims=True))
    problem = jaxmoo.Problem(lambda w: (jnp.logaddexp(0, -signed @ w).mean(), w @ w / 2), 4, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        front = jaxmoo.solve(problem)
    assert_valid(problem, front)
    assert front.status == "converged" and front.f[0, 0] < 1e-4
    for weight in (1e-3, 0.03, 1):
        best = min(
            minimize(lambda z, j=j, w=weight: np.logaddexp(0, -signed[:, j] @ z).mean() + w * z @ z / 2, [0, 0]).fun
            for j in map(list, itertools.combinations(range(4), 2))
        )
        assert (front.f @ [1, weight]).min() < best + 1e-3


@pytest.mark.parametrize("explore", [True, False])
def test_an_unbounded_objective(explore):
    problem = jaxmoo.Problem(lambda x: (x @ x, -CENTRE @ x), 4, 2, objective_names=["size", "loss"])
    with pytest.warns(UserWarning, match=r"1 \(loss\) is unbounded"):
        front = jaxmoo.solve(problem, explore=explore, points=200)
    assert_valid(problem, front)
    assert front.status == "unbounded" and len(front) > 50
    on_the_true_front = np.isclose(front.f[:, 1], -2.5 * np.sqrt(front.f[:, 0]), atol=1e-4)
    assert on_the_true_front.mean() >= (1 if explore else 0.9)


def test_sfsd_names_an_unbounded_objective():
    with pytest.warns(UserWarning, match=r"1 \(f2\) is unbounded"):
        assert jaxmoo.sfsd(jaxmoo.Problem(lambda x: (x @ x, -CENTRE @ x), 4, 2), 4, points=30).status == "unbounded"


def test_objectives_that_are_never_finite():
    with pytest.raises(ValueError, match="NaN or infinite at every point"):
        jaxmoo.solve(jaxmoo.Problem(lambda x: -jnp.log(x).sum(), 4, 2))
