"""The `starts` and `box` arguments, checked."""

import numbers
from typing import Any

import numpy as np

from .._inputs import checks, numeric
from .._problem import Problem, given_points
from .._results import Front


def checked(problem: Problem, starts: Any) -> int | np.ndarray:
    """A count, or finite points (k, n)."""
    if isinstance(starts, numbers.Number):
        count = checks.whole(starts, "starts", 1, checks.MAX_STARTS)
        checks.fits(count * problem.m, problem.n, "starts")
        return count
    if isinstance(starts, Front):
        checks.fits(len(starts), starts.n, "starts")
    try:
        x = np.atleast_2d(given_points.read(starts, problem, "starts"))
    except TypeError as error:
        raise TypeError(
            f"starts must be a count, points (k, {problem.n}), models or an earlier result. {error}"
        ) from None
    if x.ndim != 2 or x.shape[1] != problem.n or not len(x):
        raise ValueError(f"starts has shape {x.shape}; give (k, {problem.n}), one row for each start.")
    if (bad := ~np.isfinite(x).all(axis=0)).any():
        variable = f"variable {bad.argmax()}" if problem.names is None else repr(problem.names[bad.argmax()])
        raise ValueError(f"starts holds NaN or infinity for {variable}; give finite points.")
    checked(problem, len(x))
    return numeric.narrowed(x, problem.dtype, "starts")


def box_limits(box: Any) -> tuple[float, float]:
    """The checked ends of a start box."""
    numeric.refuse_mask(box, "box")
    if np.shape(box) != (2,) or not np.isfinite(box).all() or box[0] >= box[1]:
        raise ValueError(f"box must be two finite numbers (low, high); got {box!r}.")
    return float(box[0]), float(box[1])
