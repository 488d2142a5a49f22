"""A rebalance under sector limits and turnover, beside sweeps of Gurobi and skfolio; and what the limits cost."""

import argparse
import sys
import time
from typing import Any, NamedTuple

import numpy as np

from . import _generated
from ._output import count, table
from ._process import fresh, peak_megabytes
from ._quality import epsilon, hypervolume_share, union

_LEVELS = 50
_MOST_WEIGHT, _MOST_SECTOR, _TURNOVER = 0.3, 0.35, 1.2
_SLACK = 1e-5  # of a limit, for the peers' tolerances


class Mandate(NamedTuple):
    """In per cent a day, which suits the peers' tolerances."""

    returns: np.ndarray
    s: int
    sectors: np.ndarray
    held: np.ndarray

    @classmethod
    def generated(cls, n: int, s: int, sectors: int) -> "Mandate":
        return cls(100 * _generated.market(n)[2], s, np.arange(n) % sectors, (np.arange(n) < s) / s)

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.returns.mean(axis=0), np.cov(self.returns.T)

    @property
    def members(self) -> np.ndarray:
        return 1.0 * (np.unique(self.sectors)[:, None] == self.sectors)

    def costs(self, x: np.ndarray) -> np.ndarray:
        """The variance and the negated return of the points (k, n) that keep the mandate."""
        mean, covariance = self.moments
        kept = ((x > _SLACK).sum(axis=1) <= self.s) & ((x @ self.members.T).max(axis=1) <= _MOST_SECTOR + _SLACK)
        x = x[kept & (np.abs(x - self.held).sum(axis=1) <= _TURNOVER + _SLACK)]
        return np.column_stack([((x @ covariance) * x).sum(axis=1), -x @ mean])


def ours(mandate: Mandate, limited: bool = True) -> tuple[np.ndarray, list[float], float]:
    """The points, the cold and the warm time, and the peak memory."""
    import jaxmoo

    limits: dict[str, Any] = {"sectors": mandate.sectors, "sector_bounds": (0, _MOST_SECTOR)}
    limits |= {"previous": mandate.held, "turnover": _TURNOVER}
    times = []
    for seed in range(2):
        began = time.perf_counter()
        options = limits if limited else {}
        problem = jaxmoo.problems.portfolio(*mandate.moments, mandate.s, bounds=(0, _MOST_WEIGHT), **options)
        front = jaxmoo.solve(problem, seed=seed, progress=False)
        times.append(time.perf_counter() - began)
    return front.x, times, peak_megabytes()


def gurobi(mandate: Mandate, levels: np.ndarray) -> tuple[np.ndarray, float]:
    """One model, solved for the least variance at each level of return."""
    import gurobipy as gp

    began, points, (mean, covariance) = time.perf_counter(), [], mandate.moments
    with gp.Env(params={"OutputFlag": 0}) as env, gp.Model(env=env) as model:
        x, bought = model.addMVar(len(mean)), model.addMVar(len(mean))
        on = model.addMVar(len(mean), vtype=gp.GRB.BINARY)
        for row in x <= _MOST_WEIGHT * on, on.sum() <= mandate.s, x.sum() == 1, mandate.members @ x <= _MOST_SECTOR:
            model.addConstr(row)
        model.addConstr(bought >= x - mandate.held)
        model.addConstr(2 * bought.sum() <= _TURNOVER)
        floor = model.addConstr(mean @ x >= 0)
        model.setObjective(x @ covariance @ x)
        for floor.RHS in levels:
            model.optimize()
            points += [x.X] if model.SolCount else []
    return np.array(points), time.perf_counter() - began


def skfolio(mandate: Mandate, levels: np.ndarray) -> tuple[np.ndarray, float]:
    """`MeanRisk` with `cardinality`, on Gurobi. Its own `max_turnover` is for each asset, so ours is added."""
    import cvxpy
    from skfolio.optimization import MeanRisk

    began = time.perf_counter()
    model = MeanRisk(
        cardinality=mandate.s,
        max_weights=_MOST_WEIGHT,
        left_inequality=mandate.members,
        right_inequality=np.full(len(mandate.members), _MOST_SECTOR),
        add_constraints=lambda w: 2 * cvxpy.sum(cvxpy.pos(w - mandate.held)) <= _TURNOVER,
        min_return=levels,
        solver="GUROBI",
        raise_on_failure=False,
    )
    return np.atleast_2d(model.fit(mandate.returns).weights_), time.perf_counter() - began


def _contest(mandate: Mandate) -> list[dict[str, Any]]:
    x, (cold, warm), _ = fresh(ours, mandate)
    gains = -mandate.costs(x)[:, 1]
    levels = np.linspace(gains.min(), gains.max() - 1e-7, _LEVELS)
    thinned = x[np.searchsorted(gains, levels)]
    results = {f"jaxmoo (cold {cold:.1f} s)": (x, warm), f"the same, thinned to {_LEVELS}": (thinned, warm)}
    results |= {peer.__name__: fresh(peer, mandate, levels) for peer in (gurobi, skfolio)}
    fronts = {name: mandate.costs(x) for name, (x, _) in results.items()}
    reference = union(*fronts.values())
    return [
        {"solver": name, "seconds": round(results[name][1], 2), "points": len(f)}
        | {"hypervolume": hypervolume_share(f, reference), "epsilon": epsilon(f, reference)}
        for name, f in fronts.items()
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mandate", description=__doc__)
    parser.add_argument("--assets", type=count, default=45, help="in the contest (%(default)s fit the free licence)")
    print(table(_contest(Mandate.generated(parser.parse_args().assets, 6, 5))), end="\n\n", flush=True)
    rows, large = [], Mandate.generated(500, 20, 11)
    for name, limited in ("no limits", False), ("11 sectors and turnover", True):
        _, (cold, warm), peak = fresh(ours, large, limited)
        rows.append({"20 of 500": name, "cold s": round(cold, 1), "warm s": round(warm, 1), "peak MB": round(peak)})
    print(table(rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())
