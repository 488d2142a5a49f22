"""Every swap, addition and drop on a quadratic model, and the best of them as warm starts.

With A the inverse Hessian on the support and C = A·H[J, :], dropping i costs z_i²/(2A_ii). It leaves variable j
the gradient g_j − C_ij z_i/A_ii and the curvature H_jj − C_j·H_Jj + C_ij²/A_ii, from which j's gain follows.
"""

from typing import Any, NamedTuple

import numpy as np

from .._engine import Engine
from .._sets import qp, take, times
from .local_models import LocalModel, at_places, units_of

MOVES = 20
BROAD_PARTS = 3


class Proposals(NamedTuple):
    """Supports with warm starts, and the predicted change in t."""

    lane: np.ndarray  # that each comes from
    index: Any
    z: np.ndarray
    change: np.ndarray


def _and_none(table: np.ndarray, value: float = 0) -> np.ndarray:
    """With a last row, for dropping nothing."""
    return np.concatenate([table, np.full_like(table[:, :1], value)], axis=1)


class Swaps:
    """Row i of each table drops slot i's unit, and the last row drops nothing. Column j adds variable j's unit."""

    def __init__(self, engine: Engine, index: np.ndarray, model: LocalModel) -> None:
        self._engine, self._index, self._model, feasible = engine, index, model, engine.feasible
        unit, slots = units_of(engine, index), np.arange(engine.width)
        self._counted = counted = (unit >= 0) & (unit < len(feasible.members))
        self._used = (index < engine.n) & ((model.z != 0) | (not feasible.boxed) | feasible.grouped)
        self._same = np.broadcast_to(slots == slots[:, None], (*index.shape, engine.width))
        leads, forced = self._used, take(feasible.forced, index)
        if feasible.grouped:
            self._same = self._same | ((unit[:, None] == unit[..., None]) & counted[:, None])
            leads, forced = leads & (self._same.argmax(axis=2) == slots), (self._same & forced[:, None]).any(axis=2)
        self._may_leave = _and_none(leads & ~forced & (counted | (take(feasible.least, index) > 0)), True)
        self._room = feasible.s - (leads & counted).sum(axis=1, keepdims=True) + _and_none(counted, False)
        self._add(*self._drop())

    def _drop(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What each drop costs (k, w), and what it does to the others' gradients and curvatures (k, w, p)."""
        model, same, feasible = self._model, self._same, self._engine.feasible
        pivots, z = qp.diagonal(model.inverse), model.z
        if feasible.grouped:
            blocks = qp.definite(model.inverse * same, self._engine.eps * pivots, model.loose)[0]
            self._scaled = qp.solved(blocks, np.eye(z.shape[1]) * model.loose[:, None])
            forces = same * times(self._scaled, z)[:, None]
            cost, self._reaction, shifts = times(forces, z) / 2, forces @ model.inverse, forces @ model.coupling
            widening = same @ (model.coupling * (self._scaled @ model.coupling))
        else:
            ratio = np.where(model.loose, 1 / pivots, 0)[..., None]
            self._scaled, pull = same * ratio, ratio * z[..., None]
            cost, self._reaction, shifts = z * pull[..., 0] / 2, pull * model.inverse, pull * model.coupling
            widening = ratio * model.coupling**2
        # A variable on its bound has no inverse to act through, and is simply moved to 0.
        if (held := np.where(model.loose, 0, z)).any():
            held, inner = same * held[:, None], at_places(model.rows, model.place)
            pushed = held @ (model.rows - inner @ model.coupling)
            slopes = at_places(pushed, model.place) / 2 - at_places(model.gradient, model.place)[:, None]
            cost, shifts = cost + (held * slopes).sum(axis=2), shifts + pushed
            self._reaction = self._reaction - held @ at_places(model.coupling, model.place).mT
        return cost, shifts, widening

    def _add(self, cost: np.ndarray, shifts: np.ndarray, widening: np.ndarray) -> None:
        """The `_amount` at which each variable comes in after each drop, and the `_change` from both."""
        engine, model, feasible = self._engine, self._model, self._engine.feasible
        pool, pool_unit, units = model.pool, units_of(engine, model.pool), len(feasible.members)
        gradient = model.gradient[:, None] - _and_none(shifts)
        curvature = np.maximum(np.abs(model.curvature[:, None] + _and_none(widening)), model.floor[:, None])
        self._amount = amount = feasible.entry(-gradient / curvature, np.minimum(pool, engine.n - 1)[:, None])
        gain, absent = amount * (gradient + curvature * amount / 2), pool < engine.n
        lane, slot = self._used.nonzero()
        absent[lane, model.place[lane, slot]] = False
        allowed = absent[:, None] & (amount != 0) & self._may_leave[..., None]
        allowed &= self._room[..., None] >= (pool_unit < units)[:, None]
        if model.barred is not None:
            allowed[:, :-1] &= ~model.barred
        if feasible.grouped:  # a group gains what its members do, and its best member stands for it
            rows = np.arange(gain.size // pool.shape[1]).reshape(len(pool), -1, 1)
            label = rows * (units + 1) + np.where(pool_unit < 0, units, pool_unit)[:, None]
            top, own = np.full(rows.size * (units + 1), np.inf), (pool_unit < units)[:, None]
            np.fmin.at(top, label.ravel(), gain.ravel())
            allowed &= (gain <= top[label]) | ~own
            gain = np.where(own, np.bincount(label.ravel(), gain.ravel(), len(top))[label], gain)
        self._change = np.where(allowed & (gain == gain), _and_none(cost)[..., None] + gain, np.inf)
        if feasible.buy_in:  # a last column adds nothing
            alone = np.where(self._may_leave, _and_none(cost, np.inf), np.inf)
            self._change = np.concatenate([self._change, alone[..., None]], axis=2)

    def best(self, limits: np.ndarray, broad: np.ndarray) -> Proposals:
        """Each lane's best moves among those whose change is below its limit.

        Where `broad` is not 0, it says which of the `BROAD_PARTS` of the variables come in, each by its best move.
        """
        change, columns = self._change, self._change.shape[2]
        if broad.any():
            others = np.arange(columns) % BROAD_PARTS != broad[:, None, None] - 1
            change = np.where((broad > 0)[:, None, None] & (others | (change > change.min(1)[:, None])), np.inf, change)
        change = change.reshape(len(change), -1)
        count = min(MOVES, change.shape[1])
        hopeful = np.flatnonzero(np.fmin.reduce(change, axis=1) < limits)
        best = np.argpartition(change[hopeful], count - 1, axis=1)[:, :count]
        own, rank = np.nonzero(change[hopeful[:, None], best] < limits[hopeful, None])
        lane, best = hopeful[own], best[own, rank]
        return Proposals(lane, *self._made(lane, *np.divmod(best, columns)), change[lane, best])

    def _made(self, lane: np.ndarray, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The supports and points after these moves."""
        engine, model, feasible, n = self._engine, self._model, self._engine.feasible, self._engine.n
        index, used, counted, width = self._index[lane], self._used[lane], self._counted[lane], engine.width
        adds, drops = j < model.pool.shape[1], (i < width)[:, None]
        j, slot = j * adds, i % width
        variable, value = np.where(adds, model.pool[lane, j], n), np.where(adds, self._amount[lane, i, j], 0)[:, None]
        gone, column = self._same[lane, slot] & drops, model.coupling[lane, :, j]
        column = column - times(model.inverse[lane], gone * times(self._scaled[lane], column))
        values = model.z[lane] - np.where(drops, self._reaction[lane, slot], 0) - value * column
        values = np.where(used, feasible.piece(index, model.z[lane]).clip(values), 0)
        entering, unit = variable[:, None], units_of(engine, variable)
        is_counted = (unit >= 0) & (unit < len(feasible.members))
        if feasible.grouped:
            entering = np.where(is_counted[:, None], feasible.members[unit * is_counted], n)
            entering[:, 0] = np.where(is_counted, entering[:, 0], variable)
        # Slots at 0 stay while there is room, so that Newton's method can bring them back.
        leaving = gone | (index == variable[:, None])
        if feasible.buy_in:  # a free variable may have left its slot, which no counted one may take
            spare = counted & ~used & ~leaving
            leaving |= spare & (spare.cumsum(axis=1) > (self._room[lane, i] - is_counted)[:, None])
        joined = np.hstack([np.where(leaving, n, index), entering])
        need = (joined < n) * np.hstack([1 + (used | ~counted), np.full(entering.shape, 2)])
        keep = np.argsort(-need, axis=1, kind="stable")[:, :width]
        values, kept = np.hstack([values, (entering == variable[:, None]) * value]), at_places(joined, keep)
        return kept.astype(np.int32), np.where(kept < n, at_places(values, keep), 0).astype(engine.dtype)
