"""The paper's building blocks under the user's constraints: linear ones where the theory holds, and else a refusal."""

import contextlib

import numpy as np

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING
from .._engine import Engine, Stop
from .._gurobi import Gurobi
from .._inputs import listing
from .._local import ARMIJO
from .._paper import with_rows
from .._sets import compress
from .answers import Ended

_HALVINGS = 60  # of a step, after which it is lost to rounding


def refuse_constraints(engine: Engine, call: str, linear_too: bool = True) -> None:
    """For a call that cannot keep them."""
    if (limits := engine.limits) is not None and (names := limits.names[0 if linear_too else len(limits.matrix) :]):
        raise ValueError(
            f"{call} cannot keep {'' if linear_too else 'nonlinear '}constraints, and the problem has "
            f"{listing(dict.fromkeys(names))}. Use solve with its default method and explore=True."
        )


def expanded(engine: Engine, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and its Jacobian at one dense point."""
    f, jacobian = engine.slopes(x[None])
    return f[0, : engine.m], jacobian[0, : engine.m]


def descend(engine: Engine, x: np.ndarray, L: float | None, fixed: bool, tol: float, max_iter: int) -> Ended:
    """From each start (k, n), made feasible: MOIHT with this L, or with None, MOSD. Unless `fixed`, L may double."""
    status, iterations, everything = np.full(len(x), RUNNING), np.zeros(len(x), int), np.ones(engine.m, bool)
    with Gurobi() as gurobi:
        with engine.unwatched():
            seconds, engine.seconds = engine.seconds, np.inf
            for i in np.flatnonzero(engine.broken(x).any(axis=1)).tolist():
                distance, x[i] = with_rows.over_supports(engine, gurobi, engine.feasible, x[i], 0 * x[i, None])
                if distance == np.inf:
                    raise ValueError(f"Start {i} could not be brought inside the constraints. Give a feasible one.")
            engine.seconds = seconds

        def run(i: int, L: float | None) -> int:
            while True:
                f, jacobian = expanded(engine, x[i])
                if not (np.isfinite(f).all() and np.isfinite(jacobian).all()):
                    return NON_FINITE
                if L is None:
                    index, z = (part[0] for part in compress(engine.feasible, x[i, None]))
                    value, target = with_rows.on_support(engine, x[i], jacobian, index, z, index < engine.n, everything)
                else:
                    value, target = with_rows.over_supports(engine, gurobi, engine.feasible, x[i], jacobian / L)
                if (L or 1) * value > -tol or iterations[i] >= max_iter:
                    return CONVERGED if -tol < (L or 1) * value < np.inf else MAX_ITER
                d = target - x[i]
                if L is None:
                    shares = 0.5 ** np.arange(_HALVINGS)[:, None]
                    trials = np.where(shares == 1, target, np.clip(x[i] + shares * d, *np.sort([x[i], target], axis=0)))
                    if not (
                        lower := (engine.evaluate(trials) <= f + ARMIJO * shares * (jacobian @ d)).all(axis=1)
                    ).any():
                        return MAX_ITER
                    target = trials[lower.argmax()]
                elif (
                    not fixed
                    and not (engine.evaluate(target[None]) <= f + jacobian @ d + L / 2 * d @ d + tol / 2).all()
                ):
                    L *= 2
                    continue
                x[i], iterations[i] = target, iterations[i] + 1

        with contextlib.suppress(Stop):
            for i in range(len(x)):
                status[i] = run(i, L)
        engine.gurobi_calls += gurobi.calls
    return Ended(*compress(engine.feasible, x), status, iterations)
