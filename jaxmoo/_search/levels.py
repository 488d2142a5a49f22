"""How hard the support search looks. It follows from shapes alone, never a clock, so a seed fixes the result.

Work is in multiply-adds. Each kind of step plans its own levels.
"""

import math
from typing import NamedTuple

from .._engine import Engine, within
from .._local import expansion_work, pool_size

SLIGHT_TRY = 1e7
"""The work of a move, below which hundreds of rays can afford their own."""

_TABU_WORK = 3e6  # one leg of a tabu search
_RUGGED_WALKERS = 2  # times as many


class Level(NamedTuple):
    """One pass of the support search over a set of rays."""

    rays: int  # besides those of the ends
    beam: int  # supports kept on each ray
    moves: int  # tried on each ray in a round; with 0, rays only borrow their neighbours' supports
    tabu: int = 0  # searches on each ray in a shake
    walkers: int = 0  # descents from fresh starts, over all rays, in a shake
    shakes: int = 0  # that must fail in a row before a ray is left
    focused: bool = False  # whether moves and shakes keep to the rays where supports cross
    blur: float = 1e-2  # of the kinks; supports compete under the same, so its bias nearly cancels
    stride: int = 0  # swaps in each leg of a tabu search that comes with every move, so that one round makes many
    budget: float = math.inf  # steps of descent, after which the level ends as soon as each ray has a point


def propose_work(engine: Engine) -> float:
    """Multiply-adds to predict one lane's moves."""
    return expansion_work(engine) + 4 * engine.width**3 + 100 * pool_size(engine.feasible) * engine.width


def tabu_steps(engine: Engine) -> int:
    """Swaps in one leg of a tabu search: enough to replace the whole support a few times."""
    return within(_TABU_WORK, pool_size(engine.feasible) * engine.width, least=2, most=3 * engine.feasible.s + 6)


def for_rugged(level: Level) -> Level:
    """Where one support holds several minima, only fresh starts find the others."""
    return level._replace(beam=max(level.beam, 2), walkers=_RUGGED_WALKERS * level.walkers, shakes=max(level.shakes, 2))
