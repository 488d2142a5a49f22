"""Smooth functions that tend to the kinked ones as the width w falls to 0.

All are built on the hyperbola √(d² + w²). Its curvature fades only as a power of d, so a Newton step feels a kink
before it reaches it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..moduli import squared_modulus

_MOST_TRIALS = 60  # for a threshold: bisection alone then reaches rounding
_BALANCED = 1e-4  # the error allowed in a threshold, in widths; derivatives are corrected to second order in it
_NO_KINK = 1e10  # widths, past which a limit is too far to be felt; its cube still fits a float32
_FELT = 1e6  # widths from a cut, past which an entry of a sort counts in full or not at all
_INFINITE = 1e33  # in place of an infinite mask; sums of it still fit a float32


def _ramp(d: Array, w: Array) -> tuple[Array, Array, Array]:
    """What smoothing adds to max(d, 0), and the smooth version's slope and curvature."""
    u = jnp.clip(jnp.where(jnp.isnan(d), 0, d) / w, -_NO_KINK, _NO_KINK)  # two infinite masks have no difference
    root = lax.sqrt(u * u + 1)
    tail = 1 / (2 * (root + lax.abs(u)))
    return w * tail, lax.select(u > 0, 1 - tail / root, tail / root), 1 / (2 * w * root * root * root)


@jax.custom_jvp
def _slope(d: Array, w: Array) -> Array:
    return _ramp(d, w)[1]


_slope.defjvp(lambda primals, tangents: (_slope(*primals), _ramp(*primals)[2] * tangents[0]))


@jax.custom_jvp
def soft_max(a: Array, b: Array, w: Array) -> Array:
    return jnp.maximum(a, b) + _ramp(a - b, w)[0]


@soft_max.defjvp
def _soft_max_slope(primals: Any, tangents: Any) -> Any:
    a, b, w = primals
    return soft_max(a, b, w), tangents[1] + _slope(a - b, w) * (tangents[0] - tangents[1])


def soft_min(a: Array, b: Array, w: Array) -> Array:
    return -soft_max(-a, -b, w)


def soft_sqrt(square: Array, w: Array) -> Array:
    """It is 0 at 0, so that zeros stay zeros."""
    return jnp.sqrt(square + w * w) - w


def soft_abs(a: Array, w: Array) -> Array:
    return soft_sqrt(a * a, w)


def soft_modulus(z: Array, w: Array) -> Array:
    return soft_sqrt(squared_modulus(z), w)


def _threshold(y: Array, w: Array, k: Any, above: Array, below: Array) -> Array:
    """The v at which the slopes at y − v sum to k, from the k-th and the next largest entry."""
    reach = w * np.sqrt(len(y)) + 1e-6 * (jnp.abs(above) + jnp.abs(below))

    def trial(state: Any) -> Any:
        v, low, high, _, count = state
        _, slope, curvature = _ramp(y - v, w)
        excess = slope.sum() - k
        low, high = jnp.where(excess > 0, v, low), jnp.where(excess > 0, high, v)
        new = v + excess / curvature.sum()
        new = jnp.where((low <= new) & (new <= high), new, (low + high) / 2)
        return new, low, high, jnp.abs(new - v) > jnp.sqrt(_BALANCED) * jnp.maximum(w, (above - below) / 4), count + 1

    start = (above + below) / 2, below - reach, above + reach, above == above, jnp.zeros_like(above)
    return lax.while_loop(lambda state: state[3] & (state[4] < _MOST_TRIALS), trial, start)[0]


@jax.custom_jvp
def _shares(y: Array, v: Array, w: Array, k: Array) -> Array:
    """The gradient of the smooth sum of the k largest."""
    _, slope, curvature = _ramp(y - v, w)
    return slope + curvature * ((k - slope.sum()) / curvature.sum())


@_shares.defjvp
def _shares_slope(primals: Any, tangents: Any) -> Any:
    y, v, w, _ = primals
    curvature = _ramp(y - v, w)[2]
    return _shares(*primals), curvature * (tangents[0] - (curvature / curvature.sum()) @ tangents[0])


@jax.custom_jvp
def _largest_sum(y: Array, v: Array, w: Array, k: Array) -> Array:
    """min over v of k·v + Σ max(y − v, 0), smoothed, given that v (Rockafellar and Uryasev, 2000)."""
    return k * v + (jnp.maximum(y - v, 0) + _ramp(y - v, w)[0]).sum()


_largest_sum.defjvp(lambda primals, tangents: (_largest_sum(*primals), _shares(*primals) @ tangents[0]))


def _stretch_sums(y: Array, w: Array, counts: tuple[int, ...]) -> Array:
    """The smooth sums of a vector's entries, in falling order, before, between and after the cuts at `counts`."""
    given, ks = jnp.clip(y, -_INFINITE, _INFINITE), np.array(counts)
    fixed = lax.stop_gradient(given)
    size = jnp.where(jnp.abs(fixed) < _INFINITE, jnp.abs(fixed), 0).max() + w
    # Float32 has a fast path, and this is only a start.
    top = lax.top_k((fixed / size).astype(np.float32), max(counts) + 1)[0].astype(y.dtype)
    above, below = (jnp.clip(top[places], -2, 2) * size for places in (ks - 1, ks))
    # An entry that is masked with a huge number would take all digits, so what lies far beyond the cuts is kept apart.
    near = jnp.where(jnp.abs(above) < jnp.abs(below), above, below)
    low, high = near[-1] - jnp.abs(near[-1]) - _FELT * w, near[0] + jnp.abs(near[0]) + _FELT * w
    y = jnp.clip(given, low, high)
    over, under = jnp.where(given > high, given - high, 0).sum(), jnp.where(given < low, given - low, 0).sum()

    def one(k: Array, above: Array, below: Array) -> Array:
        return _largest_sum(y, _threshold(lax.stop_gradient(y), w, k, above, below), w, k)

    sides = (
        jnp.clip(jnp.where(jnp.abs(top[at]) > 2, top[at] * np.inf, top[at] * size), low, high) for at in (ks - 1, ks)
    )
    sums = jax.vmap(one)(jnp.asarray(ks, y.dtype), *sides)
    stretches = jnp.where(top[ks - 1] < -2, -_INFINITE, jnp.concatenate([sums[:1] + over, jnp.diff(sums)]))
    return jnp.concatenate([stretches, y.sum() - sums[-1:] + under])


def soft_descending(y: Array, w: Array, *, axis: int, cuts: tuple[int, ...]) -> Array:
    """y in falling order, up to the last cut, with each stretch between two cuts replaced by its mean.

    A sum with equal weights within each stretch is then a sum of smooth sums of largest entries.
    """
    size = y.shape[axis]
    inner, lengths = tuple(cut for cut in cuts if 0 < cut < size), np.diff([0, *cuts]).tolist()

    @functools.partial(jnp.vectorize, signature="(n)->(k)")
    def means(y: Array) -> Array:
        sums = _stretch_sums(y, w, inner) if inner else y.sum()[None]
        return jnp.concatenate([jnp.full(count, sums[i] / count) for i, count in enumerate(lengths)])

    return jnp.moveaxis(means(jnp.moveaxis(y, axis, -1)), -1, axis)


def soft_sort(y: Array, w: Array, **layout: Any) -> Array:
    """The same for a sort, which puts NaN above all numbers."""
    falling, gaps = soft_descending(jnp.where(jnp.isnan(y), np.inf, y), w, **layout), jnp.isnan(y)
    ranks = lax.broadcasted_iota(np.int32, falling.shape, layout["axis"])
    return jnp.where(ranks < gaps.sum(layout["axis"], keepdims=True), np.nan, falling)


def soft_extreme(y: Array, w: Array, *, axes: tuple[int, ...], sign: int) -> Array:
    """The largest entry along some axes, or with a sign of −1 the least."""
    y = jnp.moveaxis(y, axes, range(-len(axes), 0))
    y = y.reshape(*y.shape[: -len(axes)], -1)
    return sign * soft_descending(sign * y, w, axis=-1, cuts=(1,))[..., 0]


def soft_running(y: Array, w: Array, *, axis: int, reverse: bool, sign: int) -> Array:
    """A running maximum or minimum, as in a drawdown."""
    return sign * lax.associative_scan(lambda a, b: soft_max(a, b, w), sign * y, reverse, axis)
