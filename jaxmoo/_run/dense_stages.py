"""The stages that start dense: pilots, and then a few weighted sums that are pruned while they descend."""

from collections.abc import Callable

import numpy as np

from .._descent import Descents, pilots, weighted
from .._engine import Cloud, cloud, extent, join, rows
from .._local import scaling
from .._search.gradient_steps import lengths
from .board import Board
from .options import Options
from .state import State

_MOST_STARTS = 16  # of the user's that are pruned; the others are only projected
_TILT = 10.0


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
    given = dense_starts(board, options)
    given = given if len(given) or not isinstance(options.starts, np.ndarray) else options.starts
    board.rescale(state.units._replace(x_scale=np.ones(board.engine.n), f_scale=np.ones(board.engine.m)))
    if (flown := pilots.Pilots(board.engine, board.rescale, board.record, rng).fly(given, options.optimiser)) is None:
        return None
    units, recipe, ends, reached = flown
    board.record(reached)
    return state._replace(units=units, recipe=recipe, corners=board.outward(ends), reached=board.outward(reached))


def pruned(board: Board, options: Options, state: State, rng: np.random.Generator) -> State:
    """The ends, a point near each, and the middle."""
    engine, m, given = board.engine, board.engine.m, dense_starts(board, options) / board.engine.x_scale
    weights = np.vstack([np.ones(m), np.eye(m), 1 + _TILT * np.eye(m)])[: 2 * m + 1 if m > 1 else 1]
    count = max(len(weights), len(given), min(options.starts, _MOST_STARTS) if isinstance(options.starts, int) else 0)
    weights = np.vstack([weights, rng.dirichlet(np.ones(m), count + count % 2 - len(weights))])
    ends, own = board.inward(state.corners).f, descents(board, options, state)
    aim, paced = weighted(weights, ends.min(axis=0), extent(ends)), state.recipe.rate > 0
    trips = pilots.fresh(engine, aim, lengths(engine, paced)[0], float(paced))
    ended = own.run(trips, rng, np.resize(given, (len(weights), engine.n)) if len(given) else None)
    scaling.check_bounded(engine, ended, weights.argmax(axis=1))
    board.record(cloud(ended))
    corners = rows(board.best, board.best.f.argmin(axis=0)) if len(board.best.f) else board.best
    return state._replace(reached=join(state.reached, board.outward(cloud(ended))), corners=corners)
