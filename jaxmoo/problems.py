"""Ready-made problems: quadratics, sparse logistic regression and portfolios.

Keywords that a function does not list, such as `dtype`, go to `Problem`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._common import public
from ._inputs import alignment, distinct, numeric, tables
from ._models import features, portfolio, scenario_portfolio
from ._problem import Problem, given_points
from ._results import Point

__all__ = ["LogisticProblem", "logistic", "portfolio", "quadratic", "random_quadratic", "scenario_portfolio"]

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


class LogisticProblem(Problem):
    """The `Problem` that `logistic` returns, which can put a model back into the data's own units.

    Attributes:
        positive: The label whose log-odds the model gives.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.logistic([[10.0], [14.0]], ["no", "yes"], s=1)
        >>> problem.positive, problem.coefficients([3.0])
        ('yes', {'x0': 1.5, 'intercept': -18.0})
    """

    positive: Any
    _centre: np.ndarray
    _scale: np.ndarray
    _terms: list[str]  # The features' names, then the intercept's.

    def coefficients(self, point: Point | ArrayLike) -> dict[str, float]:
        """A model's nonzero coefficients by name, in the original units, and last its `"intercept"`.

        The log-odds of `positive` are the intercept plus each coefficient times its column. Centring
        implies a constant, so the intercept is there even when none was fitted.
        """
        x = numeric.finite(given_points.read(point, self, "point"), "point")
        x = x[0] if x.shape == (1, self.n) else x
        if x.shape != (self.n,):
            raise ValueError(f"point must be one Point of this problem, or have shape ({self.n},); got {x.shape}.")
        count = len(self._scale)
        slopes = x[:count] / self._scale
        named = {self._terms[i]: float(slopes[i]) for i in np.flatnonzero(slopes)}
        return named | {self._terms[-1]: float(x[count:].sum() - slopes @ self._centre)}


@public
def logistic(
    X: Any,
    y: Any,
    s: int,
    *,
    standardize: bool = True,
    intercept: bool = False,
    group_levels: bool = False,
    positive: Any = None,
    dtype: DTypeLike = np.float64,
) -> LogisticProblem:
    """Logistic regression on at most `s` features: the mean loss against ½‖w‖².

    Args:
        X: An array (rows, features), or a frame of pandas, Polars or PyArrow. A frame keeps its names, has its
            text columns one-hot encoded as "column=level", and loses its rows with gaps, with a warning.
        y: Any two-valued labels, or the name of the column of `X` that holds them.
        s: The most features in a model.
        standardize: Give numeric columns mean 0 and deviation 1. Constant columns become 0.
        intercept: Add a last variable, a constant that neither `s` nor the norm counts.
        group_levels: Count all the levels of a text column as one feature.
        positive: The label to model. By default, the one that sorts last.
        dtype: As for `Problem`.

    Example:
        >>> import jaxmoo, pandas as pd
        >>> table = pd.DataFrame({"age": [30, 50, 40], "sex": ["f", "m", "f"], "ill": [False, True, True]})
        >>> jaxmoo.problems.logistic(table, "ill", s=2, intercept=True).names
        ('age', 'sex=f', 'sex=m', 'intercept')
    """
    encoded, labels = features.prepare(X, y, standardize)
    signs, positive = features.signs(labels, positive)
    # A column that is itself called "intercept" is the one to be renamed.
    constant, *names = distinct(["intercept", *encoded.names])
    terms, matrix, groups = [*names, constant], encoded.matrix, encoded.source
    if intercept:
        matrix, groups = np.column_stack([matrix, np.ones(len(matrix))]), [*groups, groups[-1] + 1]
    n = matrix.shape[1]
    problem = LogisticProblem(
        _logistic_with_intercept if intercept else _logistic,
        n,
        s,
        args=(matrix, signs),
        names=terms[:n],
        objective_names=("loss", "half squared norm"),
        dtype=dtype,
        groups=groups if group_levels and len(set(groups)) < n else None,
        free=[n - 1] if intercept else None,
    )
    extras = {"positive": positive, "_centre": encoded.centre, "_scale": encoded.scale, "_terms": terms}
    for name, value in extras.items():
        object.__setattr__(problem, name, value)
    return problem


def _quadratic(x: jax.Array, args: _Pair) -> jax.Array:
    Q, c = args
    return 0.5 * ((Q @ x) @ x) - c @ x


def _logistic(w: jax.Array, args: _Pair) -> _Pair:
    return _logistic_loss(w, args), 0.5 * (w @ w)


def _logistic_with_intercept(w: jax.Array, args: _Pair) -> _Pair:
    return _logistic_loss(w, args), 0.5 * (w[:-1] @ w[:-1])


def _logistic_loss(w: jax.Array, args: _Pair) -> jax.Array:
    design, signs = args
    return jnp.mean(jnp.logaddexp(0, -signs * (design @ w)))
