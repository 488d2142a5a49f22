"""SFSD, the paper's Algorithm 2: front steepest descent on every support at once."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._common import CONVERGED, NON_FINITE, UNBOUNDED
from .._engine import (
    Cloud,
    Engine,
    assign,
    extent,
    join,
    merge,
    nondominated,
    nondominated_within,
    places,
    reach,
    rows,
    signatures,
    thin,
)
from . import mosd
from .mosd import RIVALS, Walk
from .pairs import sparse_points
from .theta import Oracle, directions

_TRIES = 2
_LOOSE = 100.0


class Budget(NamedTuple):
    points: int  # the resolution of the front
    tol: float
    rounds: int = 400
    steps: int = 30  # for each point in a round
    max_iter: int = 3000  # for each point in all
    lanes: int = 1024  # partial steps in a round
    brief: bool = False  # whether the work is too little to be worth optimised code


class Population(NamedTuple):
    walk: Walk
    support: np.ndarray
    tries: np.ndarray  # how often the point has been a source of partial steps


def assign_supports(oracle: Oracle, index: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Complete each support with that of the direction of (4), so that the first common step follows it."""
    bounds, finite = directions(oracle, index, z, 1.0, local=True)
    completed = sparse_points(oracle.engine, bounds.used, oracle.engine.dense(index, z))
    return np.where(finite[:, None], completed.index, index), np.where(finite[:, None], completed.z, z)


def _subsets(m: int) -> np.ndarray:
    """Proper subsets of the objectives: all of them up to m = 4, then the single ones and their complements."""
    if m > 4:
        return np.vstack([np.eye(m, dtype=bool), ~np.eye(m, dtype=bool)])
    return np.array(list(itertools.product([False, True], repeat=m)))[1:-1].reshape(-1, m)


def _crowding(unit: np.ndarray, support: np.ndarray) -> np.ndarray:
    """The sum over the objectives of the wider gap beside each point, within its support."""
    total = np.zeros(len(unit))
    for column in unit.T:
        order = np.lexsort((column, support))
        gaps = np.pad(np.where(np.diff(support[order]) == 0, np.diff(column[order]), 0), 1)
        total[order] += np.maximum(gaps[:-1], gaps[1:])
    return total


def _rivals(f: np.ndarray, support: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Values of each source's support: its neighbours, then points at growing distances along it."""
    order = np.lexsort((f[:, 0], support))
    low, high = (np.searchsorted(support[order], support[sources], side) for side in ("left", "right"))
    side = np.ceil(1.7 ** np.arange(RIVALS // 2 - 1)).astype(int)
    offsets = np.concatenate([[0, len(f)], side, -side])
    return f[order[np.clip(np.argsort(order)[sources, None] + offsets, low[:, None], high[:, None] - 1)]]


def _fences(f: np.ndarray, support: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """For two objectives, a rival (sources, subsets, 2) that keeps each partial step within the gap beside it."""
    fences = np.full((len(f), 2, 2), -np.inf)
    for j, column in enumerate(f.T):  # subset j is the one that gives up objective j
        order = np.lexsort((column, support))
        gaps = np.append(np.where(np.diff(support[order]) == 0, np.diff(column[order]), np.inf), np.inf)
        fences[order, j, j] = column[order] + 0.8 * gaps
    return fences[sources]


def _sources(population: Population, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """The points that get partial steps, and a mask of those that are well behind the front."""
    f, support = population.walk.f, population.support
    best = nondominated(f)
    unit = (f - f[best].min(axis=0)) / extent(f[best])
    sample = np.flatnonzero(best)[:: 1 if f.shape[1] == 2 else 1 + best.sum() // 256]
    behind, crowding = np.maximum(-reach(unit[sample], unit)[1], 0), _crowding(unit, support)
    # A curve bulges across a gap by about the gap's square, so behind other supports only a wide one hides anything.
    wide = (crowding > 4 / budget.points + np.maximum(6 * behind, np.sqrt(behind))) & (population.tries < _TRIES)
    wide = np.flatnonzero(wide & (best.sum() < 4 * budget.points))
    widest = wide[2 * places(support[wide], -crowding[wide]) < np.bincount(support[wide])[support[wide]] + 2]
    return widest[np.argsort(behind[widest] - crowding[widest], kind="stable")], behind > 4 / budget.points


def rounds(engine: Engine, index: np.ndarray, z: np.ndarray, budget: Budget) -> Iterator[tuple[Cloud, np.ndarray]]:
    """Phase two from complete supports. It yields all points and their statuses after each round, until none moves."""
    m, subsets = engine.m, _subsets(engine.m)
    call, steps = mosd.plan(engine, budget.steps, budget.max_iter, budget.brief)
    marks = np.where(engine.feasible.buy_in & (z < 0), -1, index < engine.n)
    support = np.unique(signatures(index, marks), return_inverse=True)[1]
    population = Population(mosd.begin(engine, index, z, budget.tol), support, np.zeros(len(z), int))
    for count in range(budget.rounds):
        if not engine.advance(call, population.walk, steps):
            return
        walk = population.walk
        population = rows(population, np.isfinite(walk.f).all(axis=1) & (walk.status != UNBOUNDED))
        if not len(population.support):
            return
        population = rows(population, nondominated_within(population.walk.f, population.support))
        yield mosd.points(engine, population.walk), population.walk.status
        sources, behind = _sources(population, budget)
        population.walk.tol[:] = np.where(behind, _LOOSE * budget.tol, budget.tol)
        if count == 0 and m > 1:  # the ends of each support keep to their own objective until it is least
            ends = [np.flatnonzero(places(population.support, column) == 0) for column in population.walk.f.T]
            new = rows(population, np.concatenate(ends))
            new.walk.aim[:] = np.repeat(np.eye(m, dtype=bool), len(ends[0]), axis=0)
        else:
            sources = sources[: max(1, budget.lanes // max(len(subsets), 1))]
            population.tries[sources] += 1
            new = rows(population, np.repeat(sources, len(subsets)))
            new.walk.aim[:], new.walk.leap[:] = True, np.tile(subsets, (len(sources), 1))
            known = population.walk.f, population.support, sources
            new.walk.rivals[:] = np.repeat(_rivals(*known), len(subsets), axis=0)
            if m == 2:  # the longest step often lands far from the gap, so the last try is held to it
                last = new.tries == _TRIES
                new.walk.rivals[last, -1] = _fences(*known).reshape(-1, 2)[last]
        mosd.restart(new.walk)
        new.tries[:] = 0
        population = join(population, new)


def finish(engine: Engine, points: Cloud, count: int, tol: float, max_iter: int) -> tuple[Cloud, bool]:
    """The final filter across supports, thinned and made stationary, and whether every point got there."""
    points = rows(points, thin(points.f, count))
    walk = mosd.begin(engine, points.index, points.z, tol)
    mosd.run(engine, walk, max_iter)
    lost, ended = walk.status == NON_FINITE, mosd.points(engine, walk)
    assign(ended, lost, rows(points, lost))
    return merge(ended), bool((walk.status[nondominated(ended.f)] == CONVERGED).all())
