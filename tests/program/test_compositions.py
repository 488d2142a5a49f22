"""Random compositions of layers: every form of each has plain JAX's value and gradient, with no judge to save it.

`python tests/program/test_compositions.py 0 2000` runs those seeds, and lists the ones that fail.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmoo import Problem
from jaxmoo._program import precision, rules

KEPT = np.array([True, False, True, True])


def with_jvp(scale):
    f = jax.custom_jvp(lambda y: jnp.sin(y))
    f.defjvp(lambda p, t: (f(p[0]), scale * jnp.cos(p[0]) * t[0]))
    return f


def with_vjp(scale):
    f = jax.custom_vjp(lambda y: jnp.sqrt(1 + y * y))
    f.defvjp(lambda y: (f(y), y), lambda y, g: (scale * g * y / jnp.sqrt(1 + y * y),))
    return f


def around(function):
    """A rule of one's own for a function of JAX's library."""
    f = jax.custom_jvp(function)
    f.defjvps(lambda tangent, *_: 0.5 * tangent)
    return f


def through_a_reference(y, c):
    total = jax.new_ref(jnp.zeros(len(y)))
    total[...] += c * y
    total[0] += y[1] ** 2
    return total[...]


def looped(layer):
    return lambda y: lax.scan(lambda h, _: (layer(h), None), y, length=2)[0]


LAYERS = [
    lambda c, a: lambda y: a @ y,
    lambda c, a: lambda y: jnp.logaddexp(c, y),
    lambda c, a: lambda y: (y * y + 1) ** float(c[0]),
    lambda c, a: lambda y: lax.scan(lambda h, v: (jnp.tanh(h + v * c[0]), h + 0.3), y[0], y, reverse=True)[1] + y,
    lambda c, a: lambda y: lax.fori_loop(0, 2, lambda i, h: jax.nn.softplus(a @ h) - i * c, y),
    lambda c, a: lambda y: lax.cond(y.sum() > c[0], lambda v: v * c, jnp.cos, y),
    lambda c, a: jax.checkpoint(lambda y: jnp.exp(-y * y) * c),
    lambda c, a: jax.jit(lambda y: y.at[1].add(y[2] * c[0])[::-1]),
    lambda c, a: lambda y: jnp.where(y > 0, y * c, jnp.sort(y + c)) + jax.nn.relu(y - c),
    lambda c, a: lambda y: y + lax.stop_gradient(y * c),
    lambda c, a: with_jvp(c),
    lambda c, a: with_vjp(c),
    lambda c, a: lambda y: through_a_reference(y, c),
    # vmap
    lambda c, a: lambda y: jax.vmap(lambda row, other: jnp.logaddexp(row @ y, other).sum())(a, a.T),
    lambda c, a: lambda y: jax.vmap(jnp.logaddexp, (0, 1))(a * y, a).mean(axis=0),
    lambda c, a: lambda y: jax.vmap(lambda row: jax.nn.relu(row * y + c), 1, 1)(a).sum(axis=1),
    lambda c, a: lambda y: jax.vmap(lambda row: jnp.sort(row * y + c)[1:3] @ c[:2], 1)(a),
    # broadcasts that transpose, and empty slices
    lambda c, a: lambda y: y @ lax.broadcast_in_dim(a, (4, 4, 2), (1, 0))[..., 1],
    lambda c, a: lambda y: lax.broadcast_in_dim(a * (y - c), (4, 4), (1, 0)).sum(axis=1),
    lambda c, a: lambda y: (lax.broadcast_in_dim(y - c, (4, 4), (0,)) * a).sum(axis=1),
    lambda c, a: lambda y: a[:, :0] @ y[:0] + y + jnp.abs(y[2:2]).sum() + (a[:0] @ y).sum(),
    lambda c, a: lambda y: jnp.concatenate([y[:0], y[1:], jnp.sort(y[4:]), y[:1] * c[0]]),
    # masks
    lambda c, a: lambda y: y + jnp.max(jnp.where(KEPT, a @ y + c, -1e9)),
    lambda c, a: lambda y: jnp.max(a * y + c, axis=1, where=np.tri(4, dtype=bool), initial=-np.inf),
    lambda c, a: lambda y: y * jnp.sort(jnp.where(KEPT, a @ y + c, np.inf))[:2].mean(),
    lambda c, a: lambda y: jnp.maximum(jnp.where(KEPT, y, -np.inf), c - 1),
    lambda c, a: lambda y: jax.nn.softmax(y * c, where=KEPT),
    # sorts and repeats
    lambda c, a: lambda y: y + (np.eye(4)[[3, 1, 0, 0]] * jnp.sort(a * y + c, axis=1)).sum(),
    lambda c, a: lambda y: jnp.median(a * y + c, axis=0) + lax.top_k(a @ y + c, 2)[0] @ c[:2],
    lambda c, a: lambda y: jnp.where(jnp.abs(a @ y - c) > 0.1, jnp.abs(a @ y - c) - 0.1, 0),
    lambda c, a: lambda y: lax.cummax(a @ y + c) - jnp.clip(y - c, -0.5, 0.7),
    # linear algebra
    lambda c, a: lambda y: jnp.linalg.solve(a @ a.T + jnp.diag(1 + y * y), c),
    lambda c, a: lambda y: jnp.linalg.eigvalsh(a + a.T + jnp.diag(y)),
    lambda c, a: lambda y: jnp.linalg.cholesky(a @ a.T + jnp.diag(1 + y * y)) @ c,
    # rules in loops
    lambda c, a: looped(with_vjp(c)),
    lambda c, a: looped(with_jvp(c)),
    lambda c, a: looped(around(jax.nn.relu)),
]


def check(seed):
    rng = np.random.default_rng(seed)
    kinds, support = rng.permutation([seed % len(LAYERS), *rng.integers(len(LAYERS), size=2)]), np.array([3, 0, 2])
    for _ in range(1 + (seed % 4 == 0)):  # the second has the same form and other numbers
        layers = [LAYERS[kind](rng.uniform(0.5, 1.5, 4), rng.normal(size=(4, 4))) for kind in kinds]

        def f(x, layers=layers):
            for layer in layers:
                x = layer(x)
            return jnp.sum((x - 0.7) ** 2)

        task, z = Problem(f, 4, 3)._task, rng.normal(size=3)
        program, data = task.program, task.data
        assert program is not task.plain.program

        def spread(z):
            return jnp.zeros(4).at[support].set(z)

        with precision(task.dtype), jax.disable_jit():  # one operation at a time, which compiles each only once
            forms = {
                "plain": lambda z, plain=task.plain: plain.program.dense(plain.data, spread(z)),
                "dense": lambda z, program=program, data=data: program.dense(data, spread(z)),
                "on a support": program.restrict(data, jnp.array(support)),
            }
            if program.smooth:
                widths = [jnp.full(kink.kind.shape, 1e-13) for kink in program.kinks]
                forms["smooth"] = program.smooth.restrict([*data, *widths], jnp.array(support))
            expected = np.append(*jax.value_and_grad(lambda z: f(spread(z)))(z))
            for name, form in forms.items():
                found = np.append(*jax.value_and_grad(lambda z, form=form: form(z)[0])(z))
                slack = (1e-7 if name == "smooth" else 1e-11) * (1 + np.abs(expected).max())
                np.testing.assert_allclose(found, expected, rtol=0, atol=slack, err_msg=f"{name}, layers {kinds}")


@pytest.mark.parametrize("seed", range(len(LAYERS)))
def test_composed_functions_have_the_values_and_gradients_of_plain_jax(seed, monkeypatch):
    monkeypatch.setattr(rules, "_PATCH_FROM", 0)
    check(seed)


if __name__ == "__main__":
    rules._PATCH_FROM = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed)
        except Exception as error:
            print(seed, type(error).__name__, " ".join(str(error).split())[:400], flush=True)
