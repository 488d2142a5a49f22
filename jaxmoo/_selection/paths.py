"""The best support of each size, for each fold and penalty: add the best unit, then swap until no swap gains."""

import dataclasses
import itertools
import math

import numpy as np

from .._engine import assign, join, places, rows
from .designs import Designs
from .losses import Fits, Loss
from .swaps import changes, moved, widened

PENALTIES = np.append(np.geomspace(10, 1e-4, 16), 0)
"""On ½‖w‖², for standardised columns."""

_WHOLE_POOL = 256  # terms; with more, a pool holds the supports and a shortlist
_FRESH_RIVALS, _OLD_RIVALS = 64, 96  # in a shortlist: the most promising now, and at any size so far
NEWTON_TOL = 1e-4  # of Newton's last step, which leaves an error of about its square
_MARGIN = 1e-12  # the least gain in a value of about 1 that is not rounding
_GROUP_TRIES = 4  # times as many moves are fitted, since the gain of a unit of several terms is only estimated
_RANDOM_SHARE = 16  # times fewer random restarts than would be made to be exact
_MOST_SWAPS = 200
_TABLE_ENTRIES = 2_000_000  # in the tables of the lanes that are treated together


def stacked(parts: list[Fits], padding: int) -> Fits:
    width = max(part.index.shape[1] for part in parts)
    return join(*(widened(part, width, padding) for part in parts))


def _least(table: np.ndarray, count: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of each row's least few entries, as far as they are below the limit."""
    few = count < table.shape[1]
    best = table.argmin(axis=1)[:, None] if count == 1 else np.argpartition(table, count * few, axis=1)[:, :count]
    lane, rank = np.nonzero(table[np.arange(len(table))[:, None], best] < limit)
    return lane, best[lane, rank]


def with_better(loss: Loss, fits: Fits, lanes: np.ndarray, trials: Fits) -> tuple[Fits, np.ndarray]:
    """Each lane, or the best of the fitted trials that were made for it; and the lanes that changed."""
    wins = trials.value < fits.value[lanes] - _MARGIN
    if len(lanes) > 1 and (lanes[1:] <= lanes[:-1]).any():
        wins &= places(lanes, trials.value) == 0
    fits = widened(fits, trials.index.shape[1], loss.layout.padding)
    assign(fits, lanes[wins], widened(rows(trials, wins), fits.index.shape[1], loss.layout.padding))
    return fits, np.sort(lanes[wins])


def _tries(loss: Loss) -> int:
    return loss.tries * (_GROUP_TRIES if loss.layout.one_hot.any() else 1)


def swapped(loss: Loss, fits: Fits) -> tuple[Fits, np.ndarray, np.ndarray]:
    """The lanes once no swap gains; and for each the unit that is best to add, and that which is best to drop."""
    layout, (k, width), fixed = loss.layout, fits.index.shape, len(loss.layout.always)
    entering, leaving = np.full((2, k), layout.padding)
    for going in np.array_split(np.arange(k), min(k, 1 + k * width * len(loss.pool) // _TABLE_ENTRIES)):
        for _ in range(_MOST_SWAPS):
            units, swap, add, drop = changes(loss, own := rows(fits, going))
            entering[going] = np.where(add.min(axis=1) < -_MARGIN, units[add.argmin(axis=1)], layout.padding)
            if not drop.size:
                break
            held, lanes = layout.unit[own.index[:, fixed:]], np.arange(len(going))
            leaving[going] = held[lanes, np.where(held < layout.padding, drop, np.inf).argmin(axis=1)]
            if (held == layout.padding).any():  # an empty slot is no room for another unit
                swap[held == layout.padding] = np.inf
            lane, best = _least(swap.reshape(len(going), -1), _tries(loss), -_MARGIN)
            if not len(lane):
                break
            trials = moved(loss, own, lane, held[lane, best // len(units)], units[best % len(units)])
            fits, going = with_better(loss, fits, going[lane], loss.fitted(trials, NEWTON_TOL))
            if not len(going):
                break
    return fits, entering, leaving


def resized(loss: Loss, fits: Fits, leaving: np.ndarray | None = None, entering: np.ndarray | None = None) -> Fits:
    lanes, none = np.arange(len(fits.fold)), np.full(len(fits.fold), loss.layout.padding)
    units = (none if each is None else each for each in (leaving, entering))
    return loss.fitted(moved(loss, fits, lanes, *units), NEWTON_TOL)


def bare(loss: Loss, fold: np.ndarray, penalty: np.ndarray) -> Fits:
    """Lanes with only the terms that are always in, not yet fitted."""
    index = np.tile(loss.layout.always, (len(fold), 1))
    return Fits(fold, penalty, index, np.zeros((*index.shape, loss.outputs)), np.zeros(len(fold)))


def is_wide(terms: int) -> bool:
    """Whether each fold needs a pool, and so a batch, of its own."""
    return terms > _WHOLE_POOL


@dataclasses.dataclass
class Paths:
    """One batch of folds. `loss` is on the latest pool, which holds every support so far."""

    designs: Designs
    kind: type[Loss]

    def __post_init__(self) -> None:
        layout = self.designs.layout
        self._kept = np.full(len(layout.unit), not is_wide(len(layout.one_hot)))
        self._kept[[*layout.always, layout.padding]] = True
        self._promise = np.zeros(len(layout.unit))
        self.loss = self.kind(self.designs, np.flatnonzero(self._kept))

    def _shortlist(self, fits: Fits) -> None:
        """A unit that could stand in for one of the support promised much until that one came in, so it stays."""
        layout, promise = self.designs.layout, np.zeros((len(self._kept), len(fits.fold)))
        promise[:-2] = self.designs.promise(self.loss.residuals(fits))
        promise[fits.index, np.arange(len(fits.fold))[:, None]] = 0
        now = np.bincount(layout.unit, (promise / (promise.max(axis=0) + np.finfo(float).tiny)).max(axis=1))
        self._promise, self._kept[fits.index] = np.maximum(self._promise, now), True
        units = np.append(np.argsort(-now)[:_FRESH_RIVALS], np.argsort(-self._promise)[:_OLD_RIVALS])
        self.loss = self.kind(self.designs, np.flatnonzero(self._kept | np.isin(layout.unit, units)))

    def grown(self, most: int) -> list[Fits]:
        """The lanes at each size from 1 to the most."""
        folds, wide, sizes = len(self.designs.shares), not self._kept.all(), []
        fits = bare(self.loss, np.repeat(np.arange(folds), len(PENALTIES)), np.tile(PENALTIES, folds))
        fits, entering = self.loss.fitted(fits, NEWTON_TOL), None
        for _ in range(most):
            if wide:
                self._shortlist(fits)
            if wide or entering is None:
                fits, entering, _ = swapped(self.loss, rows(fits, np.arange(len(fits.fold))))
            fits, entering, _ = swapped(self.loss, resized(self.loss, fits, entering=entering))
            sizes.append(fits)
        return sizes


def restarted(loss: Loss, best: Fits, size: int, count: int, rng: np.random.Generator) -> Fits:
    """One lane, or the best end of the swaps from other supports. If `count` of those cover all, it is exact."""
    layout, units = loss.layout, np.setdiff1d(loss.layout.unit[loss.pool], loss.layout.padding)
    if not 1 < size < len(units) or not count:
        return best
    # A lane tries every swap, so the supports that hold the first unit lie within one move of all the others.
    if math.comb(len(units) - 1, size - 1) <= count:
        chosen = np.array([(0, *rest) for rest in itertools.combinations(range(1, len(units)), size - 1)])
    else:
        count = max(count // _RANDOM_SHARE, min(count, _RANDOM_SHARE))
        chosen = np.argsort(rng.random((count, len(units))), axis=1)[:, :size]
    lanes = np.zeros(len(chosen), int)
    trials = moved(loss, bare(loss, best.fold, best.penalty), lanes, lanes + layout.padding, units[chosen])
    return with_better(loss, best, lanes, swapped(loss, loss.fitted(trials, NEWTON_TOL))[0])[0]
