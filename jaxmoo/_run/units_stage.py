"""Units for Newton's method: from derivatives at the origin or at a visited point, and then from the front's ends."""

import math

import numpy as np

from .._engine import Cloud, cloud, rows
from .._local import Units, kink_sizes, outputs, scaling, starting
from .board import Board
from .state import State

_LEVELLED = 1e-3  # an objective that the free variables alone bring to this share may need other units


class SaddleError(Exception):
    """Most variables have no slope at the origin, as in a network, so that no sparse start near it can learn."""


def _with_kinks(board: Board, units: Units, around: Cloud, rng: np.random.Generator) -> Units:
    if board.engine.kinked:
        board.rescale(units := units._replace(kinks=kink_sizes.measure(board.engine, board.inward(around), rng)))
    return units


def _guessed(board: Board, first: Units, base: Cloud, rng: np.random.Generator) -> tuple[Units, np.ndarray]:
    """Units from the derivatives at a point in the user's units, and the size of the Jacobian there."""
    engine, units = board.engine, first
    board.rescale(units)
    for _ in range(2 if engine.kinked else 1):  # the units and the kinks' sizes depend on each other
        units = _with_kinks(board, units, base, rng)
        if engine.kinked:
            board.rescale(first._replace(kinks=units.kinks))
        units, gradient = scaling.guess(engine, base.index[0], base.z[0], rng)
        board.rescale(units)
    return _with_kinks(board, units, base, rng), gradient


def _at_base(board: Board, state: State, rng: np.random.Generator) -> tuple[Units, np.ndarray, np.ndarray]:
    """The same at the origin, or at the middle of what pruned descents have found; and a dense centre for starts."""
    engine, centre = board.engine, np.zeros(board.engine.n)
    first = state.units._replace(x_scale=np.ones(engine.n), f_scale=np.ones(engine.m))
    board.rescale(first)
    if len((visited := state.reached).f):
        base = rows(visited, [visited.f.argsort(axis=0).argsort(axis=0).max(axis=1).argmin()])
        return *_guessed(board, first, base, rng), centre
    index, z = starting.project(engine, centre[None])
    base = cloud(Cloud(index, z, outputs.objectives(engine, index, z)))
    units, gradient = _guessed(board, first, base := base if len(base.f) else rows(board.best, slice(1)), rng)
    counted = engine.feasible.unit < len(engine.feasible.members)
    if not (state.pruned or engine.program.quadratic) and (gradient.any(axis=0)[counted]).mean() < 1 / 2:
        raise SaddleError
    level = board.outward(scaling.levelled(engine, board.inward(base), gradient))
    if len(level.f) and (np.abs(level.f) < _LEVELLED * np.abs(base.f)).any():
        if scaling.overshadowed(units, (second := _guessed(board, first, level, rng))[0]):
            (units, gradient), centre = second, engine.dense(level.index, level.z)[0] / second[0].x_scale
        board.rescale(units)
    return units, gradient, centre


def found(board: Board, state: State, records: bool, rng: np.random.Generator) -> State:
    """The state with its units, and a good point for each objective alone. The board `records` those if asked."""
    engine, units, gradient, centre = board.engine, state.units, None, np.zeros(board.engine.n)
    if not units.diagonals.size:
        units, gradient, centre = _at_base(board, state, rng)
    known = board.inward(rows(board.best, board.best.f.argmin(axis=0)))
    u = starting.draw(engine, 2, rng, (-1, 1)) / math.sqrt(engine.width)
    if gradient is not None:  # tiny values on each objective's steepest variables choose those as a support
        steepest = gradient * units.x_scale
        u = np.vstack([u, 1e-3 * steepest / steepest.max(axis=1, keepdims=True, initial=1e-300)])
    u = np.vstack([u + centre, engine.dense(known.index, known.z)[: len(state.reached.f)]])
    corners = scaling.ends(engine, u)
    if len(corners.f) < engine.m:
        corners = scaling.ends(engine, np.vstack([u, np.abs(u), engine.dense(known.index, known.z)]))
    if records:
        board.record(corners)
    state = state._replace(corners=board.outward(corners if len(corners.f) else known))
    if gradient is not None and len(corners.f):
        board.rescale(units := scaling.refine(engine, units, gradient, corners, centre))
        units = _with_kinks(board, units, state.corners, rng)
    return state._replace(units=units)
