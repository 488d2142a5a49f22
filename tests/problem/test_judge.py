"""A wrong rule of any kind costs time, and the front is right all the same."""

import collections
import logging
import pickle

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax import lax

import jaxmoo
from jaxmoo._problem import condensing, judge
from jaxmoo._program import folding, rules, tracing
from jaxmoo._program.kinks import rewriting

CENTRE = np.array([2.0, -0.5, 1.0])


def distance(x):
    return jnp.sum(jnp.cosh(x - 2 * jnp.asarray(CENTRE / 2)))


PLANTED = {
    "flattened": (distance, lambda patch: patch.setitem(folding._ARITHMETIC, "mul", np.add)),
    "supports": (
        lambda x: distance(x) + 0.1 * jnp.cos(x).sum() - 0.1 * jnp.sin(x + np.pi / 2).sum(),
        lambda patch: patch.setattr(rules, "_KEEPS_ZERO", rules._KEEPS_ZERO | {"cos"}),
    ),
    "kinks": (
        lambda x: distance(x) + jnp.maximum(x - 9, 0).sum(),
        lambda patch: patch.setitem(rewriting._ENTRYWISE, "max", lambda a, b, width: a + b + 0 * width),
    ),
}


@pytest.fixture
def plant(monkeypatch, caplog):
    """Nothing that is made from a wrong rule outlives the test."""
    caplog.set_level(logging.INFO, "jaxmoo")
    monkeypatch.setenv("JAXMOO_CACHE", "off")
    monkeypatch.setattr(tracing, "_programs", collections.OrderedDict())
    return monkeypatch


@pytest.mark.parametrize("form", PLANTED)
def test_a_wrong_rule_is_dropped(form, plant, caplog):
    function, spoil = PLANTED[form]
    spoil(plant)
    front = jaxmoo.solve(jaxmoo.Problem(function, 3, 2))
    np.testing.assert_allclose(front.x, [[2, 0, 1]], atol=1e-5)
    assert front.f[0, 0] == pytest.approx(2 + np.cosh(0.5), abs=1e-9)
    assert [form in message for message in caplog.messages] == [True]


def tall(offset=0.0):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(1000, 4))
    return table + [offset, 0, 0, 0], table[:, :2] @ [1, -2] + 0.5 * rng.normal(size=1000)


def test_a_wrong_condensing_is_dropped(plant, caplog):
    expanded = condensing._expanded
    plant.setattr(condensing, "_expanded", lambda x, *rest: expanded(x[::-1], *rest))
    table, target = tall()
    front = jaxmoo.solve(jaxmoo.Problem(lambda x: jnp.sum((table @ x - target) ** 2), 4, 2))
    np.testing.assert_allclose(front.x[0], [*np.linalg.lstsq(table[:, :2], target)[0], 0, 0], atol=1e-8)
    assert "condensed" in caplog.text


def test_a_rule_that_is_wrong_only_where_the_run_ends_is_caught_there(plant, caplog):
    plant.setitem(folding._ARITHMETIC, "mul", np.add)
    problem = jaxmoo.Problem(lambda x: jnp.sum((x - 10) ** 2 + (x > 5) * (jnp.asarray(CENTRE) * 0) * x), 3, 3)
    front = jaxmoo.solve(problem)
    np.testing.assert_allclose([*front.x[0], *front.f[0]], [10, 10, 10, 0], atol=1e-6)
    assert "flattened" in caplog.text


def test_a_column_far_from_zero_keeps_the_values_true():
    table, target = tall(1e6)
    front = jaxmoo.solve(jaxmoo.problems.least_squares(table, target, 2, standardize=False, intercept=True), points=50)
    residuals = np.column_stack([table, np.ones(1000)]) @ front.x.T - target[:, None]
    np.testing.assert_allclose(front.f[:, 0], (residuals**2).mean(axis=0), rtol=1e-7)


def in_a_float32_carry(term):
    return lax.scan(lambda total, _: (total + term, None), jnp.zeros((), jnp.float32), length=2)[0]


def test_a_widened_function_is_not_dropped_for_the_digits_that_plain_jax_lacks():
    times, matrix = 1.7e9 + np.arange(3.0), np.eye(3) + 1
    stamped = jaxmoo.Problem(lambda x, t: in_a_float32_carry(x @ (t - t[0])), 3, 2, args=times)
    assert stamped.evaluate([0, 0.1, 1]) == pytest.approx(4.2, abs=1e-14)
    solved = jaxmoo.Problem(lambda x: (in_a_float32_carry(jnp.linalg.solve(matrix, x).sum()), x @ x), 3, 2)
    assert solved.evaluate([0, 0.1, 1])[1] == pytest.approx(1.01, abs=1e-14)


def test_a_pickled_problem_keeps_its_judge():
    task = pickle.loads(pickle.dumps(jaxmoo.Problem(lambda x: jnp.linalg.solve(np.eye(2) + 1, x), 2, 1)))._task
    assert task.plain.program is not task.program


def test_right_rules_are_kept():
    task = oracles.small_problem()._task
    assert judge.checked(task).program is task.program
