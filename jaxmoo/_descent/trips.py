"""What is asked of a descent, and what comes of it."""

from typing import Any, NamedTuple

import numpy as np

from .._engine import Engine, within
from .aims import Aim

FRESH = np.iinfo(np.int32).max
"""The opening of a descent that leaves its point behind, and starts from a dense one."""

WIDEST_BLUR = 0.1
_FIRST_BLUR = 3e-3  # at which the descents before the search end
_REFIT_WORK = 2e7  # an annealed descent is as exact as it is long, so a cheap one is longer


class Recipe(NamedTuple):
    """What the pilots found, in the engine's units."""

    rate: float  # of an Optax optimiser; 0 stands for L-BFGS
    centre: np.ndarray  # (n,) of the dense starts
    size: float  # of their scatter
    diagonals: np.ndarray  # (m, n) of the objectives' Hessians, as far as they are trusted

    @property
    def annealed(self) -> bool:
        """Whether an optimiser takes the steps, on a schedule, and not L-BFGS."""
        return self.rate > 0


class Trips(NamedTuple):
    """Descents to be made, one to a row."""

    index: Any
    z: np.ndarray
    aim: Aim
    opening: np.ndarray  # units beyond s that come in at the start
    steps: np.ndarray  # the most that it takes
    pace: np.ndarray  # as a share of the recipe's rate
    jitter: np.ndarray  # the deviation of the logarithm of each variable's worth, so that two trips differ
    blur: np.ndarray  # the first
    least_blur: np.ndarray


class Ended(NamedTuple):
    """Sparse points, with NaN for the values of those that failed."""

    index: Any
    z: np.ndarray
    f: np.ndarray
    status: np.ndarray
    steps: np.ndarray


class Lengths(NamedTuple):
    """The steps of a descent from a dense start, after an opening, and on a fixed support."""

    fresh: int
    splice: int
    refit: int
    patience: int  # times the usual steps that the whole search needs


def lengths(engine: Engine, recipe: Recipe) -> Lengths:
    """L-BFGS ends sooner when it has converged. It is slow at a few sharp kinks; a deep function has slight ones."""
    if recipe.annealed:
        return Lengths(1500, 500, within(_REFIT_WORK, engine.cost, 100, 200), 3)
    return Lengths(1200, 300, 150, 2) if engine.kinked and not engine.program.deep else Lengths(400, 100, 60, 1)


def untried(engine: Engine) -> Recipe:
    """L-BFGS from the origin, in the engine's units as they are."""
    return Recipe(0.0, np.zeros(engine.n), 0.0, np.ones((engine.m, engine.n)))


def fresh(engine: Engine, aim: Aim, steps: int) -> Trips:
    """Descents from dense starts."""
    k = len(aim.prices)
    index, z = np.full((k, engine.width), engine.n, np.int32), np.zeros((k, engine.width), engine.dtype)
    return Trips(index, z, aim, *(np.full(k, each) for each in (FRESH, steps, 1.0, 0.0, WIDEST_BLUR, _FIRST_BLUR)))
