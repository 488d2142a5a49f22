"""From trips to lanes and back: their working sets, their lengths, and the variables that come in at the start."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._common import CONVERGED, MAX_ITER, NON_FINITE, UNBOUNDED
from .._engine import Call, Cloud, Engine, Slopes, cloud, join, rows, within
from .._local import FAR, first, outputs, scaling, starting
from . import lbfgs, optimisers, pruning
from .aims import Aim
from .choice import Optimiser
from .lanes import QUIET, UNPRUNED, Lane, Rule, smooths
from .probes import inside
from .rounds import Rounds
from .trips import FRESH, Ended, Recipe, Trips, fresh

_STRIDE = 10  # steps in a round, and so between two prunings
_ANNEALED_ROUNDS = 30  # a descent that needs more strides than this takes several in a round
_CACHE = 3e5  # floats that the lanes of a call may hold, and stay in the processor's cache
_CALL_WORK = 2e5  # of one step of all lanes in a call; less would be mostly the cost of starting each operation
_BLOCK_ENTRIES = 1e7  # in all lanes that are under way at once
_NARROW_FROM, _NARROWER = 1000, 3  # variables, and times fewer, from which a working set is worth its own kernel
_FEWEST_OPENED = 16
_FAR_SIZES = 0.2, 3.0  # of half the starts that may differ, in the size of an entry at the ends; or of the bounds
_SMALL = 5e5  # work of an evaluation whose products are quicker in plain loops than in a library


@dataclasses.dataclass
class Descents:
    """`keep` is given points that no result holds, such as those of a batch that is stopped."""

    engine: Engine
    recipe: Recipe
    optimiser: Optimiser | None = None
    keep: Callable[[Cloud], None] = lambda _: None

    @functools.cached_property
    def rule(self) -> Rule:
        return optimisers.rule(self.engine, self.optimiser) if self.recipe.annealed else lbfgs.rule(self.engine)

    @property
    def blurred(self) -> bool:
        """An optimiser's annealing does the work of a blur."""
        return not self.recipe.annealed and smooths(self.engine.program)

    @functools.cached_property
    def _narrow(self) -> int:
        """The width of a working set that is about twice a support; or n, if that would save little."""
        engine, feasible = self.engine, self.engine.feasible
        width = engine.width + max(feasible.s, _FEWEST_OPENED) * feasible.members.shape[1]
        return width if _NARROWER * width <= engine.n > _NARROW_FROM and not self.recipe.annealed else engine.n

    @property
    def room(self) -> int:
        """The most units that an opening brings into a working set."""
        feasible = self.engine.feasible
        return len(feasible.members) - feasible.s if self._narrow == self.engine.n else max(feasible.s, _FEWEST_OPENED)

    def _metric(self, aim: Aim) -> np.ndarray:
        """(k, n) lengths: the user's units for their optimiser, and for L-BFGS those where the level curves by 1."""
        if self.recipe.annealed:
            return np.broadcast_to(1 / self.engine.x_scale if self.optimiser else 1.0, (len(aim.prices), self.engine.n))
        return (aim.prices @ self.recipe.diagonals) ** -0.5

    def lanes(self, trips: Trips, x: np.ndarray, alive: np.ndarray, width: int) -> Lane:
        """From dense points and masks (k, n)."""
        engine, k, counts = self.engine, len(x), np.zeros(len(x), np.int32)
        index: Any = ()
        parts = [x, self._metric(trips.aim), *np.broadcast_arrays(engine.feasible.low, engine.feasible.high, x)[:2]]
        if width < engine.n:
            slots = np.argsort(~alive, axis=1, kind="stable")[:, :width]
            alive, *parts = (np.take_along_axis(part, slots, axis=1) for part in (alive, *parts))
            index = np.where(alive, slots, engine.n).astype(np.int32)
        z, metric, *bounds = (part.astype(engine.dtype) for part in parts)
        return Lane(
            index=index,
            z=z,
            trial=z.copy(),
            alive=alive,
            bounds=tuple(bounds) if engine.feasible.boxed else (),
            metric=metric,
            aim=trips.aim,
            blur=trips.blur,
            f=np.zeros((k, engine.m)),
            level=np.full(k, np.inf),
            fresh=np.ones(k, bool),
            pace=trips.pace * self.recipe.rate if self.recipe.annealed else np.ones(k),
            clock=counts,
            length=trips.steps,
            tol=np.zeros(k),
            quiet=counts,
            memory=jax.tree.map(lambda part: np.zeros((k, *part.shape), part.dtype), self.rule.memory(width)),
        )

    def _floats(self, width: int) -> float:
        """That a lane holds."""
        return 6 * width + sum(part.size for part in jax.tree.leaves(self.rule.memory(width)))

    def call(self, width: int, steps: int = _STRIDE) -> Call:
        engine, program = self.engine, self.engine.program
        work, held = program.cost(None if width == engine.n else width)
        floats = held + self._floats(width) + (0 if width == engine.n else program.gathered(width))
        size = within(_CACHE, floats, 1, within(_CALL_WORK, work, 4, 8))
        size = engine.chunk(size, 3 * work * _STRIDE, 4 * floats)
        return Call(self.rule.kernel, np.int32(steps), size, small=work < _SMALL)

    def prepare(self, narrow_too: bool) -> None:
        """Start to compile the kernels."""
        engine, x = self.engine, np.zeros((1, self.engine.n))
        trips = fresh(engine, Aim(np.zeros((1, engine.m)), np.ones((1, engine.m)), x[:, 0]), 0)
        for width in dict.fromkeys([engine.n, self._narrow if narrow_too else engine.n]):
            engine.prepare(self.call(width), self.lanes(trips, x, x > 0, width))

    def _rounds(self, trips: Trips, width: int) -> Rounds:
        strides = within(trips.steps.min(), _ANNEALED_ROUNDS * _STRIDE, 1, 5) if self.recipe.annealed else 1
        return Rounds(self.engine, self.call(width, strides * _STRIDE), self.blurred, self._rescue)

    def unpruned(self, aim: Aim, x: np.ndarray, steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Where descents from dense points lead, and their values: NaN for those that fail or run away.

        Their projections are kept. `RunawayError` is raised if one of those shows an objective to be unbounded.
        """
        trips = fresh(self.engine, aim, steps)
        trips, n, ends = trips._replace(least_blur=trips.blur), self.engine.n, []
        for block in self._blocks(np.arange(len(x)), n):
            lanes = self.lanes(own := rows(trips, block), x[block], np.ones((len(block), n), bool), n)
            lanes = self._rounds(own, n).ended(lanes, own, n, rng)
            away = np.abs(lanes.z).max(axis=1) > FAR
            if away.any():
                far = Ended(*starting.project(self.engine, lanes.z), lanes.f, away * UNBOUNDED, lanes.clock)
                scaling.check_bounded(self.engine, far, own.aim.prices.argmax(axis=1))
            f = self.engine.slopes(lanes.z).f if self.blurred else lanes.f
            ends.append((lanes.z, np.where((np.isfinite(lanes.level) & ~away)[:, None], f, np.nan)))
            self._rescue(rows(lanes, ~away))
        return join(*ends)

    def blurred_slopes(self, x: np.ndarray, blur: float) -> Slopes:
        """F and its Jacobian at dense points as L-BFGS sees them, from the kernel that it runs on."""
        (k, n), m, engine = x.shape, self.engine.m, self.engine
        trips = fresh(engine, Aim(np.zeros((k * m, m)), np.tile(np.eye(m), (k, 1)), np.full(k * m, np.inf)), 1)
        trips, x, parts = trips._replace(blur=np.full(k * m, blur)), np.repeat(x, m, axis=0), []
        for block in self._blocks(np.arange(k * m), n):
            lanes = self.lanes(rows(trips, block), x[block], np.ones((len(block), n), bool), n)
            lanes = engine.call(self.call(n, 1), lanes)
            failed = lanes.fresh[:, None]
            parts.append((np.where(failed, np.nan, lanes.f), np.where(failed, np.nan, lanes.memory.gradient)))
        f, gradient = join(*parts)
        return Slopes(f[::m], gradient.reshape(k, m, n))

    def _blocks(self, places: np.ndarray, width: int) -> list[np.ndarray]:
        most = 2 * within(_BLOCK_ENTRIES, 2 * (self._floats(width) + 2 * self.engine.n), 1, 256)
        return np.split(places, np.arange(most, len(places), most)) if len(places) else []

    def run(self, trips: Trips, rng: np.random.Generator, starts: np.ndarray | None = None) -> Ended:
        """Make the trips. Those that are `FRESH` take their row of the dense `starts`, or else a random point."""
        widths, parts, order = np.where(trips.opening > self.room, self.engine.n, self._narrow), list[Ended](), []
        try:
            for width in np.unique(widths).tolist():
                for block in self._blocks(np.flatnonzero(widths == width), width):
                    own = rows(trips, block)
                    lanes = self.lanes(own, *self._begun(own, None if starts is None else starts[block], rng), width)
                    parts.append(self._ended(self._rounds(own, width).ended(lanes, own, self.engine.feasible.s, rng)))
                    order.append(block)
        except BaseException:
            for part in parts:
                self.keep(cloud(part))
            raise
        return rows(join(*parts), np.argsort(np.concatenate(order)))

    def _begun(
        self, trips: Trips, starts: np.ndarray | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Dense points, and which of their variables are alive."""
        engine, feasible, anew = self.engine, self.engine.feasible, trips.opening == FRESH
        x, alive = engine.dense(trips.index, trips.z), engine.dense(trips.index, np.ones_like(trips.z)) > 0
        if starts is None:
            far = (trips.jitter[anew] > 0) & (rng.random(anew.sum()) < 1 / 2)
            ranges = feasible.high - feasible.low
            largest = np.max(ranges / 2, where=np.isfinite(ranges), initial=_FAR_SIZES[1])
            sizes = np.where(far, _FAR_SIZES[0] * (largest / _FAR_SIZES[0]) ** rng.random(len(far)), self.recipe.size)
            x[anew] = inside(engine, sizes[:, None] * rng.standard_normal((len(far), engine.n)), self.recipe.centre)
        else:
            x[anew] = starts[anew]
        alive[everything := trips.opening >= len(feasible.members) - feasible.s] = True
        if (some := np.flatnonzero((trips.opening > 0) & ~everything)).size:
            (f, jacobian), aim = engine.slopes(x[some]), rows(trips.aim, some)
            gradient, counts = np.einsum("km,kmn->kn", aim.at(f)[1], jacobian), feasible.s + trips.opening[some]
            alive[some] = pruning.opened(engine, x[some], gradient, self._metric(aim), counts, trips.jitter[some], rng)
        return x, alive

    def _rescue(self, lanes: Lane) -> None:
        """Keep lanes that have not been pruned in full, pruned at once."""
        engine = self.engine
        if len((lanes := rows(lanes, np.isfinite(lanes.level))).z):
            for lane in range(len(lanes.z)):
                pruning.prune(engine, lanes, lane, engine.feasible.s)
            index, z = pruning.sparse(engine, lanes)
            with engine.unwatched():
                self.keep(cloud(Cloud(index, z, engine.slopes(engine.dense(index, z)).f)))

    def _ended(self, lanes: Lane) -> Ended:
        engine, (index, z) = self.engine, pruning.sparse(self.engine, lanes)
        f = outputs.objectives(engine, index, z) if engine.program.steep or self.blurred else lanes.f
        status = first(
            (np.abs(lanes.z).max(axis=1) > FAR, UNBOUNDED),
            (~np.isfinite(lanes.level) | (lanes.quiet == UNPRUNED), NON_FINITE),
            (lanes.quiet >= QUIET, CONVERGED),
            otherwise=MAX_ITER,
        )
        f = np.where(np.isin(status, (CONVERGED, MAX_ITER))[:, None], f, np.nan)
        return Ended(index, z, f, status, lanes.clock)
