"""The stages that start dense: pilots, and then a few weighted sums that are pruned while they descend."""

import numpy as np

from .._descent import Descents, Pilots, fresh, lengths, weighted
from .._engine import cloud, extent, join, rows
from .._local import scaling
from .board import Board
from .options import Options
from .state import State

_MOST_STARTS = 16  # of the user's that are pruned; the others are only projected
_TILT = 10.0  # the weight of one objective against each other's, between the middle and its end


def dense_starts(board: Board, options: Options) -> np.ndarray:
    """Those of the user's starts (k, n) that have too many nonzeros."""
    feasible, starts = board.engine.task.feasible, options.starts
    if not isinstance(starts, np.ndarray):
        return np.zeros((0, feasible.n))
    wide = (feasible.per_unit(starts != 0) > 0).sum(axis=1) > feasible.s
    return np.clip(starts[wide][:_MOST_STARTS], feasible.low, feasible.high)


def descents(board: Board, options: Options, state: State) -> Descents:
    return Descents(board.engine, state.recipe, options.optimiser, board.record)


def piloted(board: Board, options: Options, state: State, rng: np.random.Generator) -> State | None:
    """The state with units and a recipe; None if no start is finite."""
    keep = (lambda _: None) if options.optimiser else board.record  # the user's optimiser takes every step that counts
    engine, pilots = board.engine, Pilots(board.engine, board.rescale, keep, rng)
    board.rescale(state.units._replace(x_scale=np.ones(engine.n), f_scale=np.ones(engine.m)))
    known = engine.dense(board.best.index[:1], board.best.z[:1])
    if (flight := pilots.measured(dense_starts(board, options), known)) is None:
        return None
    if options.optimiser:
        return state._replace(units=flight.units, recipe=flight.recipe._replace(rate=1.0), ends=flight.ends)
    flight, reached = pilots.raced(flight)
    return state._replace(units=flight.units, recipe=flight.recipe, ends=flight.ends, reached=board.outward(reached))


def pruned(board: Board, options: Options, state: State, rng: np.random.Generator) -> State:
    """The middle, the ends, a point near each end, and more at random if there are more starts."""
    engine, m, given = board.engine, board.engine.m, dense_starts(board, options) / board.engine.x_scale
    weights = np.vstack([np.ones(m), np.eye(m), 1 + _TILT * np.eye(m)])
    count = max(len(weights), len(given), min(options.starts, _MOST_STARTS) if isinstance(options.starts, int) else 0)
    weights = np.vstack([weights, rng.dirichlet(np.ones(m), count + count % 2 - len(weights))])
    aim = weighted(weights, state.ends.min(axis=0), extent(state.ends))
    trips = fresh(engine, aim, lengths(engine, state.recipe).fresh)
    starts = np.resize(given, (len(weights), engine.n)) if len(given) else None
    ended = descents(board, options, state).run(trips, rng, starts)
    scaling.check_bounded(engine, ended, weights.argmax(axis=1))
    board.record(cloud(ended))
    corners = rows(board.best, board.best.f.argmin(axis=0)) if len(board.best.f) else board.best
    return state._replace(reached=join(state.reached, board.outward(cloud(ended))), corners=corners)
