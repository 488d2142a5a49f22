"""The support search: a beam of supports on each ray, improved by predicted swaps, neighbours and shakes.

All of its state is in arrays, and a round is a function of that state and a random generator, so a run can be
saved after any round and resumed exactly.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from . import _effort, _moves, _newton, _rays, _starts, _units
from ._archive import Cloud, cloud, extent, merge, places, reach, scramble, signatures
from ._engine import Engine, join, rows
from ._status import UNBOUNDED

_MAX_TURNS = 300


class Entries(NamedTuple):
    """Supports on rays. For one that is not solved yet, `t` is a prediction."""

    index: np.ndarray
    z: np.ndarray
    f: np.ndarray
    weights: np.ndarray
    stiffness: np.ndarray
    ray: np.ndarray
    tribe: np.ndarray  # 0 is the ray's beam; any other is one walker, which competes only with itself
    t: np.ndarray
    expanded: np.ndarray


class State(NamedTuple):
    """The first m rays are the ends, where one objective counts."""

    level: int
    turn: int
    ideal: np.ndarray  # (m,)
    span: np.ndarray  # (m,)
    anchors: np.ndarray  # (rays, m)
    neighbours: np.ndarray  # (rays, k)
    calm: np.ndarray  # (rays,) shakes since the ray last improved
    beams: Entries
    queue: Entries
    seen: np.ndarray  # hashes of the (ray, support) pairs solved


def _entries(points: Cloud, ray: np.ndarray, weights: np.ndarray) -> Entries:
    k = len(ray)
    return Entries(
        *points, weights, np.zeros(k), ray, np.zeros(k, int), np.full(k, -np.inf), np.zeros(k, bool)
    )


def _leaders(beams: Entries) -> Entries:
    main = rows(beams, beams.tribe == 0)
    return rows(main, places(main.ray, main.t) == 0)


def _beam(entries: Entries) -> np.ndarray:
    """A number for the beam that each entry competes in."""
    return np.where(entries.tribe == 0, entries.ray, -entries.tribe)


@dataclasses.dataclass
class Search:
    """The search's fixed inputs. `diagonals` (m, n) are in the engine's units."""

    engine: Engine
    levels: list[_effort.Level]
    diagonals: np.ndarray

    def __post_init__(self) -> None:
        eps = self.engine.eps
        self.margin = max(1e-6 if self.engine.m > 1 else 1e-11, 16 * eps)
        """A gain in t below this is not worth a move."""

    def begin(self, found: Cloud) -> State:
        """The first level, in which each end starts from the best points found for its objective."""
        m = self.engine.m
        best = np.argsort(found.f, axis=0, kind="stable")[:4].T
        ray = np.repeat(np.arange(m), best.shape[1])
        queue = _entries(rows(found, best.ravel()), ray, np.eye(m)[ray])
        others = (np.arange(m)[:, None] + np.arange(1, m)) % m
        frame = found.f.min(axis=0).astype(float), np.ones(m), _newton.end_anchors(m)
        return State(
            0, 0, *frame, others, np.zeros(m, int), rows(queue, slice(0)), queue, np.zeros(0, np.uint64)
        )

    def finished(self, state: State) -> bool:
        return state.level == len(self.levels)

    def advance(self, state: State, found: Cloud, rng: np.random.Generator) -> tuple[State, Cloud]:
        """One round, and the points that it solved."""
        level, solved = self.levels[state.level], rows(found, slice(0))
        if len(state.queue.ray) and state.turn < _MAX_TURNS:
            state, solved = self._solve(state, level)
            state = self._expand(state, level, rng)
        elif (state.calm < level.shakes).any() and (level.tabu or level.walkers) and state.turn < _MAX_TURNS:
            state = self._shake(state, level, rng)
        else:
            return self._next_level(state, found, rng), solved
        return state._replace(turn=state.turn + 1), solved

    def _keys(self, entries: Entries) -> np.ndarray:
        feasible = self.engine.feasible
        marks = (entries.index < feasible.n).astype(int)
        if feasible.boxed and not (feasible.grouped or feasible.convex):
            marks = np.sign(entries.z).astype(int) if feasible.buy_in else marks * (entries.z != 0)
        keys = signatures(entries.index, marks) + scramble(-1 - entries.ray)
        # Fresh starts on one support may reach different minima, so each walker's first solve is its own.
        return keys + scramble(entries.tribe << 32) * np.isnan(entries.f[:, 0])

    def _shots(self, state: State, entries: Entries) -> _newton.Shot:
        blend = _units.blend(state.span, self.engine.eps)
        return _newton.begin(
            entries.index, entries.z, blend, state.anchors[entries.ray], entries.weights, entries.stiffness
        )

    def _scaled(self, state: State, f: np.ndarray) -> np.ndarray:
        return (f - state.ideal) @ _units.blend(state.span, self.engine.eps).T

    def _bar(self, state: State, entries: Entries, beam: int) -> np.ndarray:
        """The t that each entry must beat to enter its beam."""
        group = _beam(state.beams)
        last = places(group, state.beams.t) == np.where(group < 0, 0, beam - 1)
        lowest = min(group.min(initial=0), _beam(entries).min(initial=0))
        bars = np.full(len(state.anchors) - lowest, np.inf)
        bars[group[last] - lowest] = state.beams.t[last]
        return bars[_beam(entries) - lowest] - self.margin

    def _solve(self, state: State, level: _effort.Level) -> tuple[State, Cloud]:
        """Solve the most promising of the queue, and offer the good results to neighbouring rays."""
        queue = rows(state.queue, np.argsort(state.queue.t, kind="stable"))
        keys = self._keys(queue)
        fresh = np.zeros(len(keys), bool)
        fresh[np.unique(keys, return_index=True)[1]] = True
        fresh &= ~np.isin(keys, state.seen) & (queue.t < self._bar(state, queue, level.beam))
        queue, keys = rows(queue, fresh), keys[fresh]
        now = (queue.t == -np.inf) | (
            places(_beam(queue), queue.t) < np.where(queue.tribe == 0, level.moves, 2)
        )
        state = state._replace(queue=rows(queue, ~now), seen=np.concatenate([state.seen, keys[now]]))
        tol = max(
            self.engine.eps**0.75 if level is self.levels[-1] or not state.level else 1e-7, self.engine.eps
        )
        new = rows(queue, now)
        shots = _newton.run(self.engine, self._shots(state, new), state.ideal, tol)
        t = (self._scaled(state, shots.f) - shots.anchor).max(axis=1)
        new = Entries(
            *shots[:3], shots.weights, shots.stiffness, new.ray, new.tribe, t, np.zeros(len(t), bool)
        )
        new = rows(new, np.isfinite(shots.f).all(axis=1) & (shots.status != UNBOUNDED))
        _units.check_bounded(shots, shots.weights.argmax(axis=1))
        return self._admit(state, new, level), cloud(new)

    def _admit(self, state: State, new: Entries, level: _effort.Level) -> State:
        improved = new.t < self._bar(state, new._replace(tribe=0 * new.tribe), 1)
        walked = rows(new, (new.tribe != 0) & (new.t < self._bar(state, new, 1)))
        beams = join(state.beams, new._replace(tribe=0 * new.tribe, expanded=new.tribe != 0), walked)
        # A newcomer must win by more than rounding, or equal supports would displace each other for ever.
        score = beams.t + (np.arange(len(beams.t)) >= len(state.beams.t)) * self.margin / 100
        single = places(self._keys(beams) + scramble(beams.tribe), score) == 0
        place = places(np.where(single, _beam(beams), len(state.anchors)), score)
        kept = single & (place < np.where(beams.tribe == 0, level.beam, 1))
        leads = (single & (place == 0))[len(state.beams.t) :][: len(new.t)]
        calm = state.calm.copy()
        calm[new.ray[improved]] = 0
        state = state._replace(beams=rows(beams, kept), calm=calm)
        # On a convex front, the tangent at a solved point bounds its support's t on any other ray.
        count = state.neighbours.shape[1]
        offers = rows(new, np.repeat(np.flatnonzero(leads | (new.tribe == 0)), count))
        sure = np.repeat(leads[leads | (new.tribe == 0)], count)
        ray = state.neighbours[new.ray[leads | (new.tribe == 0)]].ravel()
        to_end = ray < self.engine.m
        weights = np.where(to_end[:, None], np.eye(self.engine.m)[np.where(to_end, ray, 0)], offers.weights)
        offers = offers._replace(ray=ray, tribe=0 * ray, weights=weights)
        tangent = (weights * (self._scaled(state, offers.f) - state.anchors[ray])).sum(axis=1)
        wanted = sure | (~to_end & (tangent < self._bar(state, offers, 1)) & (level.beam > 1))
        offers = rows(offers, wanted & (state.level > 0))
        return state._replace(queue=join(state.queue, offers._replace(t=np.full(len(offers.t), -np.inf))))

    def _propose(
        self, state: State, parents: Entries, steps: int, rng: np.random.Generator
    ) -> tuple[Entries, np.ndarray]:
        """The parents' proposals, and each one's place in its parent's list."""
        engine, pool = self.engine, _moves.pool_size(self.engine.n, self.engine.width)
        floats = engine.local_floats(pool, 2 * pool) + 8 * engine.n + 4 * engine.program.cost()[1]
        size = engine.chunk(16, 2 * _effort.propose_work(engine), floats)
        lanes = self._shots(state, parents), rng.integers(2**32, size=len(parents.t), dtype=np.uint32)
        index, z, change = engine.map(_moves.propose, (self.diagonals, steps), lanes, size)
        source, place = np.nonzero(np.isfinite(change) & np.isfinite(z).all(axis=2))
        children = rows(parents, source)
        return children._replace(
            index=index[source, place], z=z[source, place], t=children.t + change[source, place]
        ), place

    def _expand(self, state: State, level: _effort.Level, rng: np.random.Generator) -> State:
        waiting = ~state.beams.expanded
        if not level.moves or not waiting.any():
            return state
        children, place = self._propose(state, rows(state.beams, waiting), 0, rng)
        beams = state.beams._replace(expanded=np.ones(len(waiting), bool))
        return state._replace(beams=beams, queue=join(state.queue, children))

    def _shake(self, state: State, level: _effort.Level, rng: np.random.Generator) -> State:
        """Look for supports that no chain of improving swaps leads to."""
        engine, main = self.engine, rows(state.beams, state.beams.tribe == 0)
        leaders = _leaders(main)
        leaders = rows(leaders, state.calm[leaders.ray] < level.shakes)
        state = state._replace(beams=main, calm=state.calm + 1)
        queue = [state.queue]
        if level.tabu and len(leaders.t):
            parents = rows(leaders, np.repeat(np.arange(len(leaders.t)), level.tabu))
            children, place = self._propose(state, parents, _effort.tabu_steps(engine), rng)
            queue.append(rows(children, place >= min(_moves.MOVES, place.max(initial=0) + 1 - 4)))
        if level.walkers and len(leaders.t):
            count = -(-level.walkers * len(leaders.t) // len(state.anchors))
            parents = rows(leaders, np.resize(rng.permutation(len(leaders.t)), count))
            index, z = _starts.project(engine, _kick(engine, parents, rng))
            tribe, blank = 1 + np.arange(count) + 4096 * state.turn, np.full_like(parents.f, np.nan)
            queue.append(parents._replace(index=index, z=z, f=blank, tribe=tribe, t=np.full(count, -np.inf)))
        return state._replace(queue=join(*queue))

    def _next_level(self, state: State, found: Cloud, rng: np.random.Generator) -> State:
        """Measure the front anew, lay denser rays, and start each from the beams nearest to it."""
        engine, m = self.engine, self.engine.m
        main = rows(state.beams, state.beams.tribe == 0)
        main = rows(main, np.lexsort((main.t, main.ray)))
        leaders = _leaders(main)
        self._purify(state, leaders)
        if state.level + 1 == len(self.levels) or not len(leaders.t):
            return state._replace(level=len(self.levels), beams=main)
        level, known = self.levels[state.level + 1], merge(leaders)
        ideal, span = known.f.min(axis=0).astype(float), extent(known.f)
        # An old ray is placed where it meets the front, which in a gap is not at its leader.
        meets = np.where(
            (leaders.ray < m)[:, None],
            leaders.f,
            state.ideal + state.span * (state.anchors[leaders.ray] + leaders.t[:, None]),
        )
        old, unit = (meets - ideal) / span, (known.f - ideal) / span
        inner = _rays.lay(unit, level.rays, rng)
        spots = np.vstack([unit[unit.argmin(axis=0)], inner])
        near = leaders.ray[_rays.nearest(old, spots, m)]
        near[:m, 0] = np.arange(m)
        first, last = (np.searchsorted(main.ray, near, side)[..., None] for side in ("left", "right"))
        picks = first + np.arange(level.beam)
        ray = np.nonzero(picks < last)[0]
        queue = rows(main, picks[picks < last])._replace(ray=ray, t=np.full(len(ray), -np.inf))
        weights = queue.weights * span / state.span + engine.eps
        weights = np.where(
            (ray < m)[:, None], np.eye(m)[ray % m], weights / weights.sum(axis=1, keepdims=True)
        )
        anchors = np.vstack([_newton.end_anchors(m), inner])
        best, everyone = reach((found.f - ideal) / span, anchors)[0], np.arange(len(anchors))
        extra = _entries(
            rows(found, best), everyone, weights[np.minimum(np.searchsorted(ray, everyone), len(ray) - 1)]
        )
        frame = ideal, span, anchors, _rays.neighbours(spots), np.zeros(len(anchors), int)
        return State(
            state.level + 1,
            0,
            *frame,
            rows(main, slice(0)),
            join(queue._replace(weights=weights), extra),
            state.seen[:0],
        )

    def _purify(self, state: State, leaders: Entries) -> Cloud:
        """The ends without their trace of the other objectives, which may have hidden that one is unbounded."""
        ends = rows(leaders, leaders.ray < self.engine.m)
        shots = self._shots(state, ends)
        shots.blend[:] = np.diag(1 / state.span)
        _units.check_bounded(_newton.run(self.engine, shots, state.ideal, 1e-7), ends.ray)
        return cloud(rows(shots, (np.abs(shots.f - ends.f) <= 1e-5 * state.span).all(axis=1)))

    def result(self, state: State) -> Cloud:
        """The front of a finished search."""
        leaders = _leaders(state.beams)
        return merge(self._purify(state, leaders), leaders)


def _kick(engine: Engine, parents: Entries, rng: np.random.Generator) -> np.ndarray:
    """Dense starts (k, n) that trade a random share of each parent's support, up to all, for random variables."""
    k, width = parents.z.shape
    size = np.maximum(np.abs(parents.z).max(axis=1, keepdims=True), 0.1)
    share = np.minimum(rng.uniform(0.2, 1.4, (k, 1)), 1)
    kept = engine.dense(parents.index, np.where(rng.random((k, width)) < share, 0, parents.z))
    chosen = rng.random((k, engine.n)) < 1.5 * share * width / engine.n
    signs = np.where(
        engine.feasible.low >= 0, 1, np.where(engine.feasible.high <= 0, -1, rng.choice([-1, 1], kept.shape))
    )
    return kept + size * signs * rng.random(kept.shape) * np.where(chosen, 1, 1e-3)
