"""Short trial descents, which choose the start, the units, the rule and its rate by what they reach."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import log
from .._engine import Cloud, Engine, cloud, extent, join, rows
from .._local import Units, kink_sizes, scaling
from . import probes
from .aims import Aim, weighted
from .descents import Descents
from .trips import Recipe, fresh, lengths, untried

_SHARES = np.array([1e-3, 1 / 3])  # of the natural size: a start for what is convex, and one that leaves a saddle
_USUAL_SIZE = 0.1  # of a network's first weights, for a function whose natural size misleads
_SHORT = 40  # steps of a dense trial
_TRACE = 1e-4
_TIE, _SADDLE = 0.02, 0.1  # shares of the fall in all objectives by which two starts differ
_RATES = np.array([0.03, 0.1, 0.3, 1.0])  # Adam's, in the size of an entry at the ends
_CURVATURE_WORK = 5e9  # about a second, for the curvatures that rank the variables for the rest of the run
_ADAMS_HANDICAP = 0.01  # of the extent; from a neighbour, L-BFGS needs far fewer steps, and so wins a close race
_KINK_SCATTER = 0.3


class Flight(NamedTuple):
    """In the engine's new units."""

    units: Units
    recipe: Recipe
    ends: np.ndarray  # (m, m) the values where each objective alone leads a dense descent
    rough: bool  # whether kinks, rounding or a saddle give Adam a chance


class _Starts(NamedTuple):
    centres: np.ndarray
    sizes: np.ndarray  # of the scatter
    x: np.ndarray
    f: np.ndarray


def _size(x: np.ndarray) -> np.ndarray:
    """Of an entry of each point."""
    return np.sqrt((x * x).mean(axis=-1))


@dataclasses.dataclass
class Pilots:
    """`keep` takes points in the engine's units of the moment."""

    engine: Engine
    rescale: Callable[[Units], None]
    keep: Callable[[Cloud], None]
    rng: np.random.Generator

    def _with_kinks(self, units: Units, x: np.ndarray) -> Units:
        """Take on the units, with the sizes that the kinks have around a dense point, which is in the present ones."""
        if self.engine.kinked:
            x = x * (1 + _KINK_SCATTER * self.rng.standard_normal((kink_sizes.SAMPLES, self.engine.n)))
            units = units._replace(kinks=kink_sizes.at_points(self.engine, x, x))
        self.rescale(units)
        return units

    def _descents(self, recipe: Recipe) -> Descents:
        return Descents(self.engine, recipe, None, self.keep)

    def _starts(self, given: np.ndarray, known: np.ndarray) -> _Starts | None:
        """The finite candidates, from the least up."""
        engine, direction = self.engine, self.rng.standard_normal(self.engine.n)
        sizes = np.append(_SHARES * probes.natural_size(engine, direction), _USUAL_SIZE)
        positive = sizes[:, None] * np.abs(direction)  # for a function that is finite on one side of 0
        near = [(x, _size(x) * _SHARES[0]) for x in (given, known)]
        for centres, scatter in near[0], (0 * positive, sizes), (positive, 0 * sizes), (-positive, 0 * sizes), near[1]:
            if len(x := probes.inside(engine, scatter[:, None] * direction, centres)):
                f, jacobian = engine.slopes(x)
                if (finite := np.isfinite(f.sum(axis=1) + jacobian.sum(axis=(1, 2)))).any():
                    return rows(_Starts(centres, scatter, x, f.astype(float)), finite)
        return None

    def _alone(self, starts: _Starts, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each objective leads, and the values there, as (starts, metrics, m, …).

        A trace of the others keeps those from overflowing. Only a descent with none can show one to be unbounded.
        """
        engine, (k, m), middle = self.engine, starts.f.shape, starts.x[len(starts.x) // 2]
        moves = starts.f[len(starts.f) // 2] != 0  # the others have no scale yet
        prices = np.vstack([np.tile(np.maximum(np.eye(m), _TRACE * moves), (k, 1)), np.eye(m)]) / scale
        each = rows(starts, np.append(np.arange(k), 0).repeat(m))
        aim = Aim(each.f, prices, np.full(len(prices), np.inf))
        metrics = probes.curvatures(engine, middle, float(_size(middle)) or 1.0, 0, self.rng)
        descents = (self._descents(untried(engine)._replace(diagonals=own)) for own in metrics)
        reached = [rows(own.unpruned(aim, each.x, _SHORT, self.rng), slice(k * m)) for own in descents]
        x, f = (np.stack(part, axis=1).reshape(k, m, len(metrics), -1).swapaxes(1, 2) for part in zip(*reached))
        failed = np.isnan(f).any(axis=-1, keepdims=True)
        return np.where(failed, starts.x[:, None, None], x), np.where(failed, starts.f[:, None, None], f)

    def measured(self, given: np.ndarray, known: np.ndarray) -> Flight | None:
        """Descend on each objective alone, from the user's units. None if no start is finite.

        The start is the first of the dense points `given`, or else random, or as a last resort the first `known` one.
        """
        engine, m, n = self.engine, self.engine.m, self.engine.n
        if (starts := self._starts(given[:1], known[:1])) is None:
            return None
        units = self._with_kinks(Units(np.ones(n), np.ones(m), np.zeros((m, 0)), engine.kink_sizes), starts.x[-1])
        usual = np.median(starts.f, axis=0)
        scale = np.maximum(np.abs(usual), np.abs(starts.f[len(starts.f) // 2] - starts.f[0]))
        scale = np.where(scale > 0, scale, 1)
        x, ends = self._alone(starts, scale)
        best = (own := np.diagonal(ends, axis1=2, axis2=3)).min(axis=(0, 1))
        score = ((own - best) / (fall := np.maximum(usual - best, engine.eps * scale))).sum(axis=2)
        start, metric = np.argwhere(score <= score.min() + _TIE)[0]
        x, ends = x[start, metric], ends[start, metric]
        length = float(scaling.power_of_two(_size(x).max() or np.ones(())))
        f_scale = scaling.power_of_two(scale * extent(ends / scale) if m > 1 else fall)
        units = self._with_kinks(units._replace(x_scale=np.full(n, length), f_scale=f_scale), x[_size(x).argmax()])
        diagonals = probes.curvatures(engine, x.mean(axis=0) / length, 1.0, 0, self.rng)[metric]
        recipe = Recipe(0.0, starts.centres[start] / length, starts.sizes[start] / length, diagonals)
        rough = engine.kinked or engine.program.stepped or score[0].min() > score.min() + _SADDLE
        return Flight(units, recipe, ends / f_scale, rough)

    def raced(self, flight: Flight) -> tuple[Flight, Cloud]:
        """Prune the middle of the front by each rule, and keep the rule that ends lowest. Also gives their points."""
        engine, (units, recipe, ends, rough), rng = self.engine, flight, self.rng
        middle = weighted(np.ones((1, engine.m)), ends.min(axis=0), extent(ends))
        start = probes.inside(engine, recipe.size * rng.standard_normal((1, engine.n)), recipe.centre)
        x, f = self._descents(recipe).unpruned(middle, start, _SHORT, rng)
        visited = (x if np.isfinite(f).all() else start)[0]
        units = self._with_kinks(units, visited)
        recipes = [
            recipe._replace(diagonals=own) for own in probes.curvatures(engine, visited, 1.0, _CURVATURE_WORK, rng)
        ]
        ended, steps = [], lengths(engine, recipe).fresh * 3 // 4
        for own in recipes:
            ended.append(self._descents(own).run(fresh(engine, middle, steps), rng, start))
            self.keep(cloud(ended[-1]))
        if rough:
            trips = fresh(engine, rows(middle, np.zeros(len(_RATES), int)), steps)._replace(pace=_RATES)
            ended.append(self._descents(recipe._replace(rate=1.0)).run(trips, rng, start.repeat(len(_RATES), 0)))
            self.keep(cloud(ended[-1]))
            recipes += [recipes[0]._replace(rate=float(rate)) for rate in _RATES]
        levels = np.nan_to_num(middle.at(join(*ended).f)[0], nan=np.inf)
        log.debug("L-BFGS with two metrics, and Adam at any rates, reached %s.", levels)
        best = np.argmin(levels + [_ADAMS_HANDICAP * each.annealed for each in recipes])
        return flight._replace(units=units, recipe=recipes[best]), cloud(join(*ended))
