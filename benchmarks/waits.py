"""What a user in a notebook waits for: the first solve ever, and then each usual change; and Gurobi's sweep."""

import argparse
import os
import sys
import tempfile
import time
from typing import Any

from . import _generated
from ._output import table
from ._process import fresh
from .compare import solvers


def _seconds(task: _generated.Task, more: int = 0, rows: slice = slice(None), edit: bool = False) -> float:
    began = time.perf_counter()
    import jax.numpy as jnp

    import jaxmoo

    def objectives(w: Any, data: Any) -> Any:
        values = task.function(jnp, w, data)
        return values + 1e-4 * jnp.sum(w**4) if edit else values

    data = tuple(part[rows] for part in task.data)
    jaxmoo.solve(jaxmoo.Problem(objectives, task.n, task.s + more, args=data), progress=False)
    return round(time.perf_counter() - began, 2)


def session(task: _generated.Task, cache: str, first: bool) -> dict[str, float]:
    os.environ["JAXMOO_CACHE"] = cache
    if not first:
        return {"Import and solve in a new process": _seconds(task)}
    return {
        "Import and the first solve ever": _seconds(task),
        "The same again": _seconds(task),
        "The next s": _seconds(task, more=1),
        "An s past a multiple of five": _seconds(task, more=2),
        "One row fewer": _seconds(task, rows=slice(-1)),
        "An edited function": _seconds(task, edit=True),
    }


def main() -> int:
    argparse.ArgumentParser(prog="python -m benchmarks.waits", description=__doc__).parse_args()
    task = _generated.regression(40, 30, 4)
    with tempfile.TemporaryDirectory() as cache:
        waits = fresh(session, task, cache, True) | fresh(session, task, cache, False)
    quadratic = _generated.quadratic(25, 100, 5)
    for solver, options in (solvers.ours, (0, True)), (solvers.gurobi, (600,)):
        traces = fresh(solver, quadratic, *options)
        waits |= {
            f"{quadratic.name}, {solver.__name__} {name}": round(trace[-1][0], 2) for name, trace in traces.items()
        }
    print(table([{"wait": name, "seconds": seconds} for name, seconds in waits.items()]))
    return 0


if __name__ == "__main__":
    sys.exit(main())
