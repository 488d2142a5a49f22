"""The levels for first-order steps. A tuned sweep of 50 weighted sums takes 15,000 to 200,000 such steps."""

from .._engine import Engine, within
from .._local import has_hessians
from .levels import SLIGHT_TRY, Level, propose_work

_DESCENT_WORK, _SLIGHT_WORK = 1e11, 1e9  # the second is under a second, which buys a cheap function more steps
_FEWEST_STEPS, _MOST_STEPS = 20_000, 35_000
_FILL_WORK = 7e7  # of one evaluation on every ray of the last level
_WIDEST_PREDICTED = 32  # on a wider support, single swaps gain too little
_FEWEST_DEAR_POINTS = 350
_STEPS_FOR_A_POINT = 30  # beyond those: enough to try the supports on both sides of it


def predicts(engine: Engine) -> bool:
    """Whether first-order steps get predicted swaps too, which take Hessians."""
    cheap = has_hessians(engine) and engine.width <= _WIDEST_PREDICTED and propose_work(engine) < SLIGHT_TRY
    return cheap and not engine.feasible.convex


def for_descents(engine: Engine, points: int, times: int) -> list[Level]:
    """Levels with budgets, since on a large support some move will always gain a little. `times` scales those."""
    m, each = engine.m, engine.dense_work()
    steps = times * within(_DESCENT_WORK, engine.cost, _FEWEST_STEPS, _MOST_STEPS)
    steps += times * within(_SLIGHT_WORK, each, 0, 5 * _MOST_STEPS)
    if m > 2:  # the many rays of the last level take the other half, whatever its budget
        steps //= 2
    beam, tabu = (2, int(engine.feasible.plain)) if predicts(engine) else (1, 0)
    if m == 1:
        return [Level(0, 2, 4, tabu, walkers=4, shakes=4, blur=1e-4, budget=steps / 2)]
    coarse, medium, fine = (6, 22, 62) if m == 2 else (3 * m, 10 * m, 40 * m)
    dense = within(_FILL_WORK / times, each, min(points, _FEWEST_DEAR_POINTS), points)
    spare = max(dense - _FEWEST_DEAR_POINTS, 0) * _STEPS_FOR_A_POINT * times**2
    return [
        Level(coarse, beam, 1, tabu, walkers=coarse + m, shakes=3, budget=0.35 * steps),
        Level(medium, beam, 1, tabu, walkers=medium // 4, shakes=2, blur=3e-3, budget=0.35 * steps),
        Level(fine, beam, int(predicts(engine)), tabu, blur=1e-3, budget=0.15 * steps),
        Level(dense if m == 2 else points, beam=1, moves=0, blur=3e-4, budget=0.15 * steps + spare),
    ]
