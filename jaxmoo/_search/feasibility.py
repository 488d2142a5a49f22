"""A first point that keeps the user's constraints, by swaps that lower their violation."""

import numpy as np

from .._engine import Cloud, Engine, cloud, join, places, rows
from .._inputs import listing
from .._local import Shot, newton, starting
from . import moves
from .beams import keys

_STARTS = 32  # in each attempt
_ATTEMPTS = 6
_SWAPS = 25  # in each attempt, at most
_KEPT = 8  # supports whose moves are tried
_BLURS = 0.03, 1e-4


class InfeasibleError(ValueError):
    """No feasible point was found."""


def _solved(engine: Engine, index: np.ndarray, z: np.ndarray) -> Shot:
    """No objective counts, since their units are not known yet."""
    m = engine.m
    lanes = newton.begin(index, z, np.zeros((m, m)), newton.end_anchors(m)[0], np.eye(m)[0], 1e-6, blurs=_BLURS)
    return newton.run(engine, lanes)


def find(engine: Engine, given: np.ndarray, rng: np.random.Generator) -> Cloud:
    """Feasible points, from the dense points `given` or else from random ones."""
    assert engine.limits is not None
    closest, seen = None, set[int]()
    for attempt in range(_ATTEMPTS):
        u = starting.draw(engine, _STARTS, rng, (-1, 1)) * np.exp(rng.uniform(-2, 1, (_STARTS, 1)) * (1 + attempt))
        lanes = _solved(engine, *starting.project(engine, given if attempt == 0 and len(given) else u))
        for _ in range(_SWAPS):
            if len((found := cloud(lanes)).f):
                return found
            key = keys(engine.feasible, lanes.index, lanes.z)
            fresh = np.flatnonzero(
                (lanes.miss > 0) & (places(key, lanes.miss) == 0) & ~np.isin(key, np.array([*seen], np.uint64))
            )
            if not len(fresh):
                break
            best = fresh[np.argsort(lanes.miss[fresh])[:_KEPT]]
            if closest is None or lanes.miss[best[0]] < closest.miss[0]:
                closest = rows(lanes, best[:1])
            seen.update(key[best].tolist())
            _, index, z, _ = moves.proposals(
                engine, np.zeros((engine.m, engine.n)), rows(lanes, best), moves.Wishes(), rng
            )
            if not len(z):
                break
            lanes = join(rows(lanes, best), _solved(engine, index, z))
    if closest is None:
        return cloud(lanes)
    broken = engine.broken(engine.dense(closest.index, closest.z))[0]
    names = listing(dict.fromkeys(np.array(engine.limits.names)[broken]))
    raise InfeasibleError(
        f"No feasible point was found, though none is proved impossible. The least violation reached is "
        f"{closest.miss[0]:.3g} of the limit's size, in {names}. "
        "Loosen that, raise s, or pass a feasible point as starts."
    )
