"""Tabu search over swaps on a quadratic model. A step costs O(pool × s) and never calls the objectives."""

import numpy as np

from .._engine import Engine, rows
from .._sets import mix, qp
from .local_models import HessianRows, LocalModel, units_of
from .swaps import Proposals

LEGS = 4
_LONGEST_TENURE = 12  # swaps for which a variable that left stays out
_NEVER = 2**30


class Walk:
    """Some lanes' models, each swept from support to support. `value` is the change since the start."""

    def __init__(self, engine: Engine, index: np.ndarray, model: LocalModel, hessian: HessianRows, lanes: np.ndarray):
        self._hessian, self._lanes, self._each = hessian, lanes, np.arange(len(lanes))
        self._model = own = rows(model._replace(rows=model.z, barred=model.z), lanes)
        self.place, self.z, self.value = own.place, own.z, np.zeros(len(lanes))
        self._out_until = np.where(own.pool < engine.n, 0, _NEVER)
        lane, slot = (index[lanes] < engine.n).nonzero()
        self._out_until[lane, own.place[lane, slot]] = _NEVER
        self._in_until = np.where(units_of(engine, index[lanes]) < len(engine.feasible.members), 0, _NEVER)
        self._scratch = np.empty((2, *own.coupling.shape))

    def _best_slots(self, pull: np.ndarray, ratio: np.ndarray, barred: np.ndarray, count: int) -> np.ndarray:
        own, (slopes, curvatures) = self._model, self._scratch
        np.multiply(own.coupling, pull[..., None], out=slopes)
        slopes -= own.gradient[:, None]
        slopes *= slopes
        np.square(own.coupling, out=curvatures)
        curvatures *= ratio[..., None]
        curvatures += np.where(barred, np.inf, np.maximum(own.curvature, own.floor))[:, None]
        slopes /= curvatures
        return np.where(self._in_until <= count, self.z * pull - slopes.max(axis=2), np.inf).argmin(axis=1)

    def swap(self, count: int, kicked: np.ndarray, dice: np.ndarray) -> None:
        """The best swap that undoes no recent one, or where `kicked` a random one.

        `dice` are a random slot, place, and two tenures for each lane.
        """
        own, each, z, pivots = self._model, self._each, self.z, qp.diagonal(self._model.inverse)
        ratio, barred = np.where(pivots > 0, 1 / pivots, 0), self._out_until > count
        i = np.where(kicked, dice[0], self._best_slots(ratio * z, ratio, barred, count))
        a, c, out = own.inverse[each, i], own.coupling[each, i], ratio[each, i, None]
        pull = out * z[each, i, None]
        gradient, curvature = own.gradient - c * pull, own.curvature + c * c * out
        gains = np.where((curvature > own.floor) & ~barred, gradient * gradient / curvature, -np.inf)
        j = np.where(kicked, dice[1], gains.argmax(axis=1))
        change = (z[each, i] * pull[:, 0] - gains[each, j]) / 2
        valid = (self._in_until[each, i] < _NEVER) & np.isfinite(change)
        # Sweep slot i out, then variable j in. An invalid swap has both ratios 0, and changes nothing.
        into, out, pull = (
            np.where(valid, 1 / curvature[each, j], 0)[:, None],
            out * valid[:, None],
            pull * valid[:, None],
        )
        row, shared = self._hessian(self._lanes, j[:, None])[:, 0], c[each, j, None] * out
        column = row - mix(row[each[:, None], self.place], own.coupling) + shared * c
        u, amount = own.coupling[each, :, j] - a * shared, -gradient[each, j, None] * into
        u[each, i] = -1
        pair = np.stack([a, u], axis=2)
        z -= a * pull + u * amount
        own.inverse[...] -= pair @ np.stack([a * out, -u * into], axis=1)
        own.coupling[...] -= np.matmul(pair, np.stack([c * out, column * into], axis=1), out=self._scratch[0])
        own.gradient[...] += column * amount - c * pull
        own.curvature[...] += c * c * out - column * column * into
        lane, i, j = each[valid], i[valid], j[valid]
        self._out_until[lane, self.place[lane, i]], self._out_until[lane, j] = count + dice[2, valid], _NEVER
        self._in_until[lane, i], self.place[lane, i] = count + dice[3, valid], j
        self.value[valid] += change[valid]


def search(
    engine: Engine,
    index: np.ndarray,
    model: LocalModel,
    hessian: HessianRows,
    lanes: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> Proposals:
    """For each of the `lanes`, the best support other than the start in each of `LEGS` legs.

    A leg is a few random swaps, and then best ones, `steps` in all.
    """
    lanes, (width, pool) = lanes.repeat(LEGS), model.coupling.shape[1:]
    walk, k = Walk(engine, index, model, hessian, lanes), len(lanes)
    values, places, z = np.full(k, np.inf), np.zeros((k, width), int), np.zeros((k, width))
    tenure, kicks = (
        1 + min(max((pool - width) // 2, 1), _LONGEST_TENURE),
        rng.integers(min(width, steps // 3) + 1, size=k),
    )
    dice = rng.integers([[0], [0], [2], [1]], [[width], [pool], [tenure + 1], [2 + min(3, width // 3)]], (steps, 4, k))
    for count in range(steps):
        walk.swap(count, count < kicks, dice[count])
        record = ((walk.value < values) & (np.abs(walk.value) > 64 * engine.eps**0.75)).nonzero()[0]
        values[record], places[record], z[record] = walk.value[record], walk.place[record], walk.z[record]
    found = np.isfinite(values)
    supports = model.pool[lanes[found, None], places[found]].astype(np.int32)
    return Proposals(lanes[found], supports, z[found].astype(engine.dtype), values[found])
