"""The steepest common direction (5) on a piece, for one lane of a kernel."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import mix, repeat, times
from .pieces import Piece
from .simplex import best_weights


class Direction(NamedTuple):
    z: Array  # the new point
    value: Array
    weights: Array  # (m,) λ
    shift: Array  # the multiplier of the total


def steepest(z: Array, slopes: Array, offsets: Array, piece: Piece) -> Direction:
    """Minimise max_j (offsets_j + slopes_j·d) + ½‖d‖² over z + d in the piece, from a z inside it."""

    def ended(at: Array, weights: Array, shift: Array) -> Direction:
        return Direction(at, (offsets + times(slopes, at - z)).max() + ((at - z) ** 2).sum() / 2, weights, shift)

    if piece.low is None:
        weights = best_weights((slopes[:, None] * slopes).sum(axis=2), offsets)
        return ended(z - mix(weights, slopes), weights, jnp.zeros((), z.dtype))
    places, eps = np.arange(len(z), dtype=np.int32), np.finfo(z.dtype).eps

    def change_face(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Go towards the face's minimiser; then hold the bound that blocks, or free the one that pulls most."""
        _, at, free, weights, shift, turn = state
        forces, shifts = slopes + (at - z), jnp.zeros_like(offsets)
        if piece.total is not None:
            shifts = -(forces * free).sum(axis=1) / jnp.maximum(free.sum(), 1)
        forces = jnp.where(free, forces + shifts[:, None], 0)
        weights = best_weights((forces[:, None] * forces).sum(axis=2), offsets + times(slopes, at - z))
        move, shift = -mix(weights, forces), (weights * shifts).sum()
        wall = jnp.where(move < 0, piece.low, piece.high)
        room = jnp.where(move != 0, (wall - at) / move, jnp.inf)
        length = jnp.minimum(room.min(), 1)
        blocked = (room == length) & (room < 1)
        at = jnp.where(blocked, wall, piece.clip(at + length * move))
        force, noise = mix(weights, slopes) + (at - z) + shift, 256 * eps * (mix(weights, abs(slopes)) + abs(shift))
        pull = jnp.maximum(jnp.where(at > piece.low, force, 0), jnp.where(at < piece.high, -force, 0))
        pull = jnp.where(free, 0, pull - noise)
        freed = (places == pull.argmax()) & (pull > 0) & (length == 1)
        return (blocked | freed).any() & (turn < most), at, (free & ~blocked) | freed, weights, shift, turn + 1

    most = 4 * (piece.low < piece.high).sum() + 8
    _, at, _, weights, shift, _ = repeat(change_face, (most > 0, z, piece.loose(z), offsets, offsets[0], 0))
    return ended(at, weights, shift)
