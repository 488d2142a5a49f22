"""Descents under way: a call of many steps, and then the host prunes, sharpens the kinks and retires lanes."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._engine import Call, Engine, join, rows
from .._local import FAR
from . import pruning
from .lanes import QUIET, UNPRUNED, Lane
from .trips import Trips

_PRUNING = 0.15, 0.65  # the shares of a descent between which it is pruned, fast at first
_SHARPENING = 0.5, 0.85  # and between which its kinks are sharpened
_HASTE = 0.08  # the share of its schedule that a lane skips when it has nothing left to gain at that stage
_OVERTIME = 10  # rounds for a lane whose pruning overflowed to finish it
_PASSING_TOL, _LAST_TOL = 1e-5, 1e-7  # of the level: while a lane is being pruned, and after


def _through(share: np.ndarray, stretch: tuple[float, float]) -> np.ndarray:
    return np.clip((share - stretch[0]) / (stretch[1] - stretch[0]), 0, 1)


def _lingering(lanes: Lane) -> np.ndarray:
    """Which lanes hold pruned variables that have not reached 0."""
    return (lanes.z * ~lanes.alive).any(axis=1)


@dataclasses.dataclass
class Rounds:
    """A pruning is tried like a step. If it overflows, the pruned variables go part of the way, and on next time."""

    engine: Engine
    call: Call
    blurred: bool
    rescue: Callable[[Lane], None]  # is given the lanes of a run that is stopped

    def ended(self, lanes: Lane, trips: Trips, units: int, rng: np.random.Generator) -> Lane:
        """The lanes at their ends, with at most that many units alive."""
        wide, rounds = pruning.living(self.engine, lanes), -(-trips.steps // self.call.settings)
        places, turn, counts = np.arange(len(wide)), np.zeros(len(wide)), wide.copy()
        done: list[tuple[np.ndarray, Lane]] = []
        try:
            while len(places):
                tol = np.where(counts > units, _PASSING_TOL, _LAST_TOL)
                lanes = self.engine.call(self.call, lanes._replace(tol=tol))
                settled, unfinished = lanes.quiet >= QUIET, (counts > units) | _lingering(lanes)
                blurry = self.blurred & (lanes.blur > 2 * trips.least_blur[places])
                turn += 1 + settled * np.maximum(_HASTE * rounds[places], 1)
                over = (turn >= rounds[places] + unfinished * _OVERTIME) | (settled & ~unfinished & ~blurry)
                over |= ~np.isfinite(lanes.level) | (np.abs(lanes.z).max(axis=1) > FAR)
                if over.any():
                    marked = lanes._replace(quiet=np.where(unfinished, UNPRUNED, lanes.quiet))
                    done.append((places[over], rows(marked, over)))
                    lanes, (places, turn, counts) = rows(lanes, ~over), (own[~over] for own in (places, turn, counts))
                share = turn / rounds[places]
                wanted = np.ceil(units * (wide[places] / units) ** ((1 - _through(share, _PRUNING)) ** 2) - 1e-6)
                for lane in np.flatnonzero(wanted < counts).tolist():
                    counts[lane] = wanted[lane]
                    pruning.prune(self.engine, lanes, lane, counts[lane], trips.jitter[places[lane]], rng)
                moved = _lingering(lanes)
                if self.blurred:
                    sharp = _through(share, _SHARPENING)
                    blur = trips.blur[places] ** (1 - sharp) * trips.least_blur[places] ** sharp
                    moved |= (sharper := blur < lanes.blur / 2)
                    lanes.blur[sharper] = blur[sharper]
                lanes.trial[moved], lanes.fresh[moved] = lanes.z[moved] * lanes.alive[moved], True
        except BaseException:
            self.rescue(join(lanes, *(part for _, part in done)))
            raise
        return rows(join(*(part for _, part in done)), np.argsort(np.concatenate([at for at, _ in done])))
