"""The `constraints` argument: SciPy's objects and dicts, checked, as rows for the traced function."""

import sys
from collections.abc import Callable, Mapping, Sequence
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
    found = [_one(item, name, n, names) for name, item in _items(given)]
    return sorted(found, key=lambda constraint: constraint.matrix is None)


def functions(given: Any) -> list[Callable[..., Any]]:
    """The user's own functions among them, which can be had before the variables are counted."""
    found = (
        _of_dict(item, name).function if isinstance(item, Mapping) else getattr(item, "fun", None)
        for name, item in _items(given)
    )
    return [function for function in found if callable(function)]


def _items(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, list | tuple) and not isinstance(given, Constraint):
        return [(f"constraints[{i}]", item) for i, item in enumerate(given)]
    return [] if given is None else [("constraints", given)]


def _of_dict(item: Mapping[str, Any], name: str) -> Constraint:
    """As `scipy.optimize.minimize` reads it. JAX supplies the derivative, so a "jac" is not needed."""
    kind, function, args = item.get("type"), item.get("fun"), item.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise ValueError(f'The "type" of {name} must be "eq", for fun(x) = 0, or "ineq", for fun(x) ≥ 0; got {kind!r}.')
    if not callable(function):
        raise TypeError(f'The "fun" of {name} must be a JAX function of x; got {function!r}.')
    if not np.iterable(args):
        raise TypeError(f'The "args" of {name} must be a sequence, such as ({args!r},).')
    high = 0.0 if kind.lower() == "eq" else np.inf
    return Constraint(name, 0.0, high, function=lambda x: jnp.asarray(function(x, *args)).ravel())


def _one(item: Any, name: str, n: int, names: Sequence[str] | None) -> Constraint:
    scipy = sys.modules.get("scipy.optimize")
    if isinstance(item, Constraint):
        return item
    if isinstance(item, Mapping):
        return _of_dict(item, name)
    if scipy is None or not isinstance(item, scipy.LinearConstraint | scipy.NonlinearConstraint):
        raise TypeError(
            f"{name} must be a LinearConstraint or a NonlinearConstraint of scipy.optimize, or a dict with "
            f'"type" and "fun"; got {type(item).__name__}.'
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
