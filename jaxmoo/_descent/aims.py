"""A ray as one smooth function of the objectives, so that a descent needs one gradient in each step.

With the terms u_j = price_j·(f_j − anchor_j), the level is r·log mean exp(m·u_j / r). Within the reach r of the anchor
that is the weighted sum Σ u_j; further off it is the largest term, which holds a descent on a concave front too.
Whatever the support and however short the descent, a lower level is a better point for that ray.
"""

from typing import Any, NamedTuple

import numpy as np

from .._sets import namespace

TRACE = 1e-6
"""The least weight of an objective, so that no end is only weakly optimal."""


class Aim(NamedTuple):
    """Its arrays may have a first axis of lanes."""

    anchor: Any  # (m,) values of F
    prices: Any  # (m,) the weights, over the front's extent
    reach: Any  # infinite for a weighted sum

    def at(self, f: Any) -> tuple[Any, Any]:
        """The level of the values f, and its slope (m,) in each of them."""
        xp, terms, m = namespace(f), self.prices * (f - self.anchor), f.shape[-1]
        bends = xp.isfinite(self.reach)[..., None]
        reach = xp.where(bends, self.reach[..., None], 1)
        top = terms.max(axis=-1, keepdims=True)
        shares = xp.exp(m * (terms - top) / reach)
        mean = shares.mean(axis=-1, keepdims=True)
        level = xp.where(bends, m * top + reach * xp.log(mean), terms.sum(axis=-1, keepdims=True))
        return level[..., 0], self.prices * xp.where(bends, shares / mean, 1)


def weighted(weights: np.ndarray, ideal: Any, span: Any) -> Aim:
    """Weighted sums (k, m) of the objectives, each over its extent."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    return Aim(ideal + 0 * weights, np.maximum(weights, TRACE) / span, np.full(len(weights), np.inf))
