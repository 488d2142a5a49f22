"""First-order descents as the search's kind of step. A move lets many variables in, and prunes as many again."""

import dataclasses

import numpy as np

from .._common import CONVERGED, log
from .._descent import FRESH, TRACE, Aim, Descents, Trips
from .._descent.descents import K
from .._engine import WIDE_BLUR, Cloud, Engine, join, merge, places, points_of, rows, scramble, within
from .._local import newton, pool_size, scaling
from . import moves, rays
from .beams import Entries, State, bars, keys, leaders, scaled, sent
from .levels import Level
from .steps import Rays

_MARGIN = 2e-5
_ROUND_WORK = 2e10
_SETTLED = 0.9


def lengths(engine: Engine, paced: bool) -> tuple[int, int, int]:
    """Steps of a fresh descent, of a splice, and of one on a fixed support."""
    if paced:
        return int(K("AF", 1500)), int(K("AS", 500)), int(K("AR", 60))
    return int(K("LF", 400)), int(K("LS", 100)), int(K("LR", 60))


def plan(engine: Engine, points: int, paced: bool) -> list[Level]:
    m, total = engine.m, K("B", 80000)
    coarse, medium, fine = (6, 20, 60) if m == 2 else (4 * m, 16 * m, 64 * m)
    if m == 1:
        return [Level(0, 2, 4, walkers=4, shakes=6, blur=1e-4, budget=total / 2)]
    return [
        Level(coarse, 1, 1, walkers=coarse, shakes=4, budget=0.3 * total, blur=K("B0", 1e-2)),
        Level(medium, 1, 1, walkers=medium // 4, shakes=3, budget=0.35 * total, blur=K("B1", 3e-3)),
        Level(fine, 1, 1, shakes=0, budget=0.15 * total, blur=K("B2", 1e-3)),
        Level(min(points, 400) if m == 2 else points, 1, 0, budget=0.2 * total, blur=K("B2", 1e-3)),
    ]


@dataclasses.dataclass
class GradientSteps:
    descents: Descents
    points: int

    def __post_init__(self) -> None:
        self.engine, self.paced = self.descents.engine, self.descents.recipe.rate > 0
        self.levels = plan(self.engine, self.points, self.paced)
        self.margin = max(_MARGIN, 16 * self.engine.eps)
        self.predicts = bool(K("PRED", 0))

    def rays(self, known: np.ndarray, found: np.ndarray, number: int, rng: np.random.Generator) -> Rays:
        level = self.levels[number]
        if self.engine.m == 2:
            return rays.where_wrong(found, level.rays, K("TAN", 0.5) if level.moves else 0.2)
        return rays.even(found, level, rng)

    def _aim(self, state: State, ray: np.ndarray) -> Aim:
        anchors = np.where((ray < self.engine.m)[:, None], 0, state.anchors[ray])
        prices = np.maximum(state.tilts[ray], TRACE) / state.span
        return Aim(state.ideal + state.span * anchors, prices, state.reaches[ray])

    def _steps(self, entries: Entries) -> np.ndarray:
        fresh, splice, refit = lengths(self.engine, self.paced)
        return np.select([entries.opening == FRESH, entries.opening > 0], [fresh, splice], refit)

    def chosen(self, state: State, level: Level) -> np.ndarray:
        """Each ray's best start comes before any ray's second, and a round takes what its share of work pays for."""
        queue, served = state.queue, np.isin(state.queue.ray, state.beams.ray)
        ready = moves.promising(queue, level._replace(moves=3))
        turn = places(queue.ray, np.where(ready, self._aim(state, queue.ray).at(queue.f)[0], np.inf)) + served
        order = np.argsort(np.where(ready, turn, np.inf), kind="stable")[: ready.sum()]
        most = max(min(_ROUND_WORK / self.engine.cost, level.budget / 4, level.budget - state.spent), 0)
        count = max(np.searchsorted(np.cumsum(self._steps(queue)[order]), most) // 8 * 8, 8)
        count = max(count, min((turn == 0).sum(), 64))
        return np.isin(np.arange(len(turn)), order[:count])

    def solve(self, state: State, new: Entries, level: Level, rng: np.random.Generator) -> tuple[State, Entries]:
        engine, k, aim = self.engine, len(new.t), self._aim(state, new.ray)
        pace = np.select([new.opening == FRESH, new.opening > 0], [1, rng.choice([K("P1", 0.3), K("P2", 1)], k)], K("P0", 0)) * self.paced
        blur = np.where(new.opening == FRESH, K("WB", 0.1), np.where(new.opening > 0, K("SB", 0.03), level.blur))
        tol = np.full(k, K("TOL", 1e-6))
        trips = Trips(new.index, new.z, aim, new.opening, self._steps(new), pace, blur, np.full(k, level.blur), tol)
        ended = self.descents.run(trips, rng)
        scaling.check_bounded(engine, ended, aim.prices.argmax(axis=1))
        t, slopes = aim.at(ended.f)
        if log.isEnabledFor(10):
            gain = bars(state.beams, new.ray, 1) - t
            kinds = {"fresh": new.opening == FRESH, "splice": (new.opening > 0) & (new.opening < FRESH), "refit": (new.opening == 0) & (new.t == -np.inf), "pred": new.t > -np.inf}
            log.debug("L%d t%d spent %d q%d %s", state.level, state.turn, state.spent, len(state.queue.t), " ".join(
                f"{name} {own.sum()}x{ended.steps[own].mean():.0f} won {(gain[own] > self.margin).sum()} sum {gain[own & (gain > 0) & (gain < np.inf)].sum():.1e} nan {np.isnan(t[own]).sum()} |" for name, own in kinds.items() if own.any()))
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
        return sent(parents, parents.ray)._replace(opening=opening, key=scramble(rng.integers(2**62, size=len(opening))))

    def _splices(self, parents: Entries, rng: np.random.Generator) -> Entries:
        feasible = self.engine.feasible
        most = len(feasible.members) - feasible.s
        most = most if self.paced or self.descents.narrow == self.engine.n else min(most, self.descents.room)
        least = max(1, feasible.s * K("LO", 0.1)) if not self.paced else min(most, feasible.s * K("ALO", 0.3))
        opening = np.exp(rng.uniform(np.log(least), np.log(max(most, least) + 1), len(parents.t))).astype(int)
        return self._opened(parents, np.minimum(opening, most), rng)

    def moves(self, state: State, parents: Entries, level: Level, rng: np.random.Generator) -> Entries:
        splices = self._splices(rows(parents, np.repeat(np.arange(len(parents.t)), level.moves)), rng)
        if not self.predicts:
            return splices
        weights = parents.weights / (whole := parents.weights.sum(axis=1))[:, None]
        blend = np.eye(self.engine.m) / state.span * whole[:, None, None]
        shots = newton.begin(parents.index, parents.z, blend, 0 * weights, weights, 0, blurs=(level.blur,) * 2)
        room = bars(state.beams, parents.ray, level.beam) - self.margin - parents.t
        diagonals = self.descents.recipe.diagonals
        return join(splices, moves.predicted(self.engine, diagonals, parents, shots, room, moves.Wishes(), rng))

    def shakes(self, state: State, best: Entries, elite: Entries, level: Level, rng: np.random.Generator) -> Entries:
        count = -(-level.walkers * len(best.t) // len(state.anchors))
        fresh = rows(best, np.resize(rng.permutation(len(best.t)), count))
        return join(self._opened(fresh, np.full(count, FRESH), rng), self._splices(best, rng))

    def with_ends(self, state: State) -> State:
        return state

    def result(self, state: State, found: Cloud) -> tuple[Cloud, bool]:
        best = leaders(state.beams)
        return merge(best, found), bool(len(best.t) and best.converged.mean() >= _SETTLED)
