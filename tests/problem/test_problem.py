import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from jax.experimental import sparse
from oracles import quadratics

import jaxmoo
from jaxmoo._program import precision, rules, tracing

CENTRE = np.zeros(3)
WEIGHT = 1.0


def reads_globals(x):
    return WEIGHT * jnp.sum((x - CENTRE) ** 2)


def test_every_form_of_objectives():
    x, expected = np.array([1.0, 2, 0]), [3, 5]
    forms = [
        lambda x: (x.sum(), x @ x),
        lambda x: [x.sum(), x @ x],
        lambda x: jnp.stack([x.sum(), x @ x]),
        [jnp.sum, lambda x: x @ x],
    ]
    for form in forms:
        problem = jaxmoo.Problem(form, 3, 2)
        assert problem.m == 2 and problem.evaluate(x).dtype == np.float64
        np.testing.assert_array_equal(problem.evaluate([x, 0 * x]), [expected, [0, 0]])
    assert jaxmoo.Problem(jnp.sum, 3, 2).evaluate(x).shape == (1,)


def test_float64_without_a_global_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxmoo\n"
        "value = jaxmoo.Problem(lambda x: x.sum() + 1e-12, 2, 1).evaluate([1, 0])[0]\n"
        "assert value == 1 + 1e-12 and all(jax.config.values[key] == old for key, old in before.items())\n"
        "assert jax.numpy.ones(1).dtype == 'float32'"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_rebound_global_is_seen_and_old_problems_keep_theirs(monkeypatch):
    old = jaxmoo.Problem(reads_globals, 3, 1)
    monkeypatch.setitem(globals(), "CENTRE", np.array([0, 2.0, 0]))
    monkeypatch.setitem(globals(), "WEIGHT", 3.0)
    new = jaxmoo.Problem(reads_globals, 3, 1)
    assert (old.evaluate(np.zeros(3)), new.evaluate(np.zeros(3))) == (0, 12)
    assert new._task.program is old._task.program


def test_a_problem_is_immutable_and_owns_its_data():
    slopes = np.ones((1, 3))
    problem = jaxmoo.Problem(oracles.linear, 3, 1, args=slopes)
    slopes[:] = 5
    assert problem.evaluate([1, 0, 0]) == 1
    with pytest.raises(AttributeError, match="immutable"):
        problem.s = 2


def test_custom_rules_and_nested_constants_tell_programs_apart():
    def with_rule(factor):
        f = jax.custom_vjp(lambda x: x @ x)
        f.defvjp(lambda x: (x @ x, x), lambda x, g: (factor * g * x,))
        return f

    def with_scan(table):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + jax.jit(lambda y: table @ y)(x), 0.0)

    values = [jaxmoo.theta(jaxmoo.Problem(with_rule(factor), 2, 2), [1, 0]).value for factor in (2.0, 4.0)]
    assert values == [-2, -8]
    assert [jaxmoo.Problem(with_scan(np.full(2, k)), 2, 2).evaluate([1, 0])[0] for k in (1.0, 3.0)] == [2, 6]


def test_the_cache_of_programs_is_bounded(monkeypatch):
    monkeypatch.setattr(tracing, "_programs", type(tracing._programs)())
    problems = [jaxmoo.Problem(jnp.sum, n, 1) for n in range(1, tracing.MAX_PROGRAMS + 5)]
    assert len(tracing._programs) == tracing.MAX_PROGRAMS
    assert problems[0].evaluate([2]) == 2


A = np.random.default_rng(0).normal(size=(4, 7))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum((A @ x - 1) ** 2) + 0.5 * x @ x,
        lambda x: jnp.sum(jnp.tanh(A[:, 1:] @ x[1:] + x[0])) + x[1:][:3] @ x[2:5],
        lambda x: jnp.einsum("i,ji,jk,k", x, A, A, x) + jnp.sum(A[0] * jnp.abs(x) ** 3 / 2 - x / A[1]),
        lambda x: jnp.linalg.norm(x) + jnp.cos(x).sum() + (x * x.sum() + x).sum() + x[::2].sum(),
        lambda x: (A * jnp.exp(x.sum()) @ x).sum() + (x[:6].reshape(2, 3) ** 2).max() + (x[:1] * A[0]).sum(),
        lambda x: jnp.sum(jnp.stack([A, 2 * A]) @ x) + (x + 1) @ x + jnp.outer(x, x).sum() + x[-1:] @ x[:1],
        lambda x: jnp.exp(-((x - A) ** 2).sum(axis=1) / 9).sum() + (x - A[0]) @ (x - A[1]) + (x - 1) @ A[2],
        lambda x: jnp.where(x[1:] > 0.1, x[1:] - 1, jnp.cos(x[1:])).mean() + (A @ (x + 2)).sum() + (x - A).sum(0)[2],
        lambda x: (
            jnp.sqrt(x * x + 1).sum() + ((x + 1) * x * x.sum()).sum() + (x[:, None] - A.T).sum() + (x + 1)[1:].sum()
        ),
    ],
)
def test_a_function_restricted_to_a_support_is_the_same_function(function, monkeypatch):
    monkeypatch.setattr(rules, "_PATCH_FROM", 0)
    problem, rng = jaxmoo.Problem(function, 7, 3), np.random.default_rng(0)
    with precision(problem.dtype):
        for index in ([0, 3, 6, 7], [5, 7, 1, 2]):
            z = rng.normal(size=4)

            def spread(z, index=index):
                return jnp.zeros(8).at[np.array(index)].set(z)[:7]

            restricted = problem._task.program.restrict(problem._task.data, jnp.array(index))
            ours = jax.jit(jax.value_and_grad(lambda z, f=restricted: f(z, True)[0]))(z)
            theirs = jax.jit(jax.value_and_grad(lambda z, f=spread: function(f(z))))(z)
            np.testing.assert_allclose(np.append(*ours), np.append(*theirs), rtol=1e-12, atol=1e-13)


def test_data_of_every_kind():
    table, x = np.array([[1, 0, 2], [0, 3, 0]]), np.array([0.1, 0.2, 0])
    kinds = [table, table.astype(np.float32), pd.DataFrame(table), pd.DataFrame(table, dtype="Int64")]
    for data in [*kinds, jnp.asarray(table), sparse.BCOO.fromdense(table.astype(np.float32))]:
        problem = jaxmoo.Problem(lambda x, args: args["A"] @ x * args["k"], 3, 2, args={"A": data, "k": 2, "tag": "a"})
        np.testing.assert_allclose(problem.evaluate(x), 2 * table @ x, rtol=1e-15)


NAN = np.array([1, np.nan, 0])


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((jnp.sum, 3, 0), {}, ValueError, "s must be from 1 to 3"),
        ((jnp.sum, 3, 4), {}, ValueError, "s must be from 1 to 3"),
        ((jnp.sum, 3, 1.5), {}, TypeError, "whole number"),
        ((jnp.sum, 10**9, 1), {}, ValueError, "n must be"),
        ((lambda x: x, 40, 1), {}, ValueError, "number of objectives"),
        ((None, 3, 1), {}, TypeError, "function"),
        ((lambda x: None, 3, 1), {}, TypeError, "return numbers"),
        ((lambda x: jnp.outer(x, x), 3, 1), {}, ValueError, r"scalar.*\(3, 3\)"),
        (([jnp.sum, lambda x: x], 3, 1), {}, ValueError, "scalar"),
        ((lambda x: np.exp(x).sum(), 3, 1), {}, TypeError, "jax.numpy"),
        ((lambda x: x[0] if x[0] > 0 else x[1], 3, 1), {}, TypeError, "jnp.where"),
        ((jnp.sum, 3, 1), {"args": np.ones(3)}, TypeError, "objectives"),
        ((quadratics, 3, 1), {}, TypeError, r"fn\(x\)"),
        ((oracles.linear, 3, 1), {"args": NAN}, ValueError, "args holds NaN"),
        ((lambda x: NAN @ x, 3, 1), {}, ValueError, "NaN"),
        ((oracles.linear, 3, 1), {"args": pd.DataFrame([["a", 1, 2]])}, TypeError, "not numeric"),
        ((jnp.sum, 3, 1), {"names": ["a", "b"]}, ValueError, "names has 2"),
        ((jnp.sum, 3, 1), {"names": ["a", "b", "a"]}, ValueError, "'a' more than once"),
        ((jnp.sum, 3, 1), {"dtype": int}, ValueError, "float64 or float32"),
    ],
)
def test_bad_input(arguments, options, error, message):
    with pytest.raises(error, match=message):
        jaxmoo.Problem(*arguments, **options)
