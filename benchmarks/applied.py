"""A network, a simulator and a large support, each beside a sweep of weighted sums that is tuned for it."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import _quality
from ._output import count, table
from ._process import fresh, peak_megabytes


class Case(NamedTuple):
    objectives: Callable[[Any], Any]
    n: int
    s: int
    prices: tuple[float, float]  # the sweep's least and greatest weight of the second objective
    start: np.ndarray
    rate: float  # the sweep's, the best of four that were half a decade apart
    bounds: tuple[float, float] = (-np.inf, np.inf)


def network() -> Case:
    """120 of the 1,056 weights of a ReLU network that learns a smaller one: error against weight decay."""
    import jax.numpy as jnp

    random = np.random.default_rng(0)
    rows = random.standard_normal((400, 32))
    target = np.maximum(rows @ (random.standard_normal((32, 8)) * (random.random((32, 8)) < 0.4)), 0).sum(axis=1)
    target = target / target.std()

    def objectives(x: Any) -> Any:
        fitted = jnp.maximum(rows @ x[32:].reshape(32, 32), 0) @ x[:32]
        return jnp.stack([jnp.mean((fitted - target) ** 2) + 1e-5 * x @ x, x @ x])

    return Case(objectives, 1056, 120, (1e-4, 0.2), 0.1 * random.standard_normal(1056), 0.1)


def simulator() -> Case:
    """20 of 120 pushes swing a pendulum up: its miss of the top against the effort."""
    import jax
    import jax.numpy as jnp

    def objectives(pushes: Any) -> Any:
        def step(state: Any, push: Any) -> Any:
            speed = state[1] + 0.05 * (push - 9.8 * jnp.sin(state[0]) - 0.1 * state[1])
            return jnp.stack([state[0] + 0.05 * speed, speed]), None

        angle, speed = jax.lax.scan(step, jnp.zeros(2), pushes)[0]
        return jnp.stack([(angle - np.pi) ** 2 + 0.1 * speed**2, 0.05 * pushes @ pushes])

    return Case(objectives, 120, 20, (1e-3, 0.3), np.zeros(120), 0.03, (-10, 10))


def support() -> Case:
    """2,000 spikes among 40,000 from their convolution with a random code, seen at one place in three."""
    import jax.numpy as jnp

    random, n, s = np.random.default_rng(0), 40_000, 2000
    code = np.exp(2j * np.pi * random.random(n // 2 + 1))
    spikes = random.standard_normal(n) * (random.permutation(n) < s)
    seen = np.fft.irfft(np.fft.rfft(spikes) * code)[::3]
    seen += 0.01 * random.standard_normal(len(seen))

    def objectives(x: Any) -> Any:
        return jnp.stack([jnp.sum((jnp.fft.irfft(jnp.fft.rfft(x) * code)[::3] - seen) ** 2), x @ x])

    return Case(objectives, n, s, (1e-3, 3), np.zeros(n), 0.01)


CASES = {case.__name__: case for case in (network, simulator, support)}
_STAGES, _STEPS = 40, 25


def ours(name: str) -> tuple[np.ndarray, float, float]:
    began = time.perf_counter()
    import jaxmoo

    case = CASES[name]()
    front = jaxmoo.solve(jaxmoo.Problem(case.objectives, case.n, case.s, bounds=case.bounds), progress=False)
    return np.array(front.f), time.perf_counter() - began, peak_megabytes()


def sweep(name: str, weights: int) -> tuple[np.ndarray, float]:
    """Adam with a cosine schedule, pruned by magnitude on a cubic one (Zhu and Gupta, 2017)."""
    began = time.perf_counter()
    import jax
    import optax

    jax.config.update("jax_enable_x64", True)
    case, values = CASES[name](), []
    adam = optax.adam(optax.cosine_decay_schedule(case.rate, _STAGES * _STEPS))

    @jax.jit
    def stage(x: Any, state: Any, kept: Any, price: float) -> Any:
        def step(_: int, carry: Any) -> Any:
            gradient = jax.grad(lambda x: (f := case.objectives(x))[0] + price * f[1])(carry[0])
            update, state = adam.update(gradient, carry[1])
            return kept * (carry[0] + update).clip(*case.bounds), state

        return jax.lax.fori_loop(0, _STEPS, step, (kept * x, state))

    for price in np.geomspace(*case.prices, weights):
        x, state = case.start, adam.init(case.start)
        for left in np.interp(np.arange(_STAGES), [5, 28], [1, 0]):
            sizes, dropped = np.abs(x), int((case.n - case.s) * (1 - left**3))
            kept = np.ones(case.n, bool)
            kept[np.argpartition(sizes, dropped)[:dropped]] = False
            x, state = stage(x, state, kept, price)
        values.append(case.objectives(x))
    return _quality.union(np.array(values)), time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.applied", description=__doc__)
    parser.add_argument("--weights", type=count, default=50, help="in each sweep (%(default)s)")
    weights, rows = parser.parse_args().weights, []
    for name in CASES:
        (f, seconds, megabytes), (theirs, their_seconds) = fresh(ours, name), fresh(sweep, name, weights)
        rows.append(
            {
                "problem": name,
                "points": len(f),
                "hypervolume over the sweep's": _quality.hypervolume_share(f, theirs),
                "most behind": _quality.epsilon(f, theirs),
                "seconds": round(seconds, 1),
                "sweep": round(their_seconds, 1),
                "MB": round(megabytes),
            }
        )
    print(table(rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())
