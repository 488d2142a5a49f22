"""Lipschitz constants of the gradients, by power iteration on Hessian-vector products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import Engine, Model
from .._local import expansions, has_hessians

SAFETY = 1.1  # the paper's
_PRODUCTS_IN_A_CALL = 50
_SETTLED = 1e-10


def _power_step(times: Callable[[Any], Any], v: Any, xp: Any) -> tuple[Any, Any]:
    """‖Hv‖ for a unit v, and the next v. Unlike vᵀHv, it does not stall between eigenvalues ±λ."""
    product = times(v)
    size = xp.abs(product).max(axis=-1, keepdims=True)
    product = product / xp.where(size > 0, size, 1)  # so that the squares do not overflow
    norm = xp.sqrt((product * product).sum(axis=-1, keepdims=True))
    return (size * norm)[..., 0], xp.where(norm > 0, product / norm, v)


def spectral_norm(model: Model, iterations: Array, lane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Kernel: the largest |eigenvalue| of one objective's Hessian at x, and the vector reached."""
    x, weights, v = lane
    times = model.whole().curvature(x, weights)
    norm, v = lax.fori_loop(0, iterations, lambda _, state: _power_step(times, state[1], jnp), (0 * v[0], v))
    if model.program.steep:
        norm += 0 * model.whole().regular(lambda f: jnp.abs(f.curvature(x, weights)(v)).max())
    return norm, v


def estimate(engine: Engine, x: np.ndarray, rng: np.random.Generator, iterations: int) -> np.ndarray:
    """(m,) the largest norm of each Hessian over the points x (k, n); NaN if it is finite at none of them."""
    k, m, n, products = len(x), engine.m, engine.n, 2 * iterations
    v = rng.standard_normal((k * m, n))
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    if has_hessians(engine):
        hessians, steps = expansions(engine, x)[1], 1

        def iterate(v: np.ndarray) -> Any:
            return _power_step(lambda v: (hessians @ v.reshape(k, m, n, 1)).reshape(v.shape), v, np)
    else:
        size = engine.dense_chunk(4)
        steps = engine.steps(size, 4 * engine.cost, min(products, _PRODUCTS_IN_A_CALL))

        def iterate(v: np.ndarray) -> Any:
            return engine.map(spectral_norm, steps, (np.repeat(x, m, axis=0), np.tile(np.eye(m), (k, 1)), v), size)

    norms = np.zeros(k * m)
    for _ in range(products // steps):
        before, (norms, v) = norms, iterate(v)
        if np.allclose(before, norms, rtol=_SETTLED, atol=0, equal_nan=True):
            break
    return np.fmax.reduce(np.where(np.isfinite(norms), norms, np.nan).reshape(k, m)).astype(engine.dtype)


def step_constant(constants: np.ndarray) -> float:
    """MOIHT's first L. Linear objectives allow any, and the descent check mends one that is too small."""
    return SAFETY * float(np.nan_to_num(constants).max()) or 1.0
