"""Limits on a distance Σ|x − c|, such as leverage and turnover, without their blur.

On one side of each c such a row is linear, so a lane that the blur has led to the right sides ends exactly. A holding
that should not be traded is then not traded at all. It also matters where a support keeps the limit with no room, as
when the assets that it drops use up the turnover: a blur would hold the point far from its kinks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._engine import Objectives
from .._sets import Piece, Walls

_STRAINED = 100  # objectives and rows span about 1, so such a price is paid for the blur and not for the limit


class Orthants(NamedTuple):
    """The distances on one support, in the units of the engine and of their rows."""

    walls: Walls
    centres: Array  # (distances, w)
    slopes: Array  # (distances, w)
    rest: Array  # (distances,) from the variables off the support

    @classmethod
    def on(cls, walls: Walls, index: Array, x_scale: Array) -> "Orthants":
        used, size = index < len(x_scale), walls.distances @ walls.size
        scale = x_scale.at[index].get(mode="clip")
        centres = jnp.where(used, walls.centres.at[:, index].get(mode="clip"), 0)
        rest = jnp.abs(walls.centres).sum(axis=1) - jnp.abs(centres).sum(axis=1)
        return cls(walls, centres / scale, used * scale / size[:, None], rest / size)

    def around(self, z: Array, wanted: Array, outputs: Objectives, piece: Piece) -> tuple[Objectives, Piece, Walls]:
        """If `wanted`, the same problem kept to the sides that z is on."""
        above = z >= self.centres
        slopes, own = jnp.where(above, self.slopes, -self.slopes), wanted & self.walls.distances.any(axis=0)

        def function(z: Array, offset: float) -> Array:
            values = outputs.function(z, offset)
            linear = (self.rest + (slopes * (z - self.centres)).sum(axis=1)) @ self.walls.distances
            return jnp.append(values[: -len(own)], jnp.where(own, linear, values[-len(own) :]))

        low = jnp.vstack([jnp.asarray(piece.low), jnp.where(wanted & above, self.centres, -jnp.inf)]).max(axis=0)
        high = jnp.vstack([jnp.asarray(piece.high), jnp.where(wanted & ~above, self.centres, jnp.inf)]).min(axis=0)
        walls = self.walls._replace(curved=jnp.where(own, 0, self.walls.curved))
        return outputs._replace(function=function), piece._replace(low=low, high=high), walls

    def _least_prices(self, z: Array, gradient: Array, piece: Piece) -> Array:
        """(k,) what holds z at its kinks. A step gives no price to a limit with no room, and the search needs one."""
        held = (z == self.centres) & piece.loose(z) & (self.slopes > 0)
        return jnp.where(held, gradient / (2 * self.slopes), 0).max(axis=1).clip(min=0) @ self.walls.distances

    def judged(
        self, lane: Any, z: Array, gradient: Array, piece: Piece, kept: Array, hopeless: Array
    ) -> tuple[Any, Array]:
        """After the move to z: the lane, and whether it takes its sides now. `gradient` is the Lagrangian's."""
        strained = hopeless | (self.walls.distances @ lane.prices > _STRAINED).any()
        cornered = strained & (lane.miss < lane.blur) & ~lane.sided
        turns = cornered | (lane.settled & (lane.blur <= lane.least_blur) & ~lane.sided & ~hopeless)
        least = self._least_prices(z, gradient, piece)
        prices = jnp.where(lane.sided & lane.settled & kept & (lane.prices >= 0), lane.prices.clip(least), lane.prices)
        return lane._replace(
            sided=lane.sided | turns,
            settled=lane.settled | turns,
            prices=jnp.where(cornered, 0, prices),
            stuck=jnp.where(turns, 0, lane.stuck),
            lift=jnp.where(turns & self.walls.distances.any(axis=0), 0, lane.lift),
        ), turns
