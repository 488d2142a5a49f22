"""The support search: a beam of supports on each ray, improved by predicted swaps, neighbours and shakes."""

import dataclasses
from typing import Any

import numpy as np

from .._engine import (
    MOST_INTEGER,
    Cloud,
    Engine,
    extent,
    join,
    merge,
    nondominated,
    places,
    points_of,
    rows,
    scramble,
)
from .._local import Shot, newton, scaling, starting
from . import moves
from .beams import Entries, State, bars, beam_of, crossings, in_new_basins, keys, leaders, repeated, sent
from .ends import result, with_true_ends
from .levels import Level, for_rugged, tabu_steps
from .ray_lanes import RayLanes
from .rays import first_level, next_level
from .swaps import BROAD_PARTS, MOVES
from .walkers import draw_in, offspring

_MAX_TURNS = 400  # rounds on one level; only rounding could keep a search going that long
_ELITE = 8  # supports on each ray that walkers start from
_TRAP = 3e-4  # a shake that gains this much of the front's extent shows that swaps alone get trapped
_STIR = _TRAP / 10  # a gain that earns a ray its shakes again
_MARGIN, _MARGIN_ALONE = 1e-6, 1e-11  # the least gain worth a move; one objective's answer is a single point
_WALKER_MOVES = 2  # solved for a walker in a round, since it keeps only its best
_WALKER_TABU_SHARE = 8  # a walker searches at every step, so each search is this many times shorter
_TRESPASSERS = 2  # in a round, on a ray that is not an end
_MENDED = 0.4  # of the miss; the model, of its square, promises a half at most
_DOUBT = 0.1  # across kinks and constraints, the share of a predicted loss that is believed
_END_TURNS = 3  # shakes of an end for each of another ray, since every other ray is laid between the ends
_TRIBES = 4096  # numbers for the walkers of one round
_SAME_MINIMUM = 1e-5  # two basins on one support whose t differ by less are one
_MOST_REPEATS = 6
_UPHEAVAL, _NUDGE = 0.7, 1e-3  # changes in the extent's logarithm that call for new rays: on any level, and on the last


@dataclasses.dataclass
class Search:
    """The search's fixed inputs. `diagonals` (m, n) are in the engine's units."""

    engine: Engine
    levels: list[Level]
    diagonals: np.ndarray

    def __post_init__(self) -> None:
        self.lanes = RayLanes(self.engine, self.levels)
        self.margin = max(_MARGIN if self.engine.m > 1 else _MARGIN_ALONE, 16 * self.engine.eps)
        """A gain in t below this is not worth a move."""

    def begin(self, found: Cloud, rng: np.random.Generator) -> State:
        """The first level, on the front that the earlier stages found."""
        return first_level(self.engine, found, self.levels[0], rng)

    def finished(self, state: State) -> bool:
        return state.level == len(self.levels)

    def advance(self, state: State, found: Cloud, rng: np.random.Generator) -> tuple[State, Cloud]:
        """One round, and the points that it solved."""
        level, solved = self.levels[state.level], rows(found, slice(0))
        if state.rugged and level.shakes:
            level = for_rugged(level)
        elif not state.trapped and self.engine.m > 1:  # until a shake has paid, one light shake is enough
            level = level._replace(shakes=min(level.shakes, 1), walkers=level.walkers // (3 if level.tabu else 1))
        state = self._pruned(state, level)
        if state.turn < _MAX_TURNS and not len(state.queue.t) and (level.tabu or level.walkers):
            state = self._pruned(self._shake(state, level, rng), level)
        if state.turn < _MAX_TURNS and len(state.queue.t):
            state, solved = self._solve(state, level)
            state = self._expand(state, level, rng)
        elif state.turn >= _MAX_TURNS or not (level.tabu or level.walkers) or state.calm.min() >= level.shakes:
            return self._next_level(state, found, rng), solved
        return state._replace(turn=state.turn + 1), solved

    def _next_level(self, state: State, found: Cloud, rng: np.random.Generator) -> State:
        """Measure the front anew. Rays that were laid over another extent missed part of it, and are laid again."""
        state = state._replace(beams=rows(state.beams, state.beams.miss == 0))
        if not len(state.beams.t):
            return state._replace(level=len(self.levels))
        if state.rugged and self.engine.m > 1:
            state = with_true_ends(self.lanes, state)
        best = leaders(state.beams)
        known = merge(rows(best, nondominated(self.lanes.scaled(state, best.f))))
        growth, last = np.abs(np.log(extent(known.f) / state.span)).max(), state.level + 1 == len(self.levels)
        again = (
            self.engine.m > 1
            and state.repeats < _MOST_REPEATS
            and growth > (_NUDGE if last and self.engine.m == 2 else _UPHEAVAL)
        )
        if last and not again:
            return state._replace(level=len(self.levels))
        number, state = state.level + (not again), state._replace(repeats=state.repeats + bool(again))
        return next_level(self.engine, state, known, found, number, self.levels[number], rng)

    def _pruned(self, state: State, level: Level) -> State:
        """Keep in the queue, best first, what is new and may still enter its beam."""
        queue = state.queue
        pairs = queue.key + scramble(queue.ray)
        seen = np.append(state.seen, np.uint64(0))[np.searchsorted(state.seen, pairs)] == pairs
        hopeful = np.flatnonzero(~seen & (queue.t < bars(state.beams, beam_of(queue), level.beam) - self.margin))
        hopeful = hopeful[np.argsort(queue.t[hopeful], kind="stable")]
        return state._replace(queue=rows(queue, hopeful[np.sort(np.unique(pairs[hopeful], return_index=True)[1])]))

    def _solve(self, state: State, level: Level) -> tuple[State, Cloud]:
        """Solve the most promising of the queue."""
        queue = state.queue
        now = (queue.t == -np.inf) | (
            places(beam_of(queue), queue.t) < np.where(queue.tribe == 0, level.moves, _WALKER_MOVES)
        )
        new = rows(queue, now)
        shots = newton.run(self.engine, self.lanes.shots(state, new), state.ideal)
        scaling.check_bounded(self.engine, shots, shots.weights.argmax(axis=1))
        seen = np.sort(np.concatenate([state.seen, new.key + scramble(new.ray)]), kind="stable")
        state = state._replace(queue=rows(queue, ~now), seen=seen, rugged=state.rugged or bool(shots.stiffness.any()))
        if state.rugged:
            draw_in(self.engine, shots)
        if self.engine.rows and level.shakes:
            new = self._with_trespassers(state, new, shots)
        new = self.lanes.solved(state, new, shots)
        return self._admit(state, new, level), points_of(new)

    def _with_trespassers(self, state: State, new: Entries, shots: Shot) -> Entries:
        """Moves that would lead their ray but just miss the constraints walk on, since a second swap may mend that."""
        t = (self.lanes.scaled(state, shots.soft) - shots.anchor).max(axis=1)
        tempting = (shots.miss > 0) & (new.tribe == 0) & (t < bars(state.beams, new.ray, 1))
        tempting &= places(np.where(tempting, new.ray, -1), shots.miss) < np.where(
            new.ray < self.engine.m, MOVES, _TRESPASSERS
        )
        return new._replace(tribe=np.where(tempting, _TRIBES * (state.turn + 1) - np.cumsum(tempting), new.tribe))

    def _admit(self, state: State, new: Entries, level: Level) -> State:
        """Put solved entries in their beams, and offer the good ones to neighbouring rays."""
        old, calm = state.beams, state.calm.copy()
        gain = bars(old, new.ray, 1) - new.t
        trapped = state.trapped or bool(((gain > _TRAP) & (calm[new.ray] > 0)).any())
        calm[new.ray[gain > (self.margin if self.engine.m == 1 else _STIR)]] = 0
        walked = rows(new, (new.tribe != 0) & (new.t < bars(old, beam_of(new), 1) - self.margin))
        beams = join(new._replace(tribe=0 * new.tribe, expanded=new.tribe != 0), old, walked)
        # A newcomer must win by more than rounding, or equal supports would displace each other for ever.
        handicap = self.margin * (1 if state.rugged else 0.01)
        score, group = beams.t + (np.arange(len(beams.t)) < len(new.t)) * handicap, beam_of(beams)
        single = ~repeated(beams, score, _SAME_MINIMUM)
        place = np.where(single, places(np.where(single, group, len(calm)), score), level.beam)
        leads, beams = place[: len(new.t)] == 0, rows(beams, place < np.where(group < 0, 1, level.beam))
        # On a convex front, the tangent at a solved point bounds its support's t on any other ray.
        near = state.neighbours[new.ray]
        tangents = (new.weights[:, None] * (self.lanes.scaled(state, new.f)[:, None] - state.anchors[near])).sum(axis=2)
        hopeful = (near >= self.engine.m) & (tangents < bars(beams, near, 1) - self.margin) & (level.beam > 1)
        source, side = np.nonzero((leads & (new.miss == 0))[:, None] | (hopeful & (new.tribe == 0)[:, None]))
        offers = sent(rows(new, source), near[source, side])
        return state._replace(beams=beams, calm=calm, trapped=trapped, queue=join(state.queue, offers))

    def _propose(self, state: State, parents: Entries, steps: Any, rng: np.random.Generator, broad: Any = 0) -> Entries:
        """The parents' best single moves, or with `steps` the finds of their tabu searches."""
        engine, seeds = self.engine, rng.integers(MOST_INTEGER, size=len(parents.t))
        index, z, change = moves.proposals(
            engine,
            self.diagonals,
            self.lanes.shots(state, parents),
            seeds,
            steps + 0 * seeds,
            broad + 0 * seeds,
        )
        if engine.kinked or engine.rows:
            change = np.where(change > 0, _DOUBT * change, change)
        source, place = np.nonzero(np.isfinite(change) & np.isfinite(z).all(axis=2))
        index, z, children = index[source, place], z[source, place], rows(parents, source)
        key = keys(engine.feasible, index, z) + children.basin
        t = children.t + change[source, place]
        # A move that promises to end a miss is worth trying, however good the feasible entries are.
        mends = (children.miss > 0) & (change[source, place] < -_MENDED * children.miss) & (place < _WALKER_MOVES)
        return children._replace(index=index, z=z, key=key, t=np.where(mends, -np.inf, t))

    def _expand(self, state: State, level: Level, rng: np.random.Generator) -> State:
        waiting = ~state.beams.expanded
        if level.moves and level.focused:
            waiting &= crossings(state)[state.beams.ray]
        if not level.moves or not waiting.any():
            return state
        walking = (state.beams.tribe != 0) & bool(level.tabu)
        which = np.concatenate([np.flatnonzero(waiting & walking), np.flatnonzero(waiting & ~walking)])
        steps = np.where(walking[which], tabu_steps(self.engine) // _WALKER_TABU_SHARE + 1, level.stride)
        queue = join(state.queue, self._propose(state, rows(state.beams, which), steps, rng))
        return state._replace(beams=state.beams._replace(expanded=state.beams.expanded | waiting), queue=queue)

    def _shake(self, state: State, level: Level, rng: np.random.Generator) -> State:
        """Look for supports that no chain of improving swaps leads to."""
        engine, beams, queue = self.engine, state.beams, [state.queue]
        best = leaders(beams)
        # A ray's elite are its leader and the best places where earlier walkers ended.
        elite = join(best, rows(beams, beams.tribe != 0))
        elite = rows(elite, places(elite.key + scramble(elite.ray), elite.t) == 0)
        elite = rows(elite, places(elite.ray, elite.t) < _ELITE)
        elite = rows(elite, np.argsort(elite.ray, kind="stable"))
        best = rows(best, ((state.calm < level.shakes) & (crossings(state) if level.focused else True))[best.ray])
        turns = np.repeat(np.arange(len(best.t)), np.where(best.ray < engine.m, _END_TURNS, 1))
        if level.tabu and len(turns):
            parents = rows(best, np.repeat(turns, level.tabu))
            queue.append(self._propose(state, parents, tabu_steps(engine), rng))
        doubted = engine.rows or not (engine.program.quadratic or engine.kinked)
        if level.moves and doubted and not state.level and len((ends := rows(best, best.ray < engine.m)).t):
            # An end may lie far out, where the curvature has faded, and a variable gains much more than is predicted.
            each = np.arange(len(ends.t) * BROAD_PARTS)
            untrusted = self._propose(state, rows(ends, each // BROAD_PARTS), 0, rng, 1 + each % BROAD_PARTS)
            queue.append(sent(untrusted, untrusted.ray))
        if level.walkers and len(turns):
            ray = best.ray[np.resize(rng.permutation(turns), -(-level.walkers * len(best.t) // len(state.anchors)))]
            among = np.searchsorted(elite.ray, ray), np.searchsorted(elite.ray, ray, "right")
            parents, mates = rows(elite, rng.integers(*among)), rows(elite, rng.integers(*among))
            index, z = starting.project(engine, offspring(engine, parents, mates, state.rugged, rng))
            # Fresh starts on one support may reach different minima, so no walker's first solve counts as seen.
            tribe = 1 + np.arange(len(ray)) + _TRIBES * state.turn
            walkers = sent(parents, ray)._replace(index=index, z=z, key=scramble(-tribe), tribe=tribe)
            queue.append(in_new_basins(walkers, tribe + (state.level << 32)) if state.rugged else walkers)
        beams = join(rows(beams, beams.tribe == 0), rows(elite, elite.tribe != 0))
        return state._replace(beams=beams, queue=join(*queue), calm=state.calm + 1)

    def result(self, state: State) -> tuple[Cloud, bool]:
        """The front, and whether its points are stationary."""
        return result(self.lanes, state)
