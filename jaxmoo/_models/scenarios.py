"""A table of returns, checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common import warn
from .._inputs import alignment, numeric, tables
from . import assets

_LEAST_PRICE = 0.5
"""No asset typically gains 50% in a period and never loses, while prices that are rebased to 1 stay above this."""

_SMOOTH, _ENOUGH_ROWS = 0.7, 20
"""Steps of independent returns vary 1.4 times as much as their values. Half that, over enough rows, is a path."""


def read(returns: Any, names: Sequence[Any] | None) -> tuple[np.ndarray, Sequence[Any] | None]:
    """The returns (periods, assets) and their labels, in the order of `names` if it lists those."""
    values, labels, table = (
        alignment.vectors(returns, None, "returns"),
        alignment.last_labels(returns),
        tables.read(returns),
    )
    if values.ndim != 2 or not values.size:
        raise ValueError(f"returns must have shape (periods, assets), with some of each; got {values.shape}.")
    first = int(np.isnan(values).all(axis=1).argmin())  # differences of prices begin with an empty row
    values[:first] = 0  # so that a message counts rows as the user does
    numeric.refuse_non_finite(values, "returns", table)
    values = values[first:]
    if _are_prices(values):
        warn(
            f"returns look like prices or gross returns: none is negative, and the median is {np.median(values):.3g}. "
            "Pass the changes, such as prices.pct_change()."
        )
    if labels is None:
        return values, None if table is None else range(values.shape[1])
    alignment.refuse_repeats(labels, "returns")
    order = assets.order_of_names(labels, names)
    return (values, labels) if order is None else (values[:, order], [labels[i] for i in order])


def _are_prices(values: np.ndarray) -> bool:
    if values.min() < 0:
        return False
    like_prices = np.median(values, axis=0) > _LEAST_PRICE
    if len(values) >= _ENOUGH_ROWS:
        like_prices |= np.diff(values, axis=0).std(axis=0) < _SMOOTH * values.std(axis=0)
    return bool(like_prices.mean() > 0.5)
