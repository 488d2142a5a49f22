"""What all stages of a run share: the engine's units of the moment, and the front so far."""

import math

import numpy as np

from .._engine import Cloud, Engine, cloud, empty, merge, rows, thin
from .._local import Units, outputs, starting

_MOST_ENTRIES = 1e7  # in the front so far, unless the points that were asked for need more


class Board:
    def __init__(self, engine: Engine, points: int) -> None:
        self.engine, self.fence, self._room = engine, math.inf, max(points, int(_MOST_ENTRIES / engine.width))
        self.best = empty(engine)
        """The front so far in the user's units, including the work of a round that is not complete."""
        self.units = Units(engine.x_scale, engine.f_scale, np.zeros((engine.m, 0)), engine.kink_sizes)

    def rescale(self, units: Units, fence: float | None = None) -> None:
        """Put the engine in these units, and inside this fence if that changes."""
        fence = self.fence if fence is None else fence
        if self.units is not units or self.fence != fence:
            self.engine.rescale(units.x_scale, units.f_scale, units.kinks, fence)
            self.units, self.fence = units, fence

    def outward(self, points: Cloud) -> Cloud:
        """From the engine's units to the user's."""
        lengths = self.engine.x_scale.take(points.index, mode="clip")
        return Cloud(points.index, points.z * lengths, points.f * self.engine.f_scale)

    def inward(self, points: Cloud) -> Cloud:
        lengths = self.engine.x_scale.take(points.index, mode="clip")
        return Cloud(points.index, points.z / lengths, points.f / self.engine.f_scale)

    def record(self, points: Cloud) -> None:
        """Add points in the engine's units to the front."""
        if len(points.f):
            self.best = merge(self.best, self.outward(cloud(points)))
        if len(self.best.f) > self._room:
            self.best = rows(self.best, thin(self.best.f / self.engine.f_scale, self._room))

    def projected(self, u: np.ndarray) -> Cloud:
        """The feasible points nearest to some dense ones, with their values."""
        index, z = starting.project(self.engine, u)
        return Cloud(index, z, outputs.admitted(self.engine, index, z))
