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
from .convexity import Domain

_RELAXATION = 1.6  # ADMM's usual over-relaxation
_THRESHOLD_STEPS = 3  # in each iteration, from the last one's threshold
_BALL_STEPS = 3  # of a projection, which need not be exact
_THROWN = 1e4  # times its start: an iterate so far out has met a pole at the edge of the box, and is dropped
_ROUNDING = 1e4  # epsilons of a bound's terms that are given away, so that rounding cannot raise it


class Iterate(NamedTuple):
    """Where ADMM stands. Children start from their parent's."""

    point: Any  # (n,)
    sparse: Any  # (n,) its copy, which keeps the node's bounds
    force: Any  # (n,) the multiplier that ties the two
    prices: Any  # (rows + 1,) of the constraints, and last of the total
    threshold: Any  # the price of a place in the support
    inside: Any  # (balls, n) the point's copies that keep each ball
    pulls: Any  # (balls, n) the multipliers that tie those


class Relaxation(NamedTuple):
    """What belongs to one row of weights."""

    weights: Any  # (m,)
    diagonal: Any  # (n,) d
    inverse: Any  # (n, n) of a fixed model of g's Hessian, plus rho
    rho: Any
    springs: Any  # (rows + 1,) the augmented Lagrangian's stiffness

    def stiffened(self, factors: np.ndarray) -> "Relaxation":
        """A batch whose points take that many times shorter steps, and whose prices take longer ones."""
        each = factors[:, None]
        return self._replace(inverse=self.inverse / each[:, None], rho=self.rho * factors, springs=self.springs * each)


class Lane(NamedTuple):
    low: Any  # (n,) of a variable that is not 0 by choice
    high: Any
    open: Any  # (n,) whether it may still be 0 or not
    room: Any  # units that may still come in
    relaxation: Relaxation
    iterate: Iterate


class Balls(NamedTuple):
    """Limits Σ lengths·|x − centre| ≤ radius, such as leverage and turnover. Tangents would bound their kinks badly."""

    centres: Any  # (balls, n)
    radii: Any
    lengths: Any  # (n,)

    def _steepest(self, v: Array) -> Array:
        return jnp.where(self.lengths > 0, jnp.abs(v) / self.lengths, 0).max(axis=1, initial=0)

    def project(self, v: Array, last_move: Array) -> Array:
        """Michelot's steps towards the nearest point of each ball, from the shrinkage of an earlier projection."""
        size, level = jnp.abs(v - self.centres), self._steepest(last_move)[:, None]
        for _ in range(_BALL_STEPS):
            left = jnp.maximum(size - level * self.lengths, 0)
            rate = ((left > 0) * self.lengths**2).sum(axis=1, keepdims=True)
            over = (left * self.lengths).sum(axis=1, keepdims=True) - self.radii[:, None]
            level = jnp.where(rate > 0, jnp.maximum(level + over / rate, 0), level / 2)
        return self.centres + jnp.sign(v - self.centres) * jnp.maximum(size - level * self.lengths, 0)

    def most(self, pulls: Array) -> Array:
        """The sum, over the balls, of the largest pull·x in each."""
        return (pulls * self.centres).sum() + (self.radii * self._steepest(pulls)).sum()


class Settings(NamedTuple):
    iterations: Any
    low: Any  # (rows + 1,) the limits that are priced; the others are infinite
    high: Any
    balls: Balls
    domain: Domain
    bends: Any  # (m + rows + 1, n) as in `Curvature`
    feasible: Feasible


class Result(NamedTuple):
    bound: Any
    iterate: Iterate
    excess: Any  # by how much a tangent was seen above the function


def _counted(feasible: Feasible) -> Array:
    return feasible.unit < len(feasible.members)


def _shrunk(feasible: Feasible, lane: Lane, v: Array, threshold: Array) -> tuple[Array, Array]:
    """The proximal step on each variable's convex envelope, at a threshold that about fills the room."""
    d, rho, size, tiny = lane.relaxation.diagonal, lane.relaxation.rho, jnp.abs(v), jnp.finfo(v.dtype).tiny ** 0.25
    reach, taken = jnp.where(v > 0, lane.high, -lane.low), jnp.clip(v * rho / (rho + d), lane.low, lane.high)
    competing, root = lane.open & _counted(feasible) & (reach > 0), jnp.sqrt(2 / (d + tiny))
    share = 1 / (feasible.members < feasible.n).sum(axis=1).at[feasible.unit].get(mode="clip").astype(v.dtype)

    def usage(level: Array) -> tuple[Array, Array, Array]:
        """For a threshold of level²: the envelope's knee, how much of its place each variable takes, and the rate."""
        free_knee = level * jnp.sqrt(share) * root
        knee = jnp.maximum(jnp.minimum(free_knee, reach), tiny)
        used = (size - (level * level * share / knee + d * knee / 2) / rho) / knee
        rate = jnp.where(free_knee < reach, size / (knee * level), 2 * level * share / (rho * knee * knee))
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


def _separable(feasible: Feasible, lane: Lane, slope: Array, d: Array) -> tuple[Array, Array]:
    """A lower bound on Σ slope·x + ½ d x² over the node, and the size of its terms. d may be negative."""
    least = feasible.least

    def side(slope: Array, near: Array, far: Array) -> Array:
        chord = slope + jnp.where(d < 0, d * (near + far) / 2, 0)
        x = jnp.clip(jnp.where(d > 0, -slope / d, jnp.where(chord < 0, jnp.inf, 0)), near, far)
        return jnp.where(near > far, jnp.inf, jnp.where(jnp.isinf(x), -jnp.inf, x * (slope + d * x / 2)))

    up = side(slope, jnp.maximum(lane.low, least), lane.high)
    down = side(-slope, jnp.maximum(-lane.high, least), -lane.low)
    best = jnp.where((lane.low <= 0) & (lane.high >= 0), jnp.minimum(jnp.minimum(up, down), 0), jnp.minimum(up, down))
    competing = lane.open & _counted(feasible)
    savings, certain = feasible.per_unit(jnp.where(competing, -best, 0)), jnp.where(competing, 0, best)
    # Any threshold gives a bound, and the least saving that finds room gives the best.
    largest = lax.top_k(jnp.minimum(savings, 1e30).astype(np.float32), feasible.most_units)[0]
    threshold = largest[jnp.maximum(lane.room - 1, 0)].astype(d.dtype)
    saved = jnp.maximum(savings - threshold, 0).sum() + threshold * lane.room
    return certain.sum() - saved, jnp.abs(jnp.where(jnp.isfinite(certain), certain, 0)).sum() + saved


class _Minorant(NamedTuple):
    """height + slope·x + ½ Σ curve·x², which lies below the weighted sum at every feasible x."""

    height: Array
    slope: Array
    curve: Array
    size: Array  # of the terms in the height


def node_bounds(model: Model, settings: Settings, lane: Lane) -> Result:
    """Kernel: some iterations, and then the bound."""
    feasible, (weights, d, inverse, rho, springs) = settings.feasible, lane.relaxation
    objectives, m, balls, eps = model.joint().whole(), len(weights), settings.balls, jnp.finfo(d.dtype).eps

    def with_total(x: Array) -> Array:
        return jnp.append(objectives.values(x), x.sum())

    def raised(prices: Array, outputs: Array) -> Array:
        """The augmented Lagrangian's prices at a point with these outputs."""
        pushed = outputs[m:] + prices / springs
        return springs * (pushed - jnp.clip(pushed, settings.low, settings.high))

    def evaluated(now: Iterate) -> tuple[Array, Array, Array]:
        x = settings.domain.near(now.point)
        outputs = with_total(x)
        return x, outputs, raised(now.prices, outputs)

    def tangent(x: Array, outputs: Array, prices: Array) -> _Minorant:
        slope = objectives.gradient(x, jnp.append(weights, prices[:-1]))
        factors = jnp.append(weights, prices)
        curve = d - mix(jnp.abs(factors), settings.bends)
        slope += prices[-1] * (np.arange(len(x)) < model.program.n) - curve * x
        terms = jnp.concatenate([factors * outputs, -curve * x * x / 2, -slope * x])
        return _Minorant(terms.sum(), slope, curve, jnp.abs(terms).sum())

    def priced(line: _Minorant, prices: Array, pulls: Array) -> _Minorant:
        """With what the limits allow taken off."""
        walls = jnp.where(prices == 0, 0, jnp.where(prices > 0, settings.high, settings.low))
        allowed = jnp.append(prices * walls, balls.most(pulls))
        size = line.size + jnp.abs(allowed).sum() + jnp.abs(pulls * balls.centres).sum()
        return _Minorant(line.height - allowed.sum(), line.slope + pulls.sum(axis=0), line.curve, size)

    def iterated(turn: Array, state: tuple[Iterate, _Minorant | None]) -> tuple[Iterate, _Minorant | None]:
        now, mean = state
        x, outputs, prices = evaluated(now)
        ahead = raised(prices, outputs)
        line = tangent(x, outputs, ahead)
        ties = now.force + rho * (now.point - now.sparse) + (now.pulls + rho * (now.point - now.inside)).sum(axis=0)
        point = now.point - (inverse * (line.slope + ties)).sum(axis=1)
        mixed, others = (copy + _RELAXATION * (point - copy) for copy in (now.sparse, now.inside))
        sparse, threshold = _shrunk(feasible, lane, mixed + now.force / rho, now.threshold)
        inside = balls.project(others + now.pulls / rho, now.pulls / rho)
        force, pulls = now.force + rho * (mixed - sparse), now.pulls + rho * (others - inside)
        if mean is not None:  # later tangents weigh more, and the first replaces the start
            share = (3 / (turn + 3)).astype(d.dtype)
            mean = jax.tree.map(lambda old, new: old + share * (new - old), mean, priced(line, ahead, pulls))
        return Iterate(point, sparse, force, prices, threshold, inside, pulls), mean

    def bound(line: _Minorant) -> Array:
        least, size = _separable(feasible, lane, line.slope, line.curve)
        value = line.height + least - _ROUNDING * eps * (line.size + size)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    # At a kink no single tangent is good, but a mean of those on either side is.
    start = _Minorant(0 * rho, 0 * d, d, 0 * rho) if model.joint().program.kinks else None
    end, mean = lax.fori_loop(0, settings.iterations, iterated, (lane.iterate, start))
    sane = (jnp.abs(end.point) < _THROWN * (1 + jnp.abs(lane.iterate.point).max())).all()
    end = jax.tree.map(lambda new, old: jnp.where(sane, new, old), end, lane.iterate)
    x, outputs, prices = evaluated(end)
    line = tangent(x, outputs, prices)
    best = bound(priced(line, prices, end.pulls))
    other = settings.domain.near(lane.iterate.sparse)
    terms = jnp.concatenate(
        [line.slope * other, line.curve * other * other / 2, -jnp.append(weights, prices) * with_total(other)]
    )
    excess = line.height + terms.sum() - _ROUNDING * eps * (1 + line.size + jnp.abs(terms).sum())
    return Result(best if mean is None else jnp.maximum(best, bound(mean)), end, excess)
