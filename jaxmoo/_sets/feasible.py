"""The feasible set: its supports, its convex pieces, and projection onto it.

A sparse point is a pair (index, z) of width w, where an index of n is padding; or a dense pair (used, x), with a mask.
With `min_size`, the sign of a value says which interval it lives in, and a zero stays zero.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .arrays import either, namespace, repeat
from .pieces import Piece

_SHIFT_TRIALS = 24
FEW_UNITS = 128
"""Up to this many, a kernel ranks them by comparing all pairs, which is quick to compile and suits any s."""


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


def take(values: np.ndarray, index: np.ndarray, fill: Any = 0) -> np.ndarray:
    """values[index] on the host, with `fill` for padding."""
    return np.append(values, np.asarray(fill, values.dtype))[index]


class Relaxed(NamedTuple):
    """The nearest point with the total priced in, not enforced."""

    used: Any  # (…, n)
    x: Any
    shift: Any  # the price
    bound: Any  # no feasible y has ½‖y − u‖² − ½‖origin − u‖² below this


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
    witness: Any  # (n,) one feasible point
    s: Any
    width: Any  # of a sparse point
    most_units: int = _static()  # s, or more, so that sizes share kernels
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

    def _sided(self, low: Any, high: Any, least: Any, z: Any) -> Piece:
        if self.buy_in:
            xp = namespace(z)
            low = xp.where((least > 0) & (z >= 0), least * xp.sign(z), low)
            high = xp.where((least > 0) & (z <= 0), least * xp.sign(z), high)
        return Piece(low, high, self.total)

    def piece(self, index: np.ndarray, z: np.ndarray) -> Piece:
        """The convex piece that each sparse point belongs to."""
        if not self.boxed:
            return Piece()
        return self._sided(take(self.low, index), take(self.high, index), self.buy_in and take(self.least, index), z)

    def dense_piece(self, used: Any, x: Any) -> Piece:
        """The same for a dense pair. Without bounds it is everything, and keeping to `used` is the caller's part."""
        if not self.boxed:
            return Piece()
        xp, (low, high, total) = namespace(x), self._sided(self.low, self.high, self.least, x)
        return Piece(xp.where(used, low, 0), xp.where(used, high, 0), total)

    def entry(self, u: Any, at: Any = slice(None)) -> Any:
        """The value nearest to u that each of the variables `at` can take once it is in the support."""
        if not self.boxed:
            return u
        xp, low, high = namespace(u), self.low[at], self.high[at]
        if self.buy_in:
            least, upward = self.least[at], ((u >= 0) | (low == 0)) & (high > 0)
            u = xp.where(least > 0, xp.where(upward, xp.maximum(u, least), xp.minimum(u, -least)), u)
        return xp.minimum(xp.maximum(u, low), high)

    def per_unit(self, values: Any) -> Any:
        """Sum (…, n) values over each unit."""
        if len(self.members) == self.n:
            return values
        xp = namespace(values)
        return xp.concatenate([values, xp.zeros_like(values[..., :1])], axis=-1)[..., self.members].sum(axis=-1)

    def of_units(self, chosen: Any) -> Any:
        """The mask (…, n) of the chosen units' variables, and the free ones."""
        if len(self.members) == self.n:
            return chosen
        xp = namespace(chosen)
        return xp.concatenate([chosen, xp.ones_like(chosen[..., :1])], axis=-1)[..., self.unit]

    def around(self, x: Any) -> "Feasible":
        """The part of the set that x can move into without a jump, which defines Pareto stationarity (4)."""
        low, high, _ = self._sided(self.low, self.high, self.least, x)
        return dataclasses.replace(self, low=low, high=high, forced=self.forced | (x != 0))

    def _best(self, keys: Any) -> Any:
        """A mask of the s largest keys."""
        xp, places = namespace(keys), np.arange(keys.shape[-1], dtype=np.int32)
        if xp is np:
            mask = np.zeros(keys.shape, bool)
            np.put_along_axis(mask, np.argpartition(-keys, self.s - 1)[..., : self.s], True, axis=-1)
            return mask
        if len(keys) <= FEW_UNITS:
            return ((keys > keys[:, None]) | ((keys == keys[:, None]) & (places < places[:, None]))).sum(1) < self.s
        size = xp.where(xp.isfinite(keys), abs(keys), 0).max()
        keys = xp.clip(keys / xp.where(size > 0, size, 1), -4, 4)
        # Only float32 has a fast path. Ranking again, about the threshold that it found, settles near-ties.
        threshold = keys[lax.top_k(keys.astype(np.float32), self.most_units)[1][self.s - 1]]
        best = lax.top_k((keys - threshold).astype(np.float32), self.most_units)[1]
        return xp.zeros(len(keys), bool).at[best].set(places[: self.most_units] < self.s)

    def _nearest(self, u: Any) -> tuple[Any, Any]:
        """The projection without the total: keep the units that save the most."""
        xp, entry = namespace(u), self.entry(u)
        saving = entry * (u - entry / 2)
        keys = self.per_unit(saving)
        if self.boxed:  # of the units that would stay at 0, prefer those closest to leaving it
            keys = xp.where(keys == 0, -self.per_unit(xp.where(self.low < self.high, u * u, np.inf)), keys)
        keys = xp.where(self.per_unit(self.forced) > 0, np.inf, xp.where(keys == keys, keys, -np.inf))
        used = self.of_units(self._best(keys))
        return used, xp.where(used & ((saving > 0) | self.forced) if self.buy_in else used, entry, 0)

    def relax(self, u: Any, origin: Any, shift: Any) -> Relaxed:
        """Project u (…, n) as far as the best price for the total allows, starting from the price `shift`."""
        xp = namespace(u)

        def priced(shift: Any) -> Relaxed:
            used, x = self._nearest(u if self.total is None else u - shift[..., None])
            bound = ((x - origin) * (origin - u + (x - origin) / 2)).sum(axis=-1)
            return Relaxed(used, x, shift, bound if self.total is None else bound + shift * (x.sum(-1) - self.total))

        if self.total is None:
            return priced(shift)

        def search(state: tuple[Any, ...]) -> tuple[Any, ...]:
            _, *best, miss, shift, below, above, stride, count = state
            trial = priced(shift)
            piece, excess = self.dense_piece(trial.used, trial.x), trial.x.sum(axis=-1) - self.total
            below, above = xp.where(excess > 0, shift, below), xp.where(excess < 0, shift, above)
            moving = xp.maximum(piece.loose(trial.x).sum(axis=-1), 1).astype(u.dtype)
            newton = shift + xp.where(xp.isfinite(above - below), 1, xp.maximum(stride, 1)) * excess / moving
            shift = xp.where((below < newton) & (newton < above), newton, (below + above) / 2)
            # The bound is the highest met; the support is the closest that can make the total.
            closer, higher = piece.reachable() & (abs(excess) <= miss), trial.bound > best[3]
            best = list(map(either, [closer, closer, higher, higher], trial, best))
            unmet = abs(excess) > 64 * np.finfo(u.dtype).eps * (abs(trial.x).sum(axis=-1) + abs(trial.shift))
            going, miss = unmet & (count < _SHIFT_TRIALS), xp.where(closer, abs(excess), miss)
            return going, *best, miss, shift, below, above, 4 * stride, count + 1

        far, witness = xp.full_like(shift, np.inf), self.witness + xp.zeros_like(u)
        first = Relaxed(self.of_units(self.per_unit(witness != 0) > 0), witness, shift, -far)
        counters = xp.full_like(shift, 0.25), xp.ones_like(shift)
        return Relaxed(*repeat(search, (shift < far, *first, far, shift, -far, far, *counters))[1:5])

    def project(self, u: Any) -> tuple[Any, Any]:
        """The dense pair nearest to u (…, n), which is exact unless a total leaves a duality gap."""
        xp = namespace(u)
        used, x, _, _ = self.relax(u, xp.zeros_like(u), xp.where(u[..., 0] > 0, 0, 0).astype(u.dtype))
        return used, x if self.total is None else self.dense_piece(used, x).project(xp.where(used, u, 0))

    def rescaled(self, scale: np.ndarray) -> "Feasible":
        """The set of x / scale. With a total, all entries of `scale` are equal."""
        return dataclasses.replace(
            self,
            low=self.low / scale,
            high=self.high / scale,
            least=self.least / scale,
            total=None if self.total is None else np.asarray(self.total / scale[0]),
            witness=self.witness / scale,
        )

    def fenced(self, radius: float) -> "Feasible":
        """The set with every infinite bound replaced by ±radius."""
        low, high = (np.where(np.isinf(side), np.sign(side) * radius, side) for side in (self.low, self.high))
        return dataclasses.replace(self, low=low.astype(self.low.dtype), high=high.astype(self.low.dtype), boxed=True)
