"""From a problem and its points to a proved gap."""

import contextlib
from typing import NamedTuple

import numpy as np

from .._engine import Cloud, Engine, Progress, Stop, rows
from .._local import scaling, starting
from . import convexity, relaxations
from .incumbent import Incumbent
from .tree import Tree

_SAMPLES = 24  # of the front's points, and as many around them, whose tangents are tried
_MOST_RESHAPING = 1.5  # of a range, past which the weights no longer suit the front and the tree starts again
_AIM = 1 - 1e-9  # of the gap that is asked for, so that rounding cannot lift the result above it


class Proof(NamedTuple):
    front: Cloud  # in the user's units, from the least first objective
    shortfalls: np.ndarray  # for each corner, how many ranges below it a feasible point may lie
    nodes: int


def _in_units(engine: Engine, front: Cloud, rng: np.random.Generator) -> Cloud:
    """Rescale the engine so that the front spans about 1, and give the points in its units."""
    index, z = starting.project(engine, np.zeros((1, engine.n)))
    units, gradient = scaling.guess(engine, index[0], z[0], rng)

    def inward(units: scaling.Units) -> Cloud:
        return Cloud(front.index, front.z / units.x_scale.take(front.index, mode="clip"), front.f / units.f_scale)

    units = scaling.refine(engine, units, gradient, inward(units))
    engine.rescale(units.x_scale, units.f_scale, units.kinks)
    return Cloud(*(part if part.dtype.kind == "i" else part.astype(engine.dtype) for part in inward(units)))


def _prepared(
    engine: Engine, front: Cloud, outputs: list[str], variables: list[str], trusted: np.ndarray
) -> tuple[Cloud, convexity.Curvature, relaxations.Relaxations]:
    """Everything that may refuse the problem, which no time limit should hide."""
    rng = np.random.default_rng(0)
    front = _in_units(engine, front, rng)
    curvature = convexity.checked(engine, outputs, trusted)
    own = relaxations.prepare(engine, curvature, front, variables)
    known = engine.dense(front.index, front.z)[rng.integers(len(front.f), size=_SAMPLES)]
    around = known + rng.normal(size=known.shape) * np.geomspace(1e-2, 3, _SAMPLES)[:, None]
    samples = np.clip([*known, *around], own.low[: engine.n], own.high[: engine.n])
    convexity.try_tangents(engine, curvature, outputs, samples)
    return front, curvature, own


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
    try:
        with engine.unwatched():
            front, curvature, own = _prepared(engine, front, outputs, variables, trusted)
    except KeyboardInterrupt:
        return Proof(rows(front, np.argsort(front.f[:, 0])), np.full(len(front.f) + engine.m - 1, np.inf), 0)
    plain = bool(curvature.quadratic.all()) and not engine.feasible.boxed
    nodes, best = 0, (np.full(1, np.inf), front)
    with contextlib.suppress(Stop, KeyboardInterrupt):
        while True:
            incumbent = Incumbent(engine, front, own.each.weights, own.bounded, gap)
            tree = Tree(engine, own, incumbent, gap * _AIM, plain)
            try:
                while not (tree.finished or incumbent.outgrown or incumbent.reshaped > _MOST_RESHAPING):
                    tree.advance()
                    bar.phase(f"proving: gap {tree.rough_gap():.3g}, {nodes + tree.nodes:,} nodes", redraw=False)
                    bar.tick()
            finally:
                nodes, front, latest = nodes + tree.nodes, incumbent.front, tree.shortfalls()
                best = (latest, front) if latest.max() <= best[0].max() else best
            if best[0].max() <= gap or (tree.finished and incumbent.reshaped == 1):
                break
            own = relaxations.prepare(engine, curvature, front, variables)  # for the ranges that mending left
    shortfalls, (index, z, f) = best
    return Proof(Cloud(index, z * engine.x_scale.take(index, mode="clip"), f * engine.f_scale), shortfalls, nodes)
