"""Predicting which change of support lowers t, from the gradient and Hessian at a lane's solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import CHUNK, Engine, Exchange, Expansion, Generic, Model, Probe, expansion, far_sighted
from .._local import Shot, expansion_chunk, newton, pivot_floor, pool_size, rivals, stiffened
from .._sets import Feasible, Walls, inverse, largest, mix, take
from . import tabu
from .swaps import Proposals, single_moves

_TIE_BREAK = 1e-3
_SPRING = 2.0  # times the objectives' curvature; a stiffer one would hide the moves that let go of a limit


class Question(NamedTuple):
    """A lane: a solved support, and where its quadratic model is to be taken."""

    shot: Shot
    seed: Any
    steps: Any  # in a leg of the tabu search, at least
    broad: Any  # 0; or which of the `BROAD_PARTS` of the variables come in, each by its best move
    query: Any


class Shortlist(NamedTuple):
    """The expansion on a pool of variables, the first of which are the support's."""

    pool: Any
    f: Any
    slopes: Any  # (m, p)
    hessian: Any


class Curvatures(NamedTuple):
    diagonals: Any  # (m, n)


def shortlist(model: Model, settings: Curvatures, lane: Shot) -> Shortlist:
    """Kernel: for a large n, the model on the support and on the variables that promise most."""
    feasible, diagonals = model.feasible, settings.diagonals
    weights, piece = jnp.append(mix(lane.weights, lane.blend), lane.prices), feasible.piece(lane.index, lane.z)
    gradient = model.joint().blurred(lane.least_blur).whole().gradient(feasible.spread(lane.index, lane.z), weights)
    if feasible.total is not None:
        gradient -= _level(take(gradient, lane.index), piece.loose(lane.z), lane.z)
    curvature = (
        mix(weights[: len(diagonals)], diagonals) + jnp.finfo(gradient.dtype).eps ** 0.5 * jnp.abs(gradient).max()
    )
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
    if engine.rows:  # where the constraints are missed, the objectives only break ties
        shots = shots._replace(weights=shots.weights * np.where(shots.miss > 0, _TIE_BREAK, 1)[:, None])
        shots = newton.with_rows(engine, shots)
    if pool == engine.n:
        weights = np.hstack([(shots.weights[:, :, None] * shots.blend).sum(axis=1), shots.prices])
        query: Any = Probe(engine.dense(shots.index, shots.z), weights, np.ones(len(seeds)), shots.least_blur)
        exchange = Exchange(expansion, propose)
    else:
        query, exchange = shots, Exchange(shortlist, propose, Curvatures(diagonals))
    return engine.map(
        exchange,
        (engine.walls._replace(distances=None, centres=None),) if engine.walls else (),  # so n stays out of the kernel
        Question(shots, seeds, steps, broad, query),
        expansion_chunk(engine, pool),
    )


def _springs(shot: Shot, slopes: Array, curvatures: Array, gradient: Array) -> Array:
    """Curvature for the constraints that hold the lane, or else that of its miss."""
    usual = _SPRING * (jnp.abs(curvatures).max() + jnp.abs(gradient).max() / (1 + jnp.abs(shot.z).max()))
    largest = jnp.maximum((slopes * slopes).max(axis=1), jnp.finfo(slopes.dtype).eps)
    stiffness = jnp.where(shot.prices == 0, 0, jnp.where(shot.miss > 0, 1 / shot.miss, usual / largest))
    return slopes.T @ (stiffness[:, None] * slopes)


def _barred(walls: Walls, values: Array, slopes: Array, place: Array, z: Array) -> Array:
    """(w, p) swaps that take away the only variable that keeps a row, as a sector's last asset does its floor."""
    own = take(slopes, place)
    alone = (own != 0) & ((own != 0).sum(axis=1, keepdims=True) == 1)
    needed = alone & (walls.missed(values - (own * z).sum(axis=1)) != 0)[:, None]
    return needed.T.astype(z.dtype) @ (slopes == 0).astype(z.dtype) > 0


@Generic
def propose(feasible: Feasible, walls: tuple[Walls, ...], lane: Question, answer: Expansion | Shortlist) -> Proposals:
    """Kernel: the best predicted swaps, additions and drops, then the finds of a tabu search."""
    shot, n = lane.shot, feasible.n
    z, piece, eps = shot.z, feasible.piece(shot.index, shot.z), jnp.finfo(shot.z.dtype).eps
    if isinstance(answer, Shortlist):
        pool, f, jacobian, hessian = answer
        place = jnp.where(shot.index < n, np.arange(len(z), dtype=np.int32), len(pool))
    else:
        pool, place, (f, jacobian, hessian) = np.arange(n, dtype=np.int32), shot.index, answer
        pool = jnp.where(pool < feasible.variables, pool, n)
    m, barred = len(shot.f), None
    slopes = (shot.blend[:, :, None] * jacobian[:m]).sum(axis=1)
    hessian = stiffened(jnp.where(jnp.isfinite(hessian), hessian, 0), slopes, shot.weights, shot.stiffness)
    gradient, floor = mix(shot.weights, slopes), pivot_floor(jnp.diagonal(hessian), slopes, shot.weights, z)
    loose = (shot.index < feasible.n) & piece.loose(z)
    if walls:
        gradient += mix(shot.prices, jacobian[m:])
        hessian += _springs(shot, jacobian[m:], take(jnp.diagonal(hessian), place), gradient)
        barred = _barred(walls[0], f[m:], jacobian[m:], place, z)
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
    moves = single_moves(feasible, pool, shot.index, tableau, rows, loose, floor, lane.broad, barred)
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
