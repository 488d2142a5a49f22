"""Short trial descents, which choose the units, the size of a start, the rule and its rate by what they reach."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import log
from .._engine import Cloud, Engine, cloud, extent, join, rows
from .._local import Units, kink_sizes, scaling
from .aims import Aim, weighted
from .choice import Optimiser
from .descents import FRESH, Descents, K, Recipe, Trips, inside

_LADDER = 10.0 ** np.arange(-8, 8.1, 0.5)
_FELT = 0.3  # the share of its value by which a start of the natural size changes an objective
_USUAL_SIZE = 0.1
_PROBES, _SWEEPS = 6, 3
_EXACT_UP_TO = 256
_TRUSTED = 2.0  # a sampled curvature within this factor of the usual one counts as equal to it
_TIE = 0.02
_RATES = np.array([0.02, 0.06, 0.2, 0.6])


def natural_size(engine: Engine, direction: np.ndarray) -> float:
    """The size at which a random point first changes an objective markedly; 1 if none has a value at the origin."""
    f = engine.slopes(inside(engine, np.append(0, _LADDER)[:, None] * direction)).f
    telling = np.isfinite(f[0]) & (f[0] != 0)
    changed = (~(np.abs(f[1:] - f[0]) < _FELT * np.abs(f[0])) & telling).any(axis=1)
    return float(_LADDER[changed.argmax()]) if changed.any() and changed.argmax() else 1.0


def curvatures(engine: Engine, x: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """(m, n) the sizes of the Hessians' diagonals at a dense point, from differences of gradients."""
    n, feasible, base = engine.n, engine.feasible, engine.slopes(x[None]).jacobian[0].astype(float)
    lengths = np.full(n, size)

    def changes(moves: np.ndarray) -> np.ndarray:
        moves = engine.eps ** (1 / 3) * moves
        moves = np.where((x + moves < feasible.low) | (x + moves > feasible.high), -moves, moves)
        return np.nan_to_num(engine.slopes(x + moves).jacobian - base, posinf=0, neginf=0) / engine.eps ** (1 / 3)

    if n <= _EXACT_UP_TO:
        return np.abs(np.einsum("imi->mi", changes(np.diag(lengths)))) / lengths
    for _ in range(_SWEEPS):  # Ruiz's equilibration, with each row's norm sampled
        rows_ = np.sqrt((changes(lengths * rng.choice([-1.0, 1.0], (_PROBES, n))) ** 2).mean(axis=0)) / lengths
        own = _evened(rows_, _TRUSTED)
        lengths = (own / np.median(own, axis=1, keepdims=True)).mean(axis=0) ** -0.5
        lengths *= size / np.median(lengths)
    return rows_


def _evened(diagonals: np.ndarray, trusted: float) -> np.ndarray:
    """Positive curvatures, of which those within a factor of the usual one are made equal to it."""
    usual = np.array([[np.median(row[row > 0]) if row.any() else np.finfo(float).tiny ** 0.25] for row in diagonals])
    logs = np.log(np.where(diagonals > 0, diagonals, usual) / usual)
    return usual * np.exp(logs - np.clip(logs, -np.log(trusted), np.log(trusted)))


def _metrics(engine: Engine, diagonals: np.ndarray) -> list[np.ndarray]:
    """The same length for all variables, and their own."""
    return [_evened(diagonals, np.inf), _evened(diagonals, 1 if engine.n <= _EXACT_UP_TO else _TRUSTED)]


def fresh(engine: Engine, aim: Aim, steps: int, pace: Any = 0.0, tol: float = 1e-6) -> Trips:
    """Descents from dense starts."""
    k = len(aim.prices)
    index, z = np.full((k, engine.width), engine.n, np.int32), np.zeros((k, engine.width), engine.dtype)
    return Trips(index, z, aim, *(np.full(k, each) for each in (FRESH, steps, pace, K("WB", 0.1), K("B0", 1e-2), tol)))


@dataclasses.dataclass
class Pilots:
    """They start on an engine in the user's units. `keep` takes points in the engine's units of the moment."""

    engine: Engine
    rescale: Callable[[Units], None]
    keep: Callable[[Cloud], None]
    rng: np.random.Generator

    def _with_kinks(self, units: Units, x: np.ndarray) -> Units:
        if self.engine.kinked:
            x = np.resize(x, (kink_sizes.SAMPLES, self.engine.n))
            x = x * (1 + 0.3 * self.rng.standard_normal(x.shape))
            units = units._replace(kinks=kink_sizes.at_points(self.engine, x, x))
        self.rescale(units)
        return units

    def _dense(self, diagonals: np.ndarray, starts: np.ndarray, aim: Aim, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Where L-BFGS leads with no pruning: points and values, NaN for those that failed."""
        descents = Descents(self.engine, Recipe(0.0, 0.0, diagonals), None, self.keep)
        trips = fresh(self.engine, aim, steps)._replace(least_blur=np.full(len(starts), K("WB", 0.1)))
        lanes = descents.lanes(trips, starts, starts == starts, descents.metric(aim, 0), self.engine.n)
        lanes = descents.advanced(lanes, trips, self.rng, prunes=False)
        return lanes.z, np.where(np.isfinite(lanes.level)[:, None], lanes.f, np.nan)

    def fly(self, given: np.ndarray, optimiser: Optimiser | None) -> tuple[Units, Recipe, Cloud] | None:
        engine, rng, m, n = self.engine, self.rng, self.engine.m, self.engine.n
        direction = rng.standard_normal(n)
        natural = natural_size(engine, direction)
        sizes = np.array([natural / 1000, natural / 3, _USUAL_SIZE])
        starts = np.vstack([inside(engine, sizes[:, None] * direction), np.clip(given[:1], *engine.feasible.dense_piece(True, 0 * direction)[:2]) if engine.feasible.boxed else given[:1]])
        f, jacobian = engine.slopes(starts)
        finite = np.isfinite(f.sum(axis=1) + jacobian.sum(axis=(1, 2)))
        if not finite.any():
            return None
        sizes, starts, f = np.append(sizes, natural / 1000)[: len(starts)][finite], starts[finite], f[finite]
        units = self._with_kinks(Units(np.ones(n), np.ones(m), np.zeros((m, 0)), engine.kink_sizes), starts[-1:])
        usual, scale = np.median(f, axis=0), np.median(np.abs(f), axis=0) + np.finfo(f.dtype).tiny ** 0.25
        aim = weighted(np.tile(np.eye(m), (len(starts), 1)), usual, scale)
        reached = [
            self._dense(diagonals, np.repeat(starts, m, axis=0), aim, int(K("PA", 40)))
            for diagonals in _metrics(engine, curvatures(engine, starts[len(starts) // 2], natural, rng))
        ]
        x, ends = (np.stack(part).reshape(2, len(starts), m, -1) for part in zip(*reached))
        own = np.nan_to_num(np.einsum("akjj->akj", ends), nan=np.inf)
        best = own.min(axis=(0, 1))
        score = ((own - best) / np.maximum(usual - best, engine.eps * scale)).sum(axis=2)
        start, metric = np.argwhere(score.T <= score.min() + _TIE)[0]
        log.debug("natural %s sizes %s score %s ends %s", natural, sizes, score.round(3).tolist(), ends[metric, start].tolist())
        x, ends = x[metric, start], ends[metric, start]
        length = np.sqrt((x * x).mean(axis=1)).max() or 1.0
        f_scale = 2.0 ** np.round(np.log2(scale * extent(ends / scale) if m > 1 else np.maximum(usual - best, engine.eps * scale)))
        x_scale = 2.0 ** np.round(np.log2(length))
        units = units._replace(x_scale=np.full(n, x_scale), f_scale=f_scale)
        self.rescale(units)
        x, ends, size, origin = x / x_scale, ends / f_scale, sizes[start] / x_scale, starts[start] / x_scale
        units = self._with_kinks(units, x[np.abs(x).sum(axis=1).argmax()])
        middle = weighted(np.ones((1, m)), ends.min(axis=0), extent(ends))
        first = _metrics(engine, curvatures(engine, origin if start else x.mean(axis=0), 1.0, rng))[metric]
        visited = self._dense(first, origin[None], middle, int(K("PA", 40)))[0]
        units = self._with_kinks(units, visited)
        metrics = _metrics(engine, curvatures(engine, visited[0], 1.0, rng))
        steps, trials, recipes = int(K("PB", 300)), [], []
        for diagonals in metrics:
            recipes.append(Recipe(0.0, size, diagonals))
            trials.append(Descents(engine, recipes[-1], None, self.keep).run(fresh(engine, middle, steps), rng, origin[None]))
        if engine.kinked or score[:, 0].min() > score.min() + 5 * _TIE:
            rates = _RATES * length / x_scale
            trips = fresh(engine, rows(middle, np.zeros(len(rates), int)), steps, rates)
            recipes += [Recipe(rate, size, metrics[0]) for rate in rates]
            trials.append(Descents(engine, Recipe(1.0, size, metrics[0]), None, self.keep).run(trips, rng, np.tile(origin, (len(rates), 1))))
        ended = join(*trials)
        levels = np.nan_to_num(middle.at(ended.f)[0], nan=np.inf)
        log.debug("length %s levels %s steps %s", length, levels.tolist(), ended.steps)
        recipe = recipes[int(K("PICK", levels.argmin()))]
        recipe = recipe._replace(rate=recipe.rate * K("RF", 1) if optimiser is None else 1.0)
        return units._replace(diagonals=recipe.diagonals * f_scale[:, None] / x_scale**2), recipe, Cloud(np.zeros((m, 0), int), np.zeros((m, 0)), ends), cloud(ended)
