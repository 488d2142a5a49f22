"""The paper's scalarised starts: one weighted sum of the objectives for each row of weights."""

import itertools
import math

import numpy as np

from .._engine import Engine
from .._gurobi import Gurobi
from .._local import Shot, newton, outputs, starting
from . import gss, miqp

SOLVERS = ("miqp", "gss")


def pairs(exponents: np.ndarray) -> np.ndarray:
    """(1, λ)/(1 + λ) for λ = 2^exponent."""
    return 1 / (1 + 2.0 ** (exponents[:, None] * np.array([1, -1])))


def grid(m: int, count: int, widest: float) -> np.ndarray:
    """About `count` rows of weights: for two objectives, ratios from 2^-widest to 2^widest; else an even grid."""
    if m == 1:
        return np.ones((1, 1))
    if m == 2:
        return pairs((np.arange(count) + 0.5 - count / 2) * min(1, 2 * widest / count))
    parts = next(parts for parts in itertools.count(1) if math.comb(parts + m - 1, m - 1) >= count)
    cuts = np.array(list(itertools.combinations_with_replacement(range(parts + 1), m - 1)))
    return np.diff(cuts, axis=1, prepend=0, append=parts) / parts


def check(engine: Engine, solver: str) -> None:
    """Refuse a problem that the solver cannot take."""
    feasible = engine.feasible
    if solver == "miqp":
        with engine.unwatched():
            miqp.coefficients(engine)
        return
    present = {"total": feasible.total is not None, "groups": feasible.grouped, "min_size": feasible.buy_in}
    if refused := [name for name, found in present.items() if found]:
        raise ValueError(
            f"'gss' moves one variable at a time, so it cannot keep {' or '.join(refused)}. Use 'miqp' for "
            "quadratic objectives, or solve's default method."
        )


def begin(engine: Engine, weights: np.ndarray) -> Shot:
    """Lanes at the feasible point nearest to 0."""
    with engine.unwatched():
        index, z = starting.project(engine, np.zeros((1, engine.n)))
        lanes = newton.weighted_sums(
            np.repeat(index, len(weights), axis=0), np.repeat(z, len(weights), axis=0), weights
        )
        lanes.f[:] = outputs.objectives(engine, index, z)
    return lanes


def run(engine: Engine, gurobi: Gurobi, solver: str, lanes: Shot, thorough: bool) -> None:
    """Take the lanes to their ends, in place. Unless `thorough`, the costly proof of optimality is cut short."""
    if solver == "miqp":
        miqp.run(engine, gurobi, lanes, thorough)
    else:
        gss.run(engine, lanes, thorough)
