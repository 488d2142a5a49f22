"""One support on one ray: minimise t(x) = max_j (u_j(x) − a_j) by Newton steps, where u = blend·(F − ideal)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import WIDE_BLUR, Engine, Model, within
from .._sets import IGNORED, best_weights, minimax, mix
from .line_search import ARMIJO, FAR, backtrack, first, rounding

_TRUST = 10.0  # the longest step, in units of the point's own size
_MAX_ITER = 80  # enough to run away to FAR, or to cross a flat valley
_MAX_KINKED_ITER = 300  # over all blurs
FINEST_BLUR = 1e-8
_BLUR_DIGITS = 0.55  # of a float's; a finer blur leaves its Hessian too few
_SHARPENING = 0.1
_KINK_TOL = 1e-4  # times the blur; a step off a kink promises about the blur times that kink's share of the objective
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_RATE = 0.01, 100, 4  # Levenberg's, for a Hessian that is indefinite
_SLIGHT_DAMPING = 1e-4
_CANCELLED = 4096, 1e-6  # what a step leaves of an entry is rounding error below this many epsilons, and this share
STILL_FALLING = 1e-4  # the fall in a step at a far point that shows an objective to be unbounded
_STALLED = 1000  # a failed line search that promised no more than this many roundings is convergence
_MOST_STIFFNESS = 100  # more would drown the curvature across the front
_FEW = 3  # objectives, for which a sum that is spelled out is faster than a product
_FEW_CHUNKS, _STEPS_IN_A_LAST_CALL = 2, 20  # regrouping so few lanes gains less than another call costs
_STEPS_IN_A_CALL = 4  # most lanes end within these, and the others should not hold up a batch
_CALL_WORK = 3e6  # one step of all lanes in a call, at which a call's fixed cost is small


class Shot(NamedTuple):
    """A lane."""

    index: Any
    z: Any
    f: Any
    soft: Any  # F with its kinks blurred, which is what the lane minimises
    blend: Any  # (m, m)
    anchor: Any  # (m,)
    weights: Any  # (m,) the latest λ
    tol: Any  # a step that gains less than this on the Lagrangian is the last
    stiffness: Any  # the penalty along the front that makes a concave front's Hessian positive definite
    damping: Any  # added to the whole diagonal, as a share of the Hessian's size, where that is not enough
    blur: Any  # it shrinks each time that the lane converges
    least_blur: Any
    iterations: Any
    status: Any


class Settings(NamedTuple):
    ideal: Any
    steps: Any


def stiffened(hessian: Array, slopes: Array, weights: Array, stiffness: Array) -> Array:
    """Add curvature only along directions that trade one active objective for another, which a ray forbids."""
    apart = jnp.sqrt(weights * stiffness)[:, None] * (slopes - mix(weights, slopes))
    return sum((row[:, None] * row for row in apart), hessian) if len(apart) <= _FEW else hessian + apart.T @ apart


def pivot_floor(diagonal: Array, slopes: Array, weights: Array, z: Array) -> Array:
    """The least curvature allowed, which keeps a singular or linear direction's step finite."""
    eps = jnp.finfo(z.dtype).eps
    return eps**0.75 * jnp.abs(diagonal) + eps**0.5 * mix(weights, jnp.abs(slopes)) / (1 + jnp.abs(z).max()) + eps**2


def newton_round(model: Model, settings: Settings, lane: Shot) -> Shot:
    """Kernel: a bounded number of steps."""
    exact, piece, kinked = model.on(lane.index), model.feasible.piece(lane.index, lane.z), bool(model.program.kinks)
    eps = jnp.finfo(lane.z.dtype).eps

    def excess(f: Array) -> Array:
        return (lane.blend * (f - settings.ideal)).sum(axis=1) - lane.anchor

    def step(state: Shot) -> Shot:
        z, weights, stiffness, iterations = state.z, state.weights, state.stiffness, state.iterations
        objectives = model.blurred(state.blur).on(lane.index) if kinked else exact
        tol = lane.tol
        if kinked:
            tol = jnp.minimum(jnp.where(state.blur > lane.least_blur, jnp.inf, tol), _KINK_TOL * state.blur)
        f, jacobian, hessian = objectives.expansion(z, mix(weights, lane.blend))
        t, slopes = excess(f).max(), (lane.blend[:, :, None] * jacobian).sum(axis=1)
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        damped = hessian + state.damping * jnp.abs(hessian).max() * np.eye(len(z), dtype=z.dtype)
        hessian = stiffened(damped, slopes, weights, stiffness)
        tol = tol / (1 + state.damping / _SLIGHT_DAMPING)  # damping hides some of what is left to gain
        best = minimax(z, slopes, excess(f) - t, hessian, piece, pivot_floor(jnp.diagonal(hessian), slopes, weights, z))
        d, gain = best.z - z, -best.value
        noise = (
            4
            * jnp.where(
                best.weights > 0, (lane.blend * rounding(jnp.abs(f) + jnp.abs(settings.ideal))).sum(axis=1), 0
            ).max()
        )
        alpha = jnp.minimum(1, _TRUST * (1 + jnp.abs(z).max()) / jnp.abs(d).max())
        # The rest of the gain only levels the objectives, which the step does to second order.
        levelling = t - jnp.where(best.weights > 0, best.weights * excess(f), 0).sum()
        last = (gain - levelling <= tol + noise) & (levelling <= jnp.sqrt(tol) + noise) & (alpha == 1)
        # The objectives curve apart along d. Bending the path to cancel that keeps full steps acceptable.
        response = best.response - mix(best.weights, best.response)  # only differences are symmetric in the slopes
        gram = ((slopes - mix(best.weights, slopes))[:, None] * response).sum(axis=2)
        tilt = excess(objectives.values(best.z)) - t + gram @ best.weights
        bend = -mix(best_weights(gram, tilt) - best.weights, response)
        bends = jnp.abs(bend).max() < jnp.abs(d).max()
        if piece.total is not None:  # a bound that cut the path short would break the total
            bends &= (piece.clip(best.z + bend) == best.z + bend).all()
        bend = jnp.where(bends, bend, 0)

        def path(alpha: Array) -> Array:
            point = jnp.where(alpha == 1, best.z, z + alpha * d) + alpha * alpha * bend
            # What is left of an entry that the step cancelled is rounding error, and becomes an exact zero.
            size = jnp.abs(z) if piece.total is None else jnp.abs(z).max()
            return piece.mend(
                jnp.where(jnp.abs(point) <= jnp.minimum(_CANCELLED[0] * eps, _CANCELLED[1]) * size, 0, point)
            )

        def accept(trial: Array, alpha: Array) -> Array:
            return excess(trial).max() <= t - ARMIJO * alpha * jnp.maximum(gain, 0) + noise

        finite = jnp.isfinite(f).all() & jnp.isfinite(best.z).all()
        found = backtrack(objectives.values, path, accept, z, f, alpha, finite)
        moved, far = found.accepted, jnp.abs(z).max() > FAR
        status = first(
            (~finite, NON_FINITE),
            ((far & moved & (t - excess(found.f).max() > STILL_FALLING)) | (t < -(FAR**2)), UNBOUNDED),
            (
                (last & ((found.alpha == 1) | (gain <= tol + noise)))
                | far
                | (~moved & (gain <= eps**0.5 + _STALLED * noise)),
                CONVERGED,
            ),
            (~moved | (iterations >= (_MAX_KINKED_ITER if kinked else _MAX_ITER)), MAX_ITER),
            otherwise=RUNNING,
        )
        damping = state.damping * jnp.where(found.alpha == 1, 1 / _DAMPING_RATE, 2)
        damping = jnp.where(
            best.bent & (stiffness > 0), jnp.maximum(_DAMPING_RATE * state.damping, _FIRST_DAMPING), damping
        )
        state = state._replace(damping=jnp.minimum(damping, _MOST_DAMPING))
        stiffness = jnp.where(best.bent, jnp.minimum(4 * stiffness + 1, _MOST_STIFFNESS), stiffness)
        z, f = jnp.where(moved, found.z, z), jnp.where(moved, found.f, f)
        weights = jnp.where(finite, best.weights, weights)
        if kinked:
            sharpens = ((status == CONVERGED) | ((status == MAX_ITER) & ~moved)) & (state.blur > lane.least_blur)
            blur = jnp.where(state.blur * _SHARPENING > 2 * lane.least_blur, state.blur * _SHARPENING, lane.least_blur)
            state, status = (
                state._replace(blur=jnp.where(sharpens, blur, state.blur)),
                jnp.where(sharpens, RUNNING, status),
            )
        return state._replace(
            z=z, soft=f, weights=weights, stiffness=stiffness, iterations=iterations + 1, status=status
        )

    start = lane._replace(z=piece.project(lane.z))
    stop = lane.iterations + settings.steps
    end = lax.while_loop(lambda state: (state.status == RUNNING) & (state.iterations < stop), step, start)
    return end._replace(f=jnp.where(piece.reachable(), exact.values(end.z) if kinked else end.soft, jnp.nan))


def begin(
    index: np.ndarray,
    z: np.ndarray,
    blend: np.ndarray,
    anchor: np.ndarray,
    weights: Any,
    tol: Any,
    stiffness: Any = 0.0,
    blurs: tuple[Any, Any] = (WIDE_BLUR, FINEST_BLUR),
) -> Shot:
    """Lanes from sparse points (k, w); the other arguments broadcast. `blurs` are the first and the last."""
    k, m = len(z), np.shape(anchor)[-1]

    def each(value: Any, *shape: int) -> np.ndarray:
        return np.full((k, *shape), value, z.dtype)

    counts = np.zeros(k, np.int32)
    blur, least_blur = (np.maximum(each(part), np.finfo(z.dtype).eps ** _BLUR_DIGITS) for part in blurs)
    return Shot(
        index=index.copy(),
        z=z.copy(),
        f=each(0, m),
        soft=each(0, m),
        blend=each(blend, m, m),
        anchor=each(anchor, m),
        weights=each(weights, m),
        tol=each(tol),
        stiffness=each(stiffness),
        damping=each(0),
        blur=blur,
        least_blur=least_blur,
        iterations=counts,
        status=counts + RUNNING,
    )


def end_anchors(m: int) -> np.ndarray:
    """(m, m) the anchors of the rays on which only one objective counts."""
    return np.where(np.eye(m, dtype=bool), 0, -IGNORED)


def weighted_sums(index: np.ndarray, z: np.ndarray, weights: np.ndarray) -> Shot:
    """Lanes that minimise weights·F, with one row of weights (k, m) each."""
    m = weights.shape[1]
    return begin(index, z, weights[:, None], end_anchors(m)[0], np.eye(m)[0], 0.0)


def step_work(engine: Engine) -> float:
    """Multiply-adds in one step of one lane."""
    width = engine.width
    return (2 * width + 12) * engine.local_cost + 4 * width**3 * (3 if engine.feasible.boxed else 1)


def run(engine: Engine, lanes: Shot, ideal: Any = 0.0) -> Shot:
    """Take the lanes to their ends, in place."""
    work = step_work(engine)
    size = engine.chunk(
        within(_CALL_WORK, work, least=16 if engine.kinked else 8, most=32),
        8 * work,
        engine.local_floats(engine.width, 2 * engine.width),
    )
    ideal = np.broadcast_to(np.asarray(ideal, float), engine.m)
    while running := int((lanes.status == RUNNING).sum()):
        few = running <= _FEW_CHUNKS * size
        steps = engine.steps(size, work, _STEPS_IN_A_LAST_CALL if few else _STEPS_IN_A_CALL)
        engine.advance(newton_round, Settings(ideal, steps), lanes, size)
    return lanes
