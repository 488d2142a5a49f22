"""Portfolios: from means and covariances, or from a table of returns."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._common import public
from .._inputs import checks, chosen_objectives, distinct, tables
from .._problem import Convex, Problem
from . import assets, mandate, scenarios

_Pair = tuple[jax.Array, jax.Array]


def _variance_and_return(w: jax.Array, args: _Pair) -> _Pair:
    mean, covariance = args
    return w @ (covariance @ w), mean @ w


def _variance_and_loss(w: jax.Array, args: _Pair) -> _Pair:
    variance, gain = _variance_and_return(w, args)
    return variance, -gain


@public
def portfolio(
    mean: Any,
    covariance: Any,
    s: int,
    *,
    bounds: Any = (0, 1),
    total: float | None = 1,
    min_size: Any = None,
    groups: Any = None,
    names: Sequence[str] | None = None,
    sectors: Any = None,
    sector_bounds: Any = None,
    leverage: float | None = None,
    previous: Any = None,
    turnover: float | None = None,
    maximize: Any = None,
    **options: Any,
) -> Problem:
    """A portfolio of at most `s` assets: the variance against the negated return.

    It is long only and fully invested by default. Tables and dicts are matched by label, in `mean`,
    `covariance`, `bounds`, `min_size`, `groups`, `sectors` and `previous`. The labels become the names.

    Args:
        mean: The expected returns, (n,).
        covariance: (n, n); it may be singular.
        s: The most assets held, or the most groups.
        bounds: The least and the greatest weight, each a number or one for each asset.
        total: The sum of the weights.
        min_size: The buy-in: the least size of a weight that is not zero.
        groups: A label for each asset, such as its sector.
        names: The assets' names. If they are the data's labels, they set the order.
        sectors: A label for each asset.
        sector_bounds: `(low, high)` for every sector's weight, or a mapping from some sectors to such a pair.
        leverage: The most that Σ|x| may be.
        previous: The weights held now. An asset that labelled weights leave out is not held.
        turnover: The most that Σ|x − previous| may be.
        maximize: With `"return"`, the second objective is the return itself, and is maximised.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.portfolio({"bond": 0.25, "stock": 0.5}, [[1, 0], [0, 4]], s=2)
        >>> problem.names, problem.evaluate([0.5, 0.5]).tolist()
        (('bond', 'stock'), [1.25, -0.375])
    """
    if np.iterable(names) and not isinstance(names, str):
        names = list(tables.plain(names))
    mean, covariance, labels = assets.moments(mean, covariance, names)
    if names is None and labels is not None:
        names = distinct(map(str, labels))
    labelled = options.setdefault("objective_names", ("variance", "negated return" if maximize is None else "return"))
    if maximize not in (None, "return", ["return"], ("return",)) and chosen_objectives(maximize, labelled) != (1,):
        raise ValueError(f'A portfolio can maximize only its "return"; got {maximize!r}.')
    options |= {"bounds": bounds, "total": total, "min_size": min_size, "groups": groups, "sectors": sectors}
    options |= {"sector_bounds": sector_bounds, "leverage": leverage, "previous": previous, "turnover": turnover}
    return Problem(
        _variance_and_loss if maximize is None else _variance_and_return,
        len(mean),
        s,
        args=(mean, covariance),
        names=names,
        maximize=None if maximize is None else 1,
        **mandate.arguments(len(mean), labels, names, options),
    )


def _cvar(gains: jax.Array, level: float) -> jax.Array:
    tail = round((1 - level) * len(gains), 9)  # so that 5% of 200 rows is 10 of them
    weights = np.clip(tail - np.arange(math.ceil(tail)), 0, 1) / tail
    return -(jnp.sort(gains)[: len(weights)] @ weights.astype(gains.dtype))


_RISKS: dict[str, Callable[[jax.Array, float], jax.Array]] = {
    "cvar": _cvar,
    "mad": lambda gains, _: jnp.abs(gains - gains.mean()).mean(),
    "semivariance": lambda gains, _: (jnp.minimum(gains - gains.mean(), 0) ** 2).mean(),
    "worst": lambda gains, _: -gains.min(),
}


@public
def scenario_portfolio(
    returns: Any,
    s: int,
    *,
    risk: str | Sequence[str] = "cvar",
    level: float = 0.95,
    names: Sequence[str] | None = None,
    **options: Any,
) -> Problem:
    """A portfolio of at most `s` assets, from their returns: each risk against the mean `"return"`, maximised.

    Other keywords are the limits of `portfolio`, with the same defaults: long only and fully invested.

    Args:
        returns: A table, an array or a dict of columns, with a row for each period and a column for each asset.
            Empty first rows are left out.
        s: The most assets held, or the most groups.
        risk: One or several of "cvar", the mean loss over the worst 1 − `level` of the rows, the last of them in
            part; "mad", the mean absolute deviation from the mean; "semivariance", the mean squared shortfall from
            the mean, over all rows; and "worst", the largest loss.
        level: For "cvar".
        names: As for `portfolio`.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.scenario_portfolio([[0.5, 0], [-0.25, 0], [0.5, 0.75]], s=1, risk="worst")
        >>> problem.objective_names, problem.evaluate([1, 0]).tolist()
        (('worst', 'return'), [0.25, 0.25])
    """
    risks = [
        checks.one_of(each, "risk", tuple(_RISKS)) for each in (risk if isinstance(risk, list | tuple) else [risk])
    ]
    if not risks or len(set(risks)) < len(risks):
        raise ValueError(f"risk must name one or more different risks; got {risk!r}.")
    if not (level := checks.positive(level, "level")) < 1 - 1e-9:
        raise ValueError(f"level must be below 1, such as 0.95; got {level!r}.")
    if options.pop("maximize", "return") != "return":
        raise ValueError('A scenario portfolio always maximizes its "return", and nothing else.')
    names = None if names is None else list(tables.plain(names))
    table, labels = scenarios.read(returns, names)
    if names is None and labels is not None and not isinstance(labels, range):
        names = distinct(map(str, labels))

    def objectives(w: jax.Array, returns: jax.Array) -> list[jax.Array]:
        gains = returns @ w
        return [*(_RISKS[name](gains, level) for name in risks), returns.mean(axis=0) @ w]

    options = {
        "bounds": (0, 1),
        "total": 1,
        "min_size": None,
        "groups": None,
        "objective_names": [*risks, "return"],
    } | options
    return Problem(
        Convex(objectives, maximize=(len(risks),)),
        table.shape[1],
        s,
        args=table,
        names=names,
        maximize=len(risks),
        **mandate.arguments(table.shape[1], labels, names, options),
    )
