"""Functions of JAX's own library that we run in a better form than the one it traces."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .equations import CUSTOM, nested, within

_JAX = os.path.dirname(jax.__file__) + os.sep
_KNOWN = "logaddexp", "relu"
_SERIES = [2 / (2 * k + 1) for k in range(17)]  # of 2·atanh(s)/s in s², to the last bit for s ≤ 1/3


def library_name(eqn: core.JaxprEqn) -> str | None:
    """ "logaddexp" or "relu", if the equation is JAX's function of that name with JAX's own rule."""
    body = getattr(eqn.params.get("call_jaxpr"), "jaxpr", None)
    name, _, place = (getattr(getattr(body, "debug_info", None), "func_src_info", None) or "").partition(" at ")
    if eqn.primitive.name != "custom_jvp_call" or not place.startswith(_JAX) or name.lstrip("_") not in _KNOWN:
        return None
    # A rule that the user put around the function has JAX's rule inside it.
    return None if any(inner.primitive.name in CUSTOM for inner in within(nested(eqn))) else name.lstrip("_")


def _log1p(e: Array) -> Array:
    """For e in [0, 1]. A CPU takes float64 logarithms one at a time, and a polynomial several at once."""
    if e.dtype != np.float64:
        return lax.log1p(e)
    s = lax.div(e, lax.add(e, 2.0))
    square, total = lax.mul(s, s), _SERIES[-1]
    for term in _SERIES[-2::-1]:
        total = lax.add(lax.mul(square, total), term)  # type: ignore[assignment]
    return lax.mul(s, total)


@jax.custom_jvp
def _shares(d: Array) -> tuple[Array, Array]:
    """The sigmoids of d and −d."""
    e = lax.exp(-lax.abs(d))
    larger = 1 / (1 + e)
    return lax.select(d >= 0, larger, e * larger), lax.select(d >= 0, e * larger, larger)


@_shares.defjvp
def _shares_slope(primals: Any, tangents: Any) -> Any:
    p, q = _shares(*primals)
    change = p * q * tangents[0]
    return (p, q), (change, -change)


def _difference(a: Array, b: Array) -> Array:
    return jnp.where((a == b) & jnp.isinf(a), 0, a - b)


@jax.custom_jvp
def logaddexp(a: Array, b: Array) -> Array:
    """The logistic loss's costly step, whose value and derivatives here share one exponential."""
    return jnp.maximum(a, b) + _log1p(lax.exp(-lax.abs(_difference(a, b))))


@logaddexp.defjvp
def _logaddexp_slope(primals: Any, tangents: Any) -> Any:
    p, q = _shares(_difference(*primals))
    return logaddexp(*primals), p * tangents[0] + q * tangents[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sorted(values: Array, dimension: int) -> Array:
    """A CPU sorts integers ten times faster than floats, and a float's bits can be made to order as it does."""
    kind = np.dtype(f"int{8 * values.dtype.itemsize}")

    def reflected(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(kind).max, bits)

    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(values), np.nan, values), kind)
    return lax.bitcast_convert_type(reflected(lax.sort(reflected(bits), dimension, is_stable=False)), values.dtype)


@_sorted.defjvp
def _sorted_slope(dimension: int, primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda values: lax.sort(values, dimension), primals, tangents)


def sort(values: Array, *, dimension: int) -> Array:
    return _sorted(values, dimension)
