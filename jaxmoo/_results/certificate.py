"""The result of `certify`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._common import public
from . import plots
from .front import Front, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """What was proved of a front.

    Attributes:
        front: The given front, evaluated again, with any better points that the proof met.
        gap: For every feasible x, some point p of `front` has f_j(p) − gap·range_j ≤ f_j(x) for every j, with the
            sides swapped for a maximised objective. The range is that of `front`, or |f| for one point. Where nothing
            bounds x, points more than ten ranges worse in an objective are left out of the claim.
        proved: Whether `gap` is at most the one that was asked for.
        nodes: The nodes of the tree that were bounded.
        seconds: How long it took.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)
        >>> jaxmoo.certify(problem, jaxmoo.solve(problem))
        <Certificate: gap 0.005, proved, ... nodes>
    """

    front: Front
    gap: float
    proved: bool
    nodes: int
    seconds: float
    _floor: np.ndarray  # (corners, m): no feasible point is better than one of these in every objective

    def __repr__(self) -> str:
        verdict = "proved" if self.proved else "wider than asked"
        return f"<Certificate: gap {self.gap:.3g}, {verdict}, {self.nodes:,} nodes>"

    @public
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the front, shade the band in which a better point could still lie, and return the Matplotlib Axes."""
        return plots.plot_band(record_of(self.front), self._floor, f"not ruled out (gap {self.gap:.2g})", ax)
