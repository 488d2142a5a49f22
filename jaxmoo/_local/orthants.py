"""Limits on a distance Σ|x − c|, such as leverage and turnover, without a blur.

On one side of each c such a row is linear. So a step keeps to the sides that its point is on, and a variable that rests
at c changes sides when that pays. A holding that should not be traded is then not traded at all.
"""

from typing import Any

import numpy as np

from .._engine import Engine
from .._sets import Piece, Walls, mix, take
from .shots import Shot


class Orthants:
    """The d distances on each lane's support, in the units of the engine and of their rows."""

    def __init__(self, engine: Engine, walls: Walls, piece: Piece, lanes: Shot) -> None:
        self.rows, self._whole, self._eps = walls.distances.argmax(axis=1), piece, engine.eps
        self._outputs, size = engine.m + self.rows, walls.size[self.rows]
        scale = take(engine.x_scale, lanes.index)[:, None]
        centres = np.pad(walls.centres, ((0, 0), (0, 1)))[:, lanes.index].swapaxes(0, 1)  # (k, d, w)
        self._rest = (np.abs(walls.centres).sum(axis=1) - np.abs(centres).sum(axis=2)) / size  # from off the support
        self._centres, self._slopes, z = (
            np.where(scale > 0, centres / scale, 0),
            scale / size[:, None],
            lanes.z[:, None],
        )
        self._above = np.where(z == self._centres, ~lanes.memory.below[:, None], z > self._centres)
        low = np.maximum(piece.low, np.where(self._above, self._centres, -np.inf).max(axis=1))
        high = np.minimum(piece.high, np.where(self._above, np.inf, self._centres).min(axis=1))
        self.piece = Piece(low, high, piece.total)
        self.walls = walls._replace(curved=np.where(walls.distances.any(axis=0), 0, walls.curved))

    def values(self, f: np.ndarray, z: np.ndarray, which: Any) -> np.ndarray:
        """The outputs f, with the true distances in place of any blurred ones."""
        apart = np.abs(z[:, None] - self._centres[which])
        f[:, self._outputs] = self._rest[which] + (self._slopes[which] * apart).sum(axis=2)
        return f

    def slopes(self, jacobian: np.ndarray) -> np.ndarray:
        jacobian[:, self._outputs] = np.where(self._above, self._slopes, -self._slopes)
        return jacobian

    def crossed(self, z: np.ndarray, gradient: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After the move to z: `below`, and whether any variable changed sides. `gradient` is the Lagrangian's."""
        tied = z[:, None] == self._centres
        above, resting = (tied & self._above).any(axis=1), tied.any(axis=1)
        toll = 2 * mix(prices[:, self.rows], tied * self._slopes)
        noise = self._eps**0.5 * (np.abs(gradient).max(axis=1, keepdims=True) + np.abs(toll))
        room = np.where(above, z > self._whole.low, z < self._whole.high)
        crosses = resting & room & (np.where(above, gradient, -gradient) > toll + noise)
        return resting & (above == crosses), crosses.any(axis=1)
