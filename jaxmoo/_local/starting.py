"""Starting points: drawn at random, and projected on the feasible set."""

from typing import Any, NamedTuple

import numpy as np

from .._engine import At, Cloud, Engine, Generic
from .._inputs import checks
from .._sets import Feasible

_SMALL = 128


class Sparse(NamedTuple):
    """A point on its support."""

    index: Any
    z: Any


@Generic
def projection(feasible: Feasible, _: tuple[()], lane: At) -> Sparse:
    """Kernel: the nearest feasible point."""
    return Sparse(*feasible.project(lane.x))


def project(engine: Engine, u: np.ndarray) -> Sparse:
    """Sparse feasible points (k, w) from dense ones (k, n). A feasible point stays as it is."""
    return engine.map(projection, (), At(u.astype(engine.dtype)), projection_chunk(engine), is_small(engine))


def projection_chunk(engine: Engine) -> int:
    return engine.chunk(8, 100 * engine.n, 16 * engine.n)


def is_small(engine: Engine) -> bool:
    """Whether work on dense vectors is so little that a kernel which is seldom called is not worth optimising."""
    return engine.n <= _SMALL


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
