"""Compare jaxmoo with a Gurobi sweep, an skscope sweep and NSGA-II, each in a fresh process."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .. import _generated
from .._output import seconds, table, write
from .._process import fresh
from .._quality import CORNER, epsilon, hypervolume_share, union
from . import exact
from .solvers import POPULATION, SOLVERS, SWEEP

Rows = list[dict[str, Any]]
_STYLES = dict(zip(SOLVERS, (("black", "*"), ("#0072b2", "D"), ("#d55e00", "s"), ("#009e73", "^"), ("#cc79a7", "o"))))
_FLOOR = 1e-5


def _tasks() -> list[_generated.Task]:
    return [
        _generated.quadratic(12, 10, 4),
        _generated.quadratic(16, 100, 5),
        _generated.quadratic(50, 10, 15),
        _generated.logistic(400, 60, 8),
        _generated.regression(300, 1000, 20),
    ]


def _contest(task: _generated.Task, solvers: list[str], limit: float) -> tuple[Rows, int]:
    """A row for each result, and the number of solvers that failed."""
    traces, failures = {}, 0
    for solver in solvers:
        if solver == "gurobi" and not task.is_quadratic:
            continue
        print(f"{task.name}: {solver}", file=sys.stderr, flush=True)
        try:
            for state, trace in fresh(SOLVERS[solver], task, limit).items():
                traces[solver, state] = [(at, task.evaluate(x)) for at, x in trace]
        except Exception as error:
            hint = " Install the peers: pip install '.[bench]'" if isinstance(error, ImportError) else ""
            print(f"{solver} failed on {task.name}: {error!r}{hint}", file=sys.stderr)
            failures += 1
    if not traces:
        return [], failures
    known = exact.enumerable(task)
    reference = exact.front(task) if known else union(*(f for trace in traces.values() for _, f in trace))
    rows = [
        {
            "problem": task.name,
            "reference": "exact" if known else "union",
            "solver": solver,
            "state": state,
            "seconds": round(trace[-1][0], 2),
            "points": len(union(trace[-1][1])),
            "hypervolume": hypervolume_share(trace[-1][1], reference),
            "epsilon": epsilon(trace[-1][1], reference),
            "trace": [(at, hypervolume_share(f, reference)) for at, f in trace],
        }
        for (solver, state), trace in traces.items()
    ]
    return rows, failures


def _plot(rows: Rows, path: Path) -> None:
    names = list(dict.fromkeys(row["problem"] for row in rows))
    columns = min(len(names) + 1, 3)
    lines = math.ceil((len(names) + 1) / columns)
    figure = Figure(figsize=(3.4 * columns, 2.8 * lines), layout="constrained")
    axes, keys = figure.subplots(lines, columns).ravel(), {}
    for row in (row for row in rows if not row["state"].endswith("points")):
        ax, (colour, marker) = axes[names.index(row["problem"])], _STYLES[row["solver"]]
        times, missed = zip(*((at, max(1 - share, _FLOOR)) for at, share in row["trace"]))
        ax.loglog(times, missed, color=colour, lw=1, drawstyle="steps-post")
        face = "none" if row["state"] == "cold" else colour
        (key,) = ax.plot(times[-1], missed[-1], marker, color=colour, mfc=face, ms=10 if marker == "*" else 6)
        keys[f"{row['solver']} {row['state']}".strip()] = key
        ax.set(xlabel="seconds", ylabel="share of hypervolume missed", ylim=(_FLOOR / 2, 1.5))
        ax.set_title(f"{row['problem']} ({row['reference']})", fontsize=10)
        ax.tick_params(which="minor", labelbottom=False)
    for ax in axes[len(names) :]:
        ax.axis("off")
    title = f"Lower left is better.\nLess than {_FLOOR:g} is drawn at {_FLOOR:g}."
    axes[-1].legend(keys.values(), keys, loc="center", frameon=False, title=title)
    figure.savefig(path, dpi=90)


def main() -> int:
    tasks = {task.name: task for task in _tasks()}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("--seconds", type=seconds, default=20.0, help="each peer's limit (%(default)s)")
    parser.add_argument("--problems", nargs="+", choices=list(tasks), default=list(tasks))
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder (%(default)s)")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    results = [_contest(tasks[name], options.solvers, options.seconds) for name in options.problems]
    if not (rows := [row for own, _ in results for row in own]):
        print("No solver gave a front. The Gurobi sweep takes only the quadratics.", file=sys.stderr)
        return 1
    text = (
        f"{table([{key: value for key, value in row.items() if key != 'trace'} for row in rows])}\n\n"
        "The reference is `exact` from every support, or the `union` of all the fronts. With it scaled to "
        f"[0, 1], hypervolume is a share of its own below a corner at {CORNER}, and epsilon is additive. "
        f"The peers had {options.seconds:g} s after their imports: sweeps of {SWEEP} weights, a population "
        f"of {POPULATION}. Gurobi takes only the quadratics. Cold times count the import and compiling.\n"
    )
    write(options.out / "compare.md", text)
    write(options.out / "compare.json", json.dumps(rows))
    _plot(rows, options.out / "compare.png")
    print(f"{text}\ncompare.md, compare.json and compare.png are in {options.out}.")
    return 1 if any(failures for _, failures in results) else 0


if __name__ == "__main__":
    sys.exit(main())
