"""Time cold and warm solves on a platform such as a GPU, in each precision, beside the CPU."""

import argparse
import functools
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmoo

from . import _generated
from ._output import table
from ._process import fresh
from ._quality import hypervolume_share, union

_DTYPES = ("float64", "float32")
_SIZES = {
    "small": functools.partial(_generated.quadratic, 25, 10, 5),
    "medium": functools.partial(_generated.logistic, 2000, 200, 10),
    "large": functools.partial(_generated.regression, 1000, 2000, 20),
}


def find(platform: str | None) -> str:
    """JAX's name for the platform. Only child processes ask, so that this one holds no GPU memory."""
    return jax.devices(platform)[0].platform


def measure(task: _generated.Task, platform: str, dtype: str, every: bool) -> tuple[dict[str, Any], np.ndarray]:
    devices, times = jax.devices(platform)[: None if every else 1], []
    objectives = functools.partial(task.function, jnp)
    for _ in range(2):
        began = time.perf_counter()
        problem = jaxmoo.Problem(objectives, task.n, task.s, args=task.data, dtype=np.dtype(dtype))
        front = jaxmoo.solve(problem, devices=devices, progress=False)
        times.append(round(time.perf_counter() - began, 2))
    row = {
        "problem": task.name,
        "device": f"{len(devices)} × {devices[0].device_kind}",
        "dtype": dtype,
        "cold seconds": times[0],
        "warm seconds": times[1],
        "status": front.status,
        "points": len(front),
    }
    return row, task.evaluate(front.x)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--platform", help="such as gpu, tpu or cpu; by default the best that JAX finds")
    parser.add_argument("--dtype", nargs="+", choices=_DTYPES, default=_DTYPES)
    parser.add_argument("--sizes", nargs="+", choices=list(_SIZES), default=list(_SIZES))
    parser.add_argument("--all-devices", action="store_true", help="shard over all of a platform's devices")
    options, rows = parser.parse_args(), []
    try:
        platform = fresh(find, options.platform)
    except RuntimeError as error:
        parser.error(f"JAX cannot use that platform: {error}\nFor an NVIDIA GPU, install JAX with its CUDA extra.")
    for size in options.sizes:
        task, results = _SIZES[size](), []
        for where in dict.fromkeys(("cpu", platform)):
            for dtype in options.dtype:
                print(f"{task.name}: {where}, {dtype}", file=sys.stderr, flush=True)
                results.append(fresh(measure, task, where, dtype, options.all_devices))
        reference = union(*(f for _, f in results))
        rows += [row | {"hypervolume": hypervolume_share(f, reference)} for row, f in results]
    print(f"{table(rows)}\n\nHypervolume is a share of that of all a problem's fronts, evaluated in float64.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
