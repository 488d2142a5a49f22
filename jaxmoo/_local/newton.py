"""Batches of Newton lanes on the host. `newton_step` has the method."""

from typing import Any

import numpy as np

from .._common import RUNNING
from .._engine import WIDE_BLUR, Engine, assign, rows, within
from .._sets import IGNORED
from . import outputs
from .newton_step import NewtonStep
from .shots import Memory, Shot

FINEST_BLUR = 1e-8
_BLUR_DIGITS = 0.55  # of a float's; a finer blur leaves its Hessian too few
_BLOCK_ENTRIES = 2e6  # in the Hessians of the lanes that step together
_FEWEST_STEPS = 2  # before stragglers are left for later


def begin(
    index: np.ndarray,
    z: np.ndarray,
    blend: np.ndarray,
    anchor: np.ndarray,
    weights: Any,
    tol: Any,
    stiffness: Any = 0.0,
    blurs: tuple[Any, Any] = (WIDE_BLUR, FINEST_BLUR),
) -> Shot:
    """Lanes from sparse points (k, w); the other arguments broadcast. `blurs` are the first and the last."""
    k, m = len(z), np.shape(anchor)[-1]

    def each(value: Any, *shape: int) -> np.ndarray:
        return np.full((k, *shape), value, z.dtype)

    counts = np.zeros(k, np.int32)
    blur, least_blur = (np.maximum(each(part), np.finfo(z.dtype).eps ** _BLUR_DIGITS) for part in blurs)
    return Shot(
        index=index.copy(),
        z=z.copy(),
        f=each(0, m),
        soft=each(0, m),
        blend=each(blend, m, m),
        anchor=each(anchor, m),
        weights=each(weights, m),
        tol=each(tol),
        stiffness=each(stiffness),
        damping=each(0),
        blur=blur,
        least_blur=least_blur,
        prices=each(0, 0),
        miss=each(0),
        memory=Memory(each(0, 0), each(0, 0), np.ones(k, bool), np.zeros(z.shape, bool), counts.copy()),
        iterations=counts,
        status=counts + RUNNING,
    )


def end_anchors(m: int) -> np.ndarray:
    """(m, m) the anchors of the rays on which only one objective counts."""
    return np.where(np.eye(m, dtype=bool), 0, -IGNORED)


def weighted_sums(index: np.ndarray, z: np.ndarray, weights: np.ndarray) -> Shot:
    """Lanes that minimise weights·F, with one row of weights (k, m) each."""
    m = weights.shape[1]
    return begin(index, z, weights[:, None], end_anchors(m)[0], np.eye(m)[0], 0.0)


def step_work(engine: Engine) -> float:
    """Multiply-adds in one step of one lane."""
    width = engine.width
    return (
        (2 * width + 12) * engine.local_cost
        + 4 * width**3 * (3 if engine.feasible.boxed else 1)
        + 6 * engine.rows * width**2
    )


def with_rows(engine: Engine, lanes: Shot) -> Shot:
    """The lanes, with room for the problem's constraints."""
    if lanes.memory.lift.shape[1] == engine.rows:
        return lanes
    blank = np.zeros((len(lanes.z), engine.rows), engine.dtype)
    memory = lanes.memory._replace(penalties=blank.copy(), lift=blank.copy())
    return lanes._replace(prices=lanes.prices if lanes.prices.size else blank, memory=memory)


def prepare(engine: Engine) -> None:
    """Start to compile the kernels that the steps will call."""
    if not engine.quadratics:
        z = np.zeros((1, engine.width))
        outputs.Compiled(engine, z.astype(int), z[:, 0]).prepare(z, np.zeros((1, engine.m + engine.rows)))


def _advance(engine: Engine, lanes: Shot, places: np.ndarray, ideal: np.ndarray, stragglers: int) -> None:
    own, steps = rows(lanes, places), 0
    own = own._replace(z=engine.feasible.piece(own.index, own.z).project(own.z))
    while len(places) > (0 if steps < _FEWEST_STEPS else stragglers):
        engine.check()
        own, steps = NewtonStep(engine, own, ideal).ended(), steps + 1
        if not (going := own.status == RUNNING).all():
            assign(lanes, places, own)
            own, places = rows(own, going), places[going]
    if len(places):
        assign(lanes, places, own)


def run(engine: Engine, lanes: Shot, ideal: Any = 0.0, stragglers: int = 0) -> Shot:
    """Take the lanes to their ends, in place; except for `prices`, if they had none.

    The slowest, up to a count of `stragglers`, are left running.
    """
    lanes, ideal = with_rows(engine, lanes), np.broadcast_to(np.asarray(ideal, float), engine.m)
    running = np.flatnonzero(lanes.status == RUNNING)
    blocks = -(-len(running) // within(_BLOCK_ENTRIES, engine.width * (engine.width + engine.rows), 8, 4096))
    for places in np.array_split(running, blocks) if blocks else ():
        _advance(engine, lanes, places, ideal, stragglers // blocks)
        places = places[lanes.status[places] != RUNNING]
        index, z = lanes.index[places], lanes.z[places]
        f = outputs.objectives(engine, index, z) if engine.program.needs_blur else lanes.soft[places]
        lanes.miss[places] = np.where(reachable := engine.feasible.piece(index, z).reachable(), lanes.miss[places], 0)
        lanes.f[places] = np.where((reachable & (lanes.miss[places] == 0))[:, None], f, np.nan)
    return lanes
