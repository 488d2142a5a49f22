"""The values of a program on one support, where x is a short vector at known indices."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .operations import Op

Window = tuple[int, int]
"""The slice of x whose zeros a value shares."""

_SHORT = 64  # up to this length, comparing every place is faster than a scatter, which a CPU runs as a loop


class Support:
    """A value with a window, or a `narrow` one, holds only the support's entries along its last axis."""

    def __init__(
        self, fixed: dict[int, Any], index: Array, windows: dict[int, Window], narrow: dict[int, Window]
    ) -> None:
        self.known, self.windows, self.narrow, self.width = fixed, windows, narrow, len(index)
        self.places = {
            (start, stop): jnp.where((index >= start) & (index < stop), index - start, stop - start)
            for start, stop in set(windows.values())
        }
        self.prepared: dict[int, Array] = {}
        """For each result, what its rule made ahead from the data. For a patched value that is itself at x = 0."""
        self.offset: Any = 0

    def window_of(self, op: Op) -> Window:
        return next(self.windows[slot] for slot in op.inputs if slot in self.windows)

    def inside(self, window: Window) -> Array:
        return self.places[window] < window[1] - window[0]

    def whole(self, slot: int) -> Any:
        """With all its entries."""
        if slot not in self.windows:
            return self.known[slot]
        value, (start, stop), places = self.known[slot], self.windows[slot], self.places[self.windows[slot]]
        if slot in self.prepared:
            return self.prepared[slot].at[..., places].set(value, mode="drop")
        if stop - start <= _SHORT:
            return jnp.where(places[:, None] == jnp.arange(stop - start), value[:, None], 0).sum(0)
        return jnp.zeros(stop - start, value.dtype).at[places].add(value, mode="drop")

    def part(self, slot: int, window: Window, axis: int = -1) -> Any:
        """With the support's entries alone."""
        if slot in self.windows or slot in self.narrow or jnp.ndim(self.known[slot]) == 0:
            return self.known[slot]
        return jnp.take(self.known[slot], self.places[window], axis=axis, mode="clip")

    def parts(self, op: Op) -> list[Any]:
        return [self.part(slot, self.window_of(op)) for slot in op.inputs]

    def at_zero(self, op: Op) -> list[Any]:
        """The inputs at x = 0."""
        return [
            self.known.get(slot, self.prepared.get(slot, jnp.zeros(*kind))) for slot, kind in zip(op.inputs, op.takes)
        ]
