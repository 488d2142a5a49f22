"""Backtracking, and the tests that end a lane."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._sets import Piece, lane_loop

ARMIJO = 1e-4
FAR = 1e10
"""A point this much further out than its start is taken to be running away."""


class Found(NamedTuple):
    """The accepted point and its values, if `accepted`."""

    z: Array
    f: Array
    alpha: Array
    accepted: Array


def backtrack(
    values: Callable[[Array], Array],
    path: Callable[[Array], Array],
    accept: Callable[[Array, Array], Array],
    z: Array,
    f: Array,
    alpha: Array,
    wanted: Array,
) -> Found:
    """The largest of alpha, alpha/2, … at which `accept(values, alpha)` holds. A value that is not finite fails.

    A lane that is not `wanted` makes no trial, so it does not hold up its batch.
    """
    smallest = alpha * jnp.finfo(f.dtype).eps

    def halve(found: Found) -> Found:
        alpha = found.alpha / 2
        z = path(alpha)
        f = values(z)
        return Found(z, f, alpha, jnp.isfinite(f).all() & accept(f, alpha))

    start = Found(z, f, 2 * alpha, jnp.array(False))
    return lane_loop(lambda found: wanted & ~found.accepted & (found.alpha > smallest), halve, start, z)


def segment(piece: Piece, z: Array, target: Array) -> Callable[[Array], Array]:
    """alpha -> the point that far from z to the target; at 1 it is the target exactly, bounds included."""
    return lambda alpha: jnp.where(alpha == 1, target, piece.clip(z + alpha * (target - z)))


def rounding(f: Array) -> Array:
    """How much two evaluations of equal values may differ."""
    return 4 * jnp.finfo(f.dtype).eps * jnp.abs(f)


def first(*cases: tuple[Array, int], otherwise: int) -> Array:
    """The code of the first condition that holds."""
    status = jnp.array(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, code, status)
    return status
