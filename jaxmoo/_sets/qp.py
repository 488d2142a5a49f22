"""The quadratic program of a Newton step, for a batch on the host: k lanes, m objectives, w slots and r rows."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import mix, times
from .pieces import Piece
from .simplex import best_weights

_EPS = np.finfo(float).eps
_FIRM = 100  # times its floor; a matrix with no smaller pivot needs none, and then gives an exact step


class Rows(NamedTuple):
    """Constraints low ≤ values + slopes·d ≤ high, as springs: one that is stretched by e costs ½ stiffness·e².

    Unlike walls, springs leave no problem without a solution. Adding the last multipliers over the stiffness to
    `values` makes them exact, in the limit, wherever they can be kept.
    """

    values: np.ndarray  # (k, r)
    slopes: np.ndarray  # (k, r, w)
    low: np.ndarray
    high: np.ndarray
    stiffness: np.ndarray


class Program(NamedTuple):
    """Minimise max_j (offsets_j + slopes_j·d) + ½ dᵀ metric d over z + d in the piece, from a z inside it."""

    z: np.ndarray  # (k, w)
    slopes: np.ndarray  # (k, m, w)
    offsets: np.ndarray  # (k, m)
    metric: np.ndarray  # (k, w, w)
    floor: np.ndarray  # (k, w) the least pivots
    piece: Piece
    rows: Rows | None = None

    def of_lanes(self, which: np.ndarray) -> "Program":
        rows = self.rows and Rows(*(part[which] for part in self.rows))
        return Program._make([*(part[which] for part in self[:5]), self.piece.of_lanes(which), rows])


class Step(NamedTuple):
    z: np.ndarray  # (k, w) the new point
    weights: np.ndarray  # (k, m) λ
    shift: np.ndarray  # (k,) the multiplier of the total
    response: np.ndarray  # (k, m + r, w): a force along an objective's or a row's slope moves z by minus this
    bent: np.ndarray  # (k,) whether the metric was indefinite
    prices: np.ndarray  # (k, r) the rows' multipliers


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def definite(matrices: np.ndarray, floor: np.ndarray, free: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric matrices made positive definite, with the identity outside `free`; and which were indefinite."""
    free = np.ones(floor.shape, bool) if free is None else free
    matrices, floor = matrices * (free[:, None] & free[:, :, None]), floor * free
    diagonal(matrices)[...] += floor + ~free
    bent = np.zeros(len(matrices), bool)
    try:
        pivots = diagonal(np.linalg.cholesky(matrices))
        diagonal(matrices)[...] -= floor * (pivots * pivots > _FIRM * floor).all(axis=1, keepdims=True)
    except np.linalg.LinAlgError:
        matrices[~np.isfinite(matrices).all(axis=(1, 2))] = np.eye(matrices.shape[1])
        values, vectors = np.linalg.eigh(matrices)
        noise = 16 * _EPS * np.abs(values).max(axis=1, keepdims=True) + np.finfo(float).tiny
        bent, weak = values[:, 0] < -noise[:, 0], np.flatnonzero(values[:, 0] < noise[:, 0])
        sizes = np.maximum(np.abs(values[weak]), np.maximum(noise[weak], floor[weak].min(axis=1, keepdims=True)))
        matrices[weak] = (vectors[weak] * sizes[:, None]) @ vectors[weak].mT
    return matrices, bent


def solved(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For definite matrices, one of which rounding may still make singular."""
    try:
        return np.linalg.solve(matrices, columns)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrices), hermitian=True) @ columns


def _stretch(rows: Rows, moved: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Of values that have `moved`: past the high limit where `side` is 1 and the low one where it is −1; else 0."""
    return np.where(side == 0, 0, moved - np.where(side > 0, rows.high, rows.low))


def _on_face(program: Program, at: np.ndarray, free: np.ndarray | None, side: Any, weights: np.ndarray) -> Step:
    """The minimiser over the `free` entries, from `at`, with the springs held on their sides."""
    z, slopes, offsets, metric, floor, piece, rows = program
    d, m = at - z, slopes.shape[1]
    forces = slopes if at is z else slopes + times(metric, d)[:, None]
    if rows is not None:
        held = (rows.stiffness * (side != 0))[..., None] * rows.slopes
        springs, moved = rows.slopes.mT @ held, rows.values if at is z else rows.values + times(rows.slopes, d)
        forces = forces + _stretch(rows, moved, side)[:, None] @ held
        forces = np.concatenate([forces, rows.slopes], axis=1)
        metric, floor = metric + springs, floor + 16 * _EPS * diagonal(springs).max(axis=1, keepdims=True)
    if piece.total is not None:  # on its plane a constant added to the metric changes nothing, and keeps pivots large
        metric = metric + np.abs(diagonal(metric)).max(axis=1)[:, None, None]
        forces = np.concatenate([forces, np.ones_like(forces[:, :1])], axis=1)
    metric, bent = definite(metric, floor, free)
    response = solved(metric, (forces if free is None else forces * free[:, None]).mT).mT
    forces, shifts = forces[:, :m], None
    if piece.total is not None and free is not None:
        sums, count = response.sum(axis=2), np.maximum(free.sum(axis=1, keepdims=True), 1)
        shifts = -sums[:, :-1] / np.where(sums[:, -1:] == 0, 1, sums[:, -1:])
        response = response[:, :-1] + shifts[..., None] * response[:, -1:]
        response -= response.sum(axis=2, keepdims=True) * (free / count)[:, None]
        forces = forces + shifts[:, :m, None]
    weights = best_weights(forces @ response[:, :m].mT, offsets if at is z else offsets + times(slopes, d), weights)
    shift = np.zeros(len(z)) if shifts is None else (weights * shifts[:, :m]).sum(axis=1)
    return Step(at - mix(weights, response[:, :m]), weights, shift, response, bent, z[:, :0])


def _next_face(program: Program, at: np.ndarray, free: np.ndarray, side: Any, step: Step) -> tuple[Any, ...]:
    """Go towards the face's minimiser; then hold the limit that blocks, or free the one that pulls most.

    This gives the step as far as it got, the new `free` and `side`, and which lanes changed them.
    """
    z, slopes, _, metric, _, piece, rows = program
    move, width = step.z - at, z.shape[1]
    wall = np.where(move < 0, piece.low, piece.high)
    room = np.where(free & (move != 0), (wall - at) / move, np.inf)
    if rows is not None:
        rate, moved = times(rows.slopes, move), rows.values + times(rows.slopes, at - z)
        towards = np.sign(rate)
        slack = np.maximum((np.where(rate > 0, rows.high, rows.low) - moved) / rate, 0)
        room = np.concatenate([room, np.where((side == 0) & (rate != 0), slack, np.inf)], axis=1)
    places, length = np.arange(room.shape[1]), np.minimum(room.min(axis=1, keepdims=True), 1)
    blocked = (places == room.argmin(axis=1)[:, None]) & (length < 1)
    at = np.where(blocked[:, :width], wall, piece.clip(at + length * move))
    force = mix(step.weights, slopes) + times(metric, at - z) + step.shift[:, None]
    noise, prices = 256 * _EPS * (mix(step.weights, np.abs(slopes)) + np.abs(step.shift[:, None])), step.prices
    if rows is not None:
        sizes, prices = np.abs(rows.slopes), rows.stiffness * _stretch(rows, moved + length * rate, side)
        doubt = 64 * _EPS * rows.stiffness * (side != 0) * (np.abs(rows.values) + times(sizes, np.abs(at)))
        force, noise = force + mix(prices, rows.slopes), noise + mix(doubt, sizes)
    pull = np.where(free, 0, np.maximum((at > piece.low) * force, (at < piece.high) * -force) - noise)
    if rows is not None:
        pull = np.concatenate([pull, (rows.low < rows.high) * (-side * prices - doubt) * sizes.max(axis=2)], axis=1)
    freed = (places == pull.argmax(axis=1)[:, None]) & (pull > 0) & (length == 1)
    changed = blocked | freed
    if rows is not None:
        side = np.where(changed[:, width:], towards * blocked[:, width:], side)
    return step._replace(z=at, prices=prices), free ^ changed[:, :width], side, changed.any(axis=1)


def minimax(program: Program, weights: np.ndarray) -> Step:
    """Each lane's solution, by active sets. `weights` are a guess at λ. Rows need a piece with bounds."""
    z, rows = program.z, program.rows
    if program.piece.low is None:
        return _on_face(program, z, None, None, weights)
    side = z[:, :0] if rows is None else 1.0 * ((rows.values > rows.high) | (rows.low == rows.high))
    side = side if rows is None else np.where(side > 0, side, -1.0 * (rows.values < rows.low))
    at, free, lanes, best = z, program.piece.loose(z), np.arange(len(z)), None
    for turns_left in range(4 * (z.shape[1] + side.shape[1]) + 8, -1, -1):
        step, free, side, changed = _next_face(program, at, free, side, _on_face(program, at, free, side, weights))
        going = changed.nonzero()[0]
        if best is None:
            best = step
        elif len(going) < len(lanes) or not turns_left:
            for whole, part in zip(best, step):
                whole[lanes] = part
        if not len(going):
            break
        program, lanes = program if len(going) == len(lanes) else program.of_lanes(going), lanes[going]
        at, free, side, weights = step.z[going], free[going], side[going], step.weights[going]
    assert best is not None
    return best
