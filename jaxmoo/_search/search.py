"""The support search: a beam of supports on each ray, improved by predicted swaps, neighbours and shakes."""

import dataclasses

import numpy as np

from .._common import RUNNING
from .._engine import (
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
from .beams import (
    Entries,
    State,
    Stragglers,
    bars,
    beam_of,
    crossings,
    in_new_basins,
    keys,
    leaders,
    repeated,
    sent,
    waiting,
)
from .ends import result, with_true_ends
from .levels import Level, for_rugged, tabu_steps
from .ray_lanes import RayLanes
from .rays import first_level, next_level
from .swaps import BROAD_PARTS, MOVES
from .walkers import draw_in, offspring

_MAX_TURNS = 400  # rounds on one level; only rounding could keep a search going that long
_NARROW = 24  # entries; a round with no more costs as much as a wide one, so the next stage joins it
_LEFT_BEHIND = 0.2  # of the lanes in a round: the slowest go on in the next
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
_CURVED_WALKERS = 2  # times as many at each end under nonlinear constraints, where about one in 30 finds a lone island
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
        busy, spent = len(waiting(state)), state.turn >= _MAX_TURNS
        narrow, shaken = state.turn > 1 and busy <= _NARROW, not level.shakes or state.calm.min() >= level.shakes
        # The next level takes up whatever is left to do, unless it only fills the front.
        overlaps = state.level + 2 < len(self.levels) and self.levels[state.level + 1].moves > 0
        if spent or (shaken and (not busy or (narrow and overlaps))) or (narrow and self._outgrown(state, _UPHEAVAL)):
            return self._next_level(state, found, rng), solved
        if not shaken and (not busy or (narrow and not state.hurried.any())):
            state = self._pruned(self._shake(state, level, rng), level)
        if len(waiting(state)):
            state, solved = self._solve(state, level)
            state = self._expand(state, level, rng)
        return state._replace(turn=state.turn + 1), solved

    def _known(self, state: State) -> Cloud:
        best = leaders(rows(state.beams, state.beams.miss == 0))
        return merge(rows(best, nondominated(self.lanes.scaled(state, best.f))))

    def _outgrown(self, state: State, growth: float) -> bool:
        """Whether the front's extent has changed by so much that the rays, which missed part of it, are laid again."""
        if self.engine.m == 1 or state.repeats >= _MOST_REPEATS or not len((known := self._known(state)).f):
            return False
        return bool(np.abs(np.log(extent(known.f) / state.span)).max() > growth)

    def _next_level(self, state: State, found: Cloud, rng: np.random.Generator) -> State:
        """Measure the front anew, and lay rays over it."""
        state = state._replace(beams=rows(state.beams, state.beams.miss == 0))
        if not len(state.beams.t):
            return state._replace(level=len(self.levels))
        # The lanes may have met no negative curvature by luck, so any curved problem has its ends followed once.
        curved = not (self.engine.program.quadratic or self.engine.kinked)
        if (state.rugged or (curved and not state.level)) and self.engine.m > 1:
            state = with_true_ends(self.lanes, state)
        known, last = self._known(state), state.level + 1 == len(self.levels)
        again = self._outgrown(state, _NUDGE if last and self.engine.m == 2 else _UPHEAVAL)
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
        seen = np.sort(np.concatenate([state.seen, new.key + scramble(new.ray)]), kind="stable")
        lanes = join(state.stragglers, Stragglers(new, newton.with_rows(self.engine, self.lanes.shots(state, new))))
        left = min(int(_LEFT_BEHIND * len(lanes.shots.z)), _NARROW // 2) if state.turn and level.moves else 0
        newton.run(self.engine, lanes.shots, state.ideal, left)
        going = lanes.shots.status == RUNNING
        state, (new, shots) = state._replace(stragglers=rows(lanes, going)), rows(lanes, ~going)
        scaling.check_bounded(self.engine, shots, shots.weights.argmax(axis=1))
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
        gain = np.where(state.hurried[new.ray] & (new.tribe == 0), 0, bars(old, new.ray, 1) - new.t)
        trapped = state.trapped or bool(((gain > _TRAP) & (calm[new.ray] > 0) & ~state.hurried[new.ray]).any())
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

    def _propose(
        self, state: State, level: Level, parents: Entries, wishes: moves.Wishes, rng: np.random.Generator
    ) -> Entries:
        """The parents' best single moves, and the finds of their tabu searches, if those may enter their beams."""
        engine, doubt = self.engine, _DOUBT if self.engine.kinked or self.engine.rows else 1
        room = bars(state.beams, beam_of(parents), level.beam) - self.margin - parents.t
        limit = np.where((parents.miss > 0) | (wishes.broad > 0), np.inf, np.where(room > 0, room / doubt, room))
        shots = self.lanes.shots(state, parents)
        source, index, z, change = moves.proposals(engine, self.diagonals, shots, wishes._replace(limit=limit), rng)
        children = rows(parents, source)
        key, t = keys(engine.feasible, index, z) + children.basin, children.t + np.where(change > 0, doubt, 1) * change
        if children.miss.any():  # a move that promises to end a miss is worth trying, however good the others are
            mends = (children.miss > 0) & (change < -_MENDED * children.miss) & (places(source, change) < _WALKER_MOVES)
            t = np.where(mends, -np.inf, t)
        return children._replace(index=index, z=z, key=key, t=t)

    def _expand(self, state: State, level: Level, rng: np.random.Generator) -> State:
        fresh, walking = ~state.beams.expanded, state.beams.tribe != 0
        if level.moves and level.focused:
            fresh &= crossings(state)[state.beams.ray] | walking
        if not level.moves or not fresh.any():
            return state
        steps = np.where(
            walking[fresh] & bool(level.tabu), tabu_steps(self.engine) // _WALKER_TABU_SHARE + 1, level.stride
        )
        queue = join(state.queue, self._propose(state, level, rows(state.beams, fresh), moves.Wishes(steps=steps), rng))
        return state._replace(beams=state.beams._replace(expanded=state.beams.expanded | fresh), queue=queue)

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
            queue.append(self._propose(state, level, parents, moves.Wishes(steps=tabu_steps(engine)), rng))
        doubted = engine.rows or not (engine.program.quadratic or engine.kinked)
        if level.moves and doubted and not state.level and len((ends := rows(best, best.ray < engine.m)).t):
            # An end may lie far out, where the curvature has faded, and a variable gains much more than is predicted.
            each = np.arange(len(ends.t) * BROAD_PARTS)
            untrusted = self._propose(
                state, level, rows(ends, each // BROAD_PARTS), moves.Wishes(broad=1 + each % BROAD_PARTS), rng
            )
            queue.append(sent(untrusted, untrusted.ray))
        if level.walkers and len(turns):
            ray = best.ray[np.resize(rng.permutation(turns), -(-level.walkers * len(best.t) // len(state.anchors)))]
            if engine.limits:
                # Constraints break the supports into islands. A ray in the middle is shown them by its neighbours on
                # both sides, but an end may lie on one that no chain of better supports leads to.
                more = level.walkers * (1 if engine.limits.linear else _CURVED_WALKERS)
                ray = np.append(ray, best.ray[best.ray < engine.m].repeat(more))
            among = np.searchsorted(elite.ray, ray), np.searchsorted(elite.ray, ray, "right")
            parents, mates = rows(elite, rng.integers(*among)), rows(elite, rng.integers(*among))
            index, z = starting.project(engine, offspring(engine, parents, mates, state.rugged, rng))
            # Fresh starts on one support may reach different minima, so no walker's first solve counts as seen.
            tribe = 1 + np.arange(len(ray)) + _TRIBES * state.turn
            walkers = sent(parents, ray)._replace(index=index, z=z, key=scramble(-tribe), tribe=tribe)
            queue.append(in_new_basins(walkers, tribe + (state.level << 32)) if state.rugged else walkers)
        alive = np.isin(beams.tribe, [0, *state.queue.tribe, *state.stragglers.entries.tribe])
        beams = join(rows(beams, alive), rows(elite, ~np.isin(elite.tribe, beams.tribe[alive])))
        hurried = np.isin(np.arange(len(state.calm)), waiting(state))
        return state._replace(beams=beams, queue=join(*queue), calm=state.calm + 1, hurried=hurried)

    def result(self, state: State) -> tuple[Cloud, bool]:
        """The front, and whether its points are stationary."""
        return result(self.lanes, state)
