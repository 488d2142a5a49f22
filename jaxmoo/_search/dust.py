"""A kink at 0, as in the L1 norm, holds a variable at exactly 0. Blurred, it leaves that variable tiny."""

import numpy as np

from .._engine import Cloud, Engine
from .._local import outputs

_SHIFT = 3.0  # times the blur: a point that moves further along the front leaves a hole
_DUST = (3.0, 100.0)  # times the blur; a variable lies further out the closer it is to leaving the kink


def without_dust(engine: Engine, points: Cloud, weights: np.ndarray, span: np.ndarray, blur: float) -> Cloud:
    """The points, with tiny entries set to 0 wherever that lowers their weights·F/span. `weights` is (k, m)."""
    feasible, (index, z, f) = engine.feasible, points
    low, high, least = (side.take(index, mode="clip") for side in (feasible.low, feasible.high, feasible.least))
    z, f = z.copy(), f.copy()
    for size in _DUST:
        dust = (z != 0) & (np.abs(z) < size * blur) & (low <= 0) & (high >= 0)
        new = np.where(dust, 0, z)
        if feasible.total is not None:  # the largest entry that is off its bounds takes up the difference
            taker = np.where((low < new) & (new < high), np.abs(new), -1).argmax(axis=1)
            new[np.arange(len(new)), taker] += (z * dust).sum(axis=1)
        allowed = (index == engine.n) & (new == 0) | (
            (low <= new) & (new <= high) & ((new == 0) | (np.abs(new) >= least))
        )
        if (tried := np.flatnonzero(dust.any(axis=1) & allowed.all(axis=1))).size:
            values = outputs.admitted(engine, index[tried], new[tried])
            change = (values - f[tried]) / span
            better = ((change * weights[tried]).sum(axis=1) <= 0) & (change.max(axis=1) < _SHIFT * blur)
            z[tried[better]], f[tried[better]] = new[tried[better]], values[better]
    return Cloud(index, z, f)
