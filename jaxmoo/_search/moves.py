"""Predicting which change of support lowers t, from the gradient and Hessian at a lane's solution."""

from typing import Any, NamedTuple

import numpy as np

from .._engine import Engine, join, places, rows, within
from .._local import Shot, newton, pool_size
from . import local_models, tabu
from .beams import Entries, beam_of, keys
from .levels import Level
from .swaps import Proposals, Swaps

_BLOCK_ENTRIES = 4e5  # in the tables of the lanes that are treated together, which then stay in the processor's cache
_WALKER_MOVES = 2  # solved for a walker in a round, since it keeps only its best
_MENDED = 0.4  # of the miss; the model, of its square, promises a half at most
_DOUBT = 0.1  # across kinks and constraints, the share of a predicted loss that is believed


class Wishes(NamedTuple):
    """What is asked of each lane; one value may serve all."""

    limit: Any = np.inf  # of a move's change
    steps: Any = 0  # in each leg of a tabu search
    broad: Any = 0  # as for `Swaps.best`


def promising(queue: Entries, level: Level) -> np.ndarray:
    """A mask of the entries that must be tried, and of each beam's best predictions."""
    most = np.where(queue.tribe == 0, level.moves, _WALKER_MOVES)
    return (queue.t == -np.inf) | (places(beam_of(queue), queue.t) < most)


def predicted(
    engine: Engine,
    diagonals: np.ndarray,
    parents: Entries,
    shots: Shot,
    room: np.ndarray,
    wishes: Wishes,
    rng: np.random.Generator,
) -> Entries:
    """The parents' best single moves, and the finds of their tabu searches, if those raise t by less than `room`."""
    doubt = _DOUBT if engine.kinked or engine.rows else 1
    limit = np.where((parents.miss > 0) | (wishes.broad > 0), np.inf, np.where(room > 0, room / doubt, room))
    source, index, z, change = proposals(engine, diagonals, shots, wishes._replace(limit=limit), rng)
    children = rows(parents, source)
    key, t = keys(engine.feasible, index, z) + children.basin, children.t + np.where(change > 0, doubt, 1) * change
    if children.miss.any():  # a move that promises to end a miss is worth trying, however good the others are
        mends = (children.miss > 0) & (change < -_MENDED * children.miss) & (places(source, change) < _WALKER_MOVES)
        t = np.where(mends, -np.inf, t)
    return children._replace(index=index, z=z, key=key, t=t)


def proposals(
    engine: Engine, diagonals: np.ndarray, shots: Shot, wishes: Wishes, rng: np.random.Generator
) -> Proposals:
    """For each solved lane, its best single moves, and the finds of its tabu search."""
    count, shots, pool, found = len(shots.z), newton.with_rows(engine, shots), pool_size(engine.feasible), []
    wishes = Wishes(*(np.broadcast_to(part, count) for part in wishes))
    entries = pool * max(engine.width, 0 if engine.quadratics else pool // 8) + engine.n
    for block in np.array_split(np.arange(count), -(-count // within(_BLOCK_ENTRIES, entries, 8, count + 8))):
        engine.check()
        lanes, (limit, steps, broad) = rows(shots, block), rows(wishes, block)
        model, hessian = local_models.around(engine, diagonals, lanes)
        parts = [Swaps(engine, lanes.index, model).best(limit, broad)]
        for length in np.unique(steps[steps > 0]).tolist():
            walkers = np.flatnonzero((steps == length) & (lanes.index < engine.n).all(axis=1))
            parts += [tabu.search(engine, lanes.index, model, hessian, walkers, length, rng)] if len(walkers) else []
        own = join(*parts)
        usable = (own.change < limit[own.lane]) & np.isfinite(own.change + own.z.sum(axis=1))
        found.append(rows(own._replace(lane=block[own.lane]), usable))
    return join(*found)
