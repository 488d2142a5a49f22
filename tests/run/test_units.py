"""Points at which the derivatives mislead, and starts that must not be lost."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo

INPUTS = np.random.default_rng(0).normal(size=(40, 4))


def line(x, target):
    return jnp.mean((INPUTS @ x[1:] + x[0] - target) ** 2), x[1:] @ x[1:]


@pytest.mark.parametrize("mean", [1e4, 1e7])
def test_a_targets_mean_does_not_change_the_front(mean):
    target = INPUTS @ [2, 0, -1, 0.3]
    centred, shifted = (jaxmoo.solve(jaxmoo.Problem(line, 5, 2, args=target + c, free=[0])) for c in (0, mean))
    assert shifted.status == "converged" and shifted.f[-1, 0] == pytest.approx(target.var(), rel=1e-4)
    assert jaxmoo.metrics.epsilon(shifted.f, centred.f) < 2e-3 * np.ptp(centred.f, axis=0).max()


def neuron(x):
    """At the origin the error's gradient is rounding error."""
    target = np.tanh(INPUTS[:, 2]) - np.tanh(INPUTS[:, 2]).mean()
    return jnp.mean((x[0] + x[1] * jnp.tanh(INPUTS @ x[2:]) - target) ** 2) + 1e-4 * x @ x, x @ x


def test_a_saddle_sets_no_units():
    front = jaxmoo.solve(jaxmoo.Problem(neuron, 6, 1, free=[0, 1]), points=100)
    assert front.status == "converged" and len(front) == 100 and front.f[0, 0] < 3e-4


@pytest.mark.parametrize("ending", [{"time_limit": 0}, {"callback": lambda _: True}, {"points": 20}])
def test_the_front_is_as_good_as_each_start(ending):
    problem, starts = jaxmoo.Problem(neuron, 6, 1, free=[0, 1]), np.array([[0, 1, 0, 0, 1, 0], [0, 0.5, 0, 0, 0.6, 0]])
    front = jaxmoo.solve(problem, starts=starts, **ending)
    assert (front.f[:, None] <= problem.evaluate(starts) + 1e-15).all(axis=2).any(axis=0).all()
