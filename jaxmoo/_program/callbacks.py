"""Callbacks into Python that keep 64-bit values, and libraries' checks that do not end a run.

JAX runs a callback in a thread of its own, outside our 64-bit scope, where it would round arguments and results to
32 bits. So 64-bit values cross as pairs of 32-bit words.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .equations import traced_type
from .operations import Type


def _words(dtype: Any) -> int:
    """The words that carry one entry, or 0 for a dtype that crosses as it is."""
    return {"float64": 2, "int64": 2, "uint64": 2, "complex128": 4}.get(np.dtype(dtype).name, 0)


def _split(value: jax.Array) -> jax.Array:
    if value.dtype == np.complex128:
        return jnp.concatenate([_split(value.real), _split(value.imag)], axis=-1)
    return lax.bitcast_convert_type(value, np.uint32) if _words(value.dtype) else value


def _joined(words: jax.Array, dtype: Any) -> jax.Array:
    if dtype == np.complex128:
        return lax.complex(_joined(words[..., :2], np.float64), _joined(words[..., 2:], np.float64))
    return lax.bitcast_convert_type(words, dtype) if _words(dtype) else words


def is_callback(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in ("pure_callback", "io_callback") and "callback" in eqn.params


def stand_in(eqn: core.JaxprEqn) -> Callable[..., list[Any]] | None:
    """The function to call in place of a callback; None for any other equation.

    Diffrax and Optimistix report a solve that failed through Equinox's `error_if`, whose callback raises. A search
    tries many points at which that is to be expected, so there the checked values are NaN instead.
    """
    if not is_callback(eqn):
        return None
    callback, (takes, gives) = eqn.params["callback"], (list(map(traced_type, a)) for a in (eqn.invars, eqn.outvars))
    author = getattr(getattr(callback, "callback_func", None), "__module__", None)
    if author == "equinox._errors" and any(kind.inexact for kind in gives):
        return lambda *_: [jnp.full(kind.shape, np.nan if kind.inexact else 0, kind.dtype) for kind in gives]
    return _wrapped(callback, takes, gives, eqn.params.get("vmap_method"))


def _wrapped(
    callback: Callable[..., Any], takes: Sequence[Type], gives: Sequence[Type], vmap_method: str | None
) -> Callable[..., Any]:
    """A JAX function that calls `callback` on flat arguments of these types, and can be batched."""
    wide = bool(jax.enable_x64.value)

    def on_host(*parts: Any) -> list[np.ndarray]:
        arrays = [
            np.ascontiguousarray(part).view(kind.dtype)[..., 0] if _words(kind.dtype) else np.asarray(part)
            for part, kind in zip(parts, takes)
        ]
        with jax.enable_x64(wide):
            results = [np.asarray(part, kind.dtype) for part, kind in zip(callback(*map(jnp.asarray, arrays)), gives)]
        return [
            np.array(part[..., None], order="C").view(np.uint32) if _words(part.dtype) else part for part in results
        ]

    shapes = [
        jax.ShapeDtypeStruct((*shape, _words(dtype)), np.uint32)
        if _words(dtype)
        else jax.ShapeDtypeStruct(shape, dtype)
        for shape, dtype in gives
    ]

    @jax.custom_jvp
    def call(*values: Any) -> list[jax.Array]:
        parts = [_split(jnp.asarray(value)) for value in values]
        results = jax.pure_callback(on_host, shapes, *parts, vmap_method=vmap_method or "sequential")
        return [_joined(part, kind.dtype) for part, kind in zip(results, gives)]

    @call.defjvp
    def refuse(*_: Any) -> Any:  # words have no derivative, so without this it would quietly be 0
        raise TypeError("A callback has no derivative.")

    return call
