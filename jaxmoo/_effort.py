"""How much each stage of `solve` does. It follows from shapes alone, never a clock, so a seed fixes the result."""

import math
from typing import NamedTuple

import numpy as np

from . import _newton, _sfsd
from ._engine import Engine
from ._mospd import Schedule
from ._moves import pool_size


class PhaseOne(NamedTuple):
    starts: int
    schedule: Schedule
    power_steps: int
    max_iter: int  # of MOIHT
    questions: float  # to Gurobi, in each wave of starts


class Level(NamedTuple):
    """One pass of the support search over a set of rays."""

    rays: int  # besides those of the ends
    beam: int  # supports kept on each ray
    moves: int  # tried on each ray in a round; with 0, rays only borrow their neighbours' supports
    tabu: int  # searches on each ray in a shake
    walkers: int  # descents from fresh starts, over all rays, in a shake
    shakes: int  # that must fail in a row before a ray is left
    focused: bool = False  # whether moves and shakes keep to the rays where supports cross


def _within(budget: float, cost: float, least: int, most: int) -> int:
    return int(np.clip(budget / cost, least, most))


def _dense_step(engine: Engine) -> float:
    return (engine.m + 3) * engine.cost + 200 * engine.n


def phase_one(engine: Engine, explore: bool) -> PhaseOne:
    """Before a support search, phase one need only place a few good points; alone, it runs to its end."""
    step = _dense_step(engine)
    tolerances = {"eps": 1e-3, "xy_tol": 1e-2}
    if explore:
        starts = _within(2e7, step, 2, 8)
        steps = _within(2e9, step * starts, 6, 60)
        schedule = Schedule(0.3, 2.0 if steps > 30 else 8.0, max_iter=steps, alternations=2, descents=3, **tolerances)
        return PhaseOne(starts, schedule, 3, max(3, steps // 4), 2)
    starts = _within(1e8, step, 8, min(max(2 * engine.n, 16), 256))
    steps = _within(3e11, step * starts, 50, 2000)
    alternations = 20 if steps > 1000 else 2
    return PhaseOne(
        starts,
        Schedule(max_iter=steps, alternations=alternations, **tolerances),
        min(30, steps // 10),
        steps,
        128,
    )


def sfsd(engine: Engine, explore: bool, points: int) -> _sfsd.Budget:
    step, tol = (engine.m + 6) * engine.local_cost, max(2e-6, 30 * engine.eps)
    if explore:
        return _sfsd.Budget(16, 1e-5, rounds=3, steps=_within(1e7, step, 2, 10))
    steps = _within(2e11, step * points, 30, 2000)
    return _sfsd.Budget(min(points, _within(1e10, step, 50, points)), tol, rounds=10 + steps // 20, max_iter=steps)


def propose_work(engine: Engine) -> float:
    """Multiply-adds to build one lane's quadratic model."""
    pool = pool_size(engine.feasible)
    local = engine.cost if pool == engine.n else engine.program.cost(pool)[0]
    return 2 * pool * local + 3 * engine.cost + 4 * engine.width**3 + 100 * pool * engine.width


def tabu_steps(engine: Engine) -> int:
    """Swaps in one leg of a tabu search."""
    return _within(3e6, pool_size(engine.feasible) * engine.width, 2, 3 * engine.feasible.s + 6)


def levels(engine: Engine, points: int) -> list[Level]:
    """Ever denser rays, with less search on each; the last level only fills the front."""
    m, feasible, units = engine.m, engine.feasible, len(engine.feasible.members)
    work = propose_work(engine) + 8 * _newton.step_work(engine)
    supports = math.lgamma(units + 1) - math.lgamma(feasible.s + 1) - math.lgamma(units - feasible.s + 1)
    vastness = min(int(supports / 18), 3)  # from the logarithm of their number
    if pool_size(feasible) < engine.n:  # a shortlist's swaps soon undo whatever a fresh start brings in
        vastness = min(vastness, 1)
    beam, tabu, shakes = _within(6e8, work, 2, 3), int(feasible.plain), 1 + vastness
    walkers = _within(3e9, work, 0, 12 + 16 * vastness if tabu else 48)
    if feasible.convex:
        beam, tabu, shakes, walkers = 1, 0, 1, min(walkers, 8)
    moves = 0 if feasible.convex else 6
    if m == 1:
        return [Level(0, 4 * beam, 4 * moves, 4 * tabu, walkers, 2 + shakes)]
    dense = 1 + max(points - 1, 1) * -(-256 // points) if m == 2 else int(1.5 * max(points, 200))
    counts = (7, 31, 127) if m == 2 else (8 * m, 32 * m, 160 * m)
    dents = int(m == 2 and tabu and units > 32 and work < 1e6)  # many rival supports, each cheap to try
    return [
        Level(counts[0], beam, moves, 2 * tabu, walkers, shakes),
        Level(counts[1], beam, moves, tabu, walkers * bool(vastness or not tabu), (shakes + 1) // 2),
        Level(counts[2], beam if work < 2e9 else 1, 2 * moves * (work < 1e8), tabu * dents, 900 * dents, dents, True),
        Level(dense - m, 1, 2 * moves * (m == 2 and work < 1e7), 0, 0, 0, True),
    ]
