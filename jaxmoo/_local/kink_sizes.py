"""How large the things are that the kinks act on, so that one relative blur suits them all."""

import numpy as np

from .._engine import At, Cloud, Engine, kink_arguments
from . import starting

_SAMPLES = 8


def measure(engine: Engine, corners: Cloud, rng: np.random.Generator) -> np.ndarray:
    """The kinks' sizes in one flat array, from points between and around the corners."""
    if not engine.kinked:
        return np.zeros(0)
    dense = starting.scatter(engine, corners, _SAMPLES, rng)
    x = np.vstack([dense, engine.dense(*starting.project(engine, dense))]).astype(engine.dtype)
    sizes = []
    for arguments in engine.map(kink_arguments, (), At(x), engine.dense_chunk(_SAMPLES), brief=True):
        arguments = np.nan_to_num(arguments.reshape(len(x), -1).astype(float), posinf=0, neginf=0)
        # Dense points reach every entry, and so give their proportions. Feasible ones give the size.
        pattern = np.sqrt((arguments[:_SAMPLES] ** 2).mean(axis=0))
        pattern = np.where(pattern > 0, pattern, pattern[pattern > 0].min() if pattern.any() else 1)
        shares = arguments[_SAMPLES:] / pattern
        sizes.append(pattern * (np.sqrt((shares[shares > 0] ** 2).mean()) if shares.any() else 1))
    return np.concatenate(sizes)
