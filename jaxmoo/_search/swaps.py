"""Every swap, addition and drop on a quadratic model, and the best of them as warm starts.

With A the inverse Hessian on the support and C = A·H[J, :], dropping i costs z_i²/(2A_ii). It leaves variable j
the gradient g_j − C_ij z_i/A_ii and the curvature H_jj − C_j·H_Jj + C_ij²/A_ii, from which j's gain follows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._sets import Feasible, inverse, largest, take
from . import tabu

MOVES = 20
BROAD_PARTS = 3


class Proposals(NamedTuple):
    """Supports with warm starts, and the predicted change in t; infinity marks an empty row."""

    index: Any
    z: Any
    change: Any


def single_moves(
    feasible: Feasible,
    pool: Array,
    index: Array,
    now: tabu.Tableau,
    rows: Array,
    loose: Array,
    floor: Array,
    broad: Array,
    barred: Array | None,
) -> Proposals:
    """Row i of each table drops slot i's unit, and the last row drops nothing. Column j adds variable j's unit."""
    n, width, units, z = feasible.n, len(index), len(feasible.members), now.z
    unit, pool_unit = take(feasible.unit, index, -1), take(feasible.unit, pool, -1)
    counted = (unit >= 0) & (unit < units)
    same = jnp.eye(width, dtype=bool) | ((unit[:, None] == unit) & counted)
    used = (index < n) & ((z != 0) | (not feasible.boxed) | feasible.grouped)
    leads = used & (same.argmax(axis=1) == jnp.arange(width))
    if feasible.grouped:
        scaled = inverse(now.inverse * same, jnp.finfo(z.dtype).eps * jnp.diagonal(now.inverse), loose)[0]
        forces = same * (scaled @ z)
        shifts, widening = forces @ now.coupling, same @ (now.coupling * (scaled @ now.coupling))
    else:
        scaled = jnp.diag(jnp.where(loose, 1 / jnp.diagonal(now.inverse), 0))
        forces = scaled * z
        shifts, widening = (
            jnp.diagonal(forces)[:, None] * now.coupling,
            jnp.diagonal(scaled)[:, None] * now.coupling**2,
        )
    cost, reaction = forces @ z / 2, forces @ now.inverse
    if feasible.boxed:  # a variable on its bound has no inverse to act through, and is simply moved to 0
        held = same * jnp.where(loose, 0, z)
        pushed = held @ (rows - take(rows, now.place) @ now.coupling)
        cost += (held * (take(pushed, now.place) / 2 - take(now.gradient, now.place))).sum(axis=1)
        shifts, reaction = shifts + pushed, reaction - held @ take(now.coupling, now.place).T

    def padded(table: Array, value: Any = 0) -> Array:
        return jnp.concatenate([table, jnp.full_like(table[:1], value)])

    gradient, curvature = (now.gradient - padded(shifts), jnp.maximum(jnp.abs(now.curvature + padded(widening)), floor))
    amount = feasible.entry(-gradient / curvature, jnp.minimum(pool, n - 1))
    gain = amount * (gradient + curvature * amount / 2)
    present = ((pool[:, None] == index) & used).any(axis=1) | (pool == n)
    allowed = ~present & (amount != 0)
    if barred is not None:
        allowed &= ~padded(barred, False)
    if feasible.grouped:  # a group gains what its members do, and its best member stands for it
        label = jnp.where(pool_unit == units, -1, pool_unit)
        top = jax.ops.segment_min(gain.T, label, units).T
        allowed &= gain <= take(top, pool_unit)
        gain = take(jax.ops.segment_sum(gain.T, label, units).T, pool_unit)
    may_leave = padded(
        leads
        & ~(same & take(feasible.forced, index, False)).any(axis=1)
        & (counted | (take(feasible.least, index) > 0)),
        True,
    )
    room = feasible.s - (leads & counted).sum() + padded(counted, False)
    change = jnp.where(
        may_leave[:, None] & allowed & (room[:, None] >= (pool_unit < units)), padded(cost)[:, None] + gain, jnp.inf
    )
    if feasible.buy_in:  # a last column adds nothing
        change = jnp.column_stack([change, jnp.where(may_leave, padded(cost, jnp.inf), jnp.inf)])
    change = jnp.where(jnp.isnan(change), jnp.inf, change)
    change = jnp.where(
        (broad > 0) & ((change > change.min(axis=0)) | (np.arange(change.shape[1]) % BROAD_PARTS != broad - 1)),
        jnp.inf,
        change,
    )
    best = largest(-change.ravel(), min(MOVES, change.size))

    def build(i: Array, j: Array) -> tuple[Array, Array]:
        variable, value, gone = take(pool, j, n), take(amount[i], j), padded(same, False)[i]
        column = take(now.coupling, j)
        values = z - padded(reaction)[i] - value * (column - now.inverse @ (gone * (scaled @ column)))
        values = jnp.where(used, feasible.piece(index, z).clip(values), 0)
        entering = variable[None]
        if feasible.grouped:
            entering = feasible.members.at[take(feasible.unit, variable, units)].get(mode="fill", fill_value=n)
        # Slots at 0 stay while there is room, so that Newton's method can bring them back.
        leaving = gone | (index == variable)
        if feasible.buy_in:  # a free variable may have left its slot, which no counted one may take
            spare = counted & ~used & ~leaving
            leaving |= spare & (jnp.cumsum(spare) > room[i] - (take(pool_unit, j, units) < units))
        joined = jnp.concatenate([jnp.where(leaving, n, index), entering])
        keep = largest((joined < n) * jnp.concatenate([1 + (used | ~counted), jnp.full(len(entering), 2)]), width)
        values = jnp.concatenate([values, jnp.where(entering == variable, value, 0)])
        kept = jnp.where(np.arange(width) < feasible.slots, joined[keep], n)
        return kept, jnp.where(kept < n, values[keep], 0)

    return Proposals(*jax.vmap(build)(*jnp.divmod(best, change.shape[1])), change.ravel()[best])
