"""The dual of every direction: a quadratic program in the objectives' weights."""

from typing import Any

import numpy as np

from .arrays import namespace, repeat, times

IGNORED = -1e30
"""An offset that takes an objective out of a minimax problem."""


def _solved(matrix: Any, vector: Any, floor: Any) -> Any:
    """By elimination with no pivot below its floor. It is for a few objectives, and a kernel must not call LAPACK."""
    xp, places = namespace(matrix), np.arange(matrix.shape[-1])
    table = xp.concatenate([matrix, vector[..., None]], axis=-1)
    for k in places:
        row = table[..., k : k + 1, :] / xp.maximum(table[..., k, k], floor[..., k])[..., None, None]
        table = xp.where((places == k)[:, None], row, table - table[..., k : k + 1] * row)
    return table[..., -1]


def best_weights(gram: Any, offsets: Any, start: Any = None) -> Any:
    """The λ (…, m) on the simplex that maximises offsets·λ − ½ λᵀ gram λ. A `start` near it saves turns."""
    xp, m, (eps, tiny) = namespace(gram), offsets.shape[-1], (np.finfo(gram.dtype).eps, np.finfo(gram.dtype).tiny)
    diagonal, places = xp.diagonal(gram, axis1=-2, axis2=-1), np.arange(m)
    if m == 1:
        return xp.ones_like(offsets)
    if m == 2:
        pulls = xp.maximum(diagonal[..., ::-1] - gram[..., 0, 1:] + (offsets - offsets[..., ::-1]), 0)
        whole = pulls[..., :1] + pulls[..., 1:]
        return xp.where(whole > 0, pulls / whole, 0.5)

    def marked(keys: Any) -> Any:
        return places == keys.argmax(axis=-1)[..., None]

    def summed(values: Any) -> Any:
        return values.sum(axis=-1, keepdims=True)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Go towards the best point of the active face; then drop the weight that blocks, or add one that pulls."""
        _, weights, active, count = state
        base, slope = marked(weights), offsets - times(gram, weights)
        moving, column, corner = active & ~base, times(gram, base.astype(gram.dtype)), summed(base * diagonal)
        slope = xp.where(moving, slope - summed(xp.where(base, slope, 0)), 0)
        edges = gram - column[..., None] - (column - corner)[..., None, :]
        edges = xp.where(moving[..., None] & moving[..., None, :], edges, 0)
        move = _solved(edges, slope, 16 * eps * (diagonal + corner + abs(slope)) + tiny)
        move = xp.where(base, -summed(move), move)
        room = xp.where(move < 0, -weights / move, np.inf)
        blocked = marked(-room) & (room < 1)
        length = xp.minimum(room.min(axis=-1, keepdims=True), 1)
        weights = xp.where(blocked, 0, xp.maximum(weights + length * move, 0))
        slope = offsets - times(gram, weights)
        noise = 16 * eps * (times(abs(gram), weights) + summed(weights * abs(offsets)))
        excess = xp.where(active, 0, slope - summed(weights * slope) - noise)
        entering = marked(excess) & (excess > 0) & (length == 1)
        return (blocked | entering).any(axis=-1) & (count < 5 * m), weights, (active & ~blocked) | entering, count + 1

    corner = marked(offsets - diagonal / 2)
    weights = corner.astype(gram.dtype)
    if start is not None:
        start = xp.where(offsets > IGNORED / 2, start, 0)
        weights = xp.where(summed(start) > 0, start / summed(start), weights)
    going = corner.any(axis=-1)
    weights = repeat(improve, (going, weights, weights > 0, xp.zeros(going.shape, np.int32)))[1]
    return weights / summed(weights)
