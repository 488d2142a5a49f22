"""The only module that talks to Gurobi: one silent environment for each call, closed at its end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# Zero gaps make an optimal answer exact; one thread and a work limit make it repeatable.
_PARAMETERS = {
    "OutputFlag": 0,
    "Threads": 1,
    "MIPGap": 0,
    "MIPGapAbs": 0,
    "IntFeasTol": 1e-9,
    "FeasibilityTol": 1e-8,
    "OptimalityTol": 1e-8,
}


class LicenceError(RuntimeError):
    """Gurobi cannot run, nearly always for want of a licence."""


class TooLargeError(RuntimeError, ValueError):
    """The model is past the size that the licence allows, which is a fault of either."""


class Miqp(NamedTuple):
    """Minimise ½ vᵀ quadratic v + linear·v over low ≤ v ≤ high and rows @ v ≤ limits, or = where `equal`."""

    quadratic: Any
    linear: np.ndarray
    rows: Any
    limits: np.ndarray
    equal: np.ndarray
    low: np.ndarray
    high: np.ndarray
    binary: np.ndarray
    unless: Sequence[tuple[int, dict[int, float], float]] = ()  # (b, row, limit): the row holds unless b is 1


class Answer(NamedTuple):
    """The best point found, if any, its value, and whether it is proved optimal."""

    v: np.ndarray | None
    value: float
    optimal: bool


class Gurobi:
    """A context manager. The environment starts when it is first needed, and belongs to one thread."""

    def __init__(self) -> None:
        self.calls = 0
        self._environment: Any = None

    def __enter__(self) -> "Gurobi":
        return self

    def __exit__(self, *_: object) -> None:
        if self._environment is not None:
            self._environment.dispose()
            self._environment = None

    def start(self) -> None:
        """Raise `LicenceError` unless Gurobi can run."""
        if self._environment is not None:
            return
        try:
            import gurobipy
        except ImportError as error:
            raise _unusable(error) from error
        try:
            self._environment = gurobipy.Env(params=_PARAMETERS)
        except gurobipy.GurobiError as error:
            raise _unusable(error) from error

    def solve(self, miqp: Miqp, seconds: float = np.inf, work: float = np.inf, careful: bool = False) -> Answer:
        """`work` is Gurobi's deterministic limit, about a second a unit. `careful` uses barrier, not simplex."""
        self.start()
        import gurobipy
        from gurobipy import GRB

        try:
            with gurobipy.Model(env=self._environment) as model:
                v = model.addMVar(len(miqp.low), lb=miqp.low, ub=miqp.high, vtype=np.where(miqp.binary, "B", "C"))
                model.addMConstr(miqp.rows, v, np.where(miqp.equal, "=", "<"), miqp.limits)
                model.setMObjective(miqp.quadratic / 2, miqp.linear, 0.0)
                columns = v.tolist()
                for switch, row, limit in miqp.unless:
                    expression = gurobipy.LinExpr(list(row.values()), [columns[i] for i in row])
                    model.addGenConstrIndicator(columns[switch], False, expression, "<", limit)
                model.Params.TimeLimit, model.Params.WorkLimit = max(seconds, 0.0), work
                if careful:
                    model.Params.Method, model.Params.NumericFocus, model.Params.Presolve = 2, 3, 0
                model.optimize()
                self.calls += 1
                if model.Status == GRB.INTERRUPTED:  # Gurobi takes Ctrl-C for itself while it runs
                    raise KeyboardInterrupt
                if not model.SolCount:
                    return Answer(None, np.inf, False)
                return Answer(np.asarray(v.X), model.ObjVal, model.Status == GRB.OPTIMAL)
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise TooLargeError(
                    f"The model has {len(miqp.low):,} variables, which is too large for this Gurobi licence; "
                    "the one that pip installs stops at 200."
                ) from error
            if error.errno in (GRB.Error.OUT_OF_MEMORY, GRB.Error.INVALID_ARGUMENT, GRB.Error.NUMERIC):
                raise LicenceError(f"Gurobi failed on a model: {error}. Rescale the problem, or reduce it.") from error
            raise _unusable(error) from error


def _unusable(error: Exception) -> LicenceError:
    return LicenceError(
        f"Gurobi cannot run, most likely because its licence (license) is missing, expired or broken: {error}. "
        "Point GRB_LICENSE_FILE at a valid licence, or unset it and run `pip install --upgrade gurobipy` for the "
        "free one."
    )
