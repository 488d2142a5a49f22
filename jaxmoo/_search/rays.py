"""Where the rays go, and what each starts from.

A ray is the line a + t·(1, …, 1) in objectives scaled to the front's extent.
"""

from typing import Any

import numpy as np

from .._engine import Cloud, Engine, extent, join, reach, rows, scramble, thin
from .._local import end_anchors, newton
from .beams import Entries, State, Stragglers, candidates, in_new_basins, leaders, sent
from .levels import Level
from .steps import Rays, Steps

_AHEAD = 1e-4  # of the extent
_REACH, _PARALLEL_REACH = 2.0, 0.5  # in the spacing of neighbouring rays


def _flat(points: np.ndarray) -> np.ndarray:
    """Where the rays through the points cross the plane of zero sum."""
    return points - points.mean(axis=1, keepdims=True)


def _nearest(among: np.ndarray, to: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and rows (len(to), count) of the closest rays, each given by any point on it."""
    count = min(count, len(among))
    if among.shape[1] > 2:
        from scipy.spatial import KDTree

        return KDTree(_flat(among)).query(_flat(to), list(range(1, count + 1)))
    # Rays in a plane lie in a row, so the closest are among the neighbours in that order.
    known, wanted = (2**0.5 * _flat(points)[:, 0] for points in (among, to))
    order, window = np.argsort(known, kind="stable"), min(2 * count, len(among))
    first = np.clip(np.searchsorted(known[order], wanted) - count, 0, len(among) - window)
    near = order[first[:, None] + np.arange(window)]
    distance = np.abs(known[near] - wanted[:, None])
    best = np.argsort(distance, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(distance, best, 1), np.take_along_axis(near, best, 1)


def _anchors(front: np.ndarray, count: int, wide: bool, rng: np.random.Generator) -> np.ndarray:
    """About `count` evenly spaced anchors over a known front (k, m) that spans the unit box.

    With more than two objectives the front's outline is not known. Anchors are scattered around its points, and,
    if `wide`, a share of them over the whole box and beyond, where a piece that is still unknown may lie.
    """
    m = front.shape[1]
    if m == 1 or count < 1:
        return np.zeros((0, m))
    if m == 2:
        share = np.linspace(0, 1, count + 2)[1:-1]
        return np.column_stack([share, 1 - share])
    known = _flat(front)[thin(_flat(front), max(count // 10, 2 * m))]
    far = count if len(known) < 2 else wide * count // 3
    outer = _flat(rng.choice([-0.1, 1.1], (8 * far, m)) * rng.uniform(0, 1, (8 * far, m)) ** 0.5)
    if len(known) < 2:
        return outer[thin(outer, far)]
    near, source = _nearest(known, known, 2 * m + 1)[1], np.resize(np.arange(len(known)), 3 * count)
    spokes = known[near[source[:, None], rng.integers(near.shape[1], size=(len(source), 2))]] - known[source, None]
    inner = known[source] + (rng.uniform(-0.1, 0.5, (len(source), 2, 1)) * spokes).sum(axis=1)
    inner += _flat(rng.normal(size=inner.shape)) * np.linalg.norm(spokes, axis=2).mean(axis=1, keepdims=True) / 4
    return np.vstack([inner[thin(inner, count - far)], outer[thin(outer, far)]])


def even(front: np.ndarray, level: Level, rng: np.random.Generator) -> Rays:
    """Parallel rays through evenly spaced anchors."""
    anchors, m = _anchors(front, level.rays, bool(level.moves), rng), front.shape[1]
    spacing = max(len(anchors), 1) ** (-1 / max(m - 1, 1))
    return Rays(anchors, np.full(anchors.shape, 1 / m), np.full(len(anchors), _PARALLEL_REACH * spacing))


def where_wrong(front: np.ndarray, count: int, turning: float, even: float) -> Rays:
    """For two objectives and dear solves: rays in the largest gaps of the known front, and a share where it turns.

    A knee may be a small part of the front's extent, and is the part that people choose from.
    """
    front, tangents = front[np.argsort(front[:, 0])], int(turning * count) if len(front) > 1 else count
    slopes = np.tan(np.pi / 2 * (np.arange(tangents) + 0.5) / max(tangents, 1)) ** 2
    tilts = np.column_stack([np.ones(tangents), slopes]) / (1 + slopes[:, None])
    touched = front[(tilts @ front.T).argmin(axis=1)] + _AHEAD * tilts[:, 1:] * [1, -1]
    rays = Rays(touched, tilts, np.full(tangents, np.inf))
    if tangents == count:
        return rays
    sides = np.abs(np.diff(front, axis=0)) + 1e-12
    sizes = np.sqrt(sides.prod(axis=1)), sides.sum(axis=1)
    ends = np.append(
        0, np.cumsum(sum(size / size.sum() * share for size, share in zip(sizes, (1 - turning - even, even))))
    )
    place = np.interp(
        (np.arange(count - tangents + 2) - 0.5) / (count - tangents), ends / ends[-1], np.arange(len(front))
    )
    spots = np.column_stack([np.interp(place, np.arange(len(front)), column) for column in front.T])
    chords = np.abs(spots[2:] - spots[:-2]) + 1e-12
    tilts = chords[:, ::-1] / chords.sum(axis=1, keepdims=True)
    return join(rays, Rays(spots[1:-1], tilts, _REACH * (tilts * chords).sum(axis=1)))


def _laid(steps: Steps, number: int, known: Cloud, found: Cloud, rng: np.random.Generator) -> tuple[State, np.ndarray]:
    """A level with no entries, over the extent of the known front, and a point on each of its rays."""
    ideal, span, m = known.f.min(axis=0).astype(float), extent(known.f), known.f.shape[1]
    unit = (known.f - ideal) / span
    inner, tilts, reaches = steps.rays(unit, (found.f - ideal) / span, number, rng)
    spots = np.vstack([unit[unit.argmin(axis=0)], inner])
    near = _nearest(spots, spots, 3 if m == 2 else min(2 * m, 10) + 1)[1][:, 1:]
    nothing: Any = None
    state = State(
        level=number,
        turn=0,
        spent=0,
        trapped=False,
        rugged=False,
        repeats=0,
        ideal=ideal,
        span=span,
        anchors=np.vstack([end_anchors(m), inner]),
        tilts=np.vstack([np.eye(m), tilts]),
        reaches=np.append(np.full(m, np.inf), reaches),
        neighbours=near,
        calm=np.zeros(len(spots), int),
        hurried=np.zeros(len(spots), bool),
        beams=nothing,
        queue=nothing,
        stragglers=nothing,
        seen=np.zeros(0, np.uint64),
    )
    return state, spots


def _best_found(engine: Engine, state: State, found: Cloud, weights: np.ndarray) -> Entries:
    """For each ray, the best point that any stage has found."""
    ray = np.arange(len(state.anchors))
    best = reach((found.f - state.ideal) / state.span, state.anchors)[0]
    best[: found.f.shape[1]] = found.f.argmin(axis=0)
    return sent(candidates(engine.feasible, rows(found, best), ray, weights, engine.rows), ray)


def first_level(steps: Steps, found: Cloud, rng: np.random.Generator) -> State:
    """Rays over the front that the earlier stages found."""
    engine, state = steps.engine, _laid(steps, 0, found, found, rng)[0]
    queue = _best_found(engine, state, found, np.full(state.anchors.shape, 1 / len(state.span)))
    none = rows(queue, slice(0))
    shots = newton.with_rows(engine, newton.weighted_sums(none.index, none.z, none.weights))
    return state._replace(beams=none, queue=queue, stragglers=Stragglers(none, shots))


def next_level(steps: Steps, old: State, known: Cloud, found: Cloud, number: int, rng: np.random.Generator) -> State:
    """Lay rays over the `known` front, and start each from the beams nearest to it."""
    m, main = len(old.span), rows(old.beams, (old.beams.tribe == 0) & (old.beams.miss == 0))
    main = rows(main, np.lexsort((main.t, main.ray)))
    engine, level, best = steps.engine, steps.levels[number], leaders(main)
    state, spots = _laid(steps, number, known, found, rng)
    weights, slots = main.weights * state.span / old.span + 1e-30, np.argsort(main.index, axis=1)
    main = main._replace(
        index=np.take_along_axis(main.index, slots, 1),
        z=np.take_along_axis(main.z, slots, 1),
        weights=weights / weights.sum(axis=1, keepdims=True),
    )
    # An old ray is placed where it meets the front, which in a gap is not at its leader.
    meets = np.where((best.ray < m)[:, None], best.f, old.ideal + old.span * (old.anchors[best.ray] + best.t[:, None]))
    distance, near = _nearest((meets - state.ideal) / state.span, spots, m)
    near = best.ray[near]
    ends = best.ray[best.ray < m]
    near[ends, 0], distance[ends, 0] = ends, 0
    first, last = (np.searchsorted(main.ray, near, side) for side in ("left", "right"))
    # Where the leader changes between old rays, a third support may win a narrow stretch, so all are tried.
    changing = np.ptp(main.key[np.minimum(first, len(main.t) - 1)], axis=1) != 0
    last = np.minimum(last, first + np.where(changing & (m == 2), len(main.t), level.beam)[:, None])
    picks = first[..., None] + np.arange((last - first).max())
    ray, side, place = np.nonzero(picks < last[..., None])
    queue = rows(main, picks[ray, side, place])
    # Between old rays that hold the same support, the point in between is a start that one step settles.
    others = np.minimum(picks[ray, :, place], len(main.t) - 1)
    alike = (main.key[others] == queue.key[:, None]) & (main.index[others] == queue.index[:, None]).all(axis=2)
    share = (alike / (distance[ray] + 1e-12))[..., None]
    z, weights = ((share * part[others]).sum(axis=1) / share.sum(axis=1) for part in (main.z, main.weights))
    z = np.where((main.z[others] == queue.z[:, None]).all(axis=1), queue.z, z).astype(queue.z.dtype)
    queue = sent(queue._replace(z=z, weights=weights), ray)
    extra = _best_found(engine, state, found, main.weights[np.minimum(first[:, 0], len(main.t) - 1)])
    if old.rugged:  # only a point that beats all of the old leaders can be from a basin of its own
        ahead = reach((known.f - state.ideal) / state.span, (extra.f - state.ideal) / state.span)[1] > _AHEAD
        extra = in_new_basins(rows(extra, ahead), np.full(ahead.sum(), -1 - number))
    # Walkers that are still on their way go on, each on the nearest of the new rays.
    walkers = rows(
        old.beams, (old.beams.tribe != 0) & np.isin(old.beams.tribe, join(old.queue, old.stragglers.entries).tribe)
    )
    points = old.ideal + old.span * (old.anchors[walkers.ray] * (walkers.ray >= m)[:, None])
    ray = np.where(walkers.ray < m, walkers.ray, _nearest(spots, (points - state.ideal) / state.span, 1)[1][:, 0])
    tribe = 1 + np.arange(len(ray))
    walkers = sent(walkers, ray)._replace(tribe=tribe, key=scramble(-tribe))
    return state._replace(
        stragglers=rows(old.stragglers, slice(0)),
        trapped=old.trapped,
        rugged=old.rugged,
        repeats=old.repeats,
        beams=rows(main, slice(0)),
        queue=join(queue, extra, walkers),
    )
