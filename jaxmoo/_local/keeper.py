"""The user's constraints in one Newton step: sequential quadratic programming with an exact penalty.

The step's program takes them as stiff springs, shifted by the last multipliers. So it has a solution on a support that
cannot keep them, which then ends at its least violation; the search needs that to cross such supports.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._sets import Rows, Step, Walls, mix, tolerance

_SPRING_DIGITS = 0.4  # of a float's: a step gains that many on a row, and the Hessian's inverse loses as many
_KINK_STIFFNESS = 1e-2, 1e3  # a blurred kink curves by about this over the blur; and the most that springs follow it
_PLAINLY_MISSED = 1e-3  # a spring stretched this far is at its limit's other side for want of a choice
_LITTLE_PROGRESS = 0.9
_PATIENCE = 4  # steps without progress, for a miss that is not plain
_MARGIN, _BLURRED_MARGIN = 1e-7, 1e-2  # of a nonlinear row's size; the second is times the blur
_FADING, _MOST_REMEMBERED = 0.95, 30  # of a penalty; one far above the slopes would allow only tiny steps
_MOST_PRICE = 1e8


class Unlimited:
    """The same part in a problem without constraints."""

    rows = None

    def penalty(self, _: Step) -> Callable[[Array], float]:
        return lambda _: 0.0

    def noise(self, _: Step) -> float:
        return 0.0

    def paid(self, _: Step) -> float:
        return 0.0

    def bend(self, step: Step, _: Array) -> Array:
        return jnp.zeros_like(step.z)


class Keeper:
    """At a lane's point, with the rows' `true` values, and the `soft` values and `slopes` that blurred kinks give.

    At its last blur, a lane lifts the soft values to the true ones. It does so only each time that it has settled,
    so that the steps in between all work on one smooth problem.
    """

    def __init__(
        self, walls: Walls, lane: Any, true: Array, soft: Array, slopes: Array, gradient: Array, blur: Any
    ) -> None:
        self._lift = jnp.where(lane.settled & (lane.blur <= lane.least_blur), true - soft, lane.lift)
        self._walls, self._z, self._values, self._slopes = walls, lane.z, soft + self._lift, slopes
        self._eps, missed = jnp.finfo(soft.dtype).eps, walls.missed(self._values)
        self._norms = jnp.sqrt((slopes * slopes).sum(axis=1) + missed * missed + self._eps)
        self._last_weights = _FADING * jnp.minimum(lane.penalties, _MOST_REMEMBERED / self._norms)
        curving = 1 if blur is None else jnp.clip(_KINK_STIFFNESS[0] / blur, 1, _KINK_STIFFNESS[1])
        stiffness = self._eps**-_SPRING_DIGITS * jnp.maximum(jnp.abs(gradient).max(), curving) / self._norms**2
        shift = jnp.where(jnp.abs(lane.prices) < _PLAINLY_MISSED * stiffness * self._norms, lane.prices / stiffness, 0)
        # Aiming inside spares the last digits. A value that is inside already is not pushed, for it may have no room.
        margin = _MARGIN if blur is None else jnp.maximum(_BLURRED_MARGIN * blur, _MARGIN)
        margin = jnp.minimum(margin * walls.curved, (walls.high - walls.low) / 4)
        stays = jnp.where(walls.missed(true) == 0, self._values, jnp.nan)
        low = jnp.maximum(jnp.fmin(walls.low + margin, stays), walls.low)
        high = jnp.minimum(jnp.fmax(walls.high - margin, stays), walls.high)
        self.rows = Rows(self._values + shift, slopes, low, high, stiffness)

    def _predicted(self, step: Step) -> Array:
        return self._values + (self._slopes * (step.z - self._z)).sum(axis=1)

    def _weights(self, step: Step) -> Array:
        """They fall only slowly, or two steps could each undo the other under weights of their own."""
        return jnp.maximum(2 * jnp.abs(step.prices) + (step.prices == 0) / self._norms, self._last_weights)

    def penalty(self, step: Step) -> Callable[[Array], Array]:
        """On all outputs: the price of missing the limits by more than the step itself expects to."""
        predicted, weights = self._predicted(step), self._weights(step)
        low, high = jnp.minimum(self.rows.low, predicted), jnp.maximum(self.rows.high, predicted)

        def price(outputs: Array) -> Array:
            values = outputs[-len(low) :] + self._lift
            return (weights * jnp.abs(values - jnp.clip(values, low, high))).sum()

        return price

    def noise(self, step: Step) -> Array:
        """The penalty's rounding error."""
        terms = jnp.abs(self._values) + jnp.abs(self._slopes) @ jnp.abs(self._z)
        return 32 * self._eps * (jnp.abs(step.prices) * terms).sum()

    def paid(self, step: Step) -> Array:
        """The part of the step's gain that comes from using up slack."""
        return (step.prices * (self._predicted(step) - self._values)).sum()

    def bend(self, step: Step, outputs: Array) -> Array:
        """The move that cancels the curving of the held rows, given all outputs at the step's end."""
        curved = outputs[-len(self._values) :] + self._lift - self._predicted(step)
        bend = -step.compliance @ mix(self.rows.stiffness * (step.prices != 0) * curved, self._slopes)
        return jnp.where(jnp.isfinite(bend).all(), bend, 0)

    def judged(self, lane: Any, step: Step, z: Array, values: Array) -> tuple[Any, Array, Array]:
        """After the move to z: the lane, whether it will never keep the limits, and whether it keeps them now."""
        missed, before, expected = map(self._walls.missed, (values, self._values, self._predicted(step)))
        terms = jnp.abs(values) + jnp.abs(self._slopes) @ jnp.abs(z)
        kept = (jnp.abs(missed) <= tolerance(z.dtype) * terms).all()
        was, will_be = (jnp.abs(part / self._norms).sum() for part in (before, expected))
        stalled = (will_be > _LITTLE_PROGRESS * was) | (z == self._z).all()
        stuck = jnp.where(stalled & ~kept & (was > 0), lane.stuck + 1, 0)
        hopeless = stuck >= jnp.where(will_be > _PLAINLY_MISSED, 1, _PATIENCE)
        miss = jnp.where(kept, 0, jnp.sqrt((missed * missed).sum()))
        # A lane that gives up leaves the slopes of its miss, from which moves towards feasibility are predicted.
        prices = jnp.where(hopeless, missed / miss, jnp.clip(step.prices, -_MOST_PRICE, _MOST_PRICE))
        return (
            lane._replace(
                prices=jnp.nan_to_num(prices), lift=self._lift, penalties=self._weights(step), miss=miss, stuck=stuck
            ),
            hopeless,
            kept,
        )
