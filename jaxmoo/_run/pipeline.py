"""The stages of `solve`, as rounds that each turn one saved state into the next."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._common import UNBOUNDED, warn
from .._engine import Call, Cloud, Engine, cloud, empty, extent, join, merge, points_of, reach, rows, thin
from .._gurobi import Gurobi, LicenceError
from .._local import RunawayError, Units, kink_sizes, newton, outputs, scaling, starting
from .._paper import Oracle, lipschitz, moiht, mosd, mospd, sfsd, sparse_points, weighted_sums
from .._search import Search, feasibility, levels, local_models
from .._sets import compress
from . import effort, isolated
from .state import Stage, State

PHASES = ("finding units", "phase one", "front descent", "support search")
_WAVE = 256  # starts in one round, and so between two saves
_LEVELLED = 1e-3  # an objective that the free variables alone bring to this share may need other units
_FENCE = 16.0  # the box for an unbounded objective, in lengths that change it by about 1


class NowhereFiniteError(ValueError):
    """No point could be evaluated."""


@dataclasses.dataclass
class Pipeline:
    """One run. `report` is called after rounds that are too small to save, with `best` up to date."""

    engine: Engine
    gurobi: Gurobi
    seed: int
    method: str
    starts: int | np.ndarray | None
    explore: bool
    points: int
    smaller: Cloud
    planner: levels.Planner
    report: Callable[[], None]
    licence_failure: LicenceError | None = None

    def __post_init__(self) -> None:
        self.led = self.explore and len(self.smaller.f) > 0
        """Whether a smaller size's front takes the place of the paper's stages, and of the coarsest search."""
        self.best = empty(self.engine)
        """The front so far in the user's units, including the work of a round that is not complete."""
        self._scaled_to: tuple[Units, float] | None = None

    def prepare(self) -> None:
        """Ask for the run's kernels, the slowest first, so that they compile while the host does other work."""
        engine, budget = self.engine, effort.phase_one(self.engine, self.explore)
        index, z = compress(engine.feasible, engine.feasible.witness[None])
        papers = not self.led or self.starts is not None
        if papers and self.method in ("moiht", "mohyb"):
            engine.prepare(self._moiht_call(budget), moiht.begin(engine, index, z, 1.0))
        newton.prepare(engine)
        local_models.prepare(engine)
        if papers and self.method in ("mospd", "mohyb"):
            call = mospd.call(engine, budget.schedule, budget.lanes, budget.brief)
            engine.prepare(call, mospd.begin(engine, index, z, budget.schedule))
        if papers and not engine.rows:
            descent = effort.front_descent(engine, self.explore, self.points)
            engine.prepare(mosd.plan(engine, descent.steps, 0, descent.brief)[0], mosd.begin(engine, index, z, 0))

    def _moiht_call(self, budget: effort.PhaseOne) -> Call:
        tol = max(1e-7, 30 * self.engine.eps)
        return moiht.call(self.engine, "auto", tol, budget.max_iter, True, budget.lanes, budget.brief)

    def begin(self, earlier: Cloud) -> State:
        """A state with a first front, of projected starts, so that there is always something to return."""
        engine, rng = self.engine, starting.generator(self.seed, 2)
        given = self.starts if isinstance(self.starts, np.ndarray) else np.zeros((0, engine.n))
        with engine.unwatched():
            self._record(join(earlier, self.smaller))
            for size in (1.0, 0.03, 30.0, 1e-4, 1e4):
                u = size * starting.draw(engine, 3, rng, (-1, 1))
                self._record(self._evaluated(np.vstack([0 * u[:1], u[:1], np.abs(u[1:2]), -np.abs(u[2:])])))
                if len(self.best.f):
                    break
            if engine.limits is not None and not len(self.best.f):
                hints = given if engine.limits.start is None else np.vstack([engine.limits.start, given])
                self._record(feasibility.find(engine, hints, rng))
        if not len(self.best.f):
            raise NowhereFiniteError(
                "The objectives are NaN or infinite at every point tried, the origin included. Check the data, and "
                "remember that most entries of x are 0; or give bounds or starts inside the objectives' domain. "
                "A failed check in Diffrax or Optimistix counts as NaN: call the function yourself to see its message."
            )
        return self.first_state(self.best, earlier)

    def first_state(self, found: Cloud, earlier: Cloud) -> State:
        """The state before any stage has run."""
        engine = self.engine
        units = Units(np.ones(engine.n), np.ones(engine.m), np.zeros((engine.m, 0)), engine.kink_sizes)
        return State(
            stage=Stage.UNITS,
            round=0,
            wave=0,
            gurobi_calls=0,
            settled=True,
            fence=math.inf,
            unbounded=np.zeros(engine.m, bool),
            units=units,
            found=found,
            earlier=earlier,
            corners=found,
            reached=empty(engine),
            search=None,
        )

    def check_licence(self) -> None:
        """Warn, once, if Gurobi cannot run. All processes of a run then do without it."""
        try:
            self.gurobi.start()
        except LicenceError as error:
            self._lose_gurobi(error)
        if self.engine.any([self.licence_failure is not None])[0]:
            self._lose_gurobi(LicenceError("Gurobi has no valid licence in another process of this run."))

    def _lose_gurobi(self, error: LicenceError | None) -> None:
        if error is not None and self.licence_failure is None:
            self.licence_failure = error
            warn(f"{error} Going on without Gurobi.")

    def enter(self, state: State) -> None:
        """Take on a state's units and front."""
        self._rescale(state.units, state.fence)
        self.best = state.found

    def advance(self, state: State) -> State:
        """One round."""
        self.enter(state)
        calls = self.gurobi.calls
        stage = (self._find_units, self._phase_one, self._descend, self._search)[state.stage]
        try:
            state = stage(state, starting.generator(self.seed, 3, state.round))
        except RunawayError as error:
            state = self._fence_in(state, error.objectives)
        return state._replace(
            round=state.round + 1, found=self.best, gurobi_calls=state.gurobi_calls + self.gurobi.calls - calls
        )

    def _rescale(self, units: Units, fence: float) -> None:
        if self._scaled_to is None or self._scaled_to[0] is not units or self._scaled_to[1] != fence:
            self.engine.rescale(units.x_scale, units.f_scale, units.kinks, fence)
            self._scaled_to = units, fence

    def _outward(self, points: Cloud) -> Cloud:
        """From the engine's units to the user's."""
        return Cloud(
            points.index, points.z * self.engine.x_scale.take(points.index, mode="clip"), points.f * self.engine.f_scale
        )

    def _inward(self, points: Cloud) -> Cloud:
        return Cloud(
            points.index, points.z / self.engine.x_scale.take(points.index, mode="clip"), points.f / self.engine.f_scale
        )

    def _record(self, points: Cloud) -> None:
        if len(points.f):
            self.best = merge(self.best, self._outward(cloud(points)))

    def _evaluated(self, u: np.ndarray) -> Cloud:
        index, z = starting.project(self.engine, u)
        return Cloud(index, z, outputs.admitted(self.engine, index, z))

    def _oracle(self, questions: float) -> Oracle:
        return Oracle(self.engine, self.gurobi, "auto", questions, self.licence_failure)

    def _fence_in(self, state: State, objectives: np.ndarray) -> State:
        """Start again inside a box, in which the front is finite."""
        unbounded = state.unbounded | np.isin(np.arange(self.engine.m), objectives)
        limits = np.abs(
            np.concatenate([self.engine.feasible.low, self.engine.feasible.high, self.engine.feasible.witness])
        )
        least = max(1.0, limits[np.isfinite(limits)].max(), self.engine.feasible.least.max())
        fence = _FENCE * least if state.fence == math.inf else state.fence / 4
        if fence < least:
            raise ValueError(
                "An objective falls, at a finite point, by over 1e20 times its usual range. If it has a pole there, "
                "give bounds or min_size that keep x away from it; if it is exponential, use its logarithm."
            )
        self._rescale(state.units, fence)
        self.best = empty(self.engine)
        with self.engine.unwatched():
            self._record(self._evaluated(np.zeros((1, self.engine.n))))
        self.best = self.best if len(self.best.f) else rows(state.found, [np.abs(state.found.z).max(axis=1).argmin()])
        return state._replace(
            stage=Stage.UNITS, wave=0, fence=fence, unbounded=unbounded, reached=empty(self.engine), search=None
        )

    def _with_kinks(self, units: Units, around: Cloud, fence: float, rng: np.random.Generator) -> Units:
        if self.engine.kinked:
            units = units._replace(kinks=kink_sizes.measure(self.engine, around, rng))
            self._rescale(units, fence)
        return units

    def _guessed(self, state: State, base: Cloud, rng: np.random.Generator) -> tuple[Units, np.ndarray]:
        """Units from the derivatives at a point in the user's units, and the size of the Jacobian there."""
        engine, units = self.engine, state.units
        self._rescale(units, state.fence)
        for _ in range(2 if engine.kinked else 1):  # the units and the kinks' sizes depend on each other
            units = self._with_kinks(units, self._inward(base), state.fence, rng)
            if engine.kinked:
                self._rescale(state.units._replace(kinks=units.kinks), state.fence)
            units, gradient = scaling.guess(engine, base.index[0], base.z[0], rng)
            self._rescale(units, state.fence)
        return self._with_kinks(units, self._inward(base), state.fence, rng), gradient

    def _find_units(self, state: State, rng: np.random.Generator) -> State:
        engine, units, gradient, centre = self.engine, state.units, None, np.zeros(self.engine.n)
        if not units.diagonals.size:
            index, z = starting.project(engine, np.zeros((1, engine.n)))
            base = cloud(Cloud(index, z, outputs.objectives(engine, index, z)))
            base = base if len(base.f) else rows(self.best, slice(1))
            units, gradient = self._guessed(state, base, rng)
            level = self._outward(scaling.levelled(engine, self._inward(base), gradient))
            if len(level.f) and (np.abs(level.f) < _LEVELLED * np.abs(base.f)).any():
                if scaling.overshadowed(units, (second := self._guessed(state, level, rng))[0]):
                    (units, gradient), centre = second, engine.dense(level.index, level.z)[0] / second[0].x_scale
                self._rescale(units, state.fence)
        known = self._inward(rows(self.best, self.best.f.argmin(axis=0)))
        u = starting.draw(engine, 2, rng, (-1, 1)) / math.sqrt(engine.width)
        if gradient is not None:  # tiny values on each objective's steepest variables choose those as a support
            steepest = gradient * units.x_scale
            u = np.vstack([u, 1e-3 * steepest / steepest.max(axis=1, keepdims=True, initial=1e-300)])
        try:
            corners = scaling.ends(engine, u := u + centre)
            if len(corners.f) < engine.m:
                corners = scaling.ends(engine, np.vstack([u, np.abs(u), engine.dense(known.index, known.z)]))
        except RunawayError as error:
            return self._fence_in(state._replace(units=units), error.objectives)
        if self.explore:
            self._record(corners)
        state = state._replace(corners=self._outward(corners) if len(corners.f) else self._outward(known))
        if gradient is not None and len(corners.f):
            units = scaling.refine(engine, units, gradient, corners, centre)
            self._rescale(units, state.fence)
            units = self._with_kinks(units, self._inward(state.corners), state.fence, rng)
        return state._replace(stage=Stage.SEARCH if self.led and self.starts is None else Stage.PHASE_ONE, units=units)

    def _phase_one(self, state: State, rng: np.random.Generator) -> State:
        engine, budget = self.engine, effort.phase_one(self.engine, self.explore)
        count = (
            budget.starts if self.starts is None else self.starts if isinstance(self.starts, int) else len(self.starts)
        )
        wave = min(count - state.wave, _WAVE)
        if isinstance(self.starts, np.ndarray):
            u = self.starts[state.wave : state.wave + wave] / engine.x_scale
        else:
            u = starting.scatter(engine, self._inward(state.corners), wave, rng)
        if self.method in weighted_sums.SOLVERS and not (self.method == "miqp" and self.licence_failure):
            reached = (
                self._scalarised(count if isinstance(self.starts, int) else None) if not state.wave else empty(engine)
            )
            reached = join(reached, self._evaluated(u)) if isinstance(self.starts, np.ndarray) else reached
        else:
            reached = self._single_points(u, budget, rng)
        self._record(reached)
        stage = Stage.SFSD if state.wave + wave == count else Stage.PHASE_ONE
        return state._replace(
            stage=stage, wave=state.wave + wave, reached=join(state.reached, self._outward(cloud(reached)))
        )

    def _scalarised(self, count: int | None) -> Cloud:
        engine = self.engine
        # The objectives are scaled, so weights further apart than this all give the ends.
        weights = weighted_sums.grid(engine.m, count or min(2 * engine.n, 16 if self.explore else 24), 12)
        state = weighted_sums.begin(engine, weights)
        try:
            weighted_sums.run(engine, self.gurobi, self.method, state, thorough=False)
        finally:
            self._record(cloud(state))
        return cloud(rows(state, state.status != UNBOUNDED))

    def _single_points(self, u: np.ndarray, budget: effort.PhaseOne, rng: np.random.Generator) -> Cloud:
        engine, (index, z) = self.engine, starting.project(self.engine, u)
        if self.method != "moiht":
            pairs = mospd.begin(engine, index, z, budget.schedule)
            mospd.run(engine, pairs, mospd.call(engine, budget.schedule, budget.lanes, budget.brief))
            ended = sparse_points(engine, pairs.used, pairs.y)
            usable = np.isfinite(outputs.objectives(engine, *ended)).all(axis=1, keepdims=True)
            index, z = np.where(usable, ended.index, index), np.where(usable, ended.z, z)
        if self.method == "mospd":
            return self._landed(Cloud(index, z, outputs.objectives(engine, index, z)))
        self._record(Cloud(index, z, outputs.admitted(engine, index, z)))
        constants = lipschitz.estimate(engine, engine.dense(index[:2], z[:2]), rng, budget.power_steps)
        state, oracle = (
            moiht.begin(engine, index, z, lipschitz.step_constant(constants)),
            self._oracle(budget.questions),
        )
        try:
            moiht.run(oracle, state, self._moiht_call(budget))
        finally:
            reached = cloud(
                rows(Cloud(*sparse_points(engine, state.used, state.x), state.f), state.status != UNBOUNDED)
            )
            if not engine.rows:
                self._record(reached)
        self._lose_gurobi(oracle.failure)
        return self._landed(reached)

    def _landed(self, points: Cloud) -> Cloud:
        """Phase one does not see the user's constraints. Newton's method brings its points inside them."""
        engine, points = self.engine, cloud(points)
        if not engine.rows or not len(points.f):
            return points
        blend = scaling.blend(np.ones(engine.m), engine.eps)
        lanes = newton.begin(points.index, points.z, blend, points.f, 1 / engine.m, 1e-5, blurs=(0.1, 0.01))
        return cloud(newton.run(engine, lanes))

    def _descend(self, state: State, _rng: np.random.Generator) -> State:
        engine, budget = self.engine, effort.front_descent(self.engine, self.explore, self.points)
        if engine.rows:  # the first rays of the search do the same work, and keep the constraints
            return state._replace(stage=Stage.SEARCH)
        sources = self._inward(state.reached if len(state.reached.f) else self.best)
        if len(state.earlier.f):
            earlier = self._inward(state.earlier)
            sources = join(sources, rows(earlier, thin(earlier.f, budget.points)))
        index, z = sources.index, sources.z
        if not self.explore:  # the support search completes supports by itself
            oracle = self._oracle(16)
            index, z = sfsd.assign_supports(oracle, index, z)
            self._lose_gurobi(oracle.failure)
        last = sources
        for walk, _ in sfsd.rounds(engine, index, z, budget):
            last = merge(walk)
            self._record(last)
            self.report()
        if self.explore:
            return state._replace(stage=Stage.SEARCH)
        front, settled = sfsd.finish(engine, merge(last), self.points, max(1e-9, engine.eps / 3), budget.max_iter)
        self._conclude(state, front)
        return state._replace(stage=Stage.DONE, settled=settled)

    def _search(self, state: State, rng: np.random.Generator) -> State:
        units, found = state.units, self._inward(self.best)
        diagonals = units.diagonals * units.x_scale**2 / units.f_scale[:, None]
        search = Search(self.engine, self.planner(self.engine, self.points, self.led), diagonals)
        progress, solved = search.advance(state.search or search.begin(found, rng), found, rng)
        self._record(solved)
        if not search.finished(progress):
            return state._replace(search=progress)
        front, settled = search.result(progress)
        self._conclude(state, front if len(front.f) else found)
        return state._replace(stage=Stage.DONE, search=None, settled=settled)

    def _conclude(self, state: State, front: Cloud) -> None:
        """Make the final front from the last stage's points, and from any earlier ones that they do not beat."""
        engine = self.engine
        inside = np.abs(front.z).max(axis=1) < state.fence  # a point on the fence is optimal only because of it
        front = rows(front, inside) if inside.any() else front
        if len((sparsest := isolated.points(engine)).f):
            front = merge(sparsest, front)
        if len(state.earlier.f):
            earlier = self._inward(state.earlier)
            if self.explore:
                span = extent(earlier.f)
                anchors = (earlier.f - earlier.f.min(axis=0)) / span
                shots = newton.begin(earlier.index, earlier.z, np.diag(1 / span), anchors, 1 / engine.m, 1e-9)
                polished = newton.run(engine, shots, earlier.f.min(axis=0))
                better = (polished.f < earlier.f).all(axis=1, keepdims=True)
                earlier = Cloud(*(np.where(better, new, old) for new, old in zip(points_of(polished), earlier)))
            front = merge(earlier, front)
        self.best = self._outward(_with_those_ahead(front, self._inward(self.smaller)))


def _with_those_ahead(front: Cloud, others: Cloud) -> Cloud:
    """The front, and any of the other points that beat some of it or lie in its gaps."""
    if not len(others.f):
        return front
    span = extent(front.f)
    beaten = reach(others.f / span, front.f / span)
    ahead = reach(front.f / span, others.f / span)[1] > 1 / len(front.f)
    ahead[beaten[0][beaten[1] <= 0]] = True
    return merge(front, rows(others, ahead))
