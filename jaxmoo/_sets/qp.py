"""The small convex programs behind every direction, written to run inside `jit` and `vmap`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .loops import lane_loop

IGNORED = -1e30
"""An offset that takes an objective out of a minimax problem."""

_BLOCK = 32


def _sweep(matrix: Array, floor: Array, size: Array) -> tuple[Array, Array]:
    places = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, bent = state
        row, here = matrix[k], places == k
        # The last term is Gill and Murray's: it never binds for a convex function, and limits growth otherwise.
        least = jnp.where(places > k, row * row / size, jnp.where(here, jnp.maximum(jnp.abs(row), floor), 0))
        v = jnp.where(here, -1, row)
        swept = jnp.where(here[:, None] | here, 0, matrix) - v[:, None] * (v / least.max())
        return swept, bent | (row[k] < -floor[k])

    matrix, bent = lax.fori_loop(0, len(matrix), eliminate, (matrix, matrix[0, 0] < -floor[0]))
    return -matrix, bent


def inverse(matrix: Array, floor: Array, free: Array | None = None) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix (w, w) made positive definite, and whether it was indefinite.

    No pivot is smaller than `floor` (w,). Rows and columns that are not `free` come back as zeros.
    """
    size = jnp.maximum(jnp.abs(matrix).max(), floor.max())
    narrow = len(matrix) <= 2 * _BLOCK
    if free is None:
        return _sweep(matrix, floor, size) if narrow else _blocked(matrix, floor, size, len(matrix))
    both = free[:, None] & free
    matrix, floor = jnp.where(both, matrix, 0), jnp.where(free, floor, 1)
    if narrow:
        result, bent = _sweep(matrix, floor, size)
    else:  # with the free rows first, the blocks of the others need no sweep
        order = jnp.argsort(~free)
        result, bent = _blocked(matrix[order][:, order], floor[order], size, free.sum())
        result = result[jnp.argsort(order)][:, jnp.argsort(order)]
    return jnp.where(both, result, 0), bent


def _blocked(matrix: Array, floor: Array, size: Array, count: Array | int) -> tuple[Array, Array]:
    """Sweep the first `count` rows a block at a time, which turns most of the work into matrix products."""
    width = len(matrix)
    extra = -width % _BLOCK
    floor, places = jnp.pad(floor, (0, extra), constant_values=1), jnp.arange(width + extra)

    def eliminate(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, start = state[0], block * _BLOCK
        rows, here = lax.dynamic_slice_in_dim(matrix, start, _BLOCK), places // _BLOCK == block
        corner = lax.dynamic_slice_in_dim(rows, start, _BLOCK, axis=1)
        pivot, bent = _sweep(corner, lax.dynamic_slice_in_dim(floor, start, _BLOCK), size)
        v = lax.dynamic_update_slice_in_dim(rows, -jnp.eye(_BLOCK, dtype=rows.dtype), start, axis=1)
        return jnp.where(here[:, None] | here, 0, matrix) - v.T @ (pivot @ v), state[1] | bent

    start = (jnp.pad(matrix, (0, extra)), jnp.array(False))
    matrix, bent = lax.fori_loop(0, -(-count // _BLOCK), eliminate, start)
    return -matrix[:width, :width], bent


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


class Step(NamedTuple):
    """The solution of `minimax`."""

    z: Array  # (w,) the new point
    value: Array  # of the model there
    weights: Array  # (m,) λ
    shift: Array  # the multiplier of the total
    response: Array  # (m, w): a change δ of λ moves z by −δ·response
    bent: Array  # whether the metric was indefinite


def minimax(z: Array, slopes: Array, offsets: Array, metric: Array, piece: Piece, floor: Array | None = None) -> Step:
    """Minimise max_j (offsets_j + slopes_j·d) + ½ dᵀ metric d over z + d in the piece, from a z inside it.

    `metric` is a scalar, or a matrix (w, w) whose pivots are kept above `floor` (w,).
    """

    def times(d: Array) -> Array:
        return metric @ d if metric.ndim else metric * d

    def on_face(at: Array, free: Array | None) -> Step:
        rows = slopes + times(at - z)
        if metric.ndim:
            assert floor is not None
            # On the plane of the total a constant added to the metric changes nothing, and it keeps pivots large.
            stiff = metric if piece.total is None else metric + jnp.abs(metric).max()
            inverted, bent = inverse(stiff, floor, free)
            response, spread = rows @ inverted, inverted.sum(axis=0)
        else:
            spread, bent = (1 if free is None else free) / metric, jnp.array(False)
            response = rows * spread
        shifts = jnp.zeros_like(offsets)
        if piece.total is not None and free is not None:
            shifts = -response.sum(axis=1) / jnp.where(free.any(), spread.sum(), 1)
            response += shifts[:, None] * spread
            response -= free * response.sum(axis=1, keepdims=True) / jnp.maximum(free.sum(), 1)
        gram = ((rows + shifts[:, None])[:, None] * response).sum(axis=2)
        weights = best_weights(gram, offsets + (slopes * (at - z)).sum(axis=1))
        return Step(at - mix(weights, response), offsets[0], weights, weights @ shifts, response, bent)

    def finish(step: Step) -> Step:
        d = step.z - z
        return step._replace(value=(offsets + (slopes * d).sum(axis=1)).max() + (d * times(d)).sum() / 2)

    if piece.low is None or piece.high is None:
        return finish(on_face(z, None))
    low, high, places, eps = piece.low, piece.high, jnp.arange(len(z)), jnp.finfo(z.dtype).eps

    def change_face(state: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        at, free, count = state[0].z, state[1], state[3]
        step = on_face(at, free)
        move, wall = step.z - at, jnp.where(step.z < at, low, high)
        room = jnp.where(free & (move != 0), (wall - at) / move, jnp.inf)
        blocked = (places == jnp.argmin(room)) & (room < 1)
        at = jnp.where(blocked, wall, piece.clip(at + jnp.minimum(room.min(), 1) * move))
        force = mix(step.weights, slopes) + times(at - z) + step.shift
        pull = jnp.maximum(jnp.where(at > low, force, 0), jnp.where(at < high, -force, 0))
        pull = jnp.where(free, 0, pull - 256 * eps * (mix(step.weights, jnp.abs(slopes)) + jnp.abs(step.shift)))
        freed = (places == jnp.argmax(pull)) & (pull > 0) & ~blocked.any()
        return step._replace(z=at), (free & ~blocked) | freed, (blocked | freed).any(), count + 1

    blank = Step(z, offsets[0], offsets, offsets[0], slopes, jnp.array(False))
    start = (blank, piece.loose(z), jnp.array(True), jnp.array(0))
    return finish(lane_loop(lambda state: state[2] & (state[3] < 4 * len(z) + 8), change_face, start, z)[0])


def mix(weights: Array, rows: Array) -> Array:
    """weights @ rows for a few rows, in a form that the compiler fuses with its neighbours."""
    return (weights[:, None] * rows).sum(axis=0)
