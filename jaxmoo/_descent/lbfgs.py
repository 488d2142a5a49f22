"""Limited-memory BFGS within bounds, with one evaluation in each step.

Optax's own keeps no bounds, stores pairs of negative curvature, and nests a line search in each step, so that under
`vmap` every lane would wait for the longest search.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import Engine, Model, within
from .._local import ARMIJO, rounding
from .lanes import Lane, Rule, sloper, smooths

_PAIRS = 5, 10, 20  # the least and the most that are kept; and the most for a narrow lane, which they then nearly span
_NARROW = 64
_PAIR_WORK = 20  # for each variable; the pairs may cost about as much as the gradient
_LEAST_CURVATURE = 1e-8  # the cosine between a step and its change of gradient
_GROWTH = 4.0  # of the pace, along a line that does not curve upwards
_TRUST = 2.0  # the longest step, in units of the point's own size
_BACK = 0.1, 0.5  # the range of the share of a rejected step that is tried next


class Memory(NamedTuple):
    gradient: Any  # at z
    steps: Any  # (pairs, w), the newest first
    changes: Any  # of the gradient, over those steps


def _direction(memory: Memory, inverses: Array, first: Array, gradient: Array) -> Array:
    """The two loops of Nocedal (1980), around the diagonal inverse Hessian `first`."""

    def inward(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, inverse = pair
        share = inverse * (step * q).sum()
        return q - share * change, share

    def outward(r: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, inverse, share = pair
        return r + (share - inverse * (change * r).sum()) * step, None

    pairs = memory.steps, memory.changes, inverses
    q, shares = lax.scan(inward, gradient, pairs)
    return -lax.scan(outward, first * q, (*pairs, shares), reverse=True)[0]


def _inverse(step: Array, change: Array, metric: Array) -> Array:
    """1 / s·y for the pairs that curve upwards, and else 0."""
    product, norms = (step * change).sum(-1), ((step / metric) ** 2).sum(-1) * ((change * metric) ** 2).sum(-1)
    return jnp.where(product > _LEAST_CURVATURE * jnp.sqrt(norms) + np.finfo(step.dtype).tiny ** 0.5, 1 / product, 0)


def _loose(lane: Lane, z: Array, gradient: Array) -> Array:
    """The variables that no bound holds."""
    if not lane.bounds:
        return lane.alive
    return lane.alive & ~jnp.where(gradient > 0, z <= lane.bounds[0], z >= lane.bounds[1])


def lbfgs_round(model: Model, steps: Array, lane: Lane) -> Lane:
    """Kernel: each step accepts the trial and proposes the next, or else moves the trial back towards z."""
    slope = sloper(model, lane, smooths(model.program))

    def step(_: Array, state: tuple[Lane, Array]) -> tuple[Lane, Array]:
        (lane, inverses), new = state, slope(state[0])
        old, move = lane.memory, lane.trial - lane.z
        promised, gained = -(old.gradient * move).sum(), lane.level - new.level
        noise = (lane.aim.prices * rounding(lane.f)).sum()
        accepted = new.usable & (lane.fresh | (gained >= ARMIJO * promised - noise))
        loose = _loose(lane, lane.trial, new.gradient)
        change, follows = jnp.where(loose, new.gradient - old.gradient, 0), accepted & ~lane.fresh
        inverse = _inverse(move, change, lane.metric)
        curved = follows & (inverse > 0)

        def pushed(pairs: Array, pair: Array) -> Array:
            return jnp.where(curved, jnp.concatenate([pair[None], pairs[:-1]]), pairs)

        gradient, inverses = jnp.where(accepted, new.gradient, old.gradient), pushed(inverses, inverse)
        memory = Memory(gradient, pushed(old.steps, move), pushed(old.changes, change))
        pace = jnp.where(follows & (gained > noise), _GROWTH * lane.pace, lane.pace)
        pace = jnp.where(curved, 1 / (inverse * ((change * lane.metric) ** 2).sum()), pace)
        moved = lane._replace(z=jnp.where(accepted, lane.trial, lane.z))
        first, pull = pace * lane.metric**2, jnp.where(loose, gradient, 0)
        limit = _TRUST * jnp.maximum(jnp.abs(moved.z / lane.metric).max(), (1 / lane.metric).min())

        def towards(d: Array) -> Array:
            return moved.clipped(moved.z + d * jnp.minimum(1, limit / jnp.abs(d / lane.metric).max()))

        trial = towards(jnp.where(loose, _direction(memory, inverses, first, pull), 0))
        trial = jnp.where((gradient * (trial - moved.z)).sum() < 0, trial, towards(-first * pull))
        back = jnp.where(lane.fresh, _BACK[1], jnp.nan_to_num(promised / (2 * (promised - gained))))
        small = ~lane.fresh & new.usable & (jnp.maximum(promised, jnp.where(accepted, gained, 0)) <= lane.tol + noise)
        return moved._replace(
            trial=jnp.where(accepted, trial, lane.z + jnp.clip(back, *_BACK) * move),
            f=jnp.where(accepted, new.f, lane.f),
            level=jnp.where(accepted, new.level, lane.level),
            fresh=lane.fresh & ~accepted,
            pace=pace,
            quiet=jnp.where(small, lane.quiet + 1, 0),
            memory=memory,
        ), inverses

    # What the pairs know of the variables that are left outlives a pruning.
    memory = lane.memory._replace(steps=lane.memory.steps * lane.alive, changes=lane.memory.changes * lane.alive)
    start = lane._replace(memory=memory, clock=lane.clock + steps), _inverse(memory.steps, memory.changes, lane.metric)
    return lax.fori_loop(0, steps, step, start)[0]


def _blank(cost: float, width: int) -> Memory:
    pairs = within(cost, _PAIR_WORK * width, _PAIRS[0], _PAIRS[2] if width <= _NARROW else _PAIRS[1])
    return Memory(np.zeros(width), np.zeros((pairs, width)), np.zeros((pairs, width)))


def rule(engine: Engine) -> Rule:
    return Rule(lbfgs_round, functools.partial(_blank, engine.cost))
