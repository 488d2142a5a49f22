"""The feasible set: its supports, its convex pieces, and projection onto it.

A sparse point is a pair (index, z) of width w. An index of n is padding. With `min_size`, the sign of a value
says which interval it lives in, and a zero stays zero.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import lane_loop
from .qp import Piece

_SHIFT_TRIALS = 24


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


def take(values: Array, index: Array, fill: Any = 0) -> Array:
    """values[..., index], with `fill` for padding."""
    return jnp.take(values, index, axis=-1, mode="fill", fill_value=fill)


def largest(keys: Array, count: int) -> Array:
    """Indices of the largest keys, to float32 accuracy, for which `top_k` has a fast path."""
    return lax.top_k(jnp.clip(keys, -1e37, 1e37).astype(jnp.float32), count)[1]


def either(choices: list[Array], new: Any, old: Any) -> Any:
    """A named tuple with each field from `new` where its choice holds, and from `old` elsewhere."""
    return type(new)(*map(jnp.where, choices, new, old))


class Relaxed(NamedTuple):
    """The nearest point with the total priced in, not enforced."""

    index: Any  # (w,)
    z: Array  # (w,)
    shift: Array  # the price
    bound: Array  # no feasible y has ½‖y − u‖² − ½‖origin − u‖² below this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Feasible:
    """Arrays are NumPy on the host and traced in a kernel. A unit is what s counts: a variable or a group."""

    low: Any  # (n,)
    high: Any  # (n,)
    least: Any  # (n,) min_size; 0 wherever it adds nothing to the bounds
    total: Any  # a scalar or None
    unit: Any  # (n,) each variable's unit; free variables have the number of units
    members: Any  # (units, largest size), padded with n
    free: Any  # indices
    forced: Any  # (n,) whether the variable must be in the support
    witness: Any  # (index, z) of one feasible point
    s: Any
    variables: Any  # how many of the n are the user's; the others are padding
    slots: Any  # how many of a support's slots, from the first, may be used
    width: int = _static()
    most_units: int = _static()  # s, or more under padding
    boxed: bool = _static()
    buy_in: bool = _static()

    @property
    def n(self) -> int:
        return len(self.low)

    @property
    def grouped(self) -> bool:
        return bool(self.members.shape[1] > 1)

    @property
    def noun(self) -> str:
        """What s counts, for messages."""
        return "groups" if self.grouped else "variables"

    @property
    def plain(self) -> bool:
        """Whether any s variables may take any values."""
        return not (self.boxed or self.grouped)

    @property
    def convex(self) -> bool:
        """Whether one piece is the whole set."""
        return bool(self.s == len(self.members) and not self.buy_in)

    def piece(self, index: Array, z: Array) -> Piece:
        """The convex piece that a sparse point belongs to."""
        if not self.boxed:
            return Piece()
        low, high = take(self.low, index), take(self.high, index)
        if self.buy_in:
            least = take(self.least, index)
            low = jnp.where((least > 0) & (z >= 0), least * jnp.sign(z), low)
            high = jnp.where((least > 0) & (z <= 0), least * jnp.sign(z), high)
        return Piece(low, high, self.total)

    def spread(self, index: Array, z: Array) -> Array:
        """The dense point (n,)."""
        return jnp.zeros(self.n, z.dtype).at[index].add(z, mode="drop")

    def entry(self, u: Any, at: Any = slice(None), xp: Any = jnp) -> Any:
        """The value nearest to u that each of the variables `at` can take once it is in the support."""
        if not self.boxed:
            return u
        low, high, least = self.low[at], self.high[at], self.least[at]
        if self.buy_in:
            upward = ((u >= 0) | (low == 0)) & (high > 0)
            u = xp.where(
                upward, xp.maximum(u, xp.where(least > 0, least, u)), xp.minimum(u, xp.where(least > 0, -least, u))
            )
        return xp.clip(u, low, high)

    def per_unit(self, values: Any, xp: Any = jnp) -> Any:
        """Sum (n,) values over each unit."""
        if len(self.members) == self.n:
            return values
        return xp.append(values, xp.zeros(1, values.dtype))[self.members].sum(axis=1)

    def around(self, x: Any, xp: Any = jnp) -> "Feasible":
        """The part of the set that x can move into without a jump, which defines Pareto stationarity (4)."""
        low, high = self.low, self.high
        if self.buy_in:
            low = xp.where((self.least > 0) & (x >= 0), self.least * xp.sign(x), low)
            high = xp.where((self.least > 0) & (x <= 0), self.least * xp.sign(x), high)
        return dataclasses.replace(self, low=low, high=high, forced=self.forced | (x != 0))

    def _nearest(self, u: Array) -> tuple[Array, Array]:
        """The projection without the total: keep the units that save the most."""
        entry = self.entry(u)
        saving = entry * (u - entry / 2)
        keys = self.per_unit(saving)
        if self.boxed:  # of the units that would stay at 0, prefer those closest to leaving it
            keys = jnp.where(keys == 0, -self.per_unit(jnp.where(self.low < self.high, u * u, jnp.inf)), keys)
        keys = jnp.where(self.per_unit(self.forced) > 0, jnp.inf, keys)
        size = jnp.where(jnp.isfinite(keys), jnp.abs(keys), 0).max()
        keys = jnp.clip(keys / jnp.where(size > 0, size, 1), -4, 4)
        # Ranking again, about the threshold that float32 found, settles near-ties at full precision.
        index = largest(keys - keys[largest(keys, self.most_units)[self.s - 1]], self.most_units)
        if len(self.members) < self.n:
            index = jnp.concatenate([self.free, self.members[index].ravel()])
            index = index[largest(index < self.n, min(self.width, len(index)))] if self.grouped else index
        index = jnp.concatenate([index, jnp.full(self.width - len(index), self.n, index.dtype)])
        index = jnp.where(np.arange(self.width) < self.slots, index, self.n)
        return index, take(jnp.where((saving > 0) | self.forced, entry, 0) if self.buy_in else entry, index)

    def relax(self, u: Array, origin: Array, shift: Array) -> Relaxed:
        """Project u (n,) as far as the best price for the total allows, starting from the price `shift`."""

        def priced(shift: Array) -> Relaxed:
            index, z = self._nearest(u - shift)
            d = self.spread(index, z) - origin
            bound = (d * (origin - u + d / 2)).sum()
            return Relaxed(index, z, shift, bound if self.total is None else bound + shift * (z.sum() - self.total))

        if self.total is None:
            return priced(jnp.zeros((), u.dtype))

        def search(state: tuple[Any, ...]) -> tuple[Any, ...]:
            best, miss, shift, below, above, count = state
            trial = priced(shift)
            piece, excess = self.piece(trial.index, trial.z), trial.z.sum() - self.total
            below, above = jnp.where(excess > 0, shift, below), jnp.where(excess < 0, shift, above)
            moving = piece.loose(trial.z).sum()
            stride = jnp.where(jnp.isfinite(above - below) | (count < 2), 1, 4.0 ** (count - 1)).astype(u.dtype)
            newton = shift + stride * excess / jnp.maximum(moving, 1)
            shift = jnp.where((below < newton) & (newton < above), newton, (below + above) / 2)
            # The bound is the highest met; the support is the closest that can make the total.
            closer, higher = piece.reachable() & (jnp.abs(excess) <= miss), trial.bound > best.bound
            best = either([closer] * 2 + [higher] * 2, trial, best)
            met = jnp.abs(excess) <= 64 * jnp.finfo(u.dtype).eps * (jnp.abs(trial.z).sum() + jnp.abs(trial.shift))
            return (
                best,
                jnp.where(closer, jnp.abs(excess), miss),
                shift,
                below,
                above,
                jnp.where(met, _SHIFT_TRIALS, count + 1),
            )

        infinity = jnp.array(jnp.inf, u.dtype)
        start = (
            Relaxed(self.witness[0], self.witness[1], shift, -infinity),
            infinity,
            shift,
            -infinity,
            infinity,
            jnp.array(0),
        )
        return lane_loop(lambda state: state[-1] < _SHIFT_TRIALS, search, start, u)[0]

    def project(self, u: Array) -> tuple[Array, Array]:
        """The nearest feasible point to u (n,), which is exact unless a total leaves a duality gap."""
        index, z, _, _ = self.relax(u, jnp.zeros_like(u), jnp.zeros((), u.dtype))
        return index, z if self.total is None else self.piece(index, z).project(take(u, index))

    def rescaled(self, scale: np.ndarray) -> "Feasible":
        """The set of x / scale. With a total, all entries of `scale` are equal."""
        index, z = self.witness
        return dataclasses.replace(
            self,
            low=self.low / scale,
            high=self.high / scale,
            least=self.least / scale,
            total=None if self.total is None else np.asarray(self.total / scale[0]),
            witness=(index, z / scale.take(index, mode="clip")),
        )

    def fenced(self, radius: float) -> "Feasible":
        """The set with every infinite bound replaced by ±radius."""
        low, high = (np.where(np.isinf(side), np.sign(side) * radius, side) for side in (self.low, self.high))
        return dataclasses.replace(self, low=low.astype(self.low.dtype), high=high.astype(self.low.dtype), boxed=True)
