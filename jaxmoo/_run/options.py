"""The checked arguments of `solve`."""

from typing import NamedTuple

import numpy as np

from .._descent import Optimiser
from .._engine import Cloud


class Options(NamedTuple):
    seed: int
    method: str
    starts: int | np.ndarray | None
    explore: bool
    points: int  # aimed at
    most_points: int  # when earlier points need more
    smaller: Cloud  # the front of a smaller s, if it is known
    first_order: bool  # the kind of step in the search
    optimiser: Optimiser | None

    @property
    def led(self) -> bool:
        """Whether a smaller size's front takes the place of the paper's stages, and of the coarsest search."""
        return self.explore and len(self.smaller.f) > 0

    @property
    def papers(self) -> bool:
        """Whether the paper's stages run. Pruned descents stand in for their default before first-order steps."""
        return self.method != "mohyb" if self.first_order else not self.led or self.starts is not None
