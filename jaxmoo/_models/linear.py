"""Linear models on a few features: a loss against the size of the weights."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._common import public
from .._inputs import checks, distinct, listing, numeric, tables
from .._problem import Convex, Problem, given_points
from .._results import Point
from . import features
from .features import Features

OBJECTIVE_NAMES = "loss", "half squared norm"


class LinearProblem(Problem):
    """The `Problem` that `least_squares` returns, which can put a model back into the data's own units.

    Example:
        >>> import jaxmoo
        >>> jaxmoo.problems.least_squares([[10.0], [14.0]], [1.0, 2.0], s=1).coefficients([3.0])
        {'x0': 1.5, 'intercept': -18.0}
    """

    _centre: np.ndarray
    _scale: np.ndarray
    _terms: list[str]  # The features' names, then the intercept's.
    _outputs: tuple[Any, ...] | None  # The classes of a softmax, or several targets.

    def coefficients(self, point: Point | ArrayLike) -> dict[Any, Any]:
        """A model's nonzero coefficients by name, in the original units, and last its `"intercept"`.

        The prediction, or the log-odds of `positive`, is the intercept plus each coefficient times its column.
        Centring implies a constant, so the intercept is there even when none was fitted. With more than two
        classes, or several targets, the result maps each to such a dict.
        """
        x = numeric.finite(given_points.read(point, self, "point"), "point")
        x = x[0] if x.shape == (1, self.n) else x
        if x.shape != (self.n,):
            raise ValueError(f"point must be one Point of this problem, or have shape ({self.n},); got {x.shape}.")
        models = [
            {self._terms[i]: float(slopes[i]) for i in np.flatnonzero(slopes)} | {self._terms[-1]: float(constant)}
            for slopes, constant in zip(*_in_original_units(self, x))
        ]
        return models[0] if self._outputs is None else dict(zip(self._outputs, models))


class LogisticProblem(LinearProblem):
    """The `Problem` that `logistic` returns, with `coefficients`.

    Attributes:
        classes: The labels, sorted.
        positive: With two of them, the one whose log-odds the model gives.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.logistic([[10.0], [14.0]], ["no", "yes"], s=1)
        >>> problem.positive, problem.coefficients([3.0])
        ('yes', {'x0': 1.5, 'intercept': -18.0})
    """

    classes: tuple[Any, ...]
    positive: Any


_Kind = TypeVar("_Kind", bound=LinearProblem)


def _in_original_units(problem: LinearProblem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (outputs, features) and the constants (outputs,) of a model."""
    count = len(problem._outputs or [None]) * len(problem._scale)
    slopes = x[:count].reshape(-1, len(problem._scale)) / problem._scale
    return slopes, (x[count:] if len(x) > count else 0) - slopes @ problem._centre


def _squared_error(scores: list[jax.Array], target: jax.Array) -> jax.Array:
    if target.ndim == 1:
        return (scores[0] - target) ** 2
    return sum((score - target[:, k]) ** 2 for k, score in enumerate(scores)) / jnp.asarray(len(scores), target.dtype)


def _logistic_loss(scores: list[jax.Array], signs: jax.Array) -> jax.Array:
    return jnp.logaddexp(0, -signs * scores[0])


def _softmax_loss(scores: list[jax.Array], one_hot: jax.Array) -> jax.Array:
    """From each class's lead over the true one, so that a tiny loss and its derivatives are not lost to rounding."""
    true = sum(score * one_hot[:, k] for k, score in enumerate(scores))
    return functools.reduce(jnp.logaddexp, [(score - true) * (1 - one_hot[:, k]) for k, score in enumerate(scores)])


def _objectives(loss: Callable[..., jax.Array], outputs: int, intercept: bool, w: jax.Array, args: Any) -> Any:
    """`args` are the design and the target; then the rows' shares or None; then the centre of a sparse design."""
    design, target, *rest = args
    shares, centre = (*rest, None, None)[:2]
    count = (len(w) // outputs) - intercept
    if design.shape[1] == len(w):  # the intercept, if any, is a column
        scores = [design @ w]
    else:
        scores = [design @ w[k * count : (k + 1) * count] for k in range(outputs)]
    if centre is not None:
        scores = [score - centre @ w[k * count : (k + 1) * count] for k, score in enumerate(scores)]
    if intercept and design.shape[1] != len(w):
        scores = [score + w[outputs * count + k] for k, score in enumerate(scores)]
    losses, slopes = loss(scores, target), w[: outputs * count] if intercept else w
    return jnp.mean(losses) if shares is None else shares @ losses, 0.5 * (slopes @ slopes)


def _free_columns(free: Any, encoded: Features, names: list[str]) -> list[int]:
    """A name may be that of a text column, which stands for all its levels."""
    chosen, columns = [], int(encoded.source[-1]) + 1
    for item in checks.listed(tables.plain(free)):
        found = []
        if isinstance(item, str):
            levels = [i for i, name in enumerate(names) if name.startswith(f"{item}=")]
            found = [names.index(item)] if item in names else levels
        elif isinstance(item, int | np.integer) and not isinstance(item, bool) and -columns <= item < columns:
            found = [i for i, source in enumerate(encoded.source) if source == item % columns]
        if not found:
            raise ValueError(f"free has {item!r}; give the indices or names of columns: {listing(names)}.")
        chosen += found
    return chosen


def variable_names(terms: Sequence[str], outputs: Sequence[Any] | None, intercept: bool) -> list[str]:
    """Each output's slopes in turn, and then the constants."""
    constant, *names = distinct(["intercept", *terms])  # a column that is itself called so is the one to be renamed
    parts = names, [constant] * intercept
    if outputs is None:
        return [name for part in parts for name in part]
    return distinct(f"{name} | {label}" for part in parts for label in outputs for name in part)


def _built(
    kind: type[_Kind],
    loss: Callable[..., jax.Array],
    encoded: Features,
    target: np.ndarray,
    shares: np.ndarray | None,
    outputs: tuple[Any, ...] | None,
    s: int,
    intercept: bool,
    group_levels: bool,
    free: Any,
    dtype: DTypeLike,
) -> _Kind:
    constant, *names = distinct(["intercept", *encoded.names])
    design, count, k, intercept = encoded.matrix, len(names), len(outputs or [None]), bool(intercept)
    if intercept and outputs is None and isinstance(design, np.ndarray):
        design = np.column_stack([design, np.ones(len(design))])
    centre = encoded.centre / encoded.scale if not isinstance(design, np.ndarray) and encoded.centre.any() else None
    rest = (shares, centre) if centre is not None else () if shares is None else (shares,)
    variables = variable_names(encoded.names, outputs, intercept)
    groups = [*(encoded.source if group_levels else range(count))] * k + [-1] * (k * intercept)
    always = [i + count * j for i in _free_columns(free, encoded, names) for j in range(k)]
    problem = kind(
        Convex(functools.partial(_objectives, loss, k, intercept)),
        len(variables),
        s,
        args=(design, target, *rest),
        names=variables,
        objective_names=OBJECTIVE_NAMES,
        dtype=dtype,
        groups=groups if len(set(groups)) < len(groups) else None,
        free=[*always, *range(count * k, len(variables))] or None,
    )
    vars(problem).update(_centre=encoded.centre, _scale=encoded.scale, _terms=[*names, constant], _outputs=outputs)
    return problem


@public
def least_squares(
    X: Any,
    y: Any,
    s: int,
    *,
    standardize: bool = True,
    intercept: bool = False,
    group_levels: bool = False,
    weights: Any = None,
    free: Any = None,
    dtype: DTypeLike = np.float64,
) -> LinearProblem:
    """Linear regression on at most `s` features: the mean squared error against ½‖w‖².

    `y` is numbers, or the name of the column of `X` that holds them. Several targets, as (rows, k) or a list of names,
    share one support, and the loss is the mean of their errors. The other arguments are those of `logistic`.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.least_squares([[1.0, 0], [0, 1]], [2.0, 0], s=1, standardize=False)
        >>> problem.evaluate([1, 0]).tolist()
        [0.5, 0.5]
    """
    encoded, target, shares = features.prepare(X, y, standardize, weights)
    target = numeric.finite(target, "y")
    outputs = None if target.ndim == 1 else target_names(y, target.shape[1])
    return _built(
        LinearProblem, _squared_error, encoded, target, shares, outputs, s, intercept, group_levels, free, dtype
    )


def target_names(y: Any, count: int) -> tuple[str, ...]:
    """Of several targets: a frame's columns, those that y lists, or else y0, y1, …."""
    table = tables.read(y)
    own = y if table is None else table.column_labels
    named = isinstance(own, list) and len(own) == count and (table is not None or isinstance(own[0], str))
    return tuple(distinct(map(str, own)) if named else (f"y{k}" for k in range(count)))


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
    weights: Any = None,
    free: Any = None,
    dtype: DTypeLike = np.float64,
) -> LogisticProblem:
    """Logistic regression on at most `s` features: the mean loss against ½‖w‖².

    Args:
        X: An array (rows, features), a SciPy sparse matrix, or a frame of pandas, Polars or PyArrow. A frame keeps its
            names, has its text columns one-hot encoded as "column=level", and loses its rows with gaps, with a warning.
        y: Labels, or the name of the column of `X` that holds them. More than two classes give a softmax, with a
            variable "feature | class" for each pair.
        s: The most features in a model.
        standardize: Give numeric columns mean 0 and deviation 1. Constant columns become 0. Sparse data stay sparse.
        intercept: Add a last variable, a constant that neither `s` nor the norm counts.
        group_levels: Count all the levels of a text column as one feature.
        positive: Of two labels, the one to model. By default, the one that sorts last.
        weights: A weight for each row, or the name of their column. They count in the standardising too.
        free: Names or indices of columns that `s` does not count. The norm counts them.
        dtype: As for `Problem`.

    Example:
        >>> import jaxmoo, pandas as pd
        >>> table = pd.DataFrame({"age": [30, 50, 40], "sex": ["f", "m", "f"], "ill": [False, True, True]})
        >>> jaxmoo.problems.logistic(table, "ill", s=2, intercept=True).names
        ('age', 'sex=f', 'sex=m', 'intercept')
    """
    encoded, labels, shares = features.prepare(X, y, standardize, weights)
    if labels.ndim > 1:
        raise ValueError(f"y must have one label for each of the {len(labels)} rows of X; got shape {labels.shape}.")
    values, options = labels.tolist(), (s, intercept, group_levels, free, dtype)
    classes = _classes(values)
    if len(classes) > 2:
        if positive is not None:
            raise ValueError(f"positive needs y to take exactly two values; it has {len(classes)}.")
        one_hot = np.eye(len(classes))[list(map({label: k for k, label in enumerate(classes)}.__getitem__, values))]
        problem = _built(LogisticProblem, _softmax_loss, encoded, one_hot, shares, classes, *options)
    else:
        if (positive := classes[1] if positive is None else positive) not in classes:
            raise ValueError(f"positive must be one of y's values, {classes[0]!r} or {classes[1]!r}; got {positive!r}.")
        signs = np.array([1.0 if value == positive else -1.0 for value in values])
        problem = _built(LogisticProblem, _logistic_loss, encoded, signs, shares, None, *options)
    vars(problem).update(classes=classes, positive=positive)
    return problem


_MOST_CLASSES = 100


def _classes(values: Sequence[Any]) -> tuple[Any, ...]:
    classes = list(dict.fromkeys(values))
    if len(classes) < 2:
        raise ValueError(f"y has a single class, {classes[0]!r}, and must take at least two values.")
    if len(classes) > _MOST_CLASSES or (len(classes) > 2 and any(isinstance(c, float) and c % 1 for c in classes)):
        raise ValueError(
            f"y must hold up to {_MOST_CLASSES} class labels; it has {len(classes):,} values: "
            f"{listing(map(repr, classes))}. For a number, use least_squares."
        )
    try:
        return tuple(sorted(classes))
    except TypeError:
        return tuple(sorted(classes, key=str))
