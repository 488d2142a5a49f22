"""A solve and the proof of its whole front, beside Gurobi's proof of 50 weighted sums."""

import argparse
import sys
import time
from typing import Any

from . import _generated
from ._output import seconds, table
from ._process import fresh
from .compare import solvers

_CONTESTS = [(25, 100, 5), (25, 100, 10), (50, 10, 15)]  # n, condition number, s
_ALONE = {
    "qp-n50-k100-s5": lambda problems: problems.quadratic(*_generated.quadratic(50, 100, 5).data, 5),
    "qp-n100-k10-s10": lambda problems: problems.quadratic(*_generated.quadratic(100, 10, 10).data, 10),
    "logistic-n20-s5": lambda problems: problems.logistic(*_generated.logistic(400, 20, 5).data, 5),
    "logistic-n60-s8": lambda problems: problems.logistic(*_generated.logistic(400, 60, 8).data, 8),
    "regression-n100-s10": lambda problems: problems.least_squares(*_generated.regression(300, 100, 10).data, 10),
    "5 of 100 assets": lambda problems: problems.portfolio(*_generated.market(100)[:2], 5),
}


def ours(task: _generated.Task | str, limit: float) -> dict[str, Any]:
    """Warm: a first solve, and a proof of next to nothing, compile the kernels."""
    import jaxmoo
    from jaxmoo import problems

    problem = _ALONE[task](problems) if isinstance(task, str) else problems.quadratic(*task.data, task.s)
    jaxmoo.certify(problem, jaxmoo.solve(problem, progress=False), gap=10, progress=False)
    began = time.perf_counter()
    front = jaxmoo.solve(problem, seed=1, progress=False)
    certificate = jaxmoo.certify(problem, front, time_limit=limit, progress=False)
    return {
        "problem": task if isinstance(task, str) else task.name,
        "proved gap": round(certificate.gap, 4),
        "nodes": certificate.nodes,
        "solve and proof s": round(time.perf_counter() - began, 2),
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.proof", description=__doc__)
    parser.add_argument("--seconds", type=seconds, default=60.0, help="the limit of a proof (%(default)s)")
    limit, rows = parser.parse_args().seconds, []
    for task in (_generated.quadratic(*shape) for shape in _CONTESTS):
        sweep = fresh(solvers.gurobi, task, 50 * limit)[""][-1][0]
        rows.append(fresh(ours, task, limit) | {"Gurobi sweep s": round(sweep, 2)})
    rows += [fresh(ours, name, limit) | {"Gurobi sweep s": None} for name in _ALONE]
    print(table(rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())
