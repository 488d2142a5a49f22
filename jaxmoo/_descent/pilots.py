"""Short trial descents, which choose the start, the units, the rule and its rate by what they reach."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import log
from .._engine import Cloud, Engine, cloud, extent, join, rows
from .._local import Units, kink_sizes
from . import probes
from .aims import Aim, weighted
from .descents import Descents
from .trips import Recipe, fresh, untried

_SHARES = np.array([1e-3, 1 / 3])  # of the natural size: a start for what is convex, and one that leaves a saddle
_USUAL_SIZE = 0.1  # of a network's first weights, for a function whose natural size misleads
_SHORT, _LONG = 40, 300  # steps of a dense trial, and of a pruned one
_TIE, _SADDLE = 0.02, 0.1  # shares of the fall in all objectives by which two starts differ
_RATES = np.array([0.03, 0.1, 0.3, 1.0])  # Adam's, in the size of an entry at the ends
_KINK_SCATTER = 0.3


class Flight(NamedTuple):
    """In the engine's new units."""

    units: Units
    recipe: Recipe
    ends: np.ndarray  # (m, m) the values where each objective alone leads a dense descent
    rough: bool  # whether kinks or a saddle give Adam a chance


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(values))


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

    def _starts(self, given: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, ...]:
        """The finite candidates, from the least up: centres, sizes of scatter, points and values."""
        engine, direction = self.engine, self.rng.standard_normal(self.engine.n)
        natural = probes.natural_size(engine, direction)
        sizes = np.append(_SHARES * natural, _USUAL_SIZE)
        random, own = np.zeros((len(sizes), engine.n)), np.abs(known).max(axis=1, initial=0) * _SHARES[0]
        for centres, scatter in (given, np.sqrt((given**2).mean(axis=1)) * _SHARES[0]), (random, sizes), (known, own):
            x = probes.inside(engine, scatter[:, None] * direction, centres)
            if len(x) and (finite := np.isfinite((slopes := engine.slopes(x)).jacobian.sum(axis=(1, 2)))).any():
                if (finite := finite & np.isfinite(slopes.f).all(axis=1)).any():
                    return centres[finite], scatter[finite], x[finite], slopes.f[finite].astype(float)
        return ()

    def measured(self, given: np.ndarray, known: np.ndarray) -> Flight | None:
        """Descend on each objective alone, from the user's units. None if no start is finite.

        The dense points `given` are the starts, or else random ones, or as a last resort the `known` ones.
        """
        engine, m, n = self.engine, self.engine.m, self.engine.n
        if not (candidates := self._starts(given[:1], known[:1])):
            return None
        centres, sizes, starts, f = candidates
        units = self._with_kinks(Units(np.ones(n), np.ones(m), np.zeros((m, 0)), engine.kink_sizes), starts[-1])
        size, usual = np.sqrt((starts[len(starts) // 2] ** 2).mean()) or 1.0, np.median(f, axis=0)
        scale = np.median(np.abs(f[1:] - f[0]), axis=0) if len(f) > 1 else 0
        scale = np.where(scale > 0, scale, np.where(usual != 0, np.abs(usual), 1))
        alone = Aim(np.tile(usual, (len(f) * m, 1)), np.tile(np.diag(1 / scale), (len(f), 1)), np.full(len(f) * m, np.inf))
        floor = np.where(np.eye(m, dtype=bool), 0, np.inf)
        reached = [
            self._descents(untried(engine)._replace(diagonals=own)).unpruned(alone, starts.repeat(m, 0), _SHORT, self.rng)
            for own in probes.curvatures(engine, starts[len(starts) // 2], size, self.rng)
        ]
        x, ends = (np.stack(part, axis=1).reshape(len(f), m, 2, -1).swapaxes(1, 2) for part in zip(*reached))
        failed = np.isnan(ends)
        x, ends = np.where(failed[..., :1], starts[:, None, None], x), np.where(failed, f[:, None, None], ends)
        own = (ends + floor).min(axis=2)  # (starts, metrics, m)
        fall = np.maximum(usual - own.min(axis=(0, 1)), engine.eps * scale)
        score = ((own - own.min(axis=(0, 1))) / fall).sum(axis=2)
        start, metric = np.argwhere(score <= score.min() + _TIE)[0]
        x, ends = x[start, metric], ends[start, metric]
        widest = x[(x * x).sum(axis=1).argmax()]
        length = float(_power_of_two(np.sqrt((widest * widest).mean()) or size))
        f_scale = _power_of_two(scale * extent(ends / scale) if m > 1 else fall)
        units = self._with_kinks(units._replace(x_scale=np.full(n, length), f_scale=f_scale), widest)
        diagonals = probes.curvatures(engine, x.mean(axis=0) / length, 1.0, self.rng)[metric]
        recipe = Recipe(0.0, centres[start] / length, sizes[start] / length, diagonals)
        return Flight(units, recipe, ends / f_scale, engine.kinked or score[0].min() > score.min() + _SADDLE)

    def raced(self, flight: Flight) -> tuple[Flight, Cloud]:
        """Prune the middle of the front by each rule, and keep the rule that ends lowest. Also gives their points."""
        engine, (units, recipe, ends, rough), rng = self.engine, flight, self.rng
        middle = weighted(np.ones((1, engine.m)), ends.min(axis=0), extent(ends))
        start = probes.inside(engine, recipe.size * rng.standard_normal((1, engine.n)), recipe.centre)
        x, f = self._descents(recipe).unpruned(middle, start, _SHORT, rng)
        visited = (x if np.isfinite(f).all() else start)[0]
        units = self._with_kinks(units, visited)
        recipes = [recipe._replace(diagonals=own) for own in probes.curvatures(engine, visited, 1.0, rng)]
        ended = []
        for own in recipes:
            ended.append(self._descents(own).run(fresh(engine, middle, _LONG), rng, start))
            self.keep(cloud(ended[-1]))
        if rough:
            trips = fresh(engine, rows(middle, np.zeros(len(_RATES), int)), _LONG)._replace(pace=_RATES)
            ended.append(self._descents(recipe._replace(rate=1.0)).run(trips, rng, start.repeat(len(_RATES), 0)))
            self.keep(cloud(ended[-1]))
            recipes += [recipes[0]._replace(rate=float(rate)) for rate in _RATES]
        levels = np.nan_to_num(middle.at(join(*ended).f)[0], nan=np.inf)
        log.debug("L-BFGS with two metrics, and Adam at any rates, reached %s.", levels)
        return flight._replace(units=units, recipe=recipes[levels.argmin()]), cloud(join(*ended))
