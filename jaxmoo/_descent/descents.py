"""Batches of descents: the host lets variables in, calls a round of steps, and prunes between the rounds."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Call, Cloud, Engine, assign, cloud, join, rows, within
from .._local import FAR, first, outputs
from . import lbfgs, optimisers, pruning
from .aims import Aim
from .choice import Optimiser
from .lanes import Lane, Rule

K = lambda name, default: float(os.environ.get(name, default))

FRESH = np.iinfo(np.int32).max
"""The opening of a descent that leaves its point behind, and starts from a dense one."""

_HOLD, _PRUNED = K("HOLD", 0.15), K("PRUNED", 0.65)  # shares of a descent at which pruning begins and ends
_STRIDE = int(K("STRIDE", 10))  # steps in a round
_QUIET = 3  # steps in a row with no gain, after which a lane has converged
_OVERTIME = 10  # rounds for a lane whose pruning overflowed to finish it
_WIDEST_BLUR = K("WB", 0.1)
_CACHE = 3e5  # floats that the lanes of a call may hold, and stay in the processor's cache
_BLOCK_ENTRIES = 1.5e7  # in all lanes that are under way at once
_NARROWER = 3  # times; a working set that saves less than this is not worth a kernel of its own
_PASSING_TOL = K("PT", 1e-4)  # of the level, while a lane is still being pruned


class Recipe(NamedTuple):
    """What the pilots found, in the engine's units."""

    rate: float  # of Adam; 0 if L-BFGS does better
    size: float  # of a random start
    diagonals: np.ndarray  # (m, n) of the objectives' Hessians, as far as they are trusted


class Trips(NamedTuple):
    """Descents to be made, one to a row."""

    index: np.ndarray
    z: np.ndarray
    aim: Aim
    opening: np.ndarray  # units beyond s that come in at the start
    steps: np.ndarray  # the most that it takes
    pace: np.ndarray  # as a share of the recipe's rate; 0 asks for L-BFGS
    blur: np.ndarray  # the first
    least_blur: np.ndarray
    tol: np.ndarray


class Ended(NamedTuple):
    """Sparse points, with NaN for the values of those that failed."""

    index: np.ndarray
    z: np.ndarray
    f: np.ndarray
    status: np.ndarray
    steps: np.ndarray


@dataclasses.dataclass
class Descents:
    """`keep` is given what there is of a batch that is stopped."""

    engine: Engine
    recipe: Recipe
    optimiser: Optimiser | None = None
    keep: Callable[[Cloud], None] = lambda _: None

    @functools.cached_property
    def narrow(self) -> int:
        """The width of a working set with room for `room` more units; or n, if that would save little."""
        width = self.engine.width + self.room * self.engine.feasible.members.shape[1]
        return width if _NARROWER * width <= self.engine.n > 1000 else self.engine.n

    @property
    def room(self) -> int:
        return max(self.engine.feasible.s, 16)

    @functools.cached_property
    def _rules(self) -> tuple[Rule, Rule]:
        scheduled = optimisers.rule(self.engine, self.optimiser)
        return scheduled if self.optimiser else lbfgs.rule(self.engine), scheduled

    def rule(self, paced: Any) -> Rule:
        return self._rules[bool(paced)]

    def metric(self, aim: Aim, paced: Any) -> np.ndarray:
        """(k, n) lengths: for L-BFGS, those at which the level curves by 1."""
        shape = len(aim.prices), self.engine.n
        if self.rule(paced).scheduled:
            return np.broadcast_to(1 / self.engine.x_scale if self.optimiser else 1.0, shape)
        return (aim.prices @ self.recipe.diagonals) ** -0.5

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Dense starts."""
        return inside(self.engine, self.recipe.size * rng.standard_normal((count, self.engine.n)))

    def lanes(self, trips: Trips, x: np.ndarray, alive: np.ndarray, metric: np.ndarray, width: int) -> Lane:
        """From dense points and masks (k, n)."""
        engine, k, rule = self.engine, len(x), self.rule(trips.pace[0])
        index: Any = ()
        parts = [x, alive, metric, *np.broadcast_arrays(engine.feasible.low, engine.feasible.high, x)[:2]]
        if width < engine.n:
            index = np.argsort(~alive, axis=1, kind="stable")[:, :width]
            parts = [np.take_along_axis(part, index, axis=1) for part in parts]
            index = np.where(parts[1], index, engine.n).astype(np.int32)
        z, alive, metric, *bounds = (np.array(part, bool if part is parts[1] else engine.dtype) for part in parts)
        pace = np.where(trips.pace > 0, trips.pace, 1) * (self.recipe.rate if rule.scheduled else 1)
        memory = jax.tree.map(lambda part: np.zeros((k, *part.shape), part.dtype), rule.memory(width))
        counts = np.zeros(k, np.int32)
        return Lane(
            index=index,
            z=z,
            trial=z.copy(),
            alive=alive,
            bounds=tuple(bounds) if engine.feasible.boxed else (),
            metric=metric,
            aim=trips.aim,
            blur=trips.blur.astype(engine.dtype),
            f=np.zeros((k, engine.m)),
            level=np.full(k, np.inf),
            fresh=np.ones(k, bool),
            pace=pace,
            clock=counts,
            length=trips.steps,
            tol=trips.tol.copy(),
            quiet=counts.copy(),
            memory=memory,
        )

    def _floats(self, rule: Rule, width: int) -> float:
        """That a lane holds."""
        return 6 * width + sum(part.size for part in jax.tree.leaves(rule.memory(width)))

    def call(self, rule: Rule, width: int, steps: int = _STRIDE) -> Call:
        engine = self.engine
        work, held = engine.program.cost(None if width == engine.n else width)
        floats = held + self._floats(rule, width) + (0 if width == engine.n else engine.program.gathered(width))
        size = engine.chunk(within(_CACHE, floats, 1, int(K("CH", 4))), 3 * work * _STRIDE, 4 * floats)
        return Call(rule.kernel, np.int32(steps), size, small=work < K("SM", 0) and not engine.program.habits.factorises)

    def run(self, trips: Trips, rng: np.random.Generator, starts: np.ndarray | None = None) -> Ended:
        """Make the trips. Those that are `FRESH` take their row of the dense `starts`, or else a random point."""
        paced = (trips.pace > 0) | bool(self.optimiser)
        wide = paced | (trips.opening > self.room) | (self.narrow == self.engine.n)
        parts, order = [], []
        try:
            for kind in np.unique(2 * paced + wide).tolist():
                rule, width = self.rule(kind > 1), self.engine.n if kind % 2 else self.narrow
                alike, floats = np.flatnonzero(2 * paced + wide == kind), self._floats(rule, width) + 2 * self.engine.n
                most = 2 * within(_BLOCK_ENTRIES, 2 * floats, 1, 256)
                for block in np.split(alike, np.arange(most, len(alike), most)):
                    own = rows(trips, block)
                    begun = self._begun(own, width, None if starts is None else starts[block], rng)
                    parts.append(self._ended(self.advanced(begun, own, rng), rule))
                    order.append(block)
        except BaseException:
            for part in parts:
                self.keep(cloud(part))
            raise
        return rows(join(*parts), np.argsort(np.concatenate(order)))

    def _begun(self, trips: Trips, width: int, starts: np.ndarray | None, rng: np.random.Generator) -> Lane:
        engine, feasible, fresh = self.engine, self.engine.feasible, trips.opening == FRESH
        x, metric = engine.dense(trips.index, trips.z), self.metric(trips.aim, trips.pace[0])
        alive = engine.dense(trips.index, np.ones_like(trips.z)) > 0
        if fresh.any():
            x[fresh] = self.drawn(fresh.sum(), rng) if starts is None else starts[fresh]
        alive[everything := trips.opening >= len(feasible.members) - feasible.s] = True
        if (some := np.flatnonzero((trips.opening > 0) & ~everything)).size:
            f, jacobian = engine.slopes(x[some])
            gradient = np.einsum("km,kmn->kn", rows(trips.aim, some).at(f)[1], jacobian)
            step = -gradient * metric[some] ** 2 * np.exp(K("GN", 0.3) * rng.standard_normal(gradient.shape))
            alive[some] = pruning.opened(engine, x[some], step, metric[some], feasible.s + trips.opening[some])
        return self.lanes(trips, x, alive, metric, width)

    def _worth(self, lanes: Lane, lane: int, rng: np.random.Generator) -> np.ndarray:
        worth = (lanes.z[lane] / lanes.metric[lane]) ** 2
        if isinstance(lanes.memory, lbfgs.Memory) and K("LEARN", 0):
            _, s, y = rows(lanes.memory, lane)
            sy = (s * y).sum(axis=1)
            inverse = np.where(sy > 0, 1 / sy, 0)
            if K("LEARN", 0) == 1:
                return lanes.z[lane] ** 2 / (lanes.pace[lane] * lanes.metric[lane] ** 2 + inverse @ (s * s))
        return worth

    def advanced(self, lanes: Lane, trips: Trips, rng: np.random.Generator, prunes: bool = True) -> Lane:
        """The lanes at their ends. `quiet` is negative for one that was not pruned in time."""
        engine, rule, s = self.engine, self.rule(trips.pace[0]), self.engine.feasible.s
        stride = _STRIDE * (within(trips.steps.min(), 50 * _STRIDE, 1, 5) if rule.scheduled else 1)
        call, places = self.call(rule, lanes.z.shape[1], stride), np.arange(len(lanes.z))
        wide = pruning.living(engine, lanes) if prunes else np.full(len(places), s)
        rounds, turn, counts, own = -(-trips.steps // stride), np.zeros(len(places), int), wide.copy(), lanes
        done: list[tuple[np.ndarray, Lane]] = []
        try:
            while len(places):
                own = engine.call(call, own._replace(tol=np.where(counts > s, _PASSING_TOL, trips.tol[places])))
                settled, unfinished = own.quiet >= _QUIET, (counts > s) | (own.z * ~own.alive).any(axis=1)
                blurry = (own.blur > 2 * trips.least_blur[places]) & engine.kinked & (not rule.scheduled)
                turn += 1 + settled * rounds[places] // 20
                over = (turn >= rounds[places] + unfinished * _OVERTIME) | (settled & ~unfinished & ~blurry)
                over |= ~np.isfinite(own.level) | (np.abs(own.z).max(axis=1) > FAR)
                if over.any():
                    done.append((places[over], rows(own._replace(quiet=np.where(unfinished, -1, own.quiet)), over)))
                    own, (places, turn, counts) = rows(own, ~over), (part[~over] for part in (places, turn, counts))
                share = turn / rounds[places]
                hold = np.where(trips.opening[places] == FRESH, _HOLD, _HOLD)
                left = np.clip((_PRUNED - share) / (_PRUNED - hold), 0, 1)
                wanted = np.minimum(np.ceil(s * (wide[places] / s) ** (left ** K("EXP", 2)) - 1e-6), counts).astype(int)
                for lane in np.flatnonzero(wanted < counts).tolist():
                    pruning.prune(engine, own, lane, wanted[lane], self._worth(own, lane, rng))
                counts, moved = wanted, (own.z * ~own.alive).any(axis=1)
                if engine.kinked and not rule.scheduled:
                    fading = np.clip((share - 0.5) / 0.35, 0, 1)
                    blur = trips.blur[places] ** (1 - fading) * trips.least_blur[places] ** fading
                    moved |= (sharper := blur < own.blur / 2)
                    own.blur[sharper] = blur[sharper]
                own.trial[moved], own.fresh[moved] = (own.z * own.alive)[moved], True
        except BaseException:
            self._rescue(join(own, *(part for _, part in done)))
            raise
        return rows(join(*(part for _, part in done)), np.argsort(np.concatenate([at for at, _ in done])))

    def _rescue(self, lanes: Lane) -> None:
        """Keep the lanes of a run that is stopped, pruned at once."""
        engine = self.engine
        if len((lanes := rows(lanes, np.isfinite(lanes.level))).z):
            for lane in range(len(lanes.z)):
                pruning.prune(engine, lanes, lane, engine.feasible.s, (lanes.z[lane] / lanes.metric[lane]) ** 2)
            index, z = self._sparse(lanes)
            with engine.unwatched():
                self.keep(cloud(Cloud(index, z, engine.slopes(engine.dense(index, z)).f)))

    def _sparse(self, lanes: Lane) -> tuple[np.ndarray, np.ndarray]:
        slots = np.argsort(~lanes.alive, axis=1, kind="stable")[:, : self.engine.width]
        index = slots if isinstance(lanes.index, tuple) else np.take_along_axis(lanes.index, slots, 1)
        alive, z = (np.take_along_axis(part, slots, 1) for part in (lanes.alive, lanes.z))
        return np.where(alive, index, self.engine.n).astype(np.int32), z * alive

    def _ended(self, lanes: Lane, rule: Rule) -> Ended:
        engine, (index, z) = self.engine, self._sparse(lanes)
        exact = not engine.program.steep and (rule.scheduled or not engine.kinked)
        f = lanes.f if exact else outputs.objectives(engine, index, z)
        status = first(
            (np.abs(lanes.z).max(axis=1) > FAR, UNBOUNDED),
            (~np.isfinite(lanes.level) | (lanes.quiet < 0), NON_FINITE),
            (lanes.quiet >= _QUIET, CONVERGED),
            otherwise=MAX_ITER,
        )
        return Ended(index, z, np.where(np.isin(status, (CONVERGED, MAX_ITER))[:, None], f, np.nan), status, lanes.clock)


def inside(engine: Engine, x: np.ndarray) -> np.ndarray:
    """Dense points, folded to the side of 0 that the bounds allow, and clipped to those."""
    low, high = engine.feasible.low, engine.feasible.high
    return np.clip(np.where(low >= 0, low + np.abs(x), np.where(high <= 0, high - np.abs(x), x)), low, high)
