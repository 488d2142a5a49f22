"""From a problem and its points to a proved gap."""

import contextlib
from typing import NamedTuple

import numpy as np

from .._engine import Cloud, Engine, Progress, Stop, rows
from .._local import scaling, starting
from . import convexity, relaxations
from .incumbent import Incumbent, ranges
from .tree import Tree

_SAMPLES = 24  # of the front's points, and as many around them, whose tangents are tried
_MOST_RESHAPING = 1.5  # of a range, past which the weights no longer suit the front and the tree starts again
_NARROW = 1e-4  # of an objective's natural unit: a front with a smaller range may say nothing of the true one's
_AIM = 1 - 1e-9  # of the gap that is asked for, so that rounding cannot lift the result above it


class Proof(NamedTuple):
    front: Cloud  # in the user's units, from the least first objective
    shortfalls: np.ndarray  # for each corner, how many ranges below it a feasible point may lie
    nodes: int


def _scaled(front: Cloud, x_scale: np.ndarray, f_scale: np.ndarray) -> Cloud:
    z, f = front.z * x_scale.take(front.index, mode="clip"), front.f * f_scale
    return Cloud(front.index, z.astype(front.z.dtype), f.astype(front.f.dtype))


def _prepared(
    engine: Engine,
    front: Cloud,
    least: float,
    gap: float,
    outputs: list[str],
    variables: list[str],
    trusted: np.ndarray,
) -> tuple[relaxations.Relaxations, bool]:
    """All that may refuse the problem, for ranges of at least `least`; and whether it has quadratics alone."""
    rng, box, span = np.random.default_rng(0), relaxations.implied_box(engine), np.maximum(ranges(front.f), least)
    known = engine.dense(front.index, front.z)[rng.integers(len(front.f), size=_SAMPLES)]
    around = known + rng.normal(size=known.shape) * np.geomspace(1e-2, 3, _SAMPLES)[:, None]
    samples = np.vstack([known, around])
    points = np.vstack([np.zeros(engine.n), convexity.Domain.within(box[0], box[1], engine.eps).near(samples)])
    curvature = convexity.checked(engine, outputs, trusted, box, points, gap * np.append(span, np.ones(engine.rows)))
    own = relaxations.prepare(engine, curvature, front, span, variables)
    domain = convexity.Domain.within(own.low[: engine.n], own.high[: engine.n], engine.eps)
    convexity.try_tangents(engine, curvature, outputs, domain.near(samples).astype(engine.dtype).astype(float))
    return own, bool(curvature.quadratic.all()) and not engine.feasible.boxed


def prove(
    engine: Engine,
    front: Cloud,
    gap: float,
    outputs: list[str],
    variables: list[str],
    trusted: np.ndarray,
    bar: Progress,
) -> Proof:
    """`outputs` names the objectives and the constraints' rows, and `trusted` says which are taken to be convex."""
    nodes, best = 0, (np.full(len(front.f) + engine.m - 1, np.inf), rows(front, np.argsort(front.f[:, 0])))
    with contextlib.suppress(Stop, KeyboardInterrupt):
        with engine.unwatched():
            index, z = starting.project(engine, np.zeros((1, engine.n)))
            natural, gradient = scaling.guess(engine, index[0], z[0], np.random.default_rng(0))
        # A narrow front is first mended by a root in the natural units, which proves nothing in the front's own.
        scouting = bool((ranges(front.f) < _NARROW * natural.f_scale).any())
        while True:
            guessed = _scaled(front, 1 / natural.x_scale, 1 / natural.f_scale)
            units = natural if scouting else scaling.refine(engine, natural, gradient, guessed)
            engine.rescale(units.x_scale, units.f_scale, units.kinks)
            front = _scaled(front, 1 / units.x_scale, 1 / units.f_scale)
            with engine.unwatched():  # no time limit should hide a refusal
                own, plain = _prepared(engine, front, max(scouting, engine.eps), gap, outputs, variables, trusted)
            incumbent = Incumbent(engine, front, own.each.weights, own.bounded, gap, float(scouting))
            tree = Tree(engine, own, incumbent, gap * _AIM, plain)
            try:
                while not (tree.finished or incumbent.outgrown or incumbent.reshaped > _MOST_RESHAPING):
                    tree.advance()
                    if scouting:
                        break
                    bar.phase(f"proving: gap {tree.rough_gap():.3g}, {nodes + tree.nodes:,} nodes", redraw=False)
                    bar.tick()
            finally:
                nodes, front = nodes + tree.nodes, _scaled(incumbent.front, units.x_scale, units.f_scale)
                latest = tree.shortfalls() + (np.inf if scouting else 0)
                best = (latest, front) if latest.max() <= best[0].max() else best
            if best[0].max() <= gap or (tree.finished and incumbent.reshaped == 1 and not scouting):
                break
            engine.check()
            scouting = False
    return Proof(best[1], best[0], nodes)
