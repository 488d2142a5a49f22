"""The user's constraints in one Newton step: sequential quadratic programming with an exact penalty.

The step's program takes them as stiff springs, shifted by the last multipliers. So it has a solution on a support that
cannot keep them, which then ends at its least violation; the search needs that to cross such supports.
"""

from typing import Any

import numpy as np

from .._sets import Walls, mix, qp, times, tolerance
from .shots import Shot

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

    rows, noise, paid = None, 0.0, 0.0

    def take(self, step: qp.Step) -> None:
        pass

    def penalty(self, outputs: np.ndarray, which: Any) -> float:
        return 0.0

    def bend(self, outputs: np.ndarray) -> float:
        return 0.0


class Keeper:
    """At the lanes' points, with the rows' `true` values, and the `soft` values and `slopes` that blurred kinks give.

    At its last blur, a lane lifts the soft values to the true ones. It does so only each time that it has settled,
    so that the steps in between all work on one smooth problem.
    """

    def __init__(
        self, walls: Walls, lanes: Shot, true: np.ndarray, soft: np.ndarray, slopes: np.ndarray, size: Any, blur: Any
    ) -> None:
        """`size` (k, 1) is that of the objectives' gradient, and `blur` (k, 1) is None without kinks."""
        memory, self._eps = lanes.memory, float(np.finfo(lanes.z.dtype).eps)
        self._lift = np.where((memory.settled & (lanes.blur <= lanes.least_blur))[:, None], true - soft, memory.lift)
        self._walls, self._lanes, self._values, self._slopes = walls, lanes, soft + self._lift, slopes
        self._missed = walls.missed(self._values)
        self._norms = np.sqrt((slopes * slopes).sum(axis=2) + self._missed**2 + self._eps)
        curving = 1 if blur is None else np.clip(_KINK_STIFFNESS[0] / blur, 1, _KINK_STIFFNESS[1])
        stiffness = self._eps**-_SPRING_DIGITS * np.maximum(size, curving) / self._norms**2
        shift = np.where(np.abs(lanes.prices) < _PLAINLY_MISSED * stiffness * self._norms, lanes.prices / stiffness, 0)
        # Aiming inside spares the last digits. A value that is inside already is not pushed, for it may have no room.
        margin = _MARGIN if blur is None else np.maximum(_BLURRED_MARGIN * blur, _MARGIN)
        margin = np.minimum(margin * walls.curved, (walls.high - walls.low) / 4)
        stays = np.where(walls.missed(true) == 0, self._values, np.nan)
        low = np.maximum(np.fmin(walls.low + margin, stays), walls.low)
        high = np.minimum(np.fmax(walls.high - margin, stays), walls.high)
        self.rows = qp.Rows(self._values + shift, slopes, low, high, stiffness)

    def take(self, step: qp.Step) -> None:
        """Settle on a step, of which the other methods then speak."""
        z, prices = self._lanes.z, np.abs(step.prices)
        self._step, self._predicted = step, self._values + times(self._slopes, step.z - z)
        # The weights fall only slowly, or two steps could each undo the other under weights of their own.
        remembered = _FADING * np.minimum(self._lanes.memory.penalties, _MOST_REMEMBERED / self._norms)
        self._weights = np.maximum(2 * prices + (prices == 0) / self._norms, remembered)
        self._low, self._high = np.minimum(self.rows.low, self._predicted), np.maximum(self.rows.high, self._predicted)
        self.noise = 32 * self._eps * (prices * self._terms(self._values, z)).sum(axis=1)
        """The penalty's rounding error."""
        self.paid = (step.prices * (self._predicted - self._values)).sum(axis=1)
        """The part of the step's gain that comes from using up slack."""

    def _terms(self, values: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.abs(values) + times(np.abs(self._slopes), np.abs(z))

    def penalty(self, outputs: np.ndarray, which: Any) -> np.ndarray:
        """The price of missing the limits by more than the step itself expects to."""
        values = outputs[:, -self._lift.shape[1] :] + self._lift[which]
        beyond = np.maximum(np.maximum(self._low[which] - values, values - self._high[which]), 0)
        return (self._weights[which] * beyond).sum(axis=1)

    def bend(self, outputs: np.ndarray) -> np.ndarray:
        """The move that cancels the curving of the held rows, given all outputs at the step's end."""
        count = self._lift.shape[1]
        curved = outputs[:, -count:] + self._lift - self._predicted
        bend = -mix(self.rows.stiffness * (self._step.prices != 0) * curved, self._step.response[:, -count:])
        return np.where(np.isfinite(bend).all(axis=1, keepdims=True), bend, 0)

    def judged(self, z: np.ndarray, values: np.ndarray) -> tuple[Shot, np.ndarray, np.ndarray]:
        """After the move to z: the lanes, which will never keep the limits, and which keep them now."""
        lanes, missed = self._lanes, self._walls.missed(values)
        kept = (np.abs(missed) <= tolerance(lanes.z.dtype) * self._terms(values, z)).all(axis=1)
        was, will_be = (
            np.abs(part / self._norms).sum(1) for part in (self._missed, self._walls.missed(self._predicted))
        )
        stalled = (will_be > _LITTLE_PROGRESS * was) | (z == lanes.z).all(axis=1)
        stuck = (stalled & ~kept & (was > 0)) * (lanes.memory.stuck + 1)
        hopeless = stuck >= np.where(will_be > _PLAINLY_MISSED, 1, _PATIENCE)
        miss = np.where(kept, 0, np.sqrt((missed * missed).sum(axis=1)))
        # A lane that gives up leaves the slopes of its miss, from which moves towards feasibility are predicted.
        prices = np.where(hopeless[:, None], missed / miss[:, None], self._step.prices.clip(-_MOST_PRICE, _MOST_PRICE))
        memory = lanes.memory._replace(lift=self._lift, penalties=self._weights, stuck=stuck)
        return lanes._replace(prices=np.where(prices == prices, prices, 0), miss=miss, memory=memory), hopeless, kept
