"""Limits on a distance Σ|x − c|, such as leverage and turnover, without a blur.

On one side of each c such a row is linear. So a step keeps to the sides that its point is on, and a variable that rests
at c changes sides when that pays. A holding that should not be traded is then not traded at all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._engine import Objectives
from .._sets import Piece, Walls


class Orthants(NamedTuple):
    """The distances on one support, in the units of the engine and of their rows."""

    walls: Walls
    piece: Piece  # the support's, before any side is taken
    centres: Array  # (distances, w)
    slopes: Array  # (distances, w)
    rest: Array  # (distances,) from the variables off the support

    @classmethod
    def on(cls, walls: Walls, piece: Piece, index: Array, x_scale: Array) -> "Orthants":
        used, size = index < len(x_scale), walls.distances @ walls.size
        scale = x_scale.at[index].get(mode="clip")
        centres = jnp.where(used, walls.centres.at[:, index].get(mode="clip"), 0)
        rest = jnp.abs(walls.centres).sum(axis=1) - jnp.abs(centres).sum(axis=1)
        return cls(walls, piece, centres / scale, used * scale / size[:, None], rest / size)

    def _above(self, lane: Any) -> Array:
        return jnp.where(lane.z == self.centres, ~lane.below, lane.z > self.centres)

    def around(self, lane: Any, outputs: Objectives) -> tuple[Objectives, Piece, Walls]:
        """The same problem, kept to the sides that the lane is on."""
        above, piece = self._above(lane), self.piece
        slopes, own = jnp.where(above, self.slopes, -self.slopes), self.walls.distances.any(axis=0)

        def function(z: Array, offset: float) -> Array:
            values = outputs.function(z, offset)
            linear = (self.rest + (slopes * (z - self.centres)).sum(axis=1)) @ self.walls.distances
            return jnp.append(values[: -len(own)], jnp.where(own, linear, values[-len(own) :]))

        low = jnp.vstack([jnp.asarray(piece.low), jnp.where(above, self.centres, -jnp.inf)]).max(axis=0)
        high = jnp.vstack([jnp.asarray(piece.high), jnp.where(~above, self.centres, jnp.inf)]).min(axis=0)
        walls = self.walls._replace(curved=jnp.where(own, 0, self.walls.curved))
        return outputs._replace(function=function), piece._replace(low=low, high=high), walls

    def crossed(self, lane: Any, z: Array, gradient: Array, prices: Array) -> tuple[Array, Array]:
        """After the move to z: `below`, and whether any variable changed sides. `gradient` is the Lagrangian's."""
        tied = z == self.centres
        above = (tied & self._above(lane)).any(axis=0)
        toll = 2 * (self.walls.distances @ prices) @ (tied * self.slopes)
        noise = jnp.finfo(z.dtype).eps ** 0.5 * (jnp.abs(gradient).max() + jnp.abs(toll))
        room = jnp.where(above, z > jnp.asarray(self.piece.low), z < jnp.asarray(self.piece.high))
        crosses = tied.any(axis=0) & room & (jnp.where(above, gradient, -gradient) > toll + noise)
        return tied.any(axis=0) & (above == crosses), crosses.any()
