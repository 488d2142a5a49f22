"""Code that serves both a NumPy batch on the host and one lane in a kernel. Its axes count from the last."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

State = TypeVar("State", bound=tuple)


def namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def mix(weights: Any, rows: Any) -> Any:
    """(…, r) and (…, r, w) -> (…, w). In a kernel the sum is spelled out, which the compiler fuses."""
    if isinstance(rows, np.ndarray):
        return np.einsum("...r,...rw->...w", weights, rows)
    return (weights[..., None] * rows).sum(axis=-2)


def times(rows: Any, vector: Any) -> Any:
    """(…, r, w) and (…, w) -> (…, r)."""
    if isinstance(rows, np.ndarray):
        return np.einsum("...rw,...w->...r", rows, vector)
    return (rows * vector[..., None, :]).sum(axis=-1)


def either(choice: Any, new: Any, old: Any) -> Any:
    """Each lane of `new` where its choice holds, and else of `old`."""
    xp = namespace(choice)
    return xp.where(choice.reshape(choice.shape + (1,) * (xp.ndim(new) - choice.ndim)), new, old)


def repeat(step: Callable[[State], State], state: State) -> State:
    """Step each lane for as long as the first part of its state is true."""
    if isinstance(state[0], np.ndarray | np.generic):
        while state[0].any():
            new = step(state)
            state = new if state[0].all() else tuple(either(state[0], *pair) for pair in zip(new, state))  # type: ignore[assignment]
        return state
    # Under `vmap`, JAX traces a loop again each time it finds that more of the state differs between lanes, and nested
    # loops multiply that. So all of it differs from the start, by a choice that the compiler removes.
    start = jax.tree.map(lambda part: lax.select(state[0], *[jnp.asarray(part)] * 2), state)
    return lax.while_loop(lambda state: state[0], step, start)
