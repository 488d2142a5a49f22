"""A lower bound on one weighted sum over one node.

The sum, with its constraints priced in, is split as g(x) + ½ Σ d_i x_i² with g convex. The tangent of g at any point p
leaves a separable problem, whose best support is found exactly. That is the dual of the perspective relaxation, and
ADMM on that relaxation only serves to choose p and the prices well.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import Model
from .._sets import Feasible, mix

_RELAXATION = 1.6  # ADMM's usual over-relaxation
_THRESHOLD_STEPS = 3  # in each iteration, from the last one's threshold
_ROUNDING = 1e4  # epsilons of a bound's terms that are given away, so that rounding cannot raise it


class Iterate(NamedTuple):
    """Where ADMM stands. Children start from their parent's."""

    point: Any  # (n,)
    sparse: Any  # (n,) its copy, which keeps the node's bounds
    force: Any  # (n,) the multiplier that ties the two
    prices: Any  # (rows + 1,) of the constraints, and last of the total
    threshold: Any  # the price of a place in the support
    toll: Any  # the price of the leverage


class Relaxation(NamedTuple):
    """What belongs to one row of weights."""

    weights: Any  # (m,)
    diagonal: Any  # (n,) d
    inverse: Any  # (n, n) of a fixed model of g's Hessian, plus rho
    rho: Any
    springs: Any  # (rows + 1,) the augmented Lagrangian's stiffness


class Lane(NamedTuple):
    low: Any  # (n,) of a variable that is not 0 by choice
    high: Any
    open: Any  # (n,) whether it may still be 0 or not
    room: Any  # units that may still come in
    relaxation: Relaxation
    iterate: Iterate


class Settings(NamedTuple):
    iterations: Any
    low: Any  # (rows + 1,) the limits that are priced; the others are infinite
    high: Any
    leverage: Any  # the most Σ lengths·|x|
    lengths: Any  # (n,)
    domain: Any  # (2, n) where the objectives are known to be convex


class Result(NamedTuple):
    bound: Any
    iterate: Iterate
    excess: Any  # by how much a tangent was seen above the function


def _counted(feasible: Feasible) -> Array:
    return feasible.unit < len(feasible.members)


def _shrunk(feasible: Feasible, lane: Lane, v: Array, toll: Array, threshold: Array) -> tuple[Array, Array]:
    """The proximal step on each variable's convex envelope, at a threshold that about fills the room."""
    d, rho, size, tiny = lane.relaxation.diagonal, lane.relaxation.rho, jnp.abs(v), jnp.finfo(v.dtype).tiny ** 0.25
    rest = jnp.maximum(size - toll / rho, 0)
    reach, taken = (
        jnp.where(v > 0, lane.high, -lane.low),
        jnp.clip(jnp.sign(v) * rest * rho / (rho + d), lane.low, lane.high),
    )
    competing, root = lane.open & _counted(feasible) & (reach > 0), jnp.sqrt(2 / (d + tiny))
    share = 1 / (feasible.members < feasible.n).sum(axis=1).at[feasible.unit].get(mode="clip").astype(v.dtype)

    def usage(level: Array) -> tuple[Array, Array, Array]:
        """For a threshold of level²: the envelope's knee, how much of its place each variable takes, and the rate."""
        free_knee = level * jnp.sqrt(share) * root
        knee = jnp.maximum(jnp.minimum(free_knee, reach), tiny)
        used = (rest - (level * level * share / knee + d * knee / 2) / rho) / knee
        rate = jnp.where(free_knee < reach, rest / (knee * level), 2 * level * share / (rho * knee * knee))
        return (
            knee,
            jnp.where(competing, jnp.clip(used, 0, 1), 0),
            jnp.where(competing & (used > 0) & (used < 1), rate, 0),
        )

    level = jnp.sqrt(threshold)
    for _ in range(_THRESHOLD_STEPS):
        _, used, rate = usage(level)
        step = ((used * share).sum() - lane.room) / ((rate * share).sum() + tiny)
        level = jnp.maximum(jnp.clip(level + step, 0.7 * level, 1.4 * level), 1e-4 * jnp.sqrt(rho))
    knee, used, _ = usage(level)
    return jnp.where(competing & (used < 1), jnp.sign(v) * used * knee, taken), level * level


def _separable(feasible: Feasible, lane: Lane, slope: Array, toll: Array) -> tuple[Array, Array]:
    """A lower bound on Σ slope·x + toll·|x| + ½ d x² over the node, and the size of its terms."""
    d, least = lane.relaxation.diagonal, feasible.least

    def side(slope: Array, near: Array, far: Array) -> Array:
        x = jnp.clip(jnp.where(d > 0, -slope / d, jnp.where(slope < 0, jnp.inf, 0)), near, far)
        return jnp.where(near > far, jnp.inf, jnp.where(jnp.isinf(x), -jnp.inf, x * (slope + d * x / 2)))

    up = side(slope + toll, jnp.maximum(lane.low, least), lane.high)
    down = side(toll - slope, jnp.maximum(-lane.high, least), -lane.low)
    best = jnp.where((lane.low <= 0) & (lane.high >= 0), jnp.minimum(jnp.minimum(up, down), 0), jnp.minimum(up, down))
    competing = lane.open & _counted(feasible)
    savings, certain = feasible.per_unit(jnp.where(competing, -best, 0)), jnp.where(competing, 0, best)
    # Any threshold gives a bound, and the least saving that finds room gives the best.
    largest = lax.top_k(jnp.minimum(savings, 1e30).astype(np.float32), feasible.most_units)[0]
    threshold = largest[jnp.maximum(lane.room - 1, 0)].astype(d.dtype)
    saved = jnp.maximum(savings - threshold, 0).sum() + threshold * lane.room
    return certain.sum() - saved, jnp.abs(jnp.where(jnp.isfinite(certain), certain, 0)).sum() + saved


def node_bounds(model: Model, settings: Settings, lane: Lane) -> Result:
    """Kernel: some iterations, and then the bound."""
    feasible, (weights, d, inverse, rho, springs) = model.feasible, lane.relaxation
    objectives, m = model.joint().whole(), len(weights)

    def with_total(x: Array) -> Array:
        return jnp.append(objectives.values(x), x.sum())

    def expanded(x: Array, prices: Array, updated: bool) -> tuple[Array, Array, Array]:
        """All outputs, the prices, and the gradient of g. Updated prices are the augmented Lagrangian's at x."""
        outputs = with_total(x)
        if updated:
            pushed = outputs[m:] + prices / springs
            prices = springs * (pushed - jnp.clip(pushed, settings.low, settings.high))
        gradient = objectives.gradient(x, jnp.append(weights, prices[:-1]))
        return outputs, prices, gradient + prices[-1] * (np.arange(len(x)) < model.program.n) - d * x

    def iterated(_: Array, now: Iterate) -> Iterate:
        _, prices, gradient = expanded(jnp.clip(now.point, *settings.domain), now.prices, True)
        point = now.point - (inverse * (gradient + now.force + rho * (now.point - now.sparse))).sum(axis=1)
        mixed = now.sparse + _RELAXATION * (point - now.sparse)
        sparse, threshold = _shrunk(feasible, lane, mixed + now.force / rho, now.toll * settings.lengths, now.threshold)
        borrowed, holders = settings.lengths @ jnp.abs(sparse) - settings.leverage, settings.lengths**2 @ (sparse != 0)
        toll = jnp.maximum(now.toll + rho * borrowed / jnp.maximum(2 * holders, settings.lengths.max() ** 2), 0)
        return Iterate(point, sparse, now.force + rho * (mixed - sparse), prices, threshold, toll)

    end = lax.fori_loop(0, settings.iterations, iterated, lane.iterate)
    end = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(end.point).all(), new, old), end, lane.iterate)
    p = jnp.clip(end.point, *settings.domain)
    outputs, prices, gradient = expanded(p, end.prices, True)
    walls = jnp.where(prices == 0, 0, jnp.where(prices > 0, settings.high, settings.low))
    multipliers, toll = jnp.append(weights, prices), jnp.where(end.toll > 0, end.toll * settings.leverage, 0)
    height = multipliers @ outputs - mix(d * p, p[:, None])[0] / 2 - gradient @ p
    least, terms = _separable(feasible, lane, gradient, end.toll * settings.lengths)
    terms += jnp.abs(multipliers) @ jnp.abs(outputs) + jnp.abs(gradient) @ jnp.abs(p) + jnp.abs(prices) @ jnp.abs(walls)
    noise = _ROUNDING * jnp.finfo(p.dtype).eps * (terms + toll + d @ (p * p))
    bound = height + least - prices @ walls - toll - noise
    other = jnp.clip(lane.iterate.sparse, *settings.domain)
    above = height + gradient @ other + d @ (other * other) / 2 - multipliers @ with_total(other)
    return Result(jnp.where(jnp.isnan(bound), -jnp.inf, bound), end, above - noise * (1 + other @ other))
