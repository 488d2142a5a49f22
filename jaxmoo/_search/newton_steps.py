"""Newton's method as the search's kind of step: exact solves, predicted swaps, tabu searches and walkers."""

import dataclasses

import numpy as np

from .._common import RUNNING
from .._engine import Cloud, Engine, join, places, rows, scramble
from .._local import Shot, newton, scaling, starting
from . import ends, moves, rays
from .beams import Entries, State, Stragglers, bars, beam_of, in_new_basins, scaled, sent
from .levels import Level, tabu_steps
from .ray_lanes import RayLanes
from .steps import Rays
from .swaps import BROAD_PARTS, MOVES
from .walkers import draw_in, offspring

_LEFT_BEHIND = 0.2, 12  # the share of the lanes in a round, and the most, that are slowest and go on in the next
_MARGIN, _MARGIN_ALONE = 1e-6, 1e-11  # the least gain worth a move; one objective's answer is a single point
_WALKER_TABU_SHARE = 8  # a walker searches at every step, so each search is this many times shorter
_TRESPASSERS = 2  # in a round, on a ray that is not an end
_END_TURNS = 3  # shakes of an end for each of another ray, since every other ray is laid between the ends
_CURVED_WALKERS = 2  # times as many at each end under nonlinear constraints, where about one in 30 finds a lone island
_TRIBES = 4096  # numbers for the walkers of one round


@dataclasses.dataclass
class NewtonSteps:
    """`diagonals` (m, n) are in the engine's units."""

    engine: Engine
    levels: list[Level]
    diagonals: np.ndarray

    def __post_init__(self) -> None:
        self.lanes = RayLanes(self.engine, self.levels)
        self.margin = max(_MARGIN if self.engine.m > 1 else _MARGIN_ALONE, 16 * self.engine.eps)
        self.handicap = self.margin / 100

    def rays(self, known: np.ndarray, found: np.ndarray, number: int, rng: np.random.Generator) -> Rays:
        return rays.even(found if number else known, self.levels[number], rng)

    def chosen(self, state: State, level: Level) -> np.ndarray:
        return moves.promising(state.queue, level)

    def solve(self, state: State, new: Entries, level: Level, rng: np.random.Generator) -> tuple[State, Entries]:
        lanes = join(state.stragglers, Stragglers(new, newton.with_rows(self.engine, self.lanes.shots(state, new))))
        left = min(int(_LEFT_BEHIND[0] * len(lanes.shots.z)), _LEFT_BEHIND[1]) if state.turn and level.moves else 0
        newton.run(self.engine, lanes.shots, state.ideal, left)
        going = lanes.shots.status == RUNNING
        state, (new, shots) = state._replace(stragglers=rows(lanes, going)), rows(lanes, ~going)
        scaling.check_bounded(self.engine, shots, shots.weights.argmax(axis=1))
        state = state._replace(rugged=state.rugged or bool(shots.stiffness.any()))
        if state.rugged:
            draw_in(self.engine, shots)
        if self.engine.rows and level.shakes:
            new = self._with_trespassers(state, new, shots)
        return state, self.lanes.solved(state, new, shots)

    def _with_trespassers(self, state: State, new: Entries, shots: Shot) -> Entries:
        """Moves that would lead their ray but just miss the constraints walk on, since a second swap may mend that."""
        t = (scaled(state, shots.soft, self.engine.eps) - shots.anchor).max(axis=1)
        tempting = (shots.miss > 0) & (new.tribe == 0) & (t < bars(state.beams, new.ray, 1))
        allowed = np.where(new.ray < self.engine.m, MOVES, _TRESPASSERS)
        tempting &= places(np.where(tempting, new.ray, -1), shots.miss) < allowed
        return new._replace(tribe=np.where(tempting, _TRIBES * (state.turn + 1) - np.cumsum(tempting), new.tribe))

    def _predicted(
        self, state: State, parents: Entries, level: Level, wishes: moves.Wishes, rng: np.random.Generator
    ) -> Entries:
        room = bars(state.beams, beam_of(parents), level.beam) - self.margin - parents.t
        return moves.predicted(
            self.engine, self.diagonals, parents, self.lanes.shots(state, parents), room, wishes, rng
        )

    def moves(self, state: State, parents: Entries, level: Level, rng: np.random.Generator) -> Entries:
        walking = (parents.tribe != 0) & bool(level.tabu)
        steps = np.where(walking, tabu_steps(self.engine) // _WALKER_TABU_SHARE + 1, level.stride)
        return self._predicted(state, parents, level, moves.Wishes(steps=steps), rng)

    def shakes(self, state: State, best: Entries, elite: Entries, level: Level, rng: np.random.Generator) -> Entries:
        engine, queue = self.engine, [rows(best, slice(0))]
        turns = np.repeat(np.arange(len(best.t)), np.where(best.ray < engine.m, _END_TURNS, 1))
        if level.tabu:
            parents = rows(best, np.repeat(turns, level.tabu))
            queue.append(self._predicted(state, parents, level, moves.Wishes(steps=tabu_steps(engine)), rng))
        doubted = engine.rows or not (engine.program.quadratic or engine.kinked)
        if level.moves and doubted and not state.level and len((last := rows(best, best.ray < engine.m)).t):
            # An end may lie far out, where the curvature has faded, and a variable gains much more than is predicted.
            each = np.arange(len(last.t) * BROAD_PARTS)
            wishes = moves.Wishes(broad=1 + each % BROAD_PARTS)
            untrusted = self._predicted(state, rows(last, each // BROAD_PARTS), level, wishes, rng)
            queue.append(sent(untrusted, untrusted.ray))
        if level.walkers:
            ray = best.ray[np.resize(rng.permutation(turns), -(-level.walkers * len(best.t) // len(state.anchors)))]
            if engine.limits:
                # Constraints break the supports into islands. A ray in the middle is shown them by its neighbours on
                # both sides, but an end may lie on one that no chain of better supports leads to.
                more = level.walkers * (1 if engine.limits.linear else _CURVED_WALKERS)
                ray = np.append(ray, best.ray[best.ray < engine.m].repeat(more))
            queue.append(self._walkers(state, elite, ray, rng))
        return join(*queue)

    def _walkers(self, state: State, elite: Entries, ray: np.ndarray, rng: np.random.Generator) -> Entries:
        among = np.searchsorted(elite.ray, ray), np.searchsorted(elite.ray, ray, "right")
        parents, mates = rows(elite, rng.integers(*among)), rows(elite, rng.integers(*among))
        index, z = starting.project(self.engine, offspring(self.engine, parents, mates, state.rugged, rng))
        # Fresh starts on one support may reach different minima, so no walker's first solve counts as seen.
        tribe = 1 + np.arange(len(ray)) + _TRIBES * state.turn
        walkers = sent(parents, ray)._replace(index=index, z=z, key=scramble(-tribe), tribe=tribe)
        return in_new_basins(walkers, tribe + (state.level << 32)) if state.rugged else walkers

    def with_ends(self, state: State) -> State:
        # The lanes may have met no negative curvature by luck, so any curved problem has its ends followed once.
        curved = not (self.engine.program.quadratic or self.engine.kinked)
        doubted = (state.rugged or (curved and not state.level)) and self.engine.m > 1
        return ends.with_true_ends(self.lanes, state) if doubted else state

    def result(self, state: State, found: Cloud) -> tuple[Cloud, bool]:
        return ends.result(self.lanes, state)
