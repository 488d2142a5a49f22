"""Whatever plain JAX differentiates is a problem, with the values that it had when the problem was built."""

import copy
import os
import pickle
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.extend import core
from jax.interpreters import ad, mlir

import jaxmoo
from jaxmoo import Problem
from jaxmoo._engine.model import Objectives
from jaxmoo._program import scope

POINT = np.array([0.5, -1.0, 2.0, 0.25])


def derivatives(problem, x, support=None):
    """The value, gradient and Hessian of the first objective, as a kernel gets them."""
    program, first = problem._task.program, np.eye(problem.m)[0].astype(problem.dtype)

    def of(data, z):
        whole = lambda z, smooth: program.dense(data, z, smooth)  # noqa: E731
        f = Objectives(whole if support is None else program.restrict(data, jnp.array(support)), program)
        return f.values(z)[0], f.jacobian(z)[1][0], f.hessian(z, first)

    with scope.precision(problem.dtype):
        z = np.asarray(x if support is None else x[support], problem.dtype)
        return [np.asarray(part)[0] for part in jax.jit(jax.vmap(of, (None, 0)))(problem._task.data, z[None])]


def assert_is_distance(problem, centre, tolerance=1e-13):
    value, gradient, hessian = derivatives(problem, POINT)
    np.testing.assert_allclose(value, ((POINT - centre) ** 2).sum(), rtol=tolerance)
    np.testing.assert_allclose(gradient, 2 * (POINT - centre), rtol=tolerance)
    np.testing.assert_allclose(hessian, 2 * np.eye(4), atol=tolerance**0.5)


def in_a_rule(kind):
    def wrap(f):
        g = getattr(jax, f"custom_{kind}")(f)
        if kind == "jvp":
            g.defjvp(lambda p, t: jax.jvp(f, p, t))
        else:
            g.defvjp(lambda x: (f(x), x), lambda x, ct: jax.vjp(f, x)[1](ct))
        return g

    return wrap


def in_a_scan(f):
    def body(x, _):
        return x, f(x)

    return lambda x: lax.scan(body, x, length=1)[1][0]


WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": in_a_scan,
    "cond": lambda f: lambda x: lax.cond(x[0] > 9, jnp.sum, f, x),
    "jvp": in_a_rule("jvp"),
    "vjp": in_a_rule("vjp"),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_each_problem_keeps_the_globals_of_its_own_time(wrapper):
    outside = {"shift": 0.1, "centre": np.full(4, 0.2)}
    f = WRAPPERS[wrapper](lambda x: jnp.sum((x - outside["centre"] - outside["shift"]) ** 2))
    before = float(f(POINT))
    problems = [Problem(f, 4, 2)]
    outside["shift"] = 0.6
    problems.append(Problem(f, 4, 2))
    outside["centre"][:] = 0.3
    problems.append(Problem(f, 4, 2))
    outside["centre"][:], outside["shift"] = 0.2, 0.1
    for problem, centre in zip(problems, (0.3, 0.8, 0.9)):
        assert_is_distance(problem, centre)
    assert problems[0]._task.program is problems[2]._task.program
    assert float(f(POINT)) == before


@pytest.mark.parametrize("public_way", [False, True])
def test_the_owners_32_bit_function_and_ours_do_not_meet(public_way, monkeypatch):
    if public_way:
        monkeypatch.setattr(scope, "_conversions_can_be_kept_apart", lambda: False)
    for tried_first in False, True:
        centre = np.full(4, 0.1)
        f = jax.jit(lambda x, centre=centre: jnp.sum((x - centre) ** 2))
        if tried_first:
            f(POINT)
        assert_is_distance(Problem(f, 4, 2), 0.1)
        assert f(POINT).dtype == np.float32 and f(POINT) == pytest.approx(((POINT - 0.1) ** 2).sum())


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_rule_may_close_over_what_was_computed_from_args(kind):
    def f(x, args):
        centre = 2 * args
        return in_a_rule(kind)(lambda x: jnp.sum((x - centre) ** 2))(x)

    for half in 0.1, 0.4:
        assert_is_distance(Problem(f, 4, 2, args=np.full(4, half)), 2 * half)


def test_float32_arrays_serve_as_a_carry_and_a_filter_and_float64_data_stay_exact():
    start, taps, centre = jnp.zeros(4), jnp.ones((1, 1, 1)), np.full(4, 0.1)

    def f(x, more):
        moved = lax.scan(lambda h, _: (h.at[:].add(x - centre - more), None), start, length=1)[0]
        return jnp.sum(lax.conv(moved[None, None], taps, (1,), "SAME") ** 2) + 0 * jnp.logaddexp(0, x).sum()

    assert_is_distance(Problem(f, 4, 2, args=np.full(4, 0.2)), 0.3)


def on_the_host(centre, call=jax.pure_callback):
    def host(function, shape, x):
        return call(lambda x: function(np.asarray(x)), jax.ShapeDtypeStruct(shape, x.dtype), x)

    f = jax.custom_vjp(lambda x: host(lambda x: ((x - centre) ** 2).sum(), (), x))
    f.defvjp(lambda x: (f(x), x), lambda x, g: (g * host(lambda x: 2 * (x - centre), (4,), x),))
    return f


@pytest.mark.parametrize("call", [jax.pure_callback, io_callback])
def test_callbacks_keep_float64_and_are_told_apart(call):
    for centre in 0.1, 0.7:
        assert_is_distance(Problem(on_the_host(centre, call), 4, 2), centre)


def test_a_callback_with_no_rule_is_refused():
    with pytest.raises(TypeError, match="cannot differentiate"):
        Problem(lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x), 4, 2)


def test_a_strange_primitive_is_called_whole_and_not_known_by_its_name():
    def objective(centre):
        shift = core.Primitive("neg")  # with no rule for batching
        shift.def_abstract_eval(lambda x: x)
        mlir.register_lowering(shift, mlir.lower_fun(lambda x: x - centre, multiple_results=False))
        ad.defjvp(shift, lambda tangent, _: tangent)
        return lambda x: jnp.sum(shift.bind(x) ** 2)

    for centre in 0.1, 0.7:
        problem = Problem(objective(centre), 4, 2)
        assert_is_distance(problem, centre)
        assert derivatives(problem, POINT * [1, 0, 0, 0], [0])[0] == pytest.approx((0.5 - centre) ** 2 + 3 * centre**2)


def test_a_captured_reference_is_read_when_the_problem_is_built():
    centre = jax.new_ref(jnp.full(4, 0.75))
    problem = Problem(lambda x: jnp.sum((x - centre[...]) ** 2), 4, 2)
    centre[...] = jnp.zeros(4)
    assert_is_distance(problem, 0.75)


ELSEWHERE = """
import jax, jax.numpy as jnp, jaxmoo
first, second, third = jax.devices()
a, b = (jax.device_put(jnp.array([1.0, 2.0]), device) for device in (second, third))
f = lambda x, a: jnp.sum((jax.device_put(x, second) - jnp.exp(0 * a) * a) ** 2) + b @ x
problem = jaxmoo.Problem(f, 2, 1, args=a)
assert problem.evaluate([1, 0]) == 5
assert jaxmoo.theta_j(problem, [0, 0], [1]).d.tolist() == [0, 2]
"""


def test_data_may_live_on_other_devices():
    subprocess.run([sys.executable, "-c", ELSEWHERE], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True)


def test_the_users_numpy_error_state_does_not_matter():
    problem = jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)
    with np.errstate(all="raise"):
        front = jaxmoo.solve(problem, points=20)
        assert len(jaxmoo.sfsd(problem, front, points=20)) > 5 and front.knee()
    np.testing.assert_array_equal(front.f, jaxmoo.solve(problem, points=20).f)


def test_a_copied_problem_means_what_it_meant_when_it_was_built():
    outside = {"centre": np.full(4, 0.5)}
    problem = Problem(lambda x, k: k(jnp.sum((x - outside["centre"]) ** 2)), 4, 2, args=lambda v: v, names=list("abcd"))
    outside["centre"] = np.zeros(4)
    for other in pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem):
        assert_is_distance(other, 0.5)
        assert other.names == problem.names
    (value,) = joblib.Parallel(2)([joblib.delayed(Problem.evaluate)(problem, np.zeros(4))])
    assert value == 1


def test_a_problem_whose_function_has_changed_form_is_not_unpickled_as_another():
    outside = {"f": jnp.sin}
    problem = Problem(lambda x: outside["f"](x).sum(), 4, 2)
    outside["f"] = jnp.cos
    with pytest.raises(ValueError, match="no longer"):
        pickle.loads(pickle.dumps(problem))


TABLE, COLUMN = np.arange(12.0).reshape(3, 4), np.ones((3, 1))


@pytest.mark.parametrize(
    "loss",
    [
        lambda w: (TABLE @ w - COLUMN) ** 2,
        lambda w: jnp.logaddexp(0, -(2 * COLUMN - 1) * (TABLE @ w)),
        lambda w: TABLE @ w[:, None] - COLUMN[:, 0],
        lambda w: jnp.where(COLUMN > 0, TABLE @ w, 0),
    ],
)
def test_a_column_against_a_vector_is_pointed_out(loss):
    with pytest.warns(UserWarning, match=r"\(3, 1\).*\(3,\)"):
        Problem(lambda w: loss(w).sum(), 4, 2)


@pytest.mark.parametrize(
    "loss",
    [
        lambda w: w[:, None] - w,
        lambda w: COLUMN - (TABLE @ w)[None, :],
        lambda w: COLUMN * w + TABLE,
        lambda w: (TABLE * w).sum(1, keepdims=True) ** 2 + TABLE @ w,
        lambda w: COLUMN * (TABLE[:, :3] * w[:3]),
    ],
)
def test_ordinary_broadcasts_are_silent(loss):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Problem(lambda w: loss(w).sum(), 4, 2).m == 1


def test_the_users_guard_against_rank_promotion_holds():
    with jax.numpy_rank_promotion("raise"):
        with pytest.raises(ValueError, match="rank_promotion"):
            Problem(lambda w: (TABLE * w).sum(), 4, 2)
        assert Problem(lambda w: (TABLE @ w).sum(), 4, 2).evaluate(np.ones(4)) == 66
