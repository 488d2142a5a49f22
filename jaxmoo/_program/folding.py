"""Evaluating an operation whose inputs are all known. JAX would compile each one, so NumPy takes the usual ones."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .operations import Op, run


def _broadcast(value: np.ndarray, op: Op) -> np.ndarray:
    shape, axes = op.params["shape"], op.params["broadcast_dimensions"]
    value = value.transpose(np.argsort(axes))
    return np.broadcast_to(np.expand_dims(value, tuple(axis for axis in range(len(shape)) if axis not in axes)), shape)


def _slice(value: np.ndarray, op: Op) -> np.ndarray:
    strides = op.params["strides"] or [1] * value.ndim
    return value[tuple(map(slice, op.params["start_indices"], op.params["limit_indices"], strides))]


_LAYOUTS: dict[str, Callable[[np.ndarray, Op], np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda value, op: value.reshape(op.gives[0].shape),
    "transpose": lambda value, op: value.transpose(op.params["permutation"]),
}
# IEEE 754 fixes these to the last bit.
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "convert_element_type": np.asarray,
}


def fold(op: Op, values: Sequence[Any]) -> list[Any]:
    """The operation's results, on the host."""
    if all(isinstance(value, np.ndarray) and value.dtype.kind in "biuf" for value in values):
        if op.name in _LAYOUTS and len(values) == 1:
            return [_LAYOUTS[op.name](values[0], op)]
        if op.name in _ARITHMETIC and op.gives[0].dtype in (np.float32, np.float64):
            with np.errstate(all="ignore"):
                return [np.asarray(_ARITHMETIC[op.name](*values), op.gives[0].dtype)]
    results = run(op, [jnp.asarray(value) for value in values])
    return [part if jnp.issubdtype(part.dtype, jax.dtypes.prng_key) else np.asarray(part) for part in results]
