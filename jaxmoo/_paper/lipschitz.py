"""Lipschitz constants of the gradients, by power iteration on Hessian-vector products."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._engine import Engine, Model

SAFETY = 1.1


def spectral_norm(model: Model, iterations: Array, lane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Kernel: the largest |eigenvalue| of one objective's Hessian at x, and the vector reached.

    Optax's iteration stalls between eigenvalues ±λ and divides by 0 on a zero matrix, so it is given H², scaled
    to about 1 and shifted by rounding error.
    """
    x, weights, v = lane
    times = model.whole().curvature(x, weights)
    size, shift = model.whole().regular(lambda f: jnp.abs(f.curvature(x, weights)(v)).max()), jnp.finfo(x.dtype).eps

    def squared(v: Any) -> Array:
        return lax.fori_loop(0, 2, lambda _, w: times(w) / jnp.where(size > 0, size, 1), v) + shift * v

    value, v = optax.power_iteration(squared, v0=v, num_iters=iterations, error_tolerance=max(1e-6, 100 * float(shift)))
    return size * jnp.sqrt(jnp.maximum(value - shift, 0)), v


def estimate(engine: Engine, x: np.ndarray, rng: np.random.Generator, iterations: int) -> np.ndarray:
    """(m,) the largest norm of each Hessian over the points x (k, n); NaN if it is finite at none of them."""
    k, m = len(x), engine.m
    points, weights, v = (np.repeat(x, m, axis=0), np.tile(np.eye(m), (k, 1)), rng.standard_normal((k * m, engine.n)))
    size = engine.dense_chunk(4)
    steps = int(engine.steps(size, 8 * engine.cost, iterations))
    norms = np.zeros(k * m)
    for _ in range(iterations // steps):
        before, (norms, v) = norms, engine.map(spectral_norm, steps, (points, weights, v), size)
        if np.allclose(before, norms, rtol=1e-8, atol=0, equal_nan=True):
            break
    return np.fmax.reduce(np.where(np.isfinite(norms), norms, np.nan).reshape(k, m))


def step_constant(constants: np.ndarray) -> float:
    """MOIHT's first L. Linear objectives allow any, and the descent check mends one that is too small."""
    return SAFETY * float(np.nan_to_num(constants).max()) or 1.0
