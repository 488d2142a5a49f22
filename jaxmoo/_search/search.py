"""The support search: a beam of supports on each ray, improved by moves, neighbours and shakes."""

import dataclasses

import numpy as np

from .._engine import Cloud, extent, join, merge, nondominated, places, points_of, rows, scramble
from .beams import Entries, State, bars, beam_of, crossings, leaders, repeated, scaled, sent, waiting
from .levels import Level, for_rugged
from .rays import first_level, next_level
from .steps import Steps

_MAX_TURNS = 400  # rounds on one level; only rounding could keep a search going that long
_NARROW = 24  # entries; a round with no more costs as much as a wide one, so the next stage joins it
_ELITE = 8  # supports on each ray that walkers start from
_TRAP = 3e-4  # a shake that gains this much of the front's extent shows that swaps alone get trapped
_STIR = _TRAP / 10  # a gain that earns a ray its shakes again
_SAME_MINIMUM = 1e-5  # two basins on one support whose t differ by less are one
_MOST_REPEATS = 6
_UPHEAVAL, _NUDGE = 0.7, 1e-3  # changes in the extent's logarithm that call for new rays: on any level, and on the last


@dataclasses.dataclass
class Search:
    """The same for every kind of step."""

    steps: Steps

    def __post_init__(self) -> None:
        self.engine, self.levels, self.margin = self.steps.engine, self.steps.levels, self.steps.margin

    def begin(self, found: Cloud, rng: np.random.Generator) -> State:
        """The first level, on the front that the earlier stages found."""
        return first_level(self.steps, found, rng)

    def finished(self, state: State) -> bool:
        return state.level == len(self.levels)

    def share(self, state: State) -> float | None:
        """How much of the search is done, if its levels have budgets that tell."""
        budgets = [level.budget for level in self.levels]
        if not np.isfinite(sum(budgets)) or self.finished(state):
            return None
        return (sum(budgets[: state.level]) + min(state.spent, budgets[state.level])) / sum(budgets)

    def advance(self, state: State, found: Cloud, rng: np.random.Generator) -> tuple[State, Cloud]:
        """One round, and the points that it solved."""
        level, solved = self.levels[state.level], rows(found, slice(0))
        if state.rugged and level.shakes:
            level = for_rugged(level)
        elif not state.trapped and self.engine.m > 1:  # until a shake has paid, one light shake is enough
            level = level._replace(shakes=min(level.shakes, 1), walkers=level.walkers // (3 if level.tabu else 1))
        state = self._pruned(state, level)
        busy, shaken = len(queued := waiting(state)), not level.shakes or state.calm.min() >= level.shakes
        spent = state.turn >= _MAX_TURNS or (state.spent >= level.budget and np.isin(queued, state.beams.ray).all())
        narrow = state.turn > 1 and busy <= _NARROW and level.budget == np.inf  # a descent costs the same in any round
        # The next level takes up whatever is left to do, unless it only fills the front.
        overlaps = state.level + 2 < len(self.levels) and self.levels[state.level + 1].moves > 0
        if spent or (shaken and (not busy or (narrow and overlaps))) or (narrow and self._outgrown(state, _UPHEAVAL)):
            return self._next_level(state, found, rng), solved
        if not shaken and (not busy or (narrow and not state.hurried.any())):
            state = self._pruned(self._shake(state, level, rng), level)
        if len(waiting(state)):
            state, solved = self._solve(state, level, rng)
            state = self._expand(state, level, rng)
        return state._replace(turn=state.turn + 1), solved

    def _known(self, state: State) -> Cloud:
        best = leaders(rows(state.beams, state.beams.miss == 0))
        return merge(rows(best, nondominated(scaled(state, best.f, self.engine.eps))))

    def _outgrown(self, state: State, growth: float) -> bool:
        """Whether the front's extent has changed by so much that the rays, which missed part of it, are laid again.

        A level with a budget is not paid for twice.
        """
        if self.engine.m == 1 or state.repeats >= _MOST_REPEATS or self.levels[state.level].budget < np.inf:
            return False
        known = self._known(state)
        return bool(len(known.f) and np.abs(np.log(extent(known.f) / state.span)).max() > growth)

    def _next_level(self, state: State, found: Cloud, rng: np.random.Generator) -> State:
        """Measure the front anew, and lay rays over it."""
        state = state._replace(beams=rows(state.beams, state.beams.miss == 0))
        if not len(state.beams.t):
            return state._replace(level=len(self.levels))
        state = self.steps.with_ends(state)
        known, last = self._known(state), state.level + 1 == len(self.levels)
        again = self._outgrown(state, _NUDGE if last and self.engine.m == 2 else _UPHEAVAL)
        if last and not again:
            return state._replace(level=len(self.levels))
        number, state = state.level + (not again), state._replace(repeats=state.repeats + bool(again))
        return next_level(self.steps, state, known, found, number, rng)

    def _pruned(self, state: State, level: Level) -> State:
        """Keep in the queue, best first, what is new and may still enter its beam."""
        queue = state.queue
        pairs = queue.key + scramble(queue.ray)
        seen = np.append(state.seen, np.uint64(0))[np.searchsorted(state.seen, pairs)] == pairs
        hopeful = np.flatnonzero(~seen & (queue.t < bars(state.beams, beam_of(queue), level.beam) - self.margin))
        hopeful = hopeful[np.argsort(queue.t[hopeful], kind="stable")]
        return state._replace(queue=rows(queue, hopeful[np.sort(np.unique(pairs[hopeful], return_index=True)[1])]))

    def _solve(self, state: State, level: Level, rng: np.random.Generator) -> tuple[State, Cloud]:
        """Solve the most promising of the queue."""
        new = rows(state.queue, now := self.steps.chosen(state, level))
        seen = np.sort(np.concatenate([state.seen, new.key + scramble(new.ray)]), kind="stable")
        state, new = self.steps.solve(state._replace(queue=rows(state.queue, ~now), seen=seen), new, level, rng)
        return self._admit(state, new, level), points_of(new)

    def _admit(self, state: State, new: Entries, level: Level) -> State:
        """Put solved entries in their beams, and offer the good ones to neighbouring rays."""
        old, calm = state.beams, state.calm.copy()
        gain = np.where(state.hurried[new.ray] & (new.tribe == 0), 0, bars(old, new.ray, 1) - new.t)
        trapped = state.trapped or bool(((gain > _TRAP) & (calm[new.ray] > 0) & ~state.hurried[new.ray]).any())
        calm[new.ray[gain > (self.margin if self.engine.m == 1 else _STIR)]] = 0
        walked = rows(new, (new.tribe != 0) & (new.t < bars(old, beam_of(new), 1) - self.margin))
        beams = join(new._replace(tribe=0 * new.tribe, expanded=new.tribe != 0), old, walked)
        handicap = self.margin if state.rugged else self.steps.handicap
        score, group = beams.t + (np.arange(len(beams.t)) < len(new.t)) * handicap, beam_of(beams)
        single = ~repeated(beams, score, _SAME_MINIMUM)
        place = np.where(single, places(np.where(single, group, len(calm)), score), level.beam)
        leads, beams = place[: len(new.t)] == 0, rows(beams, place < np.where(group < 0, 1, level.beam))
        # On a convex front, the tangent at a solved point bounds its support's t on any other ray.
        near, unit = state.neighbours[new.ray], scaled(state, new.f, self.engine.eps)
        tangents = (new.weights[:, None] * (unit[:, None] - state.anchors[near])).sum(axis=2)
        hopeful = (near >= self.engine.m) & (tangents < bars(beams, near, 1) - self.margin) & (level.beam > 1)
        source, side = np.nonzero((leads & (new.miss == 0))[:, None] | (hopeful & (new.tribe == 0)[:, None]))
        offers = sent(rows(new, source), near[source, side])
        return state._replace(beams=beams, calm=calm, trapped=trapped, queue=join(state.queue, offers))

    def _expand(self, state: State, level: Level, rng: np.random.Generator) -> State:
        fresh = ~state.beams.expanded
        if level.moves and level.focused:
            fresh &= crossings(state)[state.beams.ray] | (state.beams.tribe != 0)
        if not level.moves or not fresh.any():
            return state
        queue = join(state.queue, self.steps.moves(state, rows(state.beams, fresh), level, rng))
        return state._replace(beams=state.beams._replace(expanded=state.beams.expanded | fresh), queue=queue)

    def _shake(self, state: State, level: Level, rng: np.random.Generator) -> State:
        """Look for supports that no chain of improving swaps leads to."""
        beams = state.beams
        best = leaders(beams)
        # A ray's elite are its leader and the best places where earlier walkers ended.
        elite = join(best, rows(beams, beams.tribe != 0))
        elite = rows(elite, places(elite.key + scramble(elite.ray), elite.t) == 0)
        elite = rows(elite, places(elite.ray, elite.t) < _ELITE)
        elite = rows(elite, np.argsort(elite.ray, kind="stable"))
        best = rows(best, ((state.calm < level.shakes) & (crossings(state) if level.focused else True))[best.ray])
        queue = join(state.queue, self.steps.shakes(state, best, elite, level, rng)) if len(best.t) else state.queue
        alive = np.isin(beams.tribe, [0, *state.queue.tribe, *state.stragglers.entries.tribe])
        beams = join(rows(beams, alive), rows(elite, ~np.isin(elite.tribe, beams.tribe[alive])))
        hurried = np.isin(np.arange(len(state.calm)), waiting(state))
        return state._replace(beams=beams, queue=queue, calm=state.calm + 1, hurried=hurried)
