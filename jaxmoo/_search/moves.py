"""Predicting which change of support lowers t, from the gradient and Hessian at a lane's solution."""

from typing import Any, NamedTuple

import numpy as np

from .._engine import Engine, join, rows, within
from .._local import Shot, newton, pool_size
from . import local_models, tabu
from .swaps import Proposals, Swaps

_BLOCK_ENTRIES = 4e5  # in the tables of the lanes that are treated together, which then stay in the processor's cache


class Wishes(NamedTuple):
    """What is asked of each lane; one value may serve all."""

    limit: Any = np.inf  # of a move's change
    steps: Any = 0  # in each leg of a tabu search
    broad: Any = 0  # as for `Swaps.best`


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
