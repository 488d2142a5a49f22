"""Ready-made problems: quadratics, sparse linear and logistic regression, and portfolios.

Keywords that a function does not list, such as `dtype`, go to `Problem`.
"""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ._common import public
from ._inputs import Axis, alignment, numeric, tables
from ._models import LinearProblem, LogisticProblem, least_squares, logistic, portfolio, scenario_portfolio
from ._problem import Problem, bound_forms

__all__ = [
    "LinearProblem",
    "LogisticProblem",
    "least_squares",
    "logistic",
    "portfolio",
    "quadratic",
    "random_quadratic",
    "scenario_portfolio",
]

_Pair = tuple[jax.Array, jax.Array]


@public
def quadratic(Q: ArrayLike, c: ArrayLike, s: int, **options: Any) -> Problem:
    """The objectives ½xᵀQ_j x − c_jᵀx, for `Q` (m, n, n) and `c` (m, n), or (n, n) and (n,) for one.

    Tables that carry the same labels are matched by them, in the order of `names`, or else of `c`.

    Example:
        >>> import jaxmoo, numpy as np
        >>> problem = jaxmoo.problems.quadratic([np.eye(2), 2 * np.eye(2)], [[1, 0], [0, 1]], s=1)
        >>> problem.evaluate([1.0, 0.0]).tolist()
        [-0.5, 1.0]
    """
    order = alignment.last_labels(c) or alignment.last_labels(Q)
    if (names := options.get("names")) is not None and np.iterable(names) and not isinstance(names, str):
        options["names"] = names = list(tables.plain(names))
        order = names if alignment.permutation(order, names) else order
    hessians, linear = alignment.square_matrices(Q, order, "Q"), alignment.vectors(c, order, "c")
    numeric.refuse_non_finite(hessians, "Q")
    numeric.refuse_non_finite(linear, "c")
    if linear.ndim not in (1, 2) or not linear.size or hessians.shape != linear.shape + linear.shape[-1:]:
        raise ValueError(f"Q and c must have shapes (m, n, n) and (m, n); got {hessians.shape} and {linear.shape}.")
    n = linear.shape[-1]
    if order is not None and names is None:
        options = bound_forms.in_order(options, Axis.of(n, order), "variables")
    return Problem(_quadratic, n, s, args=(hessians.reshape(-1, n, n), linear.reshape(-1, n)), **options)


@public
def random_quadratic(n: int, kappa: float, s: int, seed: int = 0, *, m: int = 2, **options: Any) -> Problem:
    """`m` random quadratics of condition number `kappa`, with `args == (Q, c)`.

    Each Hessian has random eigenvectors, and eigenvalues in geometric steps from 1 to `kappa`. The entries
    of c are uniform in [−1, 1).

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)
        >>> problem.n, problem.s, problem.m
        (10, 3, 2)
    """
    for name, count in ("n", n), ("m", m):
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"{name} must be a positive integer; got {count!r}.")
    if not 1 <= kappa < np.inf:
        raise ValueError(f"kappa is a condition number, finite and at least 1; got {kappa!r}.")
    if m * int(n) ** 2 > 10**9:
        raise ValueError(f"{m} dense Hessians for n={n:,} need {8e-9 * m * int(n) ** 2:,.0f} GB. Lower n.")
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.standard_normal((m, n, n))).Q
    Q = (basis * np.geomspace(1, kappa, n)) @ basis.mT
    return quadratic((Q + Q.mT) / 2, random.uniform(-1, 1, (m, n)), s, **options)


def _quadratic(x: jax.Array, args: _Pair) -> jax.Array:
    Q, c = args
    return 0.5 * ((Q @ x) @ x) - c @ x
