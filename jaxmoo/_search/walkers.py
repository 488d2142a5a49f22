"""Fresh starts for the walkers of a shake, and the way back for those that stray."""

import numpy as np

from .._engine import Engine
from .._local import Shot, outputs
from .beams import Entries

_CROSSED = 0.5  # the share of walkers that mix two supports, each giving half
_REPLACED = (0.2, 1.4)  # the range of the share of a support that is redrawn; past 1, all of it is
_MUTATION = 0.05  # the share of a crossed support that is redrawn
_SURPLUS = 1.5  # variables drawn for each that leaves, of which the projection keeps the largest
_LEAST_SIZE = 0.1  # of a drawn value, in units where the front spans 1
_RUGGED_SIZES = (0.5, 5.0)
_ANYWHERE = 0.4  # the share of the walkers that are drawn over the bounds
_SAME_SUPPORT = 0.6  # and of those that redraw their own variables
_ASTRAY = 8.0  # in units where the front spans 1
_RESERVE, _FILLER = 1e-2, 1e-4  # sizes at which the parents' variables, and then any, fill a support that is short


def offspring(engine: Engine, parents: Entries, mates: Entries, rugged: bool, rng: np.random.Generator) -> np.ndarray:
    """Dense starts (k, n) that trade part of each parent's support for its mate's, or else for random variables."""
    (k, width), feasible = parents.z.shape, engine.feasible
    crossed = (parents.key != mates.key)[:, None] & (rng.random((k, 1)) < _CROSSED)
    share = np.where(crossed, _CROSSED, np.minimum(rng.uniform(*_REPLACED, (k, 1)), 1))
    own, other = engine.dense(parents.index, parents.z), engine.dense(mates.index, mates.z)
    kept = np.where(rng.random(own.shape) < share, np.where(crossed, other, 0), own)
    chosen = rng.random(kept.shape) < np.where(crossed, _MUTATION, _SURPLUS * share) * width / engine.n
    size = np.maximum(np.maximum(np.abs(parents.z).max(axis=1, keepdims=True), _LEAST_SIZE), 2 * feasible.least)
    if rugged:  # other basins may lie at other sizes, or anywhere in the bounds
        reach = np.maximum(feasible.high, -feasible.low)
        size = size * np.exp(rng.uniform(np.log(_RUGGED_SIZES[0]), np.log(_RUGGED_SIZES[1]), (k, 1)))
        size = np.where(np.isfinite(reach) & (rng.random((k, 1)) < _ANYWHERE), reach, np.minimum(size, reach))
        chosen |= ~crossed & (own != 0) & (rng.random(kept.shape) < share) & (rng.random((k, 1)) < _SAME_SUPPORT)
    signs = np.where(feasible.low >= 0, 1, np.where(feasible.high <= 0, -1, rng.choice([-1, 1], kept.shape)))
    reserve = np.where(crossed, _RESERVE * (own + other), 0)
    return kept + reserve + size * signs * rng.random(kept.shape) * np.where(chosen, 1, _FILLER)


def draw_in(engine: Engine, shots: Shot) -> None:
    """Shrink, in place, large points whose values do not depend on their size, as a ratio's do not."""
    size, feasible = np.abs(shots.z).max(axis=1), engine.feasible
    if (
        feasible.total is not None
        or engine.rows
        or not (large := np.flatnonzero((size > _ASTRAY) & np.isfinite(size))).size
    ):
        return
    index, z = shots.index[large], shots.z[large] * 2.0 ** -np.round(np.log2(size[large, None]))
    allowed = (z == 0) | (feasible.entry(z, np.minimum(index, engine.n - 1)) == z)
    f = outputs.objectives(engine, index, z)
    same = allowed.all(axis=1) & np.isclose(f, shots.f[large], rtol=engine.eps**0.75, atol=0).all(axis=1)
    shots.z[large[same]], shots.f[large[same]] = z[same], f[same]
