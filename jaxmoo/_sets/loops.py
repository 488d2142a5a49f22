"""A loop that is quick to batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def lane_loop(going: Callable[[State], Any], step: Callable[[State], State], start: State, lane: Array) -> State:
    """`lax.while_loop` in one lane, of which `lane` is any array.

    Under `vmap`, JAX traces a loop again each time it finds that more of the state differs between lanes, and nested
    loops multiply that. So here all of it differs from the start, by a choice that the compiler removes.
    """
    flag = lax.reshape(lax.slice(lane, (0,) * lane.ndim, (1,) * lane.ndim), ()) != 0

    def own(part: Any) -> Array:
        part = jnp.asarray(part)
        return lax.select(flag, part, part)

    return lax.while_loop(going, step, jax.tree.map(own, start))
