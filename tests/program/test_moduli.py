"""The modulus of a complex value: its kink, its square and its degree, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmoo import Problem, solve
from jaxmoo._engine import Engine
from jaxmoo._problem import condensing, task_of
from jaxmoo._program import precision

pytestmark = pytest.mark.filterwarnings("error")

Z = np.zeros(3, complex)
B = np.array([3 + 4j, -2j, 0.6 - 0.8j])


def in_a_loop(step):
    return lambda z: lax.scan(lambda total, entry: (total + step(entry), None), 0j, z)[0].real


def test_a_lasso_is_soft_thresholding():
    problem = Problem(lambda z: (abs(z - B) ** 2).sum() / 2 + 1.5 * abs(z).sum(), Z, 3)
    front = solve(problem)
    assert front.status == "converged" and len(task_of(problem).program.kinks) == 1
    np.testing.assert_allclose(front[0].tree, B * np.maximum(1 - 1.5 / abs(B), 0), rtol=1e-5)


def test_the_least_largest_modulus_is_the_circumradius_of_an_acute_triangle():
    corners = 1 - 2j + 3 * np.exp([0.3j, 2j, 4.5j])
    problem = Problem(lambda z: abs(np.outer(np.ones(3), [1j]) @ z - corners).max(), Z[:1], 1)
    front = solve(problem)
    assert front.status == "converged" and len(task_of(problem).program.kinks) == 2
    np.testing.assert_allclose([front.f[0, 0], 1j * front[0].tree[0]], [3, 1 - 2j], rtol=1e-5)


@pytest.mark.parametrize(
    "norms",
    [
        in_a_loop(abs),
        lambda z: jnp.linalg.norm(z[:, None], axis=1).sum(),
        lambda z: jnp.sqrt((abs(z[:, None]) ** 2).sum(1)).sum(),
    ],
)
def test_the_judge_keeps_the_stand_ins_of_other_spellings(norms):
    assert len(task_of(Problem(norms, Z, 2)).program.kinks) == 1


@pytest.mark.parametrize(
    ("function", "curvature"),
    [
        (lambda z: (abs(z) ** 2).sum(), 2),
        (lambda z: (abs(z) ** 2.0).sum(), 2),
        (lambda z: jnp.square(abs(z)).sum(), 2),
        (lambda z: (abs(z) * abs(z)).sum(), 2),
        (in_a_loop(lambda entry: abs(entry) ** 2), 2),
        (lambda z: (abs(z) ** 4).sum(), 0),
    ],
)
def test_an_even_power_has_no_kink_and_a_hessian_at_zero(function, curvature):
    task, x = Problem(function, Z, 1)._task, np.arange(6.0)
    with precision(task.dtype):
        assert task.program.dense(task.data, x)[0] == pytest.approx(function(x.view(complex)))
        hessian = jax.jit(jax.hessian(task.program.dense, 1))(task.data, 0 * x)[0]
    assert not task.program.kinks and np.array_equal(hessian, curvature * np.eye(6))


def test_degrees():
    cases = [
        (1, lambda z: (jnp.fft.ifft(z).conj() + 1j * z.real).imag),
        (2, lambda z: abs(jnp.fft.rfft(z.imag)) ** 2),
        (2, lambda z: jnp.vdot(z, z).real),
        (4, lambda z: abs(z * z) ** 2),
        (4, lambda z: abs(z) ** 4.0),
        *itertools.product(
            [np.inf],
            [
                lambda z: abs(z) ** 3,
                lambda z: abs(z) ** 2.5,
                lambda z: abs(z) ** np.array([2.0, 2, 4]),
                lambda z: abs(z) * abs(z - 1),
                lambda z: (1 / z).real,
                lambda z: z.astype(np.complex64).astype(complex).real,
                lambda z: z.real.astype(int).astype(complex).real,
            ],
        ),
    ]
    problem = Problem(lambda z: [function(z).sum() for _, function in cases], Z, 1)
    assert problem._task.program.output_degrees().tolist() == [degree for degree, _ in cases]


def test_a_tall_least_squares_is_condensed_to_its_normal_equations():
    rng = np.random.default_rng(0)
    a, b, z = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(1000, 3), (1000,), (3,)])
    task = task_of(Problem(lambda z: (abs(a @ jnp.fft.fft(z) - b) ** 2).sum(), Z, 2))
    task = condensing.condensed(task)
    assert task.quadratics is not None and max(part.size for part in task.data) == 36
    design = a @ np.fft.fft(np.eye(3))
    f, jacobian = Engine(task).slopes(z.view(float)[None])
    assert f[0, 0] == pytest.approx(np.linalg.norm(design @ z - b) ** 2, rel=1e-12)
    np.testing.assert_allclose(jacobian[0, 0], (2 * design.conj().T @ (design @ z - b)).view(float), rtol=1e-10)
