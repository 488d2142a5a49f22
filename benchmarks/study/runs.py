"""What is run on each problem."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import moocore
import numpy as np

import jaxmoo
from jaxmoo import Status

from .cases import Case
from .store import Run, Store

SEEDED = ("moiht", "mospd", "mohyb")
SCALARISED = {"quadratic": "miqp", "logistic": "gss"}
PAPER = (*SEEDED, *SCALARISED.values())
DEFAULT = "default"
TAUS = (1, 100)
TRIAL_STARTS = 25
EXAMPLE = "example-3.1"
EXAMPLE_L = (0.75, 1.01, 1.25, 2.0)
TOLERANCE = 1e-7

_ATTEMPTS = 30
_NAP, _MOST_NAPS = 0.03, 1000  # seconds, and a bound in case some other thread never rests
_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True)
class Settings:
    phase_one_seconds: float
    sfsd_seconds: float
    solve_seconds: float | None
    points: int
    seeds: int


Job = Callable[[jaxmoo.Problem], Run]


@functools.cache
def _compilations() -> list[float]:
    """A list that grows whenever this process compiles."""
    seen: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


def _wait_until_idle() -> None:
    """A call that its time limit cuts may leave a kernel compiling in another thread."""
    for _ in range(_MOST_NAPS):
        before = time.process_time()
        time.sleep(_NAP)
        if time.process_time() - before < _NAP / 10:
            return


def _warm(call: Callable[[], _Result]) -> tuple[_Result, float]:
    """The result and time of the first call that compiles nothing, since `time_limit` counts compiling."""
    seen = _compilations()
    for _ in range(_ATTEMPTS):
        before, began = len(seen), time.perf_counter()
        result = call()
        seconds = time.perf_counter() - began
        _wait_until_idle()
        if len(seen) == before:
            return result, seconds
    raise RuntimeError(f"The same call compiled something {_ATTEMPTS} times in a row.")


def _phase(result: jaxmoo.Points | jaxmoo.Front, seconds: float) -> dict[str, Any]:
    status = np.atleast_1d(np.array(result.status, object))
    return {
        "seconds": seconds,
        "cut": bool((status == Status.time_limit).any()),
        "finished": float((status == Status.converged).mean()),
        "gurobi_calls": int(result.gurobi_calls),
    }


def _facts(case: Case, kind: str, solver: str, **more: Any) -> dict[str, Any]:
    about = {"family": case.family, "n": case.n, "s": case.s, "kappa": case.kappa}
    return about | {"kind": kind, "solver": solver} | more


def _pipeline(case: Case, settings: Settings, solver: str, seed: int, problem: jaxmoo.Problem) -> Run:
    """Phase one and SFSD. On a quadratic, the first seed's points are also refined by MOSD instead."""
    if solver in SEEDED:
        method = getattr(jaxmoo, solver)
        begin = functools.partial(method, problem, 2 * case.n, seed=seed, **case.keywords(solver))
    else:
        begin = functools.partial(jaxmoo.scalarize, problem, solver=solver)
    points, first = _warm(lambda: begin(time_limit=settings.phase_one_seconds))
    finite = np.isfinite(points.f).all(axis=1)
    x, limit = points.x[finite], settings.sfsd_seconds
    kept = x[moocore.is_nondominated(points.f[finite])]
    front, second = _warm(lambda: jaxmoo.sfsd(problem, kept, points=settings.points, time_limit=limit))
    arrays, phases = {"f": front.f}, {"phase one": _phase(points, first), "SFSD": _phase(front, second)}
    if case.family == "quadratic" and seed == 0:
        refined, third = _warm(lambda: jaxmoo.mosd(problem, x, time_limit=limit))
        arrays["multistart"], phases["MOSD"] = refined.f, _phase(refined, third)
    return Run(_facts(case, "front", solver, seed=seed, phases=phases), arrays)


def _default(case: Case, settings: Settings, problem: jaxmoo.Problem) -> Run:
    front, seconds = _warm(lambda: jaxmoo.solve(problem, time_limit=settings.solve_seconds, progress=False))
    return Run(_facts(case, "front", DEFAULT, seed=0, phases={"solve": _phase(front, seconds)}), {"f": front.f})


def _stationary(problem: jaxmoo.Problem, x: np.ndarray, L: float) -> np.ndarray:
    return np.array([jaxmoo.theta_l(problem, point, L).value > -TOLERANCE for point in x])


def _trial(case: Case, solver: str, tau: int | None, problem: jaxmoo.Problem) -> Run:
    """A single-point method from the same starts as the others, then MOSD, with no time limit."""
    keywords = case.keywords(solver, tau or 1)
    points, seconds = _warm(lambda: getattr(jaxmoo, solver)(problem, TRIAL_STARTS, seed=0, **keywords))
    refined = jaxmoo.mosd(problem, points)
    return Run(
        _facts(case, "trial", solver, tau=tau, phases={"trial": _phase(points, seconds)}),
        {"f": refined.f, "stationary": _stationary(problem, refined.x, case.L)},
    )


def jobs(case: Case, settings: Settings, solvers: Sequence[str]) -> dict[str, Job]:
    """The runs of these solvers on one case, by name."""
    found: dict[str, Job] = {}
    for solver in (*SEEDED, SCALARISED[case.family]):
        if solver not in solvers:
            continue
        for seed in range(settings.seeds if solver in SEEDED else 1):
            found[f"{solver}-{seed}"] = functools.partial(_pipeline, case, settings, solver, seed)
        if case.in_single_point_trial and solver in SEEDED:
            for tau in (None,) if solver == "moiht" else TAUS:
                name = f"trial-{solver}" + (f"-tau{tau}" if tau else "")
                found[name] = functools.partial(_trial, case, solver, tau)
    if DEFAULT in solvers:
        found[DEFAULT] = functools.partial(_default, case, settings)
    return found


def run_cases(store: Store, cases: Sequence[Case], settings: Settings, solvers: Sequence[str]) -> None:
    """Do the runs that are not on disk yet."""
    for case in cases:
        problem = case.problem()
        for name, job in jobs(case, settings, solvers).items():
            if store.path(case.name, name).exists():
                continue
            try:
                store.save(case.name, name, job(problem))
            except Exception as error:
                error.add_note(f"In the run {name} of {case.name}.")
                raise


def run_example(store: Store) -> None:
    """Which Pareto-stationary points of the paper's Example 3.1 are L-stationary."""
    centres = np.array([[3, 2.5], [1, 0.5]])
    problem = jaxmoo.Problem(lambda x: ((x - centres) ** 2).sum(axis=1) / 2, n=2, s=1)
    along = np.linspace(centres[1], centres[0], 41)
    x = np.vstack([along * [1, 0], along * [0, 1]])
    arrays = {
        "f": problem.evaluate(x),
        "global": x[:, 0] != 0,
        "stationary": np.array([_stationary(problem, x, L) for L in EXAMPLE_L]),
    }
    store.save(EXAMPLE, "points", Run({"kind": "example"}, arrays))
