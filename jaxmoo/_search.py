"""The support search: a beam of supports on each ray, improved by predicted swaps, neighbours and shakes."""

import dataclasses

import numpy as np

from . import _beams, _effort, _moves, _newton, _rays, _starts, _tabu, _units
from ._archive import Cloud, cloud, merge, places, scramble
from ._beams import Entries, State, bars, beam_of, leaders, sent
from ._engine import Engine, join, rows
from ._status import UNBOUNDED

_MAX_TURNS = 400


@dataclasses.dataclass
class Search:
    """The search's fixed inputs. `diagonals` (m, n) are in the engine's units."""

    engine: Engine
    levels: list[_effort.Level]
    diagonals: np.ndarray

    def __post_init__(self) -> None:
        self.margin = max(1e-6 if self.engine.m > 1 else 1e-11, 16 * self.engine.eps)
        """A gain in t below this is not worth a move."""

    def begin(self, found: Cloud, rng: np.random.Generator) -> State:
        """The first level, on the front that the earlier stages found."""
        return _rays.first_level(self.engine.feasible, found, self.levels[0], rng)

    def finished(self, state: State) -> bool:
        return state.level == len(self.levels)

    def advance(self, state: State, found: Cloud, rng: np.random.Generator) -> tuple[State, Cloud]:
        """One round, and the points that it solved."""
        level, solved = self.levels[state.level], rows(found, slice(0))
        state = self._pruned(state, level)
        if state.turn < _MAX_TURNS and not len(state.queue.t) and (level.tabu or level.walkers):
            state = self._pruned(self._shake(state, level, rng), level)
        if state.turn < _MAX_TURNS and len(state.queue.t):
            state, solved = self._solve(state, level)
            state = self._expand(state, level, rng)
        elif state.turn >= _MAX_TURNS or not (level.tabu or level.walkers) or state.calm.min() >= level.shakes:
            if state.level + 1 == len(self.levels) or not len(state.beams.t):
                return state._replace(level=len(self.levels)), solved
            return _rays.next_level(self.engine.feasible, state, found, self.levels[state.level + 1], rng), solved
        return state._replace(turn=state.turn + 1), solved

    def _shots(self, state: State, entries: Entries) -> _newton.Shot:
        """The ends fix the front's extent, along valleys that may be very flat, so they are solved more tightly."""
        eps = self.engine.eps
        tol = np.where(entries.ray < self.engine.m, eps**0.75, 1e-7 if state.level + 1 >= len(self.levels) else 1e-5)
        rays = _units.blend(state.span, eps), state.anchors[entries.ray], entries.weights
        return _newton.begin(entries.index, entries.z, *rays, np.maximum(tol, eps), entries.stiffness)

    def _scaled(self, state: State, f: np.ndarray) -> np.ndarray:
        return ((f - state.ideal)[:, None] * _units.blend(state.span, self.engine.eps)).sum(axis=2)

    def _pruned(self, state: State, level: _effort.Level) -> State:
        """Keep in the queue, best first, what is new and may still enter its beam."""
        queue = state.queue
        pairs = queue.key + scramble(queue.ray)
        seen = np.append(state.seen, np.uint64(0))[np.searchsorted(state.seen, pairs)] == pairs
        hopeful = np.flatnonzero(~seen & (queue.t < bars(state.beams, beam_of(queue), level.beam) - self.margin))
        hopeful = hopeful[np.argsort(queue.t[hopeful], kind="stable")]
        return state._replace(queue=rows(queue, hopeful[np.sort(np.unique(pairs[hopeful], return_index=True)[1])]))

    def _solve(self, state: State, level: _effort.Level) -> tuple[State, Cloud]:
        """Solve the most promising of the queue."""
        queue = state.queue
        now = (queue.t == -np.inf) | (places(beam_of(queue), queue.t) < np.where(queue.tribe == 0, level.moves, 2))
        new = rows(queue, now)
        shots = _newton.run(self.engine, self._shots(state, new), state.ideal)
        _units.check_bounded(shots, shots.weights.argmax(axis=1))
        key = _beams.keys(self.engine.feasible, shots.index, shots.z)
        seen = np.sort(np.concatenate([state.seen, new.key + scramble(new.ray)]), kind="stable")
        t = (self._scaled(state, shots.f) - shots.anchor).max(axis=1)
        new = Entries(*shots[:3], shots.weights, shots.stiffness, key, new.ray, new.tribe, t, np.zeros(len(t), bool))
        new = rows(new, np.isfinite(shots.f).all(axis=1) & (shots.status != UNBOUNDED))
        return self._admit(state._replace(queue=rows(queue, ~now), seen=seen), new, level), Cloud(*new[:3])

    def _admit(self, state: State, new: Entries, level: _effort.Level) -> State:
        """Put solved entries in their beams, and offer the good ones to neighbouring rays."""
        old, calm = state.beams, state.calm.copy()
        calm[new.ray[new.t < bars(old, new.ray, 1) - self.margin]] = 0
        walked = rows(new, (new.tribe != 0) & (new.t < bars(old, beam_of(new), 1) - self.margin))
        beams = join(new._replace(tribe=0 * new.tribe, expanded=new.tribe != 0), old, walked)
        # A newcomer must win by more than rounding, or equal supports would displace each other for ever.
        score, group = beams.t + (np.arange(len(beams.t)) < len(new.t)) * self.margin / 100, beam_of(beams)
        single = places(beams.key + scramble(group), score) == 0
        place = np.where(single, places(np.where(single, group, len(calm)), score), level.beam)
        leads, beams = place[: len(new.t)] == 0, rows(beams, place < np.where(group < 0, 1, level.beam))
        # On a convex front, the tangent at a solved point bounds its support's t on any other ray.
        near = state.neighbours[new.ray]
        tangents = (new.weights[:, None] * (self._scaled(state, new.f)[:, None] - state.anchors[near])).sum(axis=2)
        hopeful = (near >= self.engine.m) & (tangents < bars(beams, near, 1) - self.margin) & (level.beam > 1)
        source, side = np.nonzero(leads[:, None] | (hopeful & (new.tribe == 0)[:, None]))
        offers = sent(rows(new, source), near[source, side])
        return state._replace(beams=beams, calm=calm, queue=join(state.queue, offers))

    def _propose(self, state: State, parents: Entries, steps: int, rng: np.random.Generator) -> Entries:
        """The parents' best single moves, or with `steps` the finds of their tabu searches."""
        engine, pool = self.engine, _moves.pool_size(self.engine.feasible)
        floats = engine.local_floats(pool, 2 * pool) + 8 * engine.n + 4 * engine.program.cost()[1]
        size = engine.chunk(16, 2 * _effort.propose_work(engine), floats)
        lanes = self._shots(state, parents), rng.integers(2**31, size=len(parents.t))
        index, z, change = engine.map(_moves.propose, (self.diagonals, steps), lanes, size)
        if steps:
            change[:, : -_tabu.LEGS] = np.inf
        source, place = np.nonzero(np.isfinite(change) & np.isfinite(z).all(axis=2))
        index, z, children = index[source, place], z[source, place], rows(parents, source)
        key = _beams.keys(engine.feasible, index, z)
        return children._replace(index=index, z=z, key=key, t=children.t + change[source, place])

    def _expand(self, state: State, level: _effort.Level, rng: np.random.Generator) -> State:
        waiting = ~state.beams.expanded
        if not level.moves or not waiting.any():
            return state
        queue = join(state.queue, self._propose(state, rows(state.beams, waiting), 0, rng))
        return state._replace(beams=state.beams._replace(expanded=np.ones(len(waiting), bool)), queue=queue)

    def _shake(self, state: State, level: _effort.Level, rng: np.random.Generator) -> State:
        """Look for supports that no chain of improving swaps leads to."""
        engine, best = self.engine, leaders(state.beams)
        best, queue = rows(best, state.calm[best.ray] < level.shakes), [state.queue]
        # The ends matter most, since every other ray is laid between them.
        turns = np.repeat(np.arange(len(best.t)), np.where(best.ray < engine.m, 3, 1))
        if level.tabu and len(turns):
            queue.append(
                self._propose(state, rows(best, np.repeat(turns, level.tabu)), _effort.tabu_steps(engine), rng)
            )
        if level.walkers and len(turns):
            count = -(-level.walkers * len(best.t) // len(state.anchors))
            parents = rows(best, np.resize(rng.permutation(turns), count))
            index, z = _starts.project(engine, _kick(engine, parents, rng))
            # Fresh starts on one support may reach different minima, so no walker's first solve counts as seen.
            tribe = 1 + np.arange(count) + 4096 * state.turn
            queue.append(sent(parents, parents.ray)._replace(index=index, z=z, key=scramble(-tribe), tribe=tribe))
        return state._replace(beams=rows(state.beams, state.beams.tribe == 0), queue=join(*queue), calm=state.calm + 1)

    def result(self, state: State) -> Cloud:
        """The front. Its ends lose their trace of the other objectives, which may hide that one is unbounded."""
        best = leaders(state.beams)
        ends = rows(best, best.ray < self.engine.m)
        shots = self._shots(state, ends)
        shots.blend[:] = np.diag(1 / state.span)
        _units.check_bounded(_newton.run(self.engine, shots, state.ideal), ends.ray)
        near = (np.abs(shots.f - ends.f) <= 1e-5 * state.span).all(axis=1)
        return merge(cloud(rows(shots, near)), rows(best, ~np.isin(best.ray, ends.ray[near])))


def _kick(engine: Engine, parents: Entries, rng: np.random.Generator) -> np.ndarray:
    """Dense starts (k, n) that trade a random share of each parent's support, up to all, for random variables."""
    (k, width), feasible = parents.z.shape, engine.feasible
    size = np.maximum(np.abs(parents.z).max(axis=1, keepdims=True), 0.1)
    share = np.minimum(rng.uniform(0.2, 1.4, (k, 1)), 1)
    kept = engine.dense(parents.index, np.where(rng.random((k, width)) < share, 0, parents.z))
    chosen = rng.random(kept.shape) < 1.5 * share * width / engine.n
    signs = np.where(feasible.low >= 0, 1, np.where(feasible.high <= 0, -1, rng.choice([-1, 1], kept.shape)))
    return kept + np.maximum(size, 2 * feasible.least) * signs * rng.random(kept.shape) * np.where(chosen, 1, 1e-3)
