"""Asking for all of a solve's kernels at its start, so that each compiles while the next is traced."""

import numpy as np

from .._engine import Engine
from .._gurobi import Gurobi
from .._local import expansions, newton, pool_size, starting
from .._paper import Oracle, moiht, mospd, sfsd
from .._search import moves
from . import effort


def rehearse(engine: Engine, method: str, explore: bool, points: int) -> None:
    """The slowest to compile come first, since the run cannot end before them."""
    m, n, budget = engine.m, engine.n, effort.phase_one(engine, explore)
    index, z = (part[None] for part in engine.feasible.witness)
    x, shot, lanes = engine.dense(index, z), newton.weighted_sums(index, z, np.ones((1, m))), budget.lanes
    oracle, iterate = Oracle(engine, Gurobi(), "auto"), moiht.begin(index, z, m, n, 1.0)
    pair, descent = mospd.begin(engine, index, z, budget.schedule), effort.front_descent(engine, explore, points)
    zero = np.zeros(1, int)
    for wanted, work in (
        (True, lambda: engine.evaluate(x)),
        (True, lambda: newton.run(engine, shot)),
        (explore, lambda: moves.proposals(engine, np.zeros((m, n)), shot, zero, zero, zero)),
        (True, lambda: starting.project(engine, x)),
        (pool_size(engine.feasible) == n, lambda: expansions(engine, x)),
        (method in ("moiht", "mohyb"), lambda: moiht.run(oracle, iterate, 1.0, 1, True, lanes, budget.brief)),
        (not engine.rows, lambda: next(sfsd.rounds(engine, index, z, descent))),
        (method in ("mospd", "mohyb"), lambda: mospd.run(engine, pair, budget.schedule, lanes, budget.brief)),
    ):
        if wanted:
            engine.rehearse(work)
