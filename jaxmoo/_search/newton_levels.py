"""The levels for Newton's steps. The work of a try is that of predicting one support's moves and solving one."""

import math

from .._engine import Engine, within
from .._local import newton, pool_size
from .levels import SLIGHT_TRY, Level, propose_work

_STEPS_IN_A_TRY = 8  # Newton steps, over the few moves that are solved
_MOVES = 6  # solved on a ray in a round: predictions are good, and later ones seldom win
_BEAM_WORK = 6e8  # a third support on each ray mends rare misses, so it is kept only while cheap
_WALKER_WORK = 3e9  # all walkers of a shake
_VAST = 18  # each e¹⁸ times as many supports earn one more shake
_MOST_VASTNESS = 3  # further shakes were not seen to pay
_FEWEST_DENSE_RAYS = 256  # also for a small front, since thinning needs points to choose from

# Past these works for a try, the denser levels drop a part of their search, whose gain is in narrow dents only.
_COSTLY = 1e8
_WIDE, _STRIDE = 50, 8  # from this s on, a support is dozens of swaps from the best, and each solve is dear
_MOST_COSTLY_POINTS = 600  # they leave gaps of a thousandth of the extent
_MOST_FOR_DENT_SHAKES = 1e6
_FEWEST_UNITS_FOR_DENT_WALKERS = 33  # with fewer, tabu searches alone find the supports in dents
_LED_WALKERS = 2  # times fewer, after a smaller size
_DENT_WALKERS = 900  # over all rays, of which only those at crossings get their share


def _vastness(engine: Engine) -> int:
    """From 0 to 3, by the logarithm of the number of supports."""
    units, s = len(engine.feasible.members), engine.feasible.s
    supports = math.lgamma(units + 1) - math.lgamma(s + 1) - math.lgamma(units - s + 1)
    shortlisted = pool_size(engine.feasible) < engine.n  # its swaps soon undo whatever a fresh start brings in
    return min(int(supports / _VAST), 1 if shortlisted else _MOST_VASTNESS)


def _first_level(engine: Engine, rays: int, work: float) -> Level:
    vastness, has_tabu = _vastness(engine), engine.feasible.plain
    walkers = within(_WALKER_WORK, work, least=0, most=12 + 16 * vastness if has_tabu else 48)
    if engine.feasible.convex:  # one support, on which only other starts can find anything
        return Level(rays, beam=1, moves=0, walkers=min(walkers, 8), shakes=1)
    beam = within(_BEAM_WORK, work, least=2, most=3)
    return Level(rays, beam, _MOVES, tabu=2 if has_tabu else 0, walkers=walkers, shakes=1 + vastness)


def _dense_rays(m: int, points: int) -> int:
    if m > 2:  # some rays miss the surface
        return int(1.5 * max(points, 200))
    # A whole number of rays to each gap between returned points keeps those evenly spaced.
    return 1 + max(points - 1, 1) * math.ceil(_FEWEST_DENSE_RAYS / points)


def _unled(engine: Engine, points: int) -> list[Level]:
    """Ever denser rays, with less search on each; the last level only fills the front."""
    m, work = engine.m, propose_work(engine) + _STEPS_IN_A_TRY * newton.step_work(engine)
    coarse, medium, fine = (7, 31, 127) if m == 2 else (8 * m, 32 * m, 160 * m)
    first = _first_level(engine, coarse, work)
    if m == 1:  # the one ray gets the effort of several
        wider = first._replace(beam=4 * first.beam, moves=4 * first.moves, tabu=2 * first.tabu)
        return [wider._replace(rays=0, shakes=first.shakes + 2, blur=1e-4)]
    if work > _COSTLY:
        first = first._replace(moves=first.moves // 2, tabu=first.tabu // 2, walkers=0, shakes=1)
        if first.tabu and engine.feasible.s >= _WIDE:
            first = first._replace(beam=1, moves=2, stride=_STRIDE)
        sparing = [Level(medium, first.beam, first.moves, stride=first.stride), Level(fine, beam=1, moves=0, blur=1e-3)]
        last = Level(_dense_rays(m, min(points, _MOST_COSTLY_POINTS)) - m, beam=1, moves=0, blur=1e-4)
        return [first, *sparing, last]
    second = first._replace(
        rays=medium,
        tabu=first.tabu // 2,
        walkers=first.walkers if _vastness(engine) or not first.tabu else 0,
        shakes=(first.shakes + 1) // 2,
    )
    third = Level(
        rays=fine,
        beam=first.beam,
        moves=2 * first.moves,
        focused=True,
        blur=1e-3,
    )
    many_rivals = len(engine.feasible.members) >= _FEWEST_UNITS_FOR_DENT_WALKERS
    if m == 2 and first.tabu and work < _MOST_FOR_DENT_SHAKES:
        third = third._replace(tabu=1 if many_rivals else 2, walkers=_DENT_WALKERS if many_rivals else 0, shakes=1)
    moves = 2 * first.moves if m == 2 and work < SLIGHT_TRY else 0
    return [first, second, third, Level(rays=_dense_rays(m, points) - m, beam=1, moves=moves, focused=True, blur=1e-4)]


def for_newton(engine: Engine, points: int, led: bool) -> list[Level]:
    """The supports of a smaller s are a move or two from the right ones, so the coarsest level is then left out."""
    levels = _unled(engine, points)
    if engine.m == 1 or not led:
        return levels
    first, second, *rest = levels
    return [second._replace(walkers=first.walkers // _LED_WALKERS, shakes=1, rays=second.rays // 2), *rest]
