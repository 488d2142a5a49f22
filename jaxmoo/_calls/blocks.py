"""The paper's algorithms as public calls. Each works on the problem as given, with no rescaling."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _paper
from .._common import CONVERGED, Status, public, warn
from .._engine import MOST_INTEGER, Cloud, Engine, Stop, assign, merge, rows, thin
from .._gurobi import Gurobi
from .._inputs import checks
from .._local import outputs, scaling, starting
from .._paper import Oracle, Schedule, lipschitz, nearest, sparse_points
from .._problem import Problem, own_values, reference_task_of, refuse_infinities, task_of
from .._results import Front
from .._sets import compress
from . import given_starts
from .answers import Ended, Points, to_front, to_points, warn_unbounded
from .constrained import descend, refuse_constraints
from .directions import constants

Box = tuple[float, float]
_BOX = (-2.0, 2.0)
_WAVE = 16


def _begin(problem: Problem, engine: Engine, starts: Any, seed: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
    starts, rng, box = (given_starts.checked(problem, starts), starting.generator(seed), given_starts.box_limits(box))
    with engine.unwatched(), Gurobi() as gurobi:
        if isinstance(starts, int):
            return starting.project(engine, starting.draw(engine, starts, rng, box))
        result = nearest(Oracle(engine, gurobi, "auto"), starts)
        engine.gurobi_calls += gurobi.calls
        return result


def _count(max_iter: Any) -> int:
    return min(checks.whole(max_iter, "max_iter", 0), MOST_INTEGER - 1)


def _schedule(tau: Any, tau_growth: Any, eps: Any, eps_decay: Any, xy_tol: Any, max_iter: Any) -> Schedule:
    if checks.positive(eps_decay, "eps_decay") > 1:
        raise ValueError(f"eps_decay must be at most 1; got {eps_decay!r}.")
    return Schedule(
        checks.positive(tau, "tau"),
        checks.positive(tau_growth, "tau_growth", above=1),
        checks.positive(eps, "eps"),
        float(eps_decay),
        checks.positive(xy_tol, "xy_tol"),
        _count(max_iter),
    )


@contextlib.contextmanager
def _asking(engine: Engine, mode: str) -> Iterator[Oracle]:
    """An oracle for a block that the time limit may end."""
    with Gurobi() as gurobi:
        oracle = Oracle(engine, gurobi, checks.one_of(mode, "subproblem", ("auto", "exact", "full")))
        if mode == "full":
            gurobi.start()
        with contextlib.suppress(Stop):
            yield oracle
        engine.gurobi_calls += gurobi.calls
    if oracle.failure:
        warn(f"{oracle.failure} Going on with the bounds alone.")


def _waves(engine: Engine, count: int) -> list[slice]:
    """Under a time limit, starts go through a few at a time, so that some finish even if not all can."""
    size = count if np.isinf(engine.seconds) else _WAVE * engine.placement.gain
    return [slice(start, start + size) for start in range(0, count, size)]


def _iht(
    problem: Problem,
    engine: Engine,
    index: np.ndarray,
    z: np.ndarray,
    schedule: Schedule | None,
    L: float | None,
    subproblem: str,
    tol: float,
    max_iter: int,
    seed: int,
) -> Points:
    """MOIHT, after MOSPD if there is a schedule."""
    tol, max_iter = checks.positive(tol, "tol"), _count(max_iter)
    state = _paper.moiht.begin(engine, index, z, 1.0 if L is None else checks.positive(L, "L"))
    before = np.zeros(len(z), int)
    with _asking(engine, subproblem) as oracle:
        if L is None:
            state.L[:] = lipschitz.step_constant(constants(engine, seed))
        for part in _waves(engine, len(z)):
            lanes = rows(state, part)
            if schedule is not None:
                pairs = _paper.mospd.begin(engine, index[part], z[part], schedule)
                try:
                    _paper.mospd.run(engine, pairs, _paper.mospd.call(engine, schedule))
                finally:
                    usable = np.isfinite(pairs.y).all(axis=1)
                    for target in (lanes, lanes.bounds):
                        assign(target[:2], usable, (pairs.used[usable], pairs.y[usable]))
                    before[part] = pairs.iterations
            _paper.moiht.run(oracle, lanes, _paper.moiht.call(engine, subproblem, tol, max_iter, adaptive=L is None))
    ended = Ended(*sparse_points(engine, state.used, state.x), state.status, state.iterations + before)
    return to_points(problem, engine, ended)


@public
def moiht(
    problem: Problem,
    starts: Any,
    *,
    L: float | None = None,
    subproblem: str = "auto",
    tol: float = 1e-7,
    max_iter: int = 20_000,
    seed: int = 0,
    box: Box = _BOX,
    time_limit: float | None = None,
) -> Points:
    """Multi-objective iterative hard thresholding, the paper's Algorithm 1: x ← x + d_L until θ_L > −tol.

    Args:
        problem: The problem.
        starts: Points (k, n), which are projected on the feasible set, or a count to draw from `box`.
        L: Kept as given. By default it is 1.1 times the largest Lipschitz estimate, and is doubled for any start
            whose step breaks the descent inequality.
        subproblem: "auto" asks Gurobi only when the bounds on θ_L give a weak step or leave stationarity open;
            "exact" closes the bounds at every step; "full" sends Gurobi the whole model every time.
        tol: A start converges when θ_L > −tol is proved. One that stalls without a proof ends as `max_iter`.
        max_iter: The most steps for each start.
        seed: Fixes drawn starts and the Lipschitz estimate.
        box: The range of each coordinate of a drawn start.
        time_limit: Seconds, compiling included. Unfinished starts come back as they stand.

    Raises:
        RuntimeError: "exact" or "full" needs Gurobi, and its licence does not allow that.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)
        >>> points = jaxmoo.moiht(problem, starts=4, L=11)
        >>> jaxmoo.theta_l(problem, points.x[0], L=11).value > -1e-7
        True
    """
    engine = Engine(task_of(problem), time_limit)
    if engine.rows:
        refuse_constraints(engine, "moiht", linear_too=False)
        checks.one_of(subproblem, "subproblem", ("auto", "exact", "full"))
        x = engine.dense(*_begin(problem, engine, starts, seed, box))
        first = lipschitz.step_constant(constants(engine, seed)) if L is None else checks.positive(L, "L")
        return to_points(
            problem, engine, descend(engine, x, first, L is not None, checks.positive(tol, "tol"), _count(max_iter))
        )
    return _iht(problem, engine, *_begin(problem, engine, starts, seed, box), None, L, subproblem, tol, max_iter, seed)


@public
def mospd(
    problem: Problem,
    starts: Any,
    *,
    tau: float = 1.0,
    tau_growth: float = 1.5,
    eps: float = 1e-2,
    eps_decay: float = 0.9,
    xy_tol: float = 1e-3,
    max_iter: int = 20_000,
    seed: int = 0,
    box: Box = _BOX,
    time_limit: float | None = None,
) -> Points:
    """Multi-objective sparse penalty decomposition: descend on F(x) + (τ/2)‖x − y‖², with y the projection of x.

    Each time x is `eps`-stationary, `tau` is multiplied by `tau_growth` and `eps` by `eps_decay`. A start
    converges, and returns y, once ‖x − y‖ ≤ `xy_tol`. The other arguments are those of `moiht`.

    Example:
        >>> import jaxmoo
        >>> jaxmoo.mospd(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0), starts=4)
        Points(4 converged; 0 Gurobi calls)
    """
    engine, schedule = (
        Engine(task_of(problem), time_limit),
        _schedule(tau, tau_growth, eps, eps_decay, xy_tol, max_iter),
    )
    refuse_constraints(engine, "mospd")
    state = _paper.mospd.begin(engine, *_begin(problem, engine, starts, seed, box), schedule)
    with contextlib.suppress(Stop):
        for part in _waves(engine, len(state.y)):
            _paper.mospd.run(engine, rows(state, part), _paper.mospd.call(engine, schedule))
    ended = Ended(*sparse_points(engine, state.used, state.y), state.status, state.iterations)
    return to_points(problem, engine, ended)


@public
def mohyb(
    problem: Problem,
    starts: Any,
    *,
    L: float | None = None,
    subproblem: str = "auto",
    tol: float = 1e-7,
    tau: float = 1.0,
    tau_growth: float = 1.5,
    eps: float = 1e-2,
    eps_decay: float = 0.9,
    xy_tol: float = 1e-3,
    max_iter: int = 20_000,
    seed: int = 0,
    box: Box = _BOX,
    time_limit: float | None = None,
) -> Points:
    """`mospd`, then `moiht` from its results, with the arguments of both. `max_iter` holds for each in turn.

    Example:
        >>> import jaxmoo
        >>> jaxmoo.mohyb(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0), starts=4)
        Points(4 converged; ... Gurobi calls)
    """
    engine, schedule = (
        Engine(task_of(problem), time_limit),
        _schedule(tau, tau_growth, eps, eps_decay, xy_tol, max_iter),
    )
    refuse_constraints(engine, "mohyb")
    return _iht(
        problem, engine, *_begin(problem, engine, starts, seed, box), schedule, L, subproblem, tol, max_iter, seed
    )


@public
def mosd(
    problem: Problem,
    starts: Any,
    *,
    tol: float = 1e-7,
    max_iter: int = 20_000,
    seed: int = 0,
    box: Box = _BOX,
    time_limit: float | None = None,
) -> Points:
    """Multi-objective steepest descent: Armijo steps on each start's own support until θ_J > −tol.

    The arguments are those of `moiht`.

    Example:
        >>> import jaxmoo
        >>> points = jaxmoo.mosd(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0), [[1, 1] + [0] * 8])
        >>> points.x[0].nonzero()
        (array([0, 1]),)
    """
    engine, tol, max_iter = Engine(task_of(problem), time_limit), checks.positive(tol, "tol"), _count(max_iter)
    refuse_constraints(engine, "mosd", linear_too=False)
    x = engine.dense(*_begin(problem, engine, starts, seed, box))
    if engine.rows:
        return to_points(problem, engine, descend(engine, x, None, True, tol, max_iter))
    index, z = compress(engine.feasible, x)
    state = _paper.mosd.begin(engine, index, z, tol)
    with contextlib.suppress(Stop):
        _paper.mosd.run(engine, state, max_iter)
    return to_points(problem, engine, Ended(*_paper.mosd.points(engine, state)[:2], state.status, state.iterations))


@public
def sfsd(
    problem: Problem,
    starts: Any,
    *,
    tol: float = 1e-7,
    points: int = 1000,
    seed: int = 0,
    box: Box = _BOX,
    time_limit: float | None = None,
) -> Front:
    """Sparse front steepest descent, the paper's Algorithm 2: trace the front of each start's support.

    `starts` is usually the result of `moiht`, `mospd`, `mohyb` or `scalarize`; every one is used. The run stops
    when all points are stationary to `tol` and no gap wider than `points` calls for can be closed.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)
        >>> front = jaxmoo.sfsd(problem, jaxmoo.mohyb(problem, starts=8), points=100)
        >>> len(front) > 8, str(front.status)
        (True, 'converged')
    """
    engine = Engine(task_of(problem), time_limit)
    refuse_constraints(engine, "sfsd")
    budget = _paper.sfsd.Budget(checks.points(points, engine.m), checks.positive(tol, "tol"))
    index, z = _begin(problem, engine, starts, seed, box)
    with engine.unwatched():
        found = merge(Cloud(index, z, outputs.objectives(engine, index, z)))
    if not len(found.f):
        refuse_infinities(problem.args)
        raise ValueError("The objectives are not finite at any of the starts. Give other starts, or bounds.")
    status = Status.time_limit
    with _asking(engine, "auto") as oracle:
        ends_rest = False
        for walk, statuses in _paper.sfsd.rounds(engine, *_paper.sfsd.assign_supports(oracle, index, z), budget):
            found = merge(walk)
            ends_rest = bool((statuses[walk.f.argmin(axis=0)] == CONVERGED).all())
        found, settled = _paper.sfsd.finish(engine, found, budget.points, budget.tol, budget.max_iter)
        status = Status.converged if settled else Status.max_iter
        try:
            if not ends_rest:  # steepest descent is too slow to tell a distant minimum from none
                ends = rows(found, found.f.argmin(axis=0))
                scaling.ends(engine, engine.dense(ends.index, ends.z))
        except scaling.RunawayError as error:
            status = Status.unbounded
            warn_unbounded(problem, error.objectives)
    return to_front(
        problem,
        engine,
        own_values(reference_task_of(problem), rows(found, thin(found.f, budget.points)))[0],
        status,
        engine.gurobi_calls + getattr(starts, "gurobi_calls", 0),
    )
