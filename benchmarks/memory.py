"""Resident memory over many solves: with new data, with a new closure, and with a new program each time."""

import argparse
import gc
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxmoo

from . import _generated
from ._output import count, table
from ._process import fresh, peak_megabytes, resident_megabytes

_VARIANTS = ("data", "closure", "program")
_BASE = _generated.quadratic(10, 10, 3)


def _problem(variant: str, turn: int) -> jaxmoo.Problem:
    Q, c = _BASE.data[0], np.random.default_rng(turn).uniform(-1, 1, (2, _BASE.n))
    if variant == "data":
        return jaxmoo.problems.quadratic(Q, c, _BASE.s)
    # Captured arrays are data, but a captured array of a new shape makes a new program.
    extra = np.full((1 + (turn if variant == "program" else 0), _BASE.n), 0.01)

    def objectives(x: jax.Array) -> jax.Array:
        return (Q @ x) @ x / 2 - c @ x + ((extra @ x) ** 2).mean()

    return jaxmoo.Problem(objectives, _BASE.n, _BASE.s)


def measure(variant: str, solves: int, warm_up: int) -> dict[str, Any]:
    sizes, began = [], time.perf_counter()
    for turn in range(warm_up + solves):
        jaxmoo.solve(_problem(variant, turn), progress=False)
        gc.collect()
        sizes.append(resident_megabytes())
    return {
        "new each time": variant,
        "warm-up solves": warm_up,
        "solves": solves,
        "MB after warm-up": round(sizes[warm_up - 1]),
        "MB halfway": round(sizes[warm_up - 1 + solves // 2]),
        "MB at the end": round(sizes[-1]),
        "MB per solve": round((sizes[-1] - sizes[warm_up - 1]) / solves, 3),
        "peak MB": round(peak_megabytes()),
        "seconds": round(time.perf_counter() - began),
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
    add = parser.add_argument
    add("--variants", nargs="+", choices=_VARIANTS, default=_VARIANTS)
    add("--solves", type=count, default=200, help="with new data, and with new closures (%(default)s)")
    add("--warm-up", type=count, default=10, help="solves before those (%(default)s)")
    add("--programs", type=count, default=12, help="solves with new programs, which all compile (%(default)s)")
    add("--program-warm-up", type=count, default=18, help="enough to fill the kernel cache (%(default)s)")
    options, rows = parser.parse_args(), []
    for variant in options.variants:
        print(f"new {variant} each time", file=sys.stderr, flush=True)
        compiles = variant == "program"
        counts = (options.programs, options.program_warm_up) if compiles else (options.solves, options.warm_up)
        rows.append(fresh(measure, variant, *counts))
    print(table(rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())
