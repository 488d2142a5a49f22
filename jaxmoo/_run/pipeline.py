"""The stages of `solve` in their order, as rounds that each turn one saved state into the next."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._descent import Descents, Recipe, unkept, untried
from .._engine import Cloud, Engine, empty, extent, join, merge, points_of, reach, rows
from .._gurobi import Gurobi
from .._local import RunawayError, Units, newton, starting
from .._search import GradientSteps, NewtonSteps, Search, feasibility, for_newton, local_models
from . import dense_stages, isolated, units_stage
from .board import Board
from .options import Options
from .paper_stages import PaperStages
from .state import Stage, State

_FENCE = 16.0  # the box for an unbounded objective, in lengths that change it by about 1


class NowhereFiniteError(ValueError):
    """No point could be evaluated."""


@dataclasses.dataclass
class Pipeline:
    """One run. `report` is called after rounds that are too small to save, with the board up to date."""

    engine: Engine
    gurobi: Gurobi
    options: Options
    report: Callable[[], None]

    def __post_init__(self) -> None:
        self.board = Board(self.engine, self.options.most_points)
        self.paper = PaperStages(self.board, self.gurobi, self.options, self.report)
        self.share: float | None = None
        """How much of the search is done, where that is known."""
        self._may_prune = self.options.explore and not unkept(self.engine)

    def prepare(self) -> None:
        """Ask for the run's kernels, so that they compile while the host does other work."""

        def own() -> None:
            if self.options.first_order:
                Descents(self.engine, untried(self.engine)).prepare(narrow_too=not self.options.optimiser)
            else:
                newton.prepare(self.engine)
                local_models.prepare(self.engine)

        self.paper.prepare(own) if self.options.papers else own()

    def begin(self, earlier: Cloud) -> State:
        """A state with a first front, of projected starts, so that there is always something to return."""
        engine, board, starts, rng = (
            self.engine,
            self.board,
            self.options.starts,
            starting.generator(self.options.seed, 2),
        )
        given = starts if isinstance(starts, np.ndarray) else np.zeros((0, engine.n))
        with engine.unwatched():
            board.record(join(earlier, self.options.smaller))
            for size in (1.0, 0.03, 30.0, 1e-4, 1e4):
                u = size * starting.draw(engine, 3, rng, (-1, 1))
                board.record(board.projected(np.vstack([0 * u[:1], u[:1], np.abs(u[1:2]), -np.abs(u[2:])])))
                if len(board.best.f):
                    break
            if engine.limits is not None and not len(board.best.f):
                hints = given if engine.limits.start is None else np.vstack([engine.limits.start, given])
                board.record(feasibility.find(engine, hints, rng))
            state = self.first_state(board.best, earlier)
            if self._may_prune and not len(board.best.f):  # a dense point may be finite, and stay so while it is pruned
                state = state._replace(stage=Stage.PILOTS)
                while state.stage < Stage.UNITS:
                    state = self.advance(state)
        if not len(board.best.f):
            raise NowhereFiniteError(
                "The objectives are NaN or infinite at every point tried, the origin included. Check the data, and "
                "remember that most entries of x are 0; or give bounds or starts inside the objectives' domain. "
                "A failed check in Diffrax or Optimistix counts as NaN: call the function yourself to see its message."
            )
        return state

    def first_state(self, found: Cloud, earlier: Cloud) -> State:
        """The state before any stage has run."""
        engine = self.engine
        dense = self.options.first_order or (
            self._may_prune and len(dense_stages.dense_starts(self.board, self.options))
        )
        return State(
            stage=Stage.PILOTS if dense else Stage.UNITS,
            round=0,
            wave=0,
            gurobi_calls=0,
            settled=True,
            pruned=not self._may_prune,
            fence=math.inf,
            unbounded=np.zeros(engine.m, bool),
            units=Units(np.ones(engine.n), np.ones(engine.m), np.zeros((engine.m, 0)), engine.kink_sizes),
            recipe=Recipe(0.0, np.zeros(0), 0.0, np.zeros((engine.m, 0))),
            ends=np.eye(engine.m),
            found=found,
            earlier=earlier,
            corners=found,
            reached=empty(engine),
            search=None,
        )

    def enter(self, state: State) -> None:
        """Take on a state's units and front."""
        self.board.rescale(state.units, state.fence)
        self.board.best = state.found

    def advance(self, state: State) -> State:
        """One round."""
        self.enter(state)
        calls = self.gurobi.calls
        stages = self._pilots, self._pruning, self._units, self.paper.phase_one, self._descend, self._search
        try:
            state = stages[state.stage](state, starting.generator(self.options.seed, 3, state.round))
        except RunawayError as error:
            state = self._fence_in(state._replace(units=self.board.units), error.objectives)
        calls = state.gurobi_calls + self.gurobi.calls - calls
        return state._replace(round=state.round + 1, found=self.board.best, gurobi_calls=calls)

    def _fence_in(self, state: State, objectives: np.ndarray) -> State:
        """Start again inside a box, in which the front is finite."""
        engine, board, feasible = self.engine, self.board, self.engine.feasible
        unbounded = state.unbounded | np.isin(np.arange(engine.m), objectives)
        limits = np.abs(np.concatenate([feasible.low, feasible.high, feasible.witness]))
        least = max(1.0, limits[np.isfinite(limits)].max(), feasible.least.max())
        fence = _FENCE * least if state.fence == math.inf else state.fence / 4
        if fence < least:
            raise ValueError(
                "An objective falls, at a finite point, by over 1e20 times its usual range. If it has a pole there, "
                "give bounds or min_size that keep x away from it; if it is exponential, use its logarithm."
            )
        board.rescale(state.units, fence)
        board.best = empty(engine)
        with engine.unwatched():
            board.record(board.projected(np.zeros((1, engine.n))))
        if not len(board.best.f):
            board.best = rows(state.found, [np.abs(state.found.z).max(axis=1).argmin()])
        stage = Stage.PILOTS if self.options.first_order else Stage.UNITS
        return state._replace(stage=stage, wave=0, fence=fence, unbounded=unbounded, reached=empty(engine), search=None)

    def _pilots(self, state: State, rng: np.random.Generator) -> State:
        if (piloted := dense_stages.piloted(self.board, self.options, state, rng)) is None:
            if self.options.first_order:
                return state._replace(stage=Stage.DONE, settled=False)
            return state._replace(stage=Stage.UNITS, pruned=True)
        return piloted._replace(stage=Stage.PRUNING)

    def _pruning(self, state: State, rng: np.random.Generator) -> State:
        state = dense_stages.pruned(self.board, self.options, state, rng)._replace(pruned=True)
        if self.options.first_order:
            return state._replace(stage=Stage.PHASE_ONE if self.options.papers else Stage.SEARCH)
        return state._replace(stage=Stage.UNITS, units=state.units._replace(diagonals=np.zeros((self.engine.m, 0))))

    def _units(self, state: State, rng: np.random.Generator) -> State:
        try:
            state = units_stage.found(self.board, state, self.options.explore, rng)
        except units_stage.SaddleError:
            return state._replace(stage=Stage.PILOTS)
        return state._replace(stage=Stage.PHASE_ONE if self.options.papers else Stage.SEARCH)

    def _descend(self, state: State, _rng: np.random.Generator) -> State:
        if self.engine.rows:  # the first rays of the search do the same work, and keep the constraints
            return state._replace(stage=Stage.SEARCH)
        last = self.paper.descended(state)
        if self.options.explore:
            return state._replace(stage=Stage.SEARCH)
        front, settled = self.paper.finished(last)
        self._conclude(state, front)
        return state._replace(stage=Stage.DONE, settled=settled)

    def _steps(self, state: State) -> GradientSteps | NewtonSteps:
        options, units = self.options, state.units
        if options.first_order:
            return GradientSteps(dense_stages.descents(self.board, options, state), options.points)
        diagonals = units.diagonals * units.x_scale**2 / units.f_scale[:, None]
        return NewtonSteps(self.engine, for_newton(self.engine, options.points, options.led), diagonals)

    def _search(self, state: State, rng: np.random.Generator) -> State:
        found, search = self.board.inward(self.board.best), Search(self._steps(state))
        progress, solved = search.advance(state.search or search.begin(found, rng), found, rng)
        self.board.record(solved)
        self.share = search.share(progress)
        if not search.finished(progress):
            return state._replace(search=progress)
        front, settled = search.steps.result(progress, found)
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
            earlier = self.board.inward(state.earlier)
            if self.options.explore and not self.options.first_order:
                span = extent(earlier.f)
                anchors = (earlier.f - earlier.f.min(axis=0)) / span
                shots = newton.begin(earlier.index, earlier.z, np.diag(1 / span), anchors, 1 / engine.m, 1e-9)
                polished = newton.run(engine, shots, earlier.f.min(axis=0))
                better = (polished.f < earlier.f).all(axis=1, keepdims=True)
                earlier = Cloud(*(np.where(better, new, old) for new, old in zip(points_of(polished), earlier)))
            front = merge(earlier, front)
        self.board.best = self.board.outward(_with_those_ahead(front, self.board.inward(self.options.smaller)))


def _with_those_ahead(front: Cloud, others: Cloud) -> Cloud:
    """The front, and any of the other points that beat some of it or lie in its gaps."""
    if not len(others.f):
        return front
    span = extent(front.f)
    beaten = reach(others.f / span, front.f / span)
    ahead = reach(front.f / span, others.f / span)[1] > 1 / len(front.f)
    ahead[beaten[0][beaten[1] <= 0]] = True
    return merge(front, rows(others, ahead))
