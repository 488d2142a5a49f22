"""Time two portfolios with a buy-in: a large one, and one with a tail loss as its third objective."""

import argparse
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmoo

from . import _generated
from ._output import count, table
from ._process import fresh, peak_megabytes

BUY_IN = 0.02
_HELD = 10
_SOFTNESS = 0.005


def _with_tail(w: jax.Array, market: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    """The variance, the negated return, and a soft maximum of the daily losses."""
    mean, covariance, returns = market
    tail = _SOFTNESS * (jax.nn.logsumexp(-(returns @ w) / _SOFTNESS) - jnp.log(len(returns)))
    return w @ (covariance @ w), -(mean @ w), tail


def measure(n: int, tail: bool) -> dict[str, Any]:
    market, held, times = _generated.market(n), min(_HELD, n), []
    for _ in range(2):
        began = time.perf_counter()
        if tail:
            problem = jaxmoo.Problem(_with_tail, n, held, args=market, bounds=(0, 1), total=1, min_size=BUY_IN)
        else:
            problem = jaxmoo.problems.portfolio(*market[:2], held, min_size=BUY_IN)
        front = jaxmoo.solve(problem, progress=False)
        times.append(round(time.perf_counter() - began, 2))
    peak, x = peak_megabytes(), front.x
    most, least = np.count_nonzero(x, axis=1).max(), x[x != 0].min()
    error = np.abs(x.sum(axis=1) - 1).max()
    return {
        "problem": f"{held} of {n} assets" + (", with tail loss" if tail else ""),
        "cold seconds": times[0],
        "warm seconds": times[1],
        "peak MB": round(peak),
        "status": front.status,
        "points": len(front),
        "supports": len(front.supports),
        "most held": most,
        "least weight": least,
        "error in total": error,
        "feasible": bool(most <= held and least >= BUY_IN and x.max() <= 1 and error <= 1e-9),
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.portfolio", description=__doc__)
    parser.add_argument("--assets", type=count, default=500, help="with two objectives (%(default)s)")
    parser.add_argument("--tail-assets", type=count, default=50, help="with three objectives (%(default)s)")
    options = parser.parse_args()
    rows = [fresh(measure, options.assets, False), fresh(measure, options.tail_assets, True)]
    print(table(rows))
    return 0 if all(row["feasible"] for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
