"""Starting points: drawn at random, and projected on the feasible set."""

from typing import Any

import numpy as np

from .._engine import Cloud, Engine, Sparse, dense_batches, join
from .._inputs import checks
from .._sets import gathered


def project(engine: Engine, u: np.ndarray) -> Sparse:
    """Sparse feasible points (k, w) from dense ones (k, n). A feasible point stays as it is."""
    parts = (u[part].astype(engine.dtype) for part in dense_batches(*u.shape))
    return join(*(Sparse(*gathered(engine.feasible, *engine.feasible.project(part))) for part in parts))


def generator(seed: Any, *stream: int) -> np.random.Generator:
    """Independent random numbers for each use of a seed."""
    return np.random.default_rng([checks.whole(seed, "seed", 0), *stream])


def draw(engine: Engine, count: int, rng: np.random.Generator, box: tuple[float, float]) -> np.ndarray:
    """Dense points (count, n), uniform in the box."""
    return rng.uniform(*box, (count, engine.n)).astype(engine.dtype)


def scatter(engine: Engine, corners: Cloud, count: int, rng: np.random.Generator) -> np.ndarray:
    """Dense points (count, n) in boxes of many sizes, along and beyond the span of the front's corners.

    Descent only reaches points that dominate its start, so starts in one box all end in the middle of the front.
    """
    k = len(corners.f)
    shares = (1 + 0.2 * k) * rng.dirichlet(np.full(k, 0.5), count) - 0.2
    sizes = np.exp(rng.uniform(np.log(0.3), np.log(3), (count, 1))) / np.sqrt(engine.width)
    return shares @ engine.dense(corners.index, corners.z) + sizes * draw(engine, count, rng, (-1, 1))
