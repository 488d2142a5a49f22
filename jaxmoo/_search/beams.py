"""The support search's state: which supports each ray holds, and which wait to be tried.

It is all arrays, so that a run can be saved after any round and resumed exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from .._engine import Cloud, places, rows, scramble, signatures
from .._local import Shot, scaling
from .._sets import Feasible


class Entries(NamedTuple):
    """Supports on rays. For one that is not solved yet, `t` is a prediction, and −∞ means that it must be tried."""

    index: Any
    z: np.ndarray
    f: np.ndarray
    weights: np.ndarray
    stiffness: np.ndarray
    prices: np.ndarray
    miss: np.ndarray  # of the user's constraints; if it is not 0, f is NaN and t is worse than any feasible one
    key: np.ndarray  # a hash of the support, plus the basin
    basin: np.ndarray  # a label that descendants inherit, where one support may hold several minima; else 0
    ray: np.ndarray
    tribe: np.ndarray  # 0 is the ray's beam; any other is one walker, which competes only with itself
    opening: np.ndarray  # units beyond s that a first-order descent lets in, and prunes again
    t: np.ndarray
    converged: np.ndarray
    expanded: np.ndarray


class Stragglers(NamedTuple):
    """Entries whose Newton lanes go on in the next round, so that they hold up no others."""

    entries: Entries
    shots: Shot


class State(NamedTuple):
    """The first m rays are the ends, where one objective counts."""

    level: int
    turn: int
    spent: int  # of the level's budget
    trapped: bool  # whether a shake has ever beaten what swaps alone found
    rugged: bool  # whether a lane has met negative curvature
    repeats: int  # levels that were run again, because the front's extent changed under them
    ideal: np.ndarray  # (m,)
    span: np.ndarray  # (m,)
    anchors: np.ndarray  # (rays, m)
    tilts: np.ndarray  # (rays, m); these two are as in `Rays`
    reaches: np.ndarray  # (rays,)
    neighbours: np.ndarray  # (rays, k)
    calm: np.ndarray  # (rays,) shakes since the ray last improved
    hurried: np.ndarray  # (rays,) whether its last shake came while it was still at work, so that a gain proves nothing
    beams: Entries
    queue: Entries
    stragglers: Stragglers
    seen: np.ndarray  # sorted hashes of the (ray, support) pairs solved


def scaled(state: State, f: np.ndarray, eps: float) -> np.ndarray:
    """Values (k, m) in the units of the anchors."""
    return ((f - state.ideal)[:, None] * scaling.blend(state.span, eps)).sum(axis=2)


def keys(feasible: Feasible, index: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A hash of each support. Under bounds a slot at 0 is spare, and with min_size each sign is its own support."""
    marks = (index < feasible.n).astype(int)
    if feasible.boxed and not (feasible.grouped or feasible.convex):
        marks = np.sign(z).astype(int) if feasible.buy_in else marks * (z != 0)
    return signatures(index, marks)


def candidates(feasible: Feasible, points: Cloud, ray: np.ndarray, weights: np.ndarray, rows: int) -> Entries:
    """Entries that must be tried, under that many constraints."""
    k, key = len(ray), keys(feasible, points.index, points.z)
    return Entries(
        **points._asdict(),
        weights=weights,
        stiffness=np.zeros(k),
        prices=np.zeros((k, rows)),
        miss=np.zeros(k),
        key=key,
        basin=np.zeros(k, np.uint64),
        ray=ray,
        tribe=np.zeros(k, int),
        opening=np.zeros(k, int),
        t=np.full(k, -np.inf),
        converged=np.zeros(k, bool),
        expanded=np.zeros(k, bool),
    )


def sent(entries: Entries, ray: np.ndarray) -> Entries:
    """The entries as candidates for the beams of other rays. An end counts its own objective alone."""
    m = entries.weights.shape[1]
    weights = np.where((ray < m)[:, None], np.eye(m)[ray % m], entries.weights)
    return entries._replace(ray=ray, tribe=0 * ray, weights=weights, t=np.full(len(ray), -np.inf))


def in_new_basins(entries: Entries, labels: np.ndarray) -> Entries:
    """The entries as starts that may lead to other minima than those known on their supports."""
    basin = scramble(labels)
    return entries._replace(key=entries.key - entries.basin + basin, basin=basin)


def repeated(entries: Entries, score: np.ndarray, tolerance: float) -> np.ndarray:
    """A mask of the entries that a better one of their beam makes needless: it has their key, or their minimum."""
    beam = scramble(beam_of(entries))
    mask, support = places(entries.key + beam, score) > 0, entries.key - entries.basin + beam
    if entries.basin.any():
        order = np.lexsort((score, support))
        mask[order[1:]] |= (np.diff(support[order]) == 0) & (np.diff(score[order]) < tolerance)
    return mask


def leaders(beams: Entries) -> Entries:
    """The best entry of each ray."""
    return rows(beams, (beams.tribe == 0) & (places(beam_of(beams), beams.t) == 0))


def crossings(state: State) -> np.ndarray:
    """A mask of the rays whose leader differs from a neighbour's. An unknown support hides in the dent there."""
    best, key = leaders(state.beams), np.zeros(len(state.anchors), np.uint64)
    key[best.ray] = best.key
    return (key[state.neighbours] != key[:, None]).any(axis=1)


def waiting(state: State) -> np.ndarray:
    """The ray of each entry that is still to be solved."""
    return np.append(state.queue.ray, state.stragglers.entries.ray)


def beam_of(entries: Entries) -> np.ndarray:
    """A number for the beam that each entry competes in: its ray, or a negative one for a walker."""
    return np.where(entries.tribe == 0, entries.ray, -entries.tribe)


def bars(beams: Entries, wanted: np.ndarray, width: int) -> np.ndarray:
    """The t that an entry must beat to be among the best `width` of each of the `wanted` beams."""
    group = beam_of(beams)
    order = np.lexsort((beams.t, group))
    group, t = np.append(group[order], np.iinfo(int).max), np.append(beams.t[order], np.inf)
    last = np.minimum(np.searchsorted(group, wanted) + np.where(wanted < 0, 0, width - 1), len(order))
    return np.where(group[last] == wanted, t[last], np.inf)
