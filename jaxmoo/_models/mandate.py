"""The limits of a mandate, matched to the assets by label, as arguments of a Problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import Axis, alignment, checks, listing, numeric, tables
from .._problem import Constraint, bound_forms


def arguments(
    n: int, labels: Sequence[Any] | None, names: Sequence[Any] | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The options, with those that only portfolios have turned into constraints. `labels` are the data's."""
    names = names if names is not None and len(names) == n else None  # Problem refuses the others
    axis = Axis.of(n, range(n) if labels is None and names is None else labels, names)
    options, own = dict(options), []
    sectors, sector_bounds, leverage, previous, turnover = (
        options.pop(name, None) for name in ("sectors", "sector_bounds", "leverage", "previous", "turnover")
    )
    if sector_bounds is not None:
        own.append(_sectors(sectors, sector_bounds, axis))
    if leverage is not None:
        own.append(Constraint("leverage", -np.inf, checks.positive(leverage, "leverage"), centre=np.zeros(n)))
    if turnover is not None:
        most = 0.0 if np.ndim(turnover) == 0 and turnover == 0 else checks.positive(turnover, "turnover")
        held = _holdings(previous, axis)
        own.append(Constraint("turnover", -np.inf, most, centre=held))
    elif previous is not None:
        raise ValueError("previous has no effect without turnover. Give turnover too, or leave both out.")
    if own:
        given = options.get("constraints")
        options["constraints"] = [
            *([] if given is None else given if isinstance(given, list | tuple) else [given]),
            *own,
        ]
    return bound_forms.in_order(options, axis, "assets")


def _holdings(previous: Any, axis: Axis) -> np.ndarray:
    """The weights held now. An asset that labelled weights leave out is not held."""
    if previous is None:
        raise ValueError("turnover needs previous, the weights that are held now.")
    previous = previous.nonzero if isinstance(getattr(previous, "nonzero", None), dict) else previous
    n = axis.size
    if (given := alignment.entries(previous)) is None:
        held = numeric.finite(previous, "previous")
        if held.shape != (n,):
            raise ValueError(f"previous has shape {held.shape}; give {n} weights, or label them.")
        return held
    alignment.refuse_repeats(given.labels, "previous")
    weights, held = numeric.finite(given.values, "previous"), np.zeros(n)
    found = alignment.match(given.labels, axis, "previous")
    if unknown := [label for label, place, weight in zip(given.labels, found, weights) if place is None and weight]:
        raise ValueError(
            f"previous holds {listing(map(repr, unknown))}, which are not among the assets. Add them to the data, "
            "or leave them out and lower turnover by their weights."
        )
    for place, weight in zip(found, weights):
        if place is not None:
            held[place] = weight
    return held


def _sectors(sectors: Any, bounds: Any, axis: Axis) -> Constraint:
    if sectors is None:
        raise ValueError("sector_bounds needs sectors, a label for each asset.")
    sectors, n = alignment.per_variable(sectors, axis, "sectors", "assets"), axis.size
    if isinstance(sectors, str) or not np.iterable(sectors) or len(sectors := list(sectors)) != n:
        raise ValueError(f"sectors needs one label for each of the {n} assets.")
    if any(map(tables.is_gap, sectors)):
        raise ValueError("sectors has gaps. Give every asset a label.")
    kinds = list(dict.fromkeys(sectors))
    table = tables.read(bounds)
    if table is not None and not table.is_series:
        low, high = bound_forms.sides(bounds, len(kinds), kinds)
        bounds = alignment.Entries(low.labels, [*zip(low.values, high.values)]) if alignment.entries(low) else None
    given = alignment.entries(bounds) or alignment.Entries(kinds, [bounds] * len(kinds))
    alignment.refuse_repeats(given.labels, "sector_bounds")
    found = alignment.places(kinds, given.labels)
    if unknown := [label for label, place in zip(given.labels, found) if place is None]:
        raise ValueError(f"sector_bounds names {listing(map(repr, unknown))}, and the sectors are {listing(kinds)}.")
    limits = np.zeros((len(found), 2))
    for row, (label, pair) in enumerate(zip(given.labels, given.values)):
        if np.shape(pair) != (2,):
            raise ValueError(
                f"sector_bounds must be (low, high), or a mapping from sector to such a pair; got {pair!r}."
            )
        limits[row] = numeric.floats(
            [-np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]], "sector_bounds"
        )
        if not limits[row, 0] <= limits[row, 1]:
            raise ValueError(f"sector_bounds leave no value for {label!r}: low is {pair[0]} and high is {pair[1]}.")
    matrix = np.array(found, int)[:, None] == [kinds.index(sector) for sector in sectors]
    return Constraint("sector_bounds", limits[:, 0], limits[:, 1], matrix=matrix.astype(float))
