"""The fronts of all the rows, from a grid of lanes with a row of penalties for each size."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._engine import join, nondominated, rows
from .._models import OBJECTIVE_NAMES, variable_names
from .._results import Front, Sizes
from .losses import Fits, Loss, Squares
from .paths import NEWTON_TOL, PENALTIES, resized, stacked, swapped, with_better

_BARE_PENALTY = 1e12  # leaves the constant alone
_MOST_EXCHANGES = 10
_MOST_KEPT_TERMS = 64  # whose Gram matrix is smaller than the fronts
_SHARES = np.arange(8) / 8  # of the way to a neighbouring penalty; both ways, that leaves gaps under 0.01


class Points(NamedTuple):
    index: Any
    coef: np.ndarray
    f: np.ndarray


def _beside(loss: Loss, grid: Fits, side: int) -> Fits:
    """Each lane's support at the next penalty on one side."""
    place = np.arange(len(grid.fold)) % len(PENALTIES) + side
    coef = grid.coef * np.where(place < 0, 0, 1)[:, None, None]
    return loss.fitted(grid._replace(penalty=np.array([*PENALTIES, 0, _BARE_PENALTY])[place], coef=coef), NEWTON_TOL)


def _exchanged(loss: Loss, grid: Fits) -> Fits:
    """Lanes try their neighbours' supports: those of the next penalties, and of the next sizes less or plus a unit."""
    count, padding, changed = len(PENALTIES), loss.layout.padding, np.arange(len(grid.fold))
    for _ in range(_MOST_EXCHANGES):
        own, entering, leaving = swapped(loss, rows(grid, changed))
        grid, parts, lanes = with_better(loss, grid, changed, own)[0], [], []
        supports = np.sort(grid.index, axis=1)
        for side in -1, 1:
            some = np.flatnonzero((changed // count) == (changed + side) // count)
            some = some[(supports[changed[some]] != supports[changed[some] + side]).any(axis=1)]
            parts.append(loss.fitted(rows(own, some)._replace(penalty=grid.penalty[changed[some] + side]), NEWTON_TOL))
            lanes.append(changed[some] + side)
        for step, units in (-count, {"leaving": leaving}), (count, {"entering": entering}):
            some = np.flatnonzero((changed + step >= 0) & (changed + step < len(grid.fold)))
            parts.append(resized(loss, rows(own, some), **{name: unit[some] for name, unit in units.items()}))
            lanes.append(changed[some] + step)
        grid, changed = with_better(loss, grid, np.concatenate(lanes), stacked(parts, padding))
        if not len(changed):
            break
    return grid


def _traced(loss: Loss, grid: Fits) -> list[Points]:
    """For each size, the nondominated points on the chords from each lane to its support's next penalties."""
    parts = []
    for side, shares in (-1, np.append(_SHARES, 1)), (1, _SHARES + _SHARES[1] / 2):
        end = _beside(loss, grid, side)
        if side < 0:
            end.coef[:: len(PENALTIES), 1:] = 0
        parts += [grid._replace(coef=(1 - share) * grid.coef + share * end.coef) for share in shares]
    losses = np.concatenate([loss.losses(part) for part in parts])
    every = join(*parts)
    f = np.column_stack([losses, np.einsum("kwo,kwo->k", every.coef[:, 1:], every.coef[:, 1:]) / 2])
    size = np.arange(len(f)) % len(grid.fold) // len(PENALTIES)
    fronts = (rows(Points(every.index, every.coef, f), size == each) for each in range(size.max() + 1))
    return [rows(points, nondominated(points.f)) for points in fronts]


@dataclasses.dataclass
class Fronts:
    """They are traced when first asked for, if the loss can do without its rows; a model must not keep those."""

    _work: tuple[Loss, Fits] | list[Points]
    level: Any  # of the targets
    scale: float

    @classmethod
    def of(cls, loss: Loss, grid: Fits, level: Any, scale: float) -> tuple["Fronts", Fits]:
        """And the grid, as far as that has improved it."""
        if isinstance(loss, Squares) and len(loss.pool) <= _MOST_KEPT_TERMS:
            return cls((loss.of_fold(grid.fold[0]), grid._replace(fold=0 * grid.fold)), level, scale), grid
        grid = _exchanged(loss, grid)
        return cls(_traced(loss, grid), level, scale), grid

    def sizes(self, terms: Sequence[str], outputs: Sequence[Any] | None) -> Sizes:
        """In the variables of `least_squares` or `logistic` with an intercept."""
        if isinstance(self._work, tuple):
            self._work = _traced(self._work[0], _exchanged(*self._work))
        level = np.eye(self._work[0].index.shape[1], 1) * self.level
        own = [Points(index, self.scale * coef + level, self.scale**2 * f) for index, coef, f in self._work]
        return _as_sizes(own, terms, outputs)


def _as_sizes(traced: list[Points], terms: Sequence[str], outputs: Sequence[Any] | None) -> Sizes:
    names, count, fronts = tuple(variable_names(terms, outputs, True)), len(terms), {}
    for size, (index, coef, f) in enumerate(traced, 1):
        index, output = index[..., None], np.arange(coef.shape[2])
        index = np.where(
            index < count, index + count * output, np.where(index == count, count * len(output) + output, len(names))
        )
        flat = index.reshape(len(f), -1), coef.reshape(len(f), -1)
        fronts[size] = Front(*flat, f, len(names), names=names, objective_names=OBJECTIVE_NAMES)
    return Sizes(fronts)
