"""The small convex programs behind every direction, written to run inside `jit` and `vmap`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .inversion import inverse
from .loops import lane_loop

IGNORED = -1e30
"""An offset that takes an objective out of a minimax problem."""


def best_weights(gram: Array, offsets: Array) -> Array:
    """The λ (m,) on the simplex that maximises offsets·λ − ½ λᵀ gram λ."""
    m, eps = len(offsets), jnp.finfo(gram.dtype).eps
    if m == 1:
        return jnp.ones_like(offsets)
    if m == 2:
        pulls = jnp.maximum(jnp.diagonal(gram)[::-1] - gram[0, 1] + (offsets - offsets[::-1]), 0)
        return jnp.where(pulls.sum() > 0, pulls / pulls.sum(), 0.5)
    places, diagonal = jnp.arange(m), jnp.diagonal(gram)

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        weights, active, _, count = state
        base = jnp.argmax(weights)
        slope = offsets - gram @ weights
        slope = jnp.where(active, slope - slope[base], 0)
        floor = 16 * eps * (diagonal + diagonal[base] + jnp.abs(slope)) + jnp.finfo(gram.dtype).tiny
        edges = gram - gram[base] - gram[base][:, None] + diagonal[base]
        move = inverse(edges, floor, active & (places != base))[0] @ slope
        move = jnp.where(places == base, -move.sum(), move)
        room = jnp.where(move < 0, -weights / move, jnp.inf)
        blocked = (places == jnp.argmin(room)) & (room < 1)
        weights = jnp.where(blocked, 0, jnp.maximum(weights + jnp.minimum(room.min(), 1) * move, 0))
        slope = offsets - gram @ weights
        noise = 16 * eps * (jnp.abs(gram) @ weights + weights @ jnp.abs(offsets))
        excess = jnp.where(active, 0, slope - weights @ slope - noise)
        entering = (places == jnp.argmax(excess)) & (excess > 0) & ~blocked.any()
        return weights, (active & ~blocked) | entering, (blocked | entering).any(), count + 1

    corner = places == jnp.argmax(offsets - diagonal / 2)
    start = (corner.astype(gram.dtype), corner, jnp.array(True), jnp.array(0))
    weights = lane_loop(lambda state: state[2] & (state[3] < 5 * m), improve, start, gram)[0]
    return weights / weights.sum()


class Piece(NamedTuple):
    """A convex part of the feasible set, on one support. None stands for no constraint."""

    low: Array | None = None
    high: Array | None = None
    total: Array | None = None

    def clip(self, z: Array) -> Array:
        return z if self.low is None else jnp.clip(z, self.low, self.high)

    def loose(self, z: Array) -> Array:
        """Which entries are off their bounds."""
        return jnp.ones(len(z), bool) if self.low is None or self.high is None else (self.low < z) & (z < self.high)

    def reachable(self) -> Array:
        """Whether the piece has a point at all."""
        if self.total is None or self.low is None or self.high is None:
            return jnp.array(True)
        slack = 64 * jnp.finfo(self.low.dtype).eps * jnp.abs(self.total)
        return (self.low.sum() <= self.total + slack) & (self.high.sum() >= self.total - slack)

    def mend(self, z: Array) -> Array:
        """A point that misses the piece by rounding alone, put in it. No entry leaves its bound or 0."""
        z = self.clip(z)
        if self.total is None:
            return z
        free = self.loose(z) & (z != 0)
        return self.clip(z - free * (z.sum() - self.total) / jnp.maximum(free.sum(), 1))

    def project(self, u: Array) -> Array:
        """The nearest point. With a total, by Bitran and Hax's rule: pin the side that overshoots more."""
        if self.total is None:
            return self.clip(u)
        total = self.total

        def pin(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z, free, _ = state
            z = jnp.where(free, z - (z.sum() - total) / jnp.maximum(free.sum(), 1), z)
            over = z - self.clip(z)
            pinned = free & (over != 0) & (jnp.sign(over) * over.sum() >= 0)
            return jnp.where(pinned, self.clip(z), z), free & ~pinned, pinned.any()

        inside, eps = self.clip(u), jnp.finfo(u.dtype).eps
        miss, size, loose = jnp.abs(inside.sum() - total), jnp.abs(inside).sum(), self.loose(inside)
        # Mending rounding error must not lift entries off their bounds, which would make zeros nonzero.
        close = miss <= jnp.where(loose.any(), eps**0.7, 8 * eps) * size
        start = (jnp.where(close, inside, u), loose | ~close, miss > 8 * eps * size)
        return self.clip(lax.while_loop(lambda state: state[2], pin, start)[0])


class Rows(NamedTuple):
    """Constraints low ≤ values + slopes·d ≤ high, as springs: one that is stretched by e costs ½ stiffness·e².

    Unlike walls, springs leave no problem without a solution. Adding the last multipliers over the stiffness to
    `values` makes them exact, in the limit, wherever they can be kept.
    """

    values: Array  # (k,)
    slopes: Array  # (k, w)
    low: Array
    high: Array
    stiffness: Array

    def stretch(self, d: Array, side: Array) -> Array:
        """Past the high limit where `side` is 1 and the low one where it is −1; else 0."""
        wall = jnp.where(side > 0, self.high, self.low)
        return jnp.where(side == 0, 0, self.values + (self.slopes * d).sum(axis=1) - wall)


class Step(NamedTuple):
    """The solution of `minimax`."""

    z: Array  # (w,) the new point
    value: Array  # of the model there, without the springs
    weights: Array  # (m,) λ
    shift: Array  # the multiplier of the total
    response: Array  # (m, w): a change δ of λ moves z by −δ·response
    bent: Array  # whether the metric was indefinite
    prices: Any = None  # (k,) the rows' multipliers
    compliance: Any = None  # (w, w): with rows, a force p moves z by −compliance·p


class _Face(NamedTuple):
    step: Step
    free: Array
    side: Any  # (k,) of each row, as for `Rows.stretch`
    changed: Array
    turn: Array


def minimax(
    z: Array, slopes: Array, offsets: Array, metric: Array, piece: Piece, floor: Any = None, rows: Rows | None = None
) -> Step:
    """Minimise max_j (offsets_j + slopes_j·d) + ½ dᵀ metric d over z + d in the piece, from a z inside it.

    `metric` is a scalar, or a matrix (w, w) whose pivots are kept above `floor` (w,). `rows` need a matrix and bounds.
    """
    eps = jnp.finfo(z.dtype).eps

    def times(d: Array) -> Array:
        return metric @ d if metric.ndim else metric * d

    def on_face(at: Array, free: Array | None, side: Any = None) -> Step:
        forces, curvature, least, compliance = slopes + times(at - z), metric, floor, None
        if rows is not None:
            springs = rows.slopes.T @ ((rows.stiffness * (side != 0))[:, None] * rows.slopes)
            forces += mix(rows.stiffness * rows.stretch(at - z, side), rows.slopes)
            curvature, least = metric + springs, floor + 16 * eps * jnp.abs(springs).max()
        if metric.ndim:
            # On the plane of the total a constant added to the metric changes nothing, and it keeps pivots large.
            stiff = curvature if piece.total is None else curvature + jnp.abs(curvature).max()
            inverted, bent = inverse(stiff, least, free)
            response, spread = forces @ inverted, inverted.sum(axis=0)
            compliance = None if rows is None else inverted
        else:
            spread, bent = (1 if free is None else free) / metric, jnp.array(False)
            response = forces * spread
        shifts = jnp.zeros_like(offsets)
        if piece.total is not None and free is not None:
            whole = jnp.where(free.any(), spread.sum(), 1)
            shifts = -response.sum(axis=1) / whole
            response += shifts[:, None] * spread
            response -= free * response.sum(axis=1, keepdims=True) / jnp.maximum(free.sum(), 1)
            compliance = None if compliance is None else compliance - spread[:, None] * spread / whole
        gram = ((forces + shifts[:, None])[:, None] * response).sum(axis=2)
        weights = best_weights(gram, offsets + (slopes * (at - z)).sum(axis=1))
        return Step(
            at - mix(weights, response), offsets[0], weights, weights @ shifts, response, bent, None, compliance
        )

    def finish(step: Step) -> Step:
        d = step.z - z
        return step._replace(value=(offsets + (slopes * d).sum(axis=1)).max() + (d * times(d)).sum() / 2)

    if piece.low is None or piece.high is None:
        return finish(on_face(z, None))
    low, high, width = piece.low, piece.high, len(z)
    places = jnp.arange(width + (0 if rows is None else len(rows.values)))

    def change_face(face: _Face) -> _Face:
        """Go towards the face's minimiser; then hold the limit that blocks, or free the one that pulls most."""
        at, free, side = face.step.z, face.free, face.side
        step = on_face(at, free, side)
        move, wall = step.z - at, jnp.where(step.z < at, low, high)
        room = jnp.where(free & (move != 0), (wall - at) / move, jnp.inf)
        if rows is not None:
            rate = (rows.slopes * move).sum(axis=1)
            towards = jnp.sign(rate).astype(side.dtype)
            slack = jnp.maximum(-rows.stretch(at - z, towards) / rate, 0)
            room = jnp.concatenate([room, jnp.where((side == 0) & (rate != 0), slack, jnp.inf)])
        blocked = (places == jnp.argmin(room)) & (room < 1)
        at = jnp.where(blocked[:width], wall, piece.clip(at + jnp.minimum(room.min(), 1) * move))
        force = mix(step.weights, slopes) + times(at - z) + step.shift
        noise = 256 * eps * (mix(step.weights, jnp.abs(slopes)) + jnp.abs(step.shift))
        if rows is not None:
            step = step._replace(prices=rows.stiffness * rows.stretch(at - z, side))
            force += mix(step.prices, rows.slopes)
            doubt = (
                64 * eps * rows.stiffness * (side != 0) * (jnp.abs(rows.values) + jnp.abs(rows.slopes) @ jnp.abs(at))
            )
            noise += mix(doubt, jnp.abs(rows.slopes))
        pull = jnp.maximum(jnp.where(at > low, force, 0), jnp.where(at < high, -force, 0))
        pull = jnp.where(free, 0, pull - noise)
        if rows is not None:
            wrong = (-side * step.prices - doubt) * jnp.abs(rows.slopes).max(axis=1)
            pull = jnp.concatenate([pull, jnp.where(rows.low < rows.high, wrong, 0)])
        freed = (places == jnp.argmax(pull)) & (pull > 0) & ~blocked.any()
        if rows is not None:
            side = jnp.where(blocked[width:], towards, jnp.where(freed[width:], 0, side))
        free = (free & ~blocked[:width]) | freed[:width]
        return _Face(step._replace(z=at), free, side, (blocked | freed).any(), face.turn + 1)

    blank, side = Step(z, offsets[0], offsets, offsets[0], slopes, jnp.array(False)), None
    if rows is not None:
        blank = blank._replace(prices=rows.values, compliance=metric)
        side = jnp.where((rows.values > rows.high) | (rows.low == rows.high), 1, -1 * (rows.values < rows.low)).astype(
            jnp.int32
        )
    start, most = _Face(blank, piece.loose(z), side, jnp.array(True), jnp.array(0)), 4 * len(places) + 8
    return finish(lane_loop(lambda face: face.changed & (face.turn < most), change_face, start, z).step)


def mix(weights: Array, rows: Array) -> Array:
    """weights @ rows for a few rows, in a form that the compiler fuses with its neighbours."""
    return (weights[:, None] * rows).sum(axis=0)
