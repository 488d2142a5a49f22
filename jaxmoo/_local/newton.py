"""Batches of Newton lanes on the host. `newton_step` has the method."""

from typing import Any

import numpy as np

from .._common import RUNNING
from .._engine import WIDE_BLUR, Engine, within
from .._sets import IGNORED
from .newton_step import Settings, Shot, newton_round

FINEST_BLUR = 1e-8
_BLUR_DIGITS = 0.55  # of a float's; a finer blur leaves its Hessian too few
_FEW_CHUNKS, _STEPS_IN_A_LAST_CALL = 2, 20  # regrouping so few lanes gains less than another call costs
_STEPS_IN_A_CALL = 4  # most lanes end within these, and the others should not hold up a batch
_CALL_WORK = 3e6  # one step of all lanes in a call, at which a call's fixed cost is small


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
        penalties=each(0, 0),
        lift=each(0, 0),
        settled=np.ones(k, bool),
        below=np.zeros(z.shape, bool),
        miss=each(0),
        stuck=counts.copy(),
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
    if not engine.rows:
        return lanes
    blank = np.zeros((len(lanes.z), engine.rows), engine.dtype)
    return lanes._replace(
        prices=lanes.prices if lanes.prices.size else blank.copy(), penalties=blank.copy(), lift=blank
    )


def run(engine: Engine, lanes: Shot, ideal: Any = 0.0) -> Shot:
    """Take the lanes to their ends, in place; except for `prices`, if they had none."""
    lanes = with_rows(engine, lanes)
    work = step_work(engine)
    size = engine.chunk(
        within(_CALL_WORK, work, least=16 if engine.kinked else 8, most=16 if engine.rows else 32),
        8 * work,
        engine.local_floats(engine.width, 2 * engine.width),
    )
    ideal = np.broadcast_to(np.asarray(ideal, float), engine.m)
    while running := int((lanes.status == RUNNING).sum()):
        few = running <= _FEW_CHUNKS * size
        steps = engine.steps(size, work, _STEPS_IN_A_LAST_CALL if few else _STEPS_IN_A_CALL)
        engine.advance(newton_round, Settings(ideal, steps), lanes, size)
    return lanes
