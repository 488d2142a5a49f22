"""Rules that choose one row of a front's objective values `f` (k, m)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import alignment, numeric, position, signed


def scaled(f: np.ndarray) -> np.ndarray:
    """`f` with each objective on [0, 1]. One that varies by rounding alone is 0 throughout."""
    noise = 4 * np.finfo(f.dtype).eps * np.abs(f).max(axis=0)
    shifted = f.astype(np.float64) - f.min(axis=0)
    span = shifted.max(axis=0)
    return shifted / np.where(span > noise, span, np.inf)


def knee(f: np.ndarray) -> int:
    """The row with the least scaled sum, or the balanced row if none beats the front's ends."""
    unit = scaled(f)
    sums = unit.sum(axis=1)
    ends = unit[:, unit.any(axis=0)].argmin(axis=0)
    if len(ends) and sums.min() < sums[ends].min() - 1e-6:
        return int(sums.argmin())
    return _least_worst(unit, np.ones(f.shape[1]))


def best(f: np.ndarray, names: Sequence[str], weights: Any, limits: Any, maximize: Sequence[int]) -> int:
    """The row within `limits` that has the least weighted maximum of the scaled objectives, all minimised."""
    if limits is not None and alignment.entries(limits) is None:
        raise TypeError(f"limits must map objectives to upper limits, such as {{{names[0]!r}: 0.02}}.")
    sense = signed(np.ones(len(names)), maximize)
    upper = sense * _per_objective("limits", {} if limits is None else limits, names, sense * np.inf)
    limited = upper < np.inf
    if weights is None:
        # "Risk at most 0.02" asks for the best of the other objectives that this risk allows.
        w = np.ones(len(names)) if limited.all() else 1.0 * ~limited
    else:
        w = _per_objective("weights", weights, names, 0.0)
        if not (np.isfinite(w).all() and (w >= 0).all() and w.any()):
            raise ValueError(f"weights must be finite, nonnegative and not all zero; got {w.tolist()}.")
    with np.errstate(over="ignore"):
        rows = np.flatnonzero((f <= upper.astype(f.dtype)).all(axis=1))
    if not len(rows):
        asked = " and ".join(
            f"{names[j]} {'>=' if j in maximize else '<='} {sense[j] * upper[j]:.8g} "
            f"(its {'greatest' if j in maximize else 'least'} on the front is {sense[j] * f[:, j].min():.8g})"
            for j in np.flatnonzero(limited).tolist()
        )
        raise ValueError(f"No point of the front has {asked}. {'Loosen' if maximize else 'Raise'} a limit.")
    return int(rows[_least_worst(scaled(f)[rows], w / w.max())])


def _least_worst(unit: np.ndarray, w: np.ndarray) -> int:
    return int(np.lexsort((unit.sum(axis=1), (unit * w).max(axis=1)))[0])


def _per_objective(what: str, given: Any, names: Sequence[str], default: Any) -> np.ndarray:
    if (labelled := alignment.entries(given)) is not None:
        entries = {position(key, names): value for key, value in zip(*labelled)}
        if len(entries) < len(labelled.values):
            raise ValueError(f"{what} gives one objective twice, by name and by index. Keep one.")
        given = [entries.get(j, np.broadcast_to(default, len(names))[j]) for j in range(len(names))]
    try:
        values = numeric.floats(given, what)
    except TypeError:
        raise TypeError(f"{what} must be numbers; got {given!r}.") from None
    if values.shape != (len(names),) or np.isnan(values).any():
        raise ValueError(f"{what} needs one number for each of the {len(names)} objectives; got {given!r}.")
    return values
