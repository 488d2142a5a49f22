"""The sparsest feasible points, which `min_size` can cut off from every move.

A move changes one variable of a support. With a total of 0 it cannot empty a long and a short position at once, so
it never reaches x = 0, nor any point that holds the whole total in one variable at its bound.
"""

import numpy as np

from .._engine import Cloud, Engine, empty, merge
from .._local import outputs
from .._sets import compress


def points(engine: Engine) -> Cloud:
    """The point nearest 0 within the bounds, or else the best of those where one variable makes up its total."""
    feasible, n = engine.feasible, engine.n
    if not feasible.buy_in:
        return empty(engine)
    bare = np.clip(0, feasible.low, feasible.high)
    index, z = compress(feasible, bare[None])
    rest, slack = 0.0 if feasible.total is None else feasible.total - bare.sum(), 4 * engine.eps * np.abs(bare).sum()
    if abs(rest) > slack:
        held = np.isin(np.arange(n), index)
        room = (feasible.per_unit(feasible.forced) > 0).sum() < feasible.s
        value = feasible.entry(bare + rest)
        takers = np.flatnonzero((held | (room & (feasible.least > 0))) & (np.abs(value - (bare + rest)) <= slack))
        if not len(takers):
            return empty(engine)
        slots = np.arange(len(takers)), (index == np.where(held[takers], takers, n)[:, None]).argmax(axis=1)
        index, z = (np.repeat(part, len(takers), axis=0) for part in (index, z))
        index[slots], z[slots] = takers, value[takers]
    z = np.where(index < n, z, 0).astype(engine.dtype)
    return merge(Cloud(index, z, outputs.admitted(engine, index, z)))
