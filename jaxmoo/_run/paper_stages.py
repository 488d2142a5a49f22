"""The paper's two phases as rounds of a run: single points, and then descent of the whole front."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._common import UNBOUNDED, warn
from .._engine import Call, Cloud, cloud, empty, join, merge, rows, thin
from .._gurobi import Gurobi, LicenceError
from .._local import newton, outputs, scaling, starting
from .._paper import Oracle, lipschitz, moiht, mosd, mospd, sfsd, sparse_points, weighted_sums
from .._sets import compress
from . import effort
from .board import Board
from .options import Options
from .state import Stage, State

_WAVE = 256  # starts in one round, and so between two saves


@dataclasses.dataclass
class PaperStages:
    """`report` is called after rounds that are too small to save, with the board up to date."""

    board: Board
    gurobi: Gurobi
    options: Options
    report: Callable[[], None]
    licence_failure: LicenceError | None = None

    def __post_init__(self) -> None:
        self.engine, self.method = self.board.engine, self.options.method
        self.budget = effort.phase_one(self.engine, self.options.explore)
        self.descent = effort.front_descent(self.engine, self.options.explore, self.options.points)

    def _moiht_call(self) -> Call:
        tol, budget = max(1e-7, 30 * self.engine.eps), self.budget
        return moiht.call(self.engine, "auto", tol, budget.max_iter, True, budget.lanes, budget.brief)

    def _mospd_call(self) -> Call:
        return mospd.call(self.engine, self.budget.schedule, self.budget.lanes, self.budget.brief)

    def prepare(self, others: Callable[[], None]) -> None:
        """Ask for the kernels, so that they compile while the host works: the slowest, the `others`, and the rest."""
        engine, (index, z) = self.engine, compress(self.engine.feasible, self.engine.feasible.witness[None])
        if self.method in ("moiht", "mohyb"):
            engine.prepare(self._moiht_call(), moiht.begin(engine, index, z, 1.0))
        others()
        if self.method in ("mospd", "mohyb"):
            engine.prepare(self._mospd_call(), mospd.begin(engine, index, z, self.budget.schedule))
        if not engine.rows:
            engine.prepare(
                mosd.plan(engine, self.descent.steps, 0, self.descent.brief)[0], mosd.begin(engine, index, z, 0)
            )

    def check_licence(self) -> None:
        """Warn, once, if Gurobi is needed and cannot run. All processes of a run then do without it."""
        if self.method not in ("moiht", "mohyb", "miqp"):
            return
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

    def _oracle(self, questions: float) -> Oracle:
        return Oracle(self.engine, self.gurobi, "auto", questions, self.licence_failure)

    def phase_one(self, state: State, rng: np.random.Generator) -> State:
        """One wave of starts."""
        engine, board, starts = self.engine, self.board, self.options.starts
        count = self.budget.starts if starts is None else starts if isinstance(starts, int) else len(starts)
        wave = min(count - state.wave, _WAVE)
        if isinstance(starts, np.ndarray):
            u = starts[state.wave : state.wave + wave] / engine.x_scale
        else:
            u = starting.scatter(engine, board.inward(state.corners), wave, rng)
        if self.method in weighted_sums.SOLVERS and not (self.method == "miqp" and self.licence_failure):
            reached = empty(engine) if state.wave else self._scalarised(count if isinstance(starts, int) else None)
            reached = join(reached, board.projected(u)) if isinstance(starts, np.ndarray) else reached
        else:
            reached = self._single_points(u, rng)
        board.record(reached)
        stage = Stage.SFSD if state.wave + wave == count else Stage.PHASE_ONE
        reached = join(state.reached, board.outward(cloud(reached)))
        return state._replace(stage=stage, wave=state.wave + wave, reached=reached)

    def _scalarised(self, count: int | None) -> Cloud:
        engine = self.engine
        # The objectives are scaled, so weights further apart than this all give the ends.
        weights = weighted_sums.grid(engine.m, count or min(2 * engine.n, 16 if self.options.explore else 24), 12)
        state = weighted_sums.begin(engine, weights)
        try:
            weighted_sums.run(engine, self.gurobi, self.method, state, thorough=False)
        finally:
            self.board.record(cloud(state))
        return cloud(rows(state, state.status != UNBOUNDED))

    def _single_points(self, u: np.ndarray, rng: np.random.Generator) -> Cloud:
        engine, budget, (index, z) = self.engine, self.budget, starting.project(self.engine, u)
        if self.method != "moiht":
            pairs = mospd.begin(engine, index, z, budget.schedule)
            mospd.run(engine, pairs, self._mospd_call())
            ended = sparse_points(engine, pairs.used, pairs.y)
            usable = np.isfinite(outputs.objectives(engine, *ended)).all(axis=1, keepdims=True)
            index, z = np.where(usable, ended.index, index), np.where(usable, ended.z, z)
        if self.method == "mospd":
            return self._landed(Cloud(index, z, outputs.objectives(engine, index, z)))
        self.board.record(Cloud(index, z, outputs.admitted(engine, index, z)))
        constants = lipschitz.estimate(engine, engine.dense(index[:2], z[:2]), rng, budget.power_steps)
        state = moiht.begin(engine, index, z, lipschitz.step_constant(constants))
        oracle = self._oracle(budget.questions)
        try:
            moiht.run(oracle, state, self._moiht_call())
        finally:
            last = Cloud(*sparse_points(engine, state.used, state.x), state.f)
            reached = cloud(rows(last, state.status != UNBOUNDED))
            if not engine.rows:
                self.board.record(reached)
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

    def descended(self, state: State) -> Cloud:
        """SFSD's rounds, from phase one's points and any earlier ones."""
        board = self.board
        last = board.inward(state.reached if len(state.reached.f) else board.best)
        if len(state.earlier.f):
            earlier = board.inward(state.earlier)
            last = join(last, rows(earlier, thin(earlier.f, self.descent.points)))
        index, z = last.index, last.z
        if not self.options.explore:  # the support search completes supports by itself
            oracle = self._oracle(16)
            index, z = sfsd.assign_supports(oracle, index, z)
            self._lose_gurobi(oracle.failure)
        for walk, _ in sfsd.rounds(self.engine, index, z, self.descent):
            board.record(last := merge(walk))
            self.report()
        return merge(last)

    def finished(self, last: Cloud) -> tuple[Cloud, bool]:
        """SFSD's front when no search follows, and whether its points are stationary."""
        return sfsd.finish(
            self.engine, last, self.options.points, max(1e-9, self.engine.eps / 3), self.descent.max_iter
        )
