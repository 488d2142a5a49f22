"""The ends of the front, where one objective counts, and the search's result."""

import numpy as np

from .._common import RUNNING
from .._engine import Cloud, join, merge, nondominated, points_of, rows
from .._local import newton, scaling
from .beams import State, in_new_basins, leaders, scaled, sent
from .dust import without_dust
from .ray_lanes import RayLanes

_END_SHARPNESS, _BLURRED_END = 1e-4, 30  # times the last blur: that of the ends, and how far they may then move
_TRACES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)  # of the other objectives, on the way out to an end
_END_STARTS = 4
_SETTLED = 0.95  # the share of rays that must converge for the front to count as converged
_SAME_END = 1e-5  # of the extent: an end that moves further without the other objectives' trace is only weakly optimal


def with_true_ends(lanes: RayLanes, state: State) -> State:
    """Follow the front out to each end, from inside.

    Where an objective is least on a curved surface, Newton's method stops wherever it meets that surface. A
    trace of the other objectives that fades in steps leads it to the best place there.
    """
    m, beams = lanes.engine.m, rows(state.beams, state.beams.tribe == 0)
    unit = (beams.f - state.ideal) / state.span
    nearest = [
        np.argsort(unit[:, j] + trace * unit.sum(axis=1))[:_END_STARTS] for j in range(m) for trace in _TRACES[:2]
    ]
    ends = sent(rows(beams, np.concatenate(nearest)), np.repeat(np.arange(2 * m) // 2, len(nearest[0])))
    shots = lanes.shots(state, ends)
    final = shots.blend.copy()
    for blend in (*((np.eye(m) + trace) / state.span for trace in _TRACES), final):
        shots.blend[:], shots.status[:], shots.iterations[:] = blend, RUNNING, 0
        newton.run(lanes.engine, shots, state.ideal)
    ends = lanes.solved(state, in_new_basins(ends, -ends.ray - m * (state.level + 9)), shots)
    ends = rows(ends, ends.miss == 0)
    return state._replace(beams=join(ends._replace(expanded=np.ones(len(ends.t), bool)), state.beams))


def result(lanes: RayLanes, state: State) -> tuple[Cloud, bool]:
    """The front, and whether its points are stationary. A few that are not are left out."""
    best = leaders(rows(state.beams, state.beams.miss == 0))
    if settled := bool(len(best.t) and best.converged.mean() >= _SETTLED):
        best = rows(best, best.converged | (best.ray < lanes.engine.m))
    # The ends lose their trace of the other objectives, which may hide that one is unbounded.
    ends = rows(best, best.ray < lanes.engine.m)
    shots = lanes.shots(state, ends)
    shots.blend[:], shots.least_blur[:] = np.diag(1 / state.span), shots.least_blur * _END_SHARPNESS
    scaling.check_bounded(lanes.engine, newton.run(lanes.engine, shots, state.ideal), ends.ray)
    # Where supports tie in one objective, rounding must not keep the one that is worse in the others.
    best = rows(best, np.argsort(best.ray))
    best = rows(best, nondominated(scaled(state, best.f, lanes.engine.eps)))
    leeway = _SAME_END + (_BLURRED_END * lanes.levels[-1].blur if lanes.engine.kinked else 0)
    near = np.isin(ends.ray, best.ray) & (np.abs(shots.f - ends.f) <= leeway * state.span).all(axis=1)
    ends = ends._replace(**points_of(shots)._asdict())
    best = join(rows(ends, near), rows(best, ~np.isin(best.ray, ends.ray[near])))
    if lanes.engine.kinked:
        return merge(
            without_dust(lanes.engine, points_of(best), best.weights, state.span, lanes.levels[-1].blur)
        ), settled
    return merge(best), settled
