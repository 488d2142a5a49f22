"""Points as MOSPD and MOIHT hold them: dense, with a mask for the support, so that one kernel serves every s."""

import numpy as np

from .._engine import Engine, Sparse, lengthened
from .._sets import gathered


def dense_pairs(engine: Engine, index: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used, x = (lengthened(engine.dense(index, values), engine.padded_n) for values in (np.ones(z.shape), z))
    return used > 0, x.copy()


def sparse_points(engine: Engine, used: np.ndarray, x: np.ndarray) -> Sparse:
    return Sparse(*gathered(engine.feasible, used[:, : engine.n], x[:, : engine.n]))
