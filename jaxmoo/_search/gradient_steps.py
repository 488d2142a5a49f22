"""First-order descents as the search's kind of step. A move lets many variables in, and prunes as many again."""

import dataclasses
from typing import Any

import numpy as np

from .._common import CONVERGED
from .._descent import FRESH, TRACE, WIDEST_BLUR, Aim, Descents, Trips, lengths
from .._engine import Cloud, join, merge, places, points_of, rows, scramble
from .._local import newton, scaling
from . import moves, rays
from .beams import Entries, State, bars, keys, leaders, sent
from .descent_levels import for_descents, predicts
from .dust import without_dust
from .levels import Level, tabu_steps
from .steps import Rays

_MARGIN, _MARGIN_ALONE = 3e-5, 1e-6
_ROUND_WORK = 2e10  # a second or two
_FEWEST_LANES, _FIRST_LANES = 8, 64  # in a round: of any kind, and of rays that have no point yet
_DENSE = 100  # rays, from which a level fills the front
_SPARSE_SHARES, _DENSE_SHARES = (0.4, 0.15), (0.1, 0.5)  # of the rays that go where it turns, and that go evenly
_LEAST_OPENING = 0.1  # of s
_JITTER = 2.0  # over √s, since a large support has many variables that noise would misplace
_SPLICE_PACES, _REFIT_PACES = (0.3, 1.0), (0.03, 0.1, 0.3)
_SPLICE_BLUR = 0.03
_SETTLED = 0.9  # the share of rays that must converge for the front to count as converged


@dataclasses.dataclass
class GradientSteps:
    """Each ray is one smooth function, and t is its level."""

    descents: Descents
    points: int

    def __post_init__(self) -> None:
        self.engine = self.descents.engine
        self.lengths = lengths(self.engine, self.descents.recipe)
        self.levels = for_descents(self.engine, self.points, self.lengths.patience)
        self.margin = self.handicap = max(_MARGIN if self.engine.m > 1 else _MARGIN_ALONE, 16 * self.engine.eps)

    def rays(self, known: np.ndarray, found: np.ndarray, number: int, rng: np.random.Generator) -> Rays:
        level = self.levels[number]
        if self.engine.m == 2:
            return rays.where_wrong(found, level.rays, *(_SPARSE_SHARES if level.rays < _DENSE else _DENSE_SHARES))
        return rays.even(found, level, rng)

    def _aim(self, state: State, ray: np.ndarray) -> Aim:
        anchors = np.where((ray < self.engine.m)[:, None], 0, state.anchors[ray])
        prices = np.maximum(state.tilts[ray], TRACE) / state.span
        return Aim(state.ideal + state.span * anchors, prices, state.reaches[ray])

    def _by_kind(self, entries: Entries, fresh: Any, splice: Any, refit: Any) -> np.ndarray:
        return np.select([entries.opening == FRESH, entries.opening > 0], [fresh, splice], refit)

    def chosen(self, state: State, level: Level) -> np.ndarray:
        """As many as a round's work pays for, by turns: each ray's best start, and then its shortest descents."""
        queue, ready = state.queue, moves.promising(state.queue, level._replace(moves=level.moves + 2))
        served, lengths = np.isin(queue.ray, state.beams.ray), self._by_kind(queue, *self.lengths[:3])
        merit = np.where(served, lengths, self._aim(state, queue.ray).at(queue.f)[0])
        turn = places(queue.ray, np.where(ready, merit, np.inf)) + served
        order = np.argsort(np.where(ready, turn, np.inf), kind="stable")[: ready.sum()]
        steps = min(_ROUND_WORK / self.engine.cost, level.budget / 3, level.budget - state.spent)
        paid = np.searchsorted(np.cumsum(lengths[order]), steps)
        count = max(paid - paid % _FEWEST_LANES, _FEWEST_LANES, min((turn == 0).sum(), _FIRST_LANES))
        return np.isin(np.arange(len(turn)), order[:count])

    def solve(self, state: State, new: Entries, level: Level, rng: np.random.Generator) -> tuple[State, Entries]:
        engine, k, aim = self.engine, len(new.t), self._aim(state, new.ray)
        trips = Trips(
            index=new.index,
            z=new.z,
            aim=aim,
            opening=new.opening,
            steps=self._by_kind(new, *self.lengths[:3]),
            pace=self._by_kind(new, 1.0, rng.choice(_SPLICE_PACES, k), rng.choice(_REFIT_PACES, k)),
            jitter=_JITTER / engine.feasible.s**0.5 * rng.random(k),
            blur=self._by_kind(new, WIDEST_BLUR, _SPLICE_BLUR, level.blur),
            least_blur=np.full(k, level.blur),
        )
        ended = self.descents.run(trips, rng)
        scaling.check_bounded(engine, ended, aim.prices.argmax(axis=1))
        t, slopes = aim.at(ended.f)
        solved = new._replace(
            **points_of(ended)._asdict(),
            weights=slopes * state.span,
            key=keys(engine.feasible, ended.index, ended.z),
            opening=0 * new.opening,
            t=t,
            converged=ended.status == CONVERGED,
            expanded=np.zeros(k, bool),
        )
        return state._replace(spent=state.spent + int(ended.steps.sum())), rows(solved, np.isfinite(t))

    def _opened(self, parents: Entries, opening: np.ndarray, rng: np.random.Generator) -> Entries:
        """They may end on any support, so each gets a key that has not been seen."""
        key = scramble(rng.integers(2**62, size=len(opening)))
        return sent(parents, parents.ray)._replace(opening=opening, key=key)

    def _splices(self, parents: Entries, rng: np.random.Generator) -> Entries:
        if not (most := self.descents.room):
            return rows(parents, slice(0))
        least = min(max(1, _LEAST_OPENING * self.engine.feasible.s), most)
        opening = np.exp(rng.uniform(np.log(least), np.log(most + 1), len(parents.t)))
        return self._opened(parents, np.clip(opening.astype(int), 1, most), rng)

    def _swaps(self, state: State, parents: Entries, level: Level, steps: int, rng: np.random.Generator) -> Entries:
        """Single moves and tabu searches on the quadratic model, where that is cheap."""
        if not predicts(self.engine):
            return rows(parents, slice(0))
        weights = parents.weights / (whole := parents.weights.sum(axis=1))[:, None]
        blend = np.eye(self.engine.m) / state.span * whole[:, None, None]
        shots = newton.begin(parents.index, parents.z, blend, 0 * weights, weights, 0, blurs=(level.blur, level.blur))
        room = bars(state.beams, parents.ray, level.beam) - self.margin - parents.t
        diagonals = self.descents.recipe.diagonals
        return moves.predicted(self.engine, diagonals, parents, shots, room, moves.Wishes(steps=steps), rng)

    def moves(self, state: State, parents: Entries, level: Level, rng: np.random.Generator) -> Entries:
        splices = self._splices(rows(parents, np.repeat(np.arange(len(parents.t)), level.moves)), rng)
        return join(splices, self._swaps(state, parents, level, tabu_steps(self.engine) * level.tabu, rng))

    def shakes(self, state: State, best: Entries, elite: Entries, level: Level, rng: np.random.Generator) -> Entries:
        count = -(-level.walkers * len(best.t) // len(state.anchors))
        fresh = self._opened(rows(best, np.resize(rng.permutation(len(best.t)), count)), np.full(count, FRESH), rng)
        return join(fresh, self.moves(state, best, level, rng))

    def with_ends(self, state: State) -> State:
        return state

    def result(self, state: State, found: Cloud) -> tuple[Cloud, bool]:
        """A descent is too dear to waste, so every point that any has reached competes."""
        best = leaders(state.beams)
        points, blur = points_of(best), self.levels[-1].blur
        if self.engine.kinked and len(best.t):
            points = without_dust(self.engine, points, best.weights, state.span, blur)
        return merge(points, found), bool(len(best.t) and best.converged.mean() >= _SETTLED)
