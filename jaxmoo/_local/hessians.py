"""Whole Hessians, where n is small enough or they are known. They serve units, Lipschitz constants and moves."""

import numpy as np

from .._engine import OTHER_OFFSET, WIDE_BLUR, Engine, Probe, agreed, expansion
from .._sets import Feasible

_LANES = 8  # about the supports that a round of the search expands, for each thread


def rivals(width: int) -> int:
    """The variables that a shortlist adds to a support."""
    return max(44, width // 2)


def pool_size(feasible: Feasible) -> int:
    """How many variables a quadratic model covers. A tabu search, which needs a plain set, makes use of more."""
    n, width = feasible.n, feasible.width
    return n if n <= max(256 if feasible.plain else 100, 2 * width) else min(n, width + rivals(width))


def has_hessians(engine: Engine) -> bool:
    """Whether `expansions` is cheap."""
    return engine.task.quadratics is not None or pool_size(engine.feasible) == engine.n


def expansion_work(engine: Engine) -> float:
    """Multiply-adds to build one lane's quadratic model."""
    pool = pool_size(engine.feasible)
    return 2 * pool * (engine.cost if pool == engine.n else engine.program.cost(pool)[0]) + 3 * engine.cost


def expansion_chunk(engine: Engine, pool: int) -> int:
    """It follows from the pool alone, so that all s share the kernel."""
    floats = engine.local_floats(pool, 2 * pool) + 8 * engine.n + 4 * engine.program.cost()[1]
    return engine.chunk(_LANES, 2 * expansion_work(engine), floats)


def expansions(engine: Engine, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each objective's gradient (k, m, n) and Hessian (k, m, n, n) at points (k, n); NaN where none exists."""
    k, m, n = len(x), engine.m, engine.n

    if engine.quadratics:
        (_, slope, curved, own), hessians = engine.quadratics, np.zeros((m + engine.rows, n, n))
        hessians[curved] = own[:, :n, :n]
        return slope[:m, :n] + (hessians[:m] @ x.T).transpose(2, 0, 1), np.broadcast_to(hessians[:m], (k, m, n, n))

    def at(offset: float) -> list[np.ndarray]:
        probes = Probe(
            np.repeat(x.astype(engine.dtype), m, axis=0),
            np.tile(np.eye(m, m + engine.rows), (k, 1)),
            np.full(k * m, offset),
            np.full(k * m, WIDE_BLUR),
        )
        _, jacobian, hessian = engine.map(expansion, (), probes, expansion_chunk(engine, n))
        return [jacobian[::m, :m], hessian.reshape(k, m, n, n)]

    gradient, hessian = at(1.0)
    if engine.program.steep:
        gradient, hessian = (agreed(*pair, np) for pair in zip((gradient, hessian), at(OTHER_OFFSET)))
    return gradient, hessian
