"""Predicting which change of support lowers t, from the gradient and Hessian at a lane's solution.

With A the inverse Hessian on the support and C = A·H[J, :], dropping i costs z_i²/(2A_ii). It leaves variable j
the gradient g_j − C_ij z_i/A_ii and the curvature H_jj − C_j·H_Jj + C_ij²/A_ii, from which j's gain follows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import CHUNK, Engine, Exchange, Expansion, Generic, Model, Probe, expansion, far_sighted
from .._local import Shot, expansion_chunk, pivot_floor, pool_size, rivals, stiffened
from .._sets import Feasible, inverse, largest, mix, take
from . import tabu

MOVES = 20


class Proposals(NamedTuple):
    """Supports with warm starts, and the predicted change in t; infinity marks an empty row."""

    index: Any
    z: Any
    change: Any


class Question(NamedTuple):
    """A lane: a solved support, and where its quadratic model is to be taken."""

    shot: Shot
    seed: Any
    steps: Any  # in a leg of the tabu search, at least
    broad: Any  # whether each move must bring in another variable
    query: Any


class Shortlist(NamedTuple):
    """The expansion on a pool of variables, the first of which are the support's."""

    pool: Any
    slopes: Any  # (m, p)
    hessian: Any


class Curvatures(NamedTuple):
    diagonals: Any  # (m, n)


def shortlist(model: Model, settings: Curvatures, lane: Shot) -> Shortlist:
    """Kernel: for a large n, the model on the support and on the variables that promise most."""
    feasible, diagonals = model.feasible, settings.diagonals
    weights, piece = mix(lane.weights, lane.blend), feasible.piece(lane.index, lane.z)
    gradient = model.blurred(lane.least_blur).whole().gradient(feasible.spread(lane.index, lane.z), weights)
    if feasible.total is not None:
        gradient -= _level(take(gradient, lane.index), piece.loose(lane.z), lane.z)
    curvature = mix(weights, diagonals) + jnp.finfo(gradient.dtype).eps ** 0.5 * jnp.abs(gradient).max()
    u = -gradient / jnp.where(curvature > 0, curvature, 1)
    entry = jnp.clip(u, jnp.minimum(feasible.low, 0), jnp.maximum(feasible.high, 0))
    gain = curvature * jnp.where(entry == 0, -u * u, entry * (2 * u - entry))
    if feasible.grouped:
        gain = take(feasible.per_unit(jnp.maximum(gain, 0)), feasible.unit)
    gain = (gain / jnp.abs(gain).max(initial=1e-30)).at[lane.index].set(-jnp.inf, mode="drop")
    gain = jnp.where(jnp.arange(feasible.n) < feasible.variables, gain, -jnp.inf)
    others = largest(gain, min(rivals(feasible.width), feasible.n))
    others = jnp.where(gain[others] > -jnp.inf, others, feasible.n)
    pool, z = jnp.concatenate([lane.index, others]), jnp.pad(lane.z, (0, len(others)))
    return Shortlist(pool, *far_sighted(model, lambda model: model.on(pool), z, weights, lane.least_blur))


def _level(gradient: Array, loose: Array, z: Array) -> Array:
    """Minus the total's multiplier: the gradient that all variables off their bounds share."""
    chosen = jnp.where(loose.any(), loose, z != 0)
    return (gradient * chosen).sum() / jnp.maximum(chosen.sum(), 1)


def proposals(
    engine: Engine, diagonals: np.ndarray, shots: Shot, seeds: np.ndarray, steps: np.ndarray, broad: np.ndarray
) -> Proposals:
    """For each solved lane, its best single moves, and then the finds of a tabu search with legs of `steps`."""
    pool = pool_size(engine.feasible)
    if pool == engine.n:
        weights = (shots.weights[:, :, None] * shots.blend).sum(axis=1)
        query: Any = Probe(engine.dense(shots.index, shots.z), weights, np.ones(len(seeds)), shots.least_blur)
        exchange = Exchange(expansion, propose)
    else:
        query, exchange = shots, Exchange(shortlist, propose, Curvatures(diagonals))
    return engine.map(exchange, (), Question(shots, seeds, steps, broad, query), expansion_chunk(engine, pool))


@Generic
def propose(feasible: Feasible, _: tuple[()], lane: Question, answer: Expansion | Shortlist) -> Proposals:
    """Kernel: the best predicted swaps, additions and drops, then the finds of a tabu search."""
    shot, n = lane.shot, feasible.n
    z, piece, eps = shot.z, feasible.piece(shot.index, shot.z), jnp.finfo(shot.z.dtype).eps
    if isinstance(answer, Shortlist):
        pool, jacobian, hessian = answer
        place = jnp.where(shot.index < n, np.arange(len(z), dtype=np.int32), len(pool))
    else:
        pool, place, (jacobian, hessian) = np.arange(n, dtype=np.int32), shot.index, answer
        pool = jnp.where(pool < feasible.variables, pool, n)
    slopes = (shot.blend[:, :, None] * jacobian).sum(axis=1)
    hessian = stiffened(jnp.where(jnp.isfinite(hessian), hessian, 0), slopes, shot.weights, shot.stiffness)
    gradient, floor = mix(shot.weights, slopes), pivot_floor(jnp.diagonal(hessian), slopes, shot.weights, z)
    loose = (shot.index < feasible.n) & piece.loose(z)
    if feasible.total is not None:  # a stiff penalty stands in for the equation, even if no variable is loose
        hessian += eps**-0.25 * (jnp.abs(hessian).max() + jnp.abs(gradient).max() / (1 + jnp.abs(z).max()))
        gradient -= _level(take(gradient, place), loose, z)
    rows = hessian.at[place].get(mode="fill", fill_value=0)
    inverted = inverse(take(rows, place), take(floor, place, 1), loose)[0]
    coupling = inverted @ rows
    tableau = tabu.Tableau(
        place, z, inverted, coupling, gradient, jnp.diagonal(hessian) - (coupling * rows).sum(axis=0)
    )
    floor += eps**0.6 * jnp.abs(jnp.diagonal(hessian))
    moves = _single_moves(feasible, pool, shot.index, tableau, rows, loose, floor, lane.broad)
    if not feasible.plain:
        return moves
    entering = (pool < feasible.n) & jnp.ones(len(pool), bool).at[place].set(False, mode="drop")
    leaving = (take(feasible.unit, shot.index) < len(feasible.members)) & (np.arange(len(z)) < feasible.slots)
    sizes = feasible.slots, entering.sum(dtype=np.int32)
    steps = jax.lax.pmax(lane.steps, CHUNK)  # the longest search holds up the others anyway
    change, places, values = tabu.search(tableau, hessian, floor, leaving, entering, sizes, lane.seed, steps)
    return jax.tree.map(
        lambda *parts: jnp.concatenate(parts), moves, Proposals(take(pool, places, feasible.n), values, change)
    )


def _single_moves(
    feasible: Feasible,
    pool: Array,
    index: Array,
    now: tabu.Tableau,
    rows: Array,
    loose: Array,
    floor: Array,
    broad: Array,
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
    change = jnp.where(broad & (change > change.min(axis=0)), jnp.inf, change)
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
