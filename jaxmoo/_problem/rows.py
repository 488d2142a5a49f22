"""The `constraints` argument: SciPy's objects, checked, as rows for the traced function."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs import alignment, checks, numeric
from .._sets import Limits
from .objectives import call


class Constraint(NamedTuple):
    """low ≤ matrix @ x ≤ high, or the same of function(x), or of Σ|x − centre|."""

    name: str
    low: Any
    high: Any
    matrix: Any = None
    function: Callable[..., Any] | None = None
    centre: Any = None


def read(given: Any, n: int, names: Sequence[str] | None) -> list[Constraint]:
    """The linear ones first."""
    several = isinstance(given, list | tuple) and not isinstance(given, Constraint)
    items = [] if given is None else list(given) if several else [given]
    found = [_one(item, f"constraints[{i}]" if several else "constraints", n, names) for i, item in enumerate(items)]
    return sorted(found, key=lambda constraint: constraint.matrix is None)


def _one(item: Any, name: str, n: int, names: Sequence[str] | None) -> Constraint:
    scipy = sys.modules.get("scipy.optimize")
    if isinstance(item, Constraint):
        return item
    if scipy is None or not isinstance(item, scipy.LinearConstraint | scipy.NonlinearConstraint):
        raise TypeError(
            f"{name} must be a LinearConstraint or a NonlinearConstraint of scipy.optimize; got {type(item).__name__}."
        )
    low, high = (numeric.floats(side, f"A limit of {name}") for side in (item.lb, item.ub))
    if isinstance(item, scipy.NonlinearConstraint):
        if not callable(item.fun):
            raise TypeError(f"The fun of {name} must be a JAX function of x; got {item.fun!r}.")
        return Constraint(name, low, high, function=item.fun)
    if np.shape(item.A)[-1] != n:
        raise ValueError(
            f"{name} has a matrix of shape {np.shape(item.A)}; it needs a column for each of {n} variables."
        )
    checks.fits(np.shape(item.A)[0], n, name)
    matrix = np.atleast_2d(alignment.vectors(item.A.toarray() if hasattr(item.A, "toarray") else item.A, names, name))
    numeric.refuse_non_finite(matrix, f"The matrix of {name}")
    return Constraint(name, low, high, matrix=matrix)


def values(constraints: Sequence[Constraint], x: jax.Array, variables: Any) -> list[jax.Array]:
    """Each one's values, as a vector. `variables` is x as the user's functions take it."""
    parts = []
    for name, _, _, matrix, function, centre in constraints:
        if function is None:
            value = jnp.abs(x - centre.astype(x.dtype)).sum() if matrix is None else matrix.astype(x.dtype) @ x
        else:
            try:
                value = jnp.asarray(call(function, variables))
            except TypeError as error:
                raise TypeError(str(error).replace("The objectives", f"The functions of {name}")) from error
        if value.ndim > 1 or jnp.iscomplexobj(value):
            raise ValueError(f"{name} must give a real number or vector; got {value.dtype} of shape {value.shape}.")
        parts.append(value.astype(x.dtype).reshape(-1))
    return parts


def limits(constraints: Sequence[Constraint], counts: Sequence[int], n: int) -> Limits:
    """All rows' limits, given how many values each constraint has."""
    lows, highs = [], []
    for (name, low, high, *_), count in zip(constraints, counts):
        if any(np.shape(side) not in ((), (1,), (count,)) for side in (low, high)):
            raise ValueError(
                f"{name} has {count} values, and limits of shapes {np.shape(low)} and {np.shape(high)}. "
                "Give one limit, or one for each value."
            )
        low, high = (np.broadcast_to(side, count).astype(float) for side in (low, high))
        if np.isnan([low, high]).any():
            raise ValueError(f"A limit of {name} is NaN. Use ±inf for a side that has none.")
        for row in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(f"{name} leaves no value in row {row}: lb is {low[row]:g} and ub is {high[row]:g}.")
        lows.append(low)
        highs.append(high)
    matrix = np.vstack([np.zeros((0, n)), *(each.matrix for each in constraints if each.matrix is not None)])
    names = tuple(each.name for each, count in zip(constraints, counts) for _ in range(count))
    return Limits(np.concatenate(lows), np.concatenate(highs), matrix, names)
