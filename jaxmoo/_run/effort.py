"""How much the paper's stages do. It follows from shapes alone, never a clock, so a seed fixes the result."""

from typing import NamedTuple

from .._engine import Engine, within
from .._paper import Schedule, sfsd


class PhaseOne(NamedTuple):
    starts: int
    schedule: Schedule
    power_steps: int
    max_iter: int  # of MOIHT
    questions: float  # to Gurobi, in each wave of starts
    brief: bool = False  # whether the work is too little to be worth optimised code

    @property
    def lanes(self) -> int:
        return min(max(self.starts, 8), 16)


_TOLERANCES = {"eps": 1e-3, "xy_tol": 1e-2}
"""MOSPD's, looser than the paper's, since MOIHT or SFSD finishes its points."""

# Before a support search, the paper's stages need only place a few good points. Work is in multiply-adds.
_BRIEF_STEP_WORK = 2e7  # one step of all starts
_BRIEF_WORK = 5e8  # all of MOSPD: a small part of the search that follows
_BRIEF_SFSD_WORK = 1e7  # one point in one round
_SMALL = 128, 40  # variables, without and with a total, up to which phase one takes milliseconds even unoptimised
_FAST_GROWTH = 4.0  # of τ, so that x and y meet in a few alternations

# Alone, they run to their ends, within about a minute on a CPU.
_FULL_STEP_WORK = 1e8
_FULL_WORK = 3e11
_FULL_SFSD_STEP_WORK = 1e10  # one step of all points
_FULL_SFSD_WORK = 2e11
_PAPERS_ALTERNATIONS_FROM = 1000  # steps; fewer would all be spent on the first τ


def phase_one(engine: Engine, explore: bool) -> PhaseOne:
    """Phase one's budget, with or without a support search after it."""
    step = engine.dense_work(engine.m + 3)
    if explore:
        starts = within(_BRIEF_STEP_WORK, step, least=2, most=8)
        steps = within(_BRIEF_WORK, step * starts, least=6, most=12)
        schedule = Schedule(tau=0.3, tau_growth=_FAST_GROWTH, max_iter=steps, alternations=1, descents=3, **_TOLERANCES)
        return PhaseOne(
            starts,
            schedule,
            power_steps=3,
            max_iter=max(3, steps // 2),
            questions=2,
            brief=engine.n <= _SMALL[engine.feasible.total is not None],
        )
    starts = within(_FULL_STEP_WORK, step, least=8, most=min(max(2 * engine.n, 16), 256))  # the paper takes 2n
    steps = within(_FULL_WORK, step * starts, least=50, most=2000)
    schedule = Schedule(max_iter=steps, alternations=20 if steps > _PAPERS_ALTERNATIONS_FROM else 2, **_TOLERANCES)
    return PhaseOne(starts, schedule, power_steps=min(30, steps // 10), max_iter=steps, questions=128)


def front_descent(engine: Engine, explore: bool, points: int) -> sfsd.Budget:
    """SFSD's budget, likewise."""
    step = (engine.m + 6) * engine.local_cost
    if explore:
        steps = within(_BRIEF_SFSD_WORK, step, least=2, most=4)
        return sfsd.Budget(points=16, tol=1e-5, rounds=3, steps=steps, brief=True)
    steps = within(_FULL_SFSD_WORK, step * points, least=30, most=2000)
    return sfsd.Budget(
        points=min(points, within(_FULL_SFSD_STEP_WORK, step, least=50, most=points)),
        tol=max(2e-6, 30 * engine.eps),
        rounds=10 + steps // 20,
        max_iter=steps,
    )
