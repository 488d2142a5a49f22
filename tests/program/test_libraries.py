"""Linear algebra, differential equations and root finders in objectives, and calls that do not return."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jaxmoo
from jaxmoo._program import one_matrix_at_a_time
from jaxmoo._program.equations import within

TIMES = np.linspace(0, 1, 5)

SPECTRUM = """
import jax.numpy as jnp, jaxmoo
problem = jaxmoo.Problem(lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + 1)[-1], 2, 1)
assert abs(problem.evaluate([0, 0])[0] - 2) < 1e-12
"""


def test_a_second_process_can_factorise_too(tmp_path):
    for _ in range(2):
        subprocess.run([sys.executable, "-c", SPECTRUM], env=os.environ | {"JAXMOO_CACHE": str(tmp_path)}, check=True)


def test_no_batch_of_matrices_reaches_lapack():
    def slopes(matrices):
        return (
            jax.vmap(jax.grad(lambda a: jnp.linalg.solve(a, a[0] ** 2).sum() + jnp.linalg.slogdet(a)[1]))(matrices),
        )

    matrices, looped = 3 * np.eye(3) + np.random.default_rng(0).random((4, 3, 3)), one_matrix_at_a_time(slopes)
    np.testing.assert_allclose(jax.jit(looped)(matrices), jax.jit(slopes)(matrices), rtol=1e-4, atol=1e-5)
    equations = within(jax.make_jaxpr(looped)(matrices).eqns)
    assert {eqn.invars[0].aval.shape for eqn in equations if eqn.primitive.name in ("lu", "triangular_solve")} == {
        (3, 3)
    }


def with_odeint(x):
    return odeint(lambda u, _, x: x[0] * u + x[1] * u * u, 1.0, TIMES, x, mxstep=200)


def with_diffrax(x):
    diffrax = pytest.importorskip("diffrax")
    term, saved = diffrax.ODETerm(lambda _, u, x: x[0] * u + x[1] * u * u), diffrax.SaveAt(ts=TIMES.astype(np.float32))
    steps = diffrax.PIDController(1e-6, 1e-8)
    return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 1, 0.1, 1.0, x, saveat=saved, stepsize_controller=steps).ys


def with_optimistix(x):
    optimistix = pytest.importorskip("optimistix")
    newton = optimistix.Newton(1e-10, 1e-10)
    return optimistix.root_find(lambda u, x: u * (1 - x[1] * TIMES) - jnp.exp(x[0] * TIMES), newton, 1 + TIMES, x).value


@pytest.mark.parametrize("path", [with_odeint, with_diffrax, with_optimistix])
def test_a_rate_of_decay_is_recovered(path):
    """Where x[1] passes 1 the solution has a pole, and the solvers fail."""
    problem = jaxmoo.Problem(lambda x: jnp.mean((path(x) - np.exp(-0.7 * TIMES)) ** 2), 2, 1, bounds=(-2, 2))
    front = jaxmoo.solve(problem)
    assert front.status == "converged"
    np.testing.assert_allclose(front.x, [[-0.7, 0]], atol=1e-3)


def test_a_failed_check_inside_a_librarys_primitive_is_nan():
    lineax = pytest.importorskip("lineax")

    def solution(x):
        return lineax.linear_solve(lineax.MatrixLinearOperator(jnp.diag(x)), jnp.ones(2)).value

    np.testing.assert_array_equal(
        jaxmoo.Problem(solution, 2, 2).evaluate([[2, 4], [1, 0]]), [[0.5, 0.25], [np.nan] * 2]
    )


def on_the_host(function, x):
    call = jax.custom_jvp(lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x))
    call.defjvps(lambda tangent, *_: tangent)
    return call(x)


def test_a_branch_that_is_not_taken_is_not_run():
    def refuse(_):
        raise RuntimeError("This branch was run.")

    def guarded(x):
        return lax.cond(x.sum() > 1e9, lambda: on_the_host(refuse, x) + on_the_host(refuse, jnp.ones(2)), lambda: x)

    problem = jaxmoo.Problem(lambda x: jnp.sum(guarded(x) ** 2), 2, 1)
    assert problem.evaluate([[1, 2], [3, 0]]).tolist() == [[5], [9]]
    assert jaxmoo.theta_j(problem, [1, 0], [0]).d.tolist() == [-2, 0]


def test_a_loop_that_has_ended_runs_no_further_body():
    def doubled(x):
        return lax.while_loop(lambda u: u < 1, lambda u: 2 * u, x)  # endless from 0

    def total(x):
        return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, c[1] + doubled(c[0] / 4)), (x[0], x[1]))[1]

    problem = jaxmoo.Problem(lambda x: jax.scipy.special.logit(total(x) / 4), 2, 2)
    np.testing.assert_allclose(problem.evaluate([[1, 0], [2, 0]]), [[-np.log(3)], [0]], atol=1e-15)


def test_a_call_that_does_not_return_is_left_behind_at_the_time_limit():
    stalling, released = threading.Event(), threading.Event()

    def stall(x):
        if stalling.is_set():
            released.wait()
        return x

    problem = jaxmoo.Problem(lambda x: (jnp.sum(on_the_host(stall, x - 1) ** 2), x @ x), 2, 1)
    jaxmoo.solve(problem, callback=lambda _: True)
    try:
        front = jaxmoo.solve(problem, time_limit=2, callback=lambda _: stalling.set())
    finally:
        released.set()
    assert front.status == "time_limit" and len(front)
