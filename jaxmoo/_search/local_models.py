"""The quadratic model around each solved lane, on a pool of p variables, from which its moves are predicted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine import Call, Engine, Probe, Sparse, expansion, gradient, lengthened, pool_expansion
from .._local import Shot, expansion_chunk, pivot_floor, pool_size, rivals, stiffening
from .._sets import mix, qp, take, times

_TIE_BREAK = 1e-3
_SPRING = 2.0  # times the objectives' curvature; a stiffer one would hide the moves that let go of a limit

HessianRows = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(lanes (q,), places (q, r)) -> those rows (q, r, p) of those lanes' Hessians."""


class Expanded(NamedTuple):
    """The outputs at each lane's point."""

    pool: np.ndarray  # (k, p) variables, with n for padding
    place: np.ndarray  # (k, w) each slot's place in the pool; any, if it is empty
    f: np.ndarray
    jacobian: np.ndarray  # (k, outputs, p)
    diagonal: np.ndarray  # (k, p) of the Lagrangian's Hessian
    rows: HessianRows


class LocalModel(NamedTuple):
    """A quadratic that is minimised on the loose slots J, with A the inverse of its Hessian H there."""

    pool: np.ndarray
    place: np.ndarray
    loose: np.ndarray  # (k, w) the slots that are off their bounds
    z: np.ndarray
    gradient: np.ndarray  # (k, p)
    rows: np.ndarray  # (k, w, p) H[support, :]
    inverse: np.ndarray  # (k, w, w) A
    coupling: np.ndarray  # (k, w, p) A·H[J, :]
    curvature: np.ndarray  # (k, p) the diagonal of H − H[:, J]·A·H[J, :]
    floor: np.ndarray  # (k, p) below which that is rounding error
    barred: np.ndarray | None  # (k, w, p) swaps that no constraint allows


def at_places(table: np.ndarray, place: np.ndarray) -> np.ndarray:
    """(k, …, p) -> (k, …, w)."""
    picked = table[np.arange(len(place))[:, None], ..., place]
    return picked if table.ndim == 2 else picked.mT


def _level(slopes: np.ndarray, loose: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(k, 1) minus the total's multiplier: the gradient that all variables off their bounds share."""
    chosen = np.where(loose.any(axis=1, keepdims=True), loose, z != 0)
    return (slopes * chosen).sum(axis=1, keepdims=True) / np.maximum(chosen.sum(axis=1, keepdims=True), 1)


def _shortlist(
    engine: Engine, diagonals: np.ndarray, lanes: Shot, weights: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """For a large n, the variables that promise most, from the Lagrangian's `slopes` (k, n)."""
    feasible, (index, z) = engine.feasible, lanes[:2]
    if feasible.total is not None:
        slopes = slopes - _level(at_places(slopes, index % engine.n), feasible.piece(index, z).loose(z), z)
    curvature = weights[:, : engine.m] @ diagonals + engine.eps**0.5 * np.abs(slopes).max(axis=1, keepdims=True)
    u = -slopes / np.where(curvature > 0, curvature, 1)
    entry = np.clip(u, np.minimum(feasible.low, 0), np.maximum(feasible.high, 0)) if feasible.boxed else u
    gain = curvature * np.where(entry == 0, -u * u, entry * (2 * u - entry))
    if feasible.grouped:
        gain = lengthened(feasible.per_unit(np.maximum(gain, 0)), len(feasible.members) + 1)[:, feasible.unit]
    gain = lengthened(gain, engine.n + 1, -np.inf)
    gain[np.arange(len(z))[:, None], index] = -np.inf
    count = min(rivals(engine.padded_width), engine.n)
    others = np.argpartition(-gain, count - 1, axis=1)[:, :count]
    return np.where(at_places(gain, others) > -np.inf, others, engine.n)


def _whole_pool(engine: Engine, lanes: Shot) -> tuple[np.ndarray, np.ndarray]:
    return np.broadcast_to(np.arange(engine.n), (len(lanes.z), engine.n)), lanes.index % engine.n


def _known(engine: Engine, diagonals: np.ndarray, lanes: Shot, weights: np.ndarray) -> Expanded:
    """From quadratics. Only the rows that are asked for are ever formed."""
    assert engine.quadratics is not None
    (constant, slope, curved, hessians), n, (index, z) = engine.quadratics, engine.n, lanes[:2]
    x, shares = lengthened(engine.dense(index, z), n + 1), weights[:, curved]
    jacobian = np.repeat(slope[None], len(z), axis=0)
    for own, hessian in zip(curved, hessians):
        jacobian[:, own] += mix(z, hessian[index])
    f, whole = constant + times(jacobian + slope, x) / 2, pool_size(engine.feasible) == n
    if whole:
        (pool, place), jacobian = _whole_pool(engine, lanes), jacobian[..., :n]
    else:
        pool = np.hstack([index, _shortlist(engine, diagonals, lanes, weights, mix(weights, jacobian)[:, :n])])
        place, jacobian = np.broadcast_to(np.arange(engine.width), z.shape), at_places(jacobian, pool)

    def rows(which: np.ndarray, places: np.ndarray) -> np.ndarray:
        if whole:
            return np.einsum("qc,cqrp->qrp", shares[which], hessians[:, places, :n])
        pairs = pool[which[:, None], places][..., None] * np.intp(n + 1) + pool[which, None]
        return np.einsum("qc,cqrp->qrp", shares[which], hessians.reshape(len(curved), (n + 1) ** 2).take(pairs, axis=1))

    return Expanded(pool, place, f, jacobian, at_places(shares @ qp.diagonal(hessians), pool), rows)


def _dense_call(engine: Engine, x: np.ndarray, weights: np.ndarray, blur: np.ndarray) -> tuple[Call, Probe]:
    whole = pool_size(engine.feasible) == engine.n
    call = (
        Call(expansion, (), expansion_chunk(engine, engine.n)) if whole else Call(gradient, (), engine.dense_chunk(8))
    )
    return call, Probe(x, weights, np.ones(len(x)), blur)


def _pool_call(engine: Engine, pool: np.ndarray, z: np.ndarray, weights: np.ndarray, blur: np.ndarray) -> tuple:
    length = engine.padded_width + min(rivals(engine.padded_width), engine.n)
    points = Sparse(lengthened(pool, length, engine.n), lengthened(z, length))
    return Call(pool_expansion, (), expansion_chunk(engine, length)), (points, weights, blur)


def prepare(engine: Engine) -> None:
    """Start to compile the kernels that the models will call."""
    x, weights = np.zeros((1, engine.n)), np.zeros((1, engine.m + engine.rows))
    if not engine.quadratics:
        engine.prepare(*_dense_call(engine, x, weights, x[:, 0]))
        if pool_size(engine.feasible) < engine.n:
            engine.prepare(*_pool_call(engine, x[:, :1].astype(int), x[:, :1], weights, x[:, 0]))


def _compiled(engine: Engine, diagonals: np.ndarray, lanes: Shot, weights: np.ndarray) -> Expanded:
    answer = engine.call(*_dense_call(engine, engine.dense(lanes.index, lanes.z), weights, lanes.least_blur))
    if isinstance(answer, tuple):
        pool, place = _whole_pool(engine, lanes)
    else:
        pool = np.hstack([lanes.index, _shortlist(engine, diagonals, lanes, weights, answer)])
        place = np.broadcast_to(np.arange(engine.width), lanes.z.shape)
        answer = engine.call(*_pool_call(engine, pool, lanes.z, weights, lanes.least_blur))
    p, (f, jacobian, hessian) = pool.shape[1], (part.astype(float, copy=False) for part in answer)
    hessian = (hessian if np.isfinite(hessian.sum()) else np.where(np.isfinite(hessian), hessian, 0))[:, :p, :p]
    return Expanded(pool, place, f, jacobian[..., :p], qp.diagonal(hessian), lambda k, at: hessian[k[:, None], at])


def _springs(lanes: Shot, slopes: np.ndarray, usual: np.ndarray, eps: float) -> np.ndarray:
    """(k, r, p) U, whose UᵀU is curvature for the constraints that hold the lane, or else that of its miss."""
    held = _SPRING * usual[:, None] / np.maximum((slopes * slopes).max(axis=2), eps)
    stiffness = np.where(lanes.prices == 0, 0, np.where(lanes.miss[:, None] > 0, 1 / lanes.miss[:, None], held))
    return np.sqrt(stiffness)[..., None] * slopes


def _barred(engine: Engine, values: np.ndarray, slopes: np.ndarray, own: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(k, w, p) swaps that take away the only variable that keeps a row, as a sector's last asset does its floor."""
    assert engine.walls is not None
    alone = (own != 0) & ((own != 0).sum(axis=2, keepdims=True) == 1)
    needed = alone & (engine.walls.missed(values - times(own, z)) != 0)[..., None]
    return needed.mT.astype(np.float32) @ (slopes == 0).astype(np.float32) > 0


def around(engine: Engine, diagonals: np.ndarray, lanes: Shot) -> tuple[LocalModel, HessianRows]:
    """The lanes' models, and any rows of their Hessians. `diagonals` (m, n) are the objectives' usual curvatures."""
    feasible, m, eps, z = engine.feasible, engine.m, engine.eps, lanes.z.astype(float)
    # Where the constraints are missed, the objectives only break ties.
    shares = lanes.weights * np.where(lanes.miss > 0, _TIE_BREAK, 1)[:, None]
    weights = np.hstack([mix(shares, lanes.blend), lanes.prices])
    pool, place, f, jacobian, diagonal, own_rows = (_known if engine.quadratics else _compiled)(
        engine, diagonals, lanes, weights
    )
    slopes, size, filled = lanes.blend @ jacobian[:, :m], np.abs(z).max(axis=1), lanes.index < engine.n
    slope, loose, barred = mix(weights, jacobian), filled & feasible.piece(lanes.index, z).loose(z), None
    floor, extra = pivot_floor(diagonal, slopes, shares, size, eps), slopes[:, :0]  # H gains extraᵀ·extra
    if lanes.stiffness.any():
        extra = stiffening(slopes, shares, lanes.stiffness)
    pull = np.abs(slope).max(axis=1) / (1 + size)
    if engine.rows:
        usual = np.abs(at_places(diagonal, place) * filled).max(axis=1) + pull
        extra = np.concatenate([extra, _springs(lanes, jacobian[:, m:], usual, eps)], axis=1)
        barred = _barred(engine, f[:, m:], jacobian[:, m:], at_places(jacobian[:, m:], place) * filled[:, None], z)
    if feasible.total is not None:  # a stiff penalty stands in for the equation, even if no variable is loose
        stiffness = eps**-0.25 * (np.abs(diagonal + (extra * extra).sum(axis=1)).max(axis=1) + pull)
        extra = np.concatenate([extra, np.sqrt(stiffness)[:, None, None] * np.ones_like(slope[:, None])], axis=1)
        slope = slope - _level(at_places(slope, place), loose, z)

    def hessian_rows(which: np.ndarray, places: np.ndarray) -> np.ndarray:
        own = own_rows(which, places)
        return own + extra[which[:, None], :, places] @ extra[which] if extra.size else own

    rows, diagonal = hessian_rows(np.arange(len(z)), place), diagonal + np.einsum("krp,krp->kp", extra, extra)
    if not filled.all():
        rows *= filled[..., None]
    inner = qp.definite(at_places(rows, place), at_places(floor, place), loose)[0]
    inverse = qp.solved(inner, np.eye(engine.width) * loose[:, None])
    coupling = inverse @ rows
    curvature = diagonal - np.einsum("kwp,kwp->kp", coupling, rows)
    floor = floor + eps**0.6 * np.abs(diagonal)
    return LocalModel(pool, place, loose, z, slope, rows, inverse, coupling, curvature, floor, barred), hessian_rows


def units_of(engine: Engine, variables: np.ndarray) -> np.ndarray:
    """The unit of each variable: −1 for padding, and the number of units for a free one."""
    return take(engine.feasible.unit, variables, -1)
