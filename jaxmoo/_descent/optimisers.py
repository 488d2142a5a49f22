"""Steps by an Optax optimiser: Adam, or the user's own. Optax is imported when the first is traced."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import Engine, Model, Private
from .._program import precision
from .choice import Optimiser
from .lanes import Lane, Rule, sloper

_SQUARES_DECAY = 0.99  # a descent is short and changes under pruning, so Adam must forget sooner than it usually does
_WARM_UP = 0.05  # of a descent; Adam's first steps move every variable by the whole rate
_LAST_RATE = 1e-3


@functools.cache
def _adam() -> Optimiser:
    import optax

    return Optimiser(optax.adam(1.0, b2=_SQUARES_DECAY, eps=1e-15))


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _packed(state: Any) -> tuple[Array, ...]:
    """An optimiser's state as plain arrays."""
    leaves = map(jnp.asarray, jax.tree.leaves(state))
    return tuple(jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in leaves)


def _unpacked(arrays: tuple[Array, ...], like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = (
        jax.random.wrap_key_data(array.astype(np.uint32), impl=jax.random.key_impl(leaf))
        if _is_key(leaf)
        else array.astype(leaf.dtype)
        for array, leaf in zip(arrays, map(jnp.asarray, leaves))
    )
    return jax.tree.unflatten(structure, parts)


def _round(optimiser: Optimiser, model: Model, steps: Array, lane: Lane, gain: Any) -> Lane:
    """The optimiser sees the variables z / metric, and `gain` times the level. Its steps are annealed.

    A step into overflow is undone, and halves the steps that follow.
    """
    slope, first = sloper(model, lane, blurred=False), optimiser.init(lane.z / lane.metric)

    def kept(where: Array, new: tuple[Array, ...], old: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(jnp.where(where, a.astype(b.dtype), b) for a, b in zip(new, old))

    def step(_: Array, lane: Lane) -> Lane:
        new, share = slope(lane), ((lane.clock + 1) / lane.length).astype(lane.z.dtype)
        moved = lane._replace(z=jnp.where(new.usable, lane.trial, lane.z))
        state = _unpacked(lane.memory, first)
        update, state = optimiser.update(gain * new.gradient * lane.metric, state, moved.z / lane.metric)
        rate = jnp.minimum(share / _WARM_UP, 1) * (_LAST_RATE + jnp.cos(np.pi / 2 * jnp.minimum(share, 1)) ** 2)
        trial = moved.clipped(moved.z + lane.pace * rate * lane.metric * update)
        return moved._replace(
            trial=jnp.where(new.usable, trial, (lane.z + lane.trial) / 2),
            f=jnp.where(new.usable, new.f, lane.f),
            level=jnp.where(new.usable, new.level, lane.level),
            fresh=lane.fresh & ~new.usable,
            pace=jnp.where(new.usable | lane.fresh, lane.pace, lane.pace / 2),
            clock=lane.clock + 1,
            memory=kept(new.usable, _packed(state), lane.memory),
        )

    return lax.fori_loop(0, steps, step, lane._replace(memory=kept(lane.clock == 0, _packed(first), lane.memory)))


def adam_round(model: Model, steps: Array, lane: Lane) -> Lane:
    """Kernel."""
    return _round(_adam(), model, steps, lane, 1)


@functools.lru_cache(maxsize=8)
def _users_round(optimiser: Optimiser) -> Private:
    def own_round(model: Model, steps: Array, lane: Lane) -> Lane:
        """Kernel: on a mean of the objectives in the user's units."""
        return _round(optimiser, model, steps, lane, 1 / (lane.aim.prices / model.arrays.f_scale).sum())

    return Private(own_round)


def rule(engine: Engine, own: Optimiser | None) -> Rule:
    @functools.cache
    def memory(width: int) -> tuple[np.ndarray, ...]:
        with precision(engine.dtype):
            shapes = jax.eval_shape(lambda v: _packed((own or _adam()).init(v)), np.zeros(width, engine.dtype))
        return tuple(np.zeros(leaf.shape, leaf.dtype) for leaf in shapes)

    return Rule(adam_round if own is None else _users_round(own), memory)
