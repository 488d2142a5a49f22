"""A lane of Newton's method: one support on one ray, with all that it carries from step to step."""

from typing import Any, NamedTuple

import numpy as np


class Memory(NamedTuple):
    """What the user's r constraints add, which only `keeper` and `orthants` read."""

    penalties: np.ndarray  # (r,) the weights of their misses in the line search
    lift: np.ndarray  # (r,) added to their blurred values
    settled: np.ndarray  # whether the last step was the last on its smooth problem
    below: np.ndarray  # (w,) the side taken by each variable that rests at the centre of a distance
    stuck: np.ndarray  # steps in a row that could not lower the miss


class Shot(NamedTuple):
    """It minimises t(x) = max_j (u_j(x) − a_j), where u = blend·(F − ideal)."""

    index: Any
    z: np.ndarray
    f: np.ndarray
    soft: np.ndarray  # F with its kinks blurred, which is what the lane minimises
    blend: np.ndarray  # (m, m)
    anchor: np.ndarray  # (m,)
    weights: np.ndarray  # (m,) the latest λ
    tol: np.ndarray  # a step that gains less than this on the Lagrangian is the last
    stiffness: np.ndarray  # the penalty along the front that makes a concave front's Hessian positive definite
    damping: np.ndarray  # added to the whole diagonal, as a share of the Hessian's size, where that is not enough
    blur: np.ndarray  # it shrinks each time that the lane converges
    least_blur: np.ndarray
    prices: np.ndarray  # (r,) the multipliers of the user's constraints
    miss: np.ndarray  # how far z is from keeping those; if that is not 0, f is NaN
    memory: Memory
    iterations: np.ndarray
    status: np.ndarray
