"""A convex part of the feasible set: the bounds and the total on one support."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import either, namespace, repeat


class Piece(NamedTuple):
    """Bounds (…, w) and a total; None stands for no constraint."""

    low: Any = None
    high: Any = None
    total: Any = None

    def of_lanes(self, which: Any) -> "Piece":
        return self if self.low is None else Piece(self.low[which], self.high[which], self.total)

    def clip(self, z: Any) -> Any:
        return z if self.low is None else namespace(z).minimum(namespace(z).maximum(z, self.low), self.high)

    def loose(self, z: Any) -> Any:
        """Which entries are off their bounds."""
        return namespace(z).ones(z.shape, bool) if self.low is None else (self.low < z) & (z < self.high)

    def reachable(self) -> Any:
        """Whether the piece has a point at all."""
        if self.total is None:
            return np.True_
        slack = 64 * np.finfo(self.total.dtype).eps * abs(self.total)
        return (self.low.sum(axis=-1) <= self.total + slack) & (self.high.sum(axis=-1) >= self.total - slack)

    def _shifted(self, z: Any, free: Any) -> Any:
        """With what the total is missed by taken from the free entries."""
        count = namespace(z).maximum(free.sum(axis=-1, keepdims=True), 1).astype(z.dtype)
        return z - free * ((z.sum(axis=-1, keepdims=True) - self.total) / count)

    def mend(self, z: Any) -> Any:
        """A point that misses the piece by rounding alone, put in it. No entry leaves its bound or 0."""
        z = self.clip(z)
        return z if self.total is None else self.clip(self._shifted(z, self.loose(z) & (z != 0)))

    def project(self, u: Any) -> Any:
        """The nearest point. With a total, by Bitran and Hax's rule: pin the side that overshoots more."""
        inside, xp = self.clip(u), namespace(u)
        if self.total is None:
            return inside

        def pin(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            _, z, free = state
            z = self._shifted(z, free)
            over = z - self.clip(z)
            pinned = free & (over != 0) & (over * xp.sign(over.sum(axis=-1, keepdims=True)) >= 0)
            return pinned.any(axis=-1), xp.where(pinned, self.clip(z), z), free & ~pinned

        eps, loose = float(np.finfo(self.total.dtype).eps), self.loose(inside)
        miss, size = abs(inside.sum(axis=-1) - self.total), abs(inside).sum(axis=-1)
        # Mending rounding error must not lift entries off their bounds, which would make zeros nonzero.
        close = miss <= xp.where(loose.any(axis=-1), eps**0.7, 8 * eps) * size
        free = either(close, loose, self.low < self.high)
        start = miss > 8 * eps * size, xp.where(free & ~close[..., None], u, inside), free
        return self.clip(repeat(pin, start)[1])
