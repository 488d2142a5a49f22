"""Weighted sums of quadratic objectives, solved exactly by Gurobi."""

import copy
import time

import numpy as np

from .._common import CONVERGED, MAX_ITER, RUNNING, TIME_LIMIT, UNBOUNDED
from .._engine import Engine, assign, rows
from .._gurobi import Gurobi, Quadratic, TooLargeError, whole_model
from .._local import Shot, expansions, newton, starting

_MAX_N = 2000
_WORK = 1.0
_ALTERNATIVES = "Use 'gss', or solve's default method 'mohyb', which have no such limit, or a full licence."

_AGREEMENT = 1e-6
"""How far Gurobi's optimum may lie from the true value, in a frame: a hundred times its tolerances."""

_COARSE = 1e-2
"""A model is solved again if its answer leaves less than this share to gain, which its tolerances would blur."""

_ATTEMPTS = 8
"""Models for one sum: enough to refine the units through all the digits of a float, and to try once with care."""

_ROUNDING = 1e-14
"""A column this much smaller than the largest may be nothing but rounding error."""

_ASYMMETRY = 1e-3
"""Mirrored entries of a Hessian that differ by this share have no correct digits to speak of, even in float32."""


def _without_noise(gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clear each variable that cancels, as a constant column does in a variance; scaling would magnify its rounding.

    Its entries are tiny and, unlike those of a small column, do not make a symmetric matrix.
    """
    root = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
    largest = root.max(axis=1, keepdims=True)
    tiny = (root <= _ROUNDING * largest) & (np.abs(hessian).max(axis=2) <= _ROUNDING * largest**2)
    bound = root[:, None] * root[:, :, None] + np.abs(hessian)
    noise = tiny & (np.abs(hessian - hessian.mT) > _ASYMMETRY * bound).any(axis=2)
    flat = noise & (np.abs(gradient) <= _ROUNDING * np.abs(gradient).max(axis=1, keepdims=True))
    return np.where(flat, 0, gradient), np.where(noise[:, None] | noise[:, :, None], 0, (hessian + hessian.mT) / 2)


def _lengths(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """(m, n) how far each variable moves to change an objective as much as the best single step does; else 1."""
    diagonal = np.abs(np.diagonal(hessian, axis1=1, axis2=2))
    gain = np.where(diagonal > 0, gradient**2 / diagonal, 0).max(axis=1, keepdims=True)
    lengths = np.sqrt(np.where(gain > 0, gain, 1) / diagonal)
    return np.where(np.isfinite(lengths), lengths, 1)


def coefficients(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """Gradients (m, n) at 0 and Hessians (m, n, n), checked against the function's values near and far."""
    n = engine.n
    if n > _MAX_N:
        raise TooLargeError(
            f"'miqp' takes at most {_MAX_N:,} variables, and Gurobi's free licence 100. {_ALTERNATIVES}"
        )
    gradient, hessian = (part[0].astype(float) for part in expansions(engine, np.zeros((1, n))))
    x = np.random.default_rng(0).standard_normal((16, n)) * np.append(0, np.geomspace(1e-3, 1e6, 15))[:, None]
    with np.errstate(all="ignore"):
        gradient, hessian = _without_noise(gradient, hessian)
        # In the user's units a large column hides what a small one does, so each objective's own are tried too.
        x = np.vstack([x, *(x * lengths for lengths in _lengths(gradient, hessian))])
    f = engine.evaluate(x)
    with np.errstate(all="ignore"):
        predicted = f[0] + x @ gradient.T + np.einsum("mij,ki,kj->km", hessian, x, x) / 2
        size = np.abs(f[0]) + np.abs(x) @ np.abs(gradient).T + np.einsum("mij,ki,kj->km", *map(np.abs, (hessian, x, x)))
        overflows = np.isfinite(size) & (size > engine.eps * np.finfo(engine.dtype).max)
        wrong = ~((np.abs(f - predicted) <= engine.eps**0.6 * size) | overflows).all(axis=0)
    if wrong.any():
        raise ValueError(
            f"'miqp' needs quadratic objectives, and objective {wrong.argmax()} is not quadratic. Use 'gss', or "
            "solve's default method, which take any function."
        )
    return gradient, hessian


def _in_units(engine: Engine, lengths: np.ndarray) -> tuple[Engine, np.ndarray]:
    """An engine whose variables are about these lengths, and the powers of two that convert to it."""
    own = engine.task.feasible
    if (np.isinf([own.low, own.high]) != np.isinf([engine.feasible.low, engine.feasible.high])).any():
        return engine, np.ones(engine.n)  # a fence is drawn in the engine's units, which `solve` has chosen
    scaled, factor = copy.copy(engine), 2.0 ** np.round(np.log2(lengths))
    scaled.rescale(engine.x_scale * factor, engine.f_scale, engine.kink_sizes)
    return scaled, factor


def _polish(
    engine: Engine, quadratic: Quadratic, weights: np.ndarray, x: np.ndarray, index: np.ndarray | None = None
) -> Shot:
    """One lane, by Newton's method from x (n,) on a support, or else from its projection."""
    lengths, size = quadratic.typical(x)
    scaled, factor = _in_units(engine, lengths)
    with scaled.unwatched():
        if index is None:
            indices, z = starting.project(scaled, (x / factor)[None])
        else:
            indices, z = index[None], np.append(x / factor, 0)[index][None]
        lane = newton.run(scaled, newton.weighted_sums(indices, z.astype(engine.dtype), weights[None] / size))
    lane.z[:], lane.blend[:] = lane.z * factor.take(lane.index, mode="clip"), weights
    return lane


def _prove(
    engine: Engine,
    gurobi: Gurobi,
    quadratic: Quadratic,
    weights: np.ndarray,
    lane: Shot,
    seconds: float,
    work: float,
) -> tuple[Shot, bool]:
    """A lane at least as good, and whether it is proved best.

    Gurobi's word is not enough. Its optimum must also be the value of a point that is truly feasible, in units
    that are fine enough for what is left to gain there.
    """

    def point(lane: Shot) -> np.ndarray:
        return engine.dense(lane.index, lane.z)[0].astype(float)

    frame, careful, deadline = quadratic.frame(point(lane)), False, time.perf_counter() + seconds
    for _ in range(_ATTEMPTS):
        model = frame.origin, frame.unit, frame.box, frame.curvature, frame.slope[None]
        found, optimum = whole_model(gurobi, engine.feasible, *model, deadline - time.perf_counter(), work, careful)
        best = 0.0
        if found is not None:
            x = np.bincount(found.index, found.z, engine.n + 1)[:-1]
            new = _polish(engine, quadratic, weights, quadratic.settled(x), found.index)
            if new.status[0] == UNBOUNDED:
                return new, False
            if np.isfinite(new.f).all() and (value := frame.value(point(new))) <= 0:
                lane, best = new, value
        if found is not None and not found.proved:
            break
        agreed = abs(best - optimum) <= _AGREEMENT * (1 + abs(best)) + frame.noise
        before, frame = frame.scale * (1 + abs(best)), quadratic.frame(point(lane))
        if best < 0 and frame.scale < _COARSE * before:
            continue
        if agreed or careful:
            return lane, agreed
        careful = True
    return lane, False


def run(engine: Engine, gurobi: Gurobi, lanes: Shot, thorough: bool) -> None:
    """Solve each lane, in place. Newton's method recomputes x on Gurobi's support, so no tolerance leaks into it."""
    gradient, hessian = coefficients(engine)
    weights, feasible = lanes.blend[:, 0].astype(float), engine.feasible

    def weighted(i: int) -> Quadratic:
        return Quadratic(feasible, np.tensordot(weights[i], hessian, 1), weights[i] @ gradient, engine.eps)

    # A thresholded minimiser gives each lane a good point at once, and Gurobi a tight box.
    for i in range(len(weights)):
        quadratic = weighted(i)
        first = _polish(engine, quadratic, weights[i], quadratic.minimiser())
        assign(lanes, [i], first._replace(status=np.where(first.status == UNBOUNDED, UNBOUNDED, RUNNING)))
    for left, i in reversed(list(enumerate(np.flatnonzero(lanes.status == RUNNING)[::-1].tolist(), 1))):
        engine.check()
        quadratic = weighted(i)
        if not quadratic.convex and not np.isfinite([feasible.low, feasible.high]).all():
            raise ValueError(
                "'miqp' needs finite bounds for a weighted sum that is not convex. Give bounds, or use 'gss'."
            )
        seconds = np.inf if engine.placement.shared else engine.remaining() / left
        try:
            lane, proved = _prove(
                engine, gurobi, quadratic, weights[i], rows(lanes, [i]), seconds, np.inf if thorough else _WORK
            )
        except TooLargeError as error:
            raise TooLargeError(
                f"'miqp' needs two variables for each of the problem's. {error} {_ALTERNATIVES}"
            ) from error
        assign(lanes, [i], lane)
        if lanes.status[i] != UNBOUNDED:
            lanes.status[i] = CONVERGED if proved else TIME_LIMIT if np.isfinite(seconds) else MAX_ITER
        lanes.iterations[i] = 1
