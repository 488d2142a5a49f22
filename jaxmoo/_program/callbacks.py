"""Callbacks into Python that keep 64-bit values.

JAX runs a callback in a thread of its own, outside our 64-bit scope, where it would round arguments and results to
32 bits. So 64-bit values cross as pairs of 32-bit words.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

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


def wrapped(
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
