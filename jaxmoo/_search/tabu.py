"""Tabu search over swaps on a quadratic model. A step costs O(pool × s) and never calls the objectives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

LEGS = 4
_LONGEST_TENURE = 12  # swaps for which a variable that left stays out


class Tableau(NamedTuple):
    """A quadratic minimised on a support J of w slots, within a pool of p variables."""

    place: Array  # (w,) each slot's place in the pool; p if it is empty
    z: Array  # (w,) the minimiser
    inverse: Array  # (w, w) A = (H_JJ)⁻¹
    coupling: Array  # (w, p) A·H[J, :]
    gradient: Array  # (p,) at the minimiser
    curvature: Array  # (p,) the diagonal of H − H[:, J]·A·H[J, :]


def _random(seed: Array, counter: Array, stream: int, limit: int | Array) -> Array:
    """An integer below the limit, from the finaliser of MurmurHash3, which compiles to almost nothing."""
    key = seed.astype(jnp.uint32) + (4 * counter + stream).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    key = (key ^ (key >> 16)) * jnp.uint32(0x85EBCA6B)
    key = (key ^ (key >> 13)) * jnp.uint32(0xC2B2AE35)
    return (key >> 8).astype(jnp.int32) % limit


def search(
    start: Tableau,
    hessian: Array,
    floor: Array,
    leaving: Array,
    entering: Array,
    sizes: tuple[Array, Array],
    seed: Array,
    steps: Array,
) -> tuple[Array, Array, Array]:
    """The best support other than the start in each of `LEGS` legs: its change in value, places and values.

    A leg is a few random swaps, then `steps` best swaps that do not undo a recent one. `leaving` (w,) and
    `entering` (p,) say which slots and variables may move, and `sizes` counts those that are not padding.
    """
    width, pool = start.coupling.shape
    (inside, outside), slots, places = sizes, jnp.arange(width), jnp.arange(pool)

    def swap(count: Array, state: tuple) -> tuple:
        now, value, out_until, in_until, best = state
        leg, age = count // steps, count % steps
        pivots = jnp.diagonal(now.inverse)
        ratio = jnp.where(pivots > 0, 1 / pivots, 0)
        pull = ratio * now.z

        def changes(coupling: Array, pull: Array, ratio: Array, z: Array) -> Array:
            curvature = now.curvature + coupling * coupling * ratio
            change = (z * pull - (now.gradient - coupling * pull) ** 2 / curvature) / 2
            return jnp.where((curvature > floor) & (out_until <= count), change, jnp.inf)

        kicked = age < _random(seed, leg, 0, jnp.minimum(inside, steps // 3) + 1)
        by_slot = changes(now.coupling, pull[:, None], ratio[:, None], now.z[:, None]).min(axis=1)
        i = jnp.where(
            kicked, _random(seed, count, 1, inside), jnp.where(leaving & (in_until <= count), by_slot, jnp.inf).argmin()
        )
        a, c = now.inverse[i], now.coupling[i]
        by_place = changes(c, pull[i], ratio[i], now.z[i])
        j = jnp.where(kicked, _random(seed, count, 2, inside + outside), by_place.argmin())
        valid = leaving[i] & jnp.isfinite(by_place[j])
        # Sweep slot i out, then variable j in. An invalid swap has both ratios 0, and changes nothing.
        out, pull = jnp.where(valid, ratio[i], 0), jnp.where(valid, pull[i], 0)
        gradient, curvature = now.gradient - c * pull, now.curvature + c * c * out
        into = jnp.where(valid, 1 / curvature[j], 0)
        u = jnp.where(slots == i, 0, now.coupling[:, j] - a * c[j] * out)
        row = hessian[j]
        column = row - u @ hessian.at[now.place].get(mode="clip")
        w, amount = u - (slots == i), -gradient[j] * into
        new = Tableau(
            jnp.where(valid & (slots == i), j, now.place).astype(now.place.dtype),
            now.z - a * pull - w * amount,
            now.inverse - a[:, None] * (a * out) + w[:, None] * (w * into),
            now.coupling - a[:, None] * (c * out) - w[:, None] * (column * into),
            gradient + column * amount,
            curvature - column * column * into,
        )
        value += jnp.where(valid, by_place[j], 0)
        tenure = 1 + _random(seed, count, 3, jnp.clip(outside // 2, 1, _LONGEST_TENURE))
        out_until = jnp.where(valid & (places == now.place[i]), count + 1 + tenure, out_until)
        out_until = jnp.where(valid & (places == j), never, out_until)
        in_until = jnp.where(slots == i, count + 1 + tenure % (1 + jnp.minimum(3, inside // 3)), in_until)
        record = (
            (jnp.arange(LEGS) == leg) & (value < best[0]) & (jnp.abs(value) > 64 * jnp.finfo(value.dtype).eps ** 0.75)
        )
        best = (
            jnp.where(record, value, best[0]),
            *(jnp.where(record[:, None], *pair) for pair in zip((new.place, new.z), best[1:])),
        )
        return new, value, out_until, in_until, best

    never = jnp.iinfo(jnp.int32).max
    zero = 0 * seed  # from the lane's own data, so that `vmap` traces the loop once
    best = (
        jnp.full(LEGS, jnp.inf, start.z.dtype) + zero,
        jnp.tile(start.place, (LEGS, 1)),
        jnp.tile(start.z, (LEGS, 1)),
    )
    clocks = jnp.where(entering, 0, never).astype(jnp.int32), jnp.full(width, zero)
    return lax.fori_loop(0, LEGS * steps, swap, (start, zero.astype(start.z.dtype), *clocks, best))[-1]
